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
    """

    sweeps: Tensor
    is_converged: Tensor
    error: Tensor
    nonstationary: Tensor

    def __init__(self, state: State, number: int, order: int, trainable: bool) -> None:
        super().__init__()

        def factors(name: str) -> FactorList:
            tensors = (state[f"blocks.{number}.{name}.{mode}"] for mode in range(order))
            return FactorList(nn.Parameter(tensor, trainable) for tensor in tensors)

        self.weights = factors("weights")
        self.patterns = factors("patterns")
        for name in (*_RECORD, "nonstationary"):
            self.register_buffer(name, state[f"blocks.{number}.{name}"])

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

    @property
    def dropped_toeplitz(self) -> tuple[int, ...] | None:
        """The modes of `toeplitz`, counted from 0, whose noise turned out not to be stationary.

        The fit used their plain within-class scatter instead. It is None without a fit, and for a
        block that was saved before format 3.
        """
        flags = self.nonstationary.tolist() if hasattr(self, "nonstationary") else [-1]
        return None if -1 in flags else tuple(mode for mode, flag in enumerate(flags) if flag)


_RECORD = ("sweeps", "is_converged", "error")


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
        dropped, modes = block.dropped_toeplitz, range(len(block.weights))
        flags = [-1 if dropped is None else int(mode in dropped) for mode in modes]
        state[f"{prefix}.nonstationary"] = torch.tensor(flags)
    return state


def blocks_axes(trial_shape: tuple[int, ...], ranks: list[list[int]]) -> Axes:
    """Return the shapes that `blocks_state` gives to blocks of these ranks."""
    shapes: dict[str, tuple[int, ...]] = {"block_ranks": (max(len(ranks), 1), len(trial_shape))}
    for number, block in enumerate(ranks):
        for mode, shape in enumerate(zip(trial_shape, block, strict=True)):
            shapes[f"blocks.{number}.weights.{mode}"] = shape
            shapes[f"blocks.{number}.patterns.{mode}"] = shape
        shapes.update({f"blocks.{number}.{name}": () for name in _RECORD})
        shapes[f"blocks.{number}.nonstationary"] = (len(trial_shape),)
    return shapes
