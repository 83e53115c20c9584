"""What the axes of a contrast or a pattern mean: its channels, times, frequencies and unit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_bttda.checks import require
from torch_bttda.data.info import DataInfo, find_channels
from torch_bttda.io.epochs import mne_parts
from torch_bttda.io.windows import is_windows, window_signals

_UNITS = {"eeg": "V", "ecog": "V", "seeg": "V", "dbs": "V", "mag": "T", "grad": "T/m"}


def describe_axes(
    X: Any, known: DataInfo, given: dict[str, Any], shape: Sequence[int]
) -> dict[str, Any]:
    """Return the fields that say what the axes mean: those given, or else those of the epochs."""
    told = ("sfreq", "tmin", "ch_names", *["freqs"] * (len(shape) == 3))
    axes = {name: value for name in told if (value := getattr(known, name)) is not None}
    parts = (mne_parts(X) or window_signals(X)) if given["ch_names"] is None else []
    places = find_channels(known.ch_names or [], parts[0].ch_names) if parts else []
    # An adapted decoder may do without some of its channels. Those without a type tell no more
    # than an array's names do.
    if places and all(places) and set(parts[0].get_channel_types()) != {"misc"}:
        import mne

        picks = [own[0] for own in places]
        axes["info"] = mne.pick_info(parts[0].info, picks, verbose="error")
        units = {_UNITS.get(kind) for kind in axes["info"].get_channel_types()}
        # braindecode's users scale their recordings, mostly to microvolts, and MNE is not told.
        is_known = len(units) == 1 and known.freqs is None and not is_windows(X)
        axes["unit"] = units.pop() if is_known else None
    axes |= {name: value for name, value in given.items() if value is not None}

    if "sfreq" in axes:
        require(0 < axes["sfreq"] < math.inf, "sfreq", "above 0", axes["sfreq"])
    if "ch_names" in axes:
        names = axes["ch_names"] = [str(name) for name in axes["ch_names"]]
        require(len(names) == shape[0], "ch_names", f"{shape[0]} names", names)
    if "freqs" in axes:
        freqs = axes["freqs"] = np.array(axes["freqs"], float)
        rule = f"one for each frequency of trials (channels, frequencies, times) = {tuple(shape)}"
        require(len(shape) == 3 and freqs.shape == (shape[1],), "freqs", rule, freqs)
    return axes


def channel_info(result: Any, n_channels: int) -> Any:
    """Return an `mne.Info`, with standard positions if it has none and all names are standard."""
    import mne

    rate = result.sfreq or 1.0
    if result.info is None:
        info = mne.create_info(result.ch_names or n_channels, rate, "eeg")
    else:
        info = result.info.copy()
        if info["sfreq"] != rate:  # MNE lets only resampling change the rate
            silence = np.zeros((info["nchan"], math.ceil(info["sfreq"] / rate) + 1))
            info = mne.EvokedArray(silence, info, verbose="error").resample(rate).info
    if set(info.get_channel_types()) == {"eeg"} and not has_positions(info):
        is_renamed = "colin27_1005" in mne.channels.get_builtin_montages()  # in newer MNE
        montage = mne.channels.make_standard_montage(
            "colin27_1005" if is_renamed else "standard_1005"
        )
        names = {name.lower() for name in info["ch_names"]}
        if len(names) == info["nchan"] and names <= {name.lower() for name in montage.ch_names}:
            info.set_montage(montage, match_case=False, verbose="error")
    return info


def has_positions(info: Any) -> bool:
    """Whether every channel has a place of its own."""
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    is_known = np.isfinite(places).all() and places.any(1).all()
    return bool(is_known) and len(np.unique(places, axis=0)) == len(places)
