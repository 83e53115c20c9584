"""The head: whitening PCA, selection by F > 1, and LDA with Ledoit-Wolf shrinkage."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.features import Features, HeldFeatures, StreamedFeatures
from torch_bttda.core.regularization import ledoit_wolf
from torch_bttda.core.tensor import gram
from torch_bttda.core.whitening import NULL, PrincipalAxes
from torch_bttda.data.trials import Trials

MAX_SIDE = 20_000


class Discriminant(NamedTuple):
    """Gives the logits `centred features @ weight + bias`."""

    weight: Tensor  # (features, classes)
    bias: Tensor  # (classes,)


def fit_head(trials: Trials, *, whiten: bool) -> Discriminant:
    """Fit the head on flattened trials."""
    peak = trials.summary.peak.flatten()
    n_features, n_trials = len(peak), trials.n_trials
    if min(n_features, n_trials) > MAX_SIDE:
        raise ValueError(
            f"The head takes at most {MAX_SIDE:,} features or at most {MAX_SIDE:,} trials, got "
            f"{n_features:,} and {n_trials:,}. Lower theta, the ranks or the number of blocks."
        )
    # One scale for all if they are whitened: principal components depend on the features' ratios.
    scale = peak.max().expand(n_features) if whiten else peak
    scale = torch.where(scale > 0, scale, 1.0)
    features: Features = StreamedFeatures(trials, scale)
    if n_features >= n_trials or trials.resident:
        X, index = trials.gather_wide()
        order = index.argsort()
        X = X.flatten(1).index_select(0, order) / scale.to(X.device)
        weights = trials.gather_weights()[order.cpu()]
        features = HeldFeatures.of(X.T, trials.sizes, weights).for_solver()

    if not whiten:
        weight, bias = shrinkage_lda(features)
    elif isinstance(features, HeldFeatures) and n_features >= n_trials:
        loadings, basis = features.centred(), trial_basis(trials.sizes, features.weights)
        weight, bias = fit_on_gram(basis, loadings, gram(loadings.T))
    else:
        weight, bias = fit_on_scatter(features, total_scatter(features))
    return Discriminant(weight / scale.to(weight.device)[:, None], bias)


def total_scatter(features: Features) -> Tensor:
    """Return the features' centred scatter."""
    means = features.means
    return sum(features.sum(lambda Z, _: gram(Z)), (means * features.counts) @ means.T)


def trial_basis(sizes: list[int], weights: Tensor) -> HeldFeatures:
    """Return one coordinate per trial: the basis in which loadings are the trials themselves."""
    return HeldFeatures.of(weights.rsqrt().diag(), sizes, weights)


def fit_on_scatter(features: Features, scatter: Tensor) -> Discriminant:
    """Fit the whitening head, given the features' centred scatter."""
    axes = PrincipalAxes.of(scatter).whitening()
    axes = axes.index_select(1, _select(features, axes))
    weight, bias = shrinkage_lda(features.project(axes))
    return Discriminant(axes @ weight, bias)


def fit_on_gram(basis: HeldFeatures, loadings: Tensor, products: Tensor) -> Discriminant:
    """Fit the whitening head on features that outnumber the dimensions which they span.

    The centred features are `loadings @ basis`, where `basis` has orthonormal rows over the
    trials, and `products` is `loadings.T @ loadings`.
    """
    values, axes = PrincipalAxes.of(products)
    kept = _select(basis, axes)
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
    powers = torch.stack(features.sum(lambda Z, _: torch.linalg.vecdot(Z, Z)))
    total = powers.sum(0) + means.square() @ counts
    varies = powers > 1e-24 * total.max()
    gains = torch.where(varies, powers.reciprocal(), 0.0)
    fourths = features.fourth_moments(gains)

    held = features if isinstance(features, HeldFeatures) and len(means) > n_trials else None
    if held:  # the smaller Gram matrix has the same norm
        norms = [S.square().sum() for S in held.sum(lambda Z, c: (Z.T * gains[c]) @ Z)]
    else:
        scatters = features.sum(lambda Z, _: gram(Z))
        norms = [gains[c].dot(S.square().mv(gains[c])) for c, S in enumerate(scatters)]
    # With unit variances, the trace is the number of features that vary.
    trace = varies.sum(1, dtype=counts.dtype)
    shares = ledoit_wolf(
        trace, torch.stack(norms), torch.stack(fourths), counts, trace.clamp(min=1)
    )
    # The ridge keeps the system solvable where a feature separates the classes without noise.
    target = shares @ powers + NULL * total
    target = torch.where(total > 1e-24 * total.max(), target, 1.0)

    if held:
        Z = torch.cat(held.sum(lambda Z, c: Z * (1 - shares[c]) ** 0.5), 1)
        weight = _solve_low_rank(target, Z, means)
    else:
        pooled = target.diag()
        for c, S in enumerate(scatters):
            pooled = pooled.addcmul(S, 1 - shares[c])
        weight = torch.linalg.solve_ex(pooled, means)[0]
    weight = weight * counts.sum()
    return Discriminant(weight, priors.log() - (means * weight).sum(0) / 2)


def _select(features: Features, axes: Tensor) -> Tensor:
    """Number the components with F > 1, or else the best. Each has a total scatter of 1."""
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
