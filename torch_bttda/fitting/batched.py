"""Fitting copies of one model, each on its own trials, with their BTTDA layers as one batch."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import singledispatch
from typing import Any, NamedTuple, TypeVar, cast

import torch
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn
from tqdm import tqdm

from torch_bttda.core.bttda import fit_blocks
from torch_bttda.core.precision import full_precision
from torch_bttda.core.scatter import batch_bytes
from torch_bttda.core.settings import Settings
from torch_bttda.data.devices import Device, check_device, streaming_if_short
from torch_bttda.data.loaders import is_loader
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import COPIES, Trials, uploaded, with_uploads
from torch_bttda.fitting.driver import check_sizes, fit_layers, fit_unfitted
from torch_bttda.fitting.plan import Plan
from torch_bttda.fitting.tracing import evaluating
from torch_bttda.io.reading import as_recording_for, as_trials
from torch_bttda.nn.base import (
    moved_to,
    set_state,
    unfitted_copy,
    unfitted_layers,
    warn_if_groups_are_unused,
)
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.layers import BTTDALayer

ModelOrEstimator = TypeVar("ModelOrEstimator")

# A larger group would be no faster, and would report its progress too seldom.
MAX_GROUP = 256
# The progress bar appears after so many seconds.
PROGRESS_DELAY = 2.0


def fit_each(
    model: ModelOrEstimator, sets: Iterable[Sequence[Any]], device: Device = None
) -> list[ModelOrEstimator]:
    """Fit a copy of a model on each of many sets of trials, such as folds or shuffled labels.

    Each copy equals a fit on its own, up to rounding. The copies' `BTTDALayer`s with a number of
    blocks are solved as one batch. Other layers, and the layers inside another `FittedLayer`, are
    fitted one copy after another. The sets are worked through in groups of bounded memory, and a
    terminal shows the progress once the work has taken two seconds.

    Parameters
    ----------
    model : nn.Module or scikit-learn estimator
        It is left as it is. As in `fit_layers`, a module's fitted layers keep their fit, unless all
        are fitted: then all are fitted anew. An estimator is cloned. Of the estimators,
        `BTTDAClassifier`, `BTTDA`, `HODA` and `PARAFACDA` are batched.
    sets : iterable of (X, y) or of (X, y, dict)
        `X` and `y` are as for `fit_layers`, and the dict holds keyword arguments of the fit, such
        as `sample_weight` and `groups`. The sets may differ in their trials' number and shape. An
        `X` that neighbouring sets share, as one object or as one view of the same memory, is
        uploaded once. A generator is read one group at a time.
    device : str or torch.device, optional
        Where to compute and to keep the copies. By default, where a fit on its own would.

    Returns
    -------
    models : list
        A fitted copy for each set, in the order of the sets.

    Examples
    --------
    >>> from torch_bttda import BTTDALayer, fit_each, simulate
    >>> subjects = [simulate.erp(n_trials, 8, seed=n_trials) for n_trials in (150, 200, 250)]
    >>> layers = fit_each(BTTDALayer(2, ranks=1), [(data.X, data.y) for data in subjects])
    >>> [layer.output_shape for layer in layers]
    [(2,), (2,), (2,)]
    """
    if not isinstance(model, nn.Module | BaseEstimator):
        raise TypeError(f"model must be an nn.Module or an estimator, got {type(model).__name__}.")
    place = None if device is None else check_device(device)
    total = len(sets) if isinstance(sets, Sized) else None
    shown: dict[str, Any] = {"unit": "set", "delay": PROGRESS_DELAY, "disable": None}
    copies: list[Any] = []
    with tqdm(None, "Fitting", total, leave=False, **shown) as bar:
        group = _Group(bar.update, may_change=not isinstance(sets, Sequence))
        for number, given in enumerate(sets):
            with _naming_set(number):
                X, y, options = _unpacked(given)
                copy, pending = start_copy(model, X, y, options, place)
            copies.append(copy)
            if pending is None:
                bar.update()
            else:
                group.add(number, X, pending)
        group.fit()
    if group.warnings:
        numbers, message = list(group.warnings), next(iter(group.warnings.values()))
        warnings.warn(f"In the sets {numbers!s:.200}: {message}", ConvergenceWarning, stacklevel=2)
    return copies


class PendingFit(NamedTuple):
    """An unfitted module, its checked trials, and the device to fit it on if one was chosen."""

    module: nn.Module
    recording: Recording
    device: Device


@singledispatch
def start_copy(
    model: Any, X: Any, y: Any, options: Mapping[str, Any], device: torch.device | None
) -> tuple[Any, PendingFit | None]:
    """Return a copy of a model for one set, with the fit that it still needs, or else fitted.

    An estimator is fitted at once, unless its class has registered a way to batch it.
    """
    estimator = clone(model)
    if device is not None:
        names = [name for name in estimator.get_params() if name.split("__")[-1] == "device"]
        estimator.set_params(**dict.fromkeys(names, device))
    return estimator.fit(X, y, **options), None


@start_copy.register
def _start_module(
    model: nn.Module, X: Any, y: Any, options: Mapping[str, Any], device: torch.device | None
) -> tuple[Any, PendingFit | None]:
    module = deepcopy(model) if unfitted_layers(model) else unfitted_copy(model)
    if is_loader(X) or options.keys() - {"sample_weight", "groups"}:
        return fit_layers(module, X, y, device, **options), None
    check_sizes(module, X)
    if options.get("groups") is not None:
        warn_if_groups_are_unused(module)
    home = next((parameter.device for parameter in module.parameters()), None) or moved_to(module)
    with full_precision():
        return module, PendingFit(module, as_recording_for(module, X, y, **options), device or home)


class _Group:
    """The sets that wait to be fitted together, and the trials that they share."""

    def __init__(self, on_fitted: Callable[[], Any], *, may_change: bool) -> None:
        self.warnings: dict[int, str] = {}
        self._on_fitted, self._may_change = on_fitted, may_change
        self._waiting: dict[int, PendingFit] = {}
        self._n_bytes = 0
        # By a key for each user's `X`: the objects that keep that key valid, and the trials to fit.
        self._known: dict[Any, tuple[Any, Tensor]] = {}
        self._uploads: dict[Tensor, Tensor] = {}

    def add(self, number: int, given: Any, pending: PendingFit) -> None:
        """Add the set whose trials were `given`, after fitting the others if there is no room."""
        data = pending.recording
        X, device = self._shared(given, data.X), check_device(pending.device or data.X.device)
        is_full = self._n_bytes + COPIES * X.nbytes > batch_bytes(device)
        if is_full or len(self._waiting) == MAX_GROUP:
            self.fit(keep=X)
        y, weights, groups = deepcopy((data.y, data.weights, data.groups))
        data = replace(data, X=X, y=y, weights=weights, groups=groups)
        self._waiting[number] = PendingFit(pending.module, data, device)
        self._n_bytes += COPIES * X.nbytes

    def fit(self, keep: Tensor | None = None) -> None:
        """Fit the waiting sets. Their trials stay known to the next group, and so do `keep`."""
        used = {keep, *(pending.recording.X for pending in self._waiting.values())}
        self._known = {key: entry for key, entry in self._known.items() if entry[1] in used}
        self._uploads = {X: there for X, there in self._uploads.items() if X in used}
        with full_precision():
            streaming_if_short(self._fit_waiting)
        self._waiting, self._n_bytes = {}, 0

    def _shared(self, given: Any, X: Tensor) -> Tensor:
        """Return the trials of an earlier set in place of `X`, if they are the same."""
        keys = [id(given), *([(X.data_ptr(), X.shape, X.stride(), X.dtype)] if X.is_cpu else [])]
        entry = next((self._known[key] for key in keys if key in self._known), None)
        # A generator may fill one array again for each set, so its trials are copied and compared.
        if entry is None or (self._may_change and not torch.equal(entry[1], X)):
            entry = (given, X), X.clone() if self._may_change else X
            self._known |= dict.fromkeys(keys, entry)
        return entry[1]

    def _fit_waiting(self) -> None:
        try:
            sets = zip(self._waiting.items(), self._trials(), strict=True)
            fits = [_PausingFit(p.module.to(p.device), trials, n) for (n, p), trials in sets]
            _fit_in_step(fits, self._on_fitted)
        except torch.OutOfMemoryError:
            self._uploads.clear()
            raise
        for number, fit in zip(self._waiting, fits, strict=True):
            if message := next(filter(None, (layer.fit_warning() for layer in fit.fitted)), None):
                self.warnings[number] = message

    def _trials(self) -> list[Trials]:
        """Return the waiting sets on their device."""
        sources: list[Trials] = []
        uploads = {}
        for number, (module, data, device) in self._waiting.items():
            if data.X not in self._uploads:
                self._uploads[data.X] = uploaded(data.X, device)
            X = self._uploads[data.X]
            with _naming_set(number):
                # Unless validation may drop or rescale trials, it need not wait for the device.
                if X is not data.X and data.groups is None and data.has_weight().all():
                    uploads[len(sources)] = X
                    sources.append(as_trials(data))
                else:
                    sources.append(as_trials(replace(data, X=X), device=device, model=module))
        moved = with_uploads([sources[place] for place in uploads], list(uploads.values()))
        by_place = dict(zip(uploads, moved, strict=True))
        return [by_place.get(place, trials) for place, trials in enumerate(sources)]


def fit_together(copies: Sequence[nn.Module], sources: Sequence[Trials]) -> list[Trials]:
    """Fit copies of a model on validated trials. Call it under `full_precision`.

    Parameters
    ----------
    copies : sequence of nn.Module
        Unfitted models with the same structure and settings.
    sources : sequence of Trials
        The trials for each copy.

    Returns
    -------
    outputs : list of Trials
        The output of each fitted copy for its own trials.
    """
    if isinstance(copies[0], nn.Sequential):  # so that each module's output is computed once
        for modules in zip(*(copy.children() for copy in copies), strict=True):
            sources = fit_together(modules, sources)
        return list(sources)
    pairs = list(zip(copies, sources, strict=True))
    _fit_in_step([_PausingFit(module, trials) for module, trials in pairs])
    return [trials.map(module) for module, trials in pairs]


class _Paused(Exception):
    """A fit has reached a layer that is solved in a batch. The arguments are it and its input."""


class _PausingFit(Plan):
    """The fit of one model, which pauses at each layer that can be solved in a batch."""

    def __init__(self, model: nn.Module, trials: Trials, number: int | None = None) -> None:
        super().__init__(model)
        self.model, self.trials, self.number = model, trials, number

    def fit(self, module: nn.Module, trials: Trials) -> None:
        is_plain = getattr(type(module), "fit_state", None) is BTTDALayer.fit_state
        layer = cast("BTTDALayer", module)
        if is_plain and layer.n_blocks != "auto" and not layer.has_fixed_shape:
            raise _Paused(layer, trials)
        super().fit(module, trials)

    def resume(self) -> tuple[BTTDALayer, Trials] | None:
        """Fit up to the next such layer, and return it with its input, or None at the end."""
        try:
            with _naming_set(self.number):
                if self.layers:
                    fit_unfitted(self.model, self.trials, self)
        except _Paused as paused:
            return paused.args[0], paused.args[1]
        return None


def _fit_in_step(fits: Iterable[_PausingFit], on_fitted: Callable[[], Any] = lambda: None) -> None:
    """Run each fit until it pauses, solve the layers that were reached together, and resume."""
    waiting = deque(fits)
    while waiting:
        # Models may reach their layers in different orders, so the settings decide who shares.
        by_settings: dict[str, list[tuple[_PausingFit, BTTDALayer, Trials]]] = {}
        n_bytes = 0
        while waiting:
            if (reached := (fit := waiting.popleft()).resume()) is None:
                on_fitted()
                continue
            layer, trials = reached
            by_settings.setdefault(repr(Settings.of(layer)), []).append((fit, layer, trials))
            # A front end may have made the trials far larger than those that were given.
            if trials.resident and not trials.distributed:
                n_bytes += trials.n_trials * trials.example.nbytes
                if n_bytes > batch_bytes(trials.example.device):
                    break
        for paused in by_settings.values():
            _solve(*zip(*paused, strict=True))
            waiting.extend(fit for fit, _, _ in paused)


def _solve(
    fits: Sequence[_PausingFit], layers: Sequence[BTTDALayer], sources: Sequence[Trials]
) -> None:
    """Fit layers with the same settings as one batch, and take each off the plan of its fit."""
    settings = Settings.of(layers[0])
    with ExitStack() as stack:
        for fit in fits:  # reading the trials may run the model as far as the layer
            stack.enter_context(evaluating(fit.model))
        try:
            solutions = fit_blocks(sources, settings)
        except ValueError:  # only a fit on its own can tell which set is at fault
            for fit, trials in zip(fits, sources, strict=True):
                with _naming_set(fit.number):
                    fit_blocks([trials], settings)
            raise
    for fit, layer, trials, blocks in zip(fits, layers, sources, solutions, strict=True):
        set_state(layer, blocks_state(blocks), trials.shape, trials.example)
        fit.layers.remove(layer)
        if not all(block.converged for block in blocks):  # the layer would ask its device
            fit.fitted.append(layer)


def _unpacked(given: Any) -> tuple[Any, Any, Mapping[str, Any]]:
    """Return the trials, the labels and the keyword arguments of one set."""
    if isinstance(given, tuple | list) and len(given) in (2, 3):
        options = given[2] if len(given) == 3 else {}
        if isinstance(options, Mapping):
            return given[0], given[1], options
    length = f" of length {len(given)}" if isinstance(given, tuple | list) else ""
    raise TypeError(
        "Each set must be a tuple (X, y), or (X, y, dict of keyword arguments), but got "
        f"{type(given).__name__}{length}. For one set, pass [(X, y)]."
    )


@contextmanager
def _naming_set(number: int | None) -> Iterator[None]:
    """Make an error name the set that caused it, counted from 0, if the fit belongs to one."""
    try:
        yield
    except Exception as error:
        if number is not None and type(error) in (ValueError, TypeError):
            raise type(error)(f"In set {number}: {error}") from error
        if number is not None:
            error.add_note(f"This happened in set {number}.")
        raise
