"""Front ends for rhythms, which filter in space before they take the power."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_bttda.checks import is_count, is_positive, require
from torch_bttda.core.precision import single_or_better
from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import HOST_CHUNK, chunk_size, free_bytes, split, to_device
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.base import SignalLayer, varying_entries, without_offsets
from torch_bttda.frontends.covariances import (
    MAX_VALUES,
    check_room,
    covariances,
    reference_filters,
    unmix,
    whitened_log,
)
from torch_bttda.frontends.signals import (
    BANDS,
    Band,
    FilterBank,
    band_signals,
    check_bands,
    filter_spatially,
    log_band_power,
)
from torch_bttda.frontends.whitening import (
    inverse_root,
    spatial_basis,
)
from torch_bttda.nn.base import require_fit
from torch_bttda.nn.state import Axes, State

# The seconds over which the taper rises and falls. It rises slowly, since imagery starts slowly.
ONSET, OFFSET = 1.0, 0.1
MAX_DELAYED_ROWS = 128


class _BandLayer(SignalLayer):
    """The base of layers that read the trials' spectra, in the channels' principal components."""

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
        """Return the principal components' Fourier coefficients, (trials, 1, rank, bins, 2)."""
        X = without_offsets(self.check_input(X), self.varies)
        Z = self._filter_bank(X.shape[2]).spectra(X, self.taper.to(X.dtype))
        return filter_spatially(self.basis.to(X.dtype), Z[:, None])

    def _filter_bank(self, n_times: int) -> FilterBank:
        return FilterBank(self.bands, n_times, self.sfreq)

    def _n_windows(self, n_times: int) -> int:
        return 1 if self.window is None else max(round(n_times / self.sfreq / self.window), 1)

    def _fit_spectra(self, trials: Trials, n_delays: int) -> tuple[State, Tensor, Tensor]:
        """Return the state that `_spectra` needs, its output for the trials, and their classes."""
        _, n_times = signal_shape(trials.shape)
        bank = self._filter_bank(n_times)
        bank.require_resolved()
        varies, taper = varying_entries(trials), bank.taper(ONSET, OFFSET)
        window = to_device(taper, varies.device, varies.dtype)
        Z, y = trials.map(lambda X: bank.spectra(without_offsets(X, varies), window)).gather_wide()
        basis = spatial_basis(Z)

        n_delays = min(n_delays, max(MAX_DELAYED_ROWS // len(basis), 1))
        responses = bank.responses(n_delays).to(Z.device)
        state = {"varies": varies, "taper": taper, "basis": basis, "responses": responses}
        return state, filter_spatially(basis, Z[:, None]), y

    def axes_of(self, state: State) -> Axes:
        n_times, n_bands = len(state["taper"]), len(self.bands)
        return {
            "varies": ("channels", "times"),
            "taper": ("times",),
            "basis": ("rank", "channels"),
            "responses": (n_bands, "delays", len(self._filter_bank(n_times).bins), 2),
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
        Cut each trial into equal windows of about this many seconds. By default there is one.
    n_delays : int
        Stack this many copies of the channels, 1/64 s apart; fewer if that would give more than
        128 rows. The covariances then describe the spectrum within the band too.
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
        """Compute the logarithms of the whitened covariances.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of the fitted shape.

        Returns
        -------
        Tensor, shape (trials, bands, windows, rows, rows)
            Symmetric matrices in the tangent space at the training trials' mean.
        """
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
    sfreq : float
        The sampling rate in Hz.
    bands : sequence of (low, high)
        In Hz. By default low and high mu, and low and high beta.
    window : float or None
        Cut each trial into equal windows of about this many seconds. None gives one window.
    n_sources : int
        The largest number of sources to keep in each band.
    trainable : bool
        Let training change `filters`.

    Attributes
    ----------
    filters : Parameter, shape (bands, sources, rank)
        `filters @ basis` applies to the channels.
    basis : Tensor, shape (rank, channels)
        The principal components of the channels.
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
        """Compute the sources' log power.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of the fitted shape.

        Returns
        -------
        Tensor, shape (trials, bands, sources, windows)
            The log power, less its mean over the training trials.
        """
        power = self.log_power(X, self._n_windows(signal_shape(require_fit(self))[1]))
        return power - self.mean.to(power.dtype)

    @single_or_better
    def log_power(self, X: Tensor, n_windows: int) -> Tensor:
        """Compute the sources' log power without centring, in any number of windows.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of the fitted shape.
        n_windows : int
            The number of equal windows to cut each trial into.

        Returns
        -------
        Tensor, shape (trials, bands, sources, n_windows)
            The natural logarithm of each window's power.
        """
        Z = self._spectra(X)
        return log_band_power(
            filter_spatially(self.filters.to(Z.dtype), Z), self.responses.to(Z.dtype), n_windows
        )

    def fit_state(self, trials: Trials) -> State:
        state, Z, y = self._fit_spectra(trials, 1)
        filters, powers = _unmixed(Z, state["responses"])
        classes = trials.one_hot(y) * trials.counts.rsqrt().to(Z.device)[:, None]
        explained = (classes @ powers).norm(dim=1) * inverse_root(powers.square().sum(1))
        best = explained.argsort(descending=True)[:, : self.n_sources, None]
        filters = filters.mT.gather(1, best.expand(-1, -1, filters.shape[1]))
        n_windows = self._n_windows(len(state["taper"]))
        mean = log_band_power(filter_spatially(filters, Z), state["responses"], n_windows).mean(0)
        return {**state, "filters": filters, "mean": mean}

    def axes_of(self, state: State) -> Axes:
        mean = (len(self.bands), "sources", self._n_windows(len(state["taper"])))
        return {**super().axes_of(state), "filters": (*mean[:2], "rank"), "mean": mean}


def _unmixed(Z: Tensor, responses: Tensor) -> tuple[Tensor, Tensor]:
    """Return the results of `unmix` for all bands, from one covariance per trial."""
    filters, powers = zip(*map(unmix, _band_covariances(Z, responses, 1)), strict=True)
    return torch.cat(filters), torch.cat(powers)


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
