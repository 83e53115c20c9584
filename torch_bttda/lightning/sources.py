"""The recordings of a data module, wherever they come from, and what they have in common."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_bttda import simulate
from torch_bttda.data.info import renumbered
from torch_bttda.data.labels import as_labels, check_classes
from torch_bttda.io.epochs import is_event_codes, numbering_of, read_labels, read_trials
from torch_bttda.io.files import RecordingFile
from torch_bttda.io.reading import OTHER_UNIT, amplitude
from torch_bttda.lightning.description import Description, plain_labels
from torch_bttda.lightning.options import warn


@dataclass(frozen=True, eq=False)
class Source:
    """One recording.

    Attributes
    ----------
    event_id : dict
        The names of the labels, if these are event codes.
    follows_names : bool
        Whether a model reads such labels by name. Codes that the user gave as `y` stay as they are.
    """

    recording: RecordingFile
    path: str | None = None
    event_id: dict[str, int] = field(default_factory=dict)
    follows_names: bool = False

    def __len__(self) -> int:
        return len(self.recording.X)

    @cached_property
    def digest(self) -> str:
        """What tells these trials from all others, wherever they are stored."""
        digest = hashlib.sha256()
        for trial in self.recording.X:
            digest.update(trial.astype(np.float32).tobytes())
        return digest.hexdigest()

    @cached_property
    def description(self) -> Description:
        """What the recording tells of itself, but for its classes."""
        r = self.recording
        facts = (r.ch_names, r.sfreq, r.tmin, r.freqs, self.event_id or None)
        return Description([], list(r.X.shape[1:]), *facts, amplitude(torch.from_numpy(r.X)))

    def labels(self) -> np.ndarray:
        return as_labels(self.recording.y, len(self))

    def trials(self, model: Description) -> Tensor:
        """Return the trials with a model's channels, or say why they do not match."""
        with self.named_in_errors():
            picks = model.picks(self.description)
        ratio = (self.description.amplitude or 0) / (model.amplitude or np.inf)
        if ratio and not 1 / OTHER_UNIT < ratio < OTHER_UNIT:
            warn(
                f"The trials{self._place()} are about {ratio:.0e} times as large as the model's "
                "other data, so they seem to be in another unit, and the output would be wrong. "
                "MNE's epochs are in volts, and arrays often in microvolts."
            )
        X = self.recording.X
        return torch.from_numpy(X if picks is None else X[:, picks])

    def numbers(self, model: Description) -> Tensor:
        """Return the labels' places among a model's classes."""
        if not self.follows_names and (moved := renumbered([model.event_id or {}, self.event_id])):
            warn(
                f"The same events have other codes than in the model's training data, {moved}. "
                "y holds those codes: leave it out to follow the names."
            )
        with self.named_in_errors():
            return model.numbers(self.labels(), self.event_id if self.follows_names else None)

    def at_rate(self, sfreq: float | None) -> "Source":
        """Return the source with the rate that the user gave, unless it tells another."""
        if sfreq is None:
            return self
        if (told := self.recording.sfreq) and not np.isclose(told, sfreq, rtol=1e-5):
            raise ValueError(
                f"sfreq is {sfreq:g} Hz, but the trials{self._place()} have a rate of {told:g} Hz. "
                "It does not resample them: leave it out, or resample them first."
            )
        return replace(self, recording=replace(self.recording, sfreq=told or sfreq))

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            if self.path is None:
                raise
            raise ValueError(f"In '{self.path}': {error}") from error

    def _place(self) -> str:
        return "" if self.path is None else f" of '{self.path}'"


def from_memory(X: Any, y: Any, groups: Any) -> Source:
    """Return the source of an array or of epochs."""
    trials, events, layout = read = read_trials(X)
    labels = None if y is None and events is None else read_labels(X, y, read)
    are_codes = labels is not None and (y is None or is_event_codes(X, labels))
    known: dict[str, Any] = {k: v for k, v in (layout or {}).items() if k != "n_times"}
    groups = None if groups is None else as_labels(groups, len(trials))
    recording = RecordingFile(trials.cpu().numpy(), labels, groups, **known)
    return Source(recording, None, numbering_of(X) if are_codes else {}, follows_names=y is None)


def simulated(paradigm: str, seed: int) -> Source:
    """Return a simulated recording, and say so."""
    if paradigm == "imagery":
        made, task = simulate.motor_imagery(200, seed=seed), "motor imagery"
        labels = made.y
    else:
        made, task = simulate.erp(seed=seed), "an oddball task"
        labels = np.array(["nontarget", "target"])[made.y]
    rank_zero_info(
        f"No recording was given, so the data are simulated: {len(labels)} trials of {task}. "
        "Set the data's path to use your own."
    )
    return Source(RecordingFile(made.X, labels, None, made.sfreq, 0.0, made.ch_names))


def fingerprint(sources: Sequence[Source]) -> str:
    """Return what tells some recordings, in their order, from all others."""
    digests = "".join(source.digest for source in sources)
    return digests if len(sources) == 1 else hashlib.sha256(digests.encode()).hexdigest()


def refuse_copies(sources: Sequence[Source]) -> None:
    """Refuse a recording that is there twice: it could be trained on and tested on."""
    first: dict[str, Source] = {}
    for source in sources if len(sources) > 1 else ():
        if (other := first.setdefault(source.digest, source)) is not source:
            raise ValueError(
                f"'{other.path}' and '{source.path}' hold the same trials, which could end up both "
                "trained on and held out. Leave one of them out."
            )


def describe(sources: Sequence[Source]) -> Description:
    """Return what a model that is trained on these recordings would expect."""
    told = [source.description for source in sources]
    shared = {
        name: next((getattr(d, name) for d in told if getattr(d, name) is not None), None)
        for name in ("sfreq", "tmin", "freqs", "event_id", "amplitude")
    }
    names, shape = _common_channels(sources), told[0].shape
    shape = shape if names is None else [len(names), *shape[1:]]
    return Description(_common_classes(sources), shape, names, **shared)


def _common_channels(sources: Sequence[Source]) -> list[str] | None:
    named = {source.path: names for source in sources if (names := source.recording.ch_names)}
    if not named:
        return None
    everywhere = set.intersection(*map(set, named.values()))
    common = [name for name in next(iter(named.values())) if name in everywhere]
    if not common:
        raise ValueError(f"The files have no channel name in common: {named}.")
    anywhere = dict.fromkeys(name for names in named.values() for name in names)
    lacking = {path: [n for n in anywhere if n not in names] for path, names in named.items()}
    if lacking := {path: names for path, names in lacking.items() if names}:
        warn(
            f"Only the {len(common)} channels that all files have are used. These lack: {lacking}."
        )
    if unnamed := [source.path for source in sources if source.path not in named]:
        warn(f"{unnamed} name no channels, so theirs are taken to be {common}, in that order.")
    return common


def _common_classes(sources: Sequence[Source]) -> list[Any]:
    own = {source.path: plain_labels(np.unique(source.labels())) for source in sources}
    if len({isinstance(label, str) for labels in own.values() for label in labels}) > 1:
        raise ValueError(f"The labels must be text in all files, or numbers in all, but got {own}.")
    classes = np.unique([label for labels in own.values() for label in labels])
    check_classes(classes, sum(map(len, sources)))
    # A file for each class is usual. One with 0 and 1 beside one with 1 and 2 is a mistake.
    if 1 < max(map(len, own.values())) < len(classes):
        warn(f"No file has all the labels. Do they mean the same in each? The files have {own}.")
    return plain_labels(classes)
