"""BTTDA: one HODA block after another, each fitted on the residual of those before it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from torch_bttda.core.batch import stack
from torch_bttda.core.hoda_backward import hoda_backward
from torch_bttda.core.hoda_forward import hoda_forward
from torch_bttda.core.precision import one_thread_if, untracked
from torch_bttda.core.residual import BackwardFit, BlockFit, Residual
from torch_bttda.core.scatter import statistics_type
from torch_bttda.core.settings import THETA, Settings
from torch_bttda.core.tensor import Factors
from torch_bttda.data.trials import Trials

# The most bytes for a batch's centred trials on a CPU. Larger tensors are mapped anew by the
# system for each batch, and their page faults cost more than the shared calls save.
HOST_COPY = 2**25


class Decomposition(NamedTuple):
    """The blocks of set `source` of the trials, and all values of `theta` that lead to them."""

    source: int
    thetas: list[float]
    blocks: list[BlockFit]


class _Branch(NamedTuple):
    """An unfinished decomposition: the row of its residual in a batch, and its next ranks."""

    source: int
    thetas: list[float]
    row: int = 0
    ranks: tuple[int, ...] = ()


def bttda(
    sources: Sequence[Trials], thetas: Sequence[float], settings: Settings
) -> list[Decomposition]:
    """Algorithm 3 of the paper, for several sets of trials and values of `theta` at once.

    Parameters
    ----------
    sources : sequence of Trials
        Sets of trials, such as the folds of a search. Those that are alike share a batch.
    thetas : sequence of float
        The values of `theta` to fit each set with. Ranks in the settings overrule them.
    settings : Settings
        The number of blocks, the regularisation and the stopping rule.

    Returns
    -------
    list of Decomposition
        In no particular order. One has fewer blocks than asked if nothing was left to explain.
    """
    n_fits, finished = settings.n_blocks * len(thetas), []
    for numbers in _batches(sources, n_fits):
        with untracked(sources[numbers[0]].example):
            batch, branches = (
                [sources[n] for n in numbers],
                [_Branch(n, [*thetas]) for n in numbers],
            )
            finished += list(_add_blocks(Residual.of(batch, n_fits), branches, settings))
    return finished


def _add_blocks(
    E: Residual, branches: list[_Branch], settings: Settings
) -> Iterator[Decomposition]:
    """Run the paper's loop over blocks on a batch, which has one problem for each of `branches`."""
    capacity = E.within.batch_capacity(E.within.trials)
    for _ in range(len(E.problems[0].blocks), settings.n_blocks):
        E = E.with_spectra()
        branches, exhausted = _choose_ranks(E, branches, settings)
        yield from exhausted
        while len(branches) > capacity:  # a search has branched into more than one batch
            part, branches = branches[:capacity], branches[capacity:]
            yield from _add_blocks(E.take([branch.row for branch in part]), part, settings)
        if not branches:
            return
        rows, R = [branch.row for branch in branches], [branch.ranks for branch in branches]
        E = E if rows == list(range(len(E.problems))) else E.take(rows)

        with one_thread_if(E.within.is_small):
            backward = hoda_backward(E, R, settings)
            E = E.deflated(R, backward, hoda_forward(E, backward.U, settings))
    for branch, problem in zip(branches, E.problems, strict=True):
        yield Decomposition(branch.source, branch.thetas, problem.blocks)


def _choose_ranks(
    E: Residual, branches: list[_Branch], settings: Settings
) -> tuple[list[_Branch], list[Decomposition]]:
    """Return the branches that need another block, with its ranks, and the exhausted ones.

    Values of `theta` share a branch for as long as their ranks agree, and split it otherwise.
    """
    given, unfinished, exhausted = settings.given_ranks(E.shape), [], []
    for row, ((source, thetas, *_), problem) in enumerate(zip(branches, E.problems, strict=True)):
        if E.is_exhausted(row):
            exhausted.append(Decomposition(source, thetas, problem.blocks))
            continue
        by_ranks: dict[tuple[int, ...], list[float]] = {}
        for theta in thetas:
            ranks = given[len(problem.blocks)] if given else E.ranks(row, theta)
            by_ranks.setdefault(ranks, []).append(theta)
        unfinished += [_Branch(source, own, row, ranks) for ranks, own in by_ranks.items()]
    # Branches of similar `theta` have similar ranks, and so waste the least on padding.
    return sorted(unfinished, key=lambda branch: branch.thetas[0]), exhausted


def _batches(sources: Sequence[Trials], n_fits: int) -> Iterator[list[int]]:
    """Yield the indices of sets that are alike and few enough to form one batch."""
    alike: dict[object, list[int]] = {}
    for n, X in sorted(enumerate(sources), key=lambda pair: -pair[1].n_trials):
        kind = X.shape, len(X.sizes), X.example.dtype, X.example.device, statistics_type(X, n_fits)
        alike.setdefault(kind if X.resident and not X.distributed else n, []).append(n)
    for numbers in alike.values():
        while numbers:
            largest = sources[numbers[0]]
            size = statistics_type(largest, n_fits).batch_capacity(largest)
            if largest.example.is_cpu:
                size = min(size, max(1, HOST_COPY // (largest.n_trials * largest.example.nbytes)))
            # Smaller sets are padded to the largest, which must not cost more than they do.
            batch = [n for n in numbers[:size] if 2 * sources[n].n_trials >= largest.n_trials]
            numbers = numbers[len(batch) :]
            yield batch


def fit_blocks(sources: Sequence[Trials], settings: Settings) -> list[list[BlockFit]]:
    """Return the blocks of each set of trials, at the ranks or the `theta` of the settings."""
    fits = bttda(sources, [THETA if settings.theta is None else settings.theta], settings)
    return [with_unprojected(fit.blocks, settings) for fit in sorted(fits, key=lambda f: f.source)]


def with_unprojected(blocks: Sequence[BlockFit], settings: Settings) -> list[BlockFit]:
    """Give the modes whose rank is None the identity as their weights.

    Such a mode is solved at full rank, where its weights only rotate it. Moving that rotation into
    its patterns leaves the reconstruction as it is.
    """
    shape, result = [len(U_k) for U_k in blocks[0].weights], []
    for index, block in enumerate(blocks):
        U, A = list(block.weights), list(block.patterns)
        for k in settings.unprojected_modes(shape, index):
            U[k], A[k] = torch.eye(shape[k], dtype=U[k].dtype, device=U[k].device), A[k] @ U[k].T
        result.append(block._replace(weights=U, patterns=A))
    return result


def fit_patterns(trials: Trials, weights: Sequence[Factors], settings: Settings) -> list[BlockFit]:
    """Fit only the patterns, given each block's (D_k, R_k) weights in float64."""
    E = Residual.of([trials], 1).with_spectra()
    for block in weights:
        U = [
            stack([U_k.flip(1)], E.means.device) for U_k in block
        ]  # the strongest column goes last
        given = BackwardFit(U, n_sweeps=[0], converged=[True], kurtosis=[{}], dropped_toeplitz=[()])
        E = E.deflated([[U_k.shape[1] for U_k in block]], given, hoda_forward(E, U, settings))
    return E.problems[0].blocks
