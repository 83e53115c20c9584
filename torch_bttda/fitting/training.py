"""Fitting a model's layers on what a training loop feeds them. Both callbacks are built on it."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.checks import is_count, require
from torch_bttda.core.precision import full_precision
from torch_bttda.data.batches import label_of_each_trial
from torch_bttda.data.distributed import all_gather
from torch_bttda.data.loaders import Batches
from torch_bttda.data.trials import Trials
from torch_bttda.fitting.diagnostics import N_PROBES, Rereadable, kept_if_few
from torch_bttda.fitting.plan import Plan, ShapeChanged
from torch_bttda.fitting.tracing import (
    NeverCalled,
    Run,
    evaluating,
    first_call,
    rows_in_loss,
    trial_of_each_row,
)
from torch_bttda.io.reading import as_trials
from torch_bttda.nn.base import FittedLayer, fitted_layers, warn_once

OVERFLOWS = (
    "is not finite in float16, which holds nothing above 65504. If the data are finite, give them "
    "in microvolts, or train with the precision 16-mixed or bf16-true."
)


def check_refit_every(refit_every: Any) -> None:
    """Refuse what is no number of epochs."""
    is_known = refit_every is None or is_count(refit_every)
    require(is_known, "refit_every", "a number of epochs >= 1", refit_every)


def is_refit_due(refit_every: int | None, epochs_done: int) -> bool:
    """Whether the next epoch starts with a refit."""
    return refit_every is not None and epochs_done > 0 and epochs_done % refit_every == 0


class Steps:
    """A training loop's batches, and the ways in which it sends them through a model.

    Parameters
    ----------
    model : nn.Module
    batches : iterable
        This process's batches as a step receives them, with each trial once.
    runs : sequence of callable
        Each sends a batch through the model and leaves it unchanged; the most faithful first.
    is_ignored : callable
        Tells from a batch and its labels which trials the loss leaves out, as a boolean array.
    label_key : int or str, optional
    before_fit : callable, optional
        Called before each module's input is read.
    """

    def __init__(
        self,
        model: nn.Module,
        batches: Iterable[Any],
        runs: Sequence[Run],
        is_ignored: Callable[[Any, np.ndarray], np.ndarray],
        label_key: int | str | None = None,
        before_fit: Callable[[], None] = lambda: None,
    ) -> None:
        self._model, self._runs, self._label_key = model, runs, label_key
        self._is_ignored, self._before_fit = is_ignored, before_fit
        self._batches = kept_if_few(batches) or batches
        self.example = next(iter(self._batches), None)
        if self.example is None:
            raise ValueError("Fitting needs trials, but the training loader has no batches.")
        self.run = runs[0]
        self._needed: set[Any] = set()
        self._n_fitted: list[int] = []

    def fit(self, plan: Plan) -> None:
        """Carry out a plan. The caller undoes it on failure."""
        with full_precision(), evaluating(self._model):
            self._needed = self._ignored_outputs() if plan.layers else set()
            while plan.layers:
                try:
                    module = self._next(plan)
                except NeverCalled:
                    if not all(layer.is_fitted for layer in plan.layers):
                        raise
                    break  # training does not use these layers, so they keep their fit
                self._before_fit()
                plan.fit(module, self._reaching(plan, module))
            warn_once(plan.fitted)

    def refit(
        self, optimizers: Iterable[torch.optim.Optimizer], *, may_reshape: bool = False
    ) -> list[FittedLayer]:
        """Fit all layers again in their present tensors, or warn. Returns those that it fitted."""
        plan = Plan(self._model, refit=True, in_training=True, may_reshape=may_reshape)
        try:
            with plan.undone_on_failure():
                self.fit(plan)
        except ShapeChanged as error:
            message = f"The layers stay as they were fitted before, because {error}."
            warnings.warn(message, stacklevel=2)
            return []
        # Momentum that was gathered at the old values would push the new ones astray.
        for optimizer in optimizers:
            for parameter in (p for layer in plan.fitted for p in layer.parameters()):
                optimizer.state.pop(parameter, None)
        return [part for layer in plan.fitted for part in fitted_layers(layer)]

    def warn_if_loss_ignores_trials(self) -> None:
        """Run the training step as far as its loss, and count the trials that reach it."""
        n_left_out = 0
        with full_precision(), evaluating(self._model), torch.random.fork_rng(devices=[]):
            for batch, n_fitted in zip(self._batches, self._n_fitted, strict=False):
                if (n_used := rows_in_loss(self._model, self._runs[0], batch)) is not None:
                    n_left_out += max(0, n_fitted - n_used)
        if n_left_out:
            warnings.warn(
                f"The training loss ignores {n_left_out} of the {sum(self._n_fitted)} trials "
                "that the layers were fitted on, by a mask, a weight of 0 or an ignore_index. "
                "Scores on those trials will be too high. Keep them out of the loader, or select "
                "the others before calling the model.",
                stacklevel=2,
            )

    def _labels(self, batch: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return a batch's labels, and which of its trials count."""
        y = label_of_each_trial(batch, self._label_key)
        if isinstance(y, Tensor):
            y = y.cpu().float() if y.dtype == torch.bfloat16 else y.detach().cpu()
        labels = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None).ravel()
        return labels, ~self._is_ignored(batch, labels) | np.isin(labels, list(self._needed))

    def _ignored_outputs(self) -> set[Any]:
        """Return the classes that the loss ignores altogether, but that need their logit."""
        self._needed, kept, dropped = set(), set(), set()
        if not any(hasattr(type(layer), "classes_") for layer in fitted_layers(self._model)):
            return set()
        for labels, counts in map(self._labels, self._batches):
            kept.update(labels[counts].tolist())
            dropped.update(labels[~counts].tolist())
        found = all_gather(lambda: (kept, dropped))
        kept, dropped = (set().union(*parts) for parts in zip(*found, strict=True))
        sizes = [label + 1 for label in kept if isinstance(label, int)]
        for module in self._model.modules():
            with suppress(AttributeError, ValueError):  # braindecode's, if it is not known
                is_loss = isinstance(module, nn.CrossEntropyLoss | nn.NLLLoss)
                sizes.append(module.weight.numel() if is_loss else module.n_outputs)  # type: ignore[operator, union-attr, arg-type]
        return {label for label in dropped - kept if label in range(max(sizes, default=0))}

    def _next(self, plan: Plan) -> nn.Module:
        """Return the module to fit next, and choose a run that feeds it the same every time."""
        errors, random = [], []
        for run in self._runs:
            try:
                module, X = first_call(run, self.example, plan.waiting_in(self._model))
                repeats = [first_call(run, self.example, [module])[1] for _ in range(N_PROBES)]
            except Exception as error:
                errors.append(error)
                continue
            if all(R.shape == X.shape and R.allclose(X, 1e-4, 0.0, True) for R in repeats):
                self.run = run
                return module
            random.append((run, module))
        if not random:
            kind = NeverCalled if isinstance(errors[0], NeverCalled) else ValueError
            raise kind(
                f"FitLayers runs the training step as far as each unfitted layer, but did not get "
                f"to {plan.layers[0]}. {type(errors[0]).__name__}: {errors[0]}"
            ) from errors[0]
        self.run, module = random[0]
        warnings.warn(
            f"{type(module).__name__} is fitted on randomly changed trials. To fit it on the "
            "trials as they are, augment only `if self.training`.",
            stacklevel=2,
        )
        return module

    def _reaching(self, plan: Plan, module: nn.Module) -> Trials:
        """Return a module's inputs with their labels. They are kept if they are few."""
        is_layer = isinstance(module, FittedLayer)
        order = trial_of_each_row(self.run, self.example, module) if is_layer else None
        reorders = order is not None and not np.array_equal(order, np.arange(len(order)))

        def read() -> Iterator[tuple[Tensor, np.ndarray]]:
            counts = []
            for batch in self._batches:
                counts.append(0)
                try:
                    X = first_call(self.run, batch, [module])[1]
                except NeverCalled:  # the step skips this batch
                    continue
                y, is_used = self._labels(batch)
                if is_layer and (reorders or len(X) != len(y)):
                    rows = self._rows(batch, module, len(X), len(y))
                    y, is_used = y[rows], is_used[rows]
                if len(X) == len(y) and not is_used.all():
                    X, y = X[torch.from_numpy(is_used.nonzero()[0]).to(X.device)], y[is_used]
                if not is_layer and len(X):  # a BatchNorm needs no labels, and has its own rows
                    X, y = plan.input_of(module, X, len(X)), (sum(counts) + np.arange(len(X))) % 2
                counts[-1] = len(X)
                if X.dtype == torch.float16 and not X.isfinite().all():
                    raise ValueError(f"The input of {type(module).__name__} {OVERFLOWS}")
                if len(X):
                    # In half precision, sums of squares overflow and solvers do not exist.
                    yield X.float() if X.dtype.itemsize < 4 else X, y
            if is_layer:
                self._n_fitted = counts

        inputs = Rereadable(read)
        kept = kept_if_few(Batches(inputs))
        if not all(all_gather(lambda: bool(kept))):
            return as_trials(inputs)
        X, y = zip(*kept, strict=True)
        return as_trials(torch.cat(X), np.concatenate(y), distributed=True)

    def _rows(self, batch: Any, module: nn.Module, n_rows: int, n_trials: int) -> np.ndarray:
        rows = trial_of_each_row(self.run, batch, module) if n_rows else np.arange(0)
        if rows is None and n_rows != n_trials:
            raise ValueError(
                f"The input of {type(module).__name__} must have one row per trial, but the "
                f"training step made {n_rows} rows of a batch of {n_trials}, and their labels "
                "cannot be traced. Select or crop trials in the dataset, or call fit_layers first."
            )
        return np.arange(n_trials) if rows is None else rows
