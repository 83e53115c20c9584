"""The noise model: a Kronecker product of one covariance for each mode, robust to artefacts.

The covariances are those of the trials around their grand mean, and so use no labels. For a linear
discriminant that makes no difference, and every inner fold can share them without a leak.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.auto.folds import (
    N_FOLDS,
    Columns,
    FoldAssignment,
    Locator,
    joined,
    squared_norms,
    weighted_median,
    with_sample_weights,
)
from torch_bttda.core.regularization import oas
from torch_bttda.core.tensor import Factors, multiply, reciprocal, scatter, spectrum
from torch_bttda.data.devices import to_device, to_host, widen
from torch_bttda.data.trials import CACHED_VALUES, Trials

# A mode's correlations are shrunk by LEAST + SLOPE * size / fibres, up to MOST.
LEAST_SHRINKAGE, SHRINKAGE_SLOPE, MOST_SHRINKAGE = 0.02, 6.0, 0.5
# Shrinkage would bury the EEG under drift or common-mode noise that has nearly all of a mode's
# variance. So up to two leading components are first scaled down to DOMINANCE times the variance of
# all the others, but no further than rounding error allows.
N_DOMINANT, DOMINANCE, MAX_ATTENUATION = 2, 4.0, 1e6
# All modes are updated from the same pass, and each would remove the correlations that they share.
# So the first update takes only this power of the whitening.
DAMPING = 0.6
# Simultaneous updates of three modes or more converge slowly. But each step is a pass, so only
# trials that are few enough to be kept in memory get more steps, wherever they come from.
N_STEPS, N_STEPS_IF_CACHED = 2, 4
# Whitening one mode may uncover a dominant component in another. So the steps go on until no mode's
# attenuation has changed by this factor in the last two.
SETTLED, MAX_STEPS = 1.5, 10
# The correction for leverage grows without bound near 1, where it is no longer accurate.
MAX_LEVERAGE = 0.95
# The first pass is repeated, at most so often, while artefacts displace the mean that it starts at.
MAX_RESTARTS = 4
# Trials whose squared distance from the mean is less, relative to the peak, do not differ from it.
SAME = 1e-26


class ModeNoise(NamedTuple):
    """One mode's noise, as deviations and the spectrum of the correlations.

    Attributes
    ----------
    deviations : Tensor, shape (D,)
        0 for entries that never vary.
    values, vectors : Tensor, shapes (D,) and (D, D)
        The spectrum of the correlations after `gains` have scaled dominant components down.
    gains : Tensor, shape (D,)
        The factor of each eigenvector's amplitude. All are 1 unless a component is dominant.
    shrinkage, n_fibres : float
    """

    deviations: Tensor
    values: Tensor
    vectors: Tensor
    gains: Tensor
    shrinkage: float
    n_fibres: float

    @classmethod
    def of(cls, S: Tensor, n_fibres: float, rounding: float) -> "ModeNoise":
        """Return the noise of a mode's scatter."""
        variances = S.diagonal()
        deviations = torch.where(variances > rounding**2 * variances.max(), variances, 0.0).sqrt()
        scales, size = reciprocal(deviations), deviations.count_nonzero().double()
        measured, vectors = spectrum(S * scales * scales[:, None])
        rest = measured[min(N_DOMINANT, int(size) // 4) :].sum()
        limit = (DOMINANCE * rest).clamp(min=size / MAX_ATTENUATION)
        gains = (limit / measured).clamp(max=1).sqrt()
        gains *= (measured.sum() / (measured * gains**2).sum()).sqrt()
        values = measured * gains**2
        # The rule is stronger than OAS on correlated modes, where OAS counts every fibre as an
        # independent sample. On uncorrelated modes OAS is the stronger, and rightly so.
        by_rule = min(LEAST_SHRINKAGE + SHRINKAGE_SLOPE * len(S) / n_fibres, MOST_SHRINKAGE)
        by_oas = oas(values.sum(), values.square().sum(), S.new_tensor(n_fibres), size)
        return cls(deviations, values, vectors, gains, max(by_rule, float(by_oas)), n_fibres)

    @property
    def attenuation(self) -> float:
        """The factor by which the leading component's variance is scaled down. Mostly it is 1."""
        return float(self.gains[-1] / self.gains[0]) ** 2

    @property
    def correlations(self) -> Tensor:
        """The correlations before shrinkage, (D, D)."""
        return self._matrix(self.values)

    @property
    def leverage(self) -> float:
        """The share by which the whitening shrinks its own fibres more than new ones."""
        return min((1 - self.shrinkage) * self.whitened_trace(1.0) / self.n_fibres, MAX_LEVERAGE)

    def shrunk(self, power: float) -> Tensor:
        """Return a power of the shrunk correlations, (D, D)."""
        return self._matrix(self._shrunk_values() ** power)

    def whitening(self, power: float) -> Tensor:
        """Return the symmetric whitening of the z-scored mode, or a power of it, as filters."""
        of_correlations = self._matrix(self.gains * self._shrunk_values() ** (-power / 2))
        return of_correlations * reciprocal(self.deviations)[:, None]

    def whitened_trace(self, power: float) -> float:
        """Return the trace of the mode's scatter after `whitening(power)`."""
        return float((self.values / self._shrunk_values() ** power).sum())

    def _shrunk_values(self) -> Tensor:
        return self.values * (1 - self.shrinkage) + self.shrinkage

    def _matrix(self, values: Tensor) -> Tensor:
        return (self.vectors * values) @ self.vectors.T


class WhitenedTrials(NamedTuple):
    """The trials with their noise model, robust weights and folds. Tensors are on the host.

    Attributes
    ----------
    trials : Trials
    locator : Locator
    robust_weights : Tensor, shape (trials,)
        The weight of each trial, by the indices of `locator`. It is 1 for the median trial.
    modes : list of ModeNoise
    whitening : list of Tensor, shape (D_k, D_k)
        The filters after which the noise has a variance of about 1 in every direction.
    mean : Tensor, shape (D1, ..., DK)
        The weighted mean of all trials.
    sums, counts : Tensor, shapes (folds, classes, D1, ..., DK) and (folds, classes)
        The weighted sums of the trials less `mean`, and the sums of the weights.
    """

    trials: Trials
    locator: Locator
    robust_weights: Tensor
    modes: list[ModeNoise]
    whitening: list[Tensor]
    mean: Tensor
    sums: Tensor
    counts: Tensor


class _Estimate(NamedTuple):
    """Where a step starts. Whitened by it, the median trial has a mean square of about 1."""

    mean: Tensor
    modes: list[ModeNoise]
    whitening: list[Tensor]  # of trials whose first mode has been multiplied by `gains`
    gains: Tensor

    @property
    def filters(self) -> list[Tensor]:
        """The whitening of the trials as they are."""
        return [self.gains[:, None] * self.whitening[0], *self.whitening[1:]]

    @property
    def inverse(self) -> list[Tensor]:
        """What undoes `whitening`. Entries that never vary make it singular, and stay zero."""
        return [
            torch.linalg.inv(L + (mode.deviations == 0).double().diag()) * (mode.deviations > 0)
            for L, mode in zip(self.whitening, self.modes, strict=True)
        ]


def whiten(trials: Trials) -> WhitenedTrials:
    """Estimate the noise model by the flip-flop algorithm, with one pass for each step."""
    is_small = trials.n_trials * trials.example.numel() <= CACHED_VALUES
    n_steps = N_STEPS_IF_CACHED if is_small and len(trials.shape) > 2 else N_STEPS
    if n_steps > N_STEPS and not trials.resident:
        trials = trials.kept()
    locator, estimate = _first_estimate(trials)
    attenuations = [[1.0] * len(trials.shape), [mode.attenuation for mode in estimate.modes]]
    for step in range(2, MAX_STEPS + 1):
        data, estimate = _next_estimate(trials, locator, estimate)
        attenuations.append([mode.attenuation for mode in estimate.modes])
        by_mode = zip(*attenuations[-3:], strict=True)
        if step >= n_steps and all(max(recent) < SETTLED * min(recent) for recent in by_mode):
            break
        if step == N_STEPS and is_small and not trials.resident:
            # The copy may be in another order than the first pass, so it cannot count as resident.
            trials = replace(trials.kept(), resident=False)
    return data


def _next_estimate(
    trials: Trials, locator: Locator, last: _Estimate
) -> tuple[WhitenedTrials, _Estimate]:
    """Measure the robust weights and every mode's scatter, on trials that `last` whitens."""
    n_classes, origin = len(trials.sizes), trials.like(last.mean)
    filters = [trials.like(L) for L in last.filters]
    columns = Columns()

    def measure() -> Iterator[list[Tensor]]:
        # In place: with large trials, a chunk is smaller than these sums.
        size = N_FOLDS * n_classes, origin.numel()
        sums = torch.zeros(size, dtype=torch.float64, device=trials.sums_device)
        scatters = [sums.new_zeros(D, D) for D in trials.shape]
        for chunk in locator.read(trials):
            centred = chunk.X - origin
            E = multiply(centred, filters, start=1)
            robust = (squared_norms(E) / origin.numel()).clamp(min=1).reciprocal()
            weights, cells = chunk.sample_weights * robust, chunk.folds * n_classes + chunk.classes
            columns.append(chunk.indices, cells, chunk.sample_weights, robust)
            sums.index_add_(0, cells.to(sums.device), widen(weighted(centred.flatten(1), weights)))
            E = weighted(E, weights.sqrt())
            scatters = [S + widen(scatter(E, k + 1)) for k, S in enumerate(scatters)]
        yield [sums, *scatters]

    sums, *scatters = (total.cpu() for total in trials.total(measure()))
    indices, cells, sample_weights, robust = columns.gathered(trials)
    # The median trial counts in full, even if the last estimate was too low for its power.
    typical = weighted_median(robust, sample_weights)
    weights = sample_weights * robust / typical
    by_trial = robust.new_zeros(len(locator.assignment.folds))
    by_trial[indices] = robust / typical

    modes, whitening = _flip_flop_step(trials, scatters, last.inverse, 1.0)
    variance = scatters[0].trace() / (typical * sample_weights.sum() * origin.numel())
    whitening[0] = whitening[0] / variance.sqrt()

    sums, counts = sums / typical, cells.bincount(weights, len(sums))
    shift = sums.sum(0) / counts.sum()
    estimate = _Estimate(to_host(origin) + shift.view(trials.shape), modes, whitening, last.gains)
    data = WhitenedTrials(
        trials,
        locator,
        by_trial,
        modes,
        estimate.filters,
        estimate.mean,
        sums=sums.addr_(counts, shift, alpha=-1).view(N_FOLDS, n_classes, *trials.shape),
        counts=counts.view(N_FOLDS, n_classes),
    )
    return data, estimate


def _first_estimate(trials: Trials) -> tuple[Locator, _Estimate]:
    """Estimate the mean and the covariances from trials that are scaled to unit length.

    That bounds the influence of any trial, before anything is known of their typical power.
    """
    # Each slice of the first mode may have its own unit, as channels of different types do.
    summarised = joined(trials)
    peak = summarised.summary.peak.reshape(trials.shape[0], -1).amax(1)
    gains = reciprocal(torch.where(peak > torch.finfo(trials.example.dtype).tiny, peak, 0.0))
    scale, mean = gains.view(-1, *[1] * (len(trials.shape) - 1)), summarised.mean
    for _ in range(MAX_RESTARTS + 1):
        locator, shift, scatters, median = _spatial_sign_pass(trials, mean, scale)
        mean = mean + shift * reciprocal(scale)
        if shift.square().sum() <= median / 4:
            break
    identities = [torch.eye(D, dtype=torch.float64) for D in trials.shape]
    modes, whitening = _flip_flop_step(trials, scatters, identities, DAMPING)
    whitening[0] = whitening[0] * math.sqrt(mean.numel() / median)
    return locator, _Estimate(mean, modes, whitening, gains)


def _spatial_sign_pass(
    trials: Trials, mean: Tensor, scale: Tensor
) -> tuple[Locator, Tensor, list[Tensor], float]:
    """Pass over `(trial - mean) * scale`, weighting each trial by 1 over its squared norm.

    Returns the locator, the weighted mean and mode scatters, and the median squared norm.
    """
    origin, gain = trials.like(mean), trials.like(scale)
    columns = Columns()

    def measure() -> Iterator[list[Tensor]]:
        total = torch.zeros(origin.numel(), dtype=torch.float64, device=trials.sums_device)
        scatters = [total.new_zeros(D, D) for D in trials.shape]
        for X, classes, sample_weights in with_sample_weights(trials):
            E = (X - origin).mul_(gain)
            distances = squared_norms(E)
            roots = (sample_weights / distances).sqrt().masked_fill_(distances < SAME, 0)
            columns.append(distances, classes, sample_weights, roots)
            E = weighted(E, roots)
            total += widen(trials.like(roots) @ E.flatten(1))
            scatters = [S + widen(scatter(E, k + 1)) for k, S in enumerate(scatters)]
        yield [total.view(trials.shape), *scatters]

    total, *scatters = (total.cpu() for total in trials.total(measure()))
    distances, classes, sample_weights, roots = columns.gathered(trials)
    if not roots.any():
        raise ValueError(f"X must vary between trials, but all {trials.n_trials} are the same.")
    median = weighted_median(distances[roots > 0], sample_weights[roots > 0])
    assignment = FoldAssignment.of(distances, classes, trials.gather_groups(), N_FOLDS)
    locator = Locator(origin, gain, assignment)
    return locator, total / roots.square().sum(), scatters, median


def _flip_flop_step(
    trials: Trials, scatters: Factors, inverse: Factors, power: float
) -> tuple[list[ModeNoise], list[Tensor]]:
    """Return each mode's noise and its new whitening, from the scatters of whitened trials.

    `inverse` undoes the whitening of each mode. The new one keeps the trace of the scatter.
    """
    n_values = float(trials.counts.sum()) * math.prod(trials.shape)
    rounding = max(torch.finfo(trials.example.dtype).eps, math.sqrt(SAME))
    modes, whitening = [], []
    for whitened, A in zip(scatters, inverse, strict=True):
        modes.append(noise := ModeNoise.of(A.T @ whitened @ A, n_values / len(A), rounding))
        scale = (whitened.trace() / noise.whitened_trace(power)).sqrt()
        whitening.append(scale * noise.whitening(power))
    return modes, whitening


def weighted(X: Tensor, factors: Tensor) -> Tensor:
    """Multiply each trial by its factor, which is on the host."""
    return X * to_device(factors, X.device, X.dtype).view(-1, *[1] * (X.ndim - 1))
