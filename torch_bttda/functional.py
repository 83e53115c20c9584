"""The paper's algorithms on plain tensors. The layers use the same solver.

`X` has shape (trials, D1, ..., DK), and a block's factors are one (D_k, R_k) matrix for each mode.
The fits are not differentiable, and return factors in the type and on the device of `X`.

Examples
--------
>>> from torch_bttda import functional as F, simulate
>>> data = simulate.erp(200, 8)
>>> weights, patterns = F.bttda_fit(data.X, data.y, 2, ranks=(2, 3))
>>> F.bttda_cores(data.X, weights, patterns)[1].shape
torch.Size([200, 2, 3])
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from torch_bttda.checks import require
from torch_bttda.core import hoda_backward as backward
from torch_bttda.core.bttda import fit_blocks, fit_patterns
from torch_bttda.core.precision import full_precision
from torch_bttda.core.residual import Backward, BlockFit, Residual, Residuals
from torch_bttda.core.settings import MAX_ITER, TOL, Ranks, Settings
from torch_bttda.core.tensor import Factors, extract_cores
from torch_bttda.data.arrays import as_floats
from torch_bttda.data.devices import streaming_if_short, to_device, to_host
from torch_bttda.data.labels import as_labels
from torch_bttda.data.trials import Trials
from torch_bttda.io.reading import as_trials, with_any_labels

__all__ = ["bttda_cores", "bttda_fit", "fisher_ratio", "hoda_backward", "hoda_forward"]

T = TypeVar("T")


def hoda_backward(
    X: Any,
    y: Any,
    ranks: int | Sequence[int],
    *,
    shrinkage: str | float = "lw",
    toeplitz: Sequence[int] = (),
    tol: float = TOL,
    max_iter: int = MAX_ITER,
) -> list[Tensor]:
    """Algorithm 1: the orthonormal weights that separate the classes `y`, (trials,).

    The other arguments are those of `BTTDALayer`.
    """
    require(ranks is not None, "ranks", "an integer >= 1, or one for each mode", ranks)
    settings = Settings(1, None, ranks, shrinkage, toeplitz, tol, max_iter)

    def fit(trials: Trials) -> Backward:
        batch = Residuals(Residuals([Residual.of(trials, 1)]).with_spectra())
        return backward.hoda_backward(batch, settings.given_ranks(trials.shape), settings)

    found, example = _fitted(fit, X, y)
    _warn_unless(found.converged[0], settings)
    return _like([U[0].flip(1) for U in found.U], example)


def hoda_forward(
    X: Any, weights: Factors, *, tol: float = TOL, max_iter: int = MAX_ITER
) -> list[Tensor]:
    """Algorithm 2: the patterns that best rebuild `X` from its cores under one block's weights."""
    settings = Settings(tol=tol, max_iter=max_iter)

    def fit(trials: Trials) -> list[BlockFit]:
        _check_factors("weights", weights, trials.shape)
        return fit_patterns(trials, [[to_host(U) for U in weights]], settings)

    (block,), example = _fitted(fit, *with_any_labels(X))
    _warn_unless(block.converged, settings)
    return _like(block.patterns, example)


def bttda_fit(
    X: Any,
    y: Any,
    n_blocks: int,
    *,
    theta: float | None = None,
    ranks: Ranks | None = None,
    shrinkage: str | float = "lw",
    toeplitz: Sequence[int] = (),
    tol: float = TOL,
    max_iter: int = MAX_ITER,
) -> tuple[list[list[Tensor]], list[list[Tensor]]]:
    """Algorithm 3: each block's weights, and each block's patterns.

    The arguments are those of `BTTDALayer`. There are fewer blocks if nothing is left to explain.
    """
    settings = Settings(n_blocks, theta, ranks, shrinkage, toeplitz, tol, max_iter)
    (blocks,), example = _fitted(lambda trials: fit_blocks([trials], settings), X, y)
    _warn_unless(all(block.converged for block in blocks), settings)
    weights = [_like(block.weights, example) for block in blocks]
    return weights, [_like(block.patterns, example) for block in blocks]


def bttda_cores(X: Any, weights: Sequence[Factors], patterns: Sequence[Factors]) -> list[Tensor]:
    """Return each block's (trials, R1, ..., RK) cores. Differentiable in all three arguments."""
    X = as_floats(X)
    rule = "one list of factors for each block, equally many"
    require(len(weights) == len(patterns) > 0, "weights and patterns", rule, len(patterns))
    for U, A in zip(weights, patterns, strict=True):
        _check_factors("Each block's weights", U, X.shape[1:])
        shapes = [[tuple(factor.shape) for factor in factors] for factors in (U, A)]
        require(shapes[0] == shapes[1], "Its patterns", f"of the shapes {shapes[0]}", shapes[1])
    return extract_cores(X, weights, patterns, start=1)


def fisher_ratio(features: Any, y: Any) -> Tensor:
    """Return the paper's criterion `phi` of (trials, ...) features. Differentiable.

    It is `sum_c N_c ||mean_c - mean||^2 / sum_n ||features(n) - mean_c(n)||^2`, over the classes
    that occur in `y`, where `mean` is the plain mean of their means. A batch that has one
    class only, or no two trials of any class, gives 0.
    """
    G = as_floats(features)
    if isinstance(y, Tensor) and y.shape == G.shape[:1] and not y.is_floating_point():
        classes, numbers = y.unique(return_inverse=True)  # labels may stay on their device
    else:
        classes, numbers = np.unique(as_labels(y, len(G)), return_inverse=True)
    if len(G) == len(classes):
        return 0 * G.sum()
    numbers = torch.as_tensor(numbers, device=G.device)
    G = G.reshape(len(G), -1).to(torch.promote_types(G.dtype, torch.float32))
    # The ratio has no unit, but the squares of small or large values would under- or overflow.
    G = G / G.detach().abs().amax().clamp(min=torch.finfo(G.dtype).tiny)
    counts = G.new_zeros(len(classes), 1).index_add(0, numbers, torch.ones_like(G[:, :1]))
    means = G.new_zeros(len(classes), G.shape[1]).index_add(0, numbers, G) / counts
    between = (counts * (means - means.mean(0)).square()).sum()
    return between / (G - means[numbers]).square().sum().clamp(min=torch.finfo(G.dtype).eps ** 2)


def _fitted(fit: Callable[[Trials], T], X: Any, y: Any) -> tuple[T, Tensor]:
    """Return what a fit finds on checked trials, and one of those."""

    def attempt() -> tuple[T, Tensor]:
        trials = as_trials(X, y)
        return fit(trials), trials.example

    with full_precision():
        return streaming_if_short(attempt, None)


def _check_factors(name: str, factors: Factors, shape: Sequence[int]) -> None:
    found = [tuple(U.shape) if isinstance(U, Tensor) else type(U).__name__ for U in factors]
    fits = [(*U[:-1],) for U in found] == [(size,) for size in shape]
    require(fits, name, f"a (D_k, R_k) tensor for each mode of trials {tuple(shape)}", found)


def _like(factors: Factors, X: Tensor) -> list[Tensor]:
    # A copy is an ordinary tensor, which the solver's, made in inference mode, are not.
    with full_precision():
        return [to_device(factor.clone(), X.device, X.dtype) for factor in factors]


def _warn_unless(converged: bool, settings: Settings) -> None:
    if not converged:
        warnings.warn(settings.unconverged("A block"), ConvergenceWarning, stacklevel=3)
