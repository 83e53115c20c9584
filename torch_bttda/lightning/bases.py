"""Base classes that the trainers of both `lightning.pytorch` and `pytorch_lightning` accept.

The two packages are copies of each other, and each trainer refuses the other's classes.
"""

import importlib
import importlib.metadata
import inspect
from contextlib import suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any

from lightning import pytorch
from lightning_utilities.core import rank_zero

from torch_bttda.lightning.internals import attached_trainer, replaced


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
