"""Sharing values between the processes of `torch.distributed`."""

import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch

T = TypeVar("T")

# For a default process group that serves only GPUs, a group of the same processes for the host.
_host_groups: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def is_distributed() -> bool:
    """Return whether this process belongs to a group of `torch.distributed`."""
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def all_gather(compute: Callable[[], T], distributed: bool = True) -> list[T]:
    """Run `compute` in every process and return all results, in the same order everywhere.

    Adding the results in that order gives each process the same bits, so that all take the same
    branches. An error in one process is raised in all, which would otherwise wait for ever.
    Without a process group, or if `distributed` is false, the list holds this process's result.
    """
    if not (distributed and is_distributed()):
        return [compute()]
    outcome: T | Exception
    try:
        outcome = compute()
    except Exception as error:
        outcome = error
    outcomes: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(outcomes, outcome, _host_group())
    for failure in (outcome, *outcomes):
        if isinstance(failure, Exception):
            raise failure
    return outcomes


def _host_group() -> Any:
    """Return a process group that exchanges values in host memory, or None if the default one does.

    NCCL would send them through each process's current GPU. It fails or hangs if the user has left
    that at the first one, and it needs memory there just when a process may have run out of it.
    """
    if "cpu:" in torch.distributed.get_backend_config():
        return None
    if (world := torch.distributed.group.WORLD) not in _host_groups:
        _host_groups[world] = torch.distributed.new_group(backend="gloo")
    return _host_groups[world]


def warn_if_gpu_is_shared(device: torch.device) -> None:
    """Warn a process of `torchrun` for which a plain "cuda" means the first process's GPU."""
    is_later_process = is_distributed() and os.environ.get("LOCAL_RANK", "0") != "0"
    is_plain = is_later_process and device == torch.device("cuda")
    if is_plain and torch.cuda.device_count() > 1 and torch.cuda.current_device() == 0:
        warnings.warn(
            'device="cuda" is the first GPU in every process. To give each process its own, call '
            'torch.cuda.set_device(int(os.environ["LOCAL_RANK"])) before the fit.',
            stacklevel=2,
        )
