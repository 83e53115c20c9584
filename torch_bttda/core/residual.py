"""The residual: what the blocks so far leave of the data, represented by its statistics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, stack, trace
from torch_bttda.core.centred import CentredTrials
from torch_bttda.core.precision import null_level
from torch_bttda.core.scatter import WithinClassStatistics, statistics_type
from torch_bttda.core.subspaces import Spectra
from torch_bttda.core.tensor import Factors, expand, multiply, scatter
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


class BackwardFit(NamedTuple):
    """The (batch, D_k, R_k) weights of Algorithm 1, and a record of each problem's fit."""

    U: Factors
    n_sweeps: list[int]
    converged: list[bool]
    kurtosis: list[dict[int, float]]
    dropped_toeplitz: list[tuple[int, ...]]


class ForwardFit(NamedTuple):
    """The (batch, D_k, R_k) patterns of Algorithm 2, and what deflation needs of that fit.

    `totals` are each mode's total scatters of the reconstruction error. `cross_products` are
    `WithinClassStatistics.cross_products`, if the fit has computed them.
    """

    A: Factors
    totals: list[Tensor]
    converged: list[bool]
    cross_products: Tensor | None


class Problem(NamedTuple):
    """What is known on the host of one problem of a batch.

    Attributes
    ----------
    n_trials : float
        The number of trials, with weights counted as repeats.
    energy : float
        The energy of the data before any block.
    kurtosis : dict
        For each mode, the `KurtosisEstimate` that the previous block ended with.
    blocks : list of BlockFit
        The blocks that have been subtracted.
    """

    n_trials: float
    energy: float
    kurtosis: dict[int, float]
    blocks: list[BlockFit]


@dataclass(frozen=True, eq=False)
class Residual:
    """The paper's `E` for a batch of problems, as class means and within-class statistics.

    Its tensors lie on the device that solves the batch's eigenproblems fastest.

    Attributes
    ----------
    problems : list of Problem
    within : WithinClassStatistics
        Sums over the trials less their class means.
    means : Tensor, shape (batch, D1, ..., DK, classes)
        The class means.
    counts : Tensor, shape (batch, 1, ..., 1, classes)
        The number of trials in each class, with weights counted as repeats.
    totals : list of Tensor, shape (batch, D_k, D_k)
        Each mode's uncentred total scatter, the paper's `S_{k,t}`.
    floors : list of Tensor, shape (batch, 1, 1)
        For each mode, the eigenvalue below which a direction holds only rounding error.
    spectra : list of Spectra
        One for each mode. Empty until `with_spectra` fills it.
    """

    problems: list[Problem]
    within: WithinClassStatistics
    means: Tensor
    counts: Tensor
    totals: list[Tensor]
    floors: list[Tensor]
    spectra: list[Spectra] = field(default_factory=list)

    @classmethod
    def of(cls, sources: Sequence[Trials], n_blocks: int) -> "Residual":
        """Return the residual before the first block: the data. `n_blocks` only estimates costs."""
        shape, example = sources[0].shape, sources[0].example
        check_modes(shape)
        # The model does not depend on the unit, but fourth moments would under- or overflow.
        smallest = 2 * torch.finfo(example.dtype).tiny
        peaks = [max(float(X.summary.peak.max()), smallest) for X in sources]
        scales = [math.ldexp(0.5, math.frexp(peak)[1]) for peak in peaks]
        device = solver_device(example.device, max(shape), len(sources))
        means = [X.summary.means / scale for X, scale in zip(sources, scales, strict=True)]
        class_means = stack(means, device).movedim(1, -1).contiguous()
        counts = stack([X.counts for X in sources], device).view(len(means), *[1] * len(shape), -1)
        within = statistics_type(sources[0], n_blocks).of(
            CentredTrials(sources, scales, class_means)
        )
        within = within.for_solver(device)

        weighted = class_means * counts.sqrt()
        totals = [
            S.to(device) + scatter(weighted, k + 1, start=1)
            for k, S in enumerate(within.mode_scatters())
        ]
        energies, level = trace(totals[0]), null_level(example.dtype)
        # Rounding grows with the largest eigenvalue, which the norm bounds, and with the energy
        # that centring takes away.
        floors = [
            (level * torch.linalg.matrix_norm(S, keepdim=True)).clamp_(min=1e-13 * energies)
            for S in _centred(totals, class_means, counts)
        ]
        facts = zip(counts.flatten(1).sum(1).tolist(), energies.flatten().tolist(), strict=True)
        problems = [Problem(n_trials, energy, {}, []) for n_trials, energy in facts]
        return cls(problems, within, class_means, counts, totals, floors)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one trial."""
        return self.within.trials.shape

    @property
    def modes(self) -> range:
        """The indices of the modes."""
        return range(len(self.totals))

    @property
    def rounding(self) -> float:
        """The relative size of an eigenvalue that is only rounding error, for the data's type."""
        return null_level(self.within.trials.example.dtype)

    def with_spectra(self) -> "Residual":
        """Return the residual with its spectra. Refuses data in which nothing varies."""
        if self.spectra:
            return self
        centred = _centred(self.totals, self.means, self.counts)
        E = replace(self, spectra=list(map(Spectra.of, self.totals, centred, self.floors)))
        if not E.problems[0].blocks and any(map(E.is_exhausted, range(len(E.problems)))):
            n_trials = self.within.trials.n_trials
            raise ValueError(f"X must vary between trials, but all {n_trials} are the same.")
        return E

    def is_exhausted(self, b: int) -> bool:
        """Whether nothing is left to explain in problem `b`."""
        return any(spectra.n_varying[b] == 0 for spectra in self.spectra)

    def ranks(self, b: int, theta: float) -> tuple[int, ...]:
        """Return each mode's smallest rank whose share of the total scatter exceeds `theta`."""
        return self.shape if theta == 1 else tuple(mode.rank(b, theta) for mode in self.spectra)

    def take(self, rows: list[int]) -> "Residual":
        """Return some problems, which may repeat, as a batch that is independent of this one."""
        device = solver_device(self.within.trials.example.device, max(self.shape), len(rows))
        index = torch.tensor(rows, device=self.means.device)

        def take(batch: Tensor) -> Tensor:
            return batch.index_select(0, index).to(device)

        return Residual(
            [self.problems[b] for b in rows],
            self.within.take(rows).for_solver(device),
            take(self.means),
            take(self.counts),
            list(map(take, self.totals)),
            list(map(take, self.floors)),
            [
                Spectra([values[b] for b in rows], take(axes), [n_varying[b] for b in rows])
                for values, axes, n_varying in self.spectra
            ],
        )

    def deflated(self, R: BatchRanks, backward: BackwardFit, forward: ForwardFit) -> "Residual":
        """Return the residual after subtracting each problem's new block of ranks `R`."""
        U, A = backward.U, forward.A
        means = self.means - expand(multiply(self.means, U, start=1), A, start=1)
        energies = trace(forward.totals[0]).flatten().tolist()
        # The solver has the strongest column last, and the padding first.
        weights, patterns = ([factor.flip(2) for factor in factors] for factors in (U, A))
        problems = []
        for b, (n_trials, energy, _, blocks) in enumerate(self.problems):
            block = BlockFit(
                [U_k[b, :, :R_k] for U_k, R_k in zip(weights, R[b], strict=True)],
                [A_k[b, :, :R_k] for A_k, R_k in zip(patterns, R[b], strict=True)],
                backward.n_sweeps[b],
                backward.converged[b] and forward.converged[b],
                max(0.0, energies[b] / energy),
                backward.dropped_toeplitz[b],
            )
            problems.append(Problem(n_trials, energy, backward.kurtosis[b], [*blocks, block]))
        within = self.within.deflated(U, A, forward.cross_products)
        return Residual(problems, within, means, self.counts, forward.totals, self.floors)


def _centred(totals: list[Tensor], means: Tensor, counts: Tensor) -> list[Tensor]:
    """Return each mode's scatter about the mean trial, given its uncentred one."""
    grand_mean = (means * counts).sum(-1) / counts.sum(-1).sqrt()
    return [S - scatter(grand_mean, k + 1, start=1) for k, S in enumerate(totals)]
