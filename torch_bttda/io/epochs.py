"""What MNE's epochs, and their spectra and time-frequency maps, tell without being read."""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_bttda.data.arrays import (
    as_tensor,
    check_size,
)
from torch_bttda.data.info import (
    EventId,
    Layout,
    common_numbering,
    event_names,
    match_layout,
    renamed,
    renumbered,
    translate,
)
from torch_bttda.data.labels import as_labels


def mne_parts(X: Any) -> list[Any]:
    """Return the MNE objects with trials that `X` consists of; none if it is anything else."""
    # Whoever holds an MNE object has imported MNE, so we never need to.
    mne = sys.modules.get("mne")
    # scikit-learn's splitters turn epochs into a list of single epochs.
    parts = list(X) if isinstance(X, (list, tuple)) else [X]  # torch 2.9 cannot compile a union
    if mne is None or not parts or not hasattr(type(parts[0]), "ch_names"):
        return []
    kinds = (mne.BaseEpochs, mne.time_frequency.EpochsTFR, mne.time_frequency.EpochsSpectrum)
    return parts if all(isinstance(part, kinds) for part in parts) else []


def refuse_without_trials(X: Any) -> None:
    """Name the MNE objects that hold a whole recording or an average."""
    mne = sys.modules.get("mne")
    if mne is None or not hasattr(type(X), "ch_names"):
        return
    spectral = mne.time_frequency
    if isinstance(X, mne.io.BaseRaw | mne.Evoked | spectral.BaseTFR | spectral.Spectrum):
        raise TypeError(
            f"X must hold trials, but got a {type(X).__name__} object. Raw and Evoked data have "
            "none: cut the recording into trials with mne.Epochs(raw, events)."
        )


def data_channels(epochs: Any) -> dict[str, str]:
    """Return the type of each good data channel, by name."""
    try:
        kinds = set(epochs.get_channel_types(only_data_chs=True))
    except ValueError:
        kinds = set()
    channels = {
        str(name): kind
        for name, kind in zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
        if kind in kinds - {"ref_meg"} and name not in epochs.info["bads"]
    }
    if not channels:
        raise ValueError(
            f"The epochs need a good data channel, but their types are "
            f"{sorted(set(epochs.get_channel_types()))} and the bad ones {epochs.info['bads']}."
        )
    return channels


def layout_of(epochs: Any, names: list[str] | None = None) -> Layout:
    """Return what the axes mean, for some channels; by default, the good data channels."""
    names = list(data_channels(epochs)) if names is None else names
    layout = Layout(ch_names=names, sfreq=None, tmin=None, n_times=channel_shape(epochs)[-1])
    if hasattr(epochs, "times"):
        layout["sfreq"], layout["tmin"] = float(epochs.info["sfreq"]), float(epochs.times[0])
    if hasattr(epochs, "freqs"):
        layout["freqs"] = np.asarray(epochs.freqs, float).tolist()
        if hasattr(epochs, "times") and len(times := epochs.times) > 1:
            # A decimated map may keep the rate of the epochs that it was made of.
            layout["sfreq"] = float((len(times) - 1) / (times[-1] - times[0]))
    return layout


def channel_shape(epochs: Any) -> tuple[int, ...]:
    """Return the shape of one channel of one trial."""
    return tuple(epochs.shape[2:]) if hasattr(epochs, "freqs") else (len(epochs.times),)


def peek_layout(X: Any) -> Layout | None:
    """Return the layout that a fit on `X` would have."""
    return layout_of(parts[0]) if (parts := mne_parts(X)) else None


class Recording(NamedTuple):
    """Checked trials; epochs also give their event codes, in one numbering, and their layout."""

    X: Tensor
    events: np.ndarray | None
    layout: Layout | None


def read_trials(X: Any, fitted: Layout | None = None) -> Recording:
    """Check an array or epochs. Epochs are matched to the `fitted` layout, if there is one."""
    if not (parts := mne_parts(X)):
        refuse_without_trials(X)
        return Recording(as_tensor(X), None, None)
    layout = fitted or layout_of(parts[0])
    n_trials = sum(len(part.events) for part in parts)
    check_size((n_trials, len(layout["ch_names"]), *channel_shape(parts[0])))
    data, codes = zip(*(_extract(part, layout) for part in parts), strict=True)
    joined = data[0] if len(data) == 1 else np.concatenate(data)
    numbering = numbering_of(X)
    events = [translate(c, part.event_id, numbering) for c, part in zip(codes, parts, strict=True)]

    def place(index: tuple[int, ...]) -> str:
        channel = f"channel {layout['ch_names'][index[0]]!r}"
        if layout["tmin"] is None or layout["sfreq"] is None or len(index) > 2:
            return f"{channel}, index {index[1:]}"
        time = layout["tmin"] + index[1] / layout["sfreq"]
        return f"{channel}, sample {index[1]} ({time:.3f} s)"

    return Recording(as_tensor(joined, place=place), np.concatenate(events), layout)


def numbering_of(X: Any) -> dict[str, int]:
    """Return the names of the event codes that `read_trials` gives; none for an array."""
    return common_numbering(_event_ids(X))


def read_labels(X: Any, y: Any, recording: Recording, fitted: EventId | None = None) -> np.ndarray:
    """Return `y`, or else the codes of the epochs `X`, which follow the names of a `fitted` model.

    `recording` is what `read_trials` made of `X`.
    """
    if recording.events is None:
        return as_labels(y, len(recording.X))
    event_ids = [fitted or {}, *_event_ids(X)]
    if y is not None:
        labels = as_labels(y, len(recording.X))
        if is_event_codes(X, labels):
            warn_if_renumbered(X, fitted, "y holds those codes: leave it out to follow the names")
        return labels
    if clashes := renamed(event_ids):
        warnings.warn(
            f"One event code has several names, {clashes}, which are taken for one class. If "
            "they are different events, give them different codes, or pass y.",
            stacklevel=4,
        )
    codes = translate(recording.events, numbering_of(X), common_numbering(event_ids))
    return as_labels(codes, len(codes))


def read_event_names(X: Any, recording: Recording) -> np.ndarray | None:
    """Return each trial's event name, given what `read_trials` made of `X`; None for an array."""
    return None if recording.events is None else event_names(recording.events, numbering_of(X))


def is_event_codes(X: Any, labels: np.ndarray) -> bool:
    """Whether labels are the last column of the events of `X`, as they stand."""
    codes = [code for part in mne_parts(X) for code in part.events[:, 2].tolist()]
    return bool(codes) and codes == labels.tolist()


def warn_if_renumbered(X: Any, fitted: EventId | None, consequence: str) -> None:
    """Name the events whose codes differ among the parts of `X`, or from the `fitted` ones."""
    if moved := renumbered([fitted or {}, *_event_ids(X)]):
        message = f"The same events have different codes in different epochs, {moved}."
        warnings.warn(f"{message} {consequence}.", stacklevel=5)


def _event_ids(X: Any) -> list[EventId]:
    return [part.event_id for part in mne_parts(X)]


def _extract(epochs: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    found = layout_of(epochs, epochs.ch_names)
    if _kind(found) != _kind(layout):
        raise ValueError(f"The epochs must all hold {_kind(layout)}, but got {_kind(found)}.")
    picks = match_layout(layout, found, epochs.info["bads"])
    if len(epochs.events) == 0:
        return np.empty((0, len(layout["ch_names"]), *channel_shape(epochs))), epochs.events[:, 2]
    if "freqs" in layout:
        return epochs.get_data(picks=picks, exclude=()), epochs.events[:, 2]
    # Reading drops rejected epochs, and the caller's object must stay as it is.
    epochs = epochs if epochs.preload else epochs.copy()
    data = epochs.get_data(picks=picks, verbose="error")
    return data, epochs.events[:, 2]


def _kind(layout: Layout) -> str:
    if "freqs" not in layout:
        return "signals"
    return "spectra" if layout["sfreq"] is None else "time-frequency maps"


def peek_shape(X: Any) -> tuple[int, ...]:
    """Return the shape of arrays, epochs or a list of them without reading; of others, ()."""
    if parts := mne_parts(X):
        n_trials = sum(len(part.events) for part in parts)
        return (n_trials, len(data_channels(parts[0])), *channel_shape(parts[0]))
    if isinstance(X, (list, tuple)) and X:  # torch 2.9 cannot compile `list | tuple`
        return (len(X), *getattr(X[0], "shape", ()))
    return tuple(getattr(X, "shape", ()))
