"""Adapting the fitted layers of any model to a new subject or session."""

from copy import deepcopy
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.core.precision import full_precision
from torch_bttda.inputs.calibrating import Calibrating, read_calibrating
from torch_bttda.inputs.devices import to_device
from torch_bttda.inputs.trials import Trials, numbered_trials
from torch_bttda.models.adaptation import Subject, adapt_net
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.models.heads import adapt_head, adapt_scaling
from torch_bttda.nn.base import FittedLayer, fitted_layers, require_fit
from torch_bttda.nn.fit import Model, fit_model
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.plan import Plan
from torch_bttda.nn.standardize import Standardize

ADAPTABLE = DecoderNet, LDAHead, Standardize


def adapt_layers(model: Model, X: Any, y: Any = None, *, sample_weight: Any = None) -> Model:
    """Return a copy of a fitted model whose layers are adapted to a new subject or session.

    `ERPNet` and `ImageryNet`, alone or in a `BTTDANet`, adapt as the decoders do. `Standardize`
    takes the new channels' means and scales. An `LDAHead` is mixed with one fitted on the new
    trials, and a `BTTDALayer` right before it in a sequence gains blocks that are fitted on what
    its own leave of them. All else stays, so that trained modules read what they learnt to read.

    Parameters
    ----------
    model : nn.Module
        Called as `model(X)`. It is not changed.
    X : array or Tensor of shape (trials, D1, ..., DK), Epochs, or DataLoader
        With the channels of the fit, in its order.
    y : array of shape (trials,), optional
        Labels of the fit, of any number of its classes. A loader brings its own.
    sample_weight : array of shape (trials,), optional

    Examples
    --------
    >>> from torch_bttda import ERPNet, adapt_layers, fit_layers, simulate
    >>> others, new = simulate.erp(200, 8), simulate.erp(60, 8, seed=1)
    >>> pooled = fit_layers(ERPNet(others.sfreq), others.X, others.y)
    >>> adapt_layers(pooled, new.X, new.y)(new.X).shape
    torch.Size([60, 2])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}.")
    for layer in fitted_layers(model):
        require_fit(layer)
    if not (layers := _outermost(model)):
        raise ValueError(
            "The model has nothing to adapt: no ERPNet, ImageryNet, LDAHead or Standardize."
        )
    classes = next((m.classes_ for m in layers if not isinstance(m, Standardize)), None)
    return adapted_copy(model, read_calibrating(X, y, sample_weight, classes, model))


def adapted_copy(model: Model, data: Calibrating) -> Model:
    """Return `adapt_layers` of a model, for trials that have been checked against it."""
    with full_precision():
        model = deepcopy(model)
        device = next(iter(model.state_dict().values())).device
        fit_model(
            model, as_subject(data, to_device(data.X, device), False).trials, _Adapting(model, data)
        )
    return model


def as_subject(data: Calibrating, X: Tensor, by_class: bool = True) -> Subject:
    """Return what some trials have become on the way to a layer, with their labels and weights."""
    is_labelled = by_class and data.numbers is not None
    numbers = data.numbers if is_labelled else np.zeros(len(X), dtype=np.int64)
    weights = None if data.weights is None else torch.from_numpy(data.weights)
    classes = data.classes if by_class else np.arange(1)
    return Subject(numbered_trials(X, torch.from_numpy(numbers), classes, weights), is_labelled)


class _Adapting(Plan):
    """Adapts each layer as the trials reach it."""

    def __init__(self, model: nn.Module, data: Calibrating) -> None:
        super().__init__(nn.Module())
        self._data, self._heads = data, _heads_behind_layers(model)
        self.layers = [*_outermost(model), *self._heads]

    def fit(self, module: nn.Module, trials: Trials) -> None:
        head = self._heads.get(module, module)
        self.layers = [layer for layer in self.layers if layer not in (module, head)]
        assert isinstance(module, FittedLayer)
        X = module.check_input(trials.gather(trials.example.device)[0])
        if isinstance(module, Standardize):
            adapt_scaling(module, as_subject(self._data, X, False).trials)
        elif isinstance(module, DecoderNet):
            adapt_net(module, as_subject(self._data, X))
        else:
            assert isinstance(head, LDAHead)
            layer = module if isinstance(module, BTTDALayer) else None
            adapt_head(head, layer, as_subject(self._data, X))


def _outermost(model: nn.Module) -> list[Any]:
    """Return the layers that can be adapted, except those inside another fitted layer."""
    if isinstance(model, FittedLayer):
        return [model] if isinstance(model, ADAPTABLE) else []
    return list(dict.fromkeys(layer for child in model.children() for layer in _outermost(child)))


def _heads_behind_layers(model: nn.Module) -> dict[Any, LDAHead]:
    """Return the layers that may gain blocks, since only a head reads them, and those heads."""
    if isinstance(model, FittedLayer):
        return {}
    found = {k: v for child in model.children() for k, v in _heads_behind_layers(child).items()}
    for layer, head in pairwise(model) if type(model) is nn.Sequential else ():
        is_open = type(layer) is BTTDALayer and not layer.has_fixed_shape
        if is_open and layer.output == "features" and isinstance(head, LDAHead):
            found[layer] = head
    return found
