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
from torch_bttda.core.bttda import fit_blocks, fit_patterns, with_unprojected
from torch_bttda.core.precision import full_precision
from torch_bttda.core.residual import BackwardFit, BlockFit, Residual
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
    ranks: int | Sequence[int | None],
    *,
    shrinkage: str | float = "lw",
    toeplitz: Sequence[int] = (),
    tol: float = TOL,
    max_iter: int = MAX_ITER,
) -> list[Tensor]:
    """Fit the weights that separate the classes (Algorithm 1).

    Parameters
    ----------
    X : array or Tensor of shape (trials, D1, ..., DK), Epochs, or DataLoader
        The trials.
    y : array of shape (trials,), or None
        The class labels. None for a loader, and for Epochs whose event codes are the labels.
    ranks : int or sequence of int
        The rank of all modes, or of each.
    shrinkage : "lw", "oas" or float in [0, 1]
        How far to shrink the within-class scatter: by Ledoit-Wolf, by oracle approximating
        shrinkage, or by a fixed factor.
    toeplitz : sequence of int
        The modes whose within-class scatter is taken to be Toeplitz: `(-1,)` for the time of ERPs.
    tol : float
        The fit stops when a sweep over the modes moves every subspace by less than this distance.
    max_iter : int
        The largest number of sweeps.

    Returns
    -------
    list of Tensor, shape (D_k, R_k)
        Each mode's orthonormal weights.
    """
    require(ranks is not None, "ranks", "an integer >= 1, or one for each mode", ranks)
    settings = Settings(1, None, ranks, shrinkage, toeplitz, tol, max_iter)

    def fit(trials: Trials) -> BackwardFit:
        E = Residual.of([trials], 1).with_spectra()
        return backward.hoda_backward(E, settings.given_ranks(trials.shape), settings)

    found, example = _run_fit(fit, X, y)
    _warn_unless(found.converged[0], settings)
    weights = [U[0].flip(1) for U in found.U]
    (block,) = with_unprojected([BlockFit(weights, weights, 0, True, 1.0)], settings)
    return _as_type_of(block.weights, example)


def hoda_forward(
    X: Any, weights: Factors, *, tol: float = TOL, max_iter: int = MAX_ITER
) -> list[Tensor]:
    """Fit the activation patterns that best reconstruct trials from their cores (Algorithm 2).

    Parameters
    ----------
    X : array or Tensor of shape (trials, D1, ..., DK), Epochs, or DataLoader
        The trials.
    weights : sequence of Tensor, shape (D_k, R_k)
        One block's weights, which give the cores.
    tol : float
        The fit stops when a sweep changes every pattern by less than this share of its norm.
    max_iter : int
        The largest number of sweeps.

    Returns
    -------
    list of Tensor, shape (D_k, R_k)
        Each mode's patterns.
    """
    settings = Settings(tol=tol, max_iter=max_iter)

    def fit(trials: Trials) -> list[BlockFit]:
        _check_factors("weights", weights, trials.shape)
        return fit_patterns(trials, [[to_host(U) for U in weights]], settings)

    (block,), example = _run_fit(fit, *with_any_labels(X))
    _warn_unless(block.converged, settings)
    return _as_type_of(block.patterns, example)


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
    """Fit one block after another, each on the residual of those before it (Algorithm 3).

    Parameters
    ----------
    X : array or Tensor of shape (trials, D1, ..., DK), Epochs, or DataLoader
        The trials.
    y : array of shape (trials,), or None
        The class labels. None for a loader, and for Epochs whose event codes are the labels.
    n_blocks : int
        The number of blocks. Fewer are returned if nothing is left to explain.
    theta : float in [0, 1], optional
        Gives each block and mode the smallest rank whose share of the residual's scatter exceeds
        it. With neither `theta` nor `ranks`, it is 0.1.
    ranks : int, sequence of int, or one such sequence per block, optional
        The rank of all modes, or of each, instead of `theta`.
    shrinkage : "lw", "oas" or float in [0, 1]
        How far to shrink the within-class scatter: by Ledoit-Wolf, by oracle approximating
        shrinkage, or by a fixed factor.
    toeplitz : sequence of int
        The modes whose within-class scatter is taken to be Toeplitz: `(-1,)` for the time of ERPs.
    tol : float
        The fit stops when a sweep over the modes moves every subspace by less than this distance.
    max_iter : int
        The largest number of sweeps.

    Returns
    -------
    weights : list of list of Tensor, shape (D_k, R_k)
        For each block, each mode's weights.
    patterns : list of list of Tensor, shape (D_k, R_k)
        For each block, each mode's activation patterns.
    """
    settings = Settings(n_blocks, theta, ranks, shrinkage, toeplitz, tol, max_iter)
    (blocks,), example = _run_fit(lambda trials: fit_blocks([trials], settings), X, y)
    _warn_unless(all(block.converged for block in blocks), settings)
    weights = [_as_type_of(block.weights, example) for block in blocks]
    return weights, [_as_type_of(block.patterns, example) for block in blocks]


def bttda_cores(X: Any, weights: Sequence[Factors], patterns: Sequence[Factors]) -> list[Tensor]:
    """Compute each block's core tensors. Differentiable in all three arguments.

    Parameters
    ----------
    X : array or Tensor of shape (trials, D1, ..., DK)
        The trials.
    weights, patterns : sequence of sequence of Tensor, shape (D_k, R_k)
        Each block's factors, as `bttda_fit` returns them.

    Returns
    -------
    list of Tensor, shape (trials, R1, ..., RK)
        Each block's projection of what the earlier blocks leave of `X`.
    """
    X = as_floats(X)
    rule = "one list of factors for each block, equally many"
    require(len(weights) == len(patterns) > 0, "weights and patterns", rule, len(patterns))
    for U, A in zip(weights, patterns, strict=True):
        _check_factors("Each block's weights", U, X.shape[1:])
        shapes = [[tuple(factor.shape) for factor in factors] for factors in (U, A)]
        require(shapes[0] == shapes[1], "Its patterns", f"of the shapes {shapes[0]}", shapes[1])
    return extract_cores(X, weights, patterns, start=1)


def fisher_ratio(features: Any, y: Any) -> Tensor:
    """Compute the paper's criterion `phi`: between-class over within-class scatter.

    It is `sum_c N_c ||mean_c - mean||^2 / sum_n ||features(n) - mean_c(n)||^2`, over the classes
    that occur in `y`, where `mean` is the unweighted mean of the class means. It is differentiable.

    Parameters
    ----------
    features : array or Tensor of shape (trials, ...)
        For example a block's cores.
    y : array or Tensor of shape (trials,)
        The class labels.

    Returns
    -------
    Tensor, shape ()
        The ratio. It is 0 for a batch of one class, or without two trials of any class.
    """
    G = as_floats(features)
    if isinstance(y, Tensor) and y.shape == G.shape[:1] and not y.is_floating_point():
        classes, indices = y.unique(return_inverse=True)  # labels may stay on their device
    else:
        classes, indices = np.unique(as_labels(y, len(G)), return_inverse=True)
    if len(G) == len(classes):
        return 0 * G.sum()
    indices = torch.as_tensor(indices, device=G.device)
    G = G.reshape(len(G), -1).to(torch.promote_types(G.dtype, torch.float32))
    # The ratio has no unit, but the squares of small or large values would under- or overflow.
    G = G / G.detach().abs().amax().clamp(min=torch.finfo(G.dtype).tiny)
    counts = G.new_zeros(len(classes), 1).index_add(0, indices, torch.ones_like(G[:, :1]))
    means = G.new_zeros(len(classes), G.shape[1]).index_add(0, indices, G) / counts
    between = (counts * (means - means.mean(0)).square()).sum()
    return between / (G - means[indices]).square().sum().clamp(min=torch.finfo(G.dtype).eps ** 2)


def _run_fit(fit: Callable[[Trials], T], X: Any, y: Any) -> tuple[T, Tensor]:
    """Validate the data and fit them. Returns the result, and one trial for its type and device."""

    def attempt() -> tuple[T, Tensor]:
        trials = as_trials(X, y)
        return fit(trials), trials.example

    with full_precision():
        return streaming_if_short(attempt, None)


def _check_factors(name: str, factors: Factors, shape: Sequence[int]) -> None:
    """Refuse factors that are not one (D_k, R_k) tensor for each mode of `shape`."""
    found = [tuple(U.shape) if isinstance(U, Tensor) else type(U).__name__ for U in factors]
    fits = [(*U[:-1],) for U in found] == [(size,) for size in shape]
    require(fits, name, f"a (D_k, R_k) tensor for each mode of trials {tuple(shape)}", found)


def _as_type_of(factors: Factors, X: Tensor) -> list[Tensor]:
    """Return copies of the factors in the type and on the device of `X`."""
    # A copy is an ordinary tensor, which the solver's, made in inference mode, are not.
    with full_precision():
        return [to_device(factor.clone(), X.device, X.dtype) for factor in factors]


def _warn_unless(converged: bool, settings: Settings) -> None:
    if not converged:
        warnings.warn(settings.unconverged("A block"), ConvergenceWarning, stacklevel=3)
