"""One block of a decomposition, as a module."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_bttda.core.residual import BlockFit
from torch_bttda.nn.state import Axes, State


class FactorList(nn.ParameterList):
    """One factor for each mode."""

    def __iter__(self) -> Iterator[Tensor]:
        # torch looks each entry up by its name, which is most of the time of a small forward pass.
        entries: Any = self._parameters
        return iter(entries.values()) if len(entries) == len(self) else super().__iter__()


class Block(nn.Module):
    """The factors of one block, and the record of their fit. A layer builds its own blocks.

    Parameters
    ----------
    state : dict of Tensor
        The layer's tensors.
    number : int
        The block's index in the layer.
    order : int
        The number of modes of a trial.
    trainable : bool
        Let training change the factors.

    Attributes
    ----------
    weights : ParameterList of shape (D_k, R_k)
        The filters that give the block's core. Orthonormal until training moves them.
    patterns : ParameterList of shape (D_k, R_k)
        The activation patterns that map the core back to the data's space.
    dropped_toeplitz : tuple of int, or None
        The modes of `toeplitz`, counted from 0, in which the fit found that the noise is not
        stationary, and used the plain within-class scatter instead. Empty if there are none. It is
        not part of the state dict, so it is None after `load_state_dict`, as it is without a fit.
    """

    dropped_toeplitz: tuple[int, ...] | None = None
    sweeps: Tensor
    is_converged: Tensor
    error: Tensor

    def __init__(self, state: State, number: int, order: int, trainable: bool) -> None:
        super().__init__()

        def factors(name: str) -> FactorList:
            tensors = (state[f"blocks.{number}.{name}.{mode}"] for mode in range(order))
            return FactorList(nn.Parameter(tensor, trainable) for tensor in tensors)

        self.weights = factors("weights")
        self.patterns = factors("patterns")
        for name in _RECORD:
            self.register_buffer(name, state[f"blocks.{number}.{name}"])
        self.register_load_state_dict_pre_hook(_forget_report)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of one trial's core."""
        return tuple(U.shape[1] for U in self.weights)

    @property
    def n_sweeps(self) -> int:
        """How many sweeps over the modes the weights took."""
        return int(self.sweeps)

    @property
    def converged(self) -> bool:
        """Whether the weights and the patterns both met `tol` within `max_iter` sweeps."""
        return bool(self.is_converged)

    @property
    def nmse(self) -> float:
        """The share of the training data's energy that is left after this block."""
        return float(self.error)


_RECORD = ("sweeps", "is_converged", "error")
# A fit's state carries each block's report under this name, but a saved state does not.
_REPORT = ".dropped_toeplitz"


def report_state(name: str, dropped_toeplitz: tuple[int, ...] | None) -> State:
    """Return the entry of a fit's state that reports on the block with this module name."""
    if dropped_toeplitz is None:
        return {}
    return {name + _REPORT: torch.tensor(dropped_toeplitz, dtype=torch.int64)}


def without_reports(state: State) -> State:
    """Return the part of a fit's state that is saved."""
    return {key: tensor for key, tensor in state.items() if not key.endswith(_REPORT)}


def set_reports(model: nn.Module, state: State) -> None:
    """Set `dropped_toeplitz` on each of a model's blocks that a fit's state has filled."""
    for name, block in model.named_modules():
        if isinstance(block, Block) and f"{name}.sweeps" in state:
            modes = state.get(name + _REPORT)
            block.dropped_toeplitz = None if modes is None else tuple(modes.tolist())


def _forget_report(block: Block, saved: State, prefix: str, *_: Any) -> None:
    """A load may fill a fitted block in place, and the old fit's report would then be wrong."""
    if f"{prefix}sweeps" in saved:
        block.dropped_toeplitz = None


def random_block(shape: Sequence[int], ranks: Sequence[int]) -> BlockFit:
    """Return a block of random orthonormal factors, whose record says that it had no fit."""
    weights = [orthonormal(torch.randn(size)) for size in zip(shape, ranks, strict=True)]
    return BlockFit(weights, weights, n_sweeps=0, converged=False, nmse=1.0)


def orthonormal(U: Tensor) -> Tensor:
    """Return the Gram-Schmidt basis of a matrix's columns. Differentiable."""
    Q, R = torch.linalg.qr(U.to(torch.promote_types(U.dtype, torch.float32)))
    return torch.where(R.diagonal() < 0, -Q, Q).to(U.dtype)


def blocks_state(blocks: Sequence[BlockFit]) -> State:
    """Return the state of a layer with these blocks, for `set_state`."""
    state = {"block_ranks": torch.tensor([[U.shape[1] for U in b.weights] for b in blocks])}
    for number, block in enumerate(blocks):
        prefix = f"blocks.{number}"
        for mode, (U, A) in enumerate(zip(block.weights, block.patterns, strict=True)):
            state[f"{prefix}.weights.{mode}"] = U
            state[f"{prefix}.patterns.{mode}"] = A
        state[f"{prefix}.sweeps"] = torch.tensor(block.n_sweeps)
        state[f"{prefix}.is_converged"] = torch.tensor(int(block.converged))
        state[f"{prefix}.error"] = torch.tensor(block.nmse, dtype=torch.float64)
        state |= report_state(prefix, block.dropped_toeplitz)
    return state


def blocks_axes(trial_shape: tuple[int, ...], ranks: list[list[int]]) -> Axes:
    """Return the shapes that `blocks_state` gives to blocks of these ranks."""
    shapes: dict[str, tuple[int, ...]] = {"block_ranks": (max(len(ranks), 1), len(trial_shape))}
    for number, block in enumerate(ranks):
        for mode, shape in enumerate(zip(trial_shape, block, strict=True)):
            shapes[f"blocks.{number}.weights.{mode}"] = shape
            shapes[f"blocks.{number}.patterns.{mode}"] = shape
        shapes.update({f"blocks.{number}.{name}": () for name in _RECORD})
    return shapes
