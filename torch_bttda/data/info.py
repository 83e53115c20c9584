"""`DataInfo`: the one record of what trials are, and the only code that compares two of them."""

import math
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from torch_bttda.checks import check_rate
from torch_bttda.data.arrays import check_shape
from torch_bttda.data.events import common_numbering

# Units are a factor of 1,000 or more apart; sessions, subjects and artefacts much less.
OTHER_UNIT = 300
# The amplitude is a median over this many trials.
N_SAMPLED = 9


@dataclass(frozen=True, kw_only=True)
class DataInfo:
    """What some trials are, or what a model was fitted on, in plain values that can be saved.

    A field is None where the data do not tell it. Only what both sides know is compared.

    Attributes
    ----------
    shape : list of int
        The shape of one trial, with the channels first and time last.
    classes : list
        The sorted labels. It is empty for trials that no model has been fitted on.
    ch_names : list of str, or None
    sfreq, tmin : float or None
        The sampling rate in Hz, and the first sample's time in seconds. Spectra have neither.
    freqs : list of float, or None
        The frequencies of spectra and time-frequency maps, in Hz.
    event_id : dict or None
        The event names of the labels, if those are event codes. It is empty for epochs that came
        with other labels.
    amplitude : float or None
        The result of `typical_amplitude`, which stands for the unit.
    dead_channels : list of int, or None
        The channels that a model does without, since they were flat, bad or missing in the trials
        that it was fitted on or adapted to. Other trials need not have them.
    """

    shape: list[int]
    classes: list[Any] = field(default_factory=list)
    ch_names: list[str] | None = None
    sfreq: float | None = None
    tmin: float | None = None
    freqs: list[float] | None = None
    event_id: dict[str, int] | None = None
    amplitude: float | None = None
    dead_channels: list[int] | None = None

    def match(
        self, found: "DataInfo", owner: str = "The model", *, bad: Collection[str] = ()
    ) -> list[int] | None:
        """Return where these channels are in other trials, or None if they are in place.

        Trials of another kind, rate, time window, frequencies or shape are refused with the cause.
        `owner` names the model in that error, and `bad` are the other trials' bad channels. A dead
        channel that they lack or mark as bad has the place -1, and is to be read as zeros.
        """
        self._check_axes(found)
        picks = self._find_channels(found.ch_names, bad)
        n_channels = found.shape[0] if picks is None else len(picks)
        check_shape((1, n_channels, *found.shape[1:]), tuple(self.shape), owner)
        return None if picks == list(range(found.shape[0])) else picks

    def warn_if_other_unit(self, amplitude: float | None, subject: str = "The trials") -> None:
        """Warn if trials of some `typical_amplitude` are of another order of magnitude."""
        ratio = (amplitude or 0) / (self.amplitude or math.inf)
        if ratio and not 1 / OTHER_UNIT < ratio < OTHER_UNIT:
            warnings.warn(
                f"{subject} are about {ratio:.0e} times as large as the model's other data, so "
                "they seem to be in another unit, and the output would be wrong. MNE's epochs are "
                "in volts, and arrays often in microvolts.",
                stacklevel=4,
            )

    def warn_if_flat(self, X: Tensor, subject: str = "The trials") -> None:
        """Warn if some, but not all, of the channels that a model reads are flat in trials."""
        if self.dead_channels is None or len(flat := flat_channels(X)) == self.shape[0]:
            return
        if lost := [index for index in flat if index not in self.dead_channels]:
            warnings.warn(
                f"{subject} are flat in the channels {self.name_channels(lost)}, which the model "
                "reads. Once it is adapted to such trials, it does without them.",
                stacklevel=4,
            )

    def name_channels(self, indices: list[int]) -> list[Any]:
        """Return the names of some channels, or their indices if they have none."""
        return [self.ch_names[index] for index in indices] if self.ch_names else indices

    def with_optional_channels(self) -> "DataInfo":
        """Return the record for reading trials that adapt a model, which may lack any channel."""
        return replace(self, dead_channels=list(range(self.shape[0])))

    def with_events_of(self, found: "DataInfo") -> "DataInfo":
        """Return this record with the names that other trials have for its unnamed classes."""
        if not self.event_id or not found.event_id:
            return self
        unnamed = set(self.classes) - set(self.event_id.values())
        numbering = common_numbering([self.event_id, found.event_id])
        added = {name: code for name, code in numbering.items() if code in unnamed}
        return replace(self, event_id=self.event_id | added)

    def warn_if_other_rate(self, sfreq: float | None) -> None:
        """Warn if these trials contradict the `sfreq` that a model was built with."""
        if sfreq and self.sfreq and not _is_close(sfreq, self.sfreq):
            warnings.warn(
                f"The model's sfreq is {sfreq:g} Hz, but the epochs' sampling rate is "
                f"{self.sfreq:g} Hz, so their times and frequencies are misread. Resample them, "
                "or correct sfreq.",
                stacklevel=5,
            )

    def with_rate(self, sfreq: float | None) -> "DataInfo":
        """Return this record with the rate that the user gave, unless the data tell another."""
        if sfreq is None:
            return self
        rate = check_rate(sfreq)
        if self.sfreq and not _is_close(rate, self.sfreq):
            raise ValueError(
                f"sfreq is {rate:g} Hz, but the trials have a rate of {self.sfreq:g} Hz. "
                "It does not resample them: leave it out, or resample them first."
            )
        return replace(self, sfreq=self.sfreq or rate)

    def sampling_rate(self, sfreq: float | None, default: float | None = None) -> float:
        """Return the rate of signals: the one that they or the user tell, or else a default."""
        if self.kind == "spectra":
            raise ValueError(
                "This model reads signals over time, but got spectra. Pass the epochs."
            )
        if not (rate := self.with_rate(sfreq).sfreq or default):
            raise ValueError("Arrays do not tell their sampling rate: give sfreq, in Hz.")
        return float(rate)

    def locate(self, index: tuple[int, ...]) -> str:
        """Put an index within a trial into words, for an error."""
        if self.ch_names is None:
            return f"index {index}"
        channel = f"channel {self.ch_names[index[0]]!r}"
        if self.tmin is None or self.sfreq is None or len(index) != 2:
            return f"{channel}, index {index[1:]}"
        return f"{channel}, sample {index[1]} ({self.tmin + index[1] / self.sfreq:.3f} s)"

    @property
    def kind(self) -> str | None:
        """What the trials hold, as far as their axes tell."""
        if self.freqs is not None:
            return "spectra" if len(self.shape) == 2 else "time-frequency maps"
        return "signals" if self.tmin is not None and len(self.shape) == 2 else None

    @classmethod
    def common(cls, parts: Mapping[str, "DataInfo"]) -> "DataInfo":
        """Return the record for a fit on several recordings, which are given by their names.

        It has the channels that all of them have, in the order and the spelling of the first.
        Each recording still has to be matched to it.
        """
        infos = list(parts.values())
        told: dict[str, Any] = {
            name: next(
                (value for info in infos if (value := getattr(info, name)) is not None), None
            )
            for name in ("sfreq", "tmin", "freqs", "amplitude")
        }
        names, shape = _common_channels(parts), infos[0].shape
        event_ids = [info.event_id for info in infos if info.event_id is not None]
        return cls(
            shape=shape if names is None else [len(names), *shape[1:]],
            ch_names=names,
            event_id=common_numbering(event_ids) if event_ids else None,
            **told,
        )

    def _check_axes(self, found: "DataInfo") -> None:
        if self.kind and found.kind and self.kind != found.kind:
            raise ValueError(f"The data must all hold {self.kind}, but got {found.kind}.")
        if self.sfreq and found.sfreq and not _is_close(self.sfreq, found.sfreq):
            raise ValueError(
                f"The data must have the fitted sampling rate, {self.sfreq:g} Hz, got "
                f"{found.sfreq:g} Hz. Resample them."
            )
        if self.tmin is not None and found.tmin is not None:
            half_a_sample = 0.5 / (self.sfreq or found.sfreq or 1000.0)
            if abs(self.tmin - found.tmin) > half_a_sample or self.shape[-1] != found.shape[-1]:
                raise ValueError(
                    f"The trials must have the fitted time window, {self._window()}, "
                    f"got {found._window()}."
                )
        ours, theirs = self.freqs, found.freqs
        if ours and theirs and (len(ours) != len(theirs) or not all(map(_is_close, ours, theirs))):
            raise ValueError(
                f"The data must have the fitted frequencies, {_hertz(ours)}, got {_hertz(theirs)}."
            )

    def _find_channels(self, names: list[str] | None, bad: Collection[str]) -> list[int] | None:
        if not self.ch_names or not names:
            return None
        if names == self.ch_names:
            places = [[place] for place in range(len(names))]
        else:
            places = find_channels(self.ch_names, names)
        for index in self.dead_channels or ():
            places[index] = [place for place in places[index] if names[place] not in bad] or [-1]
        found = list(zip(self.ch_names, places, strict=True))
        faults = {
            f"are missing, or marked bad in the file. The data have {names!s:.300}": [
                name for name, own in found if not own
            ],
            "occur twice": [name for name, own in found if len(own) > 1],
            "are marked bad. Interpolate them, or fit again without": [
                names[own[0]] for _, own in found if own and own[0] >= 0 and names[own[0]] in bad
            ],
        }
        for fault, channels in faults.items():
            if channels:
                raise ValueError(f"The data need every fitted channel, but {channels} {fault}.")
        return [own[0] for own in places]

    def _window(self) -> str:
        assert self.tmin is not None
        if not self.sfreq:
            return f"{self.shape[-1]} samples from {self.tmin:g} s"
        return f"{self.tmin:g} to {self.tmin + (self.shape[-1] - 1) / self.sfreq:g} s"


def find_channels(wanted: list[str], names: list[str]) -> list[list[int]]:
    """Return, for each wanted channel, every place that it has among some names.

    Case and padding (spaces, and the dots of EDF files) do not matter, except that a name which
    is spelt exactly as a wanted one stands for that channel alone.
    """
    exact: dict[str, list[int]] = {name: [] for name in wanted}
    loose: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        (exact[name] if name in exact else loose.setdefault(_bare(name), [])).append(place)
    # Popping keeps one channel of the data from standing for two wanted ones.
    return [exact[name] or loose.pop(_bare(name), []) for name in wanted]


def typical_amplitude(X: Tensor) -> float:
    """Return the typical step between neighbouring values, which offsets and drift leave alone."""
    return float(np.median(channel_amplitudes(X))) if len(X) else 0.0


def channel_amplitudes(X: Tensor) -> np.ndarray:
    """Return each channel's mean absolute step, as the median over a few trials."""
    few = X[:: -(-len(X) // N_SAMPLED)].cpu().numpy().astype(float)
    few = few.reshape(len(few), few.shape[1] if few.ndim > 2 else 1, -1)
    steps = np.diff(few) if few.shape[2] > 1 else few
    medians: np.ndarray = np.median(np.abs(steps).mean(2), 0)
    return medians


def flat_channels(X: Tensor) -> list[int]:
    """Return the channels that are constant in most of a few (channels, times) trials."""
    if X.ndim != 3 or not len(X):
        return []
    flat: list[int] = np.flatnonzero(channel_amplitudes(X) == 0).tolist()
    return flat


def _common_channels(parts: Mapping[str, DataInfo]) -> list[str] | None:
    named = {part: info.ch_names for part, info in parts.items() if info.ch_names}
    if not named:
        return None
    spellings = list(dict.fromkeys(map(tuple, named.values())))
    anywhere = list(spellings[0])
    for names in spellings[1:]:
        known = find_channels(list(names), anywhere)
        anywhere += [name for name, places in zip(names, known, strict=True) if not places]
    absent = {
        names: [
            n for n, at in zip(anywhere, find_channels(anywhere, [*names]), strict=True) if not at
        ]
        for names in spellings
    }
    common = [name for name in anywhere if not any(name in own for own in absent.values())]
    if not common:
        raise ValueError(f"The recordings have no channel name in common: {named!s:.600}.")
    if lacking := {part: absent[tuple(own)] for part, own in named.items() if absent[tuple(own)]}:
        warnings.warn(
            f"Only the {len(common)} channels that are good in all recordings are used. "
            f"These lack some, or mark them bad: {lacking!s:.600}.",
            stacklevel=3,
        )
    if unnamed := [part for part in parts if part not in named]:
        message = f"{unnamed} name no channels, so theirs are taken to be {common}, in that order."
        warnings.warn(message, stacklevel=3)
    return common


def _bare(name: str) -> str:
    return name.strip(" \t\0").rstrip(".").casefold()


def _is_close(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-5)


def _hertz(freqs: list[float]) -> str:
    return f"{len(freqs)} in all: {', '.join(f'{freq:g}' for freq in freqs):.200} Hz"
