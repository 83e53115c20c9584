"""The settings of a decomposition, checked once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from torch_bttda.checks import is_count, is_integer, is_share, require

Ranks = int | Sequence[int | None] | Sequence[Sequence[int | None]]

THETA = 0.1
TOL = 0.1
MAX_ITER = 128


@dataclass(frozen=True)
class Settings:
    """What the solver needs to know. `BTTDALayer` documents the fields."""

    n_blocks: int = 4
    theta: float | None = None
    ranks: Ranks | None = None
    shrinkage: str | float = "lw"
    toeplitz: Sequence[int] = ()
    tol: float = TOL
    max_iter: int = MAX_ITER

    def __post_init__(self) -> None:
        for name in ("n_blocks", "max_iter"):
            require(is_count(getattr(self, name)), name, "an integer >= 1", getattr(self, name))
        if self.theta is not None and self.ranks is not None:
            raise ValueError(
                f"Give theta or ranks, not both; got theta={self.theta!r} and ranks={self.ranks!r}."
            )
        require(self.theta is None or is_share(self.theta), "theta", "in [0, 1]", self.theta)
        require(
            self.ranks is None or self._has_valid_ranks(),
            "ranks",
            f"an integer >= 1, one or None for each mode, or such a sequence for each of the "
            f"n_blocks={self.n_blocks} blocks",
            self.ranks,
        )
        require(
            is_share(self.shrinkage) or self.shrinkage in ("lw", "oas"),
            "shrinkage",
            "'lw', 'oas' or a number in [0, 1]",
            self.shrinkage,
        )
        _require_modes("toeplitz", self.toeplitz)
        require(isinstance(self.tol, Real) and 0 <= self.tol < math.inf, "tol", ">= 0", self.tol)

    @classmethod
    def of(cls, owner: Any) -> "Settings":
        """Return the settings that a layer or an estimator holds as attributes."""
        return cls(**{field.name: getattr(owner, field.name) for field in fields(cls)})

    def toeplitz_modes(self, order: int) -> set[int]:
        """Return the Toeplitz modes of a tensor of some order, counted from 0."""
        return _counted_from_zero("toeplitz", self.toeplitz, order)

    def given_ranks(self, shape: Sequence[int]) -> list[tuple[int, ...]]:
        """Return each block's ranks for trials of a shape, or none if `theta` picks them."""
        return [
            tuple(int(rank or size) for rank, size in zip(block, shape, strict=True))
            for block in self._ranks_by_block(shape)
        ]

    def unprojected_modes(self, shape: Sequence[int], block: int) -> list[int]:
        """Return the modes whose rank in a block is None."""
        blocks = self._ranks_by_block(shape)
        return [mode for mode, rank in enumerate(blocks[block] if blocks else ()) if rank is None]

    def unconverged(self, blocks: str) -> str:
        """Return the text of the warning that the named `blocks` reached `max_iter`."""
        return (
            f"{blocks} did not converge in {self.max_iter} sweeps at tol={self.tol:g}. "
            "The model is usable; raise max_iter or tol to be sure."
        )

    def _ranks_by_block(self, shape: Sequence[int]) -> Sequence[Sequence[int | None]]:
        ranks: Any = self.ranks
        if ranks is None:
            return []
        if is_integer(ranks):
            ranks = [ranks if size > 1 else 1 for size in shape]
        blocks: Any = ranks if _is_sequence(ranks[0]) else [ranks] * self.n_blocks
        for block in blocks:
            rule = f"one for each of the {len(shape)} modes of trials of shape {tuple(shape)}"
            require(len(block) == len(shape), "ranks", rule, block)
            for mode, (rank, size) in enumerate(zip(block, shape, strict=True)):
                is_within = rank is None or rank <= size
                require(is_within, f"The rank of mode {mode}", f"at most its size, {size}", rank)
        return list(blocks)

    def _has_valid_ranks(self) -> bool:
        """Whether `ranks` is an integer, one for each mode, or such a sequence for each block."""

        def is_block(ranks: Any) -> bool:
            is_filled = _is_sequence(ranks) and len(ranks) > 0
            return is_filled and all(rank is None or is_count(rank) for rank in ranks)

        ranks: Any = self.ranks
        if is_count(ranks) or is_block(ranks):
            return True
        return _is_sequence(ranks) and len(ranks) == self.n_blocks and all(map(is_block, ranks))


@dataclass(frozen=True)
class AutoSettings:
    """What the automatic fit may be told. `BTTDALayer` documents the field."""

    ordered: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.ordered is not None:
            _require_modes("ordered", self.ordered)

    def ordered_modes(self, order: int) -> set[int] | None:
        """Return the ordered modes of a tensor of some order, counted from 0, if they are given."""
        return None if self.ordered is None else _counted_from_zero("ordered", self.ordered, order)


def settings_of(owner: Any) -> Settings | AutoSettings:
    """Return the settings of a layer or an estimator whose `n_blocks` may be "auto"."""
    if not isinstance(owner.n_blocks, str):
        settings = Settings.of(owner)
        rule = 'None unless n_blocks is "auto" (the paper\'s method has toeplitz instead)'
        require(owner.ordered is None, "ordered", rule, owner.ordered)
        return settings
    require(owner.n_blocks == "auto", "n_blocks", 'an integer >= 1 or "auto"', owner.n_blocks)
    # `tol` and `max_iter` have no effect, but pass: tools set them on any estimator that has them.
    for name in ("theta", "ranks", "shrinkage", "toeplitz"):
        value = getattr(owner, name)
        if (tuple(value) if _is_sequence(value) else value) != getattr(Settings, name):
            raise ValueError(
                f'n_blocks="auto" chooses its own settings, but got {name}={value!r}. '
                "Leave that out, or give a number of blocks for the paper's method."
                + " To name the time axis, use ordered."
                * (name == "toeplitz")
            )
    return AutoSettings(owner.ordered)


def _require_modes(name: str, modes: Any) -> None:
    are_modes = _is_sequence(modes) and all(map(is_integer, modes))
    require(are_modes, name, "a sequence of modes, such as (-1,)", modes)


def _counted_from_zero(name: str, modes: Sequence[int], order: int) -> set[int]:
    rule = f"modes from {-order} to {order - 1} (the trial axis does not count)"
    require(all(-order <= k < order for k in modes), name, rule, modes)
    return {int(mode) % order for mode in modes}


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
