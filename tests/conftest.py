import gc
import os

# The tests are small and run side by side, where more threads only get in each other's way.
# Set before NumPy and torch are imported, this holds for both, and for new processes too.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ.setdefault("MPLBACKEND", "Agg")
# In deterministic mode, torch 2.9 refuses CUDA's matrix products without this.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

import pytest

# The libraries make millions of objects that never die, and the collector would keep visiting them.
gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(params=["lazy", "cuda", "mps"])
def device(request):
    """Each device besides the CPU. torch's lazy device stands in where there is no GPU."""
    import torch
    from lazy_device import start_lazy_backend

    start_lazy_backend()
    if request.param != "lazy" and not getattr(torch, request.param).is_available():
        pytest.skip(f"no {request.param} device")
    return request.param


@pytest.fixture
def erp():
    """A small simulated oddball recording."""
    from torch_bttda import simulate  # here, so that xdist's controller need not import torch

    return simulate.erp(300, 6, 24, amplitude=20.0, target_share=1 / 3)
