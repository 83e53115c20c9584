"""Fitting the layers of any `LightningModule` on what its training step feeds them."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import CombinedLoader
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.utils import data

from torch_bttda.core.precision import full_precision
from torch_bttda.inputs.loaders import Batches, each_trial_once
from torch_bttda.inputs.trials import CACHED_VALUES, Trials, as_trials
from torch_bttda.lightning import internals
from torch_bttda.nn.base import FittedLayer, fit_layer, restored_on_failure, warn_once
from torch_bttda.nn.fit import evaluating, first_call, unfitted_layers

LABEL_KEYS = ("y", "label", "labels", "target", "targets")
# Enough runs to notice an augmentation that is applied only to some batches.
N_PROBES = 8
MAX_OPTIMIZERS = 4

Run = Callable[[Any], Any]


def training_loader(trainer: Trainer) -> Any:
    """Return the one training loader, which can be read several times."""
    loader = internals.given_training_data(trainer)
    if isinstance(loader, Mapping | Sequence | CombinedLoader):
        raise TypeError(
            f"The layers are fitted from one training loader, got a {type(loader).__name__} of "
            "them. Call fit_layers(model, loader) with the right one before trainer.fit."
        )
    if isinstance(loader, Iterator):
        raise TypeError(
            f"Fitting makes several passes, but a {type(loader).__name__} is a one-shot "
            "iterator. Train on a DataLoader."
        )
    return loader


def fit_module(trainer: Trainer, module: LightningModule, label_key: int | str | None) -> bool:
    """Fit a module's unfitted layers and size its lazy ones. Returns whether there were any."""
    layers = unfitted_layers(module)
    if not layers and not _has_lazy_parameters(module):
        return False
    trainer.precision_plugin.convert_module(module)
    trainer.strategy.model_to_device()
    batches = _Mapped(partial(internals.as_step_receives, trainer), _own_shard(trainer))
    with (
        torch.compiler.set_stance("force_eager"),
        full_precision(),
        evaluating(module),
        restored_on_failure(layers),
    ):
        if (example := next(iter(batches), None)) is None:
            raise ValueError("Fitting needs trials, but the training loader has no batches.")
        run = None
        while unfitted := unfitted_layers(module):
            run, layer = _choose_run(module, example, unfitted)
            _copy_rank_zero(trainer, module)
            inputs = _Mapped(partial(_reaching, run, layer, label_key), batches)
            fit_layer(layer, _as_trials(trainer, inputs))
        _size_lazy_modules(module, run or _runs(module)[0], example)
        warn_once(layers)
    return True


@dataclass(frozen=True)
class _Mapped:
    """A function of each batch of a loader, which can be read any number of times."""

    function: Run
    loader: Iterable[Any]

    def __iter__(self) -> Iterator[Any]:
        return map(self.function, self.loader)


def _reaching(run: Run, layer: FittedLayer, label_key: int | str | None, batch: Any) -> Any:
    return first_call(run, batch, [layer])[1], _labels(batch, label_key)


def _as_trials(trainer: Trainer, inputs: _Mapped) -> Trials:
    """Keep a layer's inputs if they are few: a fit makes many passes, and a loader's are slow."""
    kept: list[tuple[Tensor, np.ndarray]] = []
    n_values = 0
    for batch in Batches(inputs):
        if (n_values := n_values + batch[0].numel()) > CACHED_VALUES:
            kept.clear()
            break
        kept.append(batch)
    if not trainer.strategy.reduce_boolean_decision(bool(kept), all=True):
        return as_trials(inputs)
    X, y = zip(*kept, strict=True)
    return as_trials(torch.cat(X), np.concatenate(y), distributed=True)


def _labels(batch: Any, key: int | str | None) -> Any:
    fields = batch._asdict() if hasattr(batch, "_asdict") else getattr(batch, "__dict__", {})
    if isinstance(batch, Mapping):
        fields = dict(batch)
    elif isinstance(batch, Sequence):
        fields = {**fields, **dict(enumerate(batch))}
    for name in (*LABEL_KEYS, 1) if key is None else (key,):
        if name in fields:
            return fields[name]
    raise ValueError(
        f"FitLayers(label_key=...) must name the labels in a batch, but got {key!r} for a "
        f"{type(batch).__name__} with the entries {list(fields)}."
    )


def _own_shard(trainer: Trainer) -> Any:
    """Return this rank's trials, each once. Ranks that all read everything count it once too."""
    if not isinstance(loader := training_loader(trainer), data.DataLoader):
        return loader
    is_plain = type(loader.sampler) in (data.SequentialSampler, data.RandomSampler)
    is_plain &= type(loader.batch_sampler) is data.BatchSampler and loader.batch_size is not None
    return each_trial_once(loader, shard=is_plain and internals.will_shard(trainer, loader))


def _choose_run(
    module: LightningModule, batch: Any, layers: list[FittedLayer]
) -> tuple[Run, FittedLayer]:
    """Return the first way through the module that feeds a layer the same values every time."""
    errors, random = [], []
    for run in _runs(module):
        try:
            layer, X = first_call(run, batch, layers)
            repeats = [first_call(run, batch, [layer])[1] for _ in range(N_PROBES)]
        except Exception as error:
            errors.append(error)
            continue
        if all(R.shape == X.shape and R.allclose(X, 1e-4, 0.0, True) for R in repeats):
            return run, layer
        random.append((run, layer))
    if not random:
        raise ValueError(
            f"FitLayers runs training_step as far as each unfitted layer, but did not get to "
            f"{layers[0]}. {type(errors[0]).__name__}: {errors[0]}"
        ) from errors[0]
    warnings.warn(
        f"{type(random[0][1]).__name__} is fitted on randomly changed trials. To fit it on the "
        "trials as they are, augment only `if self.training`.",
        stacklevel=2,
    )
    return random[0]


def _runs(module: LightningModule) -> list[Run]:
    """Return the ways to send a batch through a module, the most faithful first."""
    # How many optimizers a manual step unpacks shows only by trying.
    counts = range(1, 2 if module.automatic_optimization else MAX_OPTIMIZERS + 1)
    runs: list[Run] = [partial(_idle_step, module, count) for count in counts]
    if internals.has_own(module, "forward"):
        runs.append(lambda batch: module(_copy(batch[0])))
    return runs


def _idle_step(module: LightningModule, n_optimizers: int, batch: Any) -> None:
    """Run the training step with nothing to log to and nothing to optimize."""
    idle = _Idle()
    tools = ("log", "log_dict", "manual_backward", "toggle_optimizer", "untoggle_optimizer")
    with internals.replaced(
        module,
        optimizers=lambda *_, **__: idle if n_optimizers == 1 else [idle] * n_optimizers,
        **dict.fromkeys(tools, idle),
    ):
        takes_number = internals.takes_batch_number(module.training_step)
        module.training_step(_copy(batch), *([0] if takes_number else []))


class _Idle:
    """Takes any call, and any call of a method, and does nothing."""

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        return None

    def __getattr__(self, name: str) -> "_Idle":
        if name.startswith("_"):
            raise AttributeError(name)
        return self


def _copy(batch: Any) -> Any:
    """Keep a step that works in place away from a batch that is used again."""
    return apply_to_collection(batch, Tensor, torch.clone, allow_frozen=True)


def _copy_rank_zero(trainer: Trainer, module: LightningModule) -> None:
    """Give all ranks the same modules in front of a layer; DDP does so only after the fit."""
    if trainer.world_size > 1:
        for tensor in (*module.parameters(), *module.buffers()):
            if not nn.parameter.is_lazy(tensor):
                tensor.copy_(trainer.strategy.broadcast(tensor.detach().cpu()))


class _Sized(BaseException):
    """Stops a step once no parameter lacks its size."""


def _size_lazy_modules(module: LightningModule, run: Run, batch: Any) -> None:
    def stop(*_: Any) -> None:
        if not _has_lazy_parameters(module):
            raise _Sized

    if _has_lazy_parameters(module):
        with ExitStack() as hooks, suppress(_Sized):
            for child in module.modules():
                hooks.enter_context(child.register_forward_hook(stop))
            run(batch)


def _has_lazy_parameters(module: nn.Module) -> bool:
    return any(map(nn.parameter.is_lazy, module.parameters()))
