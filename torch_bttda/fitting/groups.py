"""How the trials' groups reach the modules of a model, in a fit and in a training step."""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.checks import takes_argument


def is_sequence(module: nn.Module) -> TypeGuard[nn.Sequential]:
    """Return whether a module has the `forward` that calls its children in turn."""
    return isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward


def takes_groups(model: nn.Module) -> bool:
    """Return whether `call_with_groups` hands groups to any part of a model."""
    if is_sequence(model):
        return any(map(takes_groups, model))
    # A `BTTDANet` without a paradigm names the argument only to warn that it cannot align.
    return takes_argument(model, "groups") and not vars(model).get("ignores_groups")


def call_with_groups(model: nn.Module, X: Tensor, groups: Any) -> Any:
    """Call a module with `groups` if it takes them, or else the parts of a sequence that do."""
    if groups is None or not takes_groups(model):
        return model(X)
    if not is_sequence(model):
        return model(X, groups=groups)
    for part in model:
        X = call_with_groups(part, X, groups)
    return X


@contextmanager
def passing_groups(
    model: nn.Module, groups: np.ndarray | None, device: torch.device
) -> Iterator[None]:
    """Give groups to each module whose `forward` has that parameter, unless its caller gives some.

    They arrive as a loader would collate them: integers as a tensor, and text as a list.
    """
    if groups is None:
        yield
        return
    given = torch.tensor(groups.tolist(), device=device) if groups.dtype.kind in "iu" else None

    def add(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        call = inspect.signature(module.forward).bind_partial(*args, **kwargs)
        if call.arguments.get("groups") is None:
            call.arguments["groups"] = groups.tolist() if given is None else given
        return call.args, call.kwargs

    with ExitStack() as hooks:
        for module in model.modules():
            if takes_argument(module, "groups"):
                hooks.enter_context(module.register_forward_pre_hook(add, with_kwargs=True))
        yield
