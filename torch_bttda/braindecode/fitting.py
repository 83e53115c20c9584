"""Fitting the layers of a skorch net on the trials that its training draws and learns from."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from braindecode.util import ThrowAwayIndexLoader
from skorch import NeuralNet
from skorch.dataset import unpack_data
from torch import Tensor, nn
from torch.utils import data

from torch_bttda.data.batches import label_of_each_trial
from torch_bttda.data.loaders import each_trial_once, sampler_of, warn_if_undersampled
from torch_bttda.fitting.diagnostics import N_PROBES, Rereadable, is_random, warn_if_random
from torch_bttda.fitting.plan import Plan
from torch_bttda.fitting.tracing import evaluating, has_gradient, stand_in
from torch_bttda.fitting.training import Steps
from torch_bttda.nn.base import FittedLayer


def fit_net(net: NeuralNet, dataset: Any) -> None:
    """Fit the unfitted layers of a net's module on its training split."""
    with _steps(net, dataset, quiet=False) as (model, steps):
        plan = Plan(model)
        with plan.undone_on_failure():
            steps.fit(plan)
            steps.warn_if_loss_ignores_trials()


def refit_net(net: NeuralNet, dataset: Any, is_new_run: bool) -> list[FittedLayer]:
    """Fit all layers again, and return them. Only a new run may give them other shapes."""
    with _steps(net, dataset, quiet=not is_new_run) as (_, steps):
        layers = steps.refit([net.optimizer_], may_reshape=is_new_run)
        if is_new_run:
            steps.warn_if_loss_ignores_trials()
    return layers


@contextmanager
def _steps(net: NeuralNet, dataset: Any, quiet: bool) -> Iterator[tuple[nn.Module, Steps]]:
    parts = (net.module_, net.criterion_)
    model = nn.ModuleList(part for part in parts if isinstance(part, nn.Module))
    runs = [
        lambda batch: net.train_step_single(_copy(batch)),
        lambda batch: net.infer(_copy(unpack_data(batch)[0])),
    ]
    with ExitStack() as stack:
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(evaluating(model))
        for module in model.modules():  # skorch's step switches to training mode
            if not isinstance(module, torch.jit.ScriptModule):
                stack.enter_context(module.register_forward_pre_hook(_to_eval_mode))
        yield model, Steps(model, _batches(net, dataset, quiet), runs, partial(_is_ignored, net))


def _to_eval_mode(module: nn.Module, _: Any) -> None:
    if module.training:
        module.eval()


def _batches(net: NeuralNet, dataset: Any, quiet: bool) -> Iterable[Any]:
    """Return the batches of training's own iterator, with each trial that it can draw once."""
    iterator = net.get_iterator(dataset, training=True)
    is_wrapped = isinstance(iterator, ThrowAwayIndexLoader)
    loader = iterator.loader if is_wrapped else iterator
    is_indexed = isinstance(loader, data.DataLoader) and not isinstance(
        dataset, data.IterableDataset
    )
    batches: Iterable[Any]
    if isinstance(loader, data.DataLoader):
        batches = each_trial_once(loader)
    else:  # it may be a generator, which serves only once
        batches, is_wrapped = Rereadable(lambda: net.get_iterator(dataset, training=True)), False
    is_custom = getattr(type(loader), "__iter__", None) is not data.DataLoader.__iter__
    if is_custom and (_mixes(batches) or (is_indexed and is_random(batches))):
        plain = data.DataLoader(dataset, 256)
        if is_indexed:
            vars(plain).update(vars(batches))
        batches, is_wrapped = plain, isinstance(iterator, ThrowAwayIndexLoader)
        if not quiet:
            warnings.warn(
                f"iterator_train={type(loader).__name__} augments or mixes trials, so the layers "
                f"are fitted past it, on all of {'its sampler' if is_indexed else 'the split'}. "
                "Trials that it leaves out by itself are in the fit.",
                stacklevel=2,
            )
    if is_indexed and not quiet:
        warn_if_undersampled(sampler_of(loader))
        warn_if_random(batches)
    if not is_wrapped:
        return batches
    iterator = copy.copy(iterator)
    iterator.loader = batches
    return Rereadable(lambda: iterator)


def _mixes(batches: Iterable[Any]) -> bool:
    try:
        for batch in islice(batches, N_PROBES):
            label_of_each_trial(batch)
    except ValueError:
        return True
    return False


def _is_ignored(net: NeuralNet, batch: Any, labels: np.ndarray) -> np.ndarray:
    """Return the trials whose logits the net's loss does not depend on.

    That finds `ignore_index`, and weights and masks in a `get_loss` of one's own. The module has
    no output yet, so the usual shapes are tried: logits, cropped logits and single scores.
    """
    X, y = unpack_data(batch)
    n_classes = int(labels.max(initial=1)) + 1 if labels.dtype.kind in "iu" else 2
    for part in net.criterion_.modules() if isinstance(net.criterion_, nn.Module) else []:
        if isinstance(part, nn.CrossEntropyLoss | nn.NLLLoss) and part.weight is not None:
            n_classes = len(part.weight)

    def is_ignored(shape: tuple[int, ...], seed: int) -> np.ndarray:
        output = stand_in(torch.empty(shape, device=net.device), seed)
        loss = net.get_loss(output.clone(), y, X=X, training=True)
        return ~has_gradient(loss, output).numpy()

    n, rest = len(labels), tuple(getattr(y, "shape", ())[1:])
    for shape in ((n, n_classes, *rest), (n, n_classes, 1), (n, *rest)):
        with suppress(Exception), torch.enable_grad(), torch.random.fork_rng(devices=[]):
            found = is_ignored(shape, 0)
            # A loss that picks trials by their logits, or at random, may learn from any of them.
            if not found.any() or all((is_ignored(shape, s) == found).all() for s in range(1, 4)):
                return found
            break
    return np.isin(labels, [getattr(net.criterion_, "ignore_index", np.nan)])


def _copy(batch: Any) -> Any:
    """Keep a step that works in place away from a batch that is used again."""
    if isinstance(batch, Mapping):
        return {name: _copy(value) for name, value in batch.items()}
    if type(batch) in (list, tuple):
        return type(batch)(map(_copy, batch))
    return batch.clone() if isinstance(batch, Tensor) else batch
