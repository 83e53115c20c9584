"""Linear operations along time: the filter bank, resampling, smoothing and wavelets."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_bttda.checks import is_positive, require
from torch_bttda.data.devices import to_device

Band = tuple[float, float]

# The default bands in Hz: low and high mu, low and high beta.
BANDS = ((8.0, 11.0), (10.0, 14.0), (14.0, 21.0), (20.0, 30.0))
# The seconds over which a taper rises and falls by default, which keep mains hum out of the bands.
RAMP = 0.04
# The seconds between successive delayed copies of a signal.
DELAY = 1 / 64


class FilterBank:
    """Band-pass filters for signals of one length, applied to their Fourier coefficients.

    A signal is tapered and transformed by `spectra`. `band_signals` then multiplies it by the
    `responses`. Layers save the taper and the responses in their state.

    Parameters
    ----------
    bands : sequence of (low, high)
        The pass bands in Hz.
    n_times : int
        The number of samples in a signal.
    sfreq : float
        The sampling rate in Hz.

    Attributes
    ----------
    bins : range
        The Fourier bins that are kept: those of the bands and their transition bands.
    """

    def __init__(self, bands: Sequence[Band], n_times: int, sfreq: float) -> None:
        self.bands, self.n_times, self.sfreq = bands, n_times, sfreq
        self.bins = bins_around(bands, n_times, sfreq)

    def is_resolved(self) -> bool:
        """Whether every band starts below the Nyquist frequency and has a Fourier bin."""
        return self.n_times > 1 and all(
            2 * band[0] < self.sfreq and len(bins_around([band], self.n_times, self.sfreq)) > 0
            for band in self.bands
        )

    def require_resolved(self) -> None:
        """Refuse signals so short that some band has no Fourier bin."""
        if not self.is_resolved():
            raise ValueError(
                f"Trials must be long enough to resolve the bands {self.bands}, but {self.n_times} "
                f"samples at {self.sfreq:g} Hz are not. Check sfreq, and that time comes last."
            )

    def taper(self, onset: float = RAMP, offset: float = RAMP) -> Tensor:
        """Return the (times,) taper that rises over `onset` seconds and falls over `offset`."""
        return taper(self.n_times, self.sfreq, onset, offset)

    def responses(self, n_delays: int = 1) -> Tensor:
        """Return the frequency responses, (bands, delays, bins, 2), with delays `DELAY` apart."""
        freqs = (self.bins.start + steps(len(self.bins))) * self.sfreq / self.n_times
        return band_responses(freqs, self.bands, DELAY * steps(n_delays))

    def spectra(self, X: Tensor, taper: Tensor) -> Tensor:
        """Return the Fourier coefficients of tapered (..., times) signals, as (..., bins, 2)."""
        return spectra(X, taper, self.bins)

    def power(self, X: Tensor) -> Tensor:
        """Return the unscaled power of (trials, channels, times), as (trials, bands, channels)."""
        Z = self.spectra(X, to_device(self.taper(), X.device, X.dtype))
        responses = to_device(self.responses(), X.device, X.dtype)
        return band_signals(Z[:, None], responses, 1)[:, :, 0].square().sum(-1)


def steps(size: int) -> Tensor:
    """Return 0, 1, ..., size - 1, in float64 on the host."""
    return torch.arange(size, dtype=torch.float64, device="cpu")


def resampling(n_in: int, n_out: int) -> Tensor:
    """Return the (n_in, n_out) matrix that resamples by the DCT, and removes the mean."""

    def cosines(size: int) -> Tensor:
        angles = math.pi / size * steps(n_out)[1:, None] * (steps(size) + 0.5)
        return angles.cos() * math.sqrt(2 / size)

    return cosines(n_in).T @ cosines(n_out)


def smoothing(size: int, width: float) -> Tensor:
    """Return the (size, size) Gaussian kernel with a standard deviation of `width` samples."""
    return torch.exp(-0.5 * ((steps(size)[:, None] - steps(size)) / width) ** 2)


def wavelets(n_times: int, length: float, n_frequencies: int, n_windows: int) -> Tensor:
    """Return cosines and sines of 1, 2, ... cycles in Hann windows of `length` samples.

    They have no mean, and the shape (times, 2, frequencies, windows).
    """
    centres = steps(n_windows) * (n_times - 1) / (n_windows - 1)
    phases = (steps(n_times)[:, None, None, None] - centres) / length
    window = torch.cos(math.pi * phases.clamp(-0.5, 0.5)) ** 2
    angles = 2 * math.pi * (1 + steps(n_frequencies)[:, None]) * phases
    waves = torch.cat([angles.cos(), angles.sin()], 1)
    return window * (waves - (window * waves).sum(0) / window.sum(0))


def taper(n_times: int, sfreq: float, onset: float, offset: float) -> Tensor:
    """Return a (times,) taper. It rises over `onset` seconds, or a third of the trial if less."""
    times = (steps(n_times) + 0.5) / sfreq
    rise = (times / min(onset, n_times / sfreq / 3)).clamp(max=1)
    fall = (times.flip(0) / offset).clamp(max=1)
    return (rise * math.pi / 2).sin() * (fall * math.pi / 2).sin() ** 2


def bins_around(bands: Sequence[Band], n_times: int, sfreq: float) -> range:
    """Return the Fourier bins from 0.75 times the lowest band edge to 1.25 times the highest."""
    lowest, highest = min(low for low, _ in bands), max(high for _, high in bands)
    last = min(int(1.25 * highest * n_times / sfreq), n_times // 2)
    return range(math.ceil(0.75 * lowest * n_times / sfreq), last + 1)


def spectra(X: Tensor, window: Tensor, bins: range) -> Tensor:
    """Return tapered Fourier coefficients along the last axis, as (..., bins, 2) real numbers.

    They are taken of the first difference, whose gain is undone afterwards: that way slow drifts,
    however large, do not leak into the bands.
    """
    if X.shape[0] == 0:  # which the FFT refuses
        return X.new_zeros(*X.shape[:-1], len(bins), 2)
    slopes = X.diff(prepend=2 * X[..., :1] - X[..., 1:2])
    Z = torch.fft.rfft((slopes - slopes.mean(-1, keepdim=True)) * window)
    indices = torch.arange(bins.start, bins.stop, dtype=X.dtype, device=X.device)
    gains = (math.pi / X.shape[-1] * indices).sin()
    return torch.view_as_real(Z)[..., bins.start : bins.stop, :] / gains[:, None]


def band_responses(freqs: Tensor, bands: Sequence[Band], delays: Tensor) -> Tensor:
    """Return the responses of delayed band-pass filters, (bands, delays, bins, 2).

    The gain is that of a fourth-order Butterworth filter run forwards and backwards.
    """
    low, high = freqs.new_tensor(bands).T[..., None]
    gains = 1 / (1 + ((freqs**2 - low * high) / (freqs * (high - low))) ** 8)
    angles = -2 * math.pi * delays[:, None] * freqs
    return gains[:, None, :, None] * torch.stack([angles.cos(), angles.sin()], -1)


def band_signals(Z: Tensor, responses: Tensor, n_windows: int) -> Tensor:
    """Filter spectra (trials, bands or 1, channels, bins, 2), and cut the signals into windows.

    Returns (trials, bands, windows, delays x channels, values), scaled so that the products of
    its rows are the covariances within a window.
    """
    c, d = responses[:, :, None, :, 0], responses[:, :, None, :, 1]
    if responses.shape[1] == 1:  # the first delay is 0, so its response is real
        Z = Z * torch.stack([c, c], -1)[:, 0]
    else:
        a, b = Z[:, :, None, ..., 0], Z[:, :, None, ..., 1]
        Z = torch.stack([a * c - b * d, a * d + b * c], -1).flatten(2, 3)
    if n_windows == 1:  # by Parseval's theorem, the coefficients will do
        return Z.flatten(-2)[:, :, None]
    size = math.ceil(Z.shape[-2] / n_windows)
    if Z.shape[0] == 0:
        return Z.new_zeros(0, Z.shape[1], n_windows, Z.shape[2], 2 * size)
    analytic = torch.fft.ifft(torch.view_as_complex(Z), size * n_windows, norm="forward")
    windows = torch.view_as_real(analytic).flatten(-2).unflatten(-1, (n_windows, 2 * size))
    return windows.transpose(2, 3) / math.sqrt(size)


def filter_spatially(filters: Tensor, Z: Tensor) -> Tensor:
    """Apply (..., rows, channels) spatial filters to spectra of shape (..., channels, bins, 2)."""
    return (filters @ Z.flatten(-2)).unflatten(-1, Z.shape[-2:])


def log_band_power(sources: Tensor, responses: Tensor, n_windows: int) -> Tensor:
    """Return (trials, bands, sources, windows) for spectra (trials, bands, sources, bins, 2)."""
    power = band_signals(sources, responses, n_windows).square().sum(-1)
    return (power.mT + 1e-4).log()  # whitened sources have a power near 1


def check_bands(bands: Sequence[Band], sfreq: float) -> tuple[Band, ...]:
    """Validate frequency bands against a sampling rate, and return them as pairs of floats."""
    require(_are_bands(bands), "bands", "(low, high) pairs in Hz, with 0 < low < high", bands)
    highest = max(low for low, _ in bands)
    rule = f"above {2 * highest:g} Hz, to reach the band that starts at {highest:g} Hz"
    require(sfreq > 2 * highest, "sfreq", rule, sfreq)
    return tuple((float(low), float(high)) for low, high in bands)


def _are_bands(bands: Any) -> bool:
    try:
        return len(bands) > 0 and all(is_positive(a) and is_positive(b - a) for a, b in bands)
    except (TypeError, ValueError):
        return False
