"""The sums of `Noise` from second moments, which is quicker than passes for small tensors."""

import math
from typing import Self

import torch
from torch import Tensor

from torch_bttda.core.scatter import Noise, Projection
from torch_bttda.core.tensor import Factors, gram, multiply_pairs, pair_modes, reduce_pairs
from torch_bttda.data.trials import Trials

# The most entries that second moments may have: 128 MB.
MAX_MOMENTS = 2**24


class CachedNoise(Noise):
    """Sums from the second moments, held with axes (D1, D1, ..., DK, DK).

    Only the fourth moments still need the trials.
    """

    def __init__(self, trials: Trials, scale: float) -> None:
        super().__init__(trials, scale)
        (moments,) = self.sum(lambda E: [gram(E.flatten(0, -2))])
        self._moments = pair_modes(moments, trials.shape, trials.shape)
        self._crossed: Tensor | None = None

    @property
    def is_small(self) -> bool:
        return self._moments.numel() < 2**20

    @property
    def bytes_per_update(self) -> int:
        return self._moments.nbytes

    def mode_scatters(self) -> list[Tensor]:
        units = [
            torch.eye(size, dtype=torch.float64, device=self._moments.device).view(-1)
            for size in self.trials.shape
        ]
        return [reduce_pairs(self._moments, units, mode) for mode in range(len(units))]

    def scatter(self, mode: int, U: Projection) -> Tensor:
        device = self._moments.device
        if self.is_small and device != U.projectors[0].device:
            # These follow the solver, since a transfer costs more than the sum.
            self._moments = self._moments.to(device := U.projectors[0].device)
        weights = [
            P if k == mode else P[U.number].view(-1).to(device) for k, P in enumerate(U.projectors)
        ]
        return reduce_pairs(self._moments, weights, mode)

    def cross(self, weights: Factors) -> Tensor:
        # The deflation that follows a forward fit needs it again.
        weights = [U.to(self._moments.device) for U in weights]
        self._crossed = multiply_pairs(self._moments, weights, 0).permute(self._swap)
        return self._crossed

    def deflated(self, weights: Factors, patterns: Factors) -> Self:
        # With C = E'G and the reconstruction G A', the moments lose H + H', H = (C - A G'G / 2) A'.
        rest = super().deflated(weights, patterns)
        C, device = (
            self.cross(weights) if self._crossed is None else self._crossed,
            self._moments.device,
        )
        weights, transposed = [U.to(device) for U in weights], [A.T.to(device) for A in patterns]
        self._crossed = rest._crossed = None
        C = C.sub(multiply_pairs(multiply_pairs(C, weights, 0), transposed, 0), alpha=0.5)
        H = multiply_pairs(C.permute(self._swap), transposed, 0)
        rest._moments = (self._moments - H).sub_(H.permute(self._swap))
        return rest

    @property
    def _swap(self) -> list[int]:
        """The order of axes that transposes every pair."""
        return [axis ^ 1 for axis in range(self._moments.ndim)]


def choose_noise(trials: Trials, scale: float, n_blocks: int) -> Noise:
    """Pick the cheaper way to the sums, from the sizes alone."""
    size = math.prod(trials.shape)
    # Costs per entry of a trial, in reads of one value. A block takes some ten sweeps; the one
    # product that forms the moments does about eight multiplications in the time of a read.
    updates = 10 * n_blocks * len(trials.shape)
    cached = trials.n_trials * size / 8 + (updates + 20 * n_blocks) * size
    # Reading a loader or uploading costs far more than the arithmetic, and the calls of any pass
    # cost as much as some 50,000 reads.
    slowness = 2 if trials.resident else 40
    passes = updates * slowness * (trials.n_trials + 50_000 / size)
    strategy = CachedNoise if size**2 <= MAX_MOMENTS and cached < passes else Noise
    return strategy(trials, scale)
