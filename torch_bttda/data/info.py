"""What the axes of trials mean, and how new trials are matched to those of a fit."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np

from torch_bttda.checks import check_rate, require


class Layout(TypedDict):
    """What the axes of epochs mean, in plain values that a saved model can keep."""

    ch_names: list[str]
    sfreq: float | None  # None for spectra, as is tmin
    tmin: float | None
    n_times: int
    freqs: NotRequired[list[float]]  # of spectra and time-frequency maps


def match_layout(
    fitted: Mapping[str, Any], found: Mapping[str, Any], bad: Collection[str] = ()
) -> list[int] | None:
    """Return where each fitted channel is, if both have names. Refuse another rate or window.

    Both have the keys of `Layout`, with None for what is not known.
    """
    rate, other = fitted["sfreq"], found["sfreq"]
    if rate and other and not _same_rate(rate, other):
        raise ValueError(
            f"The data must have the fitted sampling rate, {rate:g} Hz, got {other:g} Hz. "
            "Resample them."
        )
    if None not in (fitted["tmin"], found["tmin"]):
        is_shifted = abs(fitted["tmin"] - found["tmin"]) > 0.5 / (rate or other or 1000.0)
        if is_shifted or fitted["n_times"] != found["n_times"]:
            raise ValueError(
                f"The trials must have the fitted time window, {_window(fitted)}, "
                f"got {_window(found)}."
            )
    freqs, others = fitted.get("freqs"), found.get("freqs")
    if freqs and others and (len(freqs) != len(others) or not all(map(_same_rate, freqs, others))):
        raise ValueError(
            f"The data must have the fitted frequencies, {_hertz(freqs)}, got {_hertz(others)}."
        )
    wanted, names = fitted["ch_names"], found["ch_names"]
    if not wanted or not names:
        return None
    faults = {
        "are missing, or marked bad in the file": [n for n in wanted if n not in names],
        "are marked bad. Interpolate them, or fit again without": [n for n in wanted if n in bad],
        "occur twice": [n for n in wanted if names != wanted and names.count(n) > 1],
    }
    for fault, channels in faults.items():
        if channels:
            raise ValueError(f"The data need every fitted channel, but {channels} {fault}.")
    return list(range(len(names))) if names == wanted else [names.index(n) for n in wanted]


def sampling_rate(sfreq: float | None, layout: Layout | None, default: float = 0.0) -> float:
    """Return the rate in Hz that a parameter or epochs tell, and refuse them if they disagree."""
    given = None if sfreq is None else check_rate(sfreq)
    if layout is None:
        if not (rate := given or default):
            raise ValueError("Arrays do not tell their sampling rate: give sfreq, in Hz.")
        return float(rate)
    if layout["sfreq"] is None:
        raise ValueError("This model reads signals over time, but got spectra. Pass the epochs.")
    rule = f"None or the epochs' rate, {layout['sfreq']:g}"
    require(given is None or _same_rate(given, layout["sfreq"]), "sfreq", rule, sfreq)
    return layout["sfreq"]


def warn_if_other_rate(sfreq: float | None, layout: Layout | None) -> None:
    """Say if epochs contradict the rate that a model was given."""
    if sfreq and layout and (found := layout["sfreq"]) and not _same_rate(sfreq, found):
        warnings.warn(
            f"The model's sfreq is {sfreq:g} Hz, but the epochs' sampling rate is {found:g} Hz, "
            "so their times and frequencies are misread. Resample them, or correct sfreq.",
            stacklevel=5,
        )


def _hertz(freqs: list[float]) -> str:
    return f"{len(freqs)} in all: {', '.join(f'{freq:g}' for freq in freqs):.200} Hz"


def _same_rate(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-5)


def _window(layout: Mapping[str, Any]) -> str:
    tmin, n_times, sfreq = layout["tmin"], layout["n_times"], layout["sfreq"]
    if not sfreq:
        return f"{n_times} samples from {tmin:g} s"
    return f"{tmin:g} to {tmin + (n_times - 1) / sfreq:g} s"


EventId = Mapping[str, int]


def renumbered(event_ids: Sequence[EventId]) -> dict[str, list[int]]:
    """Return the names that have more than one code, with those codes."""
    codes: dict[str, dict[int, None]] = {}
    for name, code in _pairs(event_ids):
        codes.setdefault(name, {})[code] = None
    return {name: list(found) for name, found in codes.items() if len(found) > 1}


def renamed(event_ids: Sequence[EventId]) -> dict[int, list[str]]:
    """Return the codes that stand for more than one event even in the common numbering."""
    names: dict[int, list[str]] = {}
    for name, code in common_numbering(event_ids).items():
        names.setdefault(code, []).append(name)
    for code, found in names.items():
        # MNE calls an event without a name by its code, which contradicts only another number.
        if str(code) in found and not all(name.isdigit() for name in found):
            found.remove(str(code))
    return {code: found for code, found in names.items() if len(found) > 1}


def common_numbering(event_ids: Sequence[EventId]) -> dict[str, int]:
    """Give each name the first code that it has.

    If some name has two, the codes mean nothing, and a later name whose code is taken gets a new
    one.
    """
    pairs, by_name = _pairs(event_ids), bool(renumbered(event_ids))
    numbering = dict(_pairs(event_ids[:1]))
    for name, code in pairs:
        if name not in numbering:
            taken = numbering.values()
            is_free = not by_name or code not in taken
            numbering[name] = code if is_free else 1 + max(*taken, *(c for _, c in pairs))
    return numbering


def translate(codes: np.ndarray, own: EventId, numbering: EventId) -> np.ndarray:
    """Return event codes of the numbering `own` in another numbering of the same names."""
    table = {code: numbering[name] for name, code in own.items()}
    return np.array([table.get(code, code) for code in codes.tolist()], codes.dtype)


def event_names(codes: np.ndarray, numbering: EventId) -> np.ndarray:
    """Return the name of each event."""
    names = {code: name for name, code in numbering.items()}
    return np.array([names.get(code, str(code)) for code in codes.tolist()], str)


def _pairs(event_ids: Sequence[EventId]) -> list[tuple[str, int]]:
    return [(str(name), int(code)) for ids in event_ids for name, code in ids.items()]
