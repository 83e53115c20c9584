"""The events of EEGLAB's epochs. MNE joins the types of all events in an epoch into one name."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

Event = dict[str, Any]
# What `EpochEvents` reads of a file, whose variables may be the fields of one struct.
VARIABLES = ["EEG", "epoch", "event", "trials", "pnts", "srate", "xmin"]


class EpochEvents:
    """Each epoch's events, and which of them it is locked to: those at time 0."""

    def __init__(self, eeg: Mapping[str, Any]) -> None:
        eeg = _unwrapped(eeg)
        self.n_trials = int(eeg.get("trials", 1))
        table, epochs = _rows(eeg.get("event")), _rows(eeg.get("epoch"))
        self._events: list[list[Event]] = [[] for _ in range(self.n_trials)]
        if len(epochs) == self.n_trials:
            self._events = [_of_epoch(epoch, table) for epoch in epochs]
        else:
            for event in table:
                if event.get("epoch") in range(1, self.n_trials + 1):
                    self._events[int(event["epoch"]) - 1].append(event)
        self._locked = [_at_zero(events, n, eeg) for n, events in enumerate(self._events)]

    @property
    def fields(self) -> list[str]:
        """The names of the events' fields."""
        names = (name for events in self._events for event in events for name in event)
        return [name for name in dict.fromkeys(names) if name != "milliseconds"]

    def types(self) -> np.ndarray:
        """Return the type of each epoch's own event. Simultaneous ones are joined by "/"."""
        types = ["/".join(map(str, _values(events, "type"))) for events in self._own()]
        return np.array([name or "unknown" for name in types])

    def column(self, field: str) -> list[Any]:
        """Return a field of each epoch's own event; None where it is empty.

        A field that none of those has, such as a response's, is taken from the other events.
        """
        found = [_values(events, field) for events in self._own()]
        if not any(found):
            found = [_values(events, field) for events in self._events]
        for trial, values in enumerate(found):
            if len(values) > 1:
                raise ValueError(
                    f"A trial needs one value of {field!r}, but the events of trial {trial} have "
                    f"{values}. Choose a field of the event that the epochs are locked to."
                )
        return [values[0] if values else None for values in found]

    def _own(self) -> list[list[Event]]:
        pairs = list(zip(self._locked, self._events, strict=True))
        # Some writers give no true times. Then a lone event is still the epoch's own.
        has_times = any(self._locked)
        unsure = [
            trial
            for trial, (locked, events) in enumerate(pairs)
            if not locked and (has_times or len(events) > 1)
        ]
        if unsure:
            warnings.warn(
                f"{len(unsure)} epochs have no event at time 0, first trial {unsure[0]}. "
                "Their labels come from whatever events they hold.",
                stacklevel=5,
            )
        return [locked or events for locked, events in pairs]


def holds_epochs(eeg: Mapping[str, Any]) -> bool:
    """Return whether the `VARIABLES` of a file are those of epochs, not of continuous data."""
    return int(_unwrapped(eeg)["trials"]) > 1


def _unwrapped(eeg: Mapping[str, Any]) -> Mapping[str, Any]:
    return _unwrapped(eeg["EEG"]) if "EEG" in eeg else eeg


def _rows(struct: Any) -> list[dict[str, Any]]:
    """Return a MATLAB struct array, which is read as a list for each field, row by row."""
    if not isinstance(struct, Mapping):
        return [dict(row) for row in _entries(struct) if isinstance(row, Mapping)]
    columns = [_entries(column) for column in struct.values()]
    return [dict(zip(struct, row, strict=True)) for row in zip(*columns, strict=False)]


def _entries(value: Any) -> list[Any]:
    is_many = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return list(value) if is_many else [value]


def _of_epoch(epoch: dict[str, Any], table: list[Event]) -> list[Event]:
    """An epoch lists its events' fields as `eventtype` and so on, and their rows as `event`."""
    shared = {name: value for name, value in epoch.items() if not name.startswith("event")}
    events = [dict(shared) for _ in _entries(epoch.get("eventtype", epoch.get("event", [])))]
    for event, row in zip(events, _entries(epoch.get("event")), strict=False):
        if _plain(row) in range(1, len(table) + 1):
            event.update(table[int(_plain(row)) - 1])
    for name, values in epoch.items():
        if name.startswith("event") and name != "event":
            field = "milliseconds" if name == "eventlatency" else name.removeprefix("event")
            for event, value in zip(events, _entries(values), strict=False):
                event[field] = value
    return events


def _at_zero(events: list[Event], trial: int, eeg: Mapping[str, Any]) -> list[Event]:
    """Return the events nearest to time 0, if they are within a sample of it."""
    rate = float(eeg["srate"])
    # The table of events counts samples from 1, through all the epochs.
    zero = 1 + trial * int(eeg["pnts"]) - float(eeg.get("xmin", 0)) * rate
    for field, origin, to_samples in (("milliseconds", 0, rate / 1000), ("latency", zero, 1)):
        times = [_plain(event.get(field)) for event in events]
        gaps = [np.inf if time is None else abs(time - origin) * to_samples for time in times]
        if (nearest := min(gaps, default=np.inf)) <= 1 + 1e-6:
            return [event for event, gap in zip(events, gaps, strict=True) if gap <= nearest + 1e-6]
    return []


def _values(events: list[Event], field: str) -> list[Any]:
    """Return the different values that some events have in a field."""
    values = (_plain(event.get(field)) for event in events)
    return list(dict.fromkeys(value for value in values if value is not None))


def _plain(value: Any) -> Any:
    """Return one number or text, or None for what is empty, NaN or more than that."""
    if isinstance(value, list | np.ndarray | np.generic):
        entries = np.asarray(value, object).ravel()
        value = np.asarray(entries[0]).item() if len(entries) == 1 else None
    is_plain = isinstance(value, str | int | float) and value == value and value != ""
    return value if is_plain else None
