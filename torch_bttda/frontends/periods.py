"""Covariances of rhythms in one period of a trial, for trials of any length."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_bttda.checks import is_count, is_positive, require
from torch_bttda.core.precision import single_or_better
from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import HOST, chunk_size, split, to_device
from torch_bttda.data.trials import WIDE_COPIES, Trials
from torch_bttda.frontends import signals
from torch_bttda.frontends.bands import (
    BANDS,
    DELAY,
    check_bands,
    check_resolved,
    check_room,
    log_power,
    mix,
    spatial_basis,
)
from torch_bttda.frontends.base import SignalLayer, check_window, varying_entries, without_offsets
from torch_bttda.frontends.covariances import covariances, reference_filters
from torch_bttda.frontends.signals import Band
from torch_bttda.nn.state import Axes, State

# Seconds over which a period is faded in and out, which keeps mains hum out of the bands.
RAMP = 0.04


class BandCovariances(SignalLayer):
    """Each band's covariance in one period of the trial, whitened by the training trials' mean.

    A window of another length than those trials has no known onset, so all of it is read. The
    fit does not depend on the labels.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.
    bands : sequence of (low, high)
        In Hz. By default low and high mu, and low and high beta.
    period : (start, stop)
        In seconds from the first sample; a `stop` of None is the end. It starts at the middle
        of the trial at the latest.
    n_components : int, optional
        Keep only so many of the channels' principal components.
    n_delays : int
        Stack so many copies of them, 1/64 s apart, to tell the spectrum within a band too.

    Attributes
    ----------
    basis : Tensor, shape (rank, channels)
    filters : Parameter, shape (bands, rows, rows)
        The whitening. `rows` is `rank * n_delays`.

    Examples
    --------
    >>> from torch_bttda import BandCovariances, simulate
    >>> data = simulate.motor_imagery(40, 8)
    >>> BandCovariances(data.sfreq).fit(data.X, data.y)(data.X[:, :, :128]).shape
    torch.Size([40, 4, 8, 8])
    """

    parameter_names = ("filters",)

    def __init__(
        self,
        sfreq: float,
        *,
        bands: Sequence[Band] = BANDS,
        period: tuple[float, float | None] = (0.0, None),
        n_components: int | None = None,
        n_delays: int = 1,
    ) -> None:
        super().__init__(sfreq)
        self.bands = check_bands(bands, sfreq)
        rule = "(start, stop) in seconds, with 0 <= start < stop, or a stop of None"
        require(_is_period(period), "period", rule, period)
        rule = "None or an integer >= 1"
        require(n_components is None or is_count(n_components), "n_components", rule, n_components)
        require(is_count(n_delays), "n_delays", "an integer >= 1", n_delays)
        self.period, self.n_components, self.n_delays = period, n_components, n_delays

    def extra_repr(self) -> str:
        state = "" if self.is_fitted else ", unfitted"
        return f"sfreq={self.sfreq:g}, bands={self.bands}, period={self.period}{state}"

    @single_or_better
    def forward(self, X: Tensor) -> Tensor:
        """Return (trials, bands, rows, rows) for (trials, channels, times)."""
        X = check_window(self, X, self.sfreq)
        X = X.reshape(X.shape[0], *signal_shape(X.shape[1:]))
        if X.shape[2] == self.varies.shape[1]:
            span = self._span(X.shape[2])
            X = without_offsets(X[..., span], self.varies[:, span])
            taper, responses = self.taper.to(X.dtype), self.responses.to(X.dtype)
        else:
            taper, responses = self._filter_bank(X.shape[2], X)
        C = _covariances(self._spectra(X, taper), self.basis.to(X.dtype), responses)
        filters = self.filters.to(X.dtype)
        return filters.mT @ C @ filters

    @single_or_better
    def log_power(self, X: Tensor, sources: Tensor, n_steps: int) -> Tensor:
        """Return the log power of some sources over whole trials, (trials, bands, sources, steps).

        `sources`, (bands, rows, sources), are directions in the whitened space, without delays.
        """
        require(self.n_delays == 1, "n_delays", "1 for log_power", self.n_delays)
        X = without_offsets(self.check_input(X), self.varies)
        taper, responses = self._filter_bank(X.shape[2], X)
        filters = (self.filters.to(X.dtype) @ sources.to(X.dtype)).mT @ self.basis.to(X.dtype)
        return log_power(mix(filters, self._spectra(X, taper)[:, None]), responses, n_steps)

    def fit_state(self, trials: Trials) -> State:
        return fit_covariances(self, trials, varying_entries(trials))[0]

    def axes_of(self, state: State) -> Axes:
        span = self._span(state["varies"].shape[1])
        n_times, n_rows = span.stop - span.start, len(state["basis"]) * self.n_delays
        n_bins = len(signals.bins_around(self.bands, n_times, self.sfreq))
        return {
            "varies": ("channels", "times"),
            "taper": (n_times,),
            "basis": ("rank", "channels"),
            "responses": (len(self.bands), self.n_delays, n_bins, 2),
            "filters": (len(self.bands), n_rows, n_rows),
        }

    def _span(self, n_times: int) -> slice:
        start, stop = self.period
        end = n_times if stop is None else min(round(stop * self.sfreq), n_times)
        return slice(min(round(start * self.sfreq), n_times // 2), end)

    def _filter_bank(self, n_times: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the taper and the bands' responses for so many samples."""
        check_resolved(self.bands, n_times, self.sfreq)
        bins = signals.bins_around(self.bands, n_times, self.sfreq)
        freqs = (bins.start + signals.steps(len(bins))) * self.sfreq / n_times
        responses = signals.band_responses(freqs, self.bands, DELAY * signals.steps(self.n_delays))
        taper = signals.taper(n_times, self.sfreq, RAMP, RAMP)
        # With this scale, a covariance is a power per sample whatever the length.
        taper = taper / (n_times * taper.square().sum()).sqrt()
        device, dtype = like.device, like.dtype
        return to_device(taper, device, dtype), to_device(responses, device, dtype)

    def _spectra(self, X: Tensor, taper: Tensor) -> Tensor:
        return signals.spectra(X, taper, signals.bins_around(self.bands, X.shape[2], self.sfreq))


def fit_covariances(layer: BandCovariances, trials: Trials, varies: Tensor) -> tuple[State, Tensor]:
    """Return a layer's state, and its output for the trials in the order in which they came."""
    span = layer._span(varies.shape[1])
    taper, responses = layer._filter_bank(span.stop - span.start, varies)

    def spectra(X: Tensor) -> Tensor:
        X = X.reshape(len(X), *varies.shape)[..., span]
        return layer._spectra(without_offsets(X, varies[:, span]), taper)

    mapped = replace(trials, resident=False).map(spectra)  # so that they are not kept twice
    Z = mapped.gather(mapped.sums_device if mapped.has_room(WIDE_COPIES * 8) else HOST)[0]
    basis = spatial_basis(Z)[-(layer.n_components or Z.shape[1]) :]
    check_room(len(Z), len(basis) * layer.n_delays)
    size = max(chunk_size(Z[0]) // (len(responses) * layer.n_delays), 1)
    narrow = [to_device(part, Z.device, varies.dtype) for part in (basis, responses)]
    C = torch.cat([_covariances(chunk, *narrow) for chunk in split(Z, size)])
    filters = reference_filters(C.transpose(0, 1).double()).to(C.dtype)
    state = {"varies": varies, "taper": taper, "basis": basis, "responses": responses}
    return {**state, "filters": filters}, filters.mT @ C @ filters


def _covariances(Z: Tensor, basis: Tensor, responses: Tensor) -> Tensor:
    return covariances(signals.band_signals(mix(basis, Z[:, None]), responses, 1)[:, :, 0])


def _is_period(period: tuple[float, float | None]) -> bool:
    try:
        start, stop = period
        return (start == 0 or is_positive(start)) and (stop is None or is_positive(stop - start))
    except (TypeError, ValueError):
        return False
