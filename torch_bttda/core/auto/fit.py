"""The automatic fit: from trials to blocks, and to the calibrated logits of their cores."""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.auto.calibration import calibrate
from torch_bttda.core.auto.discriminant import fit_discriminants
from torch_bttda.core.auto.folds import Columns, joined, squared_norms
from torch_bttda.core.auto.noise import WhitenedTrials, weighted, whiten
from torch_bttda.core.auto.prior import N_SWEEPS, kernels, looks_ordered
from torch_bttda.core.bttda import fit_patterns
from torch_bttda.core.hoda_backward import fix_signs
from torch_bttda.core.lda import Discriminant
from torch_bttda.core.precision import one_thread_if
from torch_bttda.core.residual import BlockFit
from torch_bttda.core.scatter import MAX_MOMENTS
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import (
    Factors,
    PrincipalAxes,
    expand,
    gram,
    joined_cores,
    mode_product,
    multiply,
    reciprocal,
    scatter,
    spectrum,
)
from torch_bttda.data.arrays import check_modes
from torch_bttda.data.devices import HOST_CHUNK, to_host, widen
from torch_bttda.data.trials import Trials, trials_in_memory

# The share of the discriminant's energy that each truncation of its ranks may discard.
TRUNCATION = 0.01
# A contrast of classes that separates held-out trials by more than so many standard errors is real.
CHANCE = 2.0
# The blocks may have as many features as there are trials, within these limits.
MIN_FEATURES, MAX_FEATURES, FEATURES_PER_CLASS = 256, 2048, 12
# The calibration counts a trial in full up to this many times the median power.
OUTLIER = 4.0

BlockRanks = Sequence[Sequence[int]]


class AutoFit(NamedTuple):
    """The blocks, the head on their joined cores, and the cores' robust means and deviations."""

    blocks: list[BlockFit]
    head: Discriminant
    mean: Tensor
    deviation: Tensor


class _Products(NamedTuple):
    """Weighted sums over the centred trials, in float64."""

    cross: Tensor  # (features, entries): the products of the blocks' projections and the trials
    energy: float


def fit_auto(trials: Trials, ordered: Container[int] | None, ranks: BlockRanks = ()) -> AutoFit:
    """Fit blocks and a calibrated head without settings.

    Parameters
    ----------
    trials : Trials
    ordered : container of int, or None
        The modes, counted from 0, along which the signal may be smooth. None detects them.
    ranks : sequence of sequence of int
        Each block's ranks from an earlier automatic fit, to keep. By default the data choose them.

    Returns
    -------
    AutoFit
        In float64 on the host.
    """
    check_modes(trials.shape)
    priors = trials.priors
    # As repeats, class weights would pass a rare class's noise off as signal.
    if _has_only_class_weights(trials):
        trials = replace(trials, weights=None)
    with one_thread_if(trials.n_trials * trials.example.numel() < 2**19):
        data = whiten(trials)
        candidates = [
            kernels(noise, looks_ordered(noise) if ordered is None else k in ordered)
            for k, noise in enumerate(data.modes)
        ]
        W = fit_discriminants(data, candidates)
        weights, cores = _decompose(W[0], _balanced(W, data), data, ranks)
        # The held-out trials took part in the whitening, so new trials will have larger scores.
        of_folds = W[1:] / math.prod(1 - noise.leverage for noise in data.modes)
        of_folds = expand(of_folds, data.whitening, start=2)
        moments, (scores, classes, counted) = _last_pass(data, weights, of_folds)
        slope, bias = calibrate(scores, classes, priors, counted)
        blocks, deviation = _fit_patterns(data, weights, moments)
    patterns = [block.patterns for block in blocks]
    head = Discriminant(slope * _after_deflation(cores, weights, patterns), bias)
    return AutoFit(blocks, head, joined_cores(data.mean[None], weights, patterns)[0], deviation)


def fit_auto_patterns(trials: Trials, weights: Sequence[Factors]) -> list[BlockFit]:
    """Fit only the patterns as `fit_auto` does, given each block's weights in float64."""
    data = whiten(trials)
    moments, _ = _last_pass(data, weights, torch.zeros_like(data.sums))
    return _fit_patterns(data, weights, moments)[0]


def _has_only_class_weights(trials: Trials) -> bool:
    """Whether there are weights, and all trials of each class have the same."""
    if trials.weights is None:
        return False
    if_equal = (trials.counts.square() / torch.tensor(trials.sizes).clamp(min=1)).sum()
    return bool(trials.gather_weights().square().sum() <= if_equal * (1 + 1e-9))


def _balanced(W: Tensor, data: WhitenedTrials) -> Tensor:
    """Weigh the discriminant's contrasts of classes by how much their blocks matter.

    `W` is what `fit_discriminants` returns. The result is (classes, D1, ..., DK).
    """
    # Each class counts as much as it has trials, since the weights of a rare class are noisy.
    n_trials = float(data.counts.sum())
    roots = (data.counts.sum(0) / n_trials).sqrt()
    if len(roots) == 2:  # there is only one contrast
        return weighted(W[0], roots)
    balanced = W.flatten(2) * roots[:, None]
    energies, contrasts = spectrum(gram(balanced))
    directions = contrasts.mT @ balanced * reciprocal(energies.sqrt())[:, :, None]
    # One easy class may have nearly all the energy, and what tells the others apart would then be
    # dropped. So a contrast counts in full if it clearly separates held-out trials.
    sums = multiply(data.sums, data.whitening, start=2).flatten(2) / roots[:, None]
    separations = (directions[1:] * (contrasts[1:].mT @ sums)).sum((0, 2)) / n_trials
    certain = (separations * math.sqrt(n_trials) / CHANCE - 1).clamp(max=1)
    sizes = (energies[0] * reciprocal(energies[0, 0])).sqrt().maximum(certain)
    return (directions[0] * sizes[:, None]).view_as(W[0])


def _decompose(
    W: Tensor, balanced: Tensor, data: WhitenedTrials, given: BlockRanks
) -> tuple[list[Factors], list[Tensor]]:
    """Write the whitened discriminant, (classes, D1, ..., DK), as a sum of blocks.

    Each block is one singular vector of the first mode, with a truncated higher-order SVD of its
    share of the other modes. They are those of `balanced`. Returns their orthonormal weights and
    their (classes, R1, ..., RK) coefficients, both for trials that are not whitened.
    """
    energies, sources = spectrum(scatter(balanced, 1))
    given = given[: len(energies)]  # blocks from the paper's solver may outnumber the sources
    n_blocks = len(given) or _rank(energies, TRUNCATION * float(energies.sum()))
    slices = mode_product(balanced, sources[:, :n_blocks], 1)
    spectra = [
        [spectrum(scatter(slices[:, b], k)) for k in range(1, W.ndim - 1)] for b in range(n_blocks)
    ]
    by_block = [[values for values, _ in block] for block in spectra]
    ranks = [block[1:] for block in given] or _choose_ranks(energies, by_block, data.trials)

    weights: list[Factors] = []
    cores = []
    for b, block_ranks in enumerate(ranks):
        others = (V[:, :R] for (_, V), R in zip(spectra[b], block_ranks, strict=True))
        bases = [sources[:, b : b + 1], *others]
        filters = [L @ V for L, V in zip(data.whitening, bases, strict=True)]
        weights.append([fix_signs(torch.linalg.qr(F).Q[None])[0] for F in filters])
        change = [F.T @ U for F, U in zip(filters, weights[-1], strict=True)]
        cores.append(multiply(multiply(W, bases, start=1), change, start=1))
    return weights, cores


def _choose_ranks(energies: Tensor, by_block: list[list[Tensor]], trials: Trials) -> BlockRanks:
    """Return the ranks in all modes but the first, of the blocks that are worth keeping.

    `energies` is the spectrum of the first mode, and `by_block` has those of the other modes.
    """
    # The patterns need every feature's product with every entry, which must fit in memory.
    wanted = max(MIN_FEATURES, float(trials.counts.sum()))
    most = min(wanted, MAX_FEATURES, MAX_MOMENTS / trials.example.numel())
    budget = max(most, FEATURES_PER_CLASS * len(trials.classes))
    negligible = TRUNCATION * float(energies.sum())
    while True:
        n_blocks = _rank(energies, negligible)
        ranks = [[_rank(mode, negligible / n_blocks) for mode in b] for b in by_block[:n_blocks]]
        if sum(map(math.prod, ranks)) <= budget:
            return ranks
        negligible *= 1.25


def _rank(energies: Tensor, negligible: float) -> int:
    """Return how many of some falling energies to keep, so that the rest is negligible."""
    return max(1, int((energies.flip(0).cumsum(0) > negligible).sum()))


def _last_pass(
    data: WhitenedTrials, weights: Sequence[Factors], of_folds: Tensor
) -> tuple[_Products, list[Tensor]]:
    """Return the sums for the patterns, and the held-out scores, classes and weights.

    `of_folds` is (folds, classes, D1, ..., DK): the discriminant that was fitted without each fold.
    """
    trials, (n_folds, n_classes) = data.trials, of_folds.shape[:2]
    origin = trials.like(data.mean)
    discriminants = trials.like(of_folds.reshape(n_folds * n_classes, -1).T)
    # The first mode's filters of all blocks are applied at once, since that reads all the data.
    first = trials.like(torch.cat([U[0] for U in weights], 1))
    others = [[trials.like(U_k) for U_k in U[1:]] for U in weights]
    n_features = sum(math.prod(U_k.shape[1] for U_k in U) for U in weights)
    columns = Columns()

    def measure() -> Iterator[list[Tensor]]:
        size = n_features, origin.numel()
        cross = torch.zeros(size, dtype=torch.float64, device=trials.sums_device)
        energy = torch.zeros((), dtype=torch.float64)
        for chunk in data.locator.read(joined(trials)):
            centred, robust = chunk.X - origin, data.robust_weights[chunk.indices]
            scores = to_host(centred.flatten(1) @ discriminants).view(-1, n_folds, n_classes)
            held_out = scores[torch.arange(len(scores)), chunk.folds]
            counted = chunk.sample_weights * (OUTLIER * robust).clamp(max=1)
            columns.append(held_out, chunk.classes, counted)

            E = weighted(centred, (chunk.sample_weights * robust).sqrt())
            sources = mode_product(E, first, 1)
            projections = [
                multiply(sources[:, b], U, start=1).reshape(len(E), -1)
                for b, U in enumerate(others)
            ]
            cross.addmm_(widen(torch.cat(projections, 1)).T, widen(E.flatten(1)))
            energy += squared_norms(E).sum()
        yield [cross, energy]

    cross, energy = trials.total(measure())
    # The solver's many small steps gain nothing on a device unless the products are large.
    cross = cross.cpu() if cross.numel() <= HOST_CHUNK else cross
    return _Products(cross, float(energy)), columns.gathered(trials)


def _fit_patterns(
    data: WhitenedTrials, weights: Sequence[Factors], moments: _Products
) -> tuple[list[BlockFit], Tensor]:
    """Return the blocks with the paper's patterns of the centred trials, and the cores' deviations.

    The forward model depends on the trials only through their products with the projections. So
    it is fitted on a few surrogate trials with the same products, without reading the real ones.
    """
    cross = moments.cross.view(-1, *data.trials.shape)
    filters = [[U_k.to(cross.device) for U_k in U] for U in weights]
    products = torch.cat([multiply(cross, U, start=1).flatten(1) for U in filters], 1)
    gains = reciprocal(products.diagonal().sqrt())
    whitening = gains[:, None] * PrincipalAxes.of(products * gains * gains[:, None]).whitening()
    surrogates = torch.tensordot(whitening.T, cross, 1)
    # A trial of zeros changes no product, but makes even a single surrogate differ from the mean.
    surrogates = torch.cat([surrogates, torch.zeros_like(cross[:1])])
    one_class = torch.zeros(len(surrogates), dtype=torch.int64)
    fits = fit_patterns(
        trials_in_memory(surrogates, one_class, data.trials.classes[:1]), weights, Settings()
    )

    share = float(surrogates.square().sum()) / moments.energy
    blocks = [
        fit._replace(n_sweeps=N_SWEEPS, converged=True, nmse=max(0.0, 1 - share * (1 - fit.nmse)))
        for fit in fits
    ]
    patterns = [[A_k.to(cross.device) for A_k in block.patterns] for block in blocks]
    features = joined_cores(surrogates, filters, patterns)
    return blocks, (features.square().sum(0).cpu() / data.counts.sum()).sqrt()


def _after_deflation(
    cores: Sequence[Tensor], weights: Sequence[Factors], patterns: Sequence[Factors]
) -> Tensor:
    """Turn coefficients of the blocks' projections into those of their cores, (features, classes).

    A block sees the trial less what the earlier blocks reconstruct. Their coefficients make up
    for that, so the discriminant does not depend on the patterns.
    """
    later = torch.zeros_like(expand(cores[0], weights[0], start=1))
    coefficients = []
    for G, U, A in zip(cores[::-1], weights[::-1], patterns[::-1], strict=True):
        coefficients.append((G + multiply(later, A, start=1)).flatten(1))
        later += expand(G, U, start=1)
    return torch.cat(coefficients[::-1], 1).T
