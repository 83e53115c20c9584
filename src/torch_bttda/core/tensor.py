"""Mode products. Users' tensors have their trials first; the solvers keep them last, for speed."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

Factors = Sequence[Tensor]


def mode_product(X: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Contract one axis of `X`, of size D, with a (D, R) matrix."""
    shape = X.shape
    before, after = shape[:axis], shape[axis + 1 :]
    rows, columns = math.prod(before), math.prod(after)
    if columns == 1:
        product = X.reshape(rows, shape[axis]) @ matrix
    elif axis == 0:
        product = matrix.T @ X.reshape(shape[axis], columns)
    else:
        product = matrix.T @ X.reshape(rows, shape[axis], columns)
    return product.reshape(*before, matrix.shape[1], *after)


def multiply(X: Tensor, factors: Factors, *, skip: int | None = None, start: int = 0) -> Tensor:
    """Contract every mode but `skip` with its (D, R) factor. Mode 0 is axis `start`."""
    modes = [mode for mode in range(len(factors)) if mode != skip]
    if len(modes) > 1:
        # Shrink the tensor as early as possible, and grow it as late as possible.
        modes = sorted(modes, key=lambda mode: factors[mode].shape[1] / factors[mode].shape[0])
    for mode in modes:
        X = mode_product(X, factors[mode], start + mode)
    return X


def expand(G: Tensor, patterns: Factors, *, start: int = 0) -> Tensor:
    """Send cores back to the data's space, through (D, R) patterns."""
    return multiply(G, [A.T for A in patterns], start=start)


def unfold(X: Tensor, axis: int) -> Tensor:
    """Return the matrix whose columns are the fibres of `X` along an axis."""
    return (X.movedim(axis, 0) if axis else X).reshape(X.shape[axis], -1)


def scatter(X: Tensor, axis: int) -> Tensor:
    """Sum the outer products of the fibres along an axis."""
    fibres = unfold(X, axis)
    return fibres @ fibres.T


def trials_last(X: Tensor) -> Tensor:
    """Move the trial axis to the end, where every mode product has long rows to work on."""
    return X.reshape(len(X), -1).T.contiguous().reshape(*X.shape[1:], len(X))


def extract_cores(
    X: Tensor, weights: Sequence[Factors], patterns: Sequence[Factors], *, start: int = 0
) -> list[Tensor]:
    """Return each block's core: the projection of what the blocks before it left unexplained."""
    cores = [multiply(X, weights[0], start=start)]
    for block in range(1, len(weights)):
        X = X - expand(cores[-1], patterns[block - 1], start=start)
        cores.append(multiply(X, weights[block], start=start))
    return cores


def identity(shape: Sequence[int]) -> Tensor:
    """Return every unit tensor of a shape, as trials on the last axis."""
    return torch.eye(math.prod(shape), dtype=torch.float64, device="cpu").reshape(*shape, -1)
