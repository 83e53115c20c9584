"""The numerical precision, the autograd mode and the number of threads of a fit."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Method = TypeVar("Method", bound=Callable[..., Tensor])

AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


def null_level(dtype: torch.dtype) -> float:
    """Return the share of a scatter's largest eigenvalue below which all is rounding error."""
    return 1e-10 if dtype == torch.float64 else 1e-6


def untracked(X: Tensor) -> AbstractContextManager[Any]:
    """Return a context without autograd's bookkeeping, which dominates small calls on a CPU."""
    return torch.inference_mode() if X.is_cpu else nullcontext()


def is_autocast(X: Tensor) -> bool:
    """Whether autocast is on for a tensor's device."""
    return X.device.type in AUTOCAST_DEVICES and torch.is_autocast_enabled(X.device.type)


def single_or_better(method: Method) -> Method:
    """Run a module's method of `X` in at least float32, whatever the type of `X` or autocast.

    Half precision has no FFT or eigendecomposition, and too small a range for powers. The result
    has the type of `X`.
    """

    @wraps(method)
    def precise(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(X, Tensor) or not X.is_floating_point():
            return method(self, X, *args, **kwargs)
        wide = X.to(torch.promote_types(X.dtype, torch.float32))
        with torch.autocast(X.device.type, enabled=False) if is_autocast(X) else nullcontext():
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
        stack.enter_context(_exact_products())
        yield


@contextmanager
def _exact_products() -> Iterator[None]:
    """Switch off TF32 in matrix products if it is on, through torch's older and newer settings.

    cuDNN is left alone: a fit has no convolution of its own, and a user's runs as in training.
    """
    backends: Any = torch.backends
    kernels: Any = (backends.cuda.matmul, getattr(backends.mkldnn, "matmul", None))
    newer = {k: k.fp32_precision for k in kernels if hasattr(k, "fp32_precision")}
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # it refuses once the newer settings have been used
        older = "highest"
    if older == "highest" and set(newer.values()) <= {"none", "ieee"}:
        yield
        return
    try:
        torch.set_float32_matmul_precision("highest")  # this one sets both kinds alike
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for kernel, precision in newer.items():
            kernel.fp32_precision = "none"  # a value that was inherited stays inherited
            if kernel.fp32_precision != precision:
                kernel.fp32_precision = precision
