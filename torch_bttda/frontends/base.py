"""What the layers that read channels over time share."""

from collections.abc import Sequence
from typing import Any, ClassVar

from torch import Tensor

from torch_bttda.checks import check_rate
from torch_bttda.data.arrays import (
    MAX_MODE,
    as_floats,
    as_tensor,
    signal_shape,
    time_mode,
    with_length_of,
)
from torch_bttda.data.devices import to_device
from torch_bttda.data.trials import Trials
from torch_bttda.io.epochs import peek_shape
from torch_bttda.nn.base import FittedLayer, require_fit
from torch_bttda.nn.standardize import entry_moments

MAX_CHANNELS = 2048
# The matrix that resamples so long a trial takes 0.8 GB.
MAX_SAMPLES = 2**20
MIN_WINDOW = 0.25  # seconds


class SignalLayer(FittedLayer):
    """A layer that reads trials as (channels, times), without offsets and constant entries.

    Time is the last mode that is longer than 1, and all other modes count as channels.
    """

    scales_channels = True
    # The power of a longer trial has more half-second windows than a mode may have entries.
    max_seconds: ClassVar[float] = MAX_MODE / 2

    def __init__(self, sfreq: float, trainable: bool = False) -> None:
        super().__init__(trainable)
        self.sfreq = check_rate(sfreq)

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        check_channels(trial_shape)
        n_times = signal_shape(trial_shape)[1]
        if n_times > (longest := int(min(MAX_SAMPLES, self.max_seconds * self.sfreq))):
            raise ValueError(
                f"Trials may have at most {longest:,} samples at {self.sfreq:g} Hz, but those of "
                f"shape {trial_shape} are too long, with {n_times:,}. Crop or downsample them, "
                "and cut a continuous recording into trials."
            )


def check_channels(trial_shape: Sequence[int]) -> None:
    """Refuse trials with more channels than a spatial covariance may have."""
    if (n_channels := signal_shape(trial_shape)[0]) > MAX_CHANNELS:
        raise ValueError(
            f"Trials may have at most {MAX_CHANNELS:,} channels, but those of shape "
            f"{trial_shape} have {n_channels:,}. Put time on the last axis, or pick channels."
        )


def check_window(layer: FittedLayer, X: Any, sfreq: float) -> Tensor:
    """Validate trials as `check_input` does, but allow any length from `MIN_WINDOW` seconds on."""
    shape, fitted = peek_shape(X), require_fit(layer)
    if shape[1:] == fitted or with_length_of(shape[1:], fitted) != shape[1:]:
        return layer.check_input(X)
    if (n_times := shape[1 + time_mode(fitted)]) < max(MIN_WINDOW * sfreq, 2):
        raise ValueError(
            f"A window must last at least {MIN_WINDOW:g} s, but X has shape {shape}: "
            f"{n_times} samples at {sfreq:g} Hz."
        )
    if isinstance(X, Tensor):
        return as_floats(X)
    return to_device(as_tensor(X), layer.format_version.device)


def varying_entries(trials: Trials) -> Tensor:
    """Return a (channels, times) mask in the trials' type: 1 where they vary, and 0 elsewhere."""
    varies = (entry_moments(trials)[1] > 0).reshape(signal_shape(trials.shape))
    return trials.like(varies)


def without_offsets(X: Tensor, varies: Tensor) -> Tensor:
    """Return (trials, channels, times), centred over the entries that vary and zero elsewhere."""
    varies = varies.to(X.dtype)
    X = X.reshape(X.shape[0], *varies.shape) * varies
    return X - X.sum(2, keepdim=True) / varies.sum(1, keepdim=True).clamp(min=1) * varies
