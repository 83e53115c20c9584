"""The paper's decoder at given settings, and the parameters that its estimators share."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from sklearn.utils.validation import check_is_fitted
from torch import nn

from torch_bttda.checks import require
from torch_bttda.core.settings import MAX_ITER, TOL, AutoSettings, Ranks, settings_of
from torch_bttda.data.devices import Device
from torch_bttda.estimators.base import ModuleClassifier, ModuleEstimator
from torch_bttda.nn.affine import to_affine
from torch_bttda.nn.block import Block
from torch_bttda.nn.head import BTTDAHead, LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize


@dataclass(kw_only=True, repr=False, eq=False)
class SolverEstimator(ModuleEstimator):
    """An estimator whose module has a `BTTDALayer`."""

    shrinkage: str | float = "lw"
    toeplitz: Sequence[int] = ()
    tol: float = TOL
    max_iter: int = MAX_ITER
    device: Device = None

    @property
    def n_iter_(self) -> int:
        """The most sweeps that a block took; 1 if there was nothing to iterate."""
        check_is_fitted(self, "module_")
        return max(1, *(m.n_sweeps for m in self.module_.modules() if isinstance(m, Block)))


def solver_options(estimator: SolverEstimator) -> dict[str, Any]:
    """Return the parameters that go to the layer as they are."""
    return {name: getattr(estimator, name) for name in ("shrinkage", "toeplitz", "tol", "max_iter")}


class LinearClassifier(ModuleClassifier):
    """A classifier whose `decision_function` is `X.reshape(len(X), -1) @ coef_.T + intercept_`."""

    @property
    def coef_(self) -> np.ndarray:
        """The weights of flattened trials, (classes, entries); for two classes, (1, entries)."""
        return self._affine("weight")

    @property
    def intercept_(self) -> np.ndarray:
        """The decisions for a trial of zeros, (classes,); for two classes, (1,)."""
        return self._affine("bias")

    def _affine(self, name: str) -> np.ndarray:
        check_is_fitted(self, "module_")
        # In single precision, the channels' offsets would swamp the intercept.
        rows: np.ndarray = getattr(to_affine(deepcopy(self.module_).cpu().double()), name).numpy()
        return np.diff(rows, axis=0) if len(rows) == 2 else rows


@dataclass(repr=False, eq=False)
class BTTDAClassifier(LinearClassifier, SolverEstimator):
    """Standardisation, BTTDA and the LDA head at given settings, or with "auto" a `BTTDAHead`.

    Parameters
    ----------
    n_blocks, theta, ranks, shrinkage, toeplitz, tol, max_iter, ordered
        As for `BTTDALayer`.
    whiten : bool
        As for `LDAHead`. With "auto" it must be left out.
    class_weight : "balanced" or dict, optional
        Multiplies the weight of each class's trials.
    device : str or torch.device, optional
        Where to compute. By default, where the data are.

    Attributes
    ----------
    module_ : nn.Sequential
        `Standardize`, `BTTDALayer` and `LDAHead`; with "auto", one `BTTDAHead`.
    classes_ : ndarray, shape (classes,)
    coef_, intercept_ : ndarray
        The whole model as one linear map of flattened trials, as in scikit-learn.

    Examples
    --------
    >>> from torch_bttda import BTTDAClassifier, simulate
    >>> data = simulate.erp(300, 8)
    >>> BTTDAClassifier(toeplitz=(-1,)).fit(data.X[:200], data.y[:200]).predict(data.X[200:]).shape
    (100,)
    """

    n_blocks: int | Literal["auto"] = 4
    theta: float | None = None
    ranks: Ranks | None = None
    _: KW_ONLY
    whiten: bool = True
    class_weight: Any = None
    ordered: Sequence[int] | None = None

    def build_module(self) -> nn.Sequential:
        if isinstance(settings_of(self), AutoSettings):
            require(self.whiten, "whiten", 'left out with n_blocks="auto"', self.whiten)
            return nn.Sequential(BTTDAHead(ordered=self.ordered))
        layer = BTTDALayer(self.n_blocks, self.theta, self.ranks, **solver_options(self))
        return nn.Sequential(Standardize(), layer, LDAHead(whiten=self.whiten))
