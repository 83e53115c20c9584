"""BTTDA: one HODA block after another, each on what the others left."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch_bttda.core.hoda_backward import hoda_backward
from torch_bttda.core.hoda_forward import hoda_forward
from torch_bttda.core.precision import one_thread_if, untracked
from torch_bttda.core.residual import Residual
from torch_bttda.core.settings import THETA, Settings
from torch_bttda.core.tensor import Factors
from torch_bttda.inputs.trials import Trials


class BlockFit(NamedTuple):
    """One fitted block, in float64 on the host."""

    weights: Factors
    patterns: Factors
    n_sweeps: int
    converged: bool
    nmse: float


def bttda(
    E: Residual, R: Callable[[Residual], Sequence[int]], settings: Settings
) -> list[BlockFit]:
    """Algorithm 3 of the paper, with the ranks `R(E)`. It ends early if nothing is left of `E`."""
    blocks = []
    with one_thread_if(E.noise.is_small):
        while E.n_blocks < settings.n_blocks and not E.is_spent:
            U, n_sweeps, U_converged, kurtosis = hoda_backward(E, R(E), settings)
            A, A_converged, totals = hoda_forward(E, U, settings)
            E = E.deflated(U, A, totals, kurtosis)
            blocks.append(BlockFit(U, A, n_sweeps, U_converged and A_converged, E.nmse))
    return blocks


def fit_blocks(trials: Trials, settings: Settings) -> list[BlockFit]:
    """Run BTTDA on trials, with the ranks that the settings give or that their `theta` picks."""
    given = settings.given_ranks(trials.shape)
    theta = THETA if settings.theta is None else settings.theta
    with untracked(trials.example):
        E = Residual.of(trials, settings.n_blocks)
        return bttda(E, lambda E: given[E.n_blocks] if given else E.ranks(theta), settings)


def fit_patterns(trials: Trials, weights: Sequence[Factors], settings: Settings) -> list[BlockFit]:
    """Fit only the blocks' patterns, for weights that stay as they are."""
    E, blocks = Residual.of(trials, 1), []
    for U in weights:
        A, converged, totals = hoda_forward(E, U, settings)
        E = E.deflated(U, A, totals, E.kurtosis)
        blocks.append(BlockFit(U, A, 0, converged, E.nmse))
    return blocks
