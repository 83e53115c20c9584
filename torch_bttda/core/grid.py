"""Every model of the search's grid on one fold, sharing all the work that they have in common."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_bttda.core import lda
from torch_bttda.core.bttda import BlockFit, bttda
from torch_bttda.core.features import HeldFeatures
from torch_bttda.core.residual import Residual
from torch_bttda.core.settings import Settings
from torch_bttda.core.shortcuts.moments import MAX_MOMENTS
from torch_bttda.core.tensor import extract_cores, gram, kronecker, trials_last
from torch_bttda.core.whitening import PrincipalAxes
from torch_bttda.inputs.devices import to_host
from torch_bttda.inputs.trials import Trials


class Cell(NamedTuple):
    """A fitted model, the settings that lead to it, and its logits for the held-out trials."""

    thetas: list[float]
    blocks: list[BlockFit]
    mean: Tensor
    head: lda.Discriminant
    logits: Tensor


class _Path(NamedTuple):
    """The features of one path's blocks, in the forms that its heads need."""

    mean: Tensor  # (features,)
    leading: Callable[[int], HeldFeatures]  # the first so many, on the training trials
    loadings: Callable[[], Tensor]  # (features, span): all of them in the fold's basis
    held_out: Callable[[Tensor], Tensor]  # applies weights of the leading features


def fit_grid(
    train: Trials,
    held_out: Sequence[Tensor],
    thetas: Sequence[float],
    settings: Settings,
    *,
    whiten: bool,
) -> Iterator[Cell]:
    """Fit each `theta` and number of blocks on `train`, and apply it to `held_out` chunks."""
    size = math.prod(train.shape)
    is_small = size < train.n_trials and size**2 <= MAX_MOMENTS
    fold = (_SmallFold if is_small else _Fold)(train, held_out)
    for group, blocks in fit_paths(train, thetas, settings):
        path = fold.path(blocks)
        ends = list(accumulate(math.prod(U.shape[1] for U in block.weights) for block in blocks))
        for count, head in enumerate(_heads(fold, path, ends, whiten), 1):
            logits = path.held_out(head.weight) + head.bias
            yield Cell(group, blocks[:count], path.mean[: len(head.weight)], head, logits)


def fit_paths(
    trials: Trials, thetas: Sequence[float], settings: Settings
) -> Iterator[tuple[list[float], list[BlockFit]]]:
    """Yield the blocks for each `theta`. Values share a fit for as long as their ranks agree."""

    def follow(group: list[float], start: Residual, earlier: list[BlockFit]) -> Iterator[Any]:
        forks: list[tuple[list[float], Residual]] = []

        def ranks(E: Residual) -> tuple[int, ...]:
            chosen = E.ranks(group[0])
            if others := [theta for theta in group if E.ranks(theta) != chosen]:
                forks.append((others, replace(E, noise=E.noise.shared())))
                group[:] = [theta for theta in group if theta not in others]
            return chosen

        blocks = earlier + bttda(start, ranks, settings)
        yield group, blocks
        while forks:
            others, E = forks.pop()
            yield from follow(others, E, blocks[: E.n_blocks])

    return follow(list(thetas), Residual.of(trials, settings.n_blocks * len(thetas)), [])


def _heads(fold: "_Fold", path: _Path, ends: list[int], whiten: bool) -> Iterator[lda.Discriminant]:
    """Yield the heads on more and more features. One scatter or Gram matrix serves them all."""
    direct = [n for n in ends if n <= fold.span or not whiten]
    features = path.leading(max(direct, default=0))
    if not whiten:
        yield from (lda.shrinkage_lda(features.leading(n)) for n in direct)
        return
    scatter = lda.total_scatter(features)
    yield from (lda.fit_on_scatter(features.leading(n), scatter[:n, :n]) for n in direct)

    if wide := ends[len(direct) :]:
        loadings, products = path.loadings(), scatter.new_zeros(())
        for start, n in zip([0, *wide], wide, strict=False):
            products = products + gram(loadings[start:n].T)
            yield lda.fit_on_gram(fold.basis, loadings[:n], products)


class _Fold:
    """A fold whose features come from running the blocks on its trials."""

    def __init__(self, train: Trials, held_out: Sequence[Tensor]) -> None:
        self._train, self._held_out = train, held_out
        self._by_class = torch.cat([index.cpu() for _, index in train.read()]).argsort(stable=True)
        # The most dimensions that the features can span.
        self.span = train.n_trials

    @cached_property
    def basis(self) -> HeldFeatures:
        """Orthonormal coordinates over the training trials that span every possible feature."""
        return lda.trial_basis(self._train.counts)

    def path(self, blocks: list[BlockFit]) -> _Path:
        """Return the features of some blocks."""
        train = _features((X for X, _ in self._train.read()), blocks)[:, self._by_class]
        mean, features = train.mean(1), HeldFeatures.of(train, self._train.counts)
        held_out = _features(self._held_out, blocks).T - mean
        return _Path(mean, features.leading, features.centred, lambda w: held_out[:, : len(w)] @ w)


class _SmallFold(_Fold):
    """A fold with more trials than a trial has entries: each feature is one filter over those."""

    def __init__(self, train: Trials, held_out: Sequence[Tensor]) -> None:
        super().__init__(train, held_out)
        X = to_host(train.gather()[0]).flatten(1)[self._by_class]
        self._mean, self._data = X.mean(0), HeldFeatures.of(X.T, train.counts)
        self._centred = torch.cat([to_host(chunk).flatten(1) for chunk in held_out]) - self._mean
        self.span = len(self._mean)

    @cached_property
    def basis(self) -> HeldFeatures:
        return self._data.project(self._axes.whitening())

    def path(self, blocks: list[BlockFit]) -> _Path:
        W = _filters(blocks)
        return _Path(
            self._mean @ W,
            lambda n: self._data.project(W[:, :n]),
            lambda: W.T @ (self._axes.vectors * self._axes.values.sqrt()),
            lambda weight: self._centred @ (W[:, : len(weight)] @ weight),
        )

    @cached_property
    def _axes(self) -> PrincipalAxes:
        return PrincipalAxes.of(lda.total_scatter(self._data))


def _features(chunks: Iterable[Tensor], blocks: list[BlockFit]) -> Tensor:
    """Return the blocks' features on the host, (features, trials)."""
    parts = []
    for X in chunks:
        weights = [[U.to(X) for U in block.weights] for block in blocks]
        patterns = [[A.to(X) for A in block.patterns] for block in blocks]
        cores = extract_cores(trials_last(X), weights, patterns)
        parts.append(to_host(torch.cat([G.flatten(0, -2) for G in cores])))
    return torch.cat(parts, 1)


def _filters(blocks: list[BlockFit]) -> Tensor:
    """Return the filters that give the features from flattened trials, (entries, features).

    A block's core is its projection of the trial, less its projection of what the earlier cores
    rebuild, so no residual is needed.
    """
    W, A = kronecker(blocks[0].weights), kronecker(blocks[0].patterns)
    for block in blocks[1:]:
        U = kronecker(block.weights)
        W = torch.cat([W, U.addmm(W, A.T @ U, alpha=-1)], 1)
        A = torch.cat([A, kronecker(block.patterns)], 1)
    return W
