"""The grid search: every `theta` and number of blocks on every fold, without repeated work."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core import lda
from torch_bttda.core.bttda import bttda
from torch_bttda.core.lda import InMemoryFeatures
from torch_bttda.core.residual import BlockFit
from torch_bttda.core.scatter import MAX_MOMENTS
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import Factors, PrincipalAxes, gram, joined_cores, kronecker
from torch_bttda.data.devices import HOST, solver_device, to_device, upload
from torch_bttda.data.trials import Trials


class Cell(NamedTuple):
    """One cell of the grid on one fold: its fitted model and its held-out logits."""

    fold: int
    thetas: list[float]
    blocks: list[BlockFit]
    mean: Tensor
    head: lda.Discriminant
    logits: Tensor


class _BlockFeatures(NamedTuple):
    """The features of one decomposition, in the forms that its classifiers need."""

    mean: Tensor  # (features,)
    leading: Callable[[int], InMemoryFeatures]  # the first n features of the training trials
    loadings: Callable[[], Tensor]  # (features, span): all of them in the fold's basis
    held_out: Callable[[Tensor], Tensor]  # from weights of the first features to held-out scores


def fit_grid(
    folds: Sequence[tuple[Trials, Sequence[Tensor]]],
    thetas: Sequence[float],
    settings: Settings,
    *,
    whiten: bool,
) -> Iterator[Cell]:
    """Fit each `theta` and number of blocks on each fold, and apply it to the held-out trials.

    Parameters
    ----------
    folds : sequence of (Trials, sequence of Tensor)
        Each fold's training trials, and its held-out trials in chunks of (trials, D1, ..., DK).
    thetas : sequence of float
        The values to try.
    settings : Settings
        `n_blocks` is the largest number of blocks. One fit serves all smaller numbers.
    whiten : bool
        As for `lda.fit_head`.

    Yields
    ------
    Cell
        With logits of shape (held-out trials, classes), on the CPU.
    """
    decompositions = bttda([train for train, _ in folds], thetas, settings)
    for index, (train, held_out) in enumerate(folds):
        size = math.prod(train.shape)
        is_small = size < train.n_trials and size**2 <= MAX_MOMENTS
        fold = (_LowDimensionalFold if is_small else _Fold)(train, held_out)
        for _, group, blocks in (fit for fit in decompositions if fit.source == index):
            of_blocks = fold.block_features(blocks)
            ends = list(accumulate(math.prod(U.shape[1] for U in b.weights) for b in blocks))
            for count, head in enumerate(_heads(fold, of_blocks, ends, whiten), 1):
                logits = (
                    of_blocks.held_out(head.weight.to(of_blocks.mean.device)).cpu()
                    + head.bias.cpu()
                )
                mean = of_blocks.mean[: len(head.weight)]
                yield Cell(index, group, blocks[:count], mean, head, logits)


def _heads(
    fold: "_Fold", of_blocks: _BlockFeatures, ends: list[int], whiten: bool
) -> Iterator[lda.Discriminant]:
    """Yield a classifier on the first `n` features, for each `n` in `ends`.

    One scatter matrix serves all those with no more features than the fold spans, and one growing
    Gram matrix serves the rest.
    """
    by_scatter = [n for n in ends if n <= fold.span or not whiten]
    features = of_blocks.leading(max(by_scatter, default=0)).for_solver()
    if not whiten:
        yield from (lda.shrinkage_lda(features.leading(n)) for n in by_scatter)
        return
    scatter = lda.total_scatter(features)
    yield from (lda.fit_on_scatter(features.leading(n), scatter[:n, :n]) for n in by_scatter)

    if by_gram := ends[len(by_scatter) :]:
        loadings = of_blocks.loadings().to(fold.basis.deviations.device)
        products = loadings.new_zeros(())
        for start, n in zip([0, *by_gram], by_gram, strict=False):
            products = products + gram(loadings[start:n].T)
            yield lda.fit_on_gram(fold.basis, loadings[:n], products)


class _Fold:
    """A fold whose features come from running the blocks on its trials."""

    def __init__(self, train: Trials, held_out: Sequence[Tensor]) -> None:
        self._train, self._held_out = train, held_out
        self._device = train.sums_device if train.resident else HOST
        y = torch.cat([index for _, index in train.read()])
        self._by_class = y.to(self._device).argsort(stable=True)
        self._weights = train.gather_weights().to(self._device).index_select(0, self._by_class)
        # The most dimensions that the features can span.
        self.span = train.n_trials

    @cached_property
    def basis(self) -> InMemoryFeatures:
        """Orthonormal coordinates over the training trials that span every possible feature."""
        weights = self._weights.to(solver_device(self._device, self.span))
        return lda.trial_basis(self._train.sizes, weights)

    def block_features(self, blocks: list[BlockFit]) -> _BlockFeatures:
        """Return the features of some blocks."""
        chunks = (X for X, _ in self._train.read())
        train = self._features(chunks, blocks).index_select(0, self._by_class).T
        mean, features = self._centre(train)
        held_out = self._features(self._held_out, blocks) - mean
        return _BlockFeatures(
            mean, features.leading, features.centred, lambda w: held_out[:, : len(w)] @ w
        )

    def _centre(self, X: Tensor) -> tuple[Tensor, InMemoryFeatures]:
        """Return the mean of (features, trials), sorted by class, and the centred features."""
        mean = X.mv(self._weights) / self._weights.sum()
        return mean, InMemoryFeatures.of(X, self._train.sizes, self._weights)

    def _features(self, chunks: Iterable[Tensor], blocks: list[BlockFit]) -> Tensor:
        """Return (trials, features) in float64."""
        like = self._train.example
        weights, patterns = _factors(blocks, like.device, like.dtype)
        parts = [joined_cores(upload(X, like), weights, patterns) for X in chunks]
        return torch.cat([to_device(part, self._device, torch.float64) for part in parts])


class _LowDimensionalFold(_Fold):
    """A fold with more trials than a trial has entries.

    Each feature is then computed as one linear filter on the flattened trials.
    """

    def __init__(self, train: Trials, held_out: Sequence[Tensor]) -> None:
        super().__init__(train, held_out)
        X = train.gather(self._device)[0].double().flatten(1).index_select(0, self._by_class)
        self._mean, self._data = self._centre(X.T)
        held_out = [to_device(chunk, self._device, torch.float64) for chunk in held_out]
        self._centred = torch.cat(held_out).flatten(1) - self._mean
        self.span = len(self._mean)

    @cached_property
    def basis(self) -> InMemoryFeatures:
        return self._data.project(self._axes.whitening()).for_solver()

    def block_features(self, blocks: list[BlockFit]) -> _BlockFeatures:
        W = _filters(*_factors(blocks, self._device, torch.float64))
        return _BlockFeatures(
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
    return [[[to_device(U, device, dtype) for U in factors] for factors in side] for side in sides]


def _filters(weights: Sequence[Factors], patterns: Sequence[Factors]) -> Tensor:
    """Return the filters that give the features from flattened trials, (entries, features).

    A block's core is its projection of the trial, less its projection of what the earlier cores
    rebuild, so no residual is needed.
    """
    W, A = kronecker(weights[0]), kronecker(patterns[0])
    for U, factors in zip(map(kronecker, weights[1:]), patterns[1:], strict=True):
        W = torch.cat([W, U.addmm(W, A.T @ U, alpha=-1)], 1)
        A = torch.cat([A, kronecker(factors)], 1)
    return W
