"""Finding and reading the files of NumPy, MATLAB, MNE and EEGLAB. Nothing is ever unpickled."""

import codecs
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_bttda.checks import needs_extra, require
from torch_bttda.data.events import event_names
from torch_bttda.data.labels import as_labels
from torch_bttda.data.recording import Recording, naming_file
from torch_bttda.io.eeglab import VARIABLES, EpochEvents, holds_epochs
from torch_bttda.io.epochs import read_epochs
from torch_bttda.io.variables import Variables

SUFFIXES = (".npz", ".mat", ".fif", ".fif.gz", ".set")
# Hidden files, such as macOS's `._a.npz`, and the later pieces of a large file that MNE has split.
_NO_RECORDING = re.compile(r"^\.|epo-\d+\.fif(\.gz)?$|_split-(?!01)\d+_epo\.fif(\.gz)?$")
# UTF-32 comes first: its mark starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# The sequence comes first, or the command would read a list as the name of one file.
Paths = Sequence[str | os.PathLike[str]] | str | os.PathLike[str]


@dataclass(frozen=True)
class RecordingFile:
    """Checked trials, their labels, and what else their file tells; None where it does not.

    Attributes
    ----------
    X : ndarray, shape (trials, channels, ...)
    y : ndarray of shape (trials,), or None
        The labels. It is None only if none were asked for.
    groups : ndarray of shape (trials,), or None
        Each trial's subject, session or run, if `groups_key` was given.
    sfreq, tmin : float or None
        The sampling rate in Hz, and the first sample's time in seconds.
    ch_names : list of str, or None
    freqs : list of float, or None
        In Hz, for trials of shape (channels, frequencies, times).
    """

    X: np.ndarray
    y: Any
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
    """Read trials and labels from a file. The keys and axes are needed only if it is ambiguous.

    Parameters
    ----------
    path : str or path
        A `.npz`, a `.mat`, MNE's `-epo.fif` or EEGLAB's `.set`.
    x_key : str, optional
        The variable with the trials. `a.b` is the field `b` of the MATLAB struct `a`.
    y_key, groups_key : str, optional
        The variables with the labels and the groups. `a[0]` is the first column of the table `a`.
        For epochs they name columns of the metadata, or fields of EEGLAB's events.
    trial_axis, channel_axis : int, optional
        The axes of the file's array that count the trials and the channels.
    labelled : bool
        Whether to read labels. If not, the file needs none.

    Returns
    -------
    recording : RecordingFile
        Its `X` has shape (trials, channels, ...).
    """
    found = read_file(path, x_key, y_key, groups_key, trial_axis, channel_axis, labelled=labelled)
    info = found.info
    axes = info.sfreq, info.tmin, info.ch_names, info.freqs
    return RecordingFile(found.X.numpy(), found.y, found.groups, *axes)


def read_file(
    path: str | os.PathLike[str],
    x_key: str | None = None,
    y_key: str | None = None,
    groups_key: str | None = None,
    trial_axis: int | None = None,
    channel_axis: int | None = None,
    *,
    labelled: bool = True,
) -> Recording:
    """Do the work of `read_recording`. Every error names the file."""
    path = Path(path).expanduser()
    name = path.name.lower()
    if not name.endswith(SUFFIXES):
        raise ValueError(f"A recording must end in one of {SUFFIXES}, got '{path}'.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no recording at '{path}'.")
    with naming_file(path):
        if name.endswith((".npz", ".mat")):
            keys, axes = (x_key, y_key, groups_key), (trial_axis, channel_axis)
            return _read_variables(path).recording(*keys, *axes, labelled=labelled)
        options = {"x_key": x_key, "trial_axis": trial_axis, "channel_axis": channel_axis}
        if given := [option for option, value in options.items() if value is not None]:
            message = f"{given} have no effect on '{path}': epochs know their own axes."
            warnings.warn(message, stacklevel=3)
        return _from_epochs(path, y_key, groups_key, labelled=labelled)


def column_reader(path: str, n_trials: int) -> Callable[[str | None], list[Any]]:
    """Return a function that gives a file's variable or column as a value for each trial.

    Unlike labels, the values may be fractions, and are None where they are missing. For the key
    None it gives the labels, if the file leaves no doubt which those are.
    """
    raw = _raw_columns(path, n_trials)

    def read(key: str | None) -> list[Any]:
        with naming_file(path):
            values = list(raw(key))
            if len(values) != n_trials or any(map(np.ndim, values)):
                raise ValueError(f"{key!r} must have one value for each of the {n_trials} trials.")
        return [None if value != value else _plain(value) for value in values]

    return read


def has_column(path: str, key: str) -> bool:
    """Return whether `column_reader` finds a key in a file. A file that cannot be read has none."""
    try:
        _raw_columns(path, 1)(key)
    except (ValueError, OSError):
        return False
    return True


def _raw_columns(path: str, n_trials: int) -> Callable[[str | None], Any]:
    file = Path(path)
    with naming_file(path):
        if file.name.lower().endswith((".npz", ".mat")):
            return partial(_read_variables(file).column, n_trials=n_trials)
        return partial(_epochs_column, *_read_epochs(file))


def _plain(value: Any) -> Any:
    """Return bytes as text, and a whole number as an integer, which MATLAB stores as a float."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return int(value) if isinstance(value, float | np.floating) and value.is_integer() else value


def is_recording(path: Path) -> bool:
    """Return whether a file that was found in a folder is meant to hold trials.

    MNE and EEGLAB give continuous data, averages and the like the same suffix as epochs. A damaged
    file counts as a recording, so that reading it gives an error.
    """
    name = path.name.lower()
    if not name.endswith(SUFFIXES) or _NO_RECORDING.search(name) or path.is_dir():
        return False
    if name.endswith((".npz", ".mat", "epo.fif", "epo.fif.gz")):
        return True
    with needs_extra("mne"):
        import mne
        from pymatreader import read_mat
    try:
        if name.endswith(".set"):
            return holds_epochs(read_mat(path, VARIABLES))
        with mne.use_log_level("error"):
            return mne.what(path) in ("epochs", "unknown")
    except Exception:
        return True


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


def _read_variables(path: Path) -> Variables:
    return Variables(path, (_read_npz if path.name.lower().endswith(".npz") else _read_mat)(path))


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
            except ValueError:  # a cell array of unequal sizes, which validation will describe
                array = np.fromiter(value, dtype=object)
            # MATLAB pads the rows of a character matrix with spaces.
            yield prefix + name, np.char.rstrip(array) if array.dtype.kind == "U" else array


def _from_epochs(
    path: Path, y_key: str | None, groups_key: str | None, *, labelled: bool
) -> Recording:
    epochs, eeglab = _read_epochs(path)
    recording = read_epochs([epochs])[0]

    def checked(key: str | None) -> np.ndarray:
        values = _epochs_column(epochs, eeglab, key)
        try:
            return as_labels(values, len(recording))
        except ValueError as error:
            kind = "column" if eeglab is None else "field"
            raise ValueError(f"The {kind} {key!r} of '{path}' cannot be used. {error}") from None

    y = checked(y_key) if labelled else None
    groups = None if groups_key is None else checked(groups_key)
    info = replace(recording.info, event_id=None)
    return Recording(recording.X, info, y, groups=groups, path=str(path))


def _epochs_column(epochs: Any, eeglab: EpochEvents | None, key: str | None) -> Any:
    """Return a column of the metadata or a field of EEGLAB's events, or else the events' names."""
    if eeglab is not None:
        if key is None:
            return eeglab.types()
        field = key if key in eeglab.fields else key.removeprefix("event")
        if field not in eeglab.fields:
            raise ValueError(f"The events have no field {key!r}, only {eeglab.fields}.")
        return eeglab.types() if field == "type" else eeglab.column(field)
    if key is None:
        return event_names(epochs.events[:, 2], epochs.event_id)
    if key not in (columns := [] if epochs.metadata is None else list(epochs.metadata)):
        raise ValueError(f"The metadata have no column {key!r}, only {columns}.")
    column = epochs.metadata[key]
    return column.astype(object).where(column.notna(), None).tolist()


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


def absolute(paths: Paths | None) -> str | list[str] | None:
    """Return paths as text that still holds in another working folder."""
    if paths is None:
        return None
    if isinstance(paths, str | os.PathLike):
        return str(Path(paths).expanduser().absolute())
    listed = [str(Path(path).expanduser().absolute()) for path in paths]
    require(bool(listed), "A list of paths", "filled with at least one", listed)
    return listed


def find_files(paths: str | list[str] | None) -> list[str]:
    """Return the files of some `absolute` paths, each once. A folder's are sorted by name."""
    files: dict[Path, str] = {}
    for path in [paths] if isinstance(paths, str) else paths or []:
        for file in _files(Path(path)):
            files.setdefault(file.resolve(), str(file))
    return list(files.values())


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        found, place = list(path.iterdir()), f"in the folder '{path}'"
    elif path.exists():
        return [path]
    else:
        # What exists is meant as it stands, even with brackets in its name.
        root = next((parent for parent in path.parents if parent.is_dir()), path.parent)
        pattern = str(path.relative_to(root))
        if not set(pattern) & set("*?["):
            return [path]  # which the reader refuses
        found, place = list(root.glob(pattern)), f"that matches '{path}'"
    files = list(filter(is_recording, found))
    if not files:
        raise FileNotFoundError(
            f"There is no recording {place}. Recordings hold trials, and end in {SUFFIXES}."
        )
    # Paths themselves sort differently on Windows, which would change the split.
    return sorted(files, key=Path.as_posix)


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
