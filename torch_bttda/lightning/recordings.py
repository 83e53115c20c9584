"""All the trials of a data module, as one sequence that is read when it is first needed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bttda.io.files import read_recording
from torch_bttda.io.paths import find_files
from torch_bttda.lightning import sources
from torch_bttda.lightning.description import Description
from torch_bttda.lightning.sources import Source
from torch_bttda.lightning.splits import PARTS, split, split_files


@dataclass(eq=False)
class Recordings:
    """Trials in memory, or those of `path` and then of `test_path`, or else simulated ones."""

    in_memory: Source | None
    path: str | list[str] | None
    test_path: str | list[str] | None
    file_options: dict[str, Any]
    sfreq: float | None
    seed: int
    _paradigm: str = "erp"
    _sources: list[Source] = field(default_factory=list)
    _files: dict[str, list[str]] = field(default_factory=dict)
    # The results that are costly or may warn, by what they were made from.
    _kept: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.in_memory is not None:
            self._sources = [self.in_memory.at_rate(self.sfreq)]

    @property
    def is_simulated(self) -> bool:
        return self.in_memory is None and self.path is None

    def simulate_for(self, paradigm: Any) -> None:
        """Make simulated trials, if these are such, suit a model's paradigm."""
        kind = "imagery" if paradigm == "imagery" else "erp"
        if self.is_simulated and kind != self._paradigm:
            self._paradigm, self._sources, self._kept = kind, [], {}

    def sources(self, *, labelled: bool = True) -> list[Source]:
        """Return the recordings. Unless `labelled`, files need no labels."""
        known = self._sources
        if self.path is not None and (not known or (labelled and known[0].recording.y is None)):
            self._files = {"path": find_files(self.path), "test_path": find_files(self.test_path)}
            files = find_files([*self._files["path"], *self._files["test_path"]])
            # Groups are for the split, which needs labels too.
            options = self.file_options | ({} if labelled else {"groups_key": None})
            read = [
                Source(read_recording(file, labelled=labelled, **options), file).at_rate(self.sfreq)
                for file in files
            ]
            sources.refuse_copies(read if labelled else [])
            self._sources, self._kept = read, {}
        elif not known:
            self._sources = [sources.simulated(self._paradigm, self.seed).at_rate(self.sfreq)]
        return self._sources

    def options(self) -> dict[str, Any]:
        """Return the options that read these very trials again, even if a folder has grown."""
        self.sources(labelled=False)
        files = {name: self._files.get(name, []) for name in ("path", "test_path")}
        paths = {
            name: found[0] if len(found) == 1 else found or None for name, found in files.items()
        }
        return paths | self.file_options

    def fingerprint(self) -> str:
        return sources.fingerprint(self.sources())

    def describe(self) -> Description:
        """Return what a model that is trained on these trials would expect."""
        read = self.sources()
        if "description" not in self._kept:
            self._kept["description"] = sources.describe(read)
        description: Description = self._kept["description"]
        return description

    def trials(self, model: Description, *, labelled: bool) -> Tensor:
        """Return all trials, (trials, *model.shape)."""
        read = self.sources(labelled=labelled)
        if self._kept.get("model") != model:
            each = [source.trials(model) for source in read]
            self._kept |= {"model": model, "X": each[0] if len(each) == 1 else torch.cat(each)}
        X: Tensor = self._kept["X"]
        return X

    def numbers(self, model: Description) -> Tensor:
        """Return each trial's place among a model's classes."""
        return torch.cat([source.numbers(model) for source in self.sources()])

    def held_out(self) -> np.ndarray:
        """Return whether each trial is in a file of `test_path`."""
        read = self.sources()
        held = {Path(file).resolve() for file in self._files.get("test_path", ())}
        return self._each_trial([bool(s.path and Path(s.path).resolve() in held) for s in read])

    def digests(self, chosen: np.ndarray) -> dict[str, str | None]:
        """Return the digest and the path of each recording that has chosen trials."""
        read = self.sources()
        numbers = np.unique(self._each_trial(range(len(read)))[chosen])
        return {read[number].digest: read[number].path for number in numbers}

    def origin(self, rows: list[int]) -> str:
        """Return words that name the files of some trials, if there are several files."""
        if len(read := self._sources) == 1:
            return ""
        paths = dict.fromkeys(self._each_trial([s.path for s in read])[rows].tolist())
        return f", from {', '.join(Path(path).name for path in paths)}"

    def split(self, model: Description, shares: tuple[float, float], seed: int) -> np.ndarray:
        """Return each trial's part, as its place in `PARTS`."""
        read, rest = self.sources(), ~self.held_out()
        if (key := (repr(model.classes), shares, seed)) in self._kept:
            return np.array(self._kept[key])
        if not rest.any():
            raise ValueError("test_path holds out every file of path, so none is left to train on.")
        y = np.array(model.classes)[self.numbers(model).numpy()][rest]
        parts = np.full(len(rest), PARTS.index("test"), dtype=np.uint8)
        groups = [s.recording.groups for s in read if s.recording.groups is not None]
        if 1 in shares:
            parts[rest] = 1 + shares.index(1)
        elif groups:
            parts[rest] = split(y, np.concatenate(groups)[rest], shares, seed)
        else:
            parts[rest] = split_files(y, self._each_trial(range(len(read)))[rest], shares, seed)
        self._kept[key] = parts
        return parts.copy()

    def _each_trial(self, values: Sequence[Any]) -> np.ndarray:
        """Repeat a value of each recording for each of its trials."""
        return np.repeat(values, [len(source) for source in self._sources])
