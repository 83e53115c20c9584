"""What the layers that read channels over time share."""

from collections.abc import Sequence

from torch import Tensor

from torch_bttda.inputs.arrays import signal_shape
from torch_bttda.inputs.trials import Trials
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.standardize import entry_moments
from torch_bttda.rules import check_rate

MAX_CHANNELS = 2048


class SignalLayer(FittedLayer):
    """A layer that reads trials as (channels, times), without offsets and constant entries.

    Time is the last mode that is longer than 1, and all other modes count as channels.
    """

    def __init__(self, sfreq: float, trainable: bool = False) -> None:
        super().__init__(trainable)
        self.sfreq = check_rate(sfreq)

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        if (n_channels := signal_shape(trial_shape)[0]) > MAX_CHANNELS:
            raise ValueError(
                f"Trials may have at most {MAX_CHANNELS:,} channels, but those of shape "
                f"{trial_shape} have {n_channels:,}. Put time on the last axis, or pick channels."
            )


def varying_entries(trials: Trials) -> Tensor:
    """Return (channels, times): 1 for what varies between trials, else 0. Typed as the trials."""
    return (entry_moments(trials)[1] > 0).reshape(signal_shape(trials.shape)).to(trials.example)


def without_offsets(X: Tensor, varies: Tensor) -> Tensor:
    """Return (trials, channels, times), centred over the entries that vary and zero elsewhere."""
    varies = varies.to(X.dtype)
    X = X.reshape(X.shape[0], *varies.shape) * varies
    return X - X.sum(2, keepdim=True) / varies.sum(1, keepdim=True).clamp(min=1) * varies
