"""Fitting the layers of any `LightningModule` on what its training step feeds them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torchmetrics import Metric

from torch_bttda.core.precision import full_precision
from torch_bttda.data.batches import trials_of
from torch_bttda.fitting.plan import Plan
from torch_bttda.fitting.tracing import Run, evaluating
from torch_bttda.fitting.training import OVERFLOWS, Steps
from torch_bttda.lightning import _compat
from torch_bttda.lightning.selection import Selection
from torch_bttda.nn.base import fitted_layers

MAX_OPTIMIZERS = 4
# The label that torch's losses ignore unless they are told another.
IGNORE_INDEX = -100


def fit_module(
    trainer: Trainer, module: LightningModule, label_key: int | str | None
) -> Selection | None:
    """Fit a module's unfitted layers and size its lazy ones. Returns the trials, if it did."""
    plan = Plan(module)
    if not plan.layers and not _has_lazy_parameters(module):
        return None
    trainer.precision_plugin.convert_module(module)
    trainer.strategy.model_to_device()
    with torch.compiler.set_stance("force_eager"), evaluating(module), plan.undone_on_failure():
        selection = Selection(trainer, label_key, quiet=not plan.layers)
        steps = _steps(trainer, module, selection, label_key)
        steps.fit(plan)
        with full_precision():
            _size_lazy_modules(module, steps.run, steps.example)
        with _records_undone(module):
            steps.warn_if_loss_ignores_trials()
    return selection


def refit_module(trainer: Trainer, module: LightningModule, label_key: int | str | None) -> None:
    """Fit all of a module's layers again between two epochs, in their present tensors."""
    if fitted_layers(module):
        with torch.compiler.set_stance("force_eager"), evaluating(module):
            selection = Selection(trainer, label_key, quiet=True, under_way=True)
            _steps(trainer, module, selection, label_key).refit(trainer.optimizers)
        check_precision(module)


def check_precision(module: LightningModule) -> None:
    """Refuse layers whose fitted values have overflowed in float16, as the gains for volts do."""
    for layer in fitted_layers(module):
        tensors = (*layer.parameters(), *layer.buffers())
        if any(t.dtype == torch.float16 and t.isinf().any() for t in tensors):
            raise ValueError(f"The fit of {type(layer).__name__} {OVERFLOWS}")


def _steps(
    trainer: Trainer, module: LightningModule, selection: Selection, label_key: int | str | None
) -> Steps:
    losses = [m for m in module.modules() if isinstance(m, nn.CrossEntropyLoss | nn.NLLLoss)]
    ignored = [IGNORE_INDEX, *(loss.ignore_index for loss in losses)]

    def is_ignored(batch: Any, labels: np.ndarray) -> np.ndarray:
        return np.isin(labels, ignored)

    same_on_all_ranks = partial(_copy_rank_zero, trainer, module)
    return Steps(module, selection, _runs(module), is_ignored, label_key, same_on_all_ranks)


@contextmanager
def _records_undone(module: LightningModule) -> Iterator[None]:
    """Keep what a step notes before its loss out of the module's metrics and lists."""
    metrics = [m for m in module.modules() if isinstance(m, Metric) and not m.update_called]
    lists = [(value, len(value)) for value in vars(module).values() if isinstance(value, list)]
    try:
        yield
    finally:
        for metric in metrics:
            metric.reset()
        for value, length in lists:
            del value[length:]


def _runs(module: LightningModule) -> list[Run]:
    """Return the ways to send a batch through a module, the most faithful first."""
    # How many optimizers a manual step unpacks shows only by trying.
    counts = range(1, 2 if module.automatic_optimization else MAX_OPTIMIZERS + 1)
    runs: list[Run] = [partial(_idle_step, module, count) for count in counts]
    if _compat.has_own(module, "forward"):
        runs.append(lambda batch: module(_copy(trials_of(batch))))
    return runs


def _idle_step(module: LightningModule, n_optimizers: int, batch: Any) -> None:
    """Run the training step with nothing to log to and nothing to optimize."""
    idle = _Idle()
    tools = ("log", "log_dict", "manual_backward", "toggle_optimizer", "untoggle_optimizer")
    with _compat.replaced(
        module,
        optimizers=lambda *_, **__: idle if n_optimizers == 1 else [idle] * n_optimizers,
        **dict.fromkeys(tools, idle),
    ):
        takes_number = _compat.takes_batch_number(module.training_step)
        module.training_step(_copy(batch), *([0] if takes_number else []))


class _Idle:
    """Takes any call, and any call of a method, and does nothing."""

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        return None

    def __getattr__(self, name: str) -> "_Idle":
        if name.startswith("_"):
            raise AttributeError(name)
        return self


def _copy(batch: Any) -> Any:
    """Keep a step that works in place away from a batch that is used again."""
    return apply_to_collection(batch, Tensor, torch.clone, allow_frozen=True)


def _copy_rank_zero(trainer: Trainer, module: LightningModule) -> None:
    """Give all ranks the same modules in front of a layer; DDP does so only after the fit."""
    if trainer.world_size > 1:
        for tensor in (*module.parameters(), *module.buffers()):
            if not nn.parameter.is_lazy(tensor):
                tensor.copy_(trainer.strategy.broadcast(tensor.detach().cpu()))


class _Sized(BaseException):
    """Stops a step once no parameter lacks its size."""


def _size_lazy_modules(module: LightningModule, run: Run, batch: Any) -> None:
    def stop(*_: Any) -> None:
        if not _has_lazy_parameters(module):
            raise _Sized

    if _has_lazy_parameters(module):
        with ExitStack() as hooks, suppress(_Sized):
            for child in module.modules():
                hooks.enter_context(child.register_forward_hook(stop))
            run(batch)


def _has_lazy_parameters(module: nn.Module) -> bool:
    return any(map(nn.parameter.is_lazy, module.parameters()))
