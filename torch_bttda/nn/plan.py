"""Which modules of a model a fit still has to reach, and what it does at each."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from torch_bttda.inputs.trials import Trials
from torch_bttda.nn.base import FittedLayer, fit_layer, fitted_layers, restored_on_failure
from torch_bttda.nn.batchnorm import by_trial, is_new_norm, set_statistics
from torch_bttda.rules import require


class Plan:
    """The layers to fit, and the new BatchNorms that may stand before them.

    Whoever runs the model calls `fit` on each of `waiting_in(model)` as the data reach it.
    `refit` is as for `fit_layers`.
    """

    def __init__(self, model: nn.Module, refit: bool | FittedLayer = False) -> None:
        layers = fitted_layers(model)
        is_known = refit in layers if isinstance(refit, nn.Module) else refit in (True, False)
        require(is_known, "refit", "True, False or one of the model's fitted layers", refit)
        self.layers = [layer for layer in layers if refit is not False or not layer.is_fitted]
        self.fitted: list[FittedLayer] = []
        self._norms = [module for module in model.modules() if self.layers and is_new_norm(module)]
        self._set_norms: list[nn.Module] = []
        self._in_place = bool(refit)
        # Until the data reach this layer, those that have a fit keep it.
        self._first = refit if isinstance(refit, nn.Module) else None
        self._all_layers = list(self.layers)

    def waiting_in(self, model: nn.Module) -> list[nn.Module]:
        """Return the modules of a part of the model that the data have yet to reach."""
        waiting = {*self.layers, *self._norms} if self.layers else set()
        return [module for module in model.modules() if module in waiting]

    def input_of(self, module: nn.Module, X: Tensor, n_trials: int) -> Tensor:
        """Return what reaches a module in the form that `fit` needs."""
        return X if isinstance(module, FittedLayer) else by_trial(X, n_trials)

    def fit(self, module: nn.Module, trials: Trials) -> None:
        """Deal with a waiting module, given the trials that reach it."""
        if not isinstance(module, FittedLayer):
            self._norms.remove(module)
            self._set_norms.append(module)
            set_statistics(module, trials)
            return
        if self._first in fitted_layers(module):
            self._first = None
        done = [layer for layer in fitted_layers(module) if layer.is_fitted]
        if self._first is None or not module.is_fitted:
            done = fit_layer(module, trials, in_place=self._in_place)
            self.fitted.append(module)
        self.layers = [layer for layer in self.layers if layer not in done]

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """Put the layers and the BatchNorms back as they were if anything is raised."""
        try:
            with restored_on_failure(self._all_layers, values=True):
                yield
        except BaseException:
            for norm in self._set_norms:
                norm.reset_running_stats()  # type: ignore[operator]
            raise
