"""Fitting every unfitted layer of a model on its own input, in the order of the forward pass."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.core.precision import full_precision
from torch_bttda.data.devices import Device, streaming_if_short
from torch_bttda.data.loaders import dataset_size
from torch_bttda.data.trials import Trials
from torch_bttda.fitting.diagnostics import report_exclusions
from torch_bttda.fitting.groups import is_sequence, passing_groups
from torch_bttda.fitting.plan import Plan, as_fit_input
from torch_bttda.fitting.tracing import NeverCalled, evaluating, first_call
from torch_bttda.io.epochs import peek_shape
from torch_bttda.io.reading import as_trials
from torch_bttda.nn.base import (
    FittedLayer,
    Model,
    fitted_layers,
    moved_to,
    warn_if_groups_are_unused,
    warn_once,
)
from torch_bttda.nn.standardize import Standardize

Groups = np.ndarray | None
Transform = Callable[[Tensor, Groups], Any]


class Feed(Protocol):
    """A way to send trials into a model: by its forward, or by a training step."""

    def first_reached(self, modules: Sequence[nn.Module]) -> nn.Module:
        """Return the first of some modules that the trials reach, or raise `NeverCalled`."""

    def inputs_of(self, module: nn.Module) -> Trials:
        """Return the input of a module for every trial, with the labels."""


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
    group_key: int | str | None = None,
) -> Model:
    """Fit each unfitted layer of a model on the input that reaches it in eval mode.

    A BatchNorm before a layer gets the data's statistics if it has never had any. All else stays
    as it is, and if the fit fails or is interrupted, so does everything. A fit makes new
    parameters, so build the optimizer after it.

    Parameters
    ----------
    model : nn.Module
        Called as `model(X)`, and only as far as the last layer to fit. With groups, each of its
        modules whose `forward` has a parameter `groups` gets them, unless its caller passes some.
    X : array or Tensor of shape (trials, D1, ..., DK), Epochs, dataset or DataLoader
        The trials. A loader yields `(X, y, ...)` batches; each trial that it can draw counts once.
    y : array of shape (trials,), optional
        The labels. Left out for a loader; for Epochs, the event codes by default.
    device : str or torch.device, optional
        Where to compute, and to move the model. By default, where the model is, or if it has no
        parameters and has not been moved, where the data are.
    distributed : bool, optional
        Whether the data are this process's shard under `torch.distributed`. By default a loader
        is, and an array is not.
    refit : bool or FittedLayer
        Fit again every layer, or one layer and all that the data reach after it. Their tensors
        are filled in place where the shapes allow, so optimizers stay valid.
    sample_weight : array of shape (trials,), optional
        A trial counts as that many repeats; 0 leaves it out. Not for a loader.
    groups : array of shape (trials,), optional
        Each trial's subject or session. `Alignment`, `ERPNet` and `ImageryNet` align them, and
        inner folds keep them together. A model with no use for them gets a warning.
    group_key : int or str, optional
        For a loader, in place of `groups`: the key or the position at which a batch has them.

    Returns
    -------
    model : nn.Module
        The same model, fitted.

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
    plan = Plan(model, refit)
    if not plan.layers:
        return model
    check_sizes(model, X)
    home = next((parameter.device for parameter in model.parameters()), None) or moved_to(model)
    options = {"model": model, "sample_weight": sample_weight, "groups": groups}
    options["group_key"] = group_key

    def fit() -> None:
        with full_precision():
            trials = as_trials(X, y, home if device is None else device, distributed, **options)
        with _moved(model, home, trials.example.device):
            fit_unfitted(model, trials, plan)
        if not trials.distributed:
            report_exclusions(trials.n_trials, dataset_size(X))

    with plan.undone_on_failure():
        streaming_if_short(fit, distributed)
        warn_once(plan.fitted)
        if groups is not None or group_key is not None:
            warn_if_groups_are_unused(model)
    return model


def fit_unfitted(model: nn.Module, trials: Trials | Feed, plan: Plan | None = None) -> None:
    """Fit a model's layers on validated trials. The caller warns, and undoes a failed fit.

    Parameters
    ----------
    model : nn.Module
        The model, or a single layer.
    trials : Trials or Feed
        The input of the model's forward, or another way to send trials through the model.
    plan : Plan, optional
        What to fit. By default, the layers that are not fitted yet.
    """
    plan = plan or Plan(model)
    with full_precision(), evaluating(model):
        if isinstance(trials, Trials):
            _fit_forward(model, trials, plan)
        else:
            _fit_in_call_order(model, trials, plan)


def check_sizes(model: nn.Module, X: Any) -> None:
    """Refuse trials `X` that are too large for the model's first layer, before they are read."""
    if type(model) is nn.Sequential:
        check_sizes(next((m for m in model if type(m) is not Standardize), nn.Module()), X)
    elif isinstance(model, FittedLayer) and not model.is_fitted:
        model.check_sizes(peek_shape(X)[1:])


def _fit_in_call_order(model: nn.Module, feed: Feed, plan: Plan) -> None:
    """Run the model until it calls a waiting module, fit that on its input, and start again."""
    while waiting := plan.waiting_in(model):
        # Layers that start a sequence are fitted from one run of the model, not from one each.
        chains = {module: _leading_layers(module) for module in model.modules()}
        chains = {m: chain for m, chain in chains.items() if chain and chain[0] in waiting}
        try:
            module = feed.first_reached([*waiting, *chains])
        except NeverCalled:
            # In a refit between epochs, layers that the training step does not use keep their fit.
            layers = [module for module in waiting if isinstance(module, FittedLayer)]
            if all(plan.in_training and layer.is_fitted for layer in layers):
                return
            raise
        chain = chains.get(module, [module])
        trials = feed.inputs_of(chain[0])
        plan.fit(chain[0], trials)
        if len(chain) > 1 and trials.resident:
            _fit_sequence(nn.Sequential(*chain), trials, plan)


def _fit_forward(model: nn.Module, trials: Trials, plan: Plan) -> None:
    """Fit the waiting modules of a model, given the input of its forward."""
    if model in plan.layers and not model._forward_pre_hooks:  # a hook may change the input
        plan.fit(model, trials)
    elif is_sequence(model) and not model._forward_pre_hooks:
        _fit_sequence(model, trials, plan)
    _fit_in_call_order(model, _Forward(model, trials), plan)


def _fit_sequence(model: nn.Sequential, trials: Trials, plan: Plan) -> None:
    """Walk along a sequence, so that each module's output is computed once, not once per layer."""
    for module in model:
        if plan.waiting_in(module):
            _fit_forward(module, trials, plan)
        forward = _forward_of(module)
        if not plan.waiting_in(model) or not isinstance(forward(*_example(trials)), Tensor):
            return
        name = f"The output of {type(module).__name__}"
        trials = trials.map(_checked(forward, name), with_groups=True)


class _Forward:
    """Feeds trials to a model by calling it on them."""

    def __init__(self, model: nn.Module, trials: Trials) -> None:
        self._run, self._trials = _forward_of(model), trials

    def first_reached(self, modules: Sequence[nn.Module]) -> nn.Module:
        return first_call(lambda call: self._run(*call), _example(self._trials), modules)[0]

    def inputs_of(self, module: nn.Module) -> Trials:
        def capture(X: Tensor, groups: Groups) -> Tensor:
            found = first_call(lambda X: self._run(X, groups), X, [module])[1]
            return as_fit_input(module, found, len(X))

        name = f"The input of {type(module).__name__}"
        return self._trials.map(_checked(capture, name), with_groups=True)


def _example(trials: Trials) -> tuple[Tensor, Groups]:
    """Return one trial, and a group for it if the trials have groups."""
    labels = None if trials.groups is None else trials.group_labels
    return trials.example, None if labels is None else labels[:1]


def _leading_layers(module: nn.Module) -> list[nn.Module]:
    """Return the `FittedLayer`s that a sequence starts with, and nothing for any other module."""
    children = module if is_sequence(module) and not module._forward_pre_hooks else ()
    return list(
        takewhile(lambda m: isinstance(m, FittedLayer) and not m._forward_pre_hooks, children)
    )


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


def _forward_of(module: nn.Module) -> Transform:
    """Return a function that calls a module with groups, and in the dtype of its parameters."""
    ours = {id(p) for layer in fitted_layers(module) for p in layer.parameters()}
    others = (p for p in module.parameters() if id(p) not in ours and p.is_floating_point())
    dtype = next((parameter.dtype for parameter in others), None)

    def forward(X: Tensor, groups: Groups) -> Any:
        if not isinstance(module, FittedLayer):  # which takes any dtype
            # The copy also keeps modules that work in place away from the caller's array.
            X = X.to(dtype or X.dtype, copy=True)
        with passing_groups(module, groups, X.device):
            return module(X)

    return forward


def _checked(transform: Transform, name: str) -> Transform:
    """Make a transform return one row per trial in at least float32, or raise under its name."""

    def checked(X: Tensor, groups: Groups) -> Tensor:
        output: Tensor = transform(X, groups)
        if len(output) != len(X):
            raise ValueError(
                f"{name} must have one row per trial, but {len(X)} trials gave {len(output)}."
            )
        is_wide = output.dtype.itemsize >= 4 and output.is_floating_point()
        return output if is_wide else output.float()

    return checked
