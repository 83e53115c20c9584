"""Lightning's training loop as the driver needs it: its batches and its step."""

import inspect
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from functools import partial
from itertools import islice
from types import MethodType
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.utils import data

from torch_bttda.data.batches import groups_of, label_of_each_trial, trials_of
from torch_bttda.data.distributed import all_gather
from torch_bttda.data.labels import as_groups
from torch_bttda.data.loaders import (
    Rereadable,
    checksums,
    dataset_size,
    each_trial_once,
    is_ordered,
    sampler_of,
)
from torch_bttda.fitting.diagnostics import warn_if_augmented, warn_if_undersampled, warn_of_leak
from torch_bttda.fitting.groups import passing_groups
from torch_bttda.fitting.tracing import Run
from torch_bttda.fitting.training import TrainingLoop
from torch_bttda.lightning import _compat
from torch_bttda.lightning.datasets import group_key_of

# The most optimizers that a step with manual optimization is expected to unpack.
MAX_OPTIMIZERS = 4


def training_loader(trainer: Trainer) -> Any:
    """Return the one training loader, which can be read several times."""
    return _single(_compat.given_training_data(trainer))


def training_loop(
    trainer: Trainer, batches: "TrainingBatches", group_key: int | str | None
) -> TrainingLoop:
    """Describe the training of a trainer's module on some batches to the driver."""
    module, group_key = trainer.lightning_module, group_key_of(batches.loader, group_key)
    # How many optimizers a manual step unpacks shows only by trying.
    counts = range(1, 2 if module.automatic_optimization else MAX_OPTIMIZERS + 1)
    steps: list[Run] = [partial(_dry_run, module, count) for count in counts]
    if _compat.has_own(module, "forward"):
        steps.append(partial(_forward, module, group_key))
    synchronize = partial(_broadcast_weights, trainer)
    return TrainingLoop(
        module,
        batches,
        steps,
        batches.n_trials,
        batches.label_key,
        group_key,
        synchronize=synchronize,
    )


class TrainingBatches:
    """This process's training batches as a step receives them, with each trial once.

    Parameters
    ----------
    trainer : Trainer
    label_key : int or str, optional
        Where a batch has its labels.
    quiet : bool
        Leave out the warnings.
    in_training : bool
        Read the loader that training is using, instead of asking the user's code for one.
    """

    def __init__(
        self,
        trainer: Trainer,
        label_key: int | str | None,
        *,
        quiet: bool,
        in_training: bool = False,
    ) -> None:
        self.label_key, self._quiet = label_key, quiet
        self._receive = partial(_compat.as_step_receives, trainer)
        self.loader = _single(trainer.train_dataloader) if in_training else training_loader(trainer)
        self._batches: Iterable[Any] = self.loader
        self._sampler, self._is_random = None, False
        n_batches, self.n_trials = _length(self.loader), dataset_size(self.loader)
        if _is_indexed(self.loader):
            own, self._sampler = sampler_of(self.loader), _sampler_in_training(trainer, self.loader)
            other = None if self._sampler is own else self._sampler
            self._batches = each_trial_once(self.loader, sampler=other)
            if other is not None:
                self.n_trials = dataset_size(data.DataLoader(self.loader.dataset, sampler=other))
                rounded = math.floor if self.loader.drop_last else math.ceil
                n_batches = rounded(len(other) / (self.loader.batch_size or 1))
            if not quiet:
                warn_if_undersampled(self._sampler)
                self._is_random = warn_if_augmented(self)
        elif isinstance(self.loader, data.DataLoader):
            self._batches = each_trial_once(self.loader)
        self._limit(trainer, n_batches)

    def __iter__(self) -> Iterator[Any]:
        return map(self._receive, self._batches)

    def warn_if_training_differs(self, trainer: Trainer) -> None:
        """Compare the fit's trials with those of the loader that Lightning has asked for since."""
        ours: Any = self.loader
        theirs: Any = trainer.train_dataloader
        can_tell = trainer.world_size == 1 and not self._is_random and _is_indexed(theirs)
        if self._quiet or theirs is ours or not can_tell:
            return
        is_whole = type(sampler_of(theirs)) in (data.SequentialSampler, data.RandomSampler)
        if is_whole and theirs.dataset is getattr(ours, "dataset", None):
            return
        fitted, trained = (
            {checksum for batch in loader for checksum in checksums(batch)}
            for loader in (self._batches, each_trial_once(theirs))
        )
        if not fitted <= trained:
            warnings.warn(
                f"train_dataloader() gives other trials on each call: {len(fitted - trained)} "
                "that the layers were fitted on are not in training's loader. Split the data "
                "once, in setup().",
                stacklevel=2,
            )

    def _limit(self, trainer: Any, n_batches: float) -> None:
        """Apply the trainer's batch limit if every epoch has the same trials, and warn if not."""
        limit: float = trainer.limit_train_batches  # overfit_batches and fast_dev_run set it too
        if isinstance(limit, float):
            limit = int(limit * n_batches) if n_batches < math.inf else n_batches
        name = "overfit_batches" if trainer.overfit_batches else "limit_train_batches"
        whole = self._batches
        part = Rereadable(lambda: islice(whole, int(limit)))
        if any(all_gather(lambda: 0 < limit < n_batches)):
            if trainer.fast_dev_run and n_batches < math.inf:
                self._warn("fast_dev_run", "is only a trial run")
                return
            if self._shuffles(trainer):
                self._warn(name, "takes other trials in each epoch, since they are shuffled")
            elif n_batches < math.inf and self._lacks_a_class(part):
                self._warn(name, "leaves a class with too few trials")
            else:
                self._batches = part
        n_steps = trainer.max_steps * trainer.accumulate_grad_batches
        if 0 < n_steps < min(limit, n_batches) < math.inf:
            self._warn("max_steps", "ends training within the first epoch")

    def _shuffles(self, trainer: Trainer) -> bool:
        if self._sampler is None:
            return False
        # Lightning shuffles the indices of any other sampler as it shards them.
        is_sharded = isinstance(self._sampler, data.DistributedSampler)
        is_wrapped = _compat.own_sampler(self.loader.sampler) is not self.loader.sampler
        if not is_sharded and (is_wrapped or _compat.will_shard(trainer, self.loader)):
            return True
        return any(all_gather(lambda: not is_ordered(self._sampler)))

    def _lacks_a_class(self, part: Iterable[Any]) -> bool:
        def count(loader: Iterable[Any]) -> Counter[Any]:
            labels = (label_of_each_trial(self._receive(b), self.label_key) for b in loader)
            lists = (y.reshape(-1).tolist() if hasattr(y, "shape") else y for y in labels)
            return sum(all_gather(lambda: Counter(label for y in lists for label in y)), Counter())

        few, whole = count(part), count(self._batches)
        # Labels that mark a trial as unlabelled are no class.
        classes = [c for c in whole if not isinstance(c, int | float) or c >= 0]
        return len(few) < 2 or any(few[c] < min(2, whole[c]) for c in classes)

    def _warn(self, option: str, reason: str) -> None:
        if not self._quiet:
            warn_of_leak(f"{option} {reason}")


def _dry_run(module: LightningModule, n_optimizers: int, batch: Any) -> None:
    """Run the training step on a shallow copy of the module that neither logs nor optimizes."""
    stand_in, no_op = object.__new__(type(module)), _NoOp()
    tools = ("log", "log_dict", "manual_backward", "toggle_optimizer", "untoggle_optimizer")
    vars(stand_in).update(vars(module), **dict.fromkeys(tools, no_op))
    optimizers = no_op if n_optimizers == 1 else [no_op] * n_optimizers
    vars(stand_in)["optimizers"] = lambda *_, **__: optimizers
    # torch.compile stores a wrapper of the step on the module, which is bound to the original.
    step = inspect.unwrap(stand_in.training_step)
    if inspect.ismethod(step) and step.__self__ is module:
        vars(stand_in)["training_step"] = MethodType(step.__func__, stand_in)
    takes_index = _compat.takes_batch_index(stand_in.training_step)
    stand_in.training_step(_copy(batch), *([0] if takes_index else []))


def _forward(module: LightningModule, group_key: int | str | None, batch: Any) -> None:
    """Run the module's forward in place of a training step that cannot serve."""
    X = _copy(trials_of(batch))
    groups = None if group_key is None else as_groups(groups_of(batch, group_key), len(X))
    with passing_groups(module, groups, X.device):
        module(X)


class _NoOp:
    """Accepts any call, and any call of a method, and does nothing."""

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        return None

    def __getattr__(self, name: str) -> "_NoOp":
        if name.startswith("_"):
            raise AttributeError(name)
        return self


def _copy(batch: Any) -> Any:
    """Keep a step that works in place away from a batch that is used again."""
    return apply_to_collection(batch, Tensor, torch.clone, allow_frozen=True)


def _broadcast_weights(trainer: Trainer) -> None:
    """Give all processes the same modules in front of a layer; DDP does so only after the fit."""
    if trainer.world_size > 1:
        module = trainer.lightning_module
        for tensor in (*module.parameters(), *module.buffers()):
            if not nn.parameter.is_lazy(tensor):
                tensor.copy_(trainer.strategy.broadcast(tensor.detach().cpu()))


def _single(loader: Any) -> Any:
    """Return the training data if they are one loader that can be read again, or raise."""
    if _compat.kind_of(loader, "LightningDataModule"):
        raise TypeError(
            f"This Trainer does not know {type(loader).__name__} as a data module. Import the "
            "Trainer, the module and the data module all from lightning.pytorch."
        )
    if isinstance(loader, Mapping | Sequence) or _compat.kind_of(loader, "CombinedLoader"):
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


def _is_indexed(loader: Any) -> bool:
    is_loader = isinstance(loader, data.DataLoader)
    return is_loader and not isinstance(loader.dataset, data.IterableDataset)


def _length(loader: Any) -> float:
    try:
        return len(loader) if isinstance(loader, Sized) else math.inf
    except (TypeError, NotImplementedError):  # a DataLoader over a stream
        return math.inf


def _sampler_in_training(trainer: Any, loader: data.DataLoader[Any]) -> Any:
    """Return the sampler as Lightning is going to change it, but without its random sharding."""
    sampler = sampler_of(loader)
    if sampler is not loader.sampler:  # a batch sampler picks the trials
        return sampler
    is_changed = loader is trainer.train_dataloader and trainer.world_size > 1
    if (
        trainer.overfit_batches
        and not is_changed
        and not isinstance(sampler, data.SequentialSampler)
    ):
        sampler = data.SequentialSampler(loader.dataset)  # type: ignore[arg-type]
    is_plain = isinstance(sampler, data.SequentialSampler | data.RandomSampler)
    if is_plain and _compat.will_shard(trainer, loader):
        return data.DistributedSampler(loader.dataset, shuffle=not trainer.overfit_batches)
    return _compat.own_sampler(sampler)
