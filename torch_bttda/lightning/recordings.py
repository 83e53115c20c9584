"""The recordings of a data module, as one sequence of trials that is read when first needed."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_bttda import simulate
from torch_bttda.data.info import DataInfo, flat_channels, typical_amplitude
from torch_bttda.data.labels import check_classes, plain_labels
from torch_bttda.data.recording import Recording, naming_file
from torch_bttda.io.files import find_files, read_file
from torch_bttda.lightning.options import warn
from torch_bttda.lightning.splits import PARTS, split_files, split_trials


@dataclass(eq=False)
class RecordingSet:
    """Trials in memory, or those of `path` and then of `test_path`, or else simulated ones."""

    in_memory: Recording | None
    path: str | list[str] | None
    test_path: str | list[str] | None
    file_options: dict[str, Any]
    sfreq: float | None
    seed: int
    # Whether groups are read even where labels are not. Otherwise they serve only the split.
    needs_groups: bool = False
    # Each trial's subject, where a braindecode dataset names them. They take the place of files.
    subjects: np.ndarray | None = None
    _paradigm: str = "erp"
    _recordings: list[Recording] = field(default_factory=list)
    _files: dict[str, list[str]] = field(default_factory=dict)
    # The results that are costly or may warn, by what they were made from.
    _cache: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.in_memory is not None:
            X = self.in_memory.X
            self._hold([replace(self.in_memory, X=X.cpu() if isinstance(X, Tensor) else X)])

    @property
    def is_simulated(self) -> bool:
        """Whether no data were given."""
        return self.in_memory is None and self.path is None

    def simulate_for(self, paradigm: Any) -> None:
        """Make simulated trials, if these are such, suit a model's paradigm."""
        kind = "imagery" if paradigm == "imagery" else "erp"
        if self.is_simulated and kind != self._paradigm:
            self._paradigm = kind
            self._hold([])

    def read(self, *, labelled: bool = True) -> list[Recording]:
        """Return the recordings. Unless `labelled`, files need no labels."""
        known = self._recordings
        if self.path is not None and (not known or (labelled and known[0].y is None)):
            self._files = {"path": find_files(self.path), "test_path": find_files(self.test_path)}
            files = find_files([*self._files["path"], *self._files["test_path"]])
            has_groups = labelled or self.needs_groups
            options = self.file_options | ({} if has_groups else {"groups_key": None})
            found = [read_file(file, labelled=labelled, **options) for file in files]
            if labelled and len(found) > 1:
                _refuse_copies(found)
            self._hold(found)
        elif not known:
            self._hold([_simulated(self._paradigm, self.seed)])
        return self._recordings

    def options(self) -> dict[str, Any]:
        """Return the options that read these very trials again, even if a folder has grown."""
        self.read(labelled=False)
        files = {name: self._files.get(name, []) for name in ("path", "test_path")}
        paths = {
            name: found[0] if len(found) == 1 else found or None for name, found in files.items()
        }
        return paths | self.file_options

    def fingerprint(self) -> str:
        """Return a hash that tells these recordings, in their order, from all others."""
        joined = "".join(digests := self._digests())
        return joined if len(digests) == 1 else hashlib.sha256(joined.encode()).hexdigest()

    def info(self) -> DataInfo:
        """Return what a model that is trained on these trials would expect."""
        recordings = self.read()
        if "info" not in self._cache:
            common = DataInfo.common({r.path or "X": r.info for r in recordings})
            classes, dead = _common_classes(recordings), _flat_in_all(recordings, common)
            self._cache["info"] = replace(common, classes=classes, dead_channels=dead)
        info: DataInfo = self._cache["info"]
        return info

    def trials(self, model: DataInfo, *, labelled: bool) -> Tensor:
        """Return all trials with a model's channels, (trials, *model.shape)."""
        recordings = self.read(labelled=labelled)
        if self._cache.get("model") != model:
            each = [recording.matched_to(model) for recording in recordings]
            self._cache.pop("hashes", None)
            self._cache |= {"model": model, "X": each[0] if len(each) == 1 else torch.cat(each)}
        X: Tensor = self._cache["X"]
        return X

    def class_indices(self, model: DataInfo) -> np.ndarray:
        """Return each trial's index among a model's classes."""
        return np.concatenate([recording.class_indices(model) for recording in self.read()])

    def group_labels(self) -> list[str | int]:
        """Return each trial's group: the one that its recording names, or else the recording.

        A recording's label is its file's name and a hash of its trials. Unlike a path, that stays
        when the folder is moved, and changes when another subject's file takes its place.
        """
        recordings = self.read(labelled=False)
        labels = [g for r in recordings if r.groups is not None for g in plain_labels(r.groups)]
        if not labels and self.subjects is not None:
            labels = plain_labels(self.subjects)
        if not labels:
            pairs = zip(recordings, self._digests(), strict=True)
            names = [f"{Path(r.path or 'simulated').name}#{digest[:12]}" for r, digest in pairs]
            labels = self._each_trial(names).tolist()
        if len({isinstance(label, str) for label in labels}) > 1:
            first = {r.path: plain_labels(r.groups[:1]) for r in recordings if r.groups is not None}
            raise ValueError(
                f"The groups must be text in all files, or numbers in all, but got {first!s:.600}."
            )
        for label in (label for label in labels if isinstance(label, float) and label % 1):
            raise ValueError(f"With return_groups, groups are text or whole numbers, got {label}.")
        # MATLAB stores whole numbers as floats.
        return [label if isinstance(label, str) else int(label) for label in labels]

    def held_out(self) -> np.ndarray:
        """Return whether each trial is in a file of `test_path`."""
        recordings = self.read()
        held = {Path(file).resolve() for file in self._files.get("test_path", ())}
        return self._each_trial(
            [bool(r.path and Path(r.path).resolve() in held) for r in recordings]
        )

    def digests(self, chosen: np.ndarray | None = None) -> dict[str, str | None]:
        """Return the hash and the path of each recording, or of those that have `chosen` trials."""
        recordings, digests = self.read(), self._digests()
        indices = self._each_trial(range(len(recordings)))
        indices = np.unique(indices if chosen is None else indices[chosen])
        return {digests[index]: recordings[index].path for index in indices}

    def trial_hashes(self, model: DataInfo) -> Tensor:
        """Return a 64-bit hash of each trial as a model reads it, whichever file it is in."""
        X = self.trials(model, labelled=False)
        if "hashes" not in self._cache:
            each = (hashlib.sha256(trial.float().numpy().tobytes()).digest()[:8] for trial in X)
            self._cache["hashes"] = torch.tensor(np.frombuffer(b"".join(each), np.int64))
        hashes: Tensor = self._cache["hashes"]
        return hashes

    def sizes(self) -> dict[str, int]:
        """Return the hash of each recording, in their order, and how many trials it has."""
        return dict(zip(self._digests(), map(len, self._recordings), strict=True))

    def parts_in(self, state: Mapping[str, Any], model: DataInfo) -> np.ndarray:
        """Return each trial's index in `PARTS` by a data module's saved state, or -1 if unknown.

        A trial that the model has learnt from, in any run and from any file, is a training trial.
        """
        saved = state["parts"].cpu().numpy().astype(int) if "parts" in state else np.empty(0, int)
        # Formats 1 and 2 have no hash of each recording, and so know only the whole set again.
        is_same = state.get("fingerprint") == self.fingerprint()
        sizes = state.get("recordings", self.sizes() if is_same else {})
        known = dict(
            zip(sizes, np.split(saved, np.cumsum([*sizes.values()], dtype=int)), strict=False)
        )
        pairs = zip(self._digests(), self._recordings, strict=True)
        parts = np.concatenate([known.get(digest, np.full(len(r), -1)) for digest, r in pairs])
        if "seen_trials" in state:
            is_seen = torch.isin(self.trial_hashes(model), state["seen_trials"].cpu())
            parts[is_seen.numpy()] = PARTS.index("train")
        return parts

    def origin(self, rows: list[int]) -> str:
        """Return words that name the files of some trials, if there are several files."""
        if len(self._recordings) == 1:
            return ""
        paths = dict.fromkeys(self._each_trial([r.path for r in self._recordings])[rows].tolist())
        return f", from {', '.join(Path(path).name for path in paths)}"

    def split(self, model: DataInfo, shares: tuple[float, float], seed: int) -> np.ndarray:
        """Return each trial's part of the split, as its index in `PARTS`."""
        recordings, rest = self.read(), ~self.held_out()
        if (key := (repr(model.classes), shares, seed)) in self._cache:
            return np.array(self._cache[key])
        if not rest.any():
            raise ValueError("test_path holds out every file of path, so none is left to train on.")
        y = np.array(model.classes)[self.class_indices(model)][rest]
        parts = np.full(len(rest), PARTS.index("test"), dtype=np.uint8)
        groups = [recording.groups for recording in recordings if recording.groups is not None]
        if 1 in shares:
            parts[rest] = 1 + shares.index(1)
        elif groups:
            parts[rest] = split_trials(y, np.concatenate(groups)[rest], shares, seed)
        elif self.subjects is not None:
            parts[rest] = split_files(y, self.subjects, shares, seed, "subject")
        else:
            files = self._each_trial(range(len(recordings)))
            parts[rest] = split_files(y, files[rest], shares, seed)
        self._cache[key] = parts
        return parts.copy()

    def _hold(self, recordings: list[Recording]) -> None:
        """Keep recordings, with their unit and the rate that the user gave."""
        described = []
        for recording in recordings:
            with naming_file(recording.path):
                info = recording.info.with_rate(self.sfreq)
            info = replace(info, amplitude=typical_amplitude(recording.X))
            described.append(replace(recording, info=info))
        self._recordings, self._cache = described, {}

    def _digests(self) -> list[str]:
        recordings = self.read(labelled=False)
        if "digests" not in self._cache:
            self._cache["digests"] = list(map(_digest, recordings))
        digests: list[str] = self._cache["digests"]
        return digests

    def _each_trial(self, values: Sequence[Any]) -> np.ndarray:
        """Repeat a value of each recording for each of its trials."""
        return np.repeat(values, [len(recording) for recording in self._recordings])


def _digest(recording: Recording) -> str:
    """Return a hash that tells some trials from all others, wherever they are stored."""
    digest = hashlib.sha256()
    for trial in recording.X:
        digest.update(trial.float().numpy().tobytes())
    return digest.hexdigest()


def _simulated(paradigm: str, seed: int) -> Recording:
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
    info = DataInfo(shape=[*made.X.shape[1:]], ch_names=made.ch_names, sfreq=made.sfreq, tmin=0.0)
    return Recording(torch.from_numpy(made.X), info, labels)


def _refuse_copies(recordings: Sequence[Recording]) -> None:
    first: dict[str, Recording] = {}
    for recording in recordings:
        if (other := first.setdefault(_digest(recording), recording)) is not recording:
            raise ValueError(
                f"'{other.path}' and '{recording.path}' hold the same trials, which could end up "
                "both trained on and held out. Leave one of them out."
            )


def _flat_in_all(recordings: Sequence[Recording], common: DataInfo) -> list[int]:
    """Return those of the common channels that are flat in every recording."""
    dead = list(range(common.shape[0]))
    for recording in recordings:
        with naming_file(recording.path):
            places = common.match(recording.info) or range(common.shape[0])
        flat = flat_channels(recording.X)
        dead = [index for index in dead if places[index] in flat]
    return dead


def _common_classes(recordings: Sequence[Recording]) -> list[Any]:
    own = {r.path: plain_labels(np.unique(r.labels)) for r in recordings}
    if len({isinstance(label, str) for labels in own.values() for label in labels}) > 1:
        raise ValueError(f"The labels must be text in all files, or numbers in all, but got {own}.")
    classes = np.unique([label for labels in own.values() for label in labels])
    check_classes(classes, sum(map(len, recordings)))
    # A file for each class is usual. One with 0 and 1 beside one with 1 and 2 is a mistake.
    if 1 < max(map(len, own.values())) < len(classes):
        warn(f"No file has all the labels. Do they mean the same in each? The files have {own}.")
    return plain_labels(classes)
