"""Where and how precisely a fit computes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor


def null_level(dtype: torch.dtype) -> float:
    """Return the share of a scatter's largest eigenvalue under which only rounding is left."""
    return 1e-10 if dtype == torch.float64 else 1e-6


def to_host(X: Tensor) -> Tensor:
    """Bring a tensor to the CPU in float64, where every small problem is solved."""
    return X.cpu().double()


def widen(X: Tensor) -> Tensor:
    """Return float64, on the tensor's own device if that has the type."""
    return to_host(X) if X.device.type == "mps" else X.double()


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off gradients, autocast and TF32, whatever the caller has switched on."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        for matmul in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
            if matmul.fp32_precision not in ("none", "ieee"):
                stack.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
                matmul.fp32_precision = "ieee"
        yield
