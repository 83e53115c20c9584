"""Recordings in files: NumPy, MATLAB, MNE and EEGLAB. Nothing is ever unpickled."""

import codecs
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_bttda.checks import needs_extra
from torch_bttda.data.labels import as_labels
from torch_bttda.io.eeglab import VARIABLES, EpochEvents
from torch_bttda.io.epochs import read_event_names, read_trials
from torch_bttda.io.variables import Variables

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
    freqs: list[float] | None = None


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
    metadata or fields of EEGLAB's events. They and the axes are needed only where the
    file is ambiguous. Unless `labelled`, a file needs no labels, and `y` is None.
    """
    path = Path(path).expanduser()
    name = path.name.lower()
    if not name.endswith(SUFFIXES):
        raise ValueError(f"A recording must end in one of {SUFFIXES}, got '{path}'.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no recording at '{path}'.")
    if not name.endswith((".npz", ".mat")):
        options = {"x_key": x_key, "trial_axis": trial_axis, "channel_axis": channel_axis}
        if given := [option for option, value in options.items() if value is not None]:
            message = f"{given} have no effect on '{path}': epochs know their own axes."
            warnings.warn(message, stacklevel=2)
        return _from_epochs(path, y_key, groups_key, labelled=labelled)

    variables = Variables(path, _read_npz(path) if name.endswith(".npz") else _read_mat(path))
    x_key = variables.trials_key(x_key)
    X = variables.get(x_key)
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
        *variables.timing(x_key, X.shape),
        variables.channel_names(x_key, X.shape),
    )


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


def _from_epochs(
    path: Path, y_key: str | None, groups_key: str | None, *, labelled: bool
) -> RecordingFile:
    epochs, eeglab = _read_epochs(path)
    X, _, layout = recording = read_trials(epochs)
    assert layout is not None

    def column(key: str) -> np.ndarray:
        if eeglab is None:
            columns = [] if epochs.metadata is None else list(epochs.metadata)
            if key not in columns:
                raise ValueError(
                    f"The metadata of '{path}' have no column {key!r}, only {columns}."
                )
            return as_labels(epochs.metadata[key], len(X))
        field = key if key in eeglab.fields else key.removeprefix("event")
        if field not in eeglab.fields:
            raise ValueError(f"The events of '{path}' have no field {key!r}, only {eeglab.fields}.")
        try:
            return eeglab.types() if field == "type" else as_labels(eeglab.column(field), len(X))
        except ValueError as error:
            raise ValueError(f"The field {key!r} of '{path}' cannot be used. {error}") from None

    y = None
    if labelled and y_key is not None:
        y = column(y_key)
    elif labelled:
        y = read_event_names(epochs, recording) if eeglab is None else eeglab.types()
    groups = None if groups_key is None else column(groups_key)
    return RecordingFile(X.numpy(), y, groups, layout["sfreq"], layout["tmin"], layout["ch_names"])


def _read_epochs(path: Path) -> tuple[Any, EpochEvents | None]:
    with needs_extra("mne"):
        import mne
        from pymatreader import read_mat
    if path.suffix.lower() != ".set":
        with _reading(path, "MNE epochs (continuous data will not do)"):
            return mne.read_epochs(path, verbose="error"), None
    with _reading(path, "EEGLAB epochs (continuous data will not do)"):
        events = EpochEvents(read_mat(path, VARIABLES))
        # Given events, MNE leaves those of the file alone.
        numbered = np.c_[np.arange(events.n_trials), np.tile([0, 1], (events.n_trials, 1))]
        return mne.read_epochs_eeglab(path, numbered, {"trial": 1}, verbose="error"), events


# UTF-32 comes first: its mark starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: str | os.PathLike[str]) -> str:
    """Decode UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends."""
    raw = Path(path).read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(
            f"'{path}' must be UTF-8 or UTF-16 text, but line {line} has the byte "
            f"{raw[error.start]:#x}. Save it as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
