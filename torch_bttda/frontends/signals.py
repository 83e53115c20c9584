"""Linear operations along time: resampling, smoothing, wavelets and band-limited spectra."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

Band = tuple[float, float]

# Seconds over which the taper rises and falls. It rises slowly, since imagery starts slowly.
ONSET, OFFSET = 1.0, 0.1


def steps(size: int) -> Tensor:
    """Return 0, 1, ..., size - 1, in float64 on the host."""
    return torch.arange(size, dtype=torch.float64, device="cpu")


def resampling(n_in: int, n_out: int) -> Tensor:
    """Return the (n_in, n_out) matrix that keeps the lowest cosines, except the constant one."""

    def cosines(size: int) -> Tensor:
        angles = math.pi / size * steps(n_out)[1:, None] * (steps(size) + 0.5)
        return angles.cos() * math.sqrt(2 / size)

    return cosines(n_in).T @ cosines(n_out)


def smoothing(size: int, width: float) -> Tensor:
    """Return the (size, size) Gaussian kernel whose deviation is `width` samples."""
    return torch.exp(-0.5 * ((steps(size)[:, None] - steps(size)) / width) ** 2)


def wavelets(n_times: int, length: float, n_frequencies: int, n_windows: int) -> Tensor:
    """Return cosines and sines of 1, 2, ... cycles in Hann windows of `length` samples.

    They have no mean, and the shape (times, 2, frequencies, windows).
    """
    centres = steps(n_windows) * (n_times - 1) / (n_windows - 1)
    turns = (steps(n_times)[:, None, None, None] - centres) / length
    window = torch.cos(math.pi * turns.clamp(-0.5, 0.5)) ** 2
    angles = 2 * math.pi * (1 + steps(n_frequencies)[:, None]) * turns
    waves = torch.cat([angles.cos(), angles.sin()], 1)
    return window * (waves - (window * waves).sum(0) / window.sum(0))


def taper(n_times: int, sfreq: float, onset: float = ONSET, offset: float = OFFSET) -> Tensor:
    """Return the window that a trial gets before its Fourier transform."""
    times = (steps(n_times) + 0.5) / sfreq
    rise = (times / min(onset, n_times / sfreq / 3)).clamp(max=1)
    fall = (times.flip(0) / offset).clamp(max=1)
    return (rise * math.pi / 2).sin() * (fall * math.pi / 2).sin() ** 2


def bins_around(bands: Sequence[Band], n_times: int, sfreq: float) -> range:
    """Return the Fourier bins that cover some bands and their skirts."""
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
    numbers = torch.arange(bins.start, bins.stop, dtype=X.dtype, device=X.device)
    gains = (math.pi / X.shape[-1] * numbers).sin()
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
