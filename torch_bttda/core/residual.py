"""What the blocks so far have left of the data, known through its sums."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, column, contract, own_factors, stack
from torch_bttda.core.precision import null_level
from torch_bttda.core.scatter import Noise
from torch_bttda.core.shortcuts.moments import choose_noise
from torch_bttda.core.shortcuts.spectrum import Spectrum, spectra
from torch_bttda.core.subspaces import Subspaces
from torch_bttda.core.tensor import Factors, scatter, trials_last
from torch_bttda.data.arrays import check_modes
from torch_bttda.data.devices import solver_device
from torch_bttda.data.trials import Trials


class BlockFit(NamedTuple):
    """One fitted block, in float64."""

    weights: Factors
    patterns: Factors
    n_sweeps: int
    converged: bool
    nmse: float


@dataclass(frozen=True, eq=False)
class Residual:
    """The paper's `E` for one problem, as noise and class means in float64.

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
    blocks : list of BlockFit
        Those that have been taken away.
    spectra : list of Spectrum
        Each mode's, once `with_spectra` has been called.
    """

    noise: Noise
    means: Tensor
    totals: list[Tensor]
    floors: list[float]
    energy: float
    kurtosis: dict[int, float] = field(default_factory=dict)
    blocks: list[BlockFit] = field(default_factory=list)
    spectra: list[Spectrum] = field(default_factory=list)

    @classmethod
    def of(cls, trials: Trials, n_blocks: int) -> "Residual":
        """Start from the data themselves, for a fit of about `n_blocks` blocks."""
        check_modes(trials.shape)
        # The model does not depend on the unit, but fourth moments would under- or overflow.
        peak = max(float(trials.summary.peak.max()), 2 * torch.finfo(trials.example.dtype).tiny)
        scale = math.ldexp(0.5, math.frexp(peak)[1])
        noise = choose_noise(trials, scale, n_blocks)
        means = trials_last(trials.summary.means) / scale
        weighted, grand = means * trials.counts.sqrt(), means @ trials.counts
        totals = [S.cpu() + scatter(weighted, k) for k, S in enumerate(noise.mode_scatters())]
        level, energy = null_level(trials.example.dtype), float(totals[0].trace())
        # Rounding grows with the largest eigenvalue, which the norm bounds, and with the energy
        # that centring takes away.
        norms = [(S - scatter(grand, k) / trials.counts.sum()).norm() for k, S in enumerate(totals)]
        floors = [max(level * float(norm), 1e-13 * energy) for norm in norms]
        return cls(noise, means, totals, floors, energy)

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


class Residuals:
    """A batch of residuals of one shape, stacked where their eigenproblems are best solved."""

    def __init__(self, items: Sequence[Residual]) -> None:
        trials = items[0].noise.trials
        self.items, self.shape = items, trials.shape
        self.device = solver_device(trials.example.device, max(self.shape), len(items))
        self.rounding = null_level(trials.example.dtype)
        self.means = stack([E.means for E in items], self.device)
        self.totals = [stack([E.totals[k] for E in items], self.device) for k in self.modes]
        self.floors = [column([E.floors[k] for E in items], self.means) for k in self.modes]
        counts = stack([E.noise.trials.counts for E in items], self.device)
        self.counts = counts.view(len(items), *[1] * len(self.shape), -1)
        self._contrasts: dict[int, Tensor] = {}

    @property
    def modes(self) -> range:
        """The numbers of the modes."""
        return range(len(self.shape))

    def with_spectra(self) -> list[Residual]:
        """Return the residuals with their spectra. Refuses data in which nothing varies."""
        grand = (self.means * self.counts).sum(-1) / self.counts.sum(-1).sqrt()
        by_mode = []
        for k, total in enumerate(self.totals):
            fibres = grand.movedim(k + 1, 1).reshape(len(total), self.shape[k], -1)
            by_mode.append(
                spectra(total, total.baddbmm(fibres, fibres.mT, alpha=-1), self.floors[k])
            )
        items = [replace(E, spectra=own) for E, *own in zip(self.items, *by_mode, strict=True)]
        if same := [E.noise.trials.n_trials for E in items if E.is_spent and not E.blocks]:
            raise ValueError(f"X must vary between trials, but all {same[0]} are the same.")
        return items

    def within_scatter(self, k: int, U: Subspaces) -> Tensor:
        """Return the paper's `S_{-k,w}`: mode `k`'s, after projection on the other modes."""
        scatters = [self.items[b].noise.scatter(k, U.of_problem(b)) for b in U.rows[k].numbers]
        return stack(scatters, self.device)

    def between_scatter(self, k: int, U: Subspaces) -> Tensor:
        """Return the paper's `S_{-k,b}`: that of the class means about their plain mean."""
        if k not in self._contrasts:
            contrasts = (self.means - self.means.mean(-1, keepdim=True)) * self.counts.sqrt()
            self._contrasts[k] = contrasts.movedim(k + 1, -2).contiguous()
        take = U.rows[k].take
        B = contract(take(self._contrasts[k]), [take(U.bases[j]) for j in self.modes if j != k])
        B = B.reshape(B.shape[0], self.shape[k], -1)
        return B.bmm(B.mT)

    def deflated(self, R: BatchRanks, backward: "Backward", forward: "Forward") -> list[Residual]:
        """Return what each problem's new block leaves."""
        U, A, shape = backward.U, forward.A, self.means.shape
        cores = contract(self.means, U).reshape(shape[0], shape[-1], -1).mT
        rebuilt = contract(cores, [A_k.mT for A_k in A]).reshape(shape[0], shape[-1], -1).mT
        means = self.means - rebuilt.reshape(shape)
        energies = forward.totals[0].diagonal(dim1=1, dim2=2).sum(1).tolist()
        rest = []
        for b, E in enumerate(self.items):
            factors = own_factors(U, b, R[b]), own_factors(A, b, R[b])
            converged, nmse = backward.converged[b] and forward.converged[b], energies[b] / E.energy
            falling = ([factor.flip(1) for factor in part] for part in factors)
            block = BlockFit(
                next(falling), next(falling), backward.n_sweeps[b], converged, max(0.0, nmse)
            )
            totals = [total[b] for total in forward.totals]
            noise, blocks = E.noise.deflated(*factors), [*E.blocks, block]
            rest.append(
                Residual(noise, means[b], totals, E.floors, E.energy, backward.kurtosis[b], blocks)
            )
        return rest


class Backward(NamedTuple):
    """A batch's (batch, D_k, R_k) weights, and for each problem how their fit went."""

    U: Factors
    n_sweeps: list[int]
    converged: list[bool]
    kurtosis: list[dict[int, float]]


class Forward(NamedTuple):
    """A batch's patterns, the total scatters of their error, and which problems converged."""

    A: Factors
    totals: list[Tensor]
    converged: list[bool]
