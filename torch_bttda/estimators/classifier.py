"""The paper's decoder at given settings."""

from dataclasses import KW_ONLY, dataclass

from torch import nn

from torch_bttda.core.settings import Ranks
from torch_bttda.estimators.base import ModuleClassifier
from torch_bttda.estimators.solver import SolverEstimator, solver_options
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize


@dataclass(repr=False, eq=False)
class BTTDAClassifier(ModuleClassifier, SolverEstimator):
    """Standardisation, BTTDA and the LDA head, at given settings.

    Parameters
    ----------
    n_blocks, theta, ranks, shrinkage, toeplitz, tol, max_iter
        As for `BTTDALayer`.
    whiten : bool
        As for `LDAHead`.
    device : str or torch.device, optional
        Where to compute. By default, where the data are.

    Attributes
    ----------
    module_ : nn.Sequential
        `Standardize`, `BTTDALayer` and `LDAHead`.
    classes_ : ndarray, shape (classes,)

    Examples
    --------
    >>> from torch_bttda import BTTDAClassifier, simulate
    >>> data = simulate.erp(300, 8)
    >>> BTTDAClassifier(toeplitz=(-1,)).fit(data.X[:200], data.y[:200]).predict(data.X[200:]).shape
    (100,)
    """

    n_blocks: int = 4
    theta: float | None = None
    ranks: Ranks | None = None
    _: KW_ONLY
    whiten: bool = True

    def build_module(self) -> nn.Sequential:
        layer = BTTDALayer(self.n_blocks, self.theta, self.ranks, **solver_options(self))
        return nn.Sequential(Standardize(), layer, LDAHead(whiten=self.whiten))
