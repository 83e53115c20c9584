"""Sharing values between the processes of `torch.distributed`."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

T = TypeVar("T")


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
    torch.distributed.all_gather_object(outcomes, outcome)
    for failure in (outcome, *outcomes):
        if isinstance(failure, Exception):
            raise failure
    return outcomes
