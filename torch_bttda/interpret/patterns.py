"""What goes with a whole decoder's decision, channel by channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bttda.checks import require
from torch_bttda.data.arrays import check_shape, signal_shape
from torch_bttda.data.devices import chunk_size, split, to_host
from torch_bttda.estimators.base import read_labelled, run_module
from torch_bttda.estimators.decoders import ERPDecoder, MotorImageryDecoder
from torch_bttda.frontends.signals import Band, FilterBank
from torch_bttda.frontends.whitening import channel_gains, trial_weights
from torch_bttda.interpret.contrasts import class_pair, describe_axes
from torch_bttda.io.epochs import mne_parts
from torch_bttda.models.imagery import BROAD, CUE, RHYTHMS

# Hz: theta, alpha and low beta, the range of the ERP decoder's base model of power.
ERP_BANDS = ((4.0, 8.0), (8.0, 13.0), (13.0, 20.0))
MIN_TRIALS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Patterns:
    """How trials change as the log odds of `classes[0]` over `classes[1]` rise by one deviation.

    Attributes
    ----------
    power : ndarray, shape (maps, channels)
        In dB. Map `k` is of `bands[k]`, in Hz, during `periods[k]`, in seconds.
    bands, periods : list of (start, stop)
    waveform : ndarray of shape (channels, times), or None
        For ERPs, in the data's unit, without each channel's mean over time.
    classes : tuple of two labels
    ch_names, sfreq, tmin, unit, info
        As in `Contrasts`.
    """

    power: np.ndarray
    bands: list[Band]
    periods: list[tuple[float, float]]
    waveform: np.ndarray | None
    classes: tuple[Any, Any]
    sfreq: float
    ch_names: list[str] | None = None
    tmin: float = 0.0
    unit: str | None = None
    info: Any = None


def decoder_patterns(
    decoder: ERPDecoder | MotorImageryDecoder,
    X: Any,
    *,
    classes: Sequence[Any] | None = None,
    tmin: float | None = None,
    ch_names: Sequence[str] | None = None,
    unit: str | None = None,
) -> Patterns:
    """Regress each channel's band power, and for ERPs its waveform, on a decoder's log odds.

    These are the activation patterns of the whole decoder. They need no labels.

    Parameters
    ----------
    decoder : ERPDecoder or MotorImageryDecoder
        Fitted.
    X : array of shape (trials, channels, times), or Epochs
        At least 8 trials like those of the fit, of both classes. Held-out ones show what holds up.
    classes : pair of labels, optional
        The first over the second. With two classes, by default the higher label over the lower.
    tmin, ch_names, unit : optional
        What the axes and values of `X` mean. Epochs bring their own.

    Returns
    -------
    patterns : Patterns
        Its `power` has shape (maps, channels), and an ERP's `waveform` (channels, times).

    Examples
    --------
    >>> from torch_bttda import MotorImageryDecoder, simulate
    >>> data = simulate.motor_imagery(40, 8)
    >>> decoder = MotorImageryDecoder(data.sfreq).fit(data.X, data.y)
    >>> decoder_patterns(decoder, data.X).power.shape
    (5, 8)
    """
    if not isinstance(decoder, ERPDecoder | MotorImageryDecoder):
        raise TypeError(
            f"decoder must be an ERPDecoder or a MotorImageryDecoder, got {type(decoder).__name__}."
            " For a model with one set of blocks, use class_contrasts."
        )
    recording, fitted = read_labelled(decoder, X, None)
    trials = recording.X
    check_shape(trials.shape, decoder.input_shape_, type(decoder).__name__)
    require(
        len(trials) >= MIN_TRIALS, "The number of trials", f"at least {MIN_TRIALS}", len(trials)
    )
    pair = class_pair(decoder.classes_, classes)
    first, second = map(decoder.classes_.tolist().index, pair)
    logits = run_module(decoder, trials).double()

    shape, sfreq = signal_shape(decoder.input_shape_), decoder.sfreq_
    values = to_host(trials).reshape(len(trials), *shape)
    values = values - values.mean(2, keepdim=True)
    slopes = _regression(logits[:, first] - logits[:, second], values)
    is_erp = isinstance(decoder, ERPDecoder)
    cue = min(round(CUE * sfreq), shape[1] // 2)
    maps = [(band, 0, shape[1]) for band in ERP_BANDS]
    if not is_erp:
        maps = [*((band, cue, shape[1]) for band in RHYTHMS), (BROAD[0], 0, cue)]
    maps = [
        (b, start, stop)
        for b, start, stop in maps
        if FilterBank([b], stop - start, sfreq).is_resolved()
    ]
    power = values.new_zeros(len(maps), shape[0])
    for row, (band, start, stop) in enumerate(maps):
        power[row] = slopes @ _decibels(values[..., start:stop], band, sfreq)

    given = {"sfreq": sfreq, "tmin": tmin, "ch_names": ch_names, "unit": unit}
    axes = describe_axes(X, recording.info if mne_parts(X) else fitted, given, shape)
    onset = axes.get("tmin", 0.0)
    return Patterns(
        power=power.numpy(),
        bands=[band for band, _, _ in maps],
        periods=[(onset + start / sfreq, onset + stop / sfreq) for _, start, stop in maps],
        waveform=torch.tensordot(slopes, values, 1).numpy() if is_erp else None,
        classes=pair,
        **axes,
    )


def _regression(odds: Tensor, X: Tensor) -> Tensor:
    """Return the trials' shares in a slope on the z-scored odds. Loud trials count less."""
    weights = trial_weights(X * channel_gains(X)[:, None])
    centred = odds - weights @ odds
    deviation = (weights @ centred.square()).sqrt()
    if not deviation > 1e-6 * odds.abs().max():
        raise ValueError(
            "The decoder's output must vary over X, but it is the same for all trials."
        )
    return weights * centred / deviation


def _decibels(X: Tensor, band: Band, sfreq: float) -> Tensor:
    """Return (trials, channels) of band power in dB over its median, and 0 for flat channels."""
    bank = FilterBank([band], X.shape[2], sfreq)
    power = torch.cat([bank.power(chunk)[:, 0] for chunk in split(X, chunk_size(X[0]))])
    usual = power.median(0).values
    return 10 * torch.where(usual > 0, power / usual, 1.0).clamp(min=1e-3).log10()
