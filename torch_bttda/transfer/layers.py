"""Adapting the fitted layers of any model to a new subject or session."""

import math
import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.checks import require
from torch_bttda.core.auto.calibration import calibrate
from torch_bttda.core.bttda import fit_blocks
from torch_bttda.core.lda import Discriminant
from torch_bttda.core.precision import full_precision
from torch_bttda.core.residual import BlockFit
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import reciprocal
from torch_bttda.data.devices import to_host
from torch_bttda.data.info import OTHER_UNIT, DataInfo, typical_amplitude
from torch_bttda.data.labels import plain_labels
from torch_bttda.data.loaders import Batches
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import Step, Trials
from torch_bttda.fitting.driver import fit_unfitted
from torch_bttda.fitting.plan import Plan
from torch_bttda.frontends.alignment import Alignment, adapt_alignment
from torch_bttda.io.reading import as_recording_for, gives_batches
from torch_bttda.models.calibration import balancing_biases
from torch_bttda.models.decoder import Adaptation, DecoderNet, require_statistics
from torch_bttda.models.folds import held_out_scores
from torch_bttda.nn.base import FittedLayer, Model, fitted_layers, require_fit, set_state
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.head import BTTDAHead, LDAHead, head_state
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize, entry_moments
from torch_bttda.transfer.adaptation import adapt_net
from torch_bttda.transfer.evidence import weigh_evidence
from torch_bttda.transfer.screening import screen, without_channels
from torch_bttda.transfer.subject import calibration_trials, can_fit, subject_trials

ADAPTABLE = Alignment, DecoderNet, LDAHead, Standardize
UNSUPERVISED = Alignment, Standardize
# A head that was fitted on other subjects counts as much as this many of the subject's own trials.
PRIOR_SAMPLE_SIZE = 120
# The fewest values from which a channel's mean and scale are estimated again.
MIN_VALUES = 100
UNCHANGED = (
    f"These trials change nothing in the model. A Standardize needs {MIN_VALUES} new values for "
    "each of its means, and an LDAHead at least 8 labelled trials, with 2 of every class."
)


def adapt_layers(model: Model, X: Any, y: Any = None, *, sample_weight: Any = None) -> Model:
    """Return a copy of a fitted model whose layers are adapted to a new subject or session.

    `ERPNet` and `ImageryNet`, alone or in a `BTTDANet`, adapt as the decoders do. An `Alignment`
    measures the new subject's map, and a `Standardize` the new means and scales; neither needs
    labels. An `LDAHead`, or the linear map of a `BTTDAHead`, is mixed with one fitted on the new
    trials, and a `BTTDALayer` right before an `LDAHead` in a sequence gains blocks that are fitted
    on their residual. All else stays, so that trained modules keep the input that they were trained
    on. Flat or missing channels, and faulty trials, are left out with a warning. Trials that can
    change nothing get a warning too.

    Parameters
    ----------
    model : nn.Module
        Called as `model(X)`. It is not changed. A `BTTDAModule` takes the labels of its own fit.
    X : array or Tensor of shape (trials, D1, ..., DK), Epochs, dataset or DataLoader
        The calibration trials, with the channels of the fit in its order. Epochs are matched by
        name to a `BTTDANet` that has `chs_info`, or to a `BTTDAModule`.
    y : array of shape (trials,), optional
        Labels of the fit, of any number of its classes. A loader brings its own.
    sample_weight : array of shape (trials,), optional
        How much each trial counts beside the others; 0 leaves it out.

    Returns
    -------
    adapted : nn.Module
        A copy of `model`.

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
    _require_adaptable(model)
    if y is None and gives_batches(X):
        require(sample_weight is None, "sample_weight", "left out for a loader", sample_weight)
        batches = list(Batches(X))
        require(bool(batches), "The number of trials", "at least 1", 0)
        X, y = torch.cat([X for X, _ in batches]), np.concatenate([y for _, y in batches])
    recording = as_recording_for(model, X, y, sample_weight=sample_weight, to_adapt=True)
    adapted, _ = adapt_to_recording(model, recording, y is not None)
    if is_unchanged(adapted, model):
        warnings.warn(UNCHANGED, stacklevel=2)
    return adapted


def adapt_to_recording(
    model: Model, recording: Recording, has_labels: bool
) -> tuple[Model, DataInfo]:
    """Return an adapted copy of a model, and the record of the trials that it has used."""
    layers = _require_adaptable(model)
    if (known := getattr(model, "input_info", None)) and known.classes:
        return _adapt_module(model, known, recording, has_labels)
    classes = next((m.classes_ for m in layers if not isinstance(m, UNSUPERVISED)), None)
    if classes is None:  # nothing in the model needs labels
        has_labels, classes = False, np.arange(1)
    info = DataInfo(shape=recording.info.shape, classes=plain_labels(classes))
    recording = calibration_trials(recording, has_labels, info, classes)
    require(len(recording) > 0, "The number of trials with a weight above 0", "at least 1", 0)
    info, profile = recording.info, _channel_profile(model, tuple(info.shape))
    if profile is not None:
        info = replace(info, dead_channels=(profile == 0).nonzero()[:, 0].tolist())
    screened = screen(recording, profile)
    screened.require_trials(info)
    screened.warn(info)
    recording = without_channels(screened.trials, screened.dead)
    with full_precision():
        model = deepcopy(model)
        device = fitted_layers(model)[0].format_version.device
        trials = subject_trials(replace(recording, y=None), classes, device)
        fit_unfitted(model, trials, _AdaptationPlan(model, recording, classes))
    amplitude = typical_amplitude(recording.X)
    return model, replace(info, amplitude=amplitude, dead_channels=screened.dead)


def _adapt_module(
    module: Any, known: DataInfo, recording: Recording, has_labels: bool
) -> tuple[Any, DataInfo]:
    """Adapt a `BTTDAModule`, which knows the user's labels, while its layers know its batches'."""
    y = recording.class_indices(known) if has_labels else None
    supervised = [m for m in _outermost(module.model) if not isinstance(m, UNSUPERVISED)]
    if y is not None and supervised:  # they are in the same order, whether indices or labels
        y = supervised[0].classes_[y]
    info = replace(recording.info, event_id=None)
    indexed = replace(recording, y=y, info=info, labels_are_events=False)
    model, used = adapt_to_recording(module.model, indexed, has_labels)
    adapted = deepcopy(module, {id(module.model): model})
    adapted.input_info = replace(known, amplitude=used.amplitude, dead_channels=used.dead_channels)
    return adapted, adapted.input_info


def is_adapted(model: nn.Module) -> bool:
    """Return whether a model has been adapted to a new subject."""
    return any(
        isinstance(layer, Adaptation) or (isinstance(layer, Alignment) and layer.is_adapted)
        for layer in fitted_layers(model)
        if layer.is_fitted
    )


def is_unchanged(adapted: nn.Module, model: nn.Module) -> bool:
    """Return whether an adapted copy has the very tensors of its model."""
    new, old = adapted.state_dict(), model.state_dict()
    return new.keys() == old.keys() and all(
        tensor.equal(old[name]) for name, tensor in new.items() if isinstance(tensor, Tensor)
    )


def _require_adaptable(model: nn.Module) -> list[Any]:
    """Return the layers to adapt, or refuse a model that has none or is not fitted."""
    for layer in fitted_layers(model):
        require_fit(layer)
    if not (layers := _outermost(model)):
        raise ValueError(
            "The model has nothing to adapt: no Alignment, ERPNet, ImageryNet, BTTDAHead, LDAHead "
            "or Standardize."
        )
    return layers


def _channel_profile(model: nn.Module, shape: tuple[int, ...]) -> Tensor | None:
    """Return the sizes of the channels in a model's fit, if its first layer knows them."""
    while type(model) is nn.Sequential:
        model = model[0]
    if len(shape) != 2 or getattr(model, "input_shape", None) != shape:
        return None
    if isinstance(model, DecoderNet):
        return require_statistics(model).reference_covariance().deviations
    if isinstance(model, Alignment):
        return model.reference_covariance().deviations
    is_by_channel = isinstance(model, Standardize) and model.gain.numel() == shape[0]
    return reciprocal(to_host(model.get_buffer("gain"))).flatten() if is_by_channel else None


class _AdaptationPlan(Plan):
    """Adapts each layer as the trials reach it."""

    def __init__(self, model: nn.Module, recording: Recording, classes: np.ndarray) -> None:
        super().__init__(nn.Module())
        self._recording, self._classes = recording, classes
        self._heads = _heads_behind_layers(model)
        self.layers = [*_outermost(model), *self._heads]

    def fit(self, module: nn.Module, trials: Trials) -> None:
        head = self._heads.get(module, module)
        self.layers = [layer for layer in self.layers if layer not in (module, head)]
        assert isinstance(module, FittedLayer)
        X = module.check_input(trials.gather(trials.example.device)[0])
        y = None if isinstance(module, UNSUPERVISED) else self._recording.y
        trials = subject_trials(replace(self._recording, X=X, y=y), self._classes)
        if isinstance(module, Standardize):
            _adapt_scaling(module, trials)
        elif isinstance(module, Alignment):
            adapt_alignment(module, trials)
        elif isinstance(module, DecoderNet):
            adapt_net(module, trials)
        else:
            assert isinstance(head, LDAHead)
            _adapt_head(head, module if isinstance(module, BTTDALayer) else None, trials)


def _outermost(model: nn.Module) -> list[Any]:
    """Return the layers that can be adapted, except those inside another fitted layer."""
    if isinstance(model, BTTDAHead):
        return [model.linear]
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
        # Only the paper's solver can go on from a layer's last block.
        if (
            is_open
            and layer.n_blocks != "auto"
            and layer.output == "features"
            and isinstance(head, LDAHead)
        ):
            found[layer] = head
    return found


def _adapt_scaling(layer: Standardize, trials: Trials) -> None:
    """Give a `Standardize` the means and gains of other trials, if those are enough to tell.

    Even a few trials tell more than a fit in another unit.
    """
    own = layer.fit_state(trials)
    ratios = own["gain"] * reciprocal(to_host(layer.gain))
    is_other_unit = ratios[ratios > 0].log().median().abs() > math.log(OTHER_UNIT)
    is_enough = trials.n_trials * layer.varies.numel() >= MIN_VALUES * layer.mean.numel()
    if not (is_enough or is_other_unit):
        return
    for name in ("mean", "gain", "drift"):
        buffer = layer.get_buffer(name)
        buffer.copy_(own[name].to(buffer.dtype).to(buffer.device))


def _adapt_head(head: LDAHead, layer: BTTDALayer | None, trials: Trials) -> None:
    """Mix a head with one fitted on a subject's trials, as `adapt_net` mixes networks.

    With a `layer`, the trials are its input, and it gains blocks for the new head to read.
    """
    if not can_fit(trials):
        return
    models: list[Any] = []

    def beside_pooled(model: Any) -> Step:
        pooled_model = head if layer is None else nn.Sequential(layer, head)
        return lambda X: torch.stack([pooled_model(X), model(X) - model[1].bias.to(X.dtype)], 2)

    def fit_with_folds(folds: Sequence[Trials]) -> list[Step]:
        models.extend(_subject_models(head, layer, [trials, *folds]))
        return list(map(beside_pooled, models[1:]))

    logits, y, weights = held_out_scores(trials, fit_with_folds, lambda X: X)
    weights = weights / weights.mean()
    slope, _ = calibrate(logits[..., 1], y, trials.priors, weights)
    logits = logits * logits.new_tensor([1, slope])
    (support := weigh_evidence(logits, y, weights)).warn_if_no_signal()
    share = trials.n_trials / (trials.n_trials + PRIOR_SAMPLE_SIZE)
    shares = support.no_signal + (1 - share) * support.pooled, share * support.subject
    shift = balancing_biases(logits @ logits.new_tensor(shares), trials.priors, weights)

    pooled, (longer, subject_head) = _discriminant(head), models[0]
    mean, deviation = (moment.flatten() for moment in entry_moments(trials.map(longer)))
    weight, n_old = shares[1] * slope * _discriminant(subject_head).weight, len(pooled.weight)
    weight[:n_old] += shares[0] * pooled.weight
    at_mean = pooled.bias + (mean[:n_old] - to_host(head.mean)) @ pooled.weight
    mixed = Discriminant(weight, shares[0] * at_mean + shift)
    if layer is not None:
        set_state(layer, longer.state_dict(), trials.shape, trials.example)
    state, like = head_state(mixed, mean, deviation, head.classes_), longer(trials.example)
    set_state(head, state, like.shape[1:], like, in_place=True)


def _discriminant(head: LDAHead) -> Discriminant:
    return Discriminant((to_host(head.weight) * to_host(head.gain)).T, to_host(head.bias))


def _subject_models(
    head: LDAHead, layer: BTTDALayer | None, parts: list[Trials]
) -> list[nn.Module]:
    """Fit a head on each set of trials, behind a longer copy of the layer if there is one."""
    layers = [nn.Identity()] * len(parts) if layer is None else _with_more_blocks(layer, parts)
    heads = [LDAHead(whiten=head.whiten) for _ in parts]
    for own, longer, trials in zip(heads, layers, parts, strict=True):
        fit_unfitted(own, trials.map(longer))
    return list(map(nn.Sequential, layers, heads))


def _with_more_blocks(layer: BTTDALayer, parts: list[Trials]) -> list[Any]:
    """Go on with the paper's Algorithm 3 from the layer's last block, on each set of trials."""
    old = [
        BlockFit(
            list(map(to_host, U)),
            list(map(to_host, A)),
            b.n_sweeps,
            b.converged,
            b.nmse,
            b.dropped_toeplitz,
        )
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
