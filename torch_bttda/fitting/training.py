"""Feeding the driver through a training step. Both `FitLayers` callbacks are built on this."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.checks import is_count, require, takes_argument
from torch_bttda.core.precision import full_precision
from torch_bttda.data.batches import groups_of
from torch_bttda.data.devices import raise_if_out_of_memory, suppress_unless_out_of_memory
from torch_bttda.data.distributed import all_gather
from torch_bttda.data.labels import as_groups
from torch_bttda.data.loaders import N_READINGS, Batches, Rereadable
from torch_bttda.data.trials import Trials
from torch_bttda.fitting.diagnostics import report_exclusions
from torch_bttda.fitting.driver import fit_unfitted
from torch_bttda.fitting.plan import Plan, ShapeChanged, as_fit_input
from torch_bttda.fitting.selection import Loss, SelectedBatch, Selection, kept_if_small
from torch_bttda.fitting.tracing import (
    NeverCalled,
    Run,
    evaluating,
    first_call,
    passes_groups,
    traced_input,
)
from torch_bttda.io.reading import as_trials
from torch_bttda.nn.base import FittedLayer, fitted_layers, warn_if_groups_are_unused, warn_once

OVERFLOWS = (
    "is not finite in float16, which holds nothing above 65504. If the data are finite, give them "
    "in microvolts, or train with the precision 16-mixed or bf16-true."
)


def check_refit_every(refit_every: Any) -> None:
    """Refuse a `refit_every` that is neither None nor a positive number of epochs."""
    is_known = refit_every is None or is_count(refit_every)
    require(is_known, "refit_every", "a number of epochs >= 1", refit_every)


def is_refit_due(refit_every: int | None, epochs_done: int) -> bool:
    """Return whether the epoch after `epochs_done` epochs starts with a refit."""
    return refit_every is not None and epochs_done > 0 and epochs_done % refit_every == 0


def has_lazy_parameters(model: nn.Module) -> bool:
    """Return whether a model has parameters that get their sizes from its first input."""
    return any(map(nn.parameter.is_lazy, model.parameters()))


@dataclass
class TrainingLoop:
    """What a fit needs of a training loop. It is a `Feed` for the driver, and serves one fit.

    Parameters
    ----------
    model : nn.Module
        The model, with any loss modules.
    batches : iterable
        This process's batches as the step receives them, with each trial once.
    steps : sequence of callable
        Ways to send a batch through the model without changing the batch. The first one that
        works and is deterministic is used, so the training step itself comes first.
    n_trials : int
        The size of this process's dataset, against which exclusions are counted. 0 if unknown.
    label_key : int or str, optional
        Where a batch has its labels.
    group_key : int or str, optional
        Where a batch has its groups. The step itself passes them on to the model.
    loss : callable, optional
        The loss as a function of an output and a batch, if the loop has it apart from its step.
    synchronize : callable, optional
        Gives all processes the same weights. It is called before a module's input is read.
    """

    model: nn.Module
    batches: Iterable[Any]
    steps: Sequence[Run]
    n_trials: int = 0
    label_key: int | str | None = None
    group_key: int | str | None = None
    loss: Loss | None = None
    synchronize: Callable[[], None] = lambda: None

    def __post_init__(self) -> None:
        self._step = self.steps[0]
        self._n_readings = N_READINGS
        # For each layer, how many trials it was fitted on and how many there were.
        self._counts: dict[nn.Module, tuple[int, int]] = {}

    def fit(self) -> None:
        """Fit the unfitted layers and size the lazy modules. A failure leaves the layers alone."""
        with self._fitting(Plan(self.model)):
            self._size_lazy_modules()
            self._report()
            if self.group_key is not None:
                self._check_groups()

    def refit(self, optimizers: Iterable[torch.optim.Optimizer], *, new_run: bool = False) -> bool:
        """Fit all layers again, in their present tensors.

        Parameters
        ----------
        optimizers : iterable of Optimizer
            They forget their moments for the refitted parameters.
        new_run : bool
            Whether training starts anew, so that tensors may change shape.

        Returns
        -------
        refitted : bool
            False, with a warning, if the layers were left alone because shapes would change.
        """
        plan = Plan(self.model, refit=True, in_training=True, may_reshape=new_run)
        try:
            with self._fitting(plan):
                if new_run:
                    self._report()
        except ShapeChanged as error:
            message = f"The layers stay as they were fitted before, because {error}."
            warnings.warn(message, stacklevel=2)
            return False
        # Momentum that was gathered at the old values would push the new ones astray.
        for optimizer in optimizers:
            for parameter in (p for layer in plan.fitted for p in layer.parameters()):
                optimizer.state.pop(parameter, None)
        return bool(plan.fitted)

    def first_reached(self, modules: Sequence[nn.Module]) -> nn.Module:
        """Return the first of some modules that the step calls, and choose a deterministic step."""
        batch, errors, random = self._example, [], []
        for step in self.steps:
            try:
                module, X = first_call(step, batch, modules)
                repeats = (first_call(step, batch, [module])[1] for _ in range(1, self._n_readings))
                is_same = all(
                    R.shape == X.shape and R.allclose(X, 1e-4, 0.0, True) for R in repeats
                )
            except Exception as error:
                raise_if_out_of_memory()
                errors.append(error)
                continue
            if is_same:
                # Augmentation comes before the first layer, so later ones need fewer readings.
                self._step, self._n_readings = step, 2 if step is self.steps[0] else N_READINGS
                return module
            random.append((step, module))
        if not random:
            kind = NeverCalled if isinstance(errors[0], NeverCalled) else ValueError
            layer = next(module for module in modules if isinstance(module, FittedLayer))
            raise kind(
                f"FitLayers runs the training step as far as each unfitted layer, but did not get "
                f"to {layer}. {type(errors[0]).__name__}: {errors[0]}"
            ) from errors[0]
        warnings.warn(
            "The layers are fitted on randomly changed trials. To fit them on the trials as they "
            "are, augment only `if self.training`.",
            stacklevel=2,
        )
        self._step, module = random[0]
        return module

    def inputs_of(self, module: nn.Module) -> Trials:
        """Return a module's input for the selected trials. It is kept in memory if it is small."""
        self.synchronize()
        is_layer = isinstance(module, FittedLayer)
        group_key = self.group_key if is_layer else None
        may_reorder = is_layer  # until a whole pass has shown that the step does not

        # The solvers read in inference mode, in which no gradient could trace rows or the loss.
        @torch.inference_mode(False)
        @torch.no_grad()
        def read() -> Iterator[tuple[Tensor, np.ndarray, np.ndarray]]:
            nonlocal may_reorder
            n_fitted, n_drawn, reorders = 0, 0, False
            for selected in self._selection:
                n_drawn += len(selected.labels)
                try:
                    X, rows = self._capture(module, selected, may_reorder)
                except NeverCalled:  # the step skips this batch
                    continue
                reorders |= not np.array_equal(rows, np.arange(len(selected.labels)))
                is_selected = selected.is_selected[rows]
                if len(X) == len(rows) and not is_selected.all():
                    X, rows = X[torch.from_numpy(is_selected).to(X.device)], rows[is_selected]
                y, groups = selected.labels[rows], _groups(selected, group_key)[rows]
                if not len(X):
                    continue
                if not is_layer:  # a BatchNorm needs no labels, but `Trials` needs two classes
                    X, y = as_fit_input(module, X, len(X)), (n_fitted + np.arange(len(X))) % 2
                if X.dtype == torch.float16 and not X.isfinite().all():
                    raise ValueError(f"The input of {type(module).__name__} {OVERFLOWS}")
                n_fitted += len(X)
                # In half precision, sums of squares overflow and solvers do not exist.
                yield X.float() if X.dtype.itemsize < 4 else X, y, groups
            if is_layer:
                may_reorder, self._counts[module] = (
                    reorders,
                    (n_fitted, max(n_drawn, self.n_trials)),
                )

        inputs, position = Rereadable(read), None if group_key is None else 2
        kept = kept_if_small(batches := Batches(inputs, position))
        if not all(all_gather(lambda: bool(kept))):
            return as_trials(inputs, group_key=position)
        X, y = zip(*kept, strict=True)
        return as_trials(torch.cat(X), np.concatenate(y), distributed=True, groups=batches.groups)

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self.model, self.batches, self.label_key, self.loss)

    @cached_property
    def _example(self) -> Any:
        for batch in self.batches:
            return batch
        raise ValueError("Fitting needs trials, but the training loader has no batches.")

    @contextmanager
    def _fitting(self, plan: Plan) -> Iterator[None]:
        """Carry out a plan, and then the block. If either fails, the fit is undone."""
        eager = torch.compiler.set_stance("force_eager")
        with eager, full_precision(), evaluating(self.model), plan.undone_on_failure():
            fit_unfitted(self.model, self, plan)
            warn_once(plan.fitted)
            yield

    def _report(self) -> None:
        for counts in dict.fromkeys(self._counts.values()):
            report_exclusions(*counts)

    def _check_groups(self) -> None:
        """Warn if the groups align nothing: no layer reads them, or the step keeps them back."""
        warn_if_groups_are_unused(self.model)
        layers = [layer for layer in fitted_layers(self.model) if takes_argument(layer, "groups")]
        are_passed = True
        # The layers may have been fitted by another step, if this one is random or needs a trainer.
        with suppress_unless_out_of_memory(Exception):
            are_passed = not layers or passes_groups(self.steps[0], self._example, layers)
        if not are_passed:
            warnings.warn(
                f"The training step calls {type(layers[0]).__name__} without groups, so training "
                "sees trials that are not aligned. Pass the batch's groups to its forward.",
                stacklevel=2,
            )

    def _capture(
        self, module: nn.Module, selected: SelectedBatch, may_reorder: bool
    ) -> tuple[Tensor, np.ndarray]:
        """Return a module's input for one batch, and the index of the trial behind each row."""
        in_order = np.arange(len(selected.labels))
        if not may_reorder:
            X = first_call(self._step, selected.batch, [module])[1]
            if len(X) == len(in_order) or not isinstance(module, FittedLayer):
                return X, in_order
        X, rows = traced_input(self._step, selected.batch, module)
        if rows is None and len(X) != len(in_order):
            raise ValueError(
                f"The input of {type(module).__name__} must have one row per trial, but the "
                f"training step made {len(X)} rows of a batch of {len(in_order)}, and their labels "
                "cannot be traced. Select or crop trials in the dataset, or call fit_layers first."
            )
        return X, in_order if rows is None else rows

    def _size_lazy_modules(self) -> None:
        """Run the step until the last lazy parameter has its size."""

        def stop_when_sized(*_: Any) -> None:
            if not has_lazy_parameters(self.model):
                raise _Sized

        if has_lazy_parameters(self.model):
            with ExitStack() as hooks, suppress(_Sized):
                for module in self.model.modules():
                    hooks.enter_context(module.register_forward_hook(stop_when_sized))
                self._step(self._example)


def _groups(selected: SelectedBatch, key: int | str | None) -> np.ndarray:
    """Return the group of each trial of a batch. Without a key, they are all in one."""
    n_trials = len(selected.labels)
    return (
        np.zeros(n_trials) if key is None else as_groups(groups_of(selected.batch, key), n_trials)
    )


class _Sized(BaseException):
    """Stops a step. It is no `Exception`, so that the step's handlers let it through."""
