"""BTTDA: one HODA block after another, each fitted on the residual of those before it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from torch_bttda.core.batch import stack
from torch_bttda.core.hoda_backward import hoda_backward
from torch_bttda.core.hoda_forward import hoda_forward
from torch_bttda.core.precision import one_thread_if, untracked
from torch_bttda.core.residual import BackwardFit, BlockFit, Residual, ResidualBatch
from torch_bttda.core.settings import THETA, Settings
from torch_bttda.core.tensor import Factors
from torch_bttda.data.trials import Trials


class Decomposition(NamedTuple):
    """The blocks of set `source` of the trials, and all values of `theta` that lead to them."""

    source: int
    thetas: list[float]
    blocks: list[BlockFit]


class _Problem(NamedTuple):
    """An unfinished decomposition: its residual, and the ranks of its next block."""

    source: int
    thetas: list[float]
    E: Residual
    ranks: tuple[int, ...] = ()


def bttda(
    sources: Sequence[Trials], thetas: Sequence[float], settings: Settings
) -> list[Decomposition]:
    """Algorithm 3 of the paper, for several sets of trials and values of `theta` at once.

    The inner loop is the paper's. The outer one repeats only if there are more problems than one
    batch has memory for, as in a search.

    Parameters
    ----------
    sources : sequence of Trials
        Sets of trials of one shape, such as the folds of a search.
    thetas : sequence of float
        The values of `theta` to fit each set with. Ranks in the settings overrule them.
    settings : Settings
        The number of blocks, the regularisation and the stopping rule.

    Returns
    -------
    list of Decomposition
        In no particular order. One has fewer blocks than asked if nothing was left to explain.
    """
    n_fits = settings.n_blocks * len(thetas)
    waiting = [_Problem(n, list(thetas), Residual.of(X, n_fits)) for n, X in enumerate(sources)]
    capacity = min(problem.E.within.batch_capacity for problem in waiting)
    with one_thread_if(waiting[0].E.within.is_small):
        waiting, finished = _choose_ranks(waiting, settings)
        while waiting:
            # Problems of similar `theta` have similar ranks, and so waste the least on padding.
            waiting.sort(key=lambda problem: problem.thetas[0])
            batch, waiting = waiting[:capacity], waiting[capacity:]
            for _ in range(settings.n_blocks):
                E, R = ResidualBatch([p.E for p in batch]), [p.ranks for p in batch]
                backward = hoda_backward(E, R, settings)
                forward = hoda_forward(E, R, backward.U, settings)
                residuals = E.deflated(R, backward, forward)
                del forward  # its cross products may be as large as the data

                batch = [p._replace(E=rest) for p, rest in zip(batch, residuals, strict=True)]
                batch, done = _choose_ranks(batch, settings)
                finished += done
                batch, waiting = batch[:capacity], batch[capacity:] + waiting
                if not batch:
                    break
    return finished


def _choose_ranks(
    problems: list[_Problem], settings: Settings
) -> tuple[list[_Problem], list[Decomposition]]:
    """Return the problems that need another block, with its ranks, and the finished ones.

    Values of `theta` share a problem for as long as their ranks agree, and split it otherwise.
    """
    done = [p for p in problems if len(p.E.blocks) == settings.n_blocks]
    rest = [p for p in problems if len(p.E.blocks) < settings.n_blocks]
    residuals = ResidualBatch([p.E for p in rest]).with_spectra() if rest else []
    given = settings.given_ranks(problems[0].E.within.trials.shape)
    unfinished = []
    for problem, E in zip(rest, residuals, strict=True):
        if E.is_exhausted:
            done.append(problem)
            continue
        by_ranks: dict[tuple[int, ...], list[float]] = {}
        for theta in problem.thetas:
            by_ranks.setdefault(given[len(E.blocks)] if given else E.ranks(theta), []).append(theta)
        for ranks, thetas in by_ranks.items():
            branch = E if len(by_ranks) == 1 else replace(E, within=E.within.shared())
            unfinished.append(_Problem(problem.source, thetas, branch, ranks))
    return unfinished, [Decomposition(p.source, p.thetas, p.E.blocks) for p in done]


def fit_blocks(sources: Sequence[Trials], settings: Settings) -> list[list[BlockFit]]:
    """Return the blocks of each set of trials, at the ranks or the `theta` of the settings."""
    kinds = [(X.shape, len(X.sizes), X.example.dtype, X.example.device) for X in sources]
    blocks = {}
    for kind in dict.fromkeys(kinds):
        numbers = [n for n, other in enumerate(kinds) if other == kind]
        with untracked(sources[numbers[0]].example):
            thetas = [THETA if settings.theta is None else settings.theta]
            fits = bttda([sources[n] for n in numbers], thetas, settings)
        blocks |= {numbers[fit.source]: with_unprojected(fit.blocks, settings) for fit in fits}
    return [blocks[n] for n in range(len(sources))]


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
    (residual,) = ResidualBatch([Residual.of(trials, 1)]).with_spectra()
    for block in weights:
        E, R = ResidualBatch([residual]), [[U_k.shape[1] for U_k in block]]
        U = [stack([U_k.flip(1)], E.device) for U_k in block]  # the strongest column goes last
        given = BackwardFit(U, n_sweeps=[0], converged=[True], kurtosis=[{}], dropped_toeplitz=[()])
        (residual,) = E.deflated(R, given, hoda_forward(E, R, U, settings))
    return residual.blocks
