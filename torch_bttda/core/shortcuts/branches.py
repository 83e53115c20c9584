"""Which problems the solver takes next: several sets of trials, each with several `theta`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch_bttda.core.batch import BatchRanks
from torch_bttda.core.residual import BlockFit, Residual, Residuals
from torch_bttda.core.settings import Settings


class Path(NamedTuple):
    """The blocks that some values of `theta` lead to on one set of trials."""

    source: int
    thetas: list[float]
    blocks: list[BlockFit]


class _Branch(NamedTuple):
    source: int
    thetas: list[float]
    E: Residual


class Branches:
    """Hands out batches of residuals with their next ranks, until each has all its blocks.

    Values of `theta` share a residual for as long as their ranks agree.
    """

    def __init__(
        self, starts: Sequence[Residual], thetas: Sequence[float], settings: Settings
    ) -> None:
        self._n_blocks = settings.n_blocks
        self._given = settings.given_ranks(starts[0].means.shape[:-1])
        self._capacity = min(E.noise.batch_capacity for E in starts)
        self._waiting: list[tuple[_Branch, Sequence[int]]] = []
        self._out = [_Branch(source, list(thetas), E) for source, E in enumerate(starts)]
        self.finished: list[Path] = []
        self.put(starts)

    def take(self) -> tuple[Residuals, BatchRanks] | None:
        """Return the next batch, or None at the end. The newest go first, to free their memory."""
        if not self._waiting:
            return None
        taken = self._waiting[-self._capacity :]
        del self._waiting[-self._capacity :]
        self._out = [branch for branch, _ in taken]
        return Residuals([branch.E for branch in self._out]), [ranks for _, ranks in taken]

    def put(self, residuals: Sequence[Residual]) -> None:
        """Take back what the new blocks have left of the last batch."""
        unfinished = [E for E in residuals if len(E.blocks) < self._n_blocks]
        examined = iter(Residuals(unfinished).with_spectra() if unfinished else [])
        for (source, thetas, _), E in zip(self._out, residuals, strict=True):
            if len(E.blocks) == self._n_blocks or (E := next(examined)).is_spent:
                self.finished.append(Path(source, thetas, E.blocks))
                continue
            by_ranks: dict[tuple[int, ...], list[float]] = {}
            for theta in thetas:
                ranks = self._given[len(E.blocks)] if self._given else E.ranks(theta)
                by_ranks.setdefault(ranks, []).append(theta)
            for ranks, group in by_ranks.items():
                own = E if len(by_ranks) == 1 else replace(E, noise=E.noise.shared())
                self._waiting.append((_Branch(source, group, own), ranks))
        self._out = []
        # Problems of like ranks waste the least on padding.
        self._waiting.sort(key=lambda item: -item[0].thetas[0])
