"""What the layers that read channels over time share."""

from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from torch_bttda.inputs.arrays import MAX_MODE, signal_shape
from torch_bttda.inputs.trials import Trials
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.standardize import entry_moments
from torch_bttda.rules import check_rate

MAX_CHANNELS = 2048
# The matrix that resamples so long a trial takes 0.8 GB.
MAX_SAMPLES = 2**20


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
        n_channels, n_times = signal_shape(trial_shape)
        if n_channels > MAX_CHANNELS:
            raise ValueError(
                f"Trials may have at most {MAX_CHANNELS:,} channels, but those of shape "
                f"{trial_shape} have {n_channels:,}. Put time on the last axis, or pick channels."
            )
        if n_times > (longest := int(min(MAX_SAMPLES, self.max_seconds * self.sfreq))):
            raise ValueError(
                f"Trials may have at most {longest:,} samples at {self.sfreq:g} Hz, but those of "
                f"shape {trial_shape} are too long, with {n_times:,}. Crop or downsample them, "
                "and cut a continuous recording into trials."
            )


def varying_entries(trials: Trials) -> Tensor:
    """Return (channels, times): 1 for what varies between trials, else 0. Typed as the trials."""
    return (entry_moments(trials)[1] > 0).reshape(signal_shape(trials.shape)).to(trials.example)


def without_offsets(X: Tensor, varies: Tensor) -> Tensor:
    """Return (trials, channels, times), centred over the entries that vary and zero elsewhere."""
    varies = varies.to(X.dtype)
    X = X.reshape(X.shape[0], *varies.shape) * varies
    return X - X.sum(2, keepdim=True) / varies.sum(1, keepdim=True).clamp(min=1) * varies
