"""Front ends for rhythms, which filter in space before they take the power."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_bttda.checks import is_count, is_positive, require
from torch_bttda.core.precision import single_or_better
from torch_bttda.core.tensor import PrincipalAxes, scatter
from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import HOST_CHUNK, chunk_size, free_bytes, split, to_device
from torch_bttda.data.trials import Trials
from torch_bttda.frontends import signals
from torch_bttda.frontends.base import SignalLayer, varying_entries, without_offsets
from torch_bttda.frontends.covariances import covariances, reference_filters, unmix, whitened_log
from torch_bttda.frontends.signals import Band, band_signals
from torch_bttda.frontends.whitening import ROUNDING, channel_gains, inverse_root, trial_weights
from torch_bttda.nn.base import require_fit
from torch_bttda.nn.state import Axes, State

# Hz: low and high mu, low and high beta.
BANDS = ((8.0, 11.0), (10.0, 14.0), (14.0, 21.0), (20.0, 30.0))
DELAY, MAX_DELAYED_ROWS = 1 / 64, 128
MAX_VALUES = 2**30


class _BandLayer(SignalLayer):
    """A layer on the trials' spectra, free of units and in the data's own spatial subspace."""

    parameter_names = ("filters",)

    def __init__(
        self, sfreq: float, bands: Sequence[Band], window: float | None, trainable: bool
    ) -> None:
        super().__init__(sfreq, trainable)
        require(window is None or is_positive(window), "window", "None or seconds > 0", window)
        self.bands = check_bands(bands, sfreq)
        self.window = window

    def extra_repr(self) -> str:
        state = "" if self.is_fitted else ", unfitted"
        return f"sfreq={self.sfreq:g}, bands={self.bands}, window={self.window}{state}"

    def _spectra(self, X: Tensor) -> Tensor:
        """Return (trials, 1, rank, bins, 2)."""
        X = without_offsets(self.check_input(X), self.varies)
        Z = signals.spectra(X, self.taper.to(X.dtype), self._bins(X.shape[2]))
        return mix(self.basis.to(X.dtype), Z[:, None])

    def _bins(self, n_times: int) -> range:
        return signals.bins_around(self.bands, n_times, self.sfreq)

    def _n_windows(self, n_times: int) -> int:
        return 1 if self.window is None else max(round(n_times / self.sfreq / self.window), 1)

    def _fit_spectra(self, trials: Trials, n_delays: int) -> tuple[State, Tensor, Tensor]:
        """Return the tensors that `_spectra` needs, what it gives, and the class numbers."""
        _, n_times = signal_shape(trials.shape)
        bins = self._bins(n_times)
        check_resolved(self.bands, n_times, self.sfreq)
        varies, taper = varying_entries(trials), signals.taper(n_times, self.sfreq)
        window = to_device(taper, varies.device, varies.dtype)
        Z, y = trials.map(
            lambda X: signals.spectra(without_offsets(X, varies), window, bins)
        ).gather_wide()
        basis = spatial_basis(Z)

        freqs = (bins.start + signals.steps(len(bins))) * self.sfreq / n_times
        delays = DELAY * signals.steps(min(n_delays, max(MAX_DELAYED_ROWS // len(basis), 1)))
        responses = signals.band_responses(freqs, self.bands, delays).to(Z.device)
        state = {"varies": varies, "taper": taper, "basis": basis, "responses": responses}
        return state, mix(basis, Z[:, None]), y

    def axes_of(self, state: State) -> Axes:
        n_times, n_bands = len(state["taper"]), len(self.bands)
        return {
            "varies": ("channels", "times"),
            "taper": ("times",),
            "basis": ("rank", "channels"),
            "responses": (n_bands, "delays", len(self._bins(n_times)), 2),
        }


class LogCovariances(_BandLayer):
    """Matrix logarithms of whitened covariances, by band and time window.

    They keep the phase between channels. Without delays, each band's rows are unmixed sources,
    so that the diagonal is their log power. The fit does not depend on the labels.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.
    bands : sequence of (low, high)
        In Hz. By default low and high mu, and low and high beta.
    window : float, optional
        Cut each trial into equal windows of about so many seconds. By default there is one.
    n_delays : int
        Stack so many copies of the channels, 1/64 s apart; fewer if that would give more than
        128 rows. The covariances then tell the spectrum within the band too.
    trainable : bool
        Let training change `filters`.

    Attributes
    ----------
    filters : Parameter, shape (bands, rows, rows)
        `rows` is the spatial rank of the data times the number of delays.
    """

    def __init__(
        self,
        sfreq: float,
        *,
        bands: Sequence[Band] = BANDS,
        window: float | None = None,
        n_delays: int = 1,
        trainable: bool = False,
    ) -> None:
        super().__init__(sfreq, bands, window, trainable)
        require(is_count(n_delays), "n_delays", "an integer >= 1", n_delays)
        self.n_delays = n_delays

    @single_or_better
    def forward(self, X: Tensor) -> Tensor:
        """Return (trials, bands, windows, rows, rows) for (trials, channels, times)."""
        Z = self._spectra(X)
        parts = band_signals(Z, self.responses.to(Z.dtype), self._n_windows(len(self.taper)))
        return whitened_log(covariances(parts), self.filters.to(Z.dtype)[:, None])

    def fit_state(self, trials: Trials) -> State:
        state, Z, _ = self._fit_spectra(trials, self.n_delays)
        n_windows = self._n_windows(len(state["taper"]))
        filters = [
            unmix(C)[0] if self.n_delays == 1 else reference_filters(C)
            for C in _band_covariances(Z, state["responses"], n_windows)
        ]
        return {**state, "filters": torch.cat(filters)}

    def axes_of(self, state: State) -> Axes:
        n_rows = len(state["basis"]) * state["responses"].shape[1]
        return {**super().axes_of(state), "filters": (len(self.bands), n_rows, n_rows)}


class SourcePower(_BandLayer):
    """Log power of each band's most discriminant sources, by time window.

    The sources are those of `LogCovariances`, ranked by how much of their log power's variance
    the classes explain. The result is centred on the training trials.

    Parameters
    ----------
    sfreq, bands, window, trainable
        As for `LogCovariances`, but with windows of 0.5 s by default.
    n_sources : int
        The most sources to keep in each band.

    Attributes
    ----------
    filters : Parameter, shape (bands, sources, rank)
        `filters @ basis` applies to the channels.
    basis : Tensor, shape (rank, channels)
    """

    def __init__(
        self,
        sfreq: float,
        *,
        bands: Sequence[Band] = BANDS,
        window: float | None = 0.5,
        n_sources: int = 2,
        trainable: bool = False,
    ) -> None:
        super().__init__(sfreq, bands, window, trainable)
        require(is_count(n_sources), "n_sources", "an integer >= 1", n_sources)
        self.n_sources = n_sources

    def forward(self, X: Tensor) -> Tensor:
        """Return (trials, bands, sources, windows) for (trials, channels, times)."""
        power = self.log_power(X, self._n_windows(signal_shape(require_fit(self))[1]))
        return power - self.mean.to(power.dtype)

    @single_or_better
    def log_power(self, X: Tensor, n_windows: int) -> Tensor:
        """Return the same without centring, in any number of windows."""
        Z = self._spectra(X)
        return log_power(mix(self.filters.to(Z.dtype), Z), self.responses.to(Z.dtype), n_windows)

    def fit_state(self, trials: Trials) -> State:
        state, Z, y = self._fit_spectra(trials, 1)
        filters, powers = _unmixed(Z, state["responses"])
        classes = trials.members(y) * trials.counts.rsqrt().to(Z.device)[:, None]
        explained = (classes @ powers).norm(dim=1) * inverse_root(powers.square().sum(1))
        best = explained.argsort(descending=True)[:, : self.n_sources, None]
        filters = filters.mT.gather(1, best.expand(-1, -1, filters.shape[1]))
        n_windows = self._n_windows(len(state["taper"]))
        mean = log_power(mix(filters, Z), state["responses"], n_windows).mean(0)
        return {**state, "filters": filters, "mean": mean}

    def axes_of(self, state: State) -> Axes:
        mean = (len(self.bands), "sources", self._n_windows(len(state["taper"])))
        return {**super().axes_of(state), "filters": (*mean[:2], "rank"), "mean": mean}


def check_bands(bands: Sequence[Band], sfreq: float) -> tuple[Band, ...]:
    """Return bands as plain pairs, or refuse them."""
    require(_are_bands(bands), "bands", "(low, high) pairs in Hz, with 0 < low < high", bands)
    highest = max(low for low, _ in bands)
    rule = f"above {2 * highest:g} Hz, to reach the band that starts at {highest:g} Hz"
    require(sfreq > 2 * highest, "sfreq", rule, sfreq)
    return tuple((float(low), float(high)) for low, high in bands)


def check_resolved(bands: Sequence[Band], n_times: int, sfreq: float) -> None:
    """Refuse signals so short that some band has no Fourier bin."""
    if n_times < 2 or not all(signals.bins_around([band], n_times, sfreq) for band in bands):
        raise ValueError(
            f"Trials must be long enough to resolve the bands {bands}, but {n_times} "
            f"samples at {sfreq:g} Hz are not. Check sfreq, and that time comes last."
        )


def check_room(count: int, n_rows: int) -> None:
    """Refuse more covariances than a fit should hold in memory."""
    if count * n_rows**2 > MAX_VALUES:
        raise ValueError(
            f"A band's covariances may hold at most {MAX_VALUES:,} values, but there are "
            f"{count:,} of {n_rows} x {n_rows}. Use fewer channels, trials or windows."
        )


def spatial_basis(Z: Tensor) -> Tensor:
    """Return the principal components of spectra, (rank, channels), the strongest last.

    The channels are scaled to one size first, and loud trials count less.
    """
    size = chunk_size(Z[0])
    chunks = split(Z.flatten(2), size)
    # Each trial's channels as one value of the same power, which is all that the next two read.
    sizes = torch.cat([chunk.double().square().mean(2, keepdim=True).sqrt() for chunk in chunks])
    gains = channel_gains(sizes)
    scales = trial_weights(sizes * gains[:, None]).sqrt()[:, None, None] * gains[:, None]
    pairs = zip(chunks, split(scales, size), strict=True)
    covariance = reduce(torch.add, (scatter(chunk * scale, 1) for chunk, scale in pairs))
    return PrincipalAxes.of(covariance, ROUNDING).vectors.T * gains


def _unmixed(Z: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
    filters, powers = zip(*map(unmix, _band_covariances(Z, responses, 1)), strict=True)
    return torch.cat(filters), torch.cat(powers)


def _are_bands(bands: Any) -> bool:
    try:
        return len(bands) > 0 and all(is_positive(a) and is_positive(b - a) for a, b in bands)
    except (TypeError, ValueError):
        return False


def mix(filters: Tensor, Z: Tensor) -> Tensor:
    """Apply spatial filters to spectra of shape (..., channels, bins, 2)."""
    return (filters @ Z.flatten(-2)).unflatten(-1, Z.shape[-2:])


def log_power(sources: Tensor, responses: Tensor, n_windows: int) -> Tensor:
    """Return (trials, bands, sources, windows) for spectra (trials, bands, sources, bins, 2)."""
    power = band_signals(sources, responses, n_windows).square().sum(-1)
    return (power.mT + 1e-4).log()  # whitened sources have a power near 1


def _band_covariances(Z: Tensor, responses: Tensor, n_windows: int) -> Iterator[Tensor]:
    """Yield covariances (bands, trials x windows, rows, rows), for as many bands as go at once."""
    n_rows = Z.shape[2] * responses.shape[1]
    check_room(len(Z) * n_windows, n_rows)
    n_values = len(Z) * n_windows * n_rows**2
    # Unmixing passes over some ten copies many times, which on a CPU should stay in its cache.
    room = HOST_CHUNK if Z.is_cpu else min(free_bytes(Z.device) / 80, MAX_VALUES / 8)
    for bands in split(responses, max(1, int(room // n_values))):
        chunks = split(Z, max(chunk_size(Z[0]) // (len(bands) * responses.shape[1]), 1))
        parts = [covariances(band_signals(chunk, bands, n_windows)) for chunk in chunks]
        yield torch.cat(parts).transpose(0, 1).flatten(1, 2).contiguous()
