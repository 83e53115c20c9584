"""Scaling an LDA's scores to what they are worth on trials that it has not seen."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from torch_bttda.inputs.devices import widen
from torch_bttda.inputs.trials import Chunk, Trials
from torch_bttda.nn.base import FittedLayer, Shapes, State
from torch_bttda.nn.fit import fit_model
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer

N_FOLDS = 4


class Calibration(FittedLayer):
    """Turn the scores of BTTDA + LDA into logits, by a slope that cross-validation finds.

    A decoder that has learnt only noise gets a small slope, and so little say in a fusion.

    Parameters
    ----------
    make_layer : callable
        Builds an unfitted `BTTDALayer` like the one whose scores are calibrated.
    trainable : bool
        Let training change `bias`. The slope stays: training trials would inflate it again.

    Attributes
    ----------
    slope : Tensor, shape ()
        In (0, 1].
    bias : Parameter, shape (classes,)
    """

    _parameter_names = ("bias",)

    slope: Tensor
    bias: nn.Parameter

    def __init__(self, make_layer: Callable[[], BTTDALayer], trainable: bool) -> None:
        super().__init__(trainable)
        self.make_layer = make_layer

    def forward(self, X: Tensor, scores: Tensor) -> Tensor:
        """Return logits, (trials, classes). Only a fit needs the trials `X` behind the scores."""
        self._require_fit()
        return self.slope.to(scores.dtype) * scores + self.bias.to(scores.dtype)

    def _fit(self, trials: Trials) -> State:
        priors = trials.counts / trials.n_trials
        folds = list(filter(None, (self._held_out_sums(trials, fold) for fold in range(N_FOLDS))))
        slope, own = priors.new_ones(()), torch.zeros_like(priors)
        if folds:
            counts, sums, squares = (
                torch.stack(terms).sum(0) for terms in zip(*folds, strict=True)
            )
            means, n_trials = sums / counts.clamp(min=1)[:, None], counts.sum()
            own = means.diagonal() - sums.sum(0) / n_trials
            noise = priors @ (squares - counts @ means.square()) / n_trials
            slope = _positive_slope(priors @ own, noise.clamp(min=1e-12), n_trials)
        return {"slope": slope, "bias": priors.log() - slope * own.clamp(min=0) / 2}

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        return {"slope": (), "bias": (len(state["bias"]),)}

    def _held_out_sums(self, trials: Trials, fold: int) -> list[Tensor] | None:
        """Return a fold's class counts, and the sums and squares of its held-out scores."""

        def members(X: Tensor, index: Tensor) -> Tensor:
            return (trials.members(index) & (_folds(X) == fold)).to(X.dtype)

        def others() -> Iterator[Chunk]:
            for X, index in trials.read():
                if (kept := _folds(X) != fold).any():
                    yield X[kept], index[kept]

        (counts,) = trials.sum(lambda X, index: [members(X, index).sum(1)])
        if not counts.any() or (trials.counts - counts < 2).any():
            return None
        layer, head = self.make_layer(), LDAHead()
        training = replace(trials, read=others, counts=trials.counts - counts)
        fit_model(nn.Sequential(layer, head), training)

        def moments(X: Tensor, index: Tensor) -> list[Tensor]:
            scores, member = widen(centred_scores(head, layer(X))), widen(members(X, index))
            return [member @ scores, member.sum(0) @ scores.square()]

        return [counts, *trials.sum(moments)]


def centred_scores(head: LDAHead, features: Tensor) -> Tensor:
    """Return a head's logits without its bias, which is as overconfident as its slope."""
    logits: Tensor = head(features)
    return logits - head.bias.to(logits.dtype)


def _folds(X: Tensor) -> Tensor:
    """Deal z-scored trials by their values, so that order, batches and shards do not matter."""
    size = math.prod(X.shape[1:])
    chirp = torch.arange(size, dtype=torch.float64, device="cpu").square().cos()
    # Steps of a tenth of a deviation: too fine to follow the class, too coarse to follow rounding.
    steps = X.flatten(1) @ (chirp * 10 / chirp.norm()).to(X)
    return steps.floor().remainder(N_FOLDS)


def _positive_slope(signal: Tensor, noise: Tensor, n_trials: Tensor) -> Tensor:
    """Return the posterior mean of the LDA slope `signal / noise`, given that it is positive."""
    error = (n_trials * noise).rsqrt()
    z = signal / noise / error
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    slope: Tensor = error * (z + hazard)
    return slope.clamp(max=1)
