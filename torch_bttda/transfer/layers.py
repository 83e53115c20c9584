"""Adapting the fitted layers of any model to a new subject or session."""

from collections.abc import Sequence
from copy import deepcopy
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.core.bttda import fit_blocks
from torch_bttda.core.lda import Discriminant
from torch_bttda.core.precision import full_precision
from torch_bttda.core.residual import BlockFit
from torch_bttda.core.settings import Settings
from torch_bttda.data.devices import to_device, to_host
from torch_bttda.data.trials import Step, Trials, numbered_trials
from torch_bttda.fitting.driver import fit_unfitted
from torch_bttda.fitting.plan import Plan
from torch_bttda.io.reading import Calibrating, read_calibrating
from torch_bttda.models.calibration import agreement, balancing_biases, calibrate
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.models.folds import held_out_scores
from torch_bttda.nn.base import FittedLayer, Model, fit_layer, fitted_layers, require_fit, set_state
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.head import LDAHead, head_state
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize, entry_moments
from torch_bttda.transfer.adaptation import Subject, adapt_net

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
        fit_unfitted(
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


# As how many of a subject's own trials a head that was fitted on other subjects counts.
HEAD_WORTH = 120
# The fewest values from which a channel's mean and scale are taken anew.
MIN_VALUES = 100


def adapt_scaling(layer: Standardize, trials: Trials) -> None:
    """Give a `Standardize` the means and gains of other trials, if those are enough to tell."""
    if trials.n_trials * layer.varies.numel() < MIN_VALUES * layer.mean.numel():
        return
    own = layer.fit_state(trials)
    for name in ("mean", "gain", "drift"):
        buffer = layer.get_buffer(name)
        buffer.copy_(own[name].to(buffer.dtype).to(buffer.device))


def adapt_head(head: LDAHead, layer: BTTDALayer | None, subject: Subject) -> None:
    """Mix a head with one fitted on a subject's trials, as `adapt_net` mixes networks.

    With a `layer`, the trials are its input, and it gains blocks for the new head to read.
    """
    if not subject.can_fit:
        return
    trials, priors = subject.trials, subject.trials.priors
    logits, y = trials.map(head if layer is None else nn.Sequential(layer, head)).gather()
    weights = trials.gather_weights()
    logits, weights = to_host(logits), weights / weights.mean()
    of_pool = agreement(logits, y, weights)
    pool, shift = _discriminant(head), balancing_biases(of_pool * logits, priors, weights)
    models: list[Any] = []

    def fit_with_folds(folds: Sequence[Trials]) -> list[Step]:
        models.extend(_own_models(head, layer, [trials, *folds]))
        return [lambda X, m=model: m(X) - m[1].bias.to(X.dtype) for model in models[1:]]  # type: ignore[misc]

    scores, labels, held = held_out_scores(trials, fit_with_folds, lambda X: X)
    slope, bias = calibrate(scores, labels, priors, held / held.mean())
    longer, own_head = models[0]
    mean, deviation = (moment.flatten() for moment in entry_moments(trials.map(longer)))
    share, n_old = trials.n_trials / (trials.n_trials + HEAD_WORTH), len(pool.weight)
    weight = share * slope * _discriminant(own_head).weight
    weight[:n_old] += (1 - share) * of_pool * pool.weight
    at_mean = pool.bias + (mean[:n_old] - to_host(head.mean)) @ pool.weight
    mixed = Discriminant(weight, share * bias + (1 - share) * (of_pool * at_mean + shift))
    if layer is not None:
        set_state(layer, longer.state_dict(), trials.shape, trials.example)
    state, like = head_state(mixed, mean, deviation, head.classes_), longer(trials.example)
    set_state(head, state, like.shape[1:], like, in_place=True)


def _discriminant(head: LDAHead) -> Discriminant:
    return Discriminant((to_host(head.weight) * to_host(head.gain)).T, to_host(head.bias))


def _own_models(head: LDAHead, layer: BTTDALayer | None, parts: list[Trials]) -> list[nn.Module]:
    """Fit a head on each set of trials, behind a longer copy of the layer if there is one."""
    layers = [nn.Identity()] * len(parts) if layer is None else _with_more_blocks(layer, parts)
    heads = [LDAHead(whiten=head.whiten) for _ in parts]
    for own, longer, trials in zip(heads, layers, parts, strict=True):
        fit_layer(own, trials.map(longer))
    return list(map(nn.Sequential, layers, heads))


def _with_more_blocks(layer: BTTDALayer, parts: list[Trials]) -> list[Any]:
    """Go on with the paper's Algorithm 3 from the layer's last block, on each set of trials."""
    old = [
        BlockFit(list(map(to_host, U)), list(map(to_host, A)), b.n_sweeps, b.converged, b.nmse)
        for U, A, b in zip(*layer.factors(), layer.blocks, strict=True)
    ]
    if old[-1].nmse < 1e-6 or any(block.ranks == layer.input_shape for block in layer.blocks):
        return [layer] * len(parts)  # nothing is left of any trial
    residuals = [trials.map(lambda X: X - layer.reconstruct(X)) for trials in parts]
    layers = [deepcopy(layer) for _ in parts]
    for longer, blocks in zip(layers, fit_blocks(residuals, Settings.of(layer)), strict=True):
        new = [block._replace(nmse=block.nmse * old[-1].nmse) for block in blocks]
        set_state(longer, blocks_state([*old, *new]), parts[0].shape, parts[0].example)
    return layers
