"""Checkpoint files: written whole, read without unpickling, and refused with the cause."""

import os
import pickle
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from torch_bttda.data.devices import raise_if_out_of_memory
from torch_bttda.io.writing import atomic_write
from torch_bttda.nn.state import LoadError, check_version

# Where torch keeps what `get_extra_state` returns.
EXTRA_STATE = "_extra_state"


def read_checkpoint(source: str | os.PathLike[str] | IO[bytes]) -> dict[str, Any]:
    """Read a `BTTDAModule`'s checkpoint onto the CPU. Only tensors and plain values are built."""
    if isinstance(source, str | os.PathLike):
        source = Path(source).expanduser()
        if not source.is_file():
            raise FileNotFoundError(f"There is no checkpoint at '{source}'.")
    try:
        checkpoint: dict[str, Any] = torch.load(source, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:
        raise_if_out_of_memory()
        cause = "it is truncated, damaged or another kind of file"
        if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
            cause = "it holds pickled objects, which are never loaded because they can run code"
        raise LoadError(f"'{source}' cannot be read as a checkpoint: {cause}.") from error
    check_checkpoint(checkpoint, f"'{source}'")
    return checkpoint


def check_file(source: Any) -> None:
    """Refuse a local file that is no checkpoint of ours, before Lightning reads it."""
    if is_local(source):
        read_checkpoint(source)
        if hasattr(source, "seek"):
            source.seek(0)


def check_checkpoint(checkpoint: Any, name: str) -> None:
    """Refuse what is not a Lightning checkpoint of a `BTTDAModule` in a format that we know."""
    if not isinstance(checkpoint, Mapping) or "pytorch-lightning_version" not in checkpoint:
        raise LoadError(f"{name} is not a Lightning checkpoint, but another kind of torch file.")
    check_state(checkpoint.get("state_dict"), name)


def check_state(state: Any, name: str) -> None:
    """Refuse what is not the `state_dict` of a `BTTDAModule` in a format that we know."""
    extra = state.get(EXTRA_STATE) if isinstance(state, Mapping) else None
    if not isinstance(extra, Mapping) or not isinstance(extra.get("format_version"), int):
        raise LoadError(f"{name} was not saved by a BTTDAModule, but by another kind of model.")
    check_version(extra["format_version"])


def is_local(path: Any) -> bool:
    """Whether a checkpoint is on this machine, not behind a URL that Lightning resolves."""
    return "://" not in str(path)


def use_atomic_writes(trainer: Any) -> None:
    """Make a trainer use `AtomicCheckpointIO`, unless the user has chosen another way."""
    # By name, since `pytorch_lightning` has a class of its own.
    if type(trainer.strategy.checkpoint_io).__name__ == TorchCheckpointIO.__name__:
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target: Lightning's draft lies in another folder, and may be copied."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if not is_local(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        with atomic_write(path) as draft, draft.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(
        self,
        path: str | Path,
        map_location: Callable[..., Any] | None = lambda storage, _: storage,
        weights_only: bool | None = None,
    ) -> dict[str, Any]:
        if is_local(path) and weights_only is not False:
            return read_checkpoint(path)
        return super().load_checkpoint(path, map_location, weights_only is not False)
