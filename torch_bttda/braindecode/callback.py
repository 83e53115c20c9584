"""Fitting a module's layers inside skorch's training loop."""

import hashlib
import uuid
import warnings
from typing import Any, Self

from skorch import NeuralNet
from skorch.callbacks import Callback
from torch import nn

from torch_bttda.braindecode import optimizer
from torch_bttda.braindecode.fitting import fit_net, refit_net
from torch_bttda.braindecode.initializing import after_next_optimizer, calling_net
from torch_bttda.fitting.training import check_refit_every, is_refit_due
from torch_bttda.nn.base import FittedLayer, fitted_layers, unfitted_layers

EARLIER_FIT = (
    "This built module has layers that were fitted on the data of an earlier fit, and they stay "
    "so. That suits fine-tuning, for which partial_fit gives no warning. To start afresh, as "
    "cross-validation must, give the module's class or a new module."
)


class FitLayers(Callback):
    """A skorch callback that fits every unfitted layer on the trials that training draws.

    It runs before the first batch, never sees the validation split, and hands the new trainable
    parameters to the optimizer. It serves `BTTDANet` and any other module with such layers.

    Parameters
    ----------
    refit_every : int, optional
        Fit all layers again, in place, after every so many epochs. By default, never.
    """

    # For callbacks that were pickled without them.
    refit_every: int | None = None
    starts_anew_ = False
    author_: str | None = None

    def __init__(self, *, refit_every: int | None = None) -> None:
        check_refit_every(refit_every)
        self.refit_every = refit_every

    def initialize(self) -> Self:
        net, methods = calling_net()
        self.starts_anew_ = net is not None and "fit" in methods and not net.warm_start
        if net is not None and "initialize" in methods:
            after_next_optimizer(net, optimizer.follow_loads)
        return self

    def on_train_begin(self, net: NeuralNet, **kwargs: Any) -> None:
        check_refit_every(self.refit_every)  # `set_params` does not check
        optimizer.follow_loads(net)

    def on_epoch_begin(self, net: NeuralNet, dataset_train: Any = None, **kwargs: Any) -> None:
        # The first hook that is told the split. Splitting again could draw other trials.
        optimizer.check_no_load_waits(net)
        epochs_done, layers = len(net.history) - 1, fitted_layers(net.module_)
        if not layers:
            return
        own = vars(net).setdefault("fit_layers_name_", uuid.uuid4().hex)
        self.author_ = _authors(layers).get(_digest(layers))
        # skorch does not reset a module that it was given built, so an earlier fit may be in it.
        is_stale = self.starts_anew_ and not epochs_done and self.author_ is not None
        self.starts_anew_ = False
        if unfitted_layers(net.module_):
            is_whole = not any(layer.is_fitted for layer in layers)
            fit_net(net, dataset_train)
            self.author_ = own if is_whole else "several"
        elif is_stale and self.author_ != own:
            warnings.warn(EARLIER_FIT, stacklevel=2)
        elif is_stale or is_refit_due(self.refit_every, epochs_done):
            refitted = refit_net(net, dataset_train, is_new_run=is_stale)
            self.author_ = own if refitted else self.author_

    def on_batch_begin(self, net: NeuralNet, training: bool = False, **kwargs: Any) -> None:
        # By now other callbacks have frozen and unfrozen what they want to for this epoch.
        if training and len(net.history[-1, "batches"]) == 1:
            optimizer.add_new_parameters(net)

    def on_epoch_end(self, net: NeuralNet, **kwargs: Any) -> None:
        # Each epoch's state is signed: running statistics change, and `load_best` goes back.
        if self.author_ is not None:
            layers = fitted_layers(net.module_)
            _authors(layers)[_digest(layers)] = self.author_
        self.author_ = None

    def on_train_end(self, net: NeuralNet, **kwargs: Any) -> None:
        self.on_epoch_end(net)  # Ctrl-C and early stopping may have kept it from running


def _authors(layers: list[FittedLayer]) -> dict[str, str]:
    """Return which classifier made each fit that some layers have had, by its digest.

    A copy of the module keeps this record, and a state dict does not. A fit by hand, or one that
    was loaded, has no author: it is a pretrained start, and stays.
    """
    authors: dict[str, str] = vars(layers[0]).setdefault("fit_authors", {})
    return authors


def _digest(layers: list[FittedLayer]) -> str:
    """Return a name for a fit, from the tensors that an optimizer leaves alone."""
    buffers = nn.ModuleList(layers).buffers()
    return hashlib.sha256(b"".join(b.cpu().float().numpy().tobytes() for b in buffers)).hexdigest()
