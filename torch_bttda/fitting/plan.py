"""Which modules of a model a fit still has to reach, and what it does at each.

Besides the layers, these are the BatchNorms in front of them. A fit runs in eval mode, where a new
BatchNorm does nothing, while in training it standardises. Without statistics from the data, the
layer behind it would be fitted on one scale and trained on another.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torch_bttda.checks import require
from torch_bttda.data.devices import to_host, widen
from torch_bttda.data.trials import Trials
from torch_bttda.fitting.diagnostics import warn_of_undertrained_norm
from torch_bttda.nn.base import FittedLayer, fit_and_set_state, fitted_layers, restored_on_failure
from torch_bttda.nn.layers import BTTDALayer

BATCH_NORMS = (
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
    *(nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d),
)


class ShapeChanged(ValueError):
    """A refit in training needs tensors of other shapes than the optimizer and DDP hold."""


class Plan:
    """The layers that are left to fit, and the new BatchNorms that may stand before them.

    The driver calls `fit` on each module of `waiting_in(model)` as the data reach it. A subclass
    can set `layers` and override `fit` to do something else at each layer.

    Parameters
    ----------
    model : nn.Module
        The model whose layers are to be fitted.
    refit : bool or FittedLayer
        As for `fit_layers`.
    in_training : bool
        Whether this is a refit among modules that have learnt to read the layers. Ranks are then
        kept, and the new factors are rotated towards the old ones.
    may_reshape : bool
        Whether a refit in training may change the shape of a tensor. If not, it raises
        `ShapeChanged`.

    Attributes
    ----------
    layers, fitted : list of FittedLayer
        The layers that are left to fit, and those that have been fitted so far.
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
        self.in_training = in_training
        self._norms = [module for module in model.modules() if self.layers and _is_new_norm(module)]
        # In a refit, the statistics may have started from those that the first fit set.
        self._undertrained = [m for m in model.modules() if not refit and _is_undertrained_norm(m)]
        self._norms += self._undertrained
        self._old_statistics: list[tuple[Tensor, Tensor]] = []
        self._in_place, self._may_reshape = bool(refit), may_reshape
        # Until the data reach this layer, the layers that have a fit keep it.
        self._refit_from = refit if isinstance(refit, nn.Module) else None
        self._all_layers = list(self.layers)

    def waiting_in(self, model: nn.Module) -> list[nn.Module]:
        """Return the modules within a part of the model that the data have yet to reach."""
        waiting = {*self.layers, *self._norms} if self.layers else set()
        return [module for module in model.modules() if module in waiting]

    def fit(self, module: nn.Module, trials: Trials) -> None:
        """Fit a waiting module on the trials that reach it, and take it off the plan."""
        if not isinstance(module, FittedLayer):
            self._fit_norm(module, trials)
            return
        inside = fitted_layers(module)
        if self._refit_from in inside:
            self._refit_from = None
        done = [layer for layer in inside if layer.is_fitted]
        if self._refit_from is None or not module.is_fitted:
            is_in_use = self.in_training and module.is_fitted
            with (
                _close_to_old_fit(module, self._may_reshape) if is_in_use else nullcontext(),
                _keeping_ranks([layer for layer in done if self._needs_its_ranks(layer, module)]),
            ):
                done = fit_and_set_state(module, trials, in_place=self._in_place)
            self.fitted.append(module)
            # A fit may remove layers from inside the module, such as an adaptation.
            done += [layer for layer in inside if layer not in fitted_layers(module)]
        self.layers = [layer for layer in self.layers if layer not in done]

    @contextmanager
    def undone_on_failure(self) -> Iterator[None]:
        """Put the layers and the BatchNorms back as they were if anything is raised."""
        try:
            with restored_on_failure(self._all_layers, values=True):
                yield
        except BaseException:
            for buffer, values in reversed(self._old_statistics):
                buffer.data.copy_(values)
            raise

    def _needs_its_ranks(self, layer: FittedLayer, refitted: FittedLayer) -> bool:
        """Whether the refit of a layer must keep the ranks of it, or of an automatic one in it."""
        if not isinstance(layer, BTTDALayer) or layer.n_blocks != "auto":
            return False
        if self.in_training:  # inside another layer, the ranks do not change the output's shape
            return layer is refitted or not self._may_reshape
        # An optimizer may hold the tensors, and would not train new ones.
        return self._in_place and any(tensor.requires_grad for tensor in layer.parameters())

    def _fit_norm(self, norm: nn.Module, trials: Trials) -> None:
        self._norms.remove(norm)
        if norm in self._undertrained:  # one warning covers them all
            self._norms = [other for other in self._norms if other not in self._undertrained]
            warn_of_undertrained_norm(norm)
        else:
            self._old_statistics += [(buffer, buffer.clone()) for buffer in norm.buffers()]
            _set_statistics(norm, trials)


def as_fit_input(module: nn.Module, X: Tensor, n_trials: int) -> Tensor:
    """Return a module's input `X` in the form that `Plan.fit` needs.

    A BatchNorm may get several rows for each trial, so its input becomes (trials, features,
    values). A layer's input stays as it is.
    """
    if isinstance(module, FittedLayer):
        return X
    return X.transpose(0, 1).reshape(X.shape[1], n_trials, -1).transpose(0, 1)


@contextmanager
def _keeping_ranks(layers: list[FittedLayer]) -> Iterator[None]:
    """Make some automatic layers keep their ranks in a fit inside the block."""
    with ExitStack() as undo:
        for layer in layers:
            undo.callback(setattr, layer, "_keeps_ranks", False)
            setattr(layer, "_keeps_ranks", True)  # noqa: B010
        yield


@contextmanager
def _close_to_old_fit(layer: FittedLayer, may_reshape: bool) -> Iterator[None]:
    """Make a refit inside the block change a layer's output as little as the new fit allows."""
    shapes = {name: tensor.shape for name, tensor in layer.state_dict().items()}
    blocks = layer.blocks if isinstance(layer, BTTDALayer) else []
    former = [[to_host(U).clone() for U in block.weights] for block in blocks]
    with ExitStack() as undo:
        for part in fitted_layers(layer):
            if isinstance(part, BTTDALayer) and part.n_blocks != "auto":
                ranks = [block.ranks for block in part.blocks]
                settings = {"n_blocks": len(ranks), "ranks": ranks, "theta": None}
                if part is layer:  # keep all blocks, even if the residual vanishes early
                    settings["has_fixed_shape"] = True
                for name, value in settings.items():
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


def _is_new_norm(module: Any) -> bool:
    """Return whether a module is a BatchNorm whose running statistics have never seen data.

    braindecode's models run on zeros as they are built, which only shrinks the initial variance.
    """
    if not isinstance(module, BATCH_NORMS) or (mean := module.running_mean) is None:
        return False
    norm: Any = module
    if nn.parameter.is_lazy(mean):
        return True
    if not norm.num_batches_tracked:
        return not (mean.any() or (norm.running_var != 1).any())
    left = _initial_share(norm)
    return left > 1 / 2 and bool(((norm.running_var - left).abs() <= 1e-6 * (1 - left)).all())


def _is_undertrained_norm(module: Any) -> bool:
    """Return whether a module is a BatchNorm that has seen data, but too few batches of it."""
    has_run = isinstance(module, BATCH_NORMS) and bool(module.num_batches_tracked)
    return has_run and _initial_share(module) > 0.7 and not _is_new_norm(module)


def _initial_share(norm: Any) -> float:
    """Return the weight that the initial values still have in the running statistics."""
    return 0.0 if norm.momentum is None else (1 - norm.momentum) ** int(norm.num_batches_tracked)


def _set_statistics(norm: Any, trials: Trials) -> None:
    """Give a BatchNorm the mean and the variance of trials of shape (features, values)."""
    mean = trials.mean.mean(1)
    weigh = trials.weigher()

    def squares(X: Tensor, _: Tensor) -> list[Tensor]:
        X = widen(X)
        return [weigh((X - mean.to(X.device)[:, None]).square()).sum((0, 2))]

    variance = trials.sum(squares)[0] / (trials.counts.sum() * trials.shape[1])
    with torch.no_grad():
        norm.num_batches_tracked.zero_()
        norm.running_mean.copy_(mean.to(norm.running_mean.dtype))
        norm.running_var.copy_(variance.to(norm.running_var.dtype))
