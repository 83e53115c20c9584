"""Multilinear algebra: mode products, scatter matrices, the blocks' cores and principal axes.

Users' tensors have the trial axis first. The solver keeps it last, which is faster.
"""

import itertools
import math
from collections.abc import Callable, Container, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.data.devices import HOST_CHUNK, for_solver, split

Factors = Sequence[Tensor]
# The overhead of the torch calls that deflate by one block, as a number of multiplications.
CALL_OVERHEAD = 2**19
# Deflating takes less time and memory than a product that is so many times as large as the trials.
MAX_COPIES = 4
# A component with less than this share of the largest variance is rounding error.
NULL = 1e-10
# Matrix products are fastest on rows in multiples of this, which all usual register blocks divide.
STRIP = 96
# cuSOLVER fails from about 32,000 matrices in one call, and its workspace grows with their number.
MAX_EIGH_BATCH = 1024


def mode_product(X: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Contract one axis of `X`, of size D, with a (D, R) matrix.

    With (batch, D, R) matrices, each entry of the first axis of `X` has its own.
    """
    shape = X.shape
    before, after = shape[:axis], shape[axis + 1 :]
    rows, columns = math.prod(before), math.prod(after)
    if matrix.ndim == 3:
        product = matrix.mT
        if rows == shape[0]:
            product = product.bmm(X.reshape(rows, shape[axis], columns))
        else:
            product = product[:, None] @ X.reshape(shape[0], -1, shape[axis], columns)
    elif columns == 1:
        # With both operands contiguous along the sum, a thin product is up to three times quicker.
        product = X.reshape(rows, shape[axis]) @ matrix.T.contiguous().T
    elif axis == 0:
        product = matrix.T @ X.reshape(shape[axis], columns)
    else:
        product = matrix.T @ X.reshape(rows, shape[axis], columns)
    return product.reshape(*before, matrix.shape[-1], *after)


def multiply(
    X: Tensor, factors: Factors, *, skip: Container[int | None] = (), start: int = 0
) -> Tensor:
    """Contract every mode not in `skip` with its (D, R) factor. Mode 0 is axis `start`."""
    for mode in _cheapest_order(factors):
        if mode not in skip:
            X = mode_product(X, factors[mode].to(X.dtype), start + mode)
    return X


def expand(G: Tensor, patterns: Factors, *, start: int = 0) -> Tensor:
    """Multiply cores by their (D, R) patterns, which maps them back to the space of the data."""
    return multiply(G, [A.mT for A in patterns], start=start)


def kronecker(factors: Factors) -> Tensor:
    """Return the one matrix that acts on flattened tensors as the factors do on their modes."""

    def product(a: Tensor, b: Tensor) -> Tensor:  # `torch.kron` has no batches
        return (a[..., None, :, None] * b[..., None, :, None, :]).flatten(-2).flatten(-3, -2)

    return reduce(product, factors)


def unfold(X: Tensor, axis: int, *, start: int = 0) -> Tensor:
    """Return the matrix whose columns are the fibres along an axis, behind `start` batch axes."""
    moved = X if axis == start else X.movedim(axis, start)
    return moved.reshape(*X.shape[:start], X.shape[axis], -1)


def scatter(X: Tensor, axis: int, *, start: int = 0) -> Tensor:
    """Return an axis's (D, D) sum of its fibres' outer products, behind `start` batch axes."""
    shape = X.shape
    size, columns = shape[axis], math.prod(shape[axis + 1 :])
    # One product for each slab spares the copy that unfolds.
    if math.prod(shape[start:axis]) > 1 and columns >= 2 * size:
        slabs = X.reshape(-1, size, columns)
        return slabs.bmm(slabs.mT).view(*shape[:start], -1, size, size).sum(start)
    return gram(unfold(X, axis, start=start))


def gram(X: Tensor) -> Tensor:
    """Return `X @ X.mT`. torch does not use the symmetry, so large ones are computed in strips."""
    size = X.shape[-2]
    if size <= STRIP:
        return X.bmm(X.mT) if X.ndim == 3 else X @ X.mT
    height = min(STRIP * max(1, size // (4 * STRIP)), (size + 1) // 2)
    product = X.new_empty(*X.shape[:-1], size)
    for top in range(0, size, height):
        strip = X[..., top : top + height, :] @ X[..., top:, :].mT
        product[..., top:, top : top + height] = strip.mT
        product[..., top : top + height, top:] = strip
    return product


def reciprocal(deviation: Tensor) -> Tensor:
    """Return the gains that give unit variance, and zero for what never varies."""
    return torch.where(deviation > 0, deviation.reciprocal(), 0.0)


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
    """Reshape (..., prod(rows), prod(columns)) matrices to axes (..., a1, b1, ..., aK, bK).

    `rows` is (a1, ..., aK) and `columns` is (b1, ..., bK). With each mode's two axes side by side,
    contracting both with a matrix is a single matrix-vector product.
    """
    order = len(rows)
    axes = [axis - 2 * order for mode in range(order) for axis in (mode, order + mode)]
    batch = range(X.ndim - 2)
    return X.reshape(*X.shape[:-2], *rows, *columns).permute(*batch, *axes).contiguous()


def reduce_pairs(T: Tensor, matrices: Factors, keep: int) -> Tensor:
    """Contract each pair of (batch, a1, b1, ..., aK, bK) but `keep` with a (batch, a, b) matrix."""
    n, shape = T.shape[0], T.shape[2 * keep + 1 : 2 * keep + 3]
    # The vector comes first in each product, since a batch of columns is five times slower.
    for M in matrices[:keep]:
        T = M.reshape(n, 1, -1).bmm(T.view(n, M.shape[1] * M.shape[2], -1))
    for M in matrices[:keep:-1]:
        T = M.reshape(n, 1, -1).bmm(T.view(n, -1, M.shape[1] * M.shape[2]).mT)
    return T.view(n, *shape)


def _cheapest_order(factors: Factors) -> list[int]:
    """Return the order of (D, R) factors that takes the fewest multiplications.

    For each entry, `a` before `b` costs `R_a + R_b R_a / D_a`. That is less than the reverse
    order costs if `1 / D - 1 / R` is less for `a`.
    """
    keys = [1 / factor.shape[-2] - 1 / max(factor.shape[-1], 1) for factor in factors]
    return sorted(range(len(factors)), key=lambda mode: keys[mode])


class FeatureIndex(NamedTuple):
    """Tells `features_at_once` which columns of the blocks' factors make up each feature.

    Attributes
    ----------
    columns : list of Tensor, shape (features,)
        For each mode, each feature's column among the concatenated factors of all blocks.
    is_earlier : Tensor, shape (features, features)
        Whether the row's feature belongs to an earlier block than the column's.
    """

    columns: list[Tensor]
    is_earlier: Tensor

    @classmethod
    def of(cls, ranks: Sequence[Sequence[int]]) -> "FeatureIndex | None":
        """Return the index for blocks of some ranks, or None if it would save nothing."""
        if len(ranks) < 2 or sum(map(math.prod, ranks)) > 512:
            return None
        rows, starts = [], [0] * len(ranks[0])
        for b, block in enumerate(ranks):
            ranges = (range(start, start + R) for start, R in zip(starts, block, strict=True))
            rows += [(b, *columns) for columns in itertools.product(*ranges)]
            starts = [start + R for start, R in zip(starts, block, strict=True)]
        blocks, *columns = (torch.tensor(part, device="cpu") for part in zip(*rows, strict=True))
        return cls(columns, blocks[:, None] < blocks)

    def pays_for(self, X: Tensor, n_blocks: int) -> bool:
        """Whether `features_at_once`, at one pass over `X` per feature, beats deflation."""
        n_features = len(self.is_earlier)
        # Its first product has an entry for each feature in place of the last mode.
        if n_features * X.numel() > X.shape[-1] * max(MAX_COPIES * X.numel(), HOST_CHUNK):
            return False
        cost = n_features * (X.numel() + n_features * sum(X.shape[1:]))
        # Deflating takes some four passes per block, each as slow as eight multiplications.
        return cost <= n_blocks * (32 * X.numel() + CALL_OVERHEAD)


def features_at_once(
    X: Tensor, weights: Sequence[Factors], patterns: Sequence[Factors], index: FeatureIndex
) -> Tensor:
    """Return what `joined_cores` does, in a few torch calls however many blocks there are.

    A block's core is its projection of the trial, less its projections of what the earlier cores
    reconstruct. So the features `g` solve `g (I + M) = r`, where `r` holds the plain projections
    and `M[f, h]` is feature `f`'s pattern under feature `h`'s filter, if `f` belongs to an earlier
    block.
    """
    U, A = (
        [
            torch.cat(mode, 1).to(X.dtype).index_select(1, columns.to(X.device))
            for mode, columns in zip(zip(*factors, strict=True), index.columns, strict=True)
        ]
        for factors in (weights, patterns)
    )
    r, M = X @ U[-1], index.is_earlier.to(X.device)
    for U_k in reversed(U[:-1]):
        r = (r * U_k).sum(-2)
    for U_k, A_k in zip(U, A, strict=True):
        M = M * A_k.T.mm(U_k)
    features: Tensor = torch.linalg.solve_triangular(
        M, r, upper=True, left=False, unitriangular=True
    )
    return features


def median(X: Tensor, axis: int) -> Tensor:
    """Return the lower median along an axis. Deterministic CUDA refuses `Tensor.median`."""
    return X.sort(axis).values.select(axis, (X.shape[axis] - 1) // 2)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return ascending eigenvalues and their eigenvectors, on the device of the matrices.

    Use this in place of `torch.linalg.eigh`. It solves on the device that is fastest, and never
    gives an accelerator more matrices in one call than it can take.
    """
    solve = torch.linalg.eigh
    values, vectors = solve(matrices) if matrices.is_cpu else _solve_in_groups(solve, matrices)
    return values, vectors


def eigvalsh(matrices: Tensor) -> Tensor:
    """Return the eigenvalues of `eigh`, without the cost of the eigenvectors."""
    return _solve_in_groups(lambda group: [torch.linalg.eigvalsh(group)], matrices)[0]


def spectrum(S: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues of covariances in falling order, and their eigenvectors."""
    values, vectors = eigh(S)
    return values.flip(-1).clamp_(min=0), vectors.flip(-1)


def matrix_power(S: Tensor, power: float, ridge: float = 0.0) -> Tensor:
    """Return a power of a covariance matrix, after adding `ridge` to its diagonal."""
    values, vectors = eigh(S)
    return (vectors * (values.clamp(min=0) + ridge) ** power) @ vectors.T


def _solve_in_groups(solve: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor) -> list[Tensor]:
    """Run an eigensolver where it is fastest, on at most `MAX_EIGH_BATCH` matrices at a time."""
    placed, batch_shape = for_solver(matrices), matrices.shape[:-2]
    # An exported graph has a free number of trials, so it cannot branch on that.
    if placed.is_cpu or torch.compiler.is_exporting() or math.prod(batch_shape) <= MAX_EIGH_BATCH:
        return [result.to(matrices.device) for result in solve(placed)]
    groups = map(solve, split(placed.flatten(0, -3), MAX_EIGH_BATCH))
    return [torch.cat(parts).unflatten(0, batch_shape) for parts in zip(*groups, strict=True)]


class PrincipalAxes(NamedTuple):
    """A scatter's eigenvalues in rising order, and its (size, components) eigenvectors."""

    values: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, scatter: Tensor, null: float = NULL) -> "PrincipalAxes":
        """Keep the components whose eigenvalue exceeds `null` times the largest.

        For a batch of matrices, only as many are kept as pass this test in every matrix.
        """
        values, vectors = eigh(scatter)
        n_null = int((values <= null * values[..., -1:].clamp(min=1e-20)).sum(-1).amax())
        return cls(values[..., n_null:], vectors[..., n_null:])

    def whitening(self, ridge: float = 0.0) -> Tensor:
        """Return the (size, components) filters `W` with `W' (scatter + ridge I) W = I`."""
        return self.vectors * (self.values + ridge).rsqrt()[..., None, :]
