"""braindecode's datasets of windows, which are read as they are needed."""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, Dataset, Subset

from torch_bttda.data.arrays import as_tensor, check_size
from torch_bttda.data.info import DataInfo
from torch_bttda.data.labels import as_groups
from torch_bttda.data.loaders import N_READINGS
from torch_bttda.data.recording import Recording
from torch_bttda.io.epochs import good_data_channels


@dataclass(frozen=True, eq=False)
class Windows:
    """Stands in for a tensor of trials, of which it reads those that an index or a slice asks for.

    Attributes
    ----------
    dataset : Dataset
    rows, parts : ndarray, shape (trials,)
        Each trial's index in the dataset, and that of its recording.
    infos : list of DataInfo
        What each recording's windows are, with all their channels.
    picks : ndarray, shape (recordings, channels)
        Where each recording has the channels to read. Those at -1 are read as zeros.
    """

    dataset: Any
    rows: np.ndarray
    parts: np.ndarray
    infos: list[DataInfo]
    picks: np.ndarray

    ndim = 3
    dtype = torch.float32  # the type that braindecode gives
    device = torch.device("cpu")

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of trials, channels and times."""
        return len(self), self.picks.shape[1], self.infos[0].shape[1]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Tensor]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int | slice) -> Tensor:
        if not isinstance(index, slice):
            return self._read(np.array([index]))[0]
        return self._read(np.arange(*index.indices(len(self))))

    def index_select(self, dim: int, index: Tensor) -> "Windows":
        """Return some trials, or with `dim=1` some channels, of which those at -1 are zeros."""
        places = index.numpy()
        if dim == 1:
            return replace(self, picks=np.where(places < 0, -1, self.picks[:, places]))
        return replace(self, rows=self.rows[places], parts=self.parts[places])

    def targets(self) -> list[Any]:
        """Return the targets that come with the windows, after any `target_transform`."""
        return [np.asarray(self.dataset[row][1]).tolist() for row in self.rows.tolist()]

    def _read(self, indices: np.ndarray) -> Tensor:
        check_size(shape := (len(indices), *self.shape[1:]))
        X = np.empty(shape, np.float32)
        rows = self.rows[indices].tolist()
        for trial, row, part in zip(X, rows, self.parts[indices], strict=True):
            window, expected = np.asarray(self.dataset[row][0]), tuple(self.infos[part].shape)
            if window.shape != expected:
                raise ValueError(
                    f"Window {row} has shape {window.shape}, but the channels and the first window "
                    f"of its recording give {expected}. Cut windows of one length, and change "
                    "channels or the rate with braindecode's preprocess, not with a transform."
                )
            trial[:] = window[picks := self.picks[part]]
            trial[picks < 0] = 0
            if not np.isfinite(trial).all():
                names = [(self.infos[part].ch_names or [])[place] for place in picks]
                place = replace(self.infos[part], ch_names=names).locate
                as_tensor(trial[None], first_trial=row, place=place)  # which says where
        return torch.from_numpy(X)


def is_windows(X: Any) -> bool:
    """Return whether `X` is a braindecode dataset, or a subset or a concatenation of such."""
    if isinstance(X, Subset):
        return is_windows(X.dataset)
    if isinstance(X, ConcatDataset):
        return all(map(is_windows, X.datasets))
    # Whoever holds such a dataset has imported braindecode, so we never need to.
    datasets = sys.modules.get("braindecode.datasets") if isinstance(X, Dataset) else None
    if datasets is None:
        return False
    if isinstance(X, datasets.WindowsDataset | datasets.EEGWindowsDataset):
        return True
    if hasattr(type(X), "raw") and hasattr(type(X), "description"):
        raise TypeError(
            f"X must hold trials, but a {type(X).__name__} is a continuous recording. Cut it with "
            "braindecode's create_windows_from_events."
        )
    return False


def read_windows(X: Any, fitted: DataInfo | None = None, owner: str = "The model") -> Recording:
    """Return a dataset's `Windows`, without labels.

    The channels are those of `fitted` if it names any, and otherwise the data channels that are
    good in all recordings.
    """
    recordings, parts = _recordings(X)
    if not len(parts):
        raise ValueError("X must hold trials, but the dataset has no windows.")
    infos, signals = list(map(_describe, recordings)), list(map(_signal, recordings))
    if fitted is None or fitted.ch_names is None:
        good = zip(infos, map(good_data_channels, signals), strict=True)
        named = {f"recording {n}": _with_channels(*pair) for n, pair in enumerate(good)}
        expected = info = DataInfo.common(named)
        if fitted is not None:  # a model without channel names may still know its rate
            fitted.match(info, owner)
    else:
        expected, info = fitted, _with_channels(infos[0], fitted.ch_names)
    picks = [
        expected.match(own, owner, bad=signal.info["bads"]) or range(own.shape[0])
        for own, signal in zip(infos, signals, strict=True)
    ]
    windows: Any = Windows(X, np.arange(len(parts)), parts, infos, np.array(picks))
    if any(recording.transform is not None for recording in recordings):
        few = slice(None, None, max(1, len(parts) // N_READINGS))
        if not all(windows[few].equal(windows[few]) for _ in range(N_READINGS)):
            raise ValueError(
                "The dataset's transform changes its windows at random, but fits and scores need "
                "the same trials on every pass. Augment in the training loop instead."
            )
    return Recording(windows, info)


def each_chunk(X: Any, size: int) -> Iterator[Any]:
    """Yield the chunks of an array or of `Windows`, each of which is read when its turn comes."""
    return (X[start : start + size] for start in range(0, max(len(X), 1), size))


def window_shape(X: Any) -> tuple[int, ...]:
    """Return the shape of a dataset's first window, with all its channels; () if it has none."""
    return tuple(size for first in _recordings(X)[0][:1] for size in _describe(first).shape)


def window_signals(X: Any) -> list[Any]:
    """Return the MNE objects that a dataset's windows are read from; none for any other `X`."""
    return list(map(_signal, _recordings(X)[0])) if is_windows(X) else []


def window_channels(X: Any) -> list[list[str]]:
    """Return the channels of each recording of a dataset's windows; none for any other `X`."""
    recordings = _recordings(X)[0] if is_windows(X) else []
    return [_describe(recording).ch_names or [] for recording in recordings]


def window_subjects(X: Any, *, at_least: int = 2) -> np.ndarray | None:
    """Return each window's subject, if `X` is a dataset whose descriptions name enough of them."""
    if not is_windows(X):
        return None
    recordings, parts = _recordings(X)
    subjects = [None if r.description is None else r.description.get("subject") for r in recordings]
    named = {subject for subject in subjects if subject is not None and subject == subject}
    if len(named) < at_least:
        return None
    if unnamed := [n for n, subject in enumerate(subjects) if subject not in named]:
        message = (
            f"The recordings {unnamed} name no subject, so the dataset's subjects are not used."
        )
        warnings.warn(message, stacklevel=4)
        return None
    groups: np.ndarray = as_groups(np.array(subjects, object), len(subjects))[parts]
    return groups


def _recordings(X: Any) -> tuple[list[Any], np.ndarray]:
    """Return the datasets of one recording each that have windows in `X`, and each window's."""
    if isinstance(X, Subset):
        recordings, parts = _recordings(X.dataset)
        used, parts = np.unique(parts[np.asarray(X.indices, int)], return_inverse=True)
        return [recordings[index] for index in used], parts
    if isinstance(X, ConcatDataset):
        recordings, pieces = [], []
        for own, parts in map(_recordings, X.datasets):
            pieces.append(parts + len(recordings))
            recordings += own
        return recordings, np.concatenate(pieces)
    return [X] if len(X) else [], np.zeros(len(X), int)


def _signal(recording: Any) -> Any:
    return recording.windows if hasattr(type(recording), "windows") else recording.raw


def _describe(recording: Any) -> DataInfo:
    """Return what a recording's windows are. They do not tell when they start after the event."""
    signal, (_, start, stop) = _signal(recording), recording.crop_inds[0]
    # Targets may be stored as channels of type misc, which the windows then lack.
    absent = "misc" if recording.targets_from == "channels" else None
    kinds = zip(signal.ch_names, signal.get_channel_types(), strict=True)
    names = [str(name) for name, kind in kinds if kind != absent]
    n_times = len(signal.times) if hasattr(signal, "events") else int(stop - start)
    return DataInfo(shape=[len(names), n_times], ch_names=names, sfreq=float(signal.info["sfreq"]))


def _with_channels(info: DataInfo, names: list[str]) -> DataInfo:
    return replace(info, shape=[len(names), *info.shape[1:]], ch_names=names)
