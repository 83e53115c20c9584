"""The residual: what the blocks so far leave of the data, represented by its statistics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, column, contract, stack, unpadded_factors
from torch_bttda.core.precision import null_level
from torch_bttda.core.scatter import WithinClassStatistics, within_class_statistics
from torch_bttda.core.subspaces import Spectrum, mode_spectra
from torch_bttda.core.tensor import Factors, scatter, trials_last
from torch_bttda.data.arrays import check_modes
from torch_bttda.data.devices import solver_device
from torch_bttda.data.trials import Trials


class BlockFit(NamedTuple):
    """One fitted block, in float64. `nn.block.Block` documents the fields."""

    weights: Factors
    patterns: Factors
    n_sweeps: int
    converged: bool
    nmse: float
    dropped_toeplitz: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class Residual:
    """The paper's `E` for one problem, as class means and within-class statistics.

    Attributes
    ----------
    within : WithinClassStatistics
        Sums over the trials less their class means.
    means : Tensor, shape (D1, ..., DK, classes)
        The class means.
    totals : list of Tensor, shape (D_k, D_k)
        Each mode's uncentred total scatter, the paper's `S_{k,t}`.
    floors : list of float
        For each mode, the eigenvalue below which a direction holds only rounding error.
    energy : float
        The energy of the data before any block.
    kurtosis : dict
        For each mode, the `KurtosisEstimate` that the previous block ended with.
    blocks : list of BlockFit
        The blocks that have been subtracted.
    spectra : list of Spectrum
        One for each mode. Empty until `ResidualBatch.with_spectra` fills it.
    """

    within: WithinClassStatistics
    means: Tensor
    totals: list[Tensor]
    floors: list[float]
    energy: float
    kurtosis: dict[int, float] = field(default_factory=dict)
    blocks: list[BlockFit] = field(default_factory=list)
    spectra: list[Spectrum] = field(default_factory=list)

    @classmethod
    def of(cls, trials: Trials, n_blocks: int) -> "Residual":
        """Return the residual before the first block: the data. `n_blocks` only estimates costs."""
        check_modes(trials.shape)
        # The model does not depend on the unit, but fourth moments would under- or overflow.
        peak = max(float(trials.summary.peak.max()), 2 * torch.finfo(trials.example.dtype).tiny)
        scale = math.ldexp(0.5, math.frexp(peak)[1])
        within = within_class_statistics(trials, scale, n_blocks)
        means = trials_last(trials.summary.means) / scale
        weighted, grand_mean = means * trials.counts.sqrt(), means @ trials.counts
        totals = [S.cpu() + scatter(weighted, k) for k, S in enumerate(within.mode_scatters())]
        level, energy = null_level(trials.example.dtype), float(totals[0].trace())
        # Rounding grows with the largest eigenvalue, which the norm bounds, and with the energy
        # that centring takes away.
        norms = [
            (S - scatter(grand_mean, k) / trials.counts.sum()).norm() for k, S in enumerate(totals)
        ]
        floors = [max(level * float(norm), 1e-13 * energy) for norm in norms]
        return cls(within, means, totals, floors, energy)

    @property
    def is_exhausted(self) -> bool:
        """Whether nothing is left to explain."""
        return any(spectrum.n_varying == 0 for spectrum in self.spectra)

    def for_solver(self, device: torch.device) -> "Residual":
        """Return the residual with its statistics where they best serve a solver on a device."""
        within = self.within.for_solver(device)
        return self if within is self.within else replace(self, within=within)

    def ranks(self, theta: float) -> tuple[int, ...]:
        """Return each mode's smallest rank whose share of the total scatter exceeds `theta`."""
        if theta == 1:
            return tuple(self.means.shape[:-1])
        return tuple(
            min(1 + sum(share <= theta for share in spectrum.shares), spectrum.n_varying)
            for spectrum in self.spectra
        )


class ResidualBatch:
    """Residuals of one shape, stacked on the device that solves their eigenproblems fastest.

    Attributes
    ----------
    items : list of Residual
        One for each problem.
    means, totals, floors : Tensor, or one for each mode
        Those of `Residual`, with a leading batch axis.
    counts : Tensor, shape (batch, 1, ..., 1, classes)
        The number of trials in each class, with weights counted as repeats.
    rounding : float
        The relative size of an eigenvalue that is only rounding error, for the data's type.
    """

    def __init__(self, items: Sequence[Residual]) -> None:
        trials = items[0].within.trials
        self.shape = trials.shape
        self.device = solver_device(trials.example.device, max(self.shape), len(items))
        self.items = [E.for_solver(self.device) for E in items]
        self.rounding = null_level(trials.example.dtype)
        self.means = stack([E.means for E in items], self.device)
        self.totals = [stack([E.totals[k] for E in items], self.device) for k in self.modes]
        self.floors = [column([E.floors[k] for E in items], self.means) for k in self.modes]
        counts = stack([E.within.trials.counts for E in items], self.device)
        self.counts = counts.view(len(items), *[1] * len(self.shape), -1)

    @property
    def modes(self) -> range:
        """The indices of the modes."""
        return range(len(self.shape))

    def with_spectra(self) -> list[Residual]:
        """Return the residuals with their spectra. Refuses data in which nothing varies."""
        grand_mean = (self.means * self.counts).sum(-1) / self.counts.sum(-1).sqrt()
        by_mode = []
        for k, total in enumerate(self.totals):
            fibres = grand_mean.movedim(k + 1, 1).reshape(len(total), self.shape[k], -1)
            by_mode.append(
                mode_spectra(total, total.baddbmm(fibres, fibres.mT, alpha=-1), self.floors[k])
            )
        items = [
            replace(E, spectra=spectra) for E, *spectra in zip(self.items, *by_mode, strict=True)
        ]
        if same := [E.within.trials.n_trials for E in items if E.is_exhausted and not E.blocks]:
            raise ValueError(f"X must vary between trials, but all {same[0]} are the same.")
        return items

    def deflated(
        self, R: BatchRanks, backward: "BackwardFit", forward: "ForwardFit"
    ) -> list[Residual]:
        """Return each problem's residual after subtracting its new block of ranks `R`."""
        U, A, shape = backward.U, forward.A, self.means.shape
        cores = contract(self.means, U).reshape(shape[0], shape[-1], -1).mT
        reconstructed = contract(cores, [A_k.mT for A_k in A]).reshape(shape[0], shape[-1], -1).mT
        means = self.means - reconstructed.reshape(shape)
        energies = forward.totals[0].diagonal(dim1=1, dim2=2).sum(1).tolist()
        residuals = []
        for b, E in enumerate(self.items):
            weights, patterns = unpadded_factors(U, b, R[b]), unpadded_factors(A, b, R[b])
            block = BlockFit(
                [U_k.flip(1) for U_k in weights],  # the solver has the strongest column last
                [A_k.flip(1) for A_k in patterns],
                backward.n_sweeps[b],
                backward.converged[b] and forward.converged[b],
                max(0.0, energies[b] / E.energy),
                backward.dropped_toeplitz[b],
            )
            cross = forward.cross_products[b] if forward.cross_products else None
            within, blocks = E.within.deflated(weights, patterns, cross), [*E.blocks, block]
            totals, kurtosis = [total[b] for total in forward.totals], backward.kurtosis[b]
            residuals.append(
                Residual(within, means[b], totals, E.floors, E.energy, kurtosis, blocks)
            )
        return residuals


class BackwardFit(NamedTuple):
    """The (batch, D_k, R_k) weights of Algorithm 1, and a record of each problem's fit."""

    U: Factors
    n_sweeps: list[int]
    converged: list[bool]
    kurtosis: list[dict[int, float]]
    dropped_toeplitz: list[tuple[int, ...]]


class ForwardFit(NamedTuple):
    """The (batch, D_k, R_k) patterns of Algorithm 2, and what deflation needs of that fit.

    `totals` are each mode's total scatters of the reconstruction error. `cross_products` are each
    problem's `WithinClassStatistics.cross_products`, if the fit has computed them.
    """

    A: Factors
    totals: list[Tensor]
    converged: list[bool]
    cross_products: list[Tensor] | None
