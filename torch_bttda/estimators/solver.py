"""The parameters that the paper's estimators hand on to their layer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sklearn.utils.validation import check_is_fitted

from torch_bttda.core.settings import MAX_ITER, TOL
from torch_bttda.estimators.base import ModuleEstimator
from torch_bttda.inputs.devices import Device
from torch_bttda.nn.block import Block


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
