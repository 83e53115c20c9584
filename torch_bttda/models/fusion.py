"""The layers between a closed-form decoder and a network that is trained beside it."""

import numpy as np
import torch
from torch import Tensor

from torch_bttda.core.tensor import reciprocal
from torch_bttda.data.trials import Trials
from torch_bttda.nn.base import FittedLayer, fact
from torch_bttda.nn.standardize import entry_moments
from torch_bttda.nn.state import State, decode_labels, encode_labels

# The noise that training adds to the backbone's input, whose own deviation is 1.
NOISE = 1.0
# The weight of each training step in the running moments of the backbone's logits.
MOMENTUM = 0.05


class NoisyScaling(FittedLayer):
    """Centre each entry of (rows, times), scale all by one factor, and in training add noise.

    The rows come from filters that were fitted on the training trials, where they look cleaner
    than on any others. The noise keeps a network from trusting them too much.
    """

    axes = {"mean": ("rows", "steps"), "gain": ()}

    def forward(self, X: Tensor) -> Tensor:
        X = self.check_input(X)
        Z = (X - self.mean.to(X.dtype)) * self.gain.to(X.dtype)
        return Z + NOISE * torch.randn_like(Z) if self.training else Z

    def fit_state(self, trials: Trials) -> State:
        mean, deviation = entry_moments(trials)
        return {"mean": mean, "gain": reciprocal(deviation.square().mean().sqrt())}


class Fusion(FittedLayer):
    """Blend a network's logits into a decoder's, so that training can add but hardly spoil.

    The result is `linear + share * trust * (adjusted - linear)`. `adjusted` is the network's logits
    with the decoder's mean and at most its variance over the training trials, so that memorising
    them earns no weight. `trust` is `1 - 0.95 ** steps` times twice the network's correlation
    with a linear reference, within [0, 1]: 0 after a fit, and near 0 if training has gone wrong.
    """

    axes = {
        "mean": ("classes",),
        "variance": (),
        "labels": ("bytes",),
        "running_mean": ("classes",),
        "running_products": (4,),  # of 1 and 1, network and network, reference and reference, both
    }

    @property
    def classes_(self) -> np.ndarray:
        """The sorted labels, in the order of the logits."""
        return decode_labels(fact(self, "labels"))

    def forward(self, linear: Tensor, deep: Tensor | None = None, share: float = 0.0) -> Tensor:
        """Return logits, (trials, classes, ...). Without `deep`, they are the decoder's."""
        if deep is None:
            return self.check_input(linear)
        products = self.running_products.to(deep.dtype)
        total = products[0].clamp(min=MOMENTUM)  # the running means have started from 0
        mean = self.running_mean.to(deep.dtype) / total
        variance = (products[1] / total - mean.square().sum()).clamp(min=1e-4)
        correlation = products[3] / total / (variance * products[2] / total + 1e-6).sqrt()
        trust = products[0] * (2 * correlation).clamp(0, 1)
        gain = (self.variance.to(deep.dtype) / variance).clamp(max=1).sqrt()
        deep, linear = deep.movedim(1, -1), linear.movedim(1, -1)
        adjusted = gain * (_centred(deep) - mean) + self.mean.to(deep.dtype)
        return (linear + share * trust * (adjusted - _centred(linear))).movedim(-1, 1)

    def observe(self, deep: Tensor, reference: Tensor) -> None:
        """Update the running moments with one training step's (trials, classes) logits.

        `deep` are the network's. `reference` are a linear model's, with a mean of 0 over the
        training trials.
        """
        deep = deep.mean(2) if deep.ndim == 3 else deep
        a, b = (_centred(logits.detach().to(self.mean.dtype)) for logits in (deep, reference))
        products = [torch.ones_like(a) / a.shape[1], a * a, b * b, a * b]
        found = torch.stack(products).sum(2).mean(1)
        # A step that overflows in mixed precision is skipped, and must leave no trace here.
        for running, value in ((self.running_products, found), (self.running_mean, a.mean(0))):
            running.lerp_(torch.where(found.isfinite().all(), value, running), MOMENTUM)

    def fit_state(self, trials: Trials) -> State:
        mean, deviation = entry_moments(trials.map(_centred))
        return {
            "mean": mean,
            "variance": deviation.square().sum(),
            "labels": encode_labels(trials.classes),
            "running_mean": torch.zeros_like(mean),
            "running_products": mean.new_zeros(4),
        }


def _centred(logits: Tensor) -> Tensor:
    return logits - logits.mean(-1, keepdim=True)
