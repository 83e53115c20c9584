"""What the blocks so far have left of the data, known through its sums."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.precision import null_level
from torch_bttda.core.scatter import Noise, choose_noise
from torch_bttda.core.tensor import Factors, expand, multiply, scatter, trials_last
from torch_bttda.inputs.arrays import check_modes
from torch_bttda.inputs.trials import Trials


class Spectrum(NamedTuple):
    """A mode's total scatter, and the part of the mode in which trials differ."""

    shares: list[float]  # cumulative, of the total scatter
    axes: Tensor  # (D, D): the directions that vary, by falling total scatter; then the others
    n_varying: int


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual, as noise and class means. All is in float64 on the host.

    Attributes
    ----------
    noise : Noise
        Sums over the trials less their class means.
    means : Tensor, shape (D1, ..., DK, classes)
    totals : list of Tensor, shape (D_k, D_k)
        Each mode's uncentred total scatter.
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
        # The norm stands in for the largest eigenvalue. Centring the totals rounds as well.
        floors = [
            max(level * float(residual._variation(mode).norm()), 1e-13 * residual.energy)
            for mode in range(len(totals))
        ]
        return replace(residual, floors=floors)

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
        return [self._spectrum(mode) for mode in range(len(self.totals))]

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

    def deflated(self, weights: Factors, patterns: Factors, totals: list[Tensor]) -> "Residual":
        """Return what a block leaves, given the total scatters that its forward fit found."""
        means = self.means - expand(multiply(self.means, weights), patterns)
        noise = self.noise.deflated(weights, patterns)
        return replace(self, noise=noise, means=means, totals=totals, n_blocks=self.n_blocks + 1)

    def _variation(self, mode: int) -> Tensor:
        """Return the centred total scatter."""
        grand_sum = self.means @ self.counts
        return self.totals[mode] - scatter(grand_sum, mode) / self.noise.trials.n_trials

    def _spectrum(self, mode: int) -> Spectrum:
        total, variation = self.totals[mode], self._variation(mode)
        values, axes = torch.linalg.eigh(total)
        shares = (values.flip(0).cumsum(0) / values.sum()).tolist()
        # With the floor taken off, a factorisation that succeeds does prove full rank.
        variation.diagonal().sub_(self.floors[mode])
        if not torch.linalg.cholesky_ex(variation).info:
            return Spectrum(shares, axes.flip(1), len(total))
        values, axes = torch.linalg.eigh(variation)
        varying, constant = axes[:, values > 0], axes[:, values <= 0]
        axes = torch.cat([principal_basis(varying, total), principal_basis(constant, total)], 1)
        return Spectrum(shares, axes, varying.shape[1])


def principal_basis(U: Tensor, total: Tensor) -> Tensor:
    """Rotate an orthonormal basis within its span, to falling total scatter."""
    if U.shape[1] <= 1:
        return U
    return U @ torch.linalg.eigh(U.T @ total @ U).eigenvectors.flip(1)
