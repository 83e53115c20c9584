"""Every model of the search's grid, sharing all the work that they have in common."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core import lda
from torch_bttda.core.bttda import bttda
from torch_bttda.core.features import HeldFeatures
from torch_bttda.core.residual import BlockFit
from torch_bttda.core.settings import Settings
from torch_bttda.core.shortcuts.moments import MAX_MOMENTS
from torch_bttda.core.tensor import Factors, gram, joined_cores, kronecker
from torch_bttda.core.whitening import PrincipalAxes
from torch_bttda.data.devices import HOST, solver_device, to_device, upload
from torch_bttda.data.trials import Trials


class Cell(NamedTuple):
    """A fitted model, the settings that lead to it, and its logits for the held-out trials."""

    fold: int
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
    folds: Sequence[tuple[Trials, Sequence[Tensor]]],
    thetas: Sequence[float],
    settings: Settings,
    *,
    whiten: bool,
) -> Iterator[Cell]:
    """Fit each `theta` and number of blocks on each fold, and apply it to the held-out chunks."""
    paths = bttda([train for train, _ in folds], thetas, settings)
    for number, (train, held_out) in enumerate(folds):
        size = math.prod(train.shape)
        is_small = size < train.n_trials and size**2 <= MAX_MOMENTS
        fold = (_SmallFold if is_small else _Fold)(train, held_out)
        for _, group, blocks in (path for path in paths if path.source == number):
            path = fold.path(blocks)
            ends = list(accumulate(math.prod(U.shape[1] for U in b.weights) for b in blocks))
            for count, head in enumerate(_heads(fold, path, ends, whiten), 1):
                logits = path.held_out(head.weight.to(path.mean.device)).cpu() + head.bias.cpu()
                mean = path.mean[: len(head.weight)]
                yield Cell(number, group, blocks[:count], mean, head, logits)


def _heads(fold: "_Fold", path: _Path, ends: list[int], whiten: bool) -> Iterator[lda.Discriminant]:
    """Yield the heads on more and more features. One scatter or Gram matrix serves them all."""
    direct = [n for n in ends if n <= fold.span or not whiten]
    features = path.leading(max(direct, default=0)).for_solver()
    if not whiten:
        yield from (lda.shrinkage_lda(features.leading(n)) for n in direct)
        return
    scatter = lda.total_scatter(features)
    yield from (lda.fit_on_scatter(features.leading(n), scatter[:n, :n]) for n in direct)

    if wide := ends[len(direct) :]:
        loadings = path.loadings().to(fold.basis.noise.device)
        products = loadings.new_zeros(())
        for start, n in zip([0, *wide], wide, strict=False):
            products = products + gram(loadings[start:n].T)
            yield lda.fit_on_gram(fold.basis, loadings[:n], products)


class _Fold:
    """A fold whose features come from running the blocks on its trials."""

    def __init__(self, train: Trials, held_out: Sequence[Tensor]) -> None:
        self._train, self._held_out = train, held_out
        self._device = train.sums_device if train.resident else HOST
        numbers = torch.cat([index for _, index in train.read()])
        self._by_class = numbers.to(self._device).argsort(stable=True)
        self._weights = train.gather_weights().to(self._device).index_select(0, self._by_class)
        # The most dimensions that the features can span.
        self.span = train.n_trials

    @cached_property
    def basis(self) -> HeldFeatures:
        """Orthonormal coordinates over the training trials that span every possible feature."""
        weights = self._weights.to(solver_device(self._device, self.span))
        return lda.trial_basis(self._train.sizes, weights)

    def path(self, blocks: list[BlockFit]) -> _Path:
        """Return the features of some blocks."""
        chunks = (X for X, _ in self._train.read())
        train = self._features(chunks, blocks).index_select(0, self._by_class).T
        mean, features = self._centre(train)
        held_out = self._features(self._held_out, blocks) - mean
        return _Path(mean, features.leading, features.centred, lambda w: held_out[:, : len(w)] @ w)

    def _centre(self, X: Tensor) -> tuple[Tensor, HeldFeatures]:
        """Return the mean of (features, trials), sorted by class, and the rest."""
        mean = X.mv(self._weights) / self._weights.sum()
        return mean, HeldFeatures.of(X, self._train.sizes, self._weights)

    def _features(self, chunks: Iterable[Tensor], blocks: list[BlockFit]) -> Tensor:
        """Return (trials, features) in float64."""
        like = self._train.example
        weights, patterns = _factors(blocks, like.device, like.dtype)
        parts = [joined_cores(upload(X, like), weights, patterns) for X in chunks]
        return torch.cat([to_device(part, self._device, torch.float64) for part in parts])


class _SmallFold(_Fold):
    """A fold with more trials than a trial has entries: each feature is one filter over those."""

    def __init__(self, train: Trials, held_out: Sequence[Tensor]) -> None:
        super().__init__(train, held_out)
        X = train.gather(self._device)[0].double().flatten(1).index_select(0, self._by_class)
        self._mean, self._data = self._centre(X.T)
        held_out = [to_device(chunk, self._device, torch.float64) for chunk in held_out]
        self._centred = torch.cat(held_out).flatten(1) - self._mean
        self.span = len(self._mean)

    @cached_property
    def basis(self) -> HeldFeatures:
        return self._data.project(self._axes.whitening()).for_solver()

    def path(self, blocks: list[BlockFit]) -> _Path:
        W = _filters(*_factors(blocks, self._device, torch.float64))
        return _Path(
            self._mean @ W,
            lambda n: self._data.project(W[:, :n]),
            lambda: W.T @ (self._axes.vectors * self._axes.values.sqrt()),
            lambda weight: self._centred @ (W[:, : len(weight)] @ weight),
        )

    @cached_property
    def _axes(self) -> PrincipalAxes:
        return PrincipalAxes.of(lda.total_scatter(self._data))


def _factors(
    blocks: list[BlockFit], device: torch.device, dtype: torch.dtype
) -> list[list[Factors]]:
    """Return the blocks' weights and their patterns."""
    sides = [block.weights for block in blocks], [block.patterns for block in blocks]
    return [[[to_device(U, device, dtype) for U in own] for own in side] for side in sides]


def _filters(weights: Sequence[Factors], patterns: Sequence[Factors]) -> Tensor:
    """Return the filters that give the features from flattened trials, (entries, features).

    A block's core is its projection of the trial, less its projection of what the earlier cores
    rebuild, so no residual is needed.
    """
    W, A = kronecker(weights[0]), kronecker(patterns[0])
    for U, own in zip(map(kronecker, weights[1:]), patterns[1:], strict=True):
        W = torch.cat([W, U.addmm(W, A.T @ U, alpha=-1)], 1)
        A = torch.cat([A, kronecker(own)], 1)
    return W
