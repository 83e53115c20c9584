"""Mode products. Users' tensors have their trials first; the solvers keep them last, for speed."""

import math
from collections.abc import Container, Sequence
from functools import reduce

import torch
from torch import Tensor

Factors = Sequence[Tensor]


def mode_product(X: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Contract one axis of `X`, of size D, with a (D, R) matrix."""
    shape = X.shape
    before, after = shape[:axis], shape[axis + 1 :]
    rows, columns = math.prod(before), math.prod(after)
    if columns == 1:
        # With both operands contiguous along the sum, a thin product is up to three times quicker.
        product = X.reshape(rows, shape[axis]) @ matrix.T.contiguous().T
    elif axis == 0:
        product = matrix.T @ X.reshape(shape[axis], columns)
    else:
        product = matrix.T @ X.reshape(rows, shape[axis], columns)
    return product.reshape(*before, matrix.shape[1], *after)


def multiply(X: Tensor, factors: Factors, *, skip: Container[int] = (), start: int = 0) -> Tensor:
    """Contract every mode not in `skip` with its (D, R) factor. Mode 0 is axis `start`."""
    for mode in _cheapest_order(factors):
        if mode not in skip:
            X = mode_product(X, factors[mode].to(X.dtype), start + mode)
    return X


def expand(G: Tensor, patterns: Factors, *, start: int = 0) -> Tensor:
    """Send cores back to the data's space, through (D, R) patterns."""
    return multiply(G, [A.T for A in patterns], start=start)


def kronecker(factors: Factors) -> Tensor:
    """Return the one matrix that acts on flattened tensors as the factors do on their modes."""
    # `torch.kron` fails on some strides.
    return reduce(lambda a, b: (a[:, None, :, None] * b[:, None]).flatten(2).flatten(0, 1), factors)


def unfold(X: Tensor, axis: int) -> Tensor:
    """Return the matrix whose columns are the fibres of `X` along an axis."""
    return (X.movedim(axis, 0) if axis else X).reshape(X.shape[axis], -1)


def scatter(X: Tensor, axis: int) -> Tensor:
    """Sum the outer products of the fibres along an axis."""
    size, columns = X.shape[axis], math.prod(X.shape[axis + 1 :])
    if axis and columns >= 2 * size:  # one product for each slab spares the copy that unfolds
        slabs = X.reshape(-1, size, columns)
        return slabs.bmm(slabs.mT).sum(0)
    return gram(unfold(X, axis))


def gram(X: Tensor) -> Tensor:
    """Return `X @ X.T`. torch does not use the symmetry, so large ones are split by hand."""
    if X.shape[0] < 96:
        return X.mm(X.T)
    top, bottom = X[: len(X) // 2], X[len(X) // 2 :]
    corner = top.mm(bottom.T)
    return torch.cat([torch.cat([gram(top), corner], 1), torch.cat([corner.T, gram(bottom)], 1)])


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


def joined_cores(X: Tensor, weights: Sequence[Factors], patterns: Sequence[Factors]) -> Tensor:
    """Return the blocks' cores of (trials, D1, ..., DK), flattened and joined."""
    return torch.cat([G.flatten(1) for G in extract_cores(X, weights, patterns, start=1)], 1)


def pair_modes(X: Tensor, rows: Sequence[int], columns: Sequence[int]) -> Tensor:
    """Rearrange matrices of products of flattened tensors to axes (..., a1, b1, ..., aK, bK).

    In that order, weighing a mode's pairs by a matrix is one product with a vector.
    """
    order = len(rows)
    axes = [axis - 2 * order for mode in range(order) for axis in (mode, order + mode)]
    batch = range(X.ndim - 2)
    return X.reshape(*X.shape[:-2], *rows, *columns).permute(*batch, *axes).contiguous()


def multiply_pairs(T: Tensor, factors: Factors, side: int) -> Tensor:
    """Contract the first (`side` 0) or second axis of every pair with that mode's factor."""
    for mode in _cheapest_order(factors):
        T = mode_product(T, factors[mode], 2 * mode + side)
    return T


def reduce_pairs(T: Tensor, weights: Factors, keep: int) -> Tensor:
    """Sum over the pairs of all modes but one, each weighted by a flattened matrix."""
    shape = T.shape[2 * keep : 2 * keep + 2]
    for vector in weights[:keep]:
        T = vector @ T.view(vector.shape[0], -1)
    for vector in weights[:keep:-1]:
        T = T.view(-1, vector.shape[0]).mv(vector)
    return T.view(shape)


def _cheapest_order(factors: Factors) -> list[int]:
    """Shrink the tensor as early as possible, and grow it as late as possible."""
    ratios = [factor.shape[1] / factor.shape[0] for factor in factors]
    return sorted(range(len(factors)), key=lambda mode: ratios[mode])
