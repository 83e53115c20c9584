"""Covariance matrices of single trials, and their logarithms around a common reference."""

from typing import Any

import torch
from torch import Tensor

from torch_bttda.core.tensor import PrincipalAxes, eigh
from torch_bttda.data.devices import for_solver
from torch_bttda.frontends.whitening import identity_like, mean_diagonal, trial_weights

# The share of a trial's mean power that is added to its covariance's diagonal.
SHRINKAGE = 0.01
N_SWEEPS = 30


def covariances(signals: Tensor) -> Tensor:
    """Return the products of the rows of unit-free signals, shrunk to be positive definite."""
    C = signals @ signals.mT
    return C + (SHRINKAGE * mean_diagonal(C) + 1e-8) * identity_like(C)


def whitened_log(C: Tensor, filters: Tensor) -> Tensor:
    """Return the matrix logarithms of `filters' C filters`."""
    return matrix_log(filters.mT @ C @ filters)


def matrix_log(C: Tensor) -> Tensor:
    """Return the logarithms of positive definite matrices, with finite gradients."""
    log = _MatrixLog if torch.compiler.is_compiling() else _MatrixLogBothWays
    logarithms: Tensor = log.apply(C)
    return logarithms


def reference_filters(C: Tensor) -> Tensor:
    """Return filters that whiten the mean of (..., count, size, size) covariances.

    Each counts the same in that mean, however loud it is.
    """
    power = mean_diagonal(C)
    return PrincipalAxes.of((C / power).mean(-3) * power.log().mean(-3).exp()).whitening()


def unmix(C: Tensor) -> tuple[Tensor, Tensor]:
    """Return whitening filters for sources of independent power, and their log powers.

    Of all rotations of the whitened space, they take the one in which the centred logarithms of
    the (bands, count, size, size) covariances are most nearly diagonal. No labels are used. The
    log powers, (bands, count, size), are centred and weighted as those matrices are.
    """
    filters = reference_filters(C)
    L = whitened_log(C, filters[:, None])
    weights = trial_weights(L)[..., None, None]  # or a few artefacts would decide the rotation
    rows = ((L - (weights * L).sum(1, keepdim=True)) * weights.sqrt()).flatten(1, 2)
    rotation = eigh(rows.mT @ rows)[1]

    def turn() -> tuple[Tensor, Tensor]:
        turned = (rows @ rotation).reshape(C.shape)
        return turned, (rotation[:, None] * turned).sum(2, keepdim=True)

    for _ in range(N_SWEEPS):
        turned, powers = turn()
        # The gradient of the squared diagonals, damped, then the nearest rotation.
        ascent = (turned * powers).mean(1) + 0.5 * rotation * powers.square().mean(1)
        left, _, right = torch.linalg.svd(for_solver(ascent))
        rotation = (left @ right).to(C.device)
    return filters @ rotation, turn()[1][:, :, 0]


def upper_triangles(L: Tensor) -> Tensor:
    """Flatten symmetric matrices to their upper triangles, keeping the distances between them."""
    size = L.shape[-1]
    rows, columns = torch.triu_indices(size, size, device="cpu")
    weighted = L * (2 - identity_like(L)).sqrt()
    return weighted.flatten(-2).index_select(-1, (rows * size + columns).to(L.device))


def symmetric_matrices(triangles: Tensor, size: int) -> Tensor:
    """Undo `upper_triangles`."""
    numbers = torch.arange(size, device=triangles.device)
    row, column = numbers.minimum(numbers[:, None]), numbers.maximum(numbers[:, None])
    places = row * (2 * size - row - 1) // 2 + column
    L = triangles.index_select(-1, places.flatten()).unflatten(-1, (size, size))
    return L * (2 - identity_like(L)).rsqrt()


class _MatrixLog(torch.autograd.Function):
    """The gradient that torch derives through `eigh` is infinite where eigenvalues repeat."""

    generate_vmap_rule = True

    @staticmethod
    def forward(C: Tensor) -> Tensor:
        values, vectors = _positive_eigh(C)
        return (vectors * values.log()[..., None, :]) @ vectors.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _log_derivative(ctx.saved_tensors[0], grad)


class _MatrixLogBothWays(_MatrixLog):
    """With forward-mode derivatives too, which `torch.compile` does not take."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return _log_derivative(ctx.saved_tensors[0], tangent)


def _positive_eigh(C: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(C)
    return values.maximum(torch.finfo(C.dtype).eps * values[..., -1:]), vectors


def _log_derivative(C: Tensor, direction: Tensor) -> Tensor:
    """Return the derivative of the logarithm at `C` (Daleckii and Krein). It is self-adjoint."""
    values, vectors = _positive_eigh(C)
    a, b = values[..., :, None], values[..., None, :]
    close = (a - b).abs() < 1e-3 * (a + b)
    slopes = torch.where(close, 2 / (a + b), (a / b).log() / torch.where(close, 1.0, a - b))
    return vectors @ (slopes * (vectors.mT @ direction @ vectors)) @ vectors.mT
