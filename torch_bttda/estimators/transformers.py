"""The decompositions as scikit-learn transformers."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torch_bttda.core.settings import MAX_ITER, TOL, Ranks
from torch_bttda.estimators.base import ModuleEstimator
from torch_bttda.inputs.arrays import as_tensor, check_shape
from torch_bttda.inputs.devices import Device
from torch_bttda.nn.layers import BTTDALayer, HODALayer, sum_of_blocks


class _Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ModuleEstimator):
    _limits_modes = True

    module_: BTTDALayer

    @property
    def n_iter_(self) -> int:
        """The most sweeps that a block took."""
        return most_sweeps(self.module_)

    def transform(self, X: Any) -> np.ndarray:
        """Return the cores of trials, flattened and joined: (trials, features)."""
        return self._run(self._read(X)).flatten(1).numpy()

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Rebuild trials, (trials, D1, ..., DK), from their features through the patterns."""
        check_is_fitted(self, "module_")
        features = as_tensor(X)
        check_shape(features.shape, (self._n_features_out,), "inverse_transform")
        ranks = [block.ranks for block in self.module_.blocks]
        bounds = list(accumulate(map(math.prod, ranks), initial=0))

        def rebuild(chunk: Tensor) -> Tensor:
            cores = [
                chunk[:, start:stop].reshape(len(chunk), *shape)
                for (start, stop), shape in zip(pairwise(bounds), ranks, strict=True)
            ]
            return sum_of_blocks(self.module_, cores)

        return self._run(features, rebuild).numpy()

    @property
    def _n_features_out(self) -> int:
        return math.prod(self.module_.output_shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class BTTDA(_Decomposition):
    """Block-term tensor discriminant analysis, as a transformer. It does not standardise.

    Parameters
    ----------
    n_blocks, theta, ranks, shrinkage, toeplitz, tol, max_iter
        As for `BTTDALayer`.
    device : str or torch.device, optional
        Where to compute. By default, where the data are.

    Attributes
    ----------
    module_ : BTTDALayer
    """

    def __init__(
        self,
        n_blocks: int = 4,
        theta: float | None = None,
        ranks: Ranks | None = None,
        *,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (),
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        device: Device = None,
    ) -> None:
        self.n_blocks = n_blocks
        self.theta = theta
        self.ranks = ranks
        self.shrinkage = shrinkage
        self.toeplitz = toeplitz
        self.tol = tol
        self.max_iter = max_iter
        self.device = device

    def _build(self) -> BTTDALayer:
        return BTTDALayer(self.n_blocks, self.theta, self.ranks, **solver_options(self))


class HODA(_Decomposition):
    """Higher-order discriminant analysis: `BTTDA` with one block, and its other parameters.

    Attributes
    ----------
    module_ : HODALayer
    """

    def __init__(
        self,
        theta: float | None = None,
        ranks: Ranks | None = None,
        *,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (),
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        device: Device = None,
    ) -> None:
        self.theta = theta
        self.ranks = ranks
        self.shrinkage = shrinkage
        self.toeplitz = toeplitz
        self.tol = tol
        self.max_iter = max_iter
        self.device = device

    def _build(self) -> HODALayer:
        return HODALayer(self.theta, self.ranks, **solver_options(self))


class PARAFACDA(_Decomposition):
    """`BTTDA` with all ranks 1, and its other parameters: one feature for each block.

    Attributes
    ----------
    module_ : BTTDALayer
    """

    def __init__(
        self,
        n_blocks: int = 4,
        *,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (),
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        device: Device = None,
    ) -> None:
        self.n_blocks = n_blocks
        self.shrinkage = shrinkage
        self.toeplitz = toeplitz
        self.tol = tol
        self.max_iter = max_iter
        self.device = device

    def _build(self) -> BTTDALayer:
        return BTTDALayer(self.n_blocks, ranks=1, **solver_options(self))


def solver_options(estimator: ModuleEstimator) -> dict[str, Any]:
    """Return the parameters that an estimator hands on to its layer as they are."""
    return {name: getattr(estimator, name) for name in ("shrinkage", "toeplitz", "tol", "max_iter")}


def most_sweeps(layer: Any) -> int:
    """Return scikit-learn's `n_iter_`, which counts a fit with nothing to iterate as one."""
    return max(1, *(int(block.n_sweeps) for block in layer.blocks))
