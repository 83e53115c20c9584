"""A recording's reference covariance, and the spatial map that gives it another recording's."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.core.tensor import matrix_power
from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import to_device, to_host, widen
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.signals import Band, FilterBank
from torch_bttda.frontends.whitening import identity_like, inverse_root

# Added to the correlations, so that directions without variance are not blown up.
RIDGE = 0.01
# The fewest trials from which a reference is taken by itself.
MIN_TRIALS = 8


class ReferenceCovariance(NamedTuple):
    """A robust mean covariance, as sums over trials of log powers and of correlations.

    An artefact weighs no more in these sums than any other trial. A leading axis may keep classes
    or groups apart.

    Attributes
    ----------
    n_live : Tensor, shape (channels,)
        The number of trials in which each channel is not flat.
    log_powers : Tensor, shape (channels,)
        The sum of each channel's log power over those trials.
    correlations : Tensor, shape (channels, channels)
        The sum of the trials' correlation matrices.
    """

    n_live: Tensor
    log_powers: Tensor
    correlations: Tensor

    def mixed(self, shares: Tensor) -> "ReferenceCovariance":
        """Return the sum over the leading axis, weighted by `shares`."""
        return ReferenceCovariance(*(torch.tensordot(shares, to_host(part), 1) for part in self))

    def plus(self, other: "ReferenceCovariance", weight: float) -> "ReferenceCovariance":
        """Return the sums with those of other trials, each of which counts as `weight`."""
        return ReferenceCovariance(*(a + weight * b for a, b in zip(self, other, strict=True)))

    def like(self, other: "ReferenceCovariance", *, scaled: bool = False) -> "ReferenceCovariance":
        """Return the sums for the channels that are live in other trials, and at their scale."""
        is_live = (self.n_live > 0) & (other.n_live > 0)
        gain = (other.deviations / self.deviations)[is_live].log().mean() if scaled else 0
        log_powers = (self.log_powers + 2 * gain * self.n_live) * is_live
        correlations = self.correlations * is_live * is_live[:, None]
        return ReferenceCovariance(self.n_live * is_live, log_powers, correlations)

    def times(self, factor: float) -> "ReferenceCovariance":
        """Return the sums of the same trials, multiplied by a factor."""
        return self._replace(log_powers=self.log_powers + 2 * math.log(factor) * self.n_live)

    def filled_up(self, other: "ReferenceCovariance", n_trials: float) -> "ReferenceCovariance":
        """Return the sums of `n_trials`, filled up to `MIN_TRIALS` with another's mean trial.

        Aligning a single trial to itself would erase its class.
        """
        return self.plus(other.like(self, scaled=True), max(MIN_TRIALS - n_trials, 0))

    def whitening(self) -> Tensor:
        """Return the (channels, channels) matrix that turns this covariance into the identity.

        The factor undoes that of `FilterBank.spectra`, so that white noise gets a variance of 1.
        """
        gains = inverse_root(self.deviations.square())
        return 2 * matrix_power(self.correlation, -1 / 2, RIDGE) * gains

    @property
    def deviations(self) -> Tensor:
        """The geometric mean of each channel's standard deviation; 0 if it is always flat."""
        return (self.log_powers / (2 * self.n_live.clamp(min=1e-12))).exp() * (self.n_live > 0)

    @property
    def correlation(self) -> Tensor:
        """The mean correlation matrix."""
        unit = inverse_root(self.n_live)
        return self.correlations * unit * unit[:, None]


def measure_reference(
    trials: Trials, sfreq: float | None, band: Band | None, *, by_group: bool = False
) -> ReferenceCovariance:
    """Return each class's reference covariance within a frequency band, in float64 on the host.

    `by_group`, the leading axis is over the groups instead. Without a band, it takes all
    frequencies but the offset.
    """
    n_channels, n_times = signal_shape(trials.shape)
    bank = FilterBank([band or (0, 0)], n_times, sfreq or n_times)
    if not (bank.bins and bank.bins.start):  # there is no band, or the trials are too short for it
        bank.bins = range(1, n_times // 2 + 1)
    taper = trials.like(bank.taper())
    # A power per sample and per bin, whatever the length of the trials.
    taper = taper / (len(bank.bins) * taper.square().sum()).sqrt()
    sets, labels = (trials.groups, trials.group_labels) if by_group else (None, trials.classes)
    n_sets = len(labels)  # type: ignore[arg-type]
    weigh = trials.weigher()

    def sums(X: Tensor, set_indices: Tensor) -> list[Tensor]:
        Z = bank.spectra(X.reshape(len(X), n_channels, n_times), taper).flatten(2)
        powers = Z.square().sum(2)
        Z = Z * inverse_root(powers)[..., None]
        is_live = powers > 0
        parts = is_live.to(Z.dtype), torch.where(is_live, powers, 1.0).log(), (Z @ Z.mT).flatten(1)
        membership = weigh(to_device(one_hot(set_indices.cpu(), n_sets), Z.device, Z.dtype)).T
        return [widen(membership @ part) for part in parts]

    chunks = trials.read() if sets is None else ((X, n) for X, _, n in trials.alongside(sets))
    n_live, log_powers, products = (s.cpu() for s in trials.total(sums(*c) for c in chunks))
    return ReferenceCovariance(n_live, log_powers, products.view(n_sets, n_channels, n_channels))


def alignment_matrix(source: ReferenceCovariance, target: ReferenceCovariance) -> Tensor:
    """Return the (channels, channels) `A` that gives `A @ trials` the target's covariance.

    It is `D_t P_t^(1/2) P_s^(-1/2) D_s^(-1)`, for the standard deviations `D` and the correlation
    matrices `P` of the source and the target. A channel that is flat in the source is not read, and
    becomes its linear regression on the others, as they are correlated in the target.
    """
    whitening, colouring = _whitening_and_colouring(source, target)
    return target.deviations[:, None] * colouring @ whitening


def lost_variance(source: ReferenceCovariance, target: ReferenceCovariance) -> Tensor:
    """Return the (channels, channels) map to signals like those that alignment cannot restore.

    From the source's live channels it makes signals in its flat ones, with the covariance that the
    regression leaves unexplained.
    """
    whitening, colouring = _whitening_and_colouring(source, target)
    is_lost, matrix = (source.n_live == 0) & (target.n_live > 0), 0 * target.correlation
    if is_lost.any() and len(whitening):
        residual = (target.correlation - colouring @ colouring.T)[is_lost][:, is_lost]
        rows = torch.arange(len(residual), device=matrix.device) % len(whitening)
        matrix[is_lost] = matrix_power(residual, 1 / 2) @ whitening[rows]
    return target.deviations[:, None] * matrix


def _whitening_and_colouring(
    source: ReferenceCovariance, target: ReferenceCovariance
) -> tuple[Tensor, Tensor]:
    """Return the maps from the source to white signals, and from those to the target's z-scores."""
    is_live, wanted = (source.n_live > 0) & (target.n_live > 0), target.correlation
    # A few trials do not span many channels, so the correlations are shrunk to the target's.
    n_prior = len(source.n_live) / 32
    found = source.correlation.lerp(wanted, n_prior / (n_prior + float(source.n_live.max())))
    gains = inverse_root(source.deviations.square()).diag()[is_live]
    covariances = (wanted + RIDGE * identity_like(wanted))[:, is_live]
    return (
        matrix_power(found[is_live][:, is_live], -1 / 2, RIDGE) @ gains,
        covariances @ matrix_power(wanted[is_live][:, is_live], -1 / 2, RIDGE),
    )


def aligned(X: Tensor, matrix: Tensor) -> Tensor:
    """Apply one alignment, or one for each trial, to trials of any length. Keeps their shape."""
    n_channels = matrix.shape[-1]
    flat = X.reshape(X.shape[0], n_channels, X.shape[1:].numel() // n_channels)
    return (matrix.to(X.dtype) @ flat).reshape(X.shape)
