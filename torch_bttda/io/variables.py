"""Finding the trials, their labels and the meaning of their axes among a file's variables."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# The names that MNE, EEGLAB, FieldTrip and BBCI use, and common others; in any case.
_RATES = ("sfreq", "srate", "fs", "fsample", "sampling_rate", "sample_rate", "samplingrate")
_CHANNELS = ("ch_names", "chanlocs.labels", "label", "clab", "channels", "channel_names")


@dataclass(frozen=True)
class Variables:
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

    def trials_key(self, key: str | None) -> str:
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
        key = self._choose(key, "y", fitting, "the labels", "y_key")
        return np.atleast_1d(self.get(key).squeeze())

    def trial_axis(self, shape: tuple[int, ...], y: Any, *, first_is_usual: bool) -> int:
        axes = [axis for axis, size in enumerate(shape) if y is None or size == len(y)]
        if not axes:
            raise self._error(f"has {len(y)} labels, but no axis of {shape} has that length")
        if len(axes) > 1 and not (first_is_usual and axes[0] == 0):
            raise self._error(f"may have its trials on any of the axes {axes}: set trial_axis")
        return axes[0]

    def timing(self, x_key: str, shape: tuple[int, ...]) -> tuple[float | None, float | None]:
        """Return the rate and the first sample's time, for trials in their final `shape`."""
        sfreq, tmin = self._number(x_key, _RATES), self._number(x_key, ("tmin", "xmin"))
        for key, times in self._beside(x_key, ("times", "time"), "iuf").items():
            times = times.squeeze().astype(float)
            steps = np.diff(times) if times.ndim == 1 else np.empty(0)
            if not len(steps) or steps[0] <= 0 or not np.allclose(steps, steps[0], rtol=1e-2):
                continue  # no time axis, but perhaps the trials' onsets
            if len(times) != shape[-1]:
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

    def channel_names(self, x_key: str, shape: tuple[int, ...]) -> list[str] | None:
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
