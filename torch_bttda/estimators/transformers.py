"""The decompositions as scikit-learn transformers."""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torch_bttda.core.settings import Ranks
from torch_bttda.data.arrays import as_tensor, check_shape
from torch_bttda.estimators.base import read_unlabelled, run_module
from torch_bttda.estimators.classifier import SolverEstimator, solver_options
from torch_bttda.nn.layers import BTTDALayer, HODALayer, sum_of_blocks


class _Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, SolverEstimator):
    def transform(self, X: Any) -> np.ndarray:
        """Compute the features of trials.

        Parameters
        ----------
        X : array of shape (trials, D1, ..., DK), Epochs, or braindecode dataset

        Returns
        -------
        features : ndarray, shape (trials, features)
            The blocks' cores, flattened and joined.
        """
        return run_module(self, read_unlabelled(self, X)).flatten(1).numpy()

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Reconstruct trials from their features, through the activation patterns.

        Parameters
        ----------
        X : array of shape (trials, features)

        Returns
        -------
        trials : ndarray, shape (trials, D1, ..., DK)
        """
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

        return run_module(self, features, rebuild).numpy()

    @property
    def _n_features_out(self) -> int:
        return math.prod(self.module_.output_shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


@dataclass(repr=False, eq=False)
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

    n_blocks: int = 4
    theta: float | None = None
    ranks: Ranks | None = None

    def build_module(self) -> BTTDALayer:
        return BTTDALayer(self.n_blocks, self.theta, self.ranks, **solver_options(self))


@dataclass(repr=False, eq=False)
class HODA(_Decomposition):
    """Higher-order discriminant analysis, as a transformer: `BTTDA` with one block.

    Parameters
    ----------
    theta, ranks, shrinkage, toeplitz, tol, max_iter
        As for `BTTDALayer`.
    device : str or torch.device, optional
        Where to compute. By default, where the data are.

    Attributes
    ----------
    module_ : HODALayer
    """

    theta: float | None = None
    ranks: Ranks | None = None

    def build_module(self) -> HODALayer:
        return HODALayer(self.theta, self.ranks, **solver_options(self))


@dataclass(repr=False, eq=False)
class PARAFACDA(_Decomposition):
    """`BTTDA` with all ranks 1, so that each block gives one feature.

    Parameters
    ----------
    n_blocks, shrinkage, toeplitz, tol, max_iter
        As for `BTTDALayer`.
    device : str or torch.device, optional
        Where to compute. By default, where the data are.

    Attributes
    ----------
    module_ : BTTDALayer
    """

    n_blocks: int = 4

    def build_module(self) -> BTTDALayer:
        return BTTDALayer(self.n_blocks, ranks=1, **solver_options(self))
