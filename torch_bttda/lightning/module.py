"""`BTTDAModule`, a ready-made `LightningModule`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import torch
from lightning.pytorch import Callback
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from torch_bttda.checks import plain
from torch_bttda.data.distributed import all_gather
from torch_bttda.data.info import DataInfo
from torch_bttda.lightning import _compat, datasets, networks, options
from torch_bttda.lightning._compat import attached_trainer
from torch_bttda.lightning.callback import FitLayers
from torch_bttda.lightning.checkpoint import check_checkpoint, check_file, use_atomic_writes
from torch_bttda.lightning.loop import training_loader
from torch_bttda.lightning.metrics import SCORES, ChanceTest, EpochScore
from torch_bttda.lightning.options import CALLBACK_OPTIONS, FIT_OPTIONS, MODEL_OPTIONS
from torch_bttda.nn.base import unfitted_layers
from torch_bttda.nn.state import FORMAT_VERSION
from torch_bttda.transfer.layers import is_adapted


class _OwnFitLayers(FitLayers):
    """The callback that a module has brought, as distinct from the user's."""


class BTTDAModule(_compat.Module, options.RemembersGiven):
    """A tensor decoder, alone or with a deep backbone, sized by its training data.

    It brings its own `FitLayers`, unless the trainer has one. An option that has no effect is
    named in a warning, and so is a fit that ends at chance.

    Parameters
    ----------
    paradigm : "erp" or "imagery", optional
        Makes the decoder an ERPNet or an ImageryNet, which bring their own layers. Without it,
        the decoder is Standardize, BTTDALayer and LDAHead, which suits only ERPs.
    sfreq : float, optional
        The sampling rate in Hz, for your own loaders. A TrialsDataModule tells it.
    n_blocks : int or "auto", optional
        The most blocks to fit, or without a backbone "auto". By default, as in BTTDALayer or
        BTTDANet.
    theta : float in [0, 1], optional
        Picks the ranks, as in BTTDALayer.
    ranks : int, sequence of int, or one such sequence per block, optional
        Explicit ranks, in place of theta. None (null) leaves a mode unprojected.
    shrinkage : "lw", "oas" or float in [0, 1]
        How far to shrink the within-class scatter.
    toeplitz : sequence of int, optional
        Modes whose noise is stationary: [-1] for the time of ERPs, which is the default only
        with a backbone.
    backbone : str, optional
        The name of a braindecode model, such as EEGNet, or the import path of a class, such as
        my_package.MyNet, to make the model a BTTDANet. Beside a checkpoint, a path is given again.
    backbone_kwargs : dict, optional
        The backbone's arguments, as plain values.
    backbone_input : str, optional
        What BTTDANet feeds the backbone: trials, reconstruction or sources.
    lda_weight : float in [0, 1], optional
        The share of LDA in BTTDANet's decision.
    lr : float
        AdamW's learning rate.
    weight_decay : float
        AdamW's weight decay.
    class_weight : "balanced" or None
        Whether each class weighs the same in the loss, however rare it is.
    unfreeze_at : int, optional
        The epoch from which BTTDA and LDA are fine-tuned. By default they stay as fitted.
    lr_factor : float in [0, 1]
        Their learning rate, as a share of lr.
    refit_every : int, optional
        Fit the layers again on the training trials every so many epochs, as FitLayers does.
    group_key : int or str, optional
        Where the batches of your own loaders have each trial's subject or session. The module
        then trains on aligned subjects, and aligns a new one by that subject's own trials in the
        loader, without labels. A TrialsDataModule with return_groups needs no key.

    Attributes
    ----------
    model : nn.Module
        Once fitted or loaded: an `ERPNet`, an `ImageryNet`, a `BTTDANet`, or a sequence of
        `standardize`, `layer` and `head`. With groups and no paradigm, it is a sequence that
        starts with `alignment`.
    """

    model: nn.Module
    _aligns = False  # whether the model was built for training data with groups

    # The channels of the loaders so far. A fit on a plain loader does not make them the model's.
    _loader_channels: list[str] | None = None

    def __init__(
        self,
        *,
        paradigm: Literal["erp", "imagery"] | None = None,
        sfreq: float | None = None,
        n_blocks: int | Literal["auto"] | None = None,
        theta: float | None = None,
        ranks: int | Sequence[int | None] | Sequence[Sequence[int | None]] | None = None,
        shrinkage: float | str = "lw",
        toeplitz: Sequence[int] | None = None,
        backbone: str | None = None,
        backbone_kwargs: dict[str, Any] | None = None,
        backbone_input: str | None = None,
        lda_weight: float | None = None,
        lr: float = 1e-3,
        weight_decay: float = 0.01,
        class_weight: Literal["balanced"] | None = "balanced",
        unfreeze_at: int | None = None,
        lr_factor: float = 0.1,
        refit_every: int | None = None,
        group_key: int | str | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self._defaults = options.defaults_of(BTTDAModule)
        self.hparams.update(options.applicable(networks.checked(self._options()), self._defaults))
        # A subclass may set options that its own caller never named.
        self.given_options |= {*options.differing(self.hparams, self._defaults, self._defaults)}
        self.input_info: DataInfo | None = None
        self._class_counts: datasets.ClassCounts | None = None
        self._scores: dict[tuple[str, int], EpochScore] = {}
        self._chance_test = ChanceTest()
        self._loading: dict[str, Any] | None = None  # the options, if the next load succeeds
        self._loaded_step: int | None = None
        self._started: frozenset[str] = frozenset()  # the stages of this run that have begun
        self._starts_fitted = False  # in which case its training subjects may be new too
        # Where the training batches have their groups. The layers' fit runs the training step
        # before the trainer has the loader that could tell.
        self._training_group_key: int | str | None = None

    @property
    def classes_(self) -> np.ndarray:
        """The user's sorted labels, in the order of the logits."""
        return np.array(self._fitted_info().classes)

    @property
    def ch_names_(self) -> list[str] | None:
        """The channels that the model expects, in order, if its training data named them."""
        return self._fitted_info().ch_names

    @property
    def description(self) -> DataInfo | None:
        """What the training data were: their classes, shape, channels, rate and time window."""
        return self.input_info

    def forward(self, X: Tensor, groups: Any = None) -> Tensor:
        """Compute the logits.

        Parameters
        ----------
        X : Tensor, shape (trials, D1, ..., DK)
            With the channels of `ch_names_`, in that order.
        groups : array or Tensor of shape (trials,), optional
            Each trial's subject, after a fit with groups.

        Returns
        -------
        logits : Tensor, shape (trials, classes)
            In the order of `classes_`.
        """
        self._fitted_info()
        logits: Tensor = networks.run(self.model, X, groups)
        return logits

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        """Rebuild a module without data. Nothing is unpickled.

        Parameters
        ----------
        checkpoint_path : str, path or file
        *args, **kwargs
            As in Lightning. Options of the module overrule the checkpoint's where they still can.

        Returns
        -------
        module : BTTDAModule
        """
        if kwargs.setdefault("weights_only", True):
            check_file(checkpoint_path)
        options.warn_unknown(cls, kwargs)
        late = {name: kwargs.pop(name) for name in FIT_OPTIONS if name in kwargs}
        with networks.loading_with(kwargs):
            module = super().load_from_checkpoint(checkpoint_path, *args, **kwargs)
        options.warn_already_fitted(late, module.hparams)
        return module

    def setup(self, stage: str) -> None:
        use_atomic_writes(self.trainer)
        self._class_counts, self._loaded_step, self._started = None, None, frozenset()
        self._scores, self._chance_test = {}, ChanceTest()
        if stage != "fit":
            return
        if unfitted_layers(self):  # an earlier fit failed
            self.input_info = None
        loader, sfreq = training_loader(self.trainer), self.hparams["sfreq"]
        self._class_counts = datasets.ClassCounts.of(loader, self._callback().label_key, sfreq)
        self._training_group_key = datasets.group_key_of(loader, self._group_key())
        self._starts_fitted = self.input_info is not None
        if self.input_info is None:
            self._build(self._class_counts.info, self._training_group_key is not None)
        self._weigh_classes()

    def configure_callbacks(self) -> list[Callback]:
        # FitLayers goes first, so that it can shield the `setup` of the others until the model
        # exists. Lightning would put a returned callback last.
        trainer: Any = self.trainer
        callback = self._callback()
        others = [c for c in trainer.callbacks if c is not callback]
        trainer.callbacks = [callback, *(c for c in others if type(c) is not _OwnFitLayers)]
        return []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        lr, weight_decay = self.hparams["lr"], self.hparams["weight_decay"]
        return torch.optim.AdamW(self.parameters(), lr, weight_decay=weight_decay)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._step("train", batch, self.trainer.train_dataloader, 0)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step("val", batch, self.trainer.val_dataloaders, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step("test", batch, self.trainer.test_dataloaders, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Compute the probabilities of a batch.

        Parameters
        ----------
        batch : Tensor of shape (trials, D1, ..., DK), or a tuple or dict that holds it
        batch_idx, dataloader_idx : int
            As in Lightning.

        Returns
        -------
        probabilities : Tensor, shape (trials, classes)
            In the order of `classes_`, in float64 on the CPU.
        """
        trainer = attached_trainer(self)  # a user may call this step without one
        loaders = trainer.predict_dataloaders if trainer and trainer.predicting else None
        loader = datasets.nth_loader(loaders, dataloader_idx)
        logits = self.forward(*self._inputs(batch, loader, self._group_key()))
        return logits.cpu().double().softmax(1)

    def on_train_start(self) -> None:
        own, running = self._options(), _settings(self._callback())
        overruled = options.differing(own, self._defaults, options.differing(own, running, running))
        options.warn_no_effect(overruled, "the trainer's own FitLayers takes the module's place")
        trains = networks.trains_by_itself(self)
        options.warn_if_idle(own | running, self._defaults, self.trainer.max_epochs, trains)
        self._start_stage("fit", self.trainer.val_dataloaders)

    def on_validation_start(self) -> None:
        self._start_stage("val", self.trainer.val_dataloaders)

    def on_test_start(self) -> None:
        self._start_stage("test", self.trainer.test_dataloaders)

    def on_predict_start(self) -> None:
        self._start_stage("predict", self.trainer.predict_dataloaders)

    def on_validation_epoch_end(self) -> None:
        self._chance_test.finish_epoch()

    def on_fit_end(self) -> None:
        if self.trainer.ckpt_path and self.trainer.global_step == self._loaded_step:
            options.warn(options.NOTHING_LEFT.format(epochs=self.trainer.current_epoch))
        else:
            self._chance_test.report(self._fitted_info(), self.hparams["paradigm"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ran = plain("FitLayers", _settings(self._callback()))
        checkpoint["hyper_parameters"] = {**checkpoint.get("hyper_parameters", {}), **ran}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_checkpoint(checkpoint, "This checkpoint")
        saved = options.recorded_options(checkpoint, self._defaults)
        networks.require_named(saved, self.hparams)
        self._loading = options.settled_options(
            self._options(), self.given_options, saved, self._defaults
        )
        self._loaded_step = checkpoint.get("global_step")
        options.retune(checkpoint, saved, self._loading)

    def get_extra_state(self) -> dict[str, Any]:
        # As part of the state dict, this also comes back from the workers of `ddp_spawn`.
        info = self.input_info and asdict(self.input_info)
        return {"format_version": FORMAT_VERSION, "description": info, "aligns": self._aligns}

    def set_extra_state(self, state: Any) -> None:
        # torch calls this before it turns to the children, so it loads the new ones.
        info, aligns = state["description"], state.get("aligns", False)
        if info and (DataInfo(**info), aligns) != (self.input_info, self._aligns):
            self._build(DataInfo(**info), aligns)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a saved state, fitted or not. A failed load changes nothing."""
        settled, self._loading = self._loading, None
        networks.rehearse_load(settled or self._options(), state_dict, strict)
        if settled:
            if options.differing(settled, self.hparams, (*FIT_OPTIONS, *MODEL_OPTIONS)):
                self.input_info = None
            self.hparams.update(settled)
        keys = super().load_state_dict(state_dict, strict, assign)
        if settled:
            self._weigh_classes()  # by this run's trials, not by the checkpoint's
        return keys

    def _options(self) -> dict[str, Any]:
        return {name: self.hparams[name] for name in self._defaults}

    def _callback(self) -> FitLayers:
        """Return the trainer's `FitLayers`, or else the one that this module brings."""
        wanted = {name: self.hparams[name] for name in CALLBACK_OPTIONS}
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            # A trainer also keeps the callback of the module that it had before.
            is_stale = type(callback) is _OwnFitLayers and wanted != _settings(callback)
            if isinstance(callback, FitLayers) and not is_stale:
                return callback
        return _OwnFitLayers(**wanted)

    def _fitted_info(self) -> DataInfo:
        if self.input_info is None:
            raise NotFittedError(
                "This BTTDAModule is not fitted yet. Call trainer.fit, or load a checkpoint."
            )
        return self.input_info

    def _build(self, info: DataInfo, aligns: bool) -> None:
        self.model, chosen = networks.build_model(self._options(), info, aligns)
        self.hparams.update(chosen)  # a checkpoint must keep its meaning if defaults change
        self.loss = networks.build_loss(len(info.classes))
        self.input_info, self._aligns = info, aligns
        self.train(self.training).to(self.device)

    def _weigh_classes(self) -> None:
        if self._class_counts is not None:
            weights = self._class_counts.weights(self._fitted_info(), self.hparams["class_weight"])
            self.loss.get_buffer("weight").copy_(weights)

    def _group_key(self) -> int | str | None:
        key: int | str | None = self.hparams["group_key"]
        return self._callback().group_key if key is None and attached_trainer(self) else key

    def _start_stage(self, stage: str, loaders: Any) -> None:
        """Check a stage's loaders, and measure the maps of their subjects, once in a run."""
        if self.input_info is None or stage in self._started:
            return
        self._started |= {stage}
        # A module that was fitted before may not know the subjects that it now trains on.
        if self.trainer.state.fn == "fit" and (self._starts_fitted or self.trainer.ckpt_path):
            loaders = [training_loader(self.trainer), loaders]
        elif stage == "fit":
            self._loader_channels = None
            self._check_channels(training_loader(self.trainer))
            return
        self._check_channels(loaders)
        layer = networks.alignment_of(self.model)
        if layer is None or is_adapted(self.model):
            return
        batches = datasets.each_with_groups(loaders, self._group_key(), self._fitted_info())
        if any(all_gather(lambda: any(True for _ in batches))):
            layer.add_groups(batches, group_key=1)

    def _check_channels(self, loaders: Any) -> None:
        wanted = self._fitted_info().ch_names or self._loader_channels
        self._loader_channels = datasets.warn_if_other_channels(loaders, wanted)

    def _inputs(self, batch: Any, loader: Any, group_key: int | str | None) -> tuple[Any, ...]:
        """Return the arguments of `forward` for a batch."""
        X = datasets.batch_trials(batch, loader, self._fitted_info())
        return (X,) if (groups := self._groups(batch, loader, group_key)) is None else (X, groups)

    @torch.compiler.disable  # groups may be text
    def _groups(self, batch: Any, loader: Any, key: int | str | None) -> np.ndarray | None:
        """Return the groups that the model aligns. An adapted one takes all for its subject's."""
        has_groups = datasets.has_groups(batch, loader, key)
        if not (has_groups or self._aligns) or is_adapted(self.model):
            return None
        if not self._aligns:
            options.warn("This module was fitted without groups, so it does not align them.")
        elif not has_groups:
            options.warn(
                "This module was trained on aligned subjects, but these batches have no groups, so "
                "they are not aligned. Give group_key or return_groups, or adapt the module."
            )
        else:
            return datasets.batch_groups(batch, loader, key)
        return None

    def _step(self, stage: str, batch: Any, loaders: Any, index: int) -> Tensor:
        loader = loaders if stage == "train" else datasets.nth_loader(loaders, index)
        group_key = self._training_group_key if stage == "train" else self._group_key()
        logits = self(*self._inputs(batch, loader, group_key))
        loss: Tensor = self._loss_and_scores(stage, logits, batch, loader, index)
        return loss

    @torch.compiler.disable  # labels and metrics are Python, not graphs
    def _loss_and_scores(
        self, stage: str, logits: Tensor, batch: Any, loader: Any, index: int
    ) -> Tensor:
        targets = datasets.batch_targets(
            batch, loader, self._callback().label_key, self._fitted_info()
        )
        targets = targets.to(logits.device)
        loss: Tensor = self.loss(logits.to(self.loss.get_buffer("weight").dtype), targets).mean()
        log = partial(self.log, on_step=False, on_epoch=True, batch_size=len(logits))
        log(f"{stage}_loss", loss, sync_dist=True)
        for kind in SCORES if stage != "train" else ():
            name = f"{stage}_{kind}"
            if (name, index) not in self._scores:
                self._scores[name, index] = EpochScore(kind)
            self._scores[name, index].update(logits, targets)
            log(name, self._scores[name, index], prog_bar=kind == "auc", metric_attribute=name)
        is_real = not (self.trainer.sanity_checking or getattr(self.trainer, "fast_dev_run", False))
        if stage == "val" and is_real:
            self._chance_test.batches.append((logits.cpu(), targets.cpu()))
        return loss


def _settings(callback: FitLayers) -> dict[str, Any]:
    return {name: getattr(callback, name) for name in CALLBACK_OPTIONS}
