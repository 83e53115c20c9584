"""What the blocks so far have left of the data, known through its sums."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_bttda.core.precision import null_level
from torch_bttda.core.scatter import Noise, Subspaces
from torch_bttda.core.shortcuts.moments import choose_noise
from torch_bttda.core.shortcuts.spectrum import Spectrum, principal_basis
from torch_bttda.core.tensor import (
    Factors,
    expand,
    gram,
    mode_product,
    multiply,
    scatter,
    trials_last,
)
from torch_bttda.inputs.arrays import check_modes
from torch_bttda.inputs.trials import Trials


@dataclass(frozen=True, eq=False)
class Residual:
    """The paper's `E`, as noise and class means. All is in float64 on the host.

    Attributes
    ----------
    noise : Noise
        Sums over the trials less their class means.
    means : Tensor, shape (D1, ..., DK, classes)
    totals : list of Tensor, shape (D_k, D_k)
        Each mode's uncentred total scatter, the paper's `S_{k,t}`.
    floors : list of float
        For each mode, the eigenvalue under which only the data's rounding is left.
    energy : float
        The energy of the data before any block.
    kurtosis : dict
        For each mode, its fibres' fourth moment over a Gaussian's, as last measured.
    n_blocks : int
        How many blocks have been taken away.
    """

    noise: Noise
    means: Tensor
    totals: list[Tensor]
    floors: list[float]
    energy: float
    kurtosis: dict[int, float]
    n_blocks: int = 0

    @classmethod
    def of(cls, trials: Trials, n_blocks: int) -> "Residual":
        """Start from the data themselves, for a fit of about `n_blocks` blocks."""
        check_modes(trials.shape)
        # The model does not depend on the unit, but fourth moments would under- or overflow.
        peak = max(float(trials.summary.peak.max()), 2 * torch.finfo(trials.example.dtype).tiny)
        scale = math.ldexp(0.5, math.frexp(peak)[1])
        noise = choose_noise(trials, scale, n_blocks)
        means = trials_last(trials.summary.means) / scale
        weighted = means * trials.counts.sqrt()
        totals = [S + scatter(weighted, mode) for mode, S in enumerate(noise.mode_scatters())]
        residual = cls(noise, means, totals, [], float(totals[0].trace()), {})
        level = null_level(trials.example.dtype)
        # Rounding grows with the largest eigenvalue, which the norm bounds, and with the energy
        # that centring takes away.
        floors = [
            max(level * float(residual._variation(mode).norm()), 1e-13 * residual.energy)
            for mode in range(len(totals))
        ]
        residual = replace(residual, floors=floors)
        if residual.is_spent:
            raise ValueError(f"X must vary between trials, but all {trials.n_trials} are the same.")
        return residual

    @property
    def counts(self) -> Tensor:
        """Trials per class."""
        return self.noise.trials.counts

    @property
    def nmse(self) -> float:
        """The residual's energy over the data's."""
        return max(0.0, float(self.totals[0].trace()) / self.energy)

    @cached_property
    def spectra(self) -> list[Spectrum]:
        """Each mode's spectrum."""
        return [
            Spectrum.of(S, self._variation(k), self.floors[k]) for k, S in enumerate(self.totals)
        ]

    @property
    def is_spent(self) -> bool:
        """Whether nothing is left to explain."""
        return any(spectrum.n_varying == 0 for spectrum in self.spectra)

    def ranks(self, theta: float) -> tuple[int, ...]:
        """Return each mode's smallest rank whose share of the total scatter exceeds `theta`."""
        if theta == 1:
            return tuple(self.means.shape[:-1])
        return tuple(
            min(1 + sum(share <= theta for share in spectrum.shares), spectrum.n_varying)
            for spectrum in self.spectra
        )

    def within_scatter(self, k: int, U: Subspaces) -> Tensor:
        """Return the paper's `S_{-k,w}`: mode `k`'s, after projection on the other modes."""
        return self.noise.scatter(k, U)

    def between_scatter(self, k: int, U: Subspaces) -> Tensor:
        """Return the paper's `S_{-k,b}`: that of the class means about their plain mean."""
        B = self._contrasts[k]
        others = U.bases[:k] + U.bases[k + 1 :]
        for axis, U_j in enumerate(others[:-1], 2):
            B = mode_product(B, U_j, axis)
        if others:
            B = B.view(-1, B.shape[-1]).mm(others[-1])
        return gram(B.view(self.means.shape[k], -1))

    def principal_bases(self, U: Subspaces) -> list[Tensor]:
        """Return the bases of some subspaces whose vectors have falling total scatter."""
        return [principal_basis(*pair) for pair in zip(U.bases, self.totals, strict=True)]

    def deflated(
        self, U: Factors, A: Factors, totals: list[Tensor], kurtosis: dict[int, float]
    ) -> "Residual":
        """Return what a block leaves, given the total scatters and kurtosis that its fit found."""
        means, noise = self.means - expand(multiply(self.means, U), A), self.noise.deflated(U, A)
        return Residual(noise, means, totals, self.floors, self.energy, kurtosis, self.n_blocks + 1)

    @cached_property
    def _contrasts(self) -> list[Tensor]:
        """For each mode, `sqrt(N_c) (mean_c - mean)` with axes (that mode, classes, others)."""
        contrasts = (self.means - self.means.mean(-1, keepdim=True)) * self.counts.sqrt()
        return [contrasts.movedim((k, -1), (0, 1)).contiguous() for k in range(len(self.totals))]

    def _variation(self, mode: int) -> Tensor:
        """Return the centred total scatter."""
        grand_sum = self.means @ self.counts
        return self.totals[mode] - scatter(grand_sum, mode) / self.noise.trials.n_trials
