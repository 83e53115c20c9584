"""The callback that fits layers before training, and unfreezes them during it."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial, wraps
from numbers import Integral
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from torch_bttda.checks import is_share, require
from torch_bttda.data.distributed import all_gather
from torch_bttda.fitting.training import check_refit_every, is_refit_due
from torch_bttda.lightning import _compat
from torch_bttda.lightning.fitting import check_precision, fit_module, refit_module
from torch_bttda.lightning.selection import Selection
from torch_bttda.nn.base import FittedLayer, fitted_layers


class FitLayers(Callback):
    """Fit every unfitted layer of a `LightningModule` from its training data.

    Each layer is fitted on what `training_step` feeds it in eval mode. That happens after a
    checkpoint is loaded, and before the optimizers and DDP take the parameters.

    Parameters
    ----------
    unfreeze_at : int, optional
        The epoch, counted from 0, from which frozen layers are trained too. By default, never.
    lr_factor : float in [0, 1]
        Their learning rate from then on, as a share of their optimizer's current one.
    label_key : int or str, optional
        Where a batch has its labels. By default `y`, `label(s)` or `target(s)`, or else second.
    refit_every : int, optional
        Fit all layers again, in place, after every so many epochs. By default, never.
    """

    refit_every: int | None = None

    def __init__(
        self,
        *,
        unfreeze_at: int | None = None,
        lr_factor: float = 0.1,
        label_key: int | str | None = None,
        refit_every: int | None = None,
    ) -> None:
        is_epoch = isinstance(unfreeze_at, Integral) and int(unfreeze_at) >= 0
        require(unfreeze_at is None or is_epoch, "unfreeze_at", "an epoch >= 0", unfreeze_at)
        require(is_share(lr_factor), "lr_factor", "in [0, 1]", lr_factor)
        check_refit_every(refit_every)
        self.refit_every = refit_every
        self.unfreeze_at = unfreeze_at
        self.lr_factor = lr_factor
        self.label_key = label_key
        self._undo = ExitStack()
        self._held: list[nn.Parameter] = []
        self._is_released = False
        self._selection: Selection | None = None
        self._refitted_at = 0
        self._random_states: list[list[Tensor]] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        self._random_states, self._selection, self._refitted_at = [], None, 0
        # No hook lies between the checkpoint's load and the strategy's setup, which wraps the
        # model and builds the optimizers. Only there can a loaded model still get parameters.
        self._undo.enter_context(_compat.around_strategy_setup(trainer, self._prepare))
        for name in ("setup", "configure_model"):
            if _compat.has_own(pl_module, name):
                hook = self._fitting_on_demand(trainer, getattr(pl_module, name))
                self._undo.enter_context(_compat.replaced(pl_module, **{name: hook}))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.unfreeze_at is not None and trainer.optimizers:
            self._slow_down(trainer.optimizers)
        if len(self._random_states) == trainer.world_size:
            _set_random_state(pl_module.device, self._random_states[trainer.global_rank])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # With nothing else to train, `backward` needs their gradients, which are then dropped.
        held = set(self._held)
        is_idle = not any(p.requires_grad for p in pl_module.parameters() if p not in held)
        _require_grad(self._held, is_idle)
        if self._selection:
            self._selection.warn_if_training_differs(trainer)
        self._selection = None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refit_if_due(trainer)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        batch_idx = _[1]
        # A run that resumes from a checkpoint of some step is not told that its epoch starts.
        if batch_idx == 0:
            self._refit_if_due(trainer)
        is_due = self.unfreeze_at is not None and trainer.current_epoch >= self.unfreeze_at
        if is_due and not self._is_released:
            self._is_released = True
            for layer in fitted_layers(pl_module):
                layer.unfreeze()

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A GradScaler refuses an optimizer with no gradients, so it must see them first.
        if getattr(trainer.precision_plugin, "scaler", None) is None:
            self._drop_gradients()

    def on_before_optimizer_step(self, trainer: Trainer, *_: Any) -> None:
        self._drop_gradients()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # Shuffling and dropout go on after a resume as they would have without it.
        checkpoint["torch_random_states"] = all_gather(
            lambda: _random_state(pl_module.device), trainer.world_size > 1
        )

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._random_states = checkpoint.get("torch_random_states", [])

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.teardown(trainer, pl_module, "fit")

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._selection = None
        self._undo.close()

    def _fitting_on_demand(self, trainer: Trainer, hook: Callable[..., None]) -> Any:
        """Let a hook build modules from a layer's `output_shape`."""

        @wraps(hook)
        def fitting(*args: Any, **kwargs: Any) -> None:
            try:
                hook(*args, **kwargs)
            except AttributeError as error:
                # torch turns a property's NotFittedError into a missing attribute.
                if not isinstance(error, NotFittedError) and not isinstance(error.obj, FittedLayer):
                    raise
                self._fit(trainer)
                hook(*args, **kwargs)

        return fitting

    def _fit(self, trainer: Trainer) -> bool:
        selection = fit_module(trainer, trainer.lightning_module, self.label_key)
        self._selection = selection or self._selection
        return selection is not None

    def _refit_if_due(self, trainer: Trainer) -> None:
        epoch = trainer.current_epoch
        if is_refit_due(self.refit_every, epoch) and epoch != self._refitted_at:
            self._refitted_at = epoch
            refit_module(trainer, trainer.lightning_module, self.label_key)

    def _drop_gradients(self) -> None:
        if not self._is_released:
            for parameter in self._held:
                parameter.grad = None

    def _prepare(self, setup_strategy: Callable[[Trainer], None], trainer: Trainer) -> None:
        self._undo.close()
        module = trainer.lightning_module
        if self._fit(trainer):
            for callback in trainer.callbacks:  # type: ignore[attr-defined]
                if _compat.kind_of(callback, "WeightAveraging", "StochasticWeightAveraging"):
                    callback.setup(trainer, module, "fit")  # its copy of the module is unfitted
        self._hold(module)
        parameters = [p for layer in fitted_layers(module) for p in layer.parameters()]
        if any(p.requires_grad for p in parameters):
            # Held parameters get no gradient for a while, and the last block's patterns never.
            _compat.allow_unused_parameters(trainer)
        setup_strategy(trainer)
        check_precision(module)
        # The summary must list them as frozen. But a tuner trains at once, with no callbacks.
        tuners = ("LearningRateFinder", "BatchSizeFinder")
        if not any(_compat.kind_of(c, *tuners) for c in trainer.callbacks):  # type: ignore[attr-defined]
            _require_grad(self._held, False)

    def _hold(self, module: LightningModule) -> None:
        """Show frozen parameters as trainable: DDP and optimizers ignore the others for good."""
        is_idle = not any(p.requires_grad for p in module.parameters())
        ours = dict.fromkeys(p for layer in fitted_layers(module) for p in layer.parameters())
        needed = is_idle or self.unfreeze_at is not None
        earlier = set(self._held if self._is_released else [])
        self._held = [p for p in ours if needed and (not p.requires_grad or p in earlier)]
        self._is_released = False
        _require_grad(self._held, True)
        self._undo.callback(lambda: _require_grad(self._held, self._is_released))
        if is_idle and ours and self.unfreeze_at is None and self.refit_every is None:
            rank_zero_info("The layers are fitted and frozen, so the epochs change nothing.")

    def _slow_down(self, optimizers: list[torch.optim.Optimizer]) -> None:
        """Shorten the held parameters' steps, which is to lower their learning rate.

        A parameter group of their own would upset the schedulers, which count the groups.
        """
        known = [{p for group in o.param_groups for p in group["params"]} for o in optimizers]
        missing = [p for p in self._held if not any(p in parameters for parameters in known)]
        group = optimizers[0].param_groups[0]
        group["params"].extend(missing)
        if "param_names" in group:
            group["param_names"].extend(f"unfrozen.{number}" for number in range(len(missing)))
        known[0].update(missing)
        starts: list[tuple[Tensor, Tensor]] = []

        def remember(own: set[Tensor], *_: Any) -> None:
            starts[:] = [
                (p, p.detach().clone()) for p in self._held if p in own and self._is_released
            ]

        def shorten(*_: Any) -> None:
            for parameter, start in starts:
                parameter.data.copy_(start.lerp(parameter.data, self.lr_factor))

        for optimizer, own in zip(optimizers, known, strict=True):
            self._undo.enter_context(optimizer.register_step_pre_hook(partial(remember, own)))
            self._undo.enter_context(optimizer.register_step_post_hook(shorten))


def _require_grad(parameters: list[nn.Parameter], required: bool) -> None:
    for parameter in parameters:
        parameter.requires_grad_(required)


def _random_state(device: torch.device) -> list[Tensor]:
    on_gpu = [torch.cuda.get_rng_state(device)] if device.type == "cuda" else []
    return [torch.get_rng_state(), *on_gpu]


def _set_random_state(device: torch.device, states: list[Tensor]) -> None:
    torch.set_rng_state(states[0].cpu())
    if device.type == "cuda" and len(states) > 1:
        torch.cuda.set_rng_state(states[1].cpu(), device)
