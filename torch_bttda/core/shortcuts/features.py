"""BTTDA's features in a few calls, however many blocks there are.

A block's core is its projection of the trial, less its projections of what the earlier cores
rebuild. So the features `g` solve `g (I + M) = r`, where `r` holds the plain projections and
`M[f, h]` is feature `f`'s pattern under feature `h`'s filter, if `f` belongs to an earlier block.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.tensor import Factors

# About the multiplications that take as long as the calls of one block's deflation.
CALLS = 2**19


class FeatureIndex(NamedTuple):
    """For each feature, its column among all blocks' joined factors of each mode, on the host."""

    columns: list[Tensor]
    is_earlier: Tensor  # (features, features): whether the first is of an earlier block

    @classmethod
    def of(cls, ranks: Sequence[Sequence[int]]) -> "FeatureIndex | None":
        """Return the index for blocks of some ranks, or None if it would save nothing."""
        if len(ranks) < 2 or sum(map(math.prod, ranks)) > 512:
            return None
        rows, starts = [], [0] * len(ranks[0])
        for number, block in enumerate(ranks):
            own = (range(start, start + R) for start, R in zip(starts, block, strict=True))
            rows += [(number, *columns) for columns in itertools.product(*own)]
            starts = [start + R for start, R in zip(starts, block, strict=True)]
        blocks, *columns = (torch.tensor(own, device="cpu") for own in zip(*rows, strict=True))
        return cls(columns, blocks[:, None] < blocks)

    def pays_for(self, X: Tensor, n_blocks: int) -> bool:
        """Whether this way is quicker for some trials. It costs a pass over them per feature."""
        n_features = len(self.is_earlier)
        cost = n_features * (X.numel() + n_features * sum(X.shape[1:]))
        # Deflating takes some four passes per block, each as slow as eight multiplications.
        return cost <= n_blocks * (32 * X.numel() + CALLS)


def features_at_once(
    X: Tensor, weights: Sequence[Factors], patterns: Sequence[Factors], index: FeatureIndex
) -> Tensor:
    """Return the joined cores, (trials, features), of (trials, D1, ..., DK). Differentiable."""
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
