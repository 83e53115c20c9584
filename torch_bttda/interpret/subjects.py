"""Running a model on several subjects' trials, each aligned as it would be in training."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.data.devices import to_device
from torch_bttda.data.loaders import Rereadable
from torch_bttda.fitting.tracing import evaluating, first_call
from torch_bttda.frontends.alignment import Alignment
from torch_bttda.io.windows import each_chunk
from torch_bttda.transfer.layers import is_adapted

Result = TypeVar("Result")

# So many trials go through a user's module at once, since its activations may be large.
BATCH_SIZE = 64


def aligning_layers(model: nn.Module) -> list[Alignment]:
    """Return the layers that give each subject a map. An adapted model has one for all trials."""
    layers = [] if is_adapted(model) else [m for m in model.modules() if isinstance(m, Alignment)]
    return [layer for layer in layers if layer.is_fitted and len(layer.groups_)]


def by_subject(
    function: Callable[[Any, Tensor], Result], model: nn.Module, X: Any, groups: np.ndarray | None
) -> list[Result]:
    """Call `function(trials, rows)` for each subject, while the model aligns by that subject's map.

    A subject that the model has no map for gets one from its trials in `X`, which the model does
    not keep. Without groups there is one call, with all of `X` and the model as it is.
    """
    if groups is None:
        return [function(X, torch.arange(len(X)))]
    subjects = {
        group: torch.from_numpy(np.flatnonzero(groups == group))
        for group in np.unique(groups).tolist()
    }
    copies: dict[Alignment, Alignment] = {}

    def inputs_of(layer: Alignment) -> Iterator[tuple[Tensor, list[Any]]]:
        for group, rows in subjects.items():
            for chunk in batches(X.index_select(0, rows), layer.current):
                with _aligned_as(group, copies), evaluating(model), torch.no_grad():
                    reaching = first_call(model, chunk, [layer])[1]
                yield reaching, [group] * len(reaching)

    for layer in aligning_layers(model):
        loader = Rereadable(partial(inputs_of, layer))
        copies[layer] = deepcopy(layer).add_groups(loader, group_key=1)
    results = []
    for group, rows in subjects.items():
        with _aligned_as(group, copies):
            results.append(function(X.index_select(0, rows), rows))
    return results


def batches(X: Any, like: Tensor) -> Iterator[Tensor]:
    """Yield trials with the type and the device of `like`."""
    for chunk in each_chunk(X, BATCH_SIZE):
        # The copy keeps modules that work in place away from the caller's array.
        yield to_device(chunk.clone(), like.device, like.dtype)


@contextmanager
def _aligned_as(group: Any, copies: dict[Alignment, Alignment]) -> Iterator[None]:
    """Replace the output of some layers by that of their copies for one group."""

    def replace_output(layer: Any, args: tuple[Any, ...], kwargs: Any, output: Tensor) -> Any:
        return copies[layer](args[0] if args else kwargs["X"], [group] * len(output))

    with ExitStack() as hooks:
        for layer in copies:
            hooks.enter_context(layer.register_forward_hook(replace_output, with_kwargs=True))
        yield
