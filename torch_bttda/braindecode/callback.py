"""Fitting a module's layers inside skorch's training loop."""

import copy
import hashlib
import warnings
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from functools import wraps
from itertools import islice
from typing import Any, Self
from weakref import WeakKeyDictionary

import torch
from braindecode.util import ThrowAwayIndexLoader
from skorch import NeuralNet
from skorch.callbacks import Callback
from skorch.dataset import unpack_data
from torch import Tensor, nn
from torch.utils import data

from torch_bttda.braindecode import optimizer
from torch_bttda.data.batches import label_of_each_trial, map_tensors
from torch_bttda.data.loaders import N_READINGS, Rereadable, each_trial_once, is_random, sampler_of
from torch_bttda.fitting.diagnostics import logger, warn_if_augmented, warn_if_undersampled
from torch_bttda.fitting.tracing import evaluating
from torch_bttda.fitting.training import TrainingLoop, check_refit_every, is_refit_due
from torch_bttda.io.reading import warn_if_subjects_are_lost
from torch_bttda.nn.base import FittedLayer, fitted_layers, unfitted_layers

EARLIER_FIT = (
    "This built module has layers that were fitted on the data of an earlier fit, and they stay "
    "so. That suits fine-tuning, for which warm_start=True gives no warning. To start afresh, as "
    "cross-validation must, give the module's class, or call reset_parameters() on its modules."
)
REFIT = (
    "The net was initialized again, so the layers from its earlier run are fitted on the new data. "
    "Set warm_start=True to keep them."
)

# The digests of the fits that any of these callbacks has made, under a module's first layer.
_callback_fits: WeakKeyDictionary[FittedLayer, set[str]] = WeakKeyDictionary()


class FitLayers(Callback):
    """A skorch callback that fits every unfitted layer on the trials that training learns from.

    It runs before the first batch, never sees the validation split, and hands the new trainable
    parameters to the optimizer. It serves `BTTDANet` and any other module with such layers.

    Parameters
    ----------
    refit_every : int, optional
        Fit all layers again, in place, after every so many epochs. By default, never.
    group_key : int or str, optional
        Where a batch has each trial's subject or session. With `X={"x": trials, "groups":
        subjects}` it is "groups", and skorch passes them to the module's `forward` too.
    """

    # For callbacks that were pickled without them.
    refit_every: int | None = None
    group_key: int | str | None = None
    # skorch does not reset a module that it was given built, so an earlier fit may be in it. The
    # callback knows such a fit by its digest. A fit by hand or a loaded one is a pretrained start.
    net_: NeuralNet | None = None
    own_fits_: frozenset[str] = frozenset()  # made for `net_`
    other_fits_: frozenset[str] = frozenset()  # made before a clone, or only in part for `net_`
    origin_: str | None = None  # of the present fit, during an epoch: "own", "other" or neither
    was_loaded_ = False

    def __init__(
        self, *, refit_every: int | None = None, group_key: int | str | None = None
    ) -> None:
        check_refit_every(refit_every)
        self.refit_every, self.group_key = refit_every, group_key

    def __sklearn_clone__(self) -> Self:
        clone = type(self)(**copy.deepcopy(self.get_params(deep=False)))
        clone.other_fits_ = self.own_fits_ | self.other_fits_
        return clone

    def initialize(self) -> Self:
        """Start a new run, and return the callback."""
        self.was_loaded_ = False
        return self

    def on_train_begin(self, net: NeuralNet, **kwargs: Any) -> None:
        """Check the settings, and let the optimizer load states that cover fitted layers."""
        check_refit_every(self.refit_every)  # `set_params` does not check
        optimizer.follow_loads(net)

    def on_epoch_begin(self, net: NeuralNet, dataset_train: Any = None, **kwargs: Any) -> None:
        """Fit or refit the layers. This is the first hook that is told the training split."""
        optimizer.check_no_load_waits(net)
        epochs_done, layers = len(net.history) - 1, fitted_layers(net.module_)
        if not layers:
            return
        self.origin_ = self._origin(net, layers)
        is_new_run = not (epochs_done or net.warm_start or self.was_loaded_)
        is_stale = is_new_run and self.origin_ is not None
        if unfitted_layers(net.module_):
            is_whole = not any(layer.is_fitted for layer in layers)
            with _training_loop(net, dataset_train, self.group_key, quiet=False) as loop:
                loop.fit()
            self.origin_ = "own" if is_whole else "other"
        elif is_stale and self.origin_ == "other":
            warnings.warn(EARLIER_FIT, stacklevel=2)
        elif is_stale or is_refit_due(self.refit_every, epochs_done):
            if is_stale:
                logger.warning(REFIT)
            with _training_loop(net, dataset_train, self.group_key, quiet=not is_stale) as loop:
                if loop.refit([net.optimizer_], new_run=is_stale):
                    self.origin_ = "own"

    def on_batch_begin(self, net: NeuralNet, training: bool = False, **kwargs: Any) -> None:
        """Give the optimizer new parameters, once other callbacks have frozen and unfrozen them."""
        if training and len(net.history[-1, "batches"]) == 1:
            optimizer.add_new_parameters(net)

    def on_epoch_end(self, net: NeuralNet, **kwargs: Any) -> None:
        """Record the fit's digest: running statistics change it, and `load_best` goes back."""
        if self.origin_ is not None:
            layers = fitted_layers(net.module_)
            digest = _digest(layers)
            _callback_fits.setdefault(layers[0], set()).add(digest)
            if isinstance(net.module, nn.Module):  # skorch builds a class anew for every run
                if self.net_ is not net:
                    self.net_, self.own_fits_, self.other_fits_ = net, frozenset(), frozenset()
                if self.origin_ == "own":
                    self.own_fits_ |= {digest}
                else:
                    self.other_fits_ |= {digest}
        self.origin_ = None

    def on_train_end(self, net: NeuralNet, **kwargs: Any) -> None:
        """Record the fit's digest if Ctrl-C or early stopping has cut the last epoch short."""
        self.on_epoch_end(net)

    def _origin(self, net: NeuralNet, layers: list[FittedLayer]) -> str | None:
        """Return "own" or "other" if this or another net's training has fitted the layers."""
        digest, first = _digest(layers), layers[0]
        # Nets that an earlier release pickled have this record on the net and on the layer.
        author = getattr(first, "fit_authors", {}).get(digest)
        if author is not None and author == getattr(net, "fit_layers_name_", None):
            return "own"
        if self.net_ is net and digest in self.own_fits_:
            return "own"
        others = self.other_fits_ if self.net_ is None or self.net_ is net else ()
        is_known = author or digest in others or digest in _callback_fits.get(first, ())
        return "other" if is_known else None


def _digest(layers: list[FittedLayer]) -> str:
    """Return a hash of a fit, from the tensors that an optimizer leaves alone."""
    buffers = nn.ModuleList(layers).buffers()
    return hashlib.sha256(b"".join(b.cpu().float().numpy().tobytes() for b in buffers)).hexdigest()


@contextmanager
def _training_loop(
    net: NeuralNet, dataset: Any, group_key: int | str | None, quiet: bool
) -> Iterator[TrainingLoop]:
    """Describe a net's training to the driver. `quiet` leaves out the warnings on the loader."""
    parts = (net.module_, net.criterion_)
    model = nn.ModuleList(part for part in parts if isinstance(part, nn.Module))
    # The copies keep a step that works in place away from a batch that is used again.
    steps = [
        lambda batch: net.train_step_single(map_tensors(torch.clone, batch)),
        lambda batch: net.infer(map_tensors(torch.clone, unpack_data(batch)[0])),
    ]

    def loss(output: Tensor, batch: Any) -> Any:
        X, y = unpack_data(batch)
        return net.get_loss(output.to(net.device or "cpu"), y, X=X, training=True)

    is_indexed = isinstance(dataset, Sized) and not isinstance(dataset, data.IterableDataset)
    n_trials = len(dataset) if is_indexed else 0
    if group_key is None and not quiet:
        warn_if_subjects_are_lost(model, dataset)
    with ExitStack() as hooks, evaluating(model):
        for module in model.modules():  # skorch's step switches to training mode
            if not isinstance(module, torch.jit.ScriptModule):
                hooks.enter_context(module.register_forward_pre_hook(_to_eval_mode))
        batches = _batches(net, dataset, quiet)
        yield TrainingLoop(model, batches, steps, n_trials, group_key=group_key, loss=loss)


def _to_eval_mode(module: nn.Module, _: Any) -> None:
    if module.training:
        module.eval()


def _batches(net: NeuralNet, dataset: Any, quiet: bool) -> Iterable[Any]:
    """Return the batches of training's own iterator, with each trial that it can draw once."""
    iterator = net.get_iterator(dataset, training=True)
    is_wrapped = isinstance(iterator, ThrowAwayIndexLoader)
    loader = iterator.loader if is_wrapped else iterator
    is_stream = isinstance(dataset, data.IterableDataset)
    is_indexed = isinstance(loader, data.DataLoader) and not is_stream
    batches: Iterable[Any]
    if isinstance(loader, data.DataLoader):
        batches = each_trial_once(loader)
    else:  # it may be a generator, which serves only once
        batches, is_wrapped = Rereadable(lambda: net.get_iterator(dataset, training=True)), False
    is_custom = getattr(type(loader), "__iter__", None) is not data.DataLoader.__iter__
    if is_custom and (_mixes_labels(batches) or (is_indexed and is_random(batches))):
        plain = data.DataLoader(dataset, 256)
        if is_indexed:
            vars(plain).update(vars(batches))
        batches, is_wrapped = plain, isinstance(iterator, ThrowAwayIndexLoader)
        if not quiet:
            warnings.warn(
                f"iterator_train={type(loader).__name__} augments or mixes trials, so the layers "
                f"are fitted without it, on all of {'its sampler' if is_indexed else 'the split'}. "
                "Trials that it leaves out by itself are in the fit.",
                stacklevel=2,
            )
    if is_indexed and not quiet:
        warn_if_undersampled(sampler_of(loader))
        warn_if_augmented(batches)
    if not is_wrapped:
        return batches
    iterator = copy.copy(iterator)
    iterator.loader = batches
    return Rereadable(lambda: iterator)


def _mixes_labels(batches: Iterable[Any]) -> bool:
    """Return whether the first batches have mixed labels, as Mixup makes them."""
    try:
        for batch in islice(batches, N_READINGS):
            label_of_each_trial(batch)
    except ValueError:
        return True
    return False


def _announce_loads() -> None:
    """Make `NeuralNet.load_params` tell a net's `FitLayers` first. Other nets are not affected.

    This is the one place that reaches past skorch's hooks. `initialize()` and `load_params()`
    reopen a net without any event that names it, and its new optimizer lacks the parameters of
    layers that are not loaded yet, so torch would refuse the optimizer's saved state.
    """
    original = NeuralNet.load_params

    @wraps(original)
    def load_params(net: NeuralNet, *args: Any, **kwargs: Any) -> Any:
        if not net.initialized_ and kwargs.get("checkpoint") is not None:
            net.initialize()  # as skorch is about to do
        for _, callback in getattr(net, "callbacks_", ()):
            if isinstance(callback, FitLayers):
                callback.was_loaded_ = True
                optimizer.follow_loads(net)
        return original(net, *args, **kwargs)

    NeuralNet.load_params = load_params


_announce_loads()
