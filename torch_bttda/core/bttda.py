"""BTTDA: one HODA block after another, each on what the others left."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torch_bttda.core.hoda_backward import fit_backward
from torch_bttda.core.hoda_forward import fit_forward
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


def fit_blocks(trials: Trials, settings: Settings) -> list[BlockFit]:
    """Fit up to `n_blocks` blocks; fewer if nothing is left to explain."""
    given = settings.given_ranks(trials.shape)
    theta = THETA if settings.theta is None else settings.theta
    blocks: list[BlockFit] = []
    with untracked(trials.example):
        residual = _start(trials, settings, settings.n_blocks)
        with one_thread_if(residual.noise.is_small):
            while len(blocks) < settings.n_blocks and not residual.is_spent:
                ranks = given[len(blocks)] if given else residual.ranks(theta)
                block, residual = _fit_block(residual, ranks, settings)
                blocks.append(block)
    return blocks


def fit_paths(
    trials: Trials, thetas: Sequence[float], settings: Settings
) -> Iterator[tuple[list[float], list[BlockFit]]]:
    """Yield the blocks for each `theta`. Values share a fit for as long as their ranks agree."""
    branches: list[tuple[list[float], list[BlockFit], Residual]]
    branches = [(list(thetas), [], _start(trials, settings, settings.n_blocks * len(thetas)))]
    while branches:
        group, blocks, residual = branches.pop()
        with one_thread_if(residual.noise.is_small):
            while len(blocks) < settings.n_blocks and not residual.is_spent:
                ranks = residual.ranks(group[0])
                if others := [theta for theta in group if residual.ranks(theta) != ranks]:
                    twin = replace(residual, noise=residual.noise.shared())
                    branches.append((others, blocks, twin))
                    group = [theta for theta in group if theta not in others]
                block, residual = _fit_block(residual, ranks, settings)
                blocks = [*blocks, block]
        yield group, blocks


def refit_patterns(
    trials: Trials, weights: Sequence[Factors], settings: Settings
) -> list[tuple[list[Tensor], float]]:
    """Return each block's patterns and NMSE, for weights that stay as they are."""
    residual = _start(trials, settings, 1)
    fits = []
    for U in weights:
        patterns, residual, _ = fit_forward(residual, U, settings)
        fits.append((patterns, residual.nmse))
    return fits


def _start(trials: Trials, settings: Settings, n_blocks: int) -> Residual:
    settings.toeplitz_modes(len(trials.shape))
    residual = Residual.of(trials, n_blocks)
    if residual.is_spent:
        raise ValueError(f"X must vary between trials, but all {trials.n_trials} are the same.")
    return residual


def _fit_block(
    residual: Residual, ranks: Sequence[int], settings: Settings
) -> tuple[BlockFit, Residual]:
    weights, n_sweeps, weights_converged, kurtosis = fit_backward(residual, ranks, settings)
    patterns, rest, patterns_converged = fit_forward(residual, weights, settings)
    converged = weights_converged and patterns_converged
    block = BlockFit(weights, patterns, n_sweeps, converged, rest.nmse)
    return block, replace(rest, kurtosis=kurtosis)
