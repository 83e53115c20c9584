"""Learning from gradients what a training step does with its trials. No parameter is touched."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_bttda.data.batches import trials_of
from torch_bttda.nn.base import FittedLayer, Model

Run = Callable[[Any], Any]

# Parts of the names of the functions with which a loss becomes one number.
REDUCTIONS = ("loss", "entropy", "kl_div", "sum", "mean", "dot", "matmul")


def trial_of_each_row(run: Run, batch: Any, module: nn.Module) -> np.ndarray | None:
    """Return which trial of a batch makes each row of a module's input, or None if that is unclear.

    Weighing each row by its number scales the gradient of that row's trial by the same number.
    """
    try:
        X = trials_of(batch)
        with ExitStack() as stack:
            stack.callback(X.requires_grad_, X.requires_grad)
            stack.enter_context(torch.enable_grad())
            stack.enter_context(torch.random.fork_rng(devices=[]))
            X.requires_grad_()
            rows = first_call(run, batch, [module])[1]
            noise = stand_in(rows).detach()
            numbers, found = torch.arange(len(rows)), torch.zeros(len(X), dtype=torch.long)
            plain = _gradient(rows, X, noise)
            is_used = plain.any(1)
            # One octal digit at a time, since half precision cannot tell large numbers apart.
            for place in (8**k for k in range(len(f"{len(rows):o}"))):
                digits = (numbers // place % 8).to(noise).reshape(-1, *[1] * (rows.ndim - 1))
                ratio = (_gradient(rows, X, noise * digits) * plain).sum(1) / plain.square().sum(1)
                if not ((ratio - ratio.round())[is_used].abs() < 0.1).all():
                    return None
                found += place * ratio.nan_to_num().round().long()
    except Exception:  # not every step is differentiable
        return None
    places, order = found[is_used].sort()
    return is_used.nonzero().flatten()[order].numpy() if torch.equal(places, numbers) else None


def stand_in(like: Tensor, seed: int = 0) -> Tensor:
    """Return values that pass for logits or probabilities, and at which no usual loss is flat."""
    values = 0.25 + 0.5 * torch.rand(like.shape, generator=torch.Generator().manual_seed(seed))
    return values.to(like).requires_grad_()


def has_gradient(loss: Tensor, output: Tensor) -> Tensor:
    """Return which rows of an output a loss depends on, on the host."""
    return _gradient(loss, output, torch.ones_like(loss)).nan_to_num().any(1)


def rows_in_loss(model: nn.Module, step: Run, batch: Any) -> int | None:
    """Return how many rows of a model's outputs a step's loss depends on, or None if unclear.

    The outputs are swapped for stand-ins, since a confident fit leaves no gradient either, and
    the step is stopped at its loss.
    """
    watch = _Watch()
    try:
        with ExitStack() as stack:
            for module in model.modules():
                if not isinstance(module, torch.jit.ScriptModule):
                    stack.enter_context(module.register_forward_pre_hook(watch.enter))
                    stack.enter_context(module.register_forward_hook(watch.leave))
            with torch.enable_grad(), watch:
                step(batch)
    except _Counted as counted:
        count: int | None = counted.args[0]
        return count
    except Exception:  # the step needs more of its framework than exists before training
        return None
    return None


class _Counted(BaseException):
    """Stops a step. It is no `Exception`, so that the step's handlers let it through."""


class _Watch(TorchFunctionMode):
    """Swaps what the outermost modules return, and waits for one number to be made of it."""

    def __init__(self) -> None:
        super().__init__()
        self._depth = 0
        self._outputs: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (getattr(func, "__module__", None) or "").startswith("torch.distributed"):
            raise _Counted(None)  # other ranks may have fewer batches, and would never answer
        result = func(*args, **kwargs or {})
        if not self._depth and any(word in getattr(func, "__name__", "") for word in REDUCTIONS):
            self._stop_at(result)
        return result

    def enter(self, *_: Any) -> None:
        self._depth += 1

    def leave(self, module: nn.Module, args: Any, output: Any) -> Any:
        if self._depth == 1:
            self._stop_at(output)
            if not hasattr(module, "reduction"):  # a criterion stays joined to its logits
                output = self._swapped(output)
        self._depth -= 1
        return output

    def _swapped(self, output: Any) -> Any:
        if type(output) in (tuple, list):
            return type(output)(map(self._swapped, output))
        if type(output) is dict:
            return {name: self._swapped(value) for name, value in output.items()}
        if not isinstance(output, Tensor) or not output.is_floating_point() or output.ndim < 2:
            return output
        self._outputs.append(stand_in(output))
        return self._outputs[-1].clone()  # the step may work in place

    def _stop_at(self, loss: Any) -> None:
        if isinstance(loss, Tensor) and loss.ndim == 0 and loss.requires_grad and self._outputs:
            found = torch.autograd.grad(loss, self._outputs, retain_graph=True, allow_unused=True)
            rows = [g.nan_to_num().flatten(1).any(1) for g in found if g is not None]
            if rows:
                raise _Counted(sum(int(row.sum()) for row in rows))


def _gradient(output: Tensor, X: Tensor, weights: Tensor) -> Tensor:
    (gradient,) = torch.autograd.grad(output, X, weights, retain_graph=True)
    return gradient.cpu().double().reshape(len(X), -1)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put a model in eval mode, and afterwards give each module its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        yield
    finally:
        for module, training in modes:
            if isinstance(module, FittedLayer):
                module.train(training)  # for the blocks that a fit has just made
            module.training = training


class NeverCalled(ValueError):
    """A forward pass has ended without calling any of the modules that were waited for."""


class _Reached(BaseException):
    """Stops a forward pass. It is no `Exception`, so that the model's handlers let it through."""


def first_call(run: Run, X: Any, modules: Sequence[Model]) -> tuple[Model, Tensor]:
    """Return the first of some modules that `run(X)` calls, and what it is called with."""

    def stop(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        raise _Reached(module, *args, *kwargs.values())

    with ExitStack() as hooks:
        for module in modules:
            hooks.enter_context(module.register_forward_pre_hook(stop, with_kwargs=True))
        try:
            run(X)
        except _Reached as reached:
            return reached.args[0], reached.args[1]
    layer = next((module for module in modules if isinstance(module, FittedLayer)), modules[0])
    raise NeverCalled(
        f"Every layer to fit must be called by the model's forward, but {layer} is not. "
        "Fit it yourself with layer.fit(X, y)."
    )
