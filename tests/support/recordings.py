"""Real recordings, from the folder that TORCH_BTTDA_DATA names, and trials as MNE epochs."""

import os
from pathlib import Path

import numpy as np
import pytest


def recording_path(name):
    """Return the path of a recording such as "erp/bi2012/s01", or skip the test."""
    path = Path(os.environ.get("TORCH_BTTDA_DATA", "")) / f"{name}.npz"
    if "TORCH_BTTDA_DATA" not in os.environ or not path.exists():
        pytest.skip(f"TORCH_BTTDA_DATA does not hold {name}")
    return path


def load_recording(name):
    """Return a recording's arrays by name, or skip the test."""
    with np.load(recording_path(name)) as file:
        return dict(file)


def as_epochs(X, y, sfreq=48.0, tmin=0.0):
    """Return trials as MNE epochs in volts, among channels that a decoder must leave out.

    The event codes are 10 for "standard" (`y` is 0) and 20 for "target".
    """
    import mne

    names = ["STI", "broken", *(f"EEG{number}" for number in range(X.shape[1])), "EOG"]
    info = mne.create_info(names, sfreq, ["stim", *["eeg"] * (X.shape[1] + 1), "eog"])
    info["bads"] = ["broken"]
    leak = np.broadcast_to(y[:, None, None], X[:, :1].shape)
    data = np.concatenate([leak, np.nan * leak, 1e-6 * X, leak], 1)
    events = np.column_stack([np.arange(len(y)) * X.shape[2], 0 * y, 10 + 10 * y]).astype(int)
    return mne.EpochsArray(data, info, events, tmin, {"standard": 10, "target": 20}, verbose=False)
