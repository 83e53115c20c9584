"""Event codes, which MNE gives anew in each file, and the names that say what they mean."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

EventId = Mapping[str, int]

GIVEN_CODES = "y holds those codes: leave it out to follow the names"


def warn_if_renumbered(event_ids: Sequence[EventId], consequence: str) -> None:
    """Warn about the event names that have more than one code."""
    if moved := _renumbered(event_ids):
        message = f"The same events have different codes in different epochs, {moved}."
        warnings.warn(f"{message} {consequence}.", stacklevel=5)


def warn_if_renamed(event_ids: Sequence[EventId]) -> None:
    """Warn about the codes that stand for more than one event even in the common numbering."""
    names: dict[int, list[str]] = {}
    for name, code in common_numbering(event_ids).items():
        names.setdefault(code, []).append(name)
    for code, found in names.items():
        # MNE calls an event without a name by its code, which contradicts only another number.
        if str(code) in found and not all(name.isdigit() for name in found):
            found.remove(str(code))
    if clashes := {code: found for code, found in names.items() if len(found) > 1}:
        warnings.warn(
            f"One event code has several names, {clashes}, which are taken for one class. If "
            "they are different events, give them different codes, or pass y.",
            stacklevel=5,
        )


def common_numbering(event_ids: Sequence[EventId]) -> dict[str, int]:
    """Give each name the first code that it has.

    If some name has two, the codes mean nothing, and a later name whose code is taken gets a new
    one.
    """
    pairs, by_name = _pairs(event_ids), bool(_renumbered(event_ids))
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


def _renumbered(event_ids: Sequence[EventId]) -> dict[str, list[int]]:
    codes: dict[str, dict[int, None]] = {}
    for name, code in _pairs(event_ids):
        codes.setdefault(name, {})[code] = None
    return {name: list(found) for name, found in codes.items() if len(found) > 1}


def _pairs(event_ids: Sequence[EventId]) -> list[tuple[str, int]]:
    return [(str(name), int(code)) for ids in event_ids for name, code in ids.items()]
