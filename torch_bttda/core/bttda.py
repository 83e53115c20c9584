"""BTTDA: one HODA block after another, each on what the others left."""

from collections.abc import Sequence

from torch_bttda.core.batch import stack
from torch_bttda.core.hoda_backward import hoda_backward
from torch_bttda.core.hoda_forward import hoda_forward
from torch_bttda.core.precision import one_thread_if, untracked
from torch_bttda.core.residual import Backward, BlockFit, Residual, Residuals
from torch_bttda.core.settings import THETA, Settings
from torch_bttda.core.shortcuts.branches import Branches, Path
from torch_bttda.core.tensor import Factors
from torch_bttda.data.trials import Trials


def bttda(sources: Sequence[Trials], thetas: Sequence[float], settings: Settings) -> list[Path]:
    """Algorithm 3 of the paper, for each of some sets of trials of one shape and each `theta`.

    Ranks in the settings overrule `theta`. A fit ends early if nothing is left of its `E`.
    """
    starts = [Residual.of(trials, settings.n_blocks * len(thetas)) for trials in sources]
    with one_thread_if(starts[0].noise.is_small):
        branches = Branches(starts, thetas, settings)
        while batch := branches.take():
            E, R = batch
            backward = hoda_backward(E, R, settings)
            forward = hoda_forward(E, R, backward.U, settings)
            branches.put(E.deflated(R, backward, forward))
    return branches.finished


def fit_blocks(sources: Sequence[Trials], settings: Settings) -> list[list[BlockFit]]:
    """Return the blocks of each set of trials, at the ranks or the `theta` of the settings."""
    with untracked(sources[0].example):
        paths = bttda(sources, [THETA if settings.theta is None else settings.theta], settings)
    return [path.blocks for path in sorted(paths, key=lambda path: path.source)]


def fit_patterns(trials: Trials, weights: Sequence[Factors], settings: Settings) -> list[BlockFit]:
    """Fit only the blocks' patterns, for weights that stay as they are."""
    (residual,) = Residuals([Residual.of(trials, 1)]).with_spectra()
    for block in weights:
        E, R = Residuals([residual]), [[U_k.shape[1] for U_k in block]]
        U = [stack([U_k.flip(1)], E.device) for U_k in block]  # the solver's columns rise
        (residual,) = E.deflated(R, Backward(U, [0], [True], [{}]), hoda_forward(E, R, U, settings))
    return residual.blocks
