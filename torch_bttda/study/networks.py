"""Networks with scikit-learn's interface. Lightning trains them all, on the same batches."""

import inspect
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import LDAHead, adapt_layers, fit_layers
from torch_bttda.checks import needs_extra, takes_argument
from torch_bttda.fitting.groups import call_with_groups, takes_groups
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.nn.base import unfitted_layers
from torch_bttda.study.config import Training
from torch_bttda.transfer.layers import UNSUPERVISED

with needs_extra("lightning"):
    from lightning.fabric.plugins.environments.lightning import LightningEnvironment
    from lightning.fabric.utilities.warnings import PossibleUserWarning
    from lightning.pytorch import LightningModule, Trainer

    from torch_bttda.lightning import BTTDAModule, FitLayers


class NetworkClassifier:
    """A network from (trials, channels, times) to logits, as a classifier of class indices.

    Parameters
    ----------
    network : nn.Module or LightningModule
        A LightningModule trains by its own steps, on the trials as they are. Any other module gets
        z-scored channels, and is trained as `BTTDAModule` is.
    training : Training
        The epochs, the batch size and the optimizer's settings.
    device : str
        Where to compute.
    """

    def __init__(self, network: nn.Module, training: Training, device: str) -> None:
        self._network, self._training, self._device = network, training, torch.device(device)
        self._mean: Any = 0.0
        self._deviation: Any = 1.0

    def fit(self, X: np.ndarray, y: np.ndarray, groups: np.ndarray | None = None) -> Self:
        """Fit the network's unfitted layers, and then train it.

        Parameters
        ----------
        X : ndarray, shape (trials, channels, times)
        y : ndarray, shape (trials,)
            The class indices.
        groups : ndarray of shape (trials,), optional
            The index of each trial's subject or session, for a network that can be given it.

        Returns
        -------
        self : NetworkClassifier
        """
        network = self._network
        if groups is not None and not _gets_groups(network):
            groups = None
        elif isinstance(network, BTTDAModule):
            if groups is not None:  # a function or a subclass may have built it without being told
                network.hparams["group_key"] = 2
        elif groups is None and isinstance(network, LightningModule) and takes_groups(network):
            groups = np.zeros_like(y)  # its steps expect them, also within one session
        if not isinstance(network, LightningModule):
            self._mean = X.mean((0, -1), keepdims=True, dtype=float)
            self._deviation = np.where((found := X.std((0, -1), keepdims=True)) > 0, found, 1.0)
        indices = [torch.from_numpy(values).long() for values in (y, groups) if values is not None]
        dataset = TensorDataset(self._scaled(X), *indices)

        if isinstance(network, LightningModule):
            group_key = None if groups is None else 2
            callbacks = [FitLayers(group_key=group_key)] if unfitted_layers(network) else []
            self._train(network, dataset, callbacks)
        else:
            fit_layers(network, dataset.tensors[0], y, self._device, groups=groups)
            if any(parameter.requires_grad for parameter in network.parameters()):
                self._train(_Supervised(network, indices[0], self._training), dataset, [])
        network.to(self._device).eval()
        return self

    def can_adapt(self, labelled: bool) -> bool:
        """Return whether `adapt` learns from labels, or else from trials without them."""
        # A BTTDAModule builds its layers only when it is fitted.
        kinds = BTTDAModule, DecoderNet, *([LDAHead] if labelled else UNSUPERVISED)
        return any(isinstance(part, kinds) for part in self._network.modules())

    def adapt(self, X: np.ndarray, y: np.ndarray | None = None) -> Self:
        """Return a copy whose layers `adapt_layers` has adapted to trials, with or without `y`."""
        adapted = copy(self)
        adapted._network = adapt_layers(self._network, self._scaled(X), y).eval()
        return adapted

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        """Return the softmax of the logits of some trials, of shape (trials, classes)."""
        batches = self._scaled(X).split(self._training.batch_size)
        with torch.no_grad():
            logits = torch.cat([self._network(batch.to(self._device)).cpu() for batch in batches])
        return logits.double().softmax(1).numpy()

    def predict(self, X: np.ndarray) -> np.ndarray:
        """Return the index of each trial's most probable class, of shape (trials,)."""
        return np.asarray(self.predict_proba(X).argmax(1))

    def _scaled(self, X: np.ndarray) -> Tensor:
        return torch.from_numpy((X - self._mean) / self._deviation).float()

    def _train(self, module: LightningModule, dataset: TensorDataset, callbacks: list[Any]) -> None:
        size, index = self._training.batch_size, self._device.index
        # The order of the batches depends on the seed alone, and not on what a network has drawn.
        generator = torch.Generator().manual_seed(torch.initial_seed())
        has_lone_trial = len(dataset) % size == 1  # which batch normalisation refuses
        loader = DataLoader(dataset, size, True, drop_last=has_lone_trial, generator=generator)
        with _quiet_lightning():
            trainer = Trainer(
                accelerator=self._device.type,
                devices=1 if index is None or self._device.type == "cpu" else [index],
                plugins=[LightningEnvironment()],  # one process, also in a cluster's job
                max_epochs=self._training.max_epochs,
                callbacks=callbacks,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            try:
                trainer.fit(module, loader)
            except SystemExit as stop:  # how Lightning answers Ctrl-C and SIGTERM
                raise KeyboardInterrupt from stop


def _gets_groups(network: nn.Module) -> bool:
    """Return whether a network can be given groups. Warn if only a layer inside it takes them."""
    name = type(network).__name__
    if takes_argument(network, "groups"):
        if inspect.signature(network.forward).parameters["groups"].default is not None:
            raise ValueError(
                f"{name}.forward must have groups=None, since held-out trials have no group."
            )
    elif not takes_groups(network) and any(map(takes_groups, network.modules())):
        warnings.warn(
            f"{name}.forward has no argument groups, so its layers do not align the training "
            "subjects or sessions. Add groups=None, and pass them on.",
            stacklevel=2,
        )
    return takes_groups(network)


class _Supervised(LightningModule):
    """Trains a plain module with AdamW, on a cross-entropy in which each class weighs the same."""

    def __init__(self, network: nn.Module, y: Tensor, training: Training) -> None:
        super().__init__()
        self.network, self.settings = network, training
        counts = y.bincount()
        self.loss = nn.CrossEntropyLoss(len(y) / (len(counts) * counts), reduction="none")

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        X, y, *groups = batch
        logits = call_with_groups(self.network, X, groups[0] if groups else None)
        loss: Tensor = self.loss(logits, y).mean()
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        lr, weight_decay = self.settings.lr, self.settings.weight_decay
        return torch.optim.AdamW(self.parameters(), lr, weight_decay=weight_decay)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on loaders that the user has not made."""
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning's own use of torch
            yield
    finally:
        logger.setLevel(level)
