"""All that reaches past the public interfaces of Lightning and jsonargparse, which offer no hook.

`tests/lightning/test_compat.py` names the part that a new version has moved.
"""

import importlib
import importlib.metadata
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from jsonargparse.typing import Path as ConfigPath
from lightning import pytorch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature
from lightning_utilities.core import rank_zero

from torch_bttda.io.files import read_text


@contextmanager
def replaced(owner: Any, **stand_ins: Any) -> Iterator[None]:
    """Replace attributes of an object or a class inside the block."""
    before = {name: value for name, value in vars(owner).items() if name in stand_ins}
    for name, stand_in in stand_ins.items():
        setattr(owner, name, stand_in)
    try:
        yield
    finally:
        for name in stand_ins:
            if name in before:
                setattr(owner, name, before[name])
            else:
                delattr(owner, name)


def around_strategy_setup(trainer: Trainer, wrapper: Any) -> AbstractContextManager[None]:
    """Call `wrapper(setup, trainer)` in place of the strategy's `setup`, inside the block.

    A fit must come after the module's `setup` and `configure_model`, which may build the layers or
    the data, and after a checkpoint's load, which makes it needless. It must come before the
    strategy's `setup` hands the parameters to DDP and the optimizers. A callback's `setup` is too
    early and `on_fit_start` is too late, and Lightning calls no hook between them in a new run.
    """
    return replaced(trainer.strategy, setup=partial(wrapper, trainer.strategy.setup))


def take_over_current_hook(trainer: Any, callback: Callback) -> list[Callback]:
    """End Lightning's present round of hooks at a callback, and return those that come after it.

    Lightning is looping over the list of callbacks. That list is cut short, and the trainer gets a
    complete copy for all later hooks.
    """
    running, trainer.callbacks = trainer.callbacks, list(trainer.callbacks)
    later: list[Callback] = running[running.index(callback) + 1 :]
    del running[len(running) - len(later) :]
    return later


def given_training_data(trainer: Trainer) -> Any:
    """Return the training loader, wherever the user put it, before Lightning asks for it."""
    return trainer.fit_loop._data_source.dataloader()


def as_step_receives(trainer: Trainer, batch: Any) -> Any:
    """Send a batch through the precision plugin and the batch transfer hooks."""
    batch = trainer.precision_plugin.convert_input(batch)
    return trainer.strategy.batch_to_device(
        trainer.lightning_module._on_before_batch_transfer(batch)
    )


def will_shard(trainer: Trainer, loader: Any) -> bool:
    """Return whether Lightning is going to give a loader a distributed sampler."""
    return trainer._data_connector._requires_distributed_sampler(loader)


def own_sampler(sampler: Any) -> Any:
    """Return the user's sampler from inside the one with which Lightning has sharded it."""
    return sampler.dataset._sampler if kind_of(sampler, "DistributedSamplerWrapper") else sampler


def kind_of(value: Any, *names: str) -> type | None:
    """Return which of Lightning's classes a value has, if any.

    `pytorch_lightning` is a second copy of `lightning.pytorch`, whose classes `isinstance` misses.
    """
    packages = ("lightning", "lightning_fabric", "pytorch_lightning")
    kinds = (kind for kind in type(value).__mro__ if kind.__module__.split(".")[0] in packages)
    return next((kind for kind in kinds if kind.__name__ in names), None)


def allow_unused_parameters(trainer: Trainer) -> None:
    """Let DDP run with parameters that get no gradient."""
    if kind_of(trainer.strategy, "DDPStrategy"):
        trainer.strategy._ddp_kwargs["find_unused_parameters"] = True  # type: ignore[attr-defined]


def epochs_done(trainer: Any) -> int:
    """Return the epoch that training goes on with, also before a resumed run has set it."""
    return int(trainer.fit_loop.epoch_progress.current.processed)


def has_own(module: LightningModule, hook: str) -> bool:
    """Return whether a module overrides one of Lightning's hooks."""
    return is_overridden(hook, module, kind_of(module, "LightningModule"))


def takes_batch_index(step: Callable[..., Any]) -> bool:
    """Return whether Lightning would pass `batch_idx` to a step."""
    return is_param_in_hook_signature(step, "batch_idx", min_args=2)


def configs_in_any_encoding() -> AbstractContextManager[None]:
    """jsonargparse decodes a config with the locale's code page, whatever the file says."""
    read_other = ConfigPath.read_text

    def read_config(path: ConfigPath) -> str:
        return read_text(path.absolute) if Path(path.absolute).is_file() else read_other(path)

    return replaced(ConfigPath, read_text=read_config)


class OpenCLI(LightningCLI):
    """Lightning's command line, with access for a subclass to its subcommands' parsers."""

    def subcommand_parser(self, subcommand: str) -> Any:
        return self._parser(subcommand)

    def _parse_ckpt_path(self) -> None:
        """Lightning would let the checkpoint overrule the command line, without a word."""


def attached_trainer(module: Any) -> Any:
    """Return a module's trainer, or None where `module.trainer` would raise."""
    return getattr(module, "_trainer", None)


def _import_twin() -> ModuleType | None:
    """Return `pytorch_lightning`, unless it is absent or of another version, and so no copy."""
    with suppress(ImportError):
        if importlib.metadata.version("pytorch_lightning") == importlib.metadata.version(
            "lightning"
        ):
            # Importing it would send all of Lightning's messages to its own logger.
            with replaced(rank_zero, log=rank_zero.log):
                return importlib.import_module("pytorch_lightning")
    return None


class _TrainersOwn:
    """A method as the package of the module's trainer has it.

    A trainer takes any other for one that the user has written, such as a `val_dataloader`.
    """

    def __init__(self, name: str, twin: ModuleType) -> None:
        self.name, self.twin = name, twin

    def __get__(self, module: Any, kind: type) -> Any:
        is_twins = module is not None and isinstance(attached_trainer(module), self.twin.Trainer)
        package = self.twin if is_twins else pytorch
        return getattr(package.LightningModule, self.name).__get__(module, kind)


if TYPE_CHECKING or (_twin := _import_twin()) is None:
    Module = pytorch.LightningModule
    DataModule = pytorch.LightningDataModule
else:

    class Module(pytorch.LightningModule, _twin.LightningModule):
        """A `LightningModule` of both packages."""

    class DataModule(pytorch.LightningDataModule, _twin.LightningDataModule):
        """A `LightningDataModule` of both packages."""

    for _name, _ours in inspect.getmembers_static(pytorch.LightningModule, inspect.isfunction):
        if _name[0] != "_" and _ours.__code__ != getattr(_twin.LightningModule, _name).__code__:
            setattr(Module, _name, _TrainersOwn(_name, _twin))
