"""Adapting the paper's model: its scaling, its blocks and its head."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from torch import nn

from torch_bttda.core.bttda import fit_blocks
from torch_bttda.core.lda import Discriminant
from torch_bttda.core.residual import BlockFit
from torch_bttda.core.settings import Settings
from torch_bttda.inputs.devices import to_host
from torch_bttda.inputs.trials import Step, Trials
from torch_bttda.models.adaptation import Subject
from torch_bttda.models.calibration import agreement, balancing_biases, calibrate
from torch_bttda.models.folds import held_out_scores
from torch_bttda.nn.base import fit_layer, set_state
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.head import LDAHead, head_state
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize, entry_moments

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
