"""Fitting every unfitted layer of a model, each on what reaches it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torch_bttda.core.precision import full_precision
from torch_bttda.data.devices import Device, streaming_if_short
from torch_bttda.data.trials import Trials
from torch_bttda.fitting.plan import Plan
from torch_bttda.fitting.tracing import NeverCalled, evaluating, first_call
from torch_bttda.io.epochs import peek_shape
from torch_bttda.io.reading import as_trials
from torch_bttda.nn.base import (
    FittedLayer,
    Model,
    check_optimizers,
    fitted_layers,
    moved_to,
    warn_once,
)
from torch_bttda.nn.standardize import Standardize

Step = Callable[[Tensor], Any]


def fit_layers(
    model: Model,
    X: Any,
    y: Any = None,
    device: Device = None,
    *,
    distributed: bool | None = None,
    refit: bool | FittedLayer = False,
    sample_weight: Any = None,
    groups: Any = None,
) -> Model:
    """Fit each unfitted layer of a model on what reaches it, with the model in eval mode.

    A BatchNorm before a layer gets the data's statistics if it has never had any. All else stays
    as it is, and if the fit fails or is interrupted, so does everything.

    Parameters
    ----------
    model : nn.Module
        Called as `model(X)`, and only as far as the last layer to fit.
    X, y, distributed, sample_weight, groups
        As for `FittedLayer.fit`.
    device : str or torch.device, optional
        Where to compute, and to move the model. By default, where the model is, or if it has no
        parameters and has not been moved, where the data are.
    refit : bool or FittedLayer
        Fit again every layer, or one layer and all that the data reach after it. Their tensors
        are filled in place where the shapes allow, so optimizers stay valid.

    Examples
    --------
    >>> from torch import nn
    >>> from torch_bttda import BTTDALayer, LDAHead, Standardize, fit_layers, simulate
    >>> data = simulate.erp(200, 8)
    >>> model = nn.Sequential(Standardize(), BTTDALayer(4), LDAHead())
    >>> fit_layers(model, data.X, data.y)(data.X).shape
    torch.Size([200, 2])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}.")
    plan, former = Plan(model, refit), list(model.parameters())
    if not plan.layers:
        return model
    check_sizes(model, X)
    home = former[0].device if former else moved_to(model)

    options = {"model": model, "sample_weight": sample_weight, "groups": groups}

    def fit() -> None:
        with full_precision():
            trials = as_trials(X, y, home if device is None else device, distributed, **options)
        with _moved(model, home, trials.example.device):
            fit_unfitted(model, trials, plan)

    with plan.undone_on_failure():
        streaming_if_short(fit, distributed)
        warn_once(plan.fitted)
    if any(p.requires_grad for p in model.parameters()):
        check_optimizers(plan.fitted, former)
    return model


def fit_unfitted(model: nn.Module, trials: Trials, plan: Plan | None = None) -> None:
    """Fit a model's unfitted layers, or those of a plan, on checked trials, with no warning."""
    with full_precision(), evaluating(model):
        _fit(model, trials, plan or Plan(model))


def check_sizes(model: nn.Module, X: Any) -> None:
    """Refuse trials too large for the layer that their shape is known to reach, unread."""
    if type(model) is nn.Sequential:
        check_sizes(next((m for m in model if type(m) is not Standardize), nn.Module()), X)
    elif isinstance(model, FittedLayer) and not model.is_fitted:
        model.check_sizes(peek_shape(X)[1:])


@contextmanager
def _moved(model: nn.Module, home: torch.device | None, device: torch.device) -> Iterator[None]:
    """Move a model to a device, and back if anything is raised."""
    try:
        if device != home:
            model.to(device)
        yield
    except BaseException:
        if device != home:
            model.to(home or "cpu")
        raise


def _fit(model: nn.Module, trials: Trials, plan: Plan) -> None:
    if not model._forward_pre_hooks:  # they may change the input, and only a call runs them
        if model in plan.layers:
            plan.fit(model, trials)
        elif type(model).forward is nn.Sequential.forward and isinstance(model, nn.Sequential):
            _fit_in_turn(model, trials, plan)
    _fit_by_tracing(model, trials, plan)


def _fit_in_turn(model: nn.Sequential, trials: Trials, plan: Plan) -> None:
    """Walk along a sequence, so that each module's output is computed once, not once per layer."""
    for module in model:
        if plan.waiting_in(module):
            _fit(module, trials, plan)
        step = _typed(module)
        if not plan.waiting_in(model) or not isinstance(step(trials.example), Tensor):
            return
        trials = trials.map(_checked(step, f"The output of {type(module).__name__}"))


def _fit_by_tracing(model: nn.Module, trials: Trials, plan: Plan) -> None:
    """Run the model until it calls a waiting module, fit that on its input, and start again."""
    run = _typed(model)
    while waiting := plan.waiting_in(model):
        try:
            module, _ = first_call(run, trials.example, waiting)
        except NeverCalled:
            if any(isinstance(module, FittedLayer) for module in waiting):
                raise
            return

        def reaching(X: Tensor, module: nn.Module = module) -> Tensor:
            return plan.input_of(module, first_call(run, X, [module])[1], len(X))

        plan.fit(module, trials.map(_checked(reaching, f"The input of {type(module).__name__}")))


def _typed(module: nn.Module) -> Step:
    """Feed a module the type of its parameters. Our own layers take any."""
    ours = {id(p) for layer in fitted_layers(module) for p in layer.parameters()}
    others = (p for p in module.parameters() if id(p) not in ours and p.is_floating_point())
    dtype = next((parameter.dtype for parameter in others), None)
    # A copy also keeps modules that work in place away from the caller's array.
    is_ours = isinstance(module, FittedLayer)
    return module if is_ours else lambda X: module(X.to(dtype or X.dtype, copy=True))


def _checked(step: Step, name: str) -> Callable[[Tensor], Tensor]:
    def checked(X: Tensor) -> Tensor:
        output: Tensor = step(X)
        if len(output) != len(X):
            raise ValueError(
                f"{name} must have one row per trial, but {len(X)} trials gave {len(output)}."
            )
        return (
            output if output.dtype.itemsize >= 4 and output.is_floating_point() else output.float()
        )

    return checked
