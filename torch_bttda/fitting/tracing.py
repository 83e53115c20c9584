"""Running a model as far as one of its modules, to capture the input of that module."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.data.batches import trials_of
from torch_bttda.data.devices import raise_if_out_of_memory, suppress_unless_out_of_memory
from torch_bttda.nn.base import FittedLayer, Model

# A function that sends a batch through a model, such as its forward or a training step.
Run = Callable[[Any], Any]


class NeverCalled(ValueError):
    """A forward pass has ended without calling any of the modules that were waited for."""


class _Reached(BaseException):
    """Stops a forward pass. It is no `Exception`, so that the model's handlers let it through."""


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put a model in eval mode, and afterwards restore the mode of each of its modules."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        yield
    finally:
        for module, training in modes:
            if isinstance(module, FittedLayer):
                module.train(training)  # also sets the blocks that a fit has just made
            module.training = training


def passes_groups(run: Run, batch: Any, layers: Sequence[nn.Module]) -> bool:
    """Return whether `run(batch)` gives more than the trials to the first of some layers."""
    with _stopping_at(layers):
        try:
            run(batch)
        except _Reached as reached:
            return any(argument is not None for argument in reached.args[2:])
    return True  # it calls none of them


def first_call(run: Run, X: Any, modules: Sequence[Model]) -> tuple[Model, Tensor]:
    """Call `run(X)`, and stop it just before it enters one of some modules.

    Parameters
    ----------
    run : callable
        Sends `X` through a model.
    X : Tensor or batch
        The argument of `run`.
    modules : sequence of nn.Module
        The modules to stop at. If `run` calls none of them, `NeverCalled` is raised.

    Returns
    -------
    module : nn.Module
        The first of them that was called.
    input : Tensor
        The first argument of that call.
    """
    with _stopping_at(modules):
        try:
            run(X)
        except _Reached as reached:
            return reached.args[0], reached.args[1]
    layer = next((module for module in modules if isinstance(module, FittedLayer)), modules[0])
    raise NeverCalled(
        f"Every layer to fit must be called by the model's forward, but {layer} is not. "
        "Fit it yourself with layer.fit(X, y)."
    )


@contextmanager
def _stopping_at(modules: Sequence[nn.Module]) -> Iterator[None]:
    """Make a call of one of some modules raise `_Reached`, with the module and its arguments."""

    def stop(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        raise _Reached(module, *args, *kwargs.values())

    with ExitStack() as hooks:
        for module in modules:
            hooks.enter_context(module.register_forward_pre_hook(stop, with_kwargs=True))
        yield


def traced_input(run: Run, batch: Any, module: nn.Module) -> tuple[Tensor, np.ndarray | None]:
    """Capture a module's input, and find the trial of the batch that each row was computed from.

    A training step may select or reorder trials before the model, and the labels must follow.

    Parameters
    ----------
    run, batch
        The step, which must not change its argument in place, and one batch for it.
    module : nn.Module
        The module to stop at.

    Returns
    -------
    input : Tensor of shape (rows, ...)
    origins : ndarray of shape (rows,), or None
        The index in the batch of each row's trial. None if the step is not differentiable, or
        if rows and trials do not correspond one to one.
    """
    try:
        X = trials_of(batch)
        with ExitStack() as stack, torch.enable_grad():
            stack.callback(X.requires_grad_, X.requires_grad)
            X.requires_grad_()
            rows = first_call(run, batch, [module])[1]
            with suppress_unless_out_of_memory(RuntimeError):  # the step has cut the graph
                return rows.detach(), _origins(rows, X)
            return rows.detach(), None
    except NeverCalled:
        raise
    except Exception:  # not every step accepts trials that require a gradient
        raise_if_out_of_memory()
        return first_call(run, batch, [module])[1], None


def probe_values(like: Tensor, seed: int = 0) -> Tensor:
    """Return random values in (0, 1) with a tensor's shape, type and device.

    They are valid as logits and as probabilities, and no usual loss is flat at them.
    """
    generator = torch.Generator().manual_seed(seed)
    return (0.1 + 0.8 * torch.rand(like.shape, generator=generator)).to(like)


def _origins(rows: Tensor, X: Tensor) -> np.ndarray | None:
    """Return the index in `X` of the trial behind each row, or None.

    Multiplying each row by its index multiplies the gradient of that row's trial by the same index.
    """
    if not len(rows) or (rows.shape == X.shape and torch.equal(rows.to(X.device), X)):
        return np.arange(len(rows))

    def gradient(weights: Tensor) -> Tensor:
        (found,) = torch.autograd.grad(rows, X, weights, retain_graph=True)
        return found.cpu().double().reshape(len(X), -1)

    weights = probe_values(rows)
    indices, row_of_trial = torch.arange(len(rows)), torch.zeros(len(X), dtype=torch.long)
    plain = gradient(weights)
    is_used = plain.any(1)
    # One octal digit at a time, since half precision cannot tell large indices apart.
    for place in (8**k for k in range(len(f"{len(rows):o}"))):
        digits = (indices // place % 8).to(weights).reshape(-1, *[1] * (rows.ndim - 1))
        ratio = (gradient(weights * digits) * plain).sum(1) / plain.square().sum(1)
        if not ((ratio - ratio.round())[is_used].abs() < 0.1).all():
            return None
        row_of_trial += place * ratio.nan_to_num().round().long()
    found, order = row_of_trial[is_used].sort()
    return is_used.nonzero().flatten()[order].numpy() if torch.equal(found, indices) else None
