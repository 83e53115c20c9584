"""Where tensors lie, and the chunks in which they travel."""

import torch
from torch import Tensor

Device = torch.device | str | None

# Values per chunk: within the cache on a CPU, enough to keep an accelerator busy.
HOST_CHUNK, DEVICE_CHUNK = 2**19, 2**24


def to_host(X: Tensor) -> Tensor:
    """Bring a tensor to the CPU in float64, where every small problem is solved."""
    return X.cpu().double()


def widen(X: Tensor) -> Tensor:
    """Return float64, on the tensor's own device if that has the type."""
    return to_host(X) if X.device.type == "mps" else X.double()


def check_device(device: torch.device | str) -> torch.device:
    """Return a device that exists here, with its index."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device must be one that torch can use here, got {device!r}.") from error


def chunk_size(example: Tensor) -> int:
    """Return how many trials like this one make a chunk on its device."""
    return max(1, (HOST_CHUNK if example.is_cpu else DEVICE_CHUNK) // max(1, example.numel()))


def split(X: Tensor, size: int) -> list[Tensor]:
    """Cut trials into chunks. Unlike `Tensor.split`, this works on the lazy device too."""
    return [X[start : start + size] for start in range(0, max(len(X), 1), size)]


def usable_device(device: Device) -> torch.device:
    """Return the device if this machine has it: a model fitted on a GPU must open anywhere."""
    try:
        return check_device(device or "cpu")
    except ValueError:
        return torch.device("cpu")
