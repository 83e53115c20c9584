"""Recordings in files: NumPy, MATLAB, MNE and EEGLAB. Nothing is ever unpickled."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_bttda.extras import needs_extra
from torch_bttda.inputs.epochs import read_trials
from torch_bttda.inputs.labels import as_labels

SUFFIXES = (".npz", ".mat", ".fif", ".fif.gz", ".set")


@dataclass(frozen=True)
class RecordingFile:
    """Checked trials, (trials, channels, ...), their labels, and what else their file tells."""

    X: np.ndarray
    y: Any  # a vector; None only if no labels were asked for
    groups: np.ndarray | None = None
    sfreq: float | None = None
    tmin: float | None = None
    ch_names: list[str] | None = None


def read_recording(
    path: str | os.PathLike[str],
    *,
    x_key: str | None = None,
    y_key: str | None = None,
    groups_key: str | None = None,
    trial_axis: int | None = None,
    channel_axis: int | None = None,
    labelled: bool = True,
) -> RecordingFile:
    """Read trials and labels from `.npz`, `.mat`, MNE's `-epo.fif` or EEGLAB's `.set`.

    The keys name variables (`a.b` is a field of a MATLAB struct) or, for epochs, columns of the
    metadata. They and the axes are needed only where the file is ambiguous. Unless
    `labelled`, a file needs no labels, and `y` is None.
    """
    path = Path(path).expanduser()
    name = path.name.lower()
    if not name.endswith(SUFFIXES):
        raise ValueError(f"A recording must end in one of {SUFFIXES}, got '{path}'.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no recording at '{path}'.")
    if not name.endswith((".npz", ".mat")):
        recording = _from_epochs(path, y_key if labelled else None, groups_key)
        return recording if labelled else replace(recording, y=None)

    variables = _Variables(path, _read_npz(path) if name.endswith(".npz") else _read_mat(path))
    X = variables.trials(x_key)
    y = None
    with suppress(*(() if labelled else (ValueError,))):
        y = variables.labels(y_key, X.shape)
    if trial_axis is None:
        trial_axis = variables.trial_axis(X.shape, y, first_is_usual=name.endswith(".npz"))
    axes = [trial_axis] if channel_axis is None else [trial_axis, channel_axis]
    if len({axis % X.ndim for axis in axes if -X.ndim <= axis < X.ndim}) < len(axes):
        raise ValueError(f"trial_axis and channel_axis must be two axes of {X.shape}, got {axes}.")
    X = read_trials(np.moveaxis(X, axes, range(len(axes)))).X.numpy()
    return RecordingFile(
        X,
        as_labels(y, len(X)) if labelled else None,
        None if groups_key is None else as_labels(variables.get(groups_key).squeeze(), len(X)),
        variables.number("sfreq", "srate", "fs", "Fs"),
        variables.number("tmin"),
        variables.channel_names(X.shape),
    )


@dataclass(frozen=True)
class _Variables:
    """The arrays of a file by name; None stands for pickled objects."""

    path: Path
    arrays: dict[str, np.ndarray | None]

    def get(self, key: str) -> np.ndarray:
        if key not in self.arrays:
            raise self._error(f"has no variable {key!r}")
        if (array := self.arrays[key]) is None:
            raise self._error(
                f"holds {key!r} as pickled objects, which are never loaded because they can run "
                "code; save it as an array of numbers or of str"
            )
        return array

    def trials(self, key: str | None) -> np.ndarray:
        fitting = [k for k, a in self._loaded() if a.ndim >= 3 and a.dtype.kind in "biufc"]
        return self._choose(key, "X", fitting, "the trials", "x_key")

    def labels(self, key: str | None, shape: tuple[int, ...]) -> np.ndarray:
        fitting = [
            name
            for name, array in self._loaded()
            if array.squeeze().ndim == 1
            and array.size in shape
            and array.dtype != object
            and len(set(array.flat)) < array.size
        ]
        return np.atleast_1d(self._choose(key, "y", fitting, "the labels", "y_key").squeeze())

    def trial_axis(self, shape: tuple[int, ...], y: Any, *, first_is_usual: bool) -> int:
        axes = [axis for axis, size in enumerate(shape) if y is None or size == len(y)]
        if not axes:
            raise self._error(f"has {len(y)} labels, but no axis of {shape} has that length")
        if len(axes) > 1 and not (first_is_usual and axes[0] == 0):
            raise self._error(f"may have its trials on any of the axes {axes}: set trial_axis")
        return axes[0]

    def number(self, *names: str) -> float | None:
        for key, array in self._loaded():
            if key.rpartition(".")[2] in names and array.size == 1 and array.dtype.kind in "iuf":
                return float(array.item())
        return None

    def channel_names(self, shape: tuple[int, ...]) -> list[str] | None:
        if (names := self.arrays.get("ch_names")) is None:
            return None
        if names.size != shape[1]:
            raise self._error(
                f"names {names.size} channels, but its trials have shape {shape[1:]}, with the "
                "channels first; if the axes are swapped, set channel_axis"
            )
        return [name.strip() for name in names.astype(str).ravel().tolist()]

    def _choose(
        self, key: str | None, usual: str, fitting: list[str], role: str, option: str
    ) -> np.ndarray:
        if key is not None or usual in self.arrays:
            return self.get(key or usual)
        if len(fitting) != 1:
            raise self._error(f"does not make clear which variable holds {role}: set {option}")
        return self.get(fitting[0])

    def _loaded(self) -> Iterator[tuple[str, np.ndarray]]:
        return ((key, array) for key, array in self.arrays.items() if array is not None)

    def _error(self, problem: str) -> ValueError:
        held = [f"{k} {'(pickled)' if a is None else a.shape}" for k, a in self.arrays.items()]
        return ValueError(f"'{self.path}' {problem}. It holds: {', '.join(held) or 'nothing'}.")


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """Readers raise all sorts of errors on a damaged file; name the file and what was expected."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"'{path}' cannot be read as {kind}: it is truncated or of another kind ({error})."
        ) from error


def _read_npz(path: Path) -> dict[str, np.ndarray | None]:
    arrays: dict[str, np.ndarray | None] = {}
    with _reading(path, "a NumPy archive"), path.open("rb") as stream:
        file = np.lib.npyio.NpzFile(stream, allow_pickle=False)
        for key in file:
            try:
                arrays[key] = np.asarray(file[key])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                arrays[key] = None
    return arrays


def _read_mat(path: Path) -> dict[str, np.ndarray | None]:
    with needs_extra("mne"):
        from pymatreader import read_mat
    with _reading(path, "a MATLAB file"):
        return dict(_flatten(read_mat(path)))


def _flatten(struct: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            try:
                array = np.asarray(value)
            except ValueError:  # a cell array of unequal sizes, which the gate will describe
                array = np.fromiter(value, dtype=object)
            # MATLAB pads the rows of a character matrix with spaces.
            yield prefix + name, np.char.rstrip(array) if array.dtype.kind == "U" else array


def _from_epochs(path: Path, y_key: str | None, groups_key: str | None) -> RecordingFile:
    with needs_extra("mne"):
        import mne
    is_eeglab = path.suffix.lower() == ".set"
    with _reading(
        path, "EEGLAB epochs" if is_eeglab else "MNE epochs (continuous data will not do)"
    ):
        epochs = (mne.read_epochs_eeglab if is_eeglab else mne.read_epochs)(path, verbose="error")
    X, events, layout = read_trials(epochs)
    assert events is not None and layout is not None

    def column(key: str) -> np.ndarray:
        columns = [] if epochs.metadata is None else list(epochs.metadata)
        if key not in columns:
            raise ValueError(f"The metadata of '{path}' have no column {key!r}, only {columns}.")
        return as_labels(epochs.metadata[key], len(X))

    names = {code: name for name, code in epochs.event_id.items()}
    return RecordingFile(
        X.numpy(),
        np.array([names[code] for code in events]) if y_key is None else column(y_key),
        None if groups_key is None else column(groups_key),
        layout["sfreq"],
        layout["tmin"],
        layout["ch_names"],
    )
