"""The paper's classifier: whitening PCA, selection by F > 1, and LDA with Ledoit-Wolf shrinkage."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.regularization import ledoit_wolf
from torch_bttda.core.tensor import NULL, PrincipalAxes, gram
from torch_bttda.data.devices import solver_device
from torch_bttda.data.trials import Step, Trials

# Takes one class's deviations from its mean, (features, trials), and the index of that class.
Statistic = Callable[[Tensor, int], Tensor]
# The head decomposes a square matrix over the features or the trials, whichever are fewer.
MAX_SIDE = 20_000


@dataclass(frozen=True)
class InMemoryFeatures:
    """Features in float64, all on one device.

    Attributes
    ----------
    sizes : list of int
        Trials per class.
    weights : Tensor, shape (trials,)
        The trials' weights, sorted by class.
    counts : Tensor, shape (classes,)
        Their sum in each class.
    means : Tensor, shape (features, classes)
        Class means less the mean of all trials.
    deviations : Tensor, shape (features, trials)
        Trials less their class means, times the roots of their weights.
    """

    sizes: list[int]
    weights: Tensor
    counts: Tensor
    means: Tensor
    deviations: Tensor

    @classmethod
    def of(cls, X: Tensor, sizes: list[int], weights: Tensor) -> "InMemoryFeatures":
        """Split (features, trials), sorted by class, into class means and deviations."""
        weights = weights.to(X.device)
        pairs = list(zip(_by_class(X, sizes), _by_class(weights[None], sizes), strict=True))
        counts = torch.stack([w.sum() for _, w in pairs])
        means = torch.cat([group.mm(w.T) for group, w in pairs], 1) / counts
        deviations = torch.cat(
            [group - means[:, c : c + 1] for c, (group, _) in enumerate(pairs)], 1
        )
        grand_mean = means.mm(counts[:, None]) / counts.sum()
        return cls(sizes, weights, counts, means - grand_mean, deviations.mul_(weights.sqrt()))

    def sum(self, statistic: Statistic) -> list[Tensor]:
        """Return `statistic(deviations, class index)` for each class."""
        return [
            statistic(group, c) for c, group in enumerate(_by_class(self.deviations, self.sizes))
        ]

    def fourth_moments(self, gains: Tensor) -> list[Tensor]:
        """Return each class's sum of `weight * (gains[class] @ (trial - mean) ** 2) ** 2`."""
        weights = _by_class(self.weights[None], self.sizes)
        return self.sum(lambda Z, c: ((gains[c] @ Z.square()).square() / weights[c]).sum())

    def project(self, axes: Tensor) -> "InMemoryFeatures":
        """Return the features along (features, components) axes."""
        return replace(self, means=axes.T.mm(self.means), deviations=axes.T.mm(self.deviations))

    def leading(self, n_features: int) -> "InMemoryFeatures":
        """Return the first `n_features` features."""
        return replace(self, means=self.means[:n_features], deviations=self.deviations[:n_features])

    def for_solver(self) -> "InMemoryFeatures":
        """Return the features on the device that fits their classifier fastest."""
        device = solver_device(self.deviations.device, min(self.deviations.shape))
        tensors = self.weights, self.counts, self.means, self.deviations
        return InMemoryFeatures(self.sizes, *(T.to(device) for T in tensors))

    def centred(self) -> Tensor:
        """Return `sqrt(weight) * (trial - overall mean)`, (features, trials)."""
        roots = _by_class(self.weights.sqrt()[None], self.sizes)
        return torch.cat(self.sum(lambda Z, c: Z.addcmul(self.means[:, c : c + 1], roots[c])), 1)


@dataclass(frozen=True)
class StreamedFeatures:
    """The sums of `InMemoryFeatures` by passes over the trials, in constant memory."""

    trials: Trials
    scale: Tensor  # (features,), which divides them first
    axes: Tensor | None = None

    @property
    def sizes(self) -> list[int]:
        """Trials per class."""
        return self.trials.sizes

    @cached_property
    def counts(self) -> Tensor:
        """The weight of each class, on the device where the head is fitted."""
        return self.trials.counts.to(solver_device(self.trials.example.device, len(self.scale)))

    @property
    def means(self) -> Tensor:
        """Class means less the mean of all trials, (features, classes)."""
        means = (self.trials.summary.means - self.trials.mean).flatten(1)
        return self._along_axes(means.to(self.counts.device))

    def sum(self, statistic: Statistic) -> list[Tensor]:
        """Return `statistic(deviations, class index)` for each class, summed over the chunks."""
        return self._sum(statistic, lambda deviations: deviations)

    def fourth_moments(self, gains: Tensor) -> list[Tensor]:
        """As for `InMemoryFeatures`."""
        gains = gains.to(self.trials.sums_device)
        weigh = self.trials.weigher(-1 / 4, axis=1)
        return self._sum(lambda Z, c: (gains[c] @ Z.square()).square().sum(), weigh)

    def project(self, axes: Tensor) -> "StreamedFeatures":
        """Return the features along (features, components) axes."""
        return StreamedFeatures(self.trials, self.scale, axes)

    def _sum(self, statistic: Statistic, weigh: Step) -> list[Tensor]:
        """Sum a statistic of each class's deviations in one pass, after `weigh` on each chunk."""

        def by_class(deviations: Tensor, index: Tensor) -> list[Tensor]:
            deviations = weigh(self._along_axes(deviations.flatten(1)))
            # Masking keeps the shapes fixed, so a device need not be waited for.
            return [statistic(deviations * (index == c), c) for c in range(len(self.sizes))]

        totals = self.trials.total(
            by_class(*chunk) for chunk in self.trials.within_class_residuals()
        )
        return [total.to(self.counts.device) for total in totals]

    def _along_axes(self, X: Tensor) -> Tensor:
        """Turn (trials, features) into scaled and projected (components, trials)."""
        X = X / self.scale.to(X.device)
        return X.T if self.axes is None else self.axes.to(X.device).T @ X.T


Features = InMemoryFeatures | StreamedFeatures


def _by_class(X: Tensor, sizes: list[int]) -> list[Tensor]:
    """Split (features, trials), sorted by class, into one part for each class."""
    return [X[:, start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]


class Discriminant(NamedTuple):
    """A linear classifier, whose logits are `(features - mean) @ weight + bias`."""

    weight: Tensor  # (features, classes)
    bias: Tensor  # (classes,)


def fit_head(trials: Trials, *, whiten: bool) -> Discriminant:
    """Fit the classifier on flattened trials.

    Parameters
    ----------
    trials : Trials
        The features of each trial, in any shape.
    whiten : bool
        Whether whitening PCA and the selection of components come before the LDA.

    Returns
    -------
    Discriminant
        For features less their mean over the trials, in float64.
    """
    peak = trials.summary.peak.flatten()
    n_features, n_trials = len(peak), trials.n_trials
    if min(n_features, n_trials) > MAX_SIDE:
        raise ValueError(
            f"The head takes at most {MAX_SIDE:,} features or at most {MAX_SIDE:,} trials, got "
            f"{n_features:,} and {n_trials:,}. Lower theta, the ranks or the number of blocks."
        )
    # Whitened features share one scale: principal components depend on the features' ratios.
    scale = peak.max().expand(n_features) if whiten else peak
    scale = torch.where(scale > 0, scale, 1.0)
    features: Features = StreamedFeatures(trials, scale)
    if n_features >= n_trials or trials.resident:
        X, index = trials.gather_wide()
        order = index.argsort()
        X = X.flatten(1).index_select(0, order) / scale.to(X.device)
        weights = trials.gather_weights()[order.cpu()]
        features = InMemoryFeatures.of(X.T, trials.sizes, weights).for_solver()

    if not whiten:
        weight, bias = shrinkage_lda(features)
    elif isinstance(features, InMemoryFeatures) and n_features >= n_trials:
        loadings, basis = features.centred(), trial_basis(trials.sizes, features.weights)
        weight, bias = fit_on_gram(basis, loadings, gram(loadings.T))
    else:
        weight, bias = fit_on_scatter(features, total_scatter(features))
    return Discriminant(weight / scale.to(weight.device)[:, None], bias)


def total_scatter(features: Features) -> Tensor:
    """Return the (features, features) scatter about the mean of all trials."""
    means = features.means
    return sum(features.sum(lambda Z, _: gram(Z)), (means * features.counts) @ means.T)


def trial_basis(sizes: list[int], weights: Tensor) -> InMemoryFeatures:
    """Return orthonormal features with one coordinate per trial, as a basis for `fit_on_gram`."""
    return InMemoryFeatures.of(weights.rsqrt().diag(), sizes, weights)


def fit_on_scatter(features: Features, scatter: Tensor) -> Discriminant:
    """Fit the whitening head, given the features' centred scatter."""
    axes = PrincipalAxes.of(scatter).whitening()
    axes = axes.index_select(1, _select_components(features, axes))
    weight, bias = shrinkage_lda(features.project(axes))
    return Discriminant(axes @ weight, bias)


def fit_on_gram(basis: InMemoryFeatures, loadings: Tensor, products: Tensor) -> Discriminant:
    """Fit the whitening head on features that outnumber the dimensions which they span.

    The centred features are `loadings @ basis`, where `basis` has orthonormal rows over the
    trials, and `products` is `loadings.T @ loadings`.
    """
    values, axes = PrincipalAxes.of(products)
    kept = _select_components(basis, axes)
    values, axes = values.index_select(0, kept), axes.index_select(1, kept)
    weight, bias = shrinkage_lda(basis.project(axes))
    return Discriminant(loadings @ (axes @ (weight / values[:, None])), bias)


def shrinkage_lda(features: Features) -> Discriminant:
    """Fit LDA as scikit-learn does: each class's correlations get their own Ledoit-Wolf weight."""
    counts, means = features.counts, features.means
    n_trials = sum(features.sizes)
    priors = counts / counts.sum()
    if len(means) == 0:
        return Discriminant(means, priors.log())
    variances = torch.stack(features.sum(lambda Z, _: torch.linalg.vecdot(Z, Z)))
    total = variances.sum(0) + means.square() @ counts
    varies = variances > 1e-24 * total.max()
    gains = torch.where(varies, variances.reciprocal(), 0.0)
    fourths = features.fourth_moments(gains)

    in_memory = (
        features if isinstance(features, InMemoryFeatures) and len(means) > n_trials else None
    )
    if in_memory:  # the smaller Gram matrix has the same norm
        norms = [S.square().sum() for S in in_memory.sum(lambda Z, c: (Z.T * gains[c]) @ Z)]
    else:
        scatters = features.sum(lambda Z, _: gram(Z))
        norms = [gains[c].dot(S.square().mv(gains[c])) for c, S in enumerate(scatters)]
    # With unit variances, the trace is the number of features that vary.
    trace = varies.sum(1, dtype=counts.dtype)
    shrinkage = ledoit_wolf(
        trace, torch.stack(norms), torch.stack(fourths), counts, trace.clamp(min=1)
    )
    # The ridge keeps the system solvable if a feature has no within-class variance.
    target = shrinkage @ variances + NULL * total
    target = torch.where(total > 1e-24 * total.max(), target, 1.0)

    if in_memory:
        Z = torch.cat(in_memory.sum(lambda Z, c: Z * (1 - shrinkage[c]) ** 0.5), 1)
        weight = _solve_low_rank(target, Z, means)
    else:
        pooled = target.diag()
        for c, S in enumerate(scatters):
            pooled = pooled.addcmul(S, 1 - shrinkage[c])
        weight = torch.linalg.solve_ex(pooled, means)[0]
    weight = weight * counts.sum()
    return Discriminant(weight, priors.log() - (means * weight).sum(0) / 2)


def _select_components(features: Features, axes: Tensor) -> Tensor:
    """Return the indices of the components with F > 1, or else of the best one.

    Each component, a column of `axes`, must have a total scatter of 1.
    """
    counts = features.counts
    between = (axes.T @ features.means).square() @ counts
    kept = (between > (len(counts) - 1) / (counts.sum() - 1)).nonzero()[:, 0]
    return kept if len(kept) or not len(between) else between.argmax()[None]


def _solve_low_rank(diagonal: Tensor, Z: Tensor, right: Tensor) -> Tensor:
    """Solve `(diag(diagonal) + Z Z') x = right` by Woodbury's identity."""
    scaled = Z / diagonal[:, None]
    inner = Z.T @ scaled
    inner.diagonal().add_(1)
    return right / diagonal[:, None] - scaled @ torch.linalg.solve(inner, scaled.T @ right)
