"""Where tensors lie and how they travel. Paths follow what a device can do, not its name."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

from torch_bttda.data.distributed import is_distributed, warn_if_gpu_is_shared

T = TypeVar("T")
Device = torch.device | str | None

HOST = torch.device("cpu")
# Values per chunk: within the cache on a CPU, enough to keep an accelerator busy.
HOST_CHUNK, DEVICE_CHUNK = 2**19, 2**24
# Factorising a batch of n x n matrices pays on a device from about this count * n**3 on. Below it,
# launching the solver and waiting for it take longer than the CPU needs for the whole problem.
LARGE = 2**20
# Before torch 2.12, CUDA solves a batch of eigenproblems of more than 32 rows one by one, at about
# 2 ms each. The host is faster than that up to some hundreds of rows.
LOOPED_SIZES = range(33, 513) if torch.__version__ < "2.12" else range(0)
# Only torch's own CUDA allocator raises OutOfMemoryError. The driver, cuBLAS, cuSOLVER, cuFFT, MPS
# and the host's allocator raise a RuntimeError with one of these phrases.
OUT_OF_MEMORY = ("out of memory", "_ALLOC_FAILED", "can't allocate memory", "not enough memory")

_is_kept = ContextVar("is_kept", default=False)
_is_short = ContextVar("is_short", default=False)


@contextmanager
def keep_on_device(enabled: bool = True) -> Iterator[None]:
    """Make the fits inside a `with` block solve even their smallest problems on their device.

    By default a single small eigenproblem goes to the CPU, where it is quicker. A device without
    float64 still has to send it there.

    Parameters
    ----------
    enabled : bool
        False restores the default inside the block.

    Returns
    -------
    context : context manager
    """
    token = _is_kept.set(enabled)
    try:
        yield
    finally:
        _is_kept.reset(token)


def is_kept_on_device() -> bool:
    """Whether `keep_on_device` is in force, which other processes have to be told."""
    return _is_kept.get()


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether an error says that a device or the host has run out of memory."""
    says_so = isinstance(error, RuntimeError) and any(text in str(error) for text in OUT_OF_MEMORY)
    return says_so or isinstance(error, torch.OutOfMemoryError | MemoryError)


def raise_if_out_of_memory() -> None:
    """Raise the error being handled if it is a lack of memory. Call it first in a broad handler."""
    # A variable for the error would form a cycle with its traceback, and so keep the memory.
    if is_out_of_memory(sys.exception()):
        raise


@contextmanager
def suppress_unless_out_of_memory(*kinds: type[Exception]) -> Iterator[None]:
    """Ignore errors of some kinds, as `contextlib.suppress` does, but never a lack of memory."""
    try:
        yield
    except kinds:
        raise_if_out_of_memory()


def has_float64(device: torch.device) -> bool:
    """Whether a device can compute in double precision. Apple's cannot."""
    try:
        return device.type == "cpu" or torch.empty(1, dtype=torch.float64, device=device).ndim == 1
    except (TypeError, RuntimeError) as error:
        return is_out_of_memory(error)  # then the type was accepted, and only the memory refused


def sums_device(device: torch.device) -> torch.device:
    """Return where the float64 sums over data on some device are kept."""
    return device if has_float64(device) else HOST


def solver_device(device: torch.device, size: int, count: int = 1) -> torch.device:
    """Return where to factorise `count` float64 matrices of some size, for data on a device."""
    is_loop = count > 1 and size in LOOPED_SIZES
    pays = count * size**3 >= LARGE and not is_loop
    return sums_device(device) if pays or _is_kept.get() else HOST


def for_solver(matrices: Tensor) -> Tensor:
    """Return square matrices where they are best factorised.

    A compiled graph stays on its device, unless that is Apple's, where older torch has no `eigh`.
    """
    if matrices.is_meta or torch.compiler.is_compiling():
        return matrices.cpu() if matrices.is_mps else matrices
    size = matrices.shape[-1]
    return matrices.to(solver_device(matrices.device, size, math.prod(matrices.shape[:-2])))


def free_bytes(device: torch.device) -> float:
    """Return a device's free memory. One that does not tell is tried until it fails."""
    if _is_short.get():
        return 0
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):
        return math.inf
    cached = backend.memory_reserved(device) - backend.memory_allocated(device)
    return float(backend.mem_get_info(device)[0] + cached)


def streaming_if_short(fit: Callable[[], T], distributed: bool | None = False) -> T:
    """Run a fit, and if its device runs out of memory, again with only small chunks there.

    Processes that share a fit would lose step with one that starts again, so they get the error.
    """
    try:
        return fit()
    except RuntimeError as error:
        if not is_out_of_memory(error) or (distributed is not False and is_distributed()):
            raise
    token = _is_short.set(True)  # outside the handler, whose traceback holds on to the memory
    try:
        return fit()
    finally:
        _is_short.reset(token)


def to_device(X: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Move a tensor, in `dtype` or its own, and in float32 if the device has no float64.

    On MPS a cast within a move can silently write nothing, so the host does the cast.
    """
    dtype = dtype or X.dtype
    if X.device == device:
        return X.to(dtype)
    if dtype == torch.float64 and not has_float64(device):
        dtype = torch.float32
    return X.to(dtype).to(device) if X.is_cpu else X.to(device).to(dtype)


def copies_on(tensors: dict[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    """Return a contiguous copy of each tensor on a device, with one upload for each type.

    A layer has dozens of tiny tensors, and every transfer makes the host wait for the device.
    """
    to_upload: dict[torch.dtype, dict[str, Tensor]] = {}
    for name, tensor in tensors.items():
        if tensor.is_cpu and device.type != "cpu":
            to_upload.setdefault(tensor.dtype, {})[name] = tensor.detach()
    there = dict(tensors)
    for alike in to_upload.values():
        packed, start = to_device(torch.cat([t.flatten() for t in alike.values()]), device), 0
        for name, tensor in alike.items():
            there[name] = packed[start : (start := start + tensor.numel())].view(tensor.shape)
    layout = torch.contiguous_format
    return {k: to_device(v.detach(), device).clone(memory_format=layout) for k, v in there.items()}


def upload(chunk: Tensor, like: Tensor) -> Tensor:
    """Send a chunk to the device of `like`, in its type.

    It is a plain copy: pinning the chunk first costs a second copy, and overlaps nothing on the
    one stream that a fit uses.
    """
    return to_device(chunk, like.device, like.dtype)


def to_host(X: Tensor) -> Tensor:
    """Bring a tensor to the CPU in float64."""
    return to_device(X, HOST, torch.float64)


def widen(X: Tensor) -> Tensor:
    """Return float64, on the tensor's own device if that has the type."""
    return X if X.dtype == torch.float64 else to_device(X, sums_device(X.device), torch.float64)


def check_device(device: torch.device | str) -> torch.device:
    """Return a device that exists here, with its index."""
    try:
        found = torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise_if_out_of_memory()
        raise ValueError(f"device must be one that torch can use here, got {device!r}.") from error
    warn_if_gpu_is_shared(torch.device(device))
    return found


def usable_device(device: Device) -> torch.device:
    """Return the device if this machine has it: a model fitted on a GPU must open anywhere."""
    try:
        return check_device(device or HOST)
    except ValueError:
        return HOST


def chunk_size(example: Tensor) -> int:
    """Return how many trials like this one make a chunk on its device."""
    n_values = HOST_CHUNK if example.is_cpu or _is_short.get() else DEVICE_CHUNK
    return max(1, n_values // max(1, example.numel()))


def split(X: Tensor, size: int) -> list[Tensor]:
    """Cut trials into chunks. Unlike `Tensor.split`, this works on the lazy device too."""
    return [X[start : start + size] for start in range(0, max(len(X), 1), size)]
