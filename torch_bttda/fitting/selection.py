"""The rule for which trials a fit reads: each trial that training can learn from, once.

The rule has three stages. The loader decides which trials can be drawn (`each_trial_once`), the
training step which of them reach a layer (`traced_input`), and the loss which of those it ignores.
This module holds the last stage, and the result.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.data.batches import label_of_each_trial, map_tensors, tensors_in
from torch_bttda.data.devices import suppress_unless_out_of_memory
from torch_bttda.data.distributed import all_gather
from torch_bttda.data.trials import CACHED_VALUES
from torch_bttda.fitting.diagnostics import warn_of_leak
from torch_bttda.fitting.tracing import probe_values
from torch_bttda.nn.base import fitted_layers

# Returns a training loop's loss, given the model's output and the batch.
Loss = Callable[[Tensor, Any], Tensor]

# The label that torch's losses ignore unless they are told another.
IGNORE_INDEX = -100
# How many trials of each class a `_LossProbe` keeps to fill its batches with.
N_PARTNERS = 32
# How many random outputs in a row must leave a trial without a gradient.
N_ATTEMPTS = 3


class SelectedBatch(NamedTuple):
    """A batch, its labels of shape (trials,), and a mask of the trials that the fit may read."""

    batch: Any
    labels: np.ndarray
    is_selected: np.ndarray


class Selection:
    """A training loop's batches, each with a mask of the trials that its loss does not ignore.

    Parameters
    ----------
    model : nn.Module
        The model with its loss modules, whose `ignore_index` is respected.
    batches : iterable
        This process's batches, with each trial once. They are read several times.
    label_key : int or str, optional
        Where a batch has its labels.
    loss : callable, optional
        The loss as a function of an output and a batch, if the loop has it apart from its step.
    """

    def __init__(
        self,
        model: nn.Module,
        batches: Iterable[Any],
        label_key: int | str | None = None,
        loss: Loss | None = None,
    ) -> None:
        kept = kept_if_small(batches)
        self._batches, self._label_key = kept or batches, label_key
        self._ignored_labels = [IGNORE_INDEX, *(m.ignore_index for m in _torch_losses(model))]
        self._probe = loss and _LossProbe(loss, self._labelled, _output_sizes(model))
        self._kept_labels: list[Any] = []
        self._cache = list(self._select()) if kept else None
        has_head = any(hasattr(type(layer), "classes_") for layer in fitted_layers(model))
        if has_head or (self._probe and self._probe.may_ignore):
            self._keep_needed_classes(_output_sizes(model) if has_head else None)

    def __iter__(self) -> Iterator[SelectedBatch]:
        for batch, labels, is_selected in self._cache or self._select():
            yield SelectedBatch(batch, labels, is_selected | np.isin(labels, self._kept_labels))

    def _labelled(self) -> Iterator[tuple[Any, np.ndarray]]:
        for batch in self._batches:
            y = label_of_each_trial(batch, self._label_key)
            if isinstance(y, Tensor):
                y = y.cpu().float() if y.dtype == torch.bfloat16 else y.detach().cpu()
            yield (
                batch,
                np.asarray(y, dtype=object if isinstance(y, list | tuple) else None).ravel(),
            )

    def _select(self) -> Iterator[SelectedBatch]:
        for batch, labels in self._labelled():
            is_ignored = np.isin(labels, self._ignored_labels)
            if self._probe and self._probe.may_ignore:
                is_ignored |= self._probe.ignored(batch, labels, ~is_ignored)
            yield SelectedBatch(batch, labels, ~is_ignored)

    def _keep_needed_classes(self, output_sizes: list[int] | None) -> None:
        """Keep a class that the loss ignores entirely if a fitted head must output its logit.

        `output_sizes` is None for a model without such a head.
        """
        selected, ignored = Counter[Any](), Counter[Any]()
        for _, labels, is_selected in self:
            selected.update(labels[is_selected].tolist())
            ignored.update(labels[~is_selected].tolist())
        counts = all_gather(lambda: (selected, ignored))
        selected, ignored = (sum(parts, Counter[Any]()) for parts in zip(*counts, strict=True))
        absent = [label for label in ignored if label not in selected]
        if not selected:  # for example, a loss that counts only confident outputs
            self._kept_labels = [label for label in absent if label not in self._ignored_labels]
            cause = "The loss ignores every trial when it is given random outputs"
        elif output_sizes is not None:
            sizes = [*output_sizes, *(label + 1 for label in selected if isinstance(label, int))]
            self._kept_labels = [label for label in absent if label in range(max(sizes, default=0))]
            cause = (
                f"The loss ignores {sum(ignored[label] for label in self._kept_labels)} of the "
                f"{selected.total() + ignored.total()} trials, those of the classes "
                f"{self._kept_labels}, but the model needs a logit for each class"
            )
        if self._kept_labels:
            warn_of_leak(cause)


def kept_if_small(batches: Iterable[Any]) -> list[Any]:
    """Return batches as a list to spare further passes, or an empty list if they cannot be kept.

    They cannot if they are too large, or if their source refills the same memory for each.
    """
    kept, n_values, addresses = [], 0, set()
    for batch in batches:
        size = sum(map(torch.numel, tensors_in(batch)))
        if not size or (n_values := n_values + size) > CACHED_VALUES:  # no tensors: size unknown
            return []
        largest = max(tensors_in(batch), key=torch.numel)
        if largest.layout == torch.strided and (largest.is_cpu or largest.is_cuda):
            if largest.data_ptr() in addresses:
                return []
            addresses.add(largest.data_ptr())
        kept.append(batch)
    return kept


class _LossProbe:
    """Finds the trials that a loss ignores, from its gradient with respect to random outputs.

    A zero gradient in one batch proves nothing: a pairwise loss needs a trial of another class,
    and hard-example mining passes over a trial while there are harder ones. So the trials of a
    class that got no gradient are tried again, in a batch of their own and in one with trials of
    the other classes. Only those that never get a gradient count as ignored.
    """

    def __init__(
        self,
        loss: Loss,
        read: Callable[[], Iterable[tuple[Any, np.ndarray]]],
        output_sizes: list[int],
    ) -> None:
        self._loss, self._batch_size, classes = loss, 0, set()
        for _, labels in read():
            self._batch_size = max(self._batch_size, len(labels))
            classes.update(labels.tolist())
        # The highest label may be a class, or may mark the trials to ignore.
        counts = sorted(label + 1 for label in classes if isinstance(label, int) and label > 0)
        self._widths = sorted({*output_sizes, *counts[-2:]} or {2}, reverse=True)
        self.may_ignore = False
        # For each class, random trials with their priority: first those known to get a gradient.
        self._partners: dict[Any, tuple[np.ndarray, Any]] = {}
        random = np.random.default_rng(0)
        for batch, labels in read():
            has_gradient = self._has_gradient(batch, len(labels))
            self.may_ignore |= has_gradient is None or not has_gradient.all()
            priorities = random.random(len(labels)) + (0 if has_gradient is None else has_gradient)
            for label in set(labels.tolist()):
                rows = np.flatnonzero(labels == label)
                # Not every entry has a row per trial.
                with suppress_unless_out_of_memory(IndexError, RuntimeError):
                    self._add_partners(label, priorities[rows], _take(batch, rows))

    def ignored(self, batch: Any, labels: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """Return a mask of those `candidates` among a batch's trials that the loss ignores."""
        has_gradient = self._has_gradient(batch, len(labels))
        is_ignored = candidates.copy() if has_gradient is None else candidates & ~has_gradient
        for label in set(labels[is_ignored].tolist()):
            rows = np.flatnonzero(is_ignored & (labels == label))
            is_ignored[rows] = False
            if label in self._partners:
                partners = [part for other, part in self._partners.items() if other != label]
                alone = self._without_gradient(batch, rows, [])
                found = self._without_gradient(batch, rows if alone is None else alone, partners)
                if found is not None:  # if the loss cannot be evaluated, the trials stay
                    is_ignored[found] = True
        return is_ignored

    def _add_partners(self, label: Any, priorities: np.ndarray, trials: Any) -> None:
        if label in self._partners:
            old_priorities, old_trials = self._partners[label]
            priorities = np.concatenate([old_priorities, priorities])
            trials = _join([old_trials, trials])
        best = np.argsort(-priorities)[:N_PARTNERS]
        self._partners[label] = priorities[best], _take(trials, best)

    def _without_gradient(
        self, batch: Any, rows: np.ndarray, partners: list[tuple[np.ndarray, Any]]
    ) -> np.ndarray | None:
        """Fill a batch with some rows, and remove those that get a gradient until none does."""
        seed, attempts_left = 0, N_ATTEMPTS
        while len(rows) and attempts_left:
            seed += 1
            size = max(self._batch_size, len(rows))
            repeated = np.resize(np.random.default_rng(seed).permutation(rows), size)
            joined = _join([_take(batch, repeated), *(trials for _, trials in partners)])
            n_trials = size + sum(len(priorities) for priorities, _ in partners)
            if (has_gradient := self._has_gradient(joined, n_trials, seed)) is None:
                return None
            counted = repeated[has_gradient[:size]]
            rows = np.setdiff1d(rows, counted)
            attempts_left = N_ATTEMPTS if len(counted) else attempts_left - 1
        return rows

    def _has_gradient(self, batch: Any, n_trials: int, seed: int = 0) -> np.ndarray | None:
        """Return which trials' outputs the loss depends on, or None if it cannot be evaluated.

        The model has no output before its fit, so the usual shapes are tried: logits, cropped
        logits and single scores.
        """
        rest = tuple(getattr(batch[1], "shape", ())[1:])
        shapes = [(width, *crops) for crops in (rest, (1,)) for width in self._widths]
        for shape in (*shapes, rest):
            with (
                suppress_unless_out_of_memory(Exception),
                torch.enable_grad(),
                torch.random.fork_rng(devices=[]),
            ):
                output = probe_values(torch.empty(n_trials, *shape), seed).requires_grad_()
                loss = self._loss(output.clone(), batch)
                if loss.requires_grad:
                    (gradient,) = torch.autograd.grad(loss.sum(), output, materialize_grads=True)
                    return gradient.nan_to_num().reshape(n_trials, -1).any(1).numpy()
                return np.zeros(n_trials, dtype=bool)
        return None


def _take(batch: Any, rows: np.ndarray) -> Any:
    """Return a batch of some rows of another."""
    return map_tensors(lambda tensor: tensor[torch.from_numpy(rows)], batch)


def _join(batches: list[Any]) -> Any:
    """Concatenate batches along the trial axis."""
    return map_tensors(lambda *tensors: torch.cat(tensors), *batches)


def _torch_losses(model: nn.Module) -> list[nn.CrossEntropyLoss | nn.NLLLoss]:
    return [m for m in model.modules() if isinstance(m, nn.CrossEntropyLoss | nn.NLLLoss)]


def _output_sizes(model: nn.Module) -> list[int]:
    """Return the numbers of classes that a model's class weights and `n_outputs` state."""
    sizes = [len(loss.weight) for loss in _torch_losses(model) if loss.weight is not None]
    for module in model.modules():
        with suppress(ValueError):  # braindecode raises it if the number is not known
            sizes.append(getattr(module, "n_outputs", 0))
    return [int(size) for size in sizes if isinstance(size, int | np.integer) and size]
