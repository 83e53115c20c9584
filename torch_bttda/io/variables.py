"""Finding the trials, their labels and the meaning of their axes among a file's variables."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_bttda.data.arrays import as_tensor
from torch_bttda.data.batches import from_one_hot
from torch_bttda.data.info import DataInfo
from torch_bttda.data.labels import as_labels
from torch_bttda.data.recording import Recording

# The names that MNE, EEGLAB, FieldTrip and BBCI use, and common others; in any case.
_RATES = ("sfreq", "srate", "fs", "fsample", "sampling_rate", "sample_rate", "samplingrate")
_CHANNELS = ("ch_names", "chanlocs.labels", "label", "clab", "channels", "channel_names")
_TIMES, _FREQUENCIES = ("times", "time"), ("freqs", "freq", "frequencies")
# What the name of a vector says that it describes. The channels are tried first.
_OF_CHANNELS = re.compile(r"(^|[._])(chs?|chan\w*|sensors?|electrodes?|bads?)([._]|$)", re.I)
_OF_TRIALS = re.compile(r"(^|[._])y(_|$)|label|target|class|event|mark|cond|trig|stim|trial", re.I)
_COLUMN = re.compile(r"(.+)\[(-?\d+)\]")


@dataclass(frozen=True)
class Variables:
    """The arrays of a file by name; None stands for pickled objects."""

    path: Path
    arrays: dict[str, np.ndarray | None]

    def recording(
        self,
        x_key: str | None,
        y_key: str | None,
        groups_key: str | None,
        trial_axis: int | None,
        channel_axis: int | None,
        *,
        labelled: bool,
    ) -> Recording:
        """Return the file's trials. The arguments are those of `read_recording`."""
        fitting = [k for k, a in self._loaded() if a.ndim >= 3 and a.dtype.kind in "biufc"]
        X = self._get(x_key := self._choose(x_key, "X", fitting, "the trials", "x_key"))
        y = guess = None
        # Labels that are not asked for still tell which axis counts the trials.
        with suppress(*(() if labelled else (ValueError,))):
            y = self._per_trial(key := self._labels_key(y_key, X.shape), "y_key")
            guess = None if y_key or _OF_TRIALS.search(key) else key
        if trial_axis is None:
            trial_axis = self._trial_axis(X.shape, y, guess, labelled)
        axes = [trial_axis] if channel_axis is None else [trial_axis, channel_axis]
        if len({axis % X.ndim for axis in axes if -X.ndim <= axis < X.ndim}) < len(axes):
            raise ValueError(
                f"trial_axis and channel_axis must be two axes of {X.shape}, got {axes}."
            )
        trials = as_tensor(X := np.moveaxis(X, axes, range(len(axes))))
        sfreq, tmin = self._timing(x_key, trials.shape)
        info = DataInfo(
            shape=list(trials.shape[1:]),
            ch_names=self._channel_names(x_key, trials.shape),
            sfreq=sfreq,
            tmin=tmin,
            freqs=self._frequencies(x_key, trials.shape),
        )
        groups = None
        if groups_key is not None:
            groups = self._per_trial(groups_key, "groups_key")
            groups = as_labels(groups.repeat(len(X)) if len(groups) == 1 else groups, len(X))
        labels = as_labels(y, len(X)) if labelled else None
        return Recording(trials, info, labels, groups=groups, path=str(self.path))

    def _get(self, key: str) -> np.ndarray:
        if key not in self.arrays:
            raise self._error(f"has no variable {key!r}")
        if (array := self.arrays[key]) is None:
            raise self._error(
                f"holds {key!r} as pickled objects, which are never loaded because they can run "
                "code; save it as an array of numbers or of str"
            )
        return array

    def _per_trial(self, key: str, option: str) -> np.ndarray:
        """Return a vector, one-hot rows as class indices, or a table's column `name[index]`."""
        column = None if key in self.arrays else _COLUMN.fullmatch(key)
        name = column[1] if column else key
        values = np.atleast_1d(self._get(name).squeeze())
        if values.ndim > 2:
            raise self._error(f"needs one value of {name!r} for each trial: set another {option}")
        # A table has more trials than columns, whichever way round it is stored.
        table = values.reshape(len(values), -1)
        table = table.T if values.ndim == 2 and len(table) < table.shape[1] else table
        n_columns = table.shape[1]
        if column and -n_columns <= int(column[2]) < n_columns:
            return table[:, int(column[2])]
        if column or (values := from_one_hot(table) if n_columns > 1 else values).ndim > 1:
            raise self._error(
                f"has {n_columns} column(s) in {name!r}: choose one with {option}='{name}[0]' to "
                f"'{name}[{n_columns - 1}]'"
            )
        return values

    def _labels_key(self, key: str | None, shape: tuple[int, ...]) -> str:
        fitting = [
            name
            for name, array in self._loaded()
            if array.squeeze().ndim == 1
            and array.size in shape
            and array.dtype != object
            and len(set(array.flat)) < array.size
            and not _OF_CHANNELS.search(name)
        ]
        option = "y_key, as in y_key='name' or, for a table's first column, y_key='name[0]'"
        return self._choose(key, "y", fitting, "the labels", option)

    def _trial_axis(self, shape: tuple[int, ...], y: Any, guess: str | None, labelled: bool) -> int:
        """Return the axis that is as long as the labels. `guess` names labels that may be none."""
        first_is_usual = self.path.suffix.lower() == ".npz"
        axes = [axis for axis, size in enumerate(shape) if y is None or size == len(y)]
        if not axes:
            raise self._error(f"has {len(y)} labels, but no axis of {shape} has that length")
        if len(axes) > 1 and not (first_is_usual and axes[0] == 0):
            raise self._error(f"may have its trials on any of the axes {axes}: set trial_axis")
        if guess is None or axes[0] == 0:
            return axes[0]
        axis = 0 if first_is_usual and not labelled else axes[0]
        self._warn(
            f"has {guess!r}, which may be labels and is as long as axis {axes[0]} of {shape}. "
            f"The trials are taken to be on axis {axis}: set trial_axis to be sure"
        )
        return axis

    def _timing(self, x_key: str, shape: tuple[int, ...]) -> tuple[float | None, float | None]:
        """Return the rate and the first sample's time, for trials in their final `shape`."""
        sfreq, tmin = self._number(x_key, _RATES), self._number(x_key, ("tmin", "xmin"))
        for key, times in self._beside(x_key, _TIMES, "iuf").items():
            times, starts = times.squeeze().astype(float), None
            if times.ndim == 2 and times.shape == (shape[0], shape[-1]):
                times, starts = times[0], times[:, 0]  # FieldTrip gives each trial its own
            steps = np.diff(times) if times.ndim == 1 else np.empty(0)
            if not len(steps) or steps[0] <= 0 or not np.allclose(steps, steps[0], rtol=1e-2):
                continue  # no time axis, but perhaps the trials' onsets
            if starts is not None and key.endswith(".time"):
                sfreq = sfreq or float(1 / steps.mean())  # FieldTrip's times are in seconds
            if starts is not None and np.ptp(starts) > steps[0] / 2:
                self._warn(
                    f"has trials whose {key} start anywhere from {starts.min():g} to "
                    f"{starts.max():g}, so their time window cannot be checked"
                )
            elif len(times) != shape[-1]:
                if len(times) == shape[1] != shape[0]:
                    self._warn(f"has {len(times)} {key}, {_swapped(shape)}")
            elif sfreq and steps[0] != 1:  # steps of 1 may count samples
                # The rate tells whether they are seconds or milliseconds.
                units = [u for u in (1, 1000) if np.isclose(steps.mean() * sfreq, u, rtol=1e-2)]
                if not units:
                    self._warn(f"gives a rate of {sfreq:g} Hz, but {key} in steps of {steps[0]:g}")
                elif tmin is None:
                    tmin = float(times[0] / units[0])
        return sfreq, tmin

    def _frequencies(self, x_key: str, shape: tuple[int, ...]) -> list[float] | None:
        """Return the frequencies of trials of shape (trials, channels, frequencies, times)."""
        found = self._beside(x_key, _FREQUENCIES, "iuf").values() if len(shape) == 4 else ()
        return next((f.astype(float).ravel().tolist() for f in found if f.size == shape[2]), None)

    def _channel_names(self, x_key: str, shape: tuple[int, ...]) -> list[str] | None:
        """Return the channels' names, for trials in their final `shape`."""
        if (names := self.arrays.get("ch_names")) is not None:
            if names.size != shape[1]:
                raise self._error(f"names {names.size} channels, {_swapped(shape)}")
            return _texts(names)
        for key, names in self._beside(x_key, _CHANNELS, "US").items():
            if len(set(names.flat)) < names.size:
                continue  # the trials' labels, perhaps
            if names.size == shape[1]:
                return _texts(names)
            if names.size in shape[2:]:
                self._warn(f"names {names.size} channels in {key}, {_swapped(shape)}")
        return None

    def _number(self, x_key: str, names: tuple[str, ...]) -> float | None:
        found = self._beside(x_key, names, "iuf")
        numbers = {key: float(array.item()) for key, array in found.items() if array.size == 1}
        first = next(iter(numbers.values()), None)
        if first is not None and not np.allclose(list(numbers.values()), first, equal_nan=True):
            self._warn(f"contradicts itself with {numbers}; the first is used")
        return first

    def _beside(self, x_key: str, names: tuple[str, ...], kinds: str) -> dict[str, np.ndarray]:
        """Return the variables of some names and types that lie nearest to the trials.

        A file may hold several structs, such as EEG and EMG, each with a rate of its own.
        """
        endings = tuple(f".{name}" for name in names)
        found = {
            key: array
            for key, array in self._loaded()
            if f".{key.lower()}".endswith(endings) and array.dtype.kind in kinds
        }

        def distance(key: str) -> tuple[int, int]:
            structs = key.split(".")[:-1]
            shared = sum(structs[:n] == x_key.split(".")[:n] for n in range(1, len(structs) + 1))
            return -shared, len(structs)

        nearest = min(map(distance, found), default=None)
        return {key: array for key, array in found.items() if distance(key) == nearest}

    def _choose(
        self, key: str | None, usual: str, fitting: list[str], role: str, option: str
    ) -> str:
        if key is not None or usual in self.arrays:
            return key or usual
        if len(fitting) != 1:
            raise self._error(f"does not make clear which variable holds {role}: set {option}")
        return fitting[0]

    def _warn(self, problem: str) -> None:
        warnings.warn(f"'{self.path}' {problem}.", stacklevel=4)

    def _loaded(self) -> Iterator[tuple[str, np.ndarray]]:
        return ((key, array) for key, array in self.arrays.items() if array is not None)

    def _error(self, problem: str) -> ValueError:
        held = [f"{k} {'(pickled)' if a is None else a.shape}" for k, a in self.arrays.items()]
        return ValueError(f"'{self.path}' {problem}. It holds: {', '.join(held) or 'nothing'}.")


def _swapped(shape: tuple[int, ...]) -> str:
    return (
        f"but its trials have shape {shape[1:]}, with the channels first and time last; if the "
        "axes are swapped, set channel_axis"
    )


def _texts(names: np.ndarray) -> list[str]:
    return [name.strip() for name in names.astype(str).ravel().tolist()]
