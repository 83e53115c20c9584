"""Every model of the search's grid on one fold, sharing all the work that they have in common."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core import lda
from torch_bttda.core.deflation import BlockFit, fit_paths
from torch_bttda.core.features import HeldFeatures
from torch_bttda.core.precision import to_host
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import extract_cores, trials_last
from torch_bttda.core.trials import Trials


class Cell(NamedTuple):
    """A fitted model, the settings that lead to it, and its logits for the held-out trials."""

    thetas: list[float]
    blocks: list[BlockFit]
    mean: Tensor
    head: lda.Discriminant
    logits: Tensor


def fit_grid(
    train: Trials,
    held_out: Sequence[Tensor],
    thetas: Sequence[float],
    settings: Settings,
    *,
    whiten: bool,
) -> Iterator[Cell]:
    """Fit each `theta` and number of blocks on `train`, and apply it to `held_out` chunks."""
    fold = _Fold(train, held_out)
    for group, blocks in fit_paths(train, thetas, settings):
        heads = fold.heads(blocks, whiten)
        for size in range(1, len(blocks) + 1):
            yield Cell(group, blocks[:size], *heads.fit(size))


class _Fold:
    """The trials of one fold, and what all its heads share."""

    def __init__(self, train: Trials, held_out: Sequence[Tensor]) -> None:
        self.train, self.held_out = train, held_out
        self.counts = train.counts
        self.order = torch.cat([index.cpu() for _, index in train.read()]).argsort(stable=True)
        # Linear features span no more dimensions than a trial has, nor than there are trials.
        self.span = min(math.prod(train.shape), train.n_trials)

    @cached_property
    def basis(self) -> HeldFeatures:
        """Orthonormal coordinates over the training trials that span every possible feature."""
        if self.span == self.train.n_trials:
            return lda.trial_basis(self.counts)
        X = to_host(self.train.gather()[0]).flatten(1)[self.order]
        data = HeldFeatures.of(X.T, self.counts)
        values, vectors = lda.principal_axes(lda.total_scatter(data))
        return data.project(vectors * values.rsqrt())

    def heads(self, blocks: list[BlockFit], whiten: bool) -> "_Heads":
        """Prepare the heads on one path's leading blocks."""
        train = _features((X for X, _ in self.train.read()), blocks)[:, self.order]
        sizes = [math.prod(U.shape[1] for U in block.weights) for block in blocks]
        return _Heads(self, train, _features(self.held_out, blocks), sizes, whiten)


class _Heads:
    """Heads on more and more blocks, whose scatter and Gram matrices grow with the features."""

    def __init__(
        self, fold: _Fold, train: Tensor, held_out: Tensor, sizes: list[int], whiten: bool
    ) -> None:
        self._fold, self._sizes, self._whiten = fold, sizes, whiten
        self._mean = train.mean(1)
        self._features = HeldFeatures.of(train, fold.counts)
        self._held_out = held_out - self._mean[:, None]
        self._gram: Tensor | float = 0.0
        self._n_in_gram = 0

    def fit(self, n_blocks: int) -> tuple[Tensor, lda.Discriminant, Tensor]:
        """Return the features' mean, the head and the held-out logits. Counts must rise."""
        n = sum(self._sizes[:n_blocks])
        if not self._whiten:
            head = lda.shrinkage_lda(self._leading(n))
        elif n <= self._fold.span:
            head = lda.fit_on_scatter(self._leading(n), self._scatter[:n, :n])
        else:
            new = self._loadings[self._n_in_gram : n]
            self._gram, self._n_in_gram = new.T @ new + self._gram, n
            head = lda.fit_on_gram(self._fold.basis, self._loadings[:n], self._gram)
        return self._mean[:n], head, torch.addmm(head.bias, self._held_out[:n].T, head.weight)

    def _leading(self, n: int) -> HeldFeatures:
        return HeldFeatures(self._fold.counts, self._features.means[:n], self._features.noise[:n])

    @cached_property
    def _scatter(self) -> Tensor:
        return lda.total_scatter(self._leading(self._fold.span))

    @cached_property
    def _loadings(self) -> Tensor:
        centred = self._features.centred()
        is_per_trial = self._fold.span == self._fold.train.n_trials
        return centred if is_per_trial else centred @ self._fold.basis.centred().T


def _features(chunks: Iterable[Tensor], blocks: list[BlockFit]) -> Tensor:
    """Return the blocks' features on the host, (features, trials)."""
    parts = []
    for X in chunks:
        weights = [[U.to(X) for U in block.weights] for block in blocks]
        patterns = [[A.to(X) for A in block.patterns] for block in blocks]
        cores = extract_cores(trials_last(X), weights, patterns)
        parts.append(to_host(torch.cat([G.flatten(0, -2) for G in cores])))
    return torch.cat(parts, 1)
