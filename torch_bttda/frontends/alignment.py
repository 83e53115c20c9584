"""The spatial map that gives one recording the channel powers and correlations of another."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import to_device, to_host, widen
from torch_bttda.data.trials import Chunk, Trials
from torch_bttda.frontends import signals
from torch_bttda.frontends.signals import Band
from torch_bttda.frontends.whitening import identity_like, inverse_root

# Added to the correlations, so that directions without variance are not blown up.
RIDGE = 0.01
# Seconds over which a trial is faded in and out.
RAMP = 0.04


class ReferenceCovariance(NamedTuple):
    """Sums over trials, in which an artefact counts no more than any other trial.

    A leading axis may keep classes or groups apart.
    """

    n_live: Tensor  # (channels,): the trials in which a channel is not flat
    log_powers: Tensor  # (channels,): over those trials
    correlations: Tensor  # (channels, channels)

    def mixed(self, shares: Tensor) -> "ReferenceCovariance":
        """Return the sum over the leading axis, with a factor for each entry."""
        return ReferenceCovariance(*(torch.tensordot(shares, to_host(part), 1) for part in self))

    @property
    def deviations(self) -> Tensor:
        """The geometric mean of each channel's deviation; 0 if it is always flat."""
        return (self.log_powers / (2 * self.n_live.clamp(min=1e-12))).exp() * (self.n_live > 0)

    @property
    def correlation(self) -> Tensor:
        """The mean correlation matrix."""
        unit = inverse_root(self.n_live)
        return self.correlations * unit * unit[:, None]


def measure_reference(
    trials: Trials, sfreq: float, band: Band, sets: Tensor | None = None
) -> ReferenceCovariance:
    """Return the levels within a band for each class, or for each of the trials' numbered sets."""
    n_channels, n_times = signal_shape(trials.shape)
    bins, like = signals.bins_around([band], n_times, sfreq), trials.example
    bins = bins if bins.start and len(bins) else range(1, n_times // 2 + 1)
    taper = to_device(signals.taper(n_times, sfreq, RAMP, RAMP), like.device, like.dtype)
    # A power per sample and per bin, whatever the length of the trials.
    taper = taper / (len(bins) * taper.square().sum()).sqrt()
    n_sets = len(trials.classes) if sets is None else int(sets.max()) + 1
    weigh = trials.weigher()

    def sums(X: Tensor, numbers: Tensor) -> list[Tensor]:
        Z = signals.spectra(X.reshape(len(X), n_channels, n_times), taper, bins).flatten(2)
        powers = Z.square().sum(2)
        Z = Z * inverse_root(powers)[..., None]
        is_live = powers > 0
        parts = is_live.to(Z.dtype), torch.where(is_live, powers, 1.0).log(), (Z @ Z.mT).flatten(1)
        members = weigh(to_device(one_hot(numbers.cpu(), n_sets), Z.device, Z.dtype)).T
        return [widen(members @ part) for part in parts]

    chunks = trials.read() if sets is None else ((X, n) for X, _, n in trials.alongside(sets))
    n_live, log_powers, products = (s.cpu() for s in trials.total(sums(*c) for c in chunks))
    return ReferenceCovariance(n_live, log_powers, products.view(n_sets, n_channels, n_channels))


def alignment(found: ReferenceCovariance, wanted: ReferenceCovariance) -> Tensor:
    """Return the (channels, channels) matrix `A` for which `A @ trials` have the wanted levels.

    It is `D_w P_w^(1/2) P_f^(-1/2) D_f^(-1)`, for the deviations `D` and the correlations `P`.
    """
    # A few trials do not span many channels, so the wanted correlations count as some trials.
    n_prior = len(found.n_live) / 32
    share = n_prior / (n_prior + float(found.n_live.max()))
    mixing = _power(wanted.correlation, 1 / 2) @ _power(
        found.correlation.lerp(wanted.correlation, share), -1 / 2
    )
    return wanted.deviations[:, None] * mixing * inverse_root(found.deviations.square())


def aligned(X: Tensor, matrix: Tensor) -> Tensor:
    """Apply an alignment, or one for each trial, to trials of any length, in their own shape."""
    n_channels = matrix.shape[-1]
    flat = X.reshape(X.shape[0], n_channels, X.shape[1:].numel() // n_channels)
    return (matrix.to(X.dtype) @ flat).reshape(X.shape)


def with_groups_aligned(trials: Trials, sfreq: float, band: Band) -> Trials:
    """Return the trials with each group aligned to the mean of the groups."""
    if trials.groups is None or len(trials.groups.unique()) == 1:
        return trials
    groups = trials.groups.unique(return_inverse=True)[1]
    pairs = torch.cat([torch.stack([g, y.cpu()]) for _, y, g in trials.alongside(groups)], 1)
    if pairs.unique(dim=1)[0].bincount().min() < 2:  # aligning one class would erase its mark
        return trials
    levels = measure_reference(trials, sfreq, band, groups)
    wanted = levels.mixed(levels.n_live.amax(1).clamp(min=1e-12).reciprocal())
    each = [alignment(ReferenceCovariance(*own), wanted) for own in zip(*levels, strict=True)]
    matrices = to_device(torch.stack(each), trials.example.device, trials.example.dtype)

    def read() -> Iterator[Chunk]:
        for X, index, own in trials.alongside(groups):
            yield aligned(X, matrices.index_select(0, own.to(X.device))), index

    return replace(trials, read=read).kept() if trials.resident else replace(trials, read=read)


def _power(correlation: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(correlation + RIDGE * identity_like(correlation))
    power: Tensor = vectors * values**exponent @ vectors.T
    return power
