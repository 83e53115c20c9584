"""Real recordings, from the folder that TORCH_BTTDA_DATA names."""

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
