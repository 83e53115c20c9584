"""A layer's saved tensors: the version of their format, and the check of their shapes."""

import io
import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_bttda.data.arrays import signal_shape

FORMAT_VERSION = 3

State = dict[str, Tensor]
# For each tensor, its axes: sizes, or names that stand for the same size wherever they occur.
Axes = Mapping[str, tuple[int | str, ...]]


class LoadError(ValueError, RuntimeError):
    """A state that cannot be loaded. It is a `RuntimeError` too, as torch's own are."""


def check_version(version: int) -> None:
    """Refuse what a later release saved in a format that this one does not know."""
    if version > FORMAT_VERSION:
        raise LoadError(
            f"This model was saved in format version {version}, newer than the {FORMAT_VERSION} "
            "that this torch-bttda reads. Upgrade torch-bttda."
        )


def with_format_3_blocks(state: State) -> State:
    """Give each block of an earlier format the key `nonstationary`, with -1 for "not known"."""
    added = {}
    for name, ranks in state.items():
        prefix = name.removesuffix("block_ranks")
        if prefix != name and ranks.ndim == 2 and state.get(f"{prefix}format_version", 3) < 3:
            for index, own in enumerate(ranks):
                added[f"{prefix}blocks.{index}.nonstationary"] = torch.full_like(own, -1)
    return added | state


def inner_state(name: str, state: State, shape: Sequence[int]) -> State:
    """Return the state of a layer inside another, for trials of some shape."""
    facts = {"format_version": torch.tensor(FORMAT_VERSION), "trial_shape": torch.tensor(shape)}
    return {f"{name}.{key}": tensor for key, tensor in (state | facts).items()}


def trial_shape(state: State) -> tuple[int, ...]:
    """Return the shape of the trials that a state was fitted on."""
    return tuple(state["trial_shape"].tolist())


def find_fault(state: State, axes: Axes, prefix: str) -> str | None:
    """Say which tensor is missing, unexpected or of the wrong shape, if any is."""
    shape = trial_shape(state)
    n_channels, n_times = signal_shape(shape)
    sizes = {"entries": math.prod(shape), "channels": n_channels, "times": n_times}
    axes = {"format_version": (), "trial_shape": (len(shape),), **axes}
    for name, names in axes.items():
        if name not in state:
            return f"'{prefix}{name}' is missing"
        found = tuple(state[name].shape)
        for axis, size in zip(names, found, strict=False):
            if isinstance(axis, str):
                sizes.setdefault(axis, size)
        expected = tuple(sizes.get(a, a) if isinstance(a, str) else a for a in names)
        if found != expected:
            return f"'{prefix}{name}' has shape {found}, not {expected}"
    # The tensors of a layer's ordinary submodules are left to torch.
    own = {name.partition(".")[0] for name in axes}
    extra = (n for n in state if n not in axes and ("." not in n or n.partition(".")[0] in own))
    return next((f"'{prefix}{name}' is unexpected" for name in extra), None)


def encode_labels(classes: np.ndarray) -> Tensor:
    """Return labels as the bytes of a .npy file: a state dict holds tensors only."""
    file = io.BytesIO()
    np.save(file, classes, allow_pickle=False)
    return torch.tensor(list(file.getvalue()), dtype=torch.uint8)


def decode_labels(labels: list[int]) -> np.ndarray:
    """Return the labels that `encode_labels` was given."""
    classes: np.ndarray = np.load(io.BytesIO(bytes(labels)), allow_pickle=False)
    return classes
