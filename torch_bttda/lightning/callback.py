"""The callback that fits layers before training, and unfreezes them during it."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from numbers import Integral
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn

from torch_bttda.checks import is_share, require
from torch_bttda.data.distributed import all_gather
from torch_bttda.fitting.tracing import evaluating
from torch_bttda.fitting.training import (
    OVERFLOWS,
    check_refit_every,
    has_lazy_parameters,
    is_refit_due,
)
from torch_bttda.io.reading import warn_if_subjects_are_lost
from torch_bttda.lightning import _compat
from torch_bttda.lightning.loop import TrainingBatches, training_loop
from torch_bttda.nn.base import FittedLayer, fit_on_demand, fitted_layers, unfitted_layers


class FitLayers(Callback):
    """Fit every unfitted layer of a `LightningModule` from its training data.

    Each layer is fitted on what `training_step` feeds it in eval mode. That happens after a
    checkpoint is loaded, and before the optimizers and DDP take the parameters. The `setup` of
    the other callbacks then runs a second time, so that they find the new weights.

    Parameters
    ----------
    unfreeze_at : int, optional
        The epoch, counted from 0, from which frozen layers are trained too. By default, never.
    lr_factor : float in [0, 1]
        Their learning rate from then on, as a fraction of their optimizer's current one.
    label_key : int or str, optional
        Where a batch has its labels. By default `y`, `label(s)` or `target(s)`, or else second.
    group_key : int or str, optional
        Where a batch has each trial's subject or session, for a fit of `Alignment` or of a decoder
        on many subjects. `training_step` passes the same groups to the model. By default there are
        none, unless a `TrialsDataModule` returns them.
    refit_every : int, optional
        Fit all layers again, in place, after every so many epochs. By default, never.
    """

    refit_every: int | None = None
    group_key: int | str | None = None

    def __init__(
        self,
        *,
        unfreeze_at: int | None = None,
        lr_factor: float = 0.1,
        label_key: int | str | None = None,
        refit_every: int | None = None,
        group_key: int | str | None = None,
    ) -> None:
        is_epoch = isinstance(unfreeze_at, Integral) and int(unfreeze_at) >= 0
        require(unfreeze_at is None or is_epoch, "unfreeze_at", "an epoch >= 0", unfreeze_at)
        require(is_share(lr_factor), "lr_factor", "in [0, 1]", lr_factor)
        check_refit_every(refit_every)
        self.refit_every = refit_every
        self.unfreeze_at = unfreeze_at
        self.lr_factor = lr_factor
        self.label_key, self.group_key = label_key, group_key
        self._undo = ExitStack()
        # Frozen parameters that are shown to DDP and the optimizers as trainable.
        self._held: list[nn.Parameter] = []
        self._is_unfrozen = False
        self._batches: TrainingBatches | None = None
        self._awaiting_weights: list[Callback] = []
        self._refitted_at = 0
        self._random_states: list[list[Tensor]] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Arrange for the fit to run once the module is built and any checkpoint is loaded."""
        if stage != "fit":
            return
        self._random_states, self._batches, self._refitted_at = [], None, 0
        self._undo.enter_context(_compat.around_strategy_setup(trainer, self._prepare))
        self._undo.callback(fit_on_demand.set, None)
        self._awaiting_weights = []
        if _lacks_weights(pl_module) or not fitted_layers(pl_module):  # they may be built later
            self._set_up_others(trainer, pl_module)
        fit_on_demand.set(partial(self._fit_on_demand, trainer))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Scale the learning rate of frozen layers, and restore a resumed run's random state."""
        if self.unfreeze_at is not None and trainer.optimizers:
            self._scale_learning_rate(trainer.optimizers)
        if len(self._random_states) == trainer.world_size:
            _set_random_state(pl_module.device, self._random_states[trainer.global_rank])

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Freeze the layers again, and check that training has the loader that the fit read."""
        # With nothing else to train, `backward` needs their gradients, which are then dropped.
        held = set(self._held)
        is_idle = not any(p.requires_grad for p in pl_module.parameters() if p not in held)
        _require_grad(self._held, is_idle)
        if self._batches:
            self._batches.warn_if_training_differs(trainer)
        self._batches = None

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refit the layers if `refit_every` says so."""
        self._refit_if_due(trainer)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        """Unfreeze the layers if `unfreeze_at` says so."""
        batch_idx = _[1]
        # A run that resumes from a checkpoint of some step is not told that its epoch starts.
        if batch_idx == 0:
            self._refit_if_due(trainer)
        is_due = self.unfreeze_at is not None and trainer.current_epoch >= self.unfreeze_at
        if is_due and not self._is_unfrozen:
            self._is_unfrozen = True
            for layer in fitted_layers(pl_module):
                layer.unfreeze()

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Discard the gradients of layers that are still frozen."""
        # A GradScaler refuses an optimizer with no gradients, so it must see them first.
        if getattr(trainer.precision_plugin, "scaler", None) is None:
            self._drop_gradients()

    def on_before_optimizer_step(self, trainer: Trainer, *_: Any) -> None:
        """Discard the gradients of layers that are still frozen, after a GradScaler saw them."""
        self._drop_gradients()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Save the random state, so that shuffling and dropout go on after a resume."""
        checkpoint["torch_random_states"] = all_gather(
            lambda: _random_state(pl_module.device), trainer.world_size > 1
        )

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Read the random state, and show the other callbacks the weights that were loaded."""
        self._random_states = checkpoint.get("torch_random_states", [])
        if not _lacks_weights(pl_module):
            callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
            earlier = [c for c in callbacks[: callbacks.index(self)] if c in self._awaiting_weights]
            self._set_up_others_again(trainer, pl_module)
            for callback in earlier:  # `setup` may have reset what they had just loaded
                callback.on_load_checkpoint(trainer, pl_module, checkpoint)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        """Clean up as `teardown` does, which Lightning skips after an exception."""
        self.teardown(trainer, pl_module, "fit")

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Remove this run's hooks from the trainer and the optimizers."""
        self._batches, self._awaiting_weights = None, []
        self._undo.close()

    def _set_up_others(self, trainer: Trainer, module: LightningModule) -> None:
        """Run the `setup` of the later callbacks, which may fail while weights are missing."""
        callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
        self._awaiting_weights = [c for c in callbacks if not isinstance(c, FitLayers)]
        for callback in _compat.take_over_current_hook(trainer, self):
            # An error that has another cause is raised by the second call.
            with suppress(Exception):
                callback.setup(trainer, module, trainer.state.fn or "fit")

    def _set_up_others_again(self, trainer: Trainer, module: LightningModule) -> None:
        """Repeat the `setup` of the callbacks that have had it before the weights existed."""
        callbacks, self._awaiting_weights = self._awaiting_weights, []
        after = _checksums(module) if callbacks else []
        for callback in callbacks:
            callback.setup(trainer, module, trainer.state.fn or "fit")
            before, after = after, _checksums(module)
            if before != after:
                warnings.warn(
                    f"{type(callback).__name__}.setup has changed the module's weights when "
                    "FitLayers ran it again, after the layers were fitted or loaded. Make it "
                    "change them only on its first call, or call fit_layers before trainer.fit.",
                    stacklevel=2,
                )

    def _fit_on_demand(self, trainer: Trainer, layer: FittedLayer) -> None:
        """Fit early, because the module's `setup` or `configure_model` needs a fitted layer."""
        if layer in fitted_layers(trainer.lightning_module) and not layer.is_fitted:
            token = fit_on_demand.set(None)
            self._fit(trainer)
            fit_on_demand.reset(token)

    def _fit(self, trainer: Trainer) -> None:
        module = trainer.lightning_module
        if _lacks_weights(module):
            trainer.precision_plugin.convert_module(module)
            trainer.strategy.model_to_device()
            with evaluating(module):  # the batch transfer hooks may augment in training mode
                quiet = not unfitted_layers(module)
                self._batches = TrainingBatches(trainer, self.label_key, quiet=quiet)
                if self.group_key is None and not quiet:
                    warn_if_subjects_are_lost(
                        module, getattr(self._batches.loader, "dataset", None)
                    )
                training_loop(trainer, self._batches, self.group_key).fit()

    def _refit_if_due(self, trainer: Trainer) -> None:
        epoch, module = trainer.current_epoch, trainer.lightning_module
        is_due = is_refit_due(self.refit_every, epoch) and epoch != self._refitted_at
        if is_due and fitted_layers(module):
            self._refitted_at = epoch
            with evaluating(module):
                batches = TrainingBatches(trainer, self.label_key, quiet=True, in_training=True)
                training_loop(trainer, batches, self.group_key).refit(trainer.optimizers)
            _check_overflow(module)

    def _drop_gradients(self) -> None:
        if not self._is_unfrozen:
            for parameter in self._held:
                parameter.grad = None

    def _prepare(self, setup_strategy: Callable[[Trainer], None], trainer: Trainer) -> None:
        """Fit the layers, and then let the strategy set up DDP and the optimizers."""
        self._undo.close()
        module = trainer.lightning_module
        self._fit(trainer)
        self._set_up_others_again(trainer, module)
        self._hold(module)
        parameters = [p for layer in fitted_layers(module) for p in layer.parameters()]
        if any(p.requires_grad for p in parameters):
            # Held parameters get no gradient for a while, and the last block's patterns never.
            _compat.allow_unused_parameters(trainer)
        setup_strategy(trainer)
        _check_overflow(module)
        # The summary must list them as frozen. But a tuner trains at once, with no callbacks.
        tuners = ("LearningRateFinder", "BatchSizeFinder")
        if not any(_compat.kind_of(c, *tuners) for c in trainer.callbacks):  # type: ignore[attr-defined]
            _require_grad(self._held, False)

    def _hold(self, module: LightningModule) -> None:
        """Show frozen parameters as trainable: DDP and optimizers ignore the others for good."""
        is_idle = not any(p.requires_grad for p in module.parameters())
        ours = dict.fromkeys(p for layer in fitted_layers(module) for p in layer.parameters())
        needed = is_idle or self.unfreeze_at is not None
        earlier = set(self._held if self._is_unfrozen else [])
        self._held = [p for p in ours if needed and (not p.requires_grad or p in earlier)]
        self._is_unfrozen = False
        _require_grad(self._held, True)
        self._undo.callback(lambda: _require_grad(self._held, self._is_unfrozen))
        if is_idle and ours and self.unfreeze_at is None and self.refit_every is None:
            rank_zero_info("The layers are fitted and frozen, so the epochs change nothing.")

    def _scale_learning_rate(self, optimizers: list[torch.optim.Optimizer]) -> None:
        """Shorten the held parameters' steps, which is to lower their learning rate.

        A parameter group of their own would upset the schedulers, which count the groups.
        """
        known = [{p for group in o.param_groups for p in group["params"]} for o in optimizers]
        missing = [p for p in self._held if not any(p in parameters for parameters in known)]
        group = optimizers[0].param_groups[0]
        group["params"].extend(missing)
        if "param_names" in group:
            group["param_names"].extend(f"unfrozen.{index}" for index in range(len(missing)))
        known[0].update(missing)
        starts: list[tuple[Tensor, Tensor]] = []

        def remember(own: set[Tensor], *_: Any) -> None:
            starts[:] = [
                (p, p.detach().clone()) for p in self._held if p in own and self._is_unfrozen
            ]

        def shorten(*_: Any) -> None:
            for parameter, start in starts:
                parameter.data.copy_(start.lerp(parameter.data, self.lr_factor))

        for optimizer, own in zip(optimizers, known, strict=True):
            self._undo.enter_context(optimizer.register_step_pre_hook(partial(remember, own)))
            self._undo.enter_context(optimizer.register_step_post_hook(shorten))


def _lacks_weights(module: LightningModule) -> bool:
    return bool(unfitted_layers(module)) or has_lazy_parameters(module)


def _checksums(module: LightningModule) -> list[float]:
    """Return the sum of each parameter, by which to notice that one has changed."""
    sized = (p for p in module.parameters() if not nn.parameter.is_lazy(p) and not p.is_meta)
    return [float(p.detach().sum().nan_to_num()) for p in sized]


def _check_overflow(module: LightningModule) -> None:
    """Refuse layers whose fitted values have overflowed in float16, as the gains for volts do."""
    for layer in fitted_layers(module):
        tensors = (*layer.parameters(), *layer.buffers())
        if any(t.dtype == torch.float16 and t.isinf().any() for t in tensors):
            raise ValueError(f"The fit of {type(layer).__name__} {OVERFLOWS}")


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
