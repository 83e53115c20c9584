"""The time-frequency tensor of the paper's imagery decoder."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_bttda.checks import is_positive, require
from torch_bttda.data.arrays import as_floats
from torch_bttda.data.devices import chunk_size, split

FREQS = tuple(8 * 2 ** (step / 8) for step in range(17))

_WAVELET_REACH = 5  # in standard deviations of the envelope, to either side
_FILTER_REACH = 10  # in output samples, to either side
_STRETCH = 128  # output samples for each piece of the filter, which keeps it linear in time


class Morlet(nn.Module):
    """Magnitudes of the complex Morlet transform, low-pass filtered and resampled.

    Trials of shape (trials, channels, times) give (trials, channels, frequencies, output times).
    There is nothing to fit or to save. The wavelets and their scale are those of MNE's
    `tfr_array_morlet`.

    A trial counts as zero beyond its ends, so magnitudes fade there: over about 0.16 s by
    default. A wavelet may be longer than the trial (the default ones span 0.8 s). All of the
    output is then such an edge, and resolves frequencies less finely than `n_cycles` asks.

    Parameters
    ----------
    sfreq : float
        The input's sampling rate in Hz.
    freqs : sequence of float, optional
        In Hz, up to `sfreq / 2`. By default 17, log-spaced from 8 to 32.
    n_cycles : float, or one for each frequency, optional
        By default `freqs / 2`: 4 to 16 at the default frequencies.
    output_sfreq : float or None
        The output's rate, which need not divide `sfreq`. Its first sample is at the time of the
        input's first. None keeps `sfreq`.
    """

    def __init__(
        self,
        sfreq: float,
        *,
        freqs: Sequence[float] | None = None,
        n_cycles: float | Sequence[float] | None = None,
        output_sfreq: float | None = 32.0,
    ) -> None:
        super().__init__()
        require(is_positive(sfreq), "sfreq", "a sampling rate in Hz, above 0", sfreq)
        self.sfreq = float(sfreq)
        self.freqs = _positive_numbers("freqs", FREQS if freqs is None else freqs)
        rule = f"at most the Nyquist frequency, {sfreq / 2:g} Hz at sfreq={sfreq:g}"
        require(max(self.freqs) <= sfreq / 2 * (1 + 1e-9), "freqs", rule, max(self.freqs))
        cycles = _positive_numbers(
            "n_cycles", [freq / 2 for freq in self.freqs] if n_cycles is None else n_cycles
        )
        rule = f"one number, or one for each of the {len(self.freqs)} frequencies"
        require(len(cycles) in (1, len(self.freqs)), "n_cycles", rule, n_cycles)
        self.n_cycles = cycles * (len(self.freqs) // len(cycles))
        rate = sfreq if output_sfreq is None else output_sfreq
        rule = f"None, or above 0 and at most sfreq={sfreq:g}"
        require(is_positive(rate) and rate <= sfreq, "output_sfreq", rule, output_sfreq)
        self.output_sfreq = float(rate)

    def forward(self, X: Tensor) -> Tensor:
        """Compute the time-frequency magnitudes.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Signals of any length.

        Returns
        -------
        Tensor, shape (trials, channels, frequencies, output times)
            On the device and in the floating-point type of `X`.
        """
        X = as_floats(X)
        if X.ndim < 2 or X.shape[-1] == 0:
            raise ValueError(f"X must have shape (trials, channels, times), got {tuple(X.shape)}.")
        n_times = X.shape[-1]
        # FFTs do not support half precision.
        signals = X.flatten(0, -2).to(torch.promote_types(X.dtype, torch.float32))
        cast = partial(torch.as_tensor, dtype=signals.dtype, device=signals.device)
        wavelets = cast(_wavelets(self.sfreq, self.freqs, self.n_cycles, n_times))
        step = self.sfreq / self.output_sfreq
        pieces = [(start, cast(weights)) for start, weights in _low_pass(n_times, step)]

        if torch.compiler.is_compiling() or signals.shape[0] == 0:
            # A graph must serve any number of trials, and ONNX has no complex numbers.
            output = _resample(_magnitudes_directly(signals, wavelets), pieces)
        else:
            output = _in_chunks(signals, wavelets, pieces)
        return output.reshape(*X.shape[:-1], *output.shape[1:]).to(X.dtype)

    def extra_repr(self) -> str:
        return (
            f"sfreq={self.sfreq:g}, {len(self.freqs)} freqs from {min(self.freqs):g} to "
            f"{max(self.freqs):g} Hz, output_sfreq={self.output_sfreq:g}"
        )


Pieces = list[tuple[int, Tensor]]


def _in_chunks(signals: Tensor, wavelets: Tensor, pieces: Pieces) -> Tensor:
    """Transform by FFT, a few signals at a time, so that only those exist at the full rate."""
    n_times, reach = signals.shape[-1], wavelets.shape[-1] // 2
    # With `reach` zeros after the trial, whatever wraps around lands in what is cut off.
    n_fft = 64 * math.ceil((n_times + reach) / 64)
    spectra = torch.fft.fft(torch.complex(wavelets[0], wavelets[1]), n_fft)

    def transform(chunk: Tensor) -> Tensor:
        analytic = torch.fft.ifft(torch.fft.fft(chunk, n_fft)[:, None] * spectra)
        return _resample(analytic[..., reach : reach + n_times].abs(), pieces)

    chunks = split(signals, chunk_size(torch.view_as_real(spectra)))
    if len(chunks) == 1:
        return transform(signals)
    if signals.requires_grad and torch.is_grad_enabled():
        # Autograd would keep every chunk at the full rate; it computes each again instead.
        return torch.cat([checkpoint(transform, chunk, use_reentrant=False) for chunk in chunks])
    output = signals.new_empty(len(signals), *transform(signals[:1]).shape[1:])
    for chunk, part in zip(chunks, split(output, len(chunks[0])), strict=True):
        part.copy_(transform(chunk))
    return output


def _magnitudes_directly(signals: Tensor, wavelets: Tensor) -> Tensor:
    """Return (signals, frequencies, times), from real operations alone."""
    # conv1d does not reverse its kernels, which here only conjugates the result.
    kernels = wavelets.flatten(0, 1)[:, None]
    parts = nn.functional.conv1d(signals[:, None], kernels, padding=kernels.shape[-1] // 2)
    magnitudes: Tensor = torch.linalg.vector_norm(parts.unflatten(1, (2, -1)), dim=1)
    return magnitudes


def _resample(magnitudes: Tensor, pieces: Pieces) -> Tensor:
    """Apply the low-pass filter of `_low_pass` along the last axis."""
    if not pieces:
        return magnitudes
    parts = [magnitudes[..., start : start + len(weights)] @ weights for start, weights in pieces]
    # The filter's ringing must not make a magnitude negative.
    return torch.cat(parts, -1).clamp_min(0)


def _wavelets(
    sfreq: float, freqs: Sequence[float], n_cycles: Sequence[float], n_times: int
) -> np.ndarray:
    """Return the real and imaginary parts of zero-mean wavelets, (2, frequencies, odd length)."""
    widths = [cycles / (2 * math.pi * freq) for freq, cycles in zip(freqs, n_cycles, strict=True)]
    reach = math.floor(_WAVELET_REACH * max(widths) * sfreq)
    times = np.arange(-reach, reach + 1.0) / sfreq
    deviations = times / np.array(widths)[:, None]
    envelopes = np.exp(-0.5 * deviations**2) * (np.abs(deviations) < _WAVELET_REACH)
    phases = 2 * math.pi * np.array(freqs)[:, None] * times
    offsets = np.exp(-0.5 * np.array(n_cycles)[:, None] ** 2)
    parts = np.stack([np.cos(phases) - offsets, np.sin(phases)]) * envelopes
    parts = parts / np.sqrt(0.5 * (parts**2).sum((0, 2), keepdims=True))
    unused = max(0, reach - n_times + 1)  # these taps never meet a sample
    return np.asarray(parts[..., unused : len(times) - unused])


def _low_pass(n_times: int, step: float) -> list[tuple[int, np.ndarray]]:
    """Return a windowed sinc at every `step` samples, as (first input, (inputs, outputs)) pieces.

    Each column sums to 1, also where the trial's end cuts it short.
    """
    if step == 1:
        return []
    n_outputs = math.floor((n_times - 1) / step + 1e-9) + 1
    pieces = []
    for first in range(0, n_outputs, _STRETCH):
        last = min(first + _STRETCH, n_outputs)
        start = max(0, math.ceil((first - _FILTER_REACH) * step))
        stop = min(n_times, math.ceil((last + _FILTER_REACH) * step))
        lags = np.arange(float(start), stop)[:, None] / step - np.arange(first, last)
        window = 0.54 + 0.46 * np.cos(math.pi * lags / _FILTER_REACH)
        weights = np.sinc(lags) * window * (np.abs(lags) < _FILTER_REACH)
        pieces.append((start, weights / weights.sum(0)))
    return pieces


def _positive_numbers(name: str, given: Any) -> tuple[float, ...]:
    """Validate one positive number or a sequence of them, and return a tuple."""
    values = given.tolist() if hasattr(given, "tolist") else given
    values = values if isinstance(values, list | tuple | range) else [values]
    require(len(values) > 0 and all(map(is_positive, values)), name, "numbers above 0", given)
    return tuple(map(float, values))
