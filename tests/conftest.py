import os

import pytest
import torch

from torch_bttda import simulate

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests are small and run side by side, where more threads only get in each other's way.
torch.set_num_threads(1)


@pytest.fixture
def erp():
    """A small simulated oddball recording."""
    return simulate.erp(300, 6, 24, amplitude=20.0, target_share=1 / 3)
