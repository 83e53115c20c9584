"""Which modules of a model a fit still has to reach, and what it does at each."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor, nn

from torch_bttda.checks import require
from torch_bttda.data.devices import to_host
from torch_bttda.data.trials import Trials
from torch_bttda.fitting.batchnorm import (
    by_trial,
    is_lagging_norm,
    is_new_norm,
    set_statistics,
    warn_lagging,
)
from torch_bttda.nn.base import FittedLayer, fit_layer, fitted_layers, restored_on_failure
from torch_bttda.nn.layers import BTTDALayer


class ShapeChanged(ValueError):
    """A refit in training needs tensors of other shapes than the optimizer and DDP hold."""


class Plan:
    """The layers to fit, and the new BatchNorms that may stand before them.

    Whoever runs the model calls `fit` on each of `waiting_in(model)` as the data reach it.
    `refit` is as for `fit_layers`. `in_training` is for a refit among modules that have learnt
    to read the layers: ranks are kept, new factors are turned towards the old ones, and a layer
    whose tensors change shape all the same raises `ShapeChanged`, unless it `may_reshape`.
    """

    def __init__(
        self,
        model: nn.Module,
        refit: bool | FittedLayer = False,
        *,
        in_training: bool = False,
        may_reshape: bool = False,
    ) -> None:
        layers = fitted_layers(model)
        is_known = refit in layers if isinstance(refit, nn.Module) else refit in (True, False)
        require(is_known, "refit", "True, False or one of the model's fitted layers", refit)
        self.layers = [layer for layer in layers if refit is not False or not layer.is_fitted]
        self.fitted: list[FittedLayer] = []
        self._norms = [module for module in model.modules() if self.layers and is_new_norm(module)]
        # In a refit, the statistics may have started from those that the first fit set.
        self._lagging = [m for m in model.modules() if not refit and is_lagging_norm(m)]
        self._norms += self._lagging
        self._former: list[tuple[Tensor, Tensor]] = []
        self._in_place, self._in_training = bool(refit), in_training
        self._may_reshape = may_reshape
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
            if module in self._lagging:
                self._norms = [norm for norm in self._norms if norm not in self._lagging]
                warn_lagging(module)
            else:
                self._former += [(buffer, buffer.clone()) for buffer in module.buffers()]
                set_statistics(module, trials)
            return
        if self._first in fitted_layers(module):
            self._first = None
        inside = fitted_layers(module)
        done = [layer for layer in inside if layer.is_fitted]
        if self._first is None or not module.is_fitted:
            is_read = self._in_training and module.is_fitted
            with _continuing(module, self._may_reshape) if is_read else nullcontext():
                done = fit_layer(module, trials, in_place=self._in_place)
            self.fitted.append(module)
            # A fit may drop layers inside it.
            done += [layer for layer in inside if layer not in fitted_layers(module)]
        self.layers = [layer for layer in self.layers if layer not in done]

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """Put the layers and the BatchNorms back as they were if anything is raised."""
        try:
            with restored_on_failure(self._all_layers, values=True):
                yield
        except BaseException:
            for buffer, values in reversed(self._former):
                buffer.data.copy_(values)
            raise


@contextmanager
def _continuing(layer: FittedLayer, may_reshape: bool) -> Iterator[None]:
    """Make a refit inside the block change a layer's output as little as the new fit allows."""
    shapes = {name: tensor.shape for name, tensor in layer.state_dict().items()}
    blocks = layer.blocks if isinstance(layer, BTTDALayer) else []
    former = [[to_host(U).clone() for U in block.weights] for block in blocks]
    with ExitStack() as undo:
        for part in fitted_layers(layer):
            if isinstance(part, BTTDALayer):
                ranks = [block.ranks for block in part.blocks]
                held = {"n_blocks": len(ranks), "ranks": ranks, "theta": None}
                if part is layer:  # blocks for which nothing is left keep their place
                    held["has_fixed_shape"] = True
                for name, value in held.items():
                    undo.callback(setattr, part, name, getattr(part, name))
                    setattr(part, name, value)
        yield
    if shapes != {name: tensor.shape for name, tensor in layer.state_dict().items()}:
        if may_reshape:
            return
        raise ShapeChanged(f"a new fit of {type(layer).__name__} has tensors of other shapes")
    # A fit fixes each mode's subspace, but a sign or the order of its columns may flip. Of all
    # its bases, take the one nearest to the old (Procrustes); the deflation is the same for all.
    for block, old_weights in zip(blocks, former, strict=True):
        for U, A, old in zip(block.weights, block.patterns, old_weights, strict=True):
            left, _, right = torch.linalg.svd(to_host(U).T @ old)
            for factor in (U, A):
                factor.copy_((to_host(factor) @ left @ right).to(factor.dtype).to(factor.device))
