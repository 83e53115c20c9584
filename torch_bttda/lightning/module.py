"""The ready `LightningModule`."""

import inspect
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Literal, Self

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.plugins import TorchCheckpointIO
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn

from torch_bttda.inputs.labels import as_labels
from torch_bttda.inputs.trials import as_trials
from torch_bttda.lightning import checkpoints
from torch_bttda.lightning.callback import FitLayers
from torch_bttda.lightning.data import Part
from torch_bttda.lightning.description import Description, plain_labels
from torch_bttda.lightning.fitting import training_loader
from torch_bttda.lightning.scores import Scores
from torch_bttda.nn.fit import unfitted_layers
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize
from torch_bttda.nn.state import FORMAT_VERSION, LoadError
from torch_bttda.rules import require

LAYER_OPTIONS = ("n_blocks", "theta", "ranks", "shrinkage", "toeplitz")
NET_OPTIONS = ("backbone", "backbone_kwargs", "backbone_input", "lda_weight")
OWN_STATE = (checkpoints.EXTRA_STATE, "model", "loss")


class BTTDAModule(LightningModule):
    """Standardize, BTTDA and LDA, alone or with a deep backbone, sized by its training data.

    It brings its own `FitLayers`, unless the trainer has one.

    Parameters
    ----------
    n_blocks : int, optional
        The most blocks to fit. By default, as in BTTDALayer or BTTDANet.
    theta : float in [0, 1], optional
        Picks the ranks, as in BTTDALayer.
    ranks : int, sequence of int, or one such sequence per block, optional
        The ranks outright.
    shrinkage : "lw", "oas" or float in [0, 1]
        How far to shrink the within-class scatter.
    toeplitz : sequence of int, optional
        Modes whose noise is stationary: [-1] for the time of ERPs, which is the default only
        with a backbone.
    backbone : str, optional
        The name of a braindecode model, such as EEGNet, to make the model a BTTDANet.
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

    Attributes
    ----------
    model : nn.Module
        Once fitted or loaded: a sequence of `standardize`, `layer` and `head`, or a `BTTDANet`.
    """

    model: nn.Module

    def __init__(
        self,
        *,
        n_blocks: int | None = None,
        theta: float | None = None,
        ranks: int | Sequence[int] | Sequence[Sequence[int]] | None = None,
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
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        for name in inspect.signature(BTTDAModule).parameters:
            self.hparams[name] = _plain(name, self.hparams[name])
        require(
            class_weight in ("balanced", None), "class_weight", "'balanced' or None", class_weight
        )
        is_used = backbone is not None or not backbone_kwargs
        require(is_used, "backbone_kwargs", "given with a backbone", backbone_kwargs)
        # Building these refuses bad settings before any data are read.
        BTTDALayer(**self._options(LAYER_OPTIONS))
        FitLayers(unfreeze_at=unfreeze_at, lr_factor=lr_factor)
        self.description: Description | None = None

    @property
    def classes_(self) -> np.ndarray:
        """The user's sorted labels, in the order of the logits."""
        return np.array(self._described().classes)

    @property
    def ch_names_(self) -> list[str] | None:
        """The channels that the model expects, in order, if its training data named them."""
        return self._described().ch_names

    def forward(self, X: Tensor) -> Tensor:
        """Return logits, (trials, classes), for trials of shape (trials, D1, ..., DK)."""
        self._described()
        logits: Tensor = self.model(X)
        return logits

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        """Rebuild a module without data. The arguments are Lightning's; nothing is unpickled."""
        if kwargs.setdefault("weights_only", True) and checkpoints.is_local(checkpoint_path):
            checkpoints.read_checkpoint(checkpoint_path)
            if hasattr(checkpoint_path, "seek"):
                checkpoint_path.seek(0)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def setup(self, stage: str) -> None:
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            self.trainer.strategy.checkpoint_io = checkpoints.WholeCheckpointIO()
        if stage != "fit":
            return
        if unfitted_layers(self):  # an earlier fit failed
            self.description = None
        loader = training_loader(self.trainer)
        trials = as_trials(loader)
        if self.description is None:
            found = Description(plain_labels(trials.classes), list(trials.shape))
            self._build(_description_of(loader) or found)
        weights = torch.ones(len(self.classes_), dtype=torch.float64)
        if self.hparams["class_weight"] == "balanced":
            present = self._numbers(trials.classes, loader)
            weights[present] = trials.n_trials / (len(present) * trials.counts)
        self.loss.get_buffer("weight").copy_(weights)

    def configure_callbacks(self) -> list[Callback]:
        if any(isinstance(c, FitLayers) for c in self.trainer.callbacks):  # type: ignore[attr-defined]
            return []
        return [FitLayers(**self._options(("unfreeze_at", "lr_factor")))]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), **self._options(("lr", "weight_decay")))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._step("train", batch, self.trainer.train_dataloader)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._step("val", batch, self.trainer.val_dataloaders)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._step("test", batch, self.trainer.test_dataloaders)

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor:
        """Return probabilities, (trials, classes), in the order of `classes_`."""
        logits = self.forward(batch[0] if isinstance(batch, list | tuple) else batch)
        return logits.cpu().double().softmax(1)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoints.check_checkpoint(checkpoint, "This checkpoint")

    def get_extra_state(self) -> dict[str, Any]:
        # As part of the state dict, this also comes back from the workers of `ddp_spawn`.
        description = self.description and asdict(self.description)
        return {"format_version": FORMAT_VERSION, "description": description}

    def set_extra_state(self, state: Any) -> None:
        # torch calls this before it turns to the children, so it loads the new ones.
        if state["description"] and state["description"] != self.get_extra_state()["description"]:
            self._build(Description(**state["description"]))

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a saved state, fitted or not. A failed load changes nothing."""
        checkpoints.check_state(state_dict, "This state")
        try:
            with torch.random.fork_rng(devices=[]):
                rehearsal = BTTDAModule(**self._options(LAYER_OPTIONS + NET_OPTIONS))
                ours = {k: v for k, v in state_dict.items() if k.partition(".")[0] in OWN_STATE}
                nn.Module.load_state_dict(rehearsal, ours, strict)
        except LoadError:
            raise
        except (RuntimeError, KeyError, TypeError) as error:
            raise LoadError(
                "This state is damaged, or is that of a BTTDAModule with another backbone or "
                f"other settings: {error!s:.300}"
            ) from error
        return super().load_state_dict(state_dict, strict, assign)

    def _options(self, names: Sequence[str]) -> dict[str, Any]:
        """Return the settings that are given; the others are left to the model's defaults."""
        return {name: self.hparams[name] for name in names if self.hparams[name] is not None}

    def _described(self) -> Description:
        if self.description is None:
            raise NotFittedError(
                "This BTTDAModule is not fitted yet. Call trainer.fit, or load a checkpoint."
            )
        return self.description

    def _build(self, description: Description) -> None:
        n_classes, layer = len(description.classes), self._options(LAYER_OPTIONS)
        if self.hparams["backbone"] is None:
            self.model = nn.Sequential(
                OrderedDict(standardize=Standardize(), layer=BTTDALayer(**layer), head=LDAHead())
            )
        else:
            self.model = _network(description, **layer, **self._options(NET_OPTIONS))
            # A checkpoint must keep its meaning if BTTDANet's defaults change.
            self.hparams["n_blocks"] = self.model.get_submodule("layer").n_blocks
            for name in ("backbone_input", "lda_weight"):
                self.hparams[name] = getattr(self.model, name)
        self.scores = Scores(n_classes)
        # torch's own mean divides by the batch's weight, which undoes the weights in small batches.
        self.loss = nn.CrossEntropyLoss(torch.ones(n_classes), reduction="none")
        self.description = description
        self.train(self.training).to(self.device)

    def _numbers(self, y: Any, loader: Any) -> Tensor:
        """Return class numbers for a loader's labels, which our data module has numbered."""
        labels = as_labels(y, len(y))
        if numbered := _description_of(loader):
            labels = np.array(numbered.classes)[labels]
        return self._described().numbers(labels)

    def _step(self, stage: str, batch: Any, loader: Any) -> Tensor:
        loss: Tensor = self._judge(stage, self(batch[0]), batch[1], loader)
        return loss

    @torch.compiler.disable  # labels and metrics are Python, not graphs
    def _judge(self, stage: str, logits: Tensor, y: Any, loader: Any) -> Tensor:
        numbers = self._numbers(y, loader).to(logits.device)
        loss: Tensor = self.loss(logits.to(self.loss.get_buffer("weight").dtype), numbers).mean()
        self.log(
            f"{stage}_loss",
            loss,
            on_step=False,
            on_epoch=True,
            batch_size=len(logits),
            sync_dist=True,
        )
        if stage != "train":
            self.scores.update(logits, numbers)
        return loss

    def _log_scores(self, stage: str) -> None:
        for name, score in self.scores.finish().items():
            self.log(f"{stage}_{name}", score, prog_bar=name == "auc", sync_dist=True)


def _network(description: Description, **options: Any) -> nn.Module:
    from torch_bttda.braindecode import BTTDANet

    rule = "(channels, times) for a backbone"
    require(len(description.shape) == 2, "A trial's shape", rule, tuple(description.shape))
    n_chans, n_times = description.shape
    try:
        return BTTDANet(
            n_chans, len(description.classes), n_times, sfreq=description.sfreq, **options
        )
    except TypeError as error:
        raise ValueError(f"backbone_kwargs do not suit {options['backbone']}: {error}") from error


def _description_of(loader: Any) -> Description | None:
    dataset = getattr(loader, "dataset", None)
    return dataset.description if isinstance(dataset, Part) else None


def _plain(name: str, value: Any) -> Any:
    """Return a setting in the types that a checkpoint can give back without unpickling."""
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(name, item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        items = [_plain(name, item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    is_plain = value is None or isinstance(value, str | int | float)
    require(is_plain, name, "made of numbers, text, lists and dicts, to fit a checkpoint", value)
    return value
