"""The paper's decoder at given settings."""

from collections.abc import Sequence

from torch import nn

from torch_bttda.core.settings import MAX_ITER, TOL, Ranks
from torch_bttda.estimators.base import ModuleClassifier
from torch_bttda.estimators.transformers import most_sweeps, solver_options
from torch_bttda.inputs.devices import Device
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize


class BTTDAClassifier(ModuleClassifier):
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
    """

    _limits_modes = True

    module_: nn.Sequential

    def __init__(
        self,
        n_blocks: int = 4,
        theta: float | None = None,
        ranks: Ranks | None = None,
        *,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (),
        whiten: bool = True,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        device: Device = None,
    ) -> None:
        self.n_blocks = n_blocks
        self.theta = theta
        self.ranks = ranks
        self.shrinkage = shrinkage
        self.toeplitz = toeplitz
        self.whiten = whiten
        self.tol = tol
        self.max_iter = max_iter
        self.device = device

    @property
    def n_iter_(self) -> int:
        """The most sweeps that a block took."""
        return most_sweeps(self.module_[1])

    def _build(self) -> nn.Sequential:
        layer = BTTDALayer(self.n_blocks, self.theta, self.ranks, **solver_options(self))
        return nn.Sequential(Standardize(), layer, LDAHead(whiten=self.whiten))
