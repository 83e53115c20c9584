"""Where and how precisely a fit computes."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Method = TypeVar("Method", bound=Callable[..., Tensor])

AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


def null_level(dtype: torch.dtype) -> float:
    """Return the share of a scatter's largest eigenvalue under which only rounding is left."""
    return 1e-10 if dtype == torch.float64 else 1e-6


def untracked(X: Tensor) -> AbstractContextManager[Any]:
    """Spare a fit on the CPU autograd's bookkeeping, which is much of the cost of a small call."""
    return torch.inference_mode() if X.is_cpu else nullcontext()


def single_or_better(method: Method) -> Method:
    """Run a module's method of `X` in at least float32, whatever the type of `X` or autocast.

    Half precision has no FFT or eigendecomposition, and too small a range for powers. The result
    has the type of `X`.
    """

    @wraps(method)
    def precise(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(X, Tensor) or not X.is_floating_point():
            return method(self, X, *args, **kwargs)
        wide, kind = X.to(torch.promote_types(X.dtype, torch.float32)), X.device.type
        is_cast = kind in AUTOCAST_DEVICES and torch.is_autocast_enabled(kind)
        with torch.autocast(kind, enabled=False) if is_cast else nullcontext():
            return method(self, wide, *args, **kwargs).to(X.dtype)

    return cast("Method", precise)


@contextmanager
def one_thread_if(is_small: bool) -> Iterator[None]:
    """Keep small problems on one thread, since waking the others takes longer than they do."""
    with ExitStack() as stack:
        if is_small and (n_threads := torch.get_num_threads()) > 1:
            stack.callback(torch.set_num_threads, n_threads)
            torch.set_num_threads(1)
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off gradients, autocast, TF32 and a default device, whatever the caller has set."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for device in AUTOCAST_DEVICES:
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        backends: Any = torch.backends
        for kernels in (
            backends.cuda.matmul,
            backends.mkldnn.matmul,
            backends.cudnn.conv,
            backends.cudnn.rnn,
        ):
            if kernels.fp32_precision not in ("none", "ieee"):
                stack.callback(setattr, kernels, "fp32_precision", kernels.fp32_precision)
                kernels.fp32_precision = "ieee"
        yield
