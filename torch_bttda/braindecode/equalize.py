"""Evening out the noise between channels and between trials."""

import torch
from torch import Tensor

from torch_bttda.core.tensor import mode_product, scatter
from torch_bttda.inputs.trials import Trials
from torch_bttda.nn.base import FittedLayer, Shapes, State

# Added to the variances of z-scored channels, so that null directions are not blown up.
RIDGE = 0.05


class Equalize(FittedLayer):
    """Decorrelate z-scored channels, then turn each down in the trials in which it is loud.

    Dividing by a channel's power, not by its root, is how a heavy-tailed noise model weighs
    evidence: a trial with an artefact counts for less than a clean one. The whitening is the
    symmetric one, so each output stays closest to its own electrode.

    Attributes
    ----------
    whitening : Tensor, shape (channels, channels)
    """

    whitening: Tensor

    def forward(self, X: Tensor) -> Tensor:
        """Return the evened-out trials, (trials, channels, times)."""
        X = self._check(X)
        Z = mode_product(X, self.whitening.to(X.dtype), 1)
        return 2 * Z / (1 + Z.square().mean(2, keepdim=True))

    def _fit(self, trials: Trials) -> State:
        (total,) = trials.sum(lambda X, _: [scatter(X, 1)])
        values, vectors = torch.linalg.eigh(total / (trials.n_trials * trials.shape[1]))
        return {"whitening": vectors * (values + RIDGE).rsqrt() @ vectors.T}

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        return {"whitening": (trial_shape[0], trial_shape[0])}
