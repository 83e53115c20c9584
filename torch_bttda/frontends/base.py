"""What the layers that read channels over time share."""

import math

from torch import Tensor

from torch_bttda.inputs.trials import Trials
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.standardize import entry_moments

MAX_CHANNELS = 2048


class SignalLayer(FittedLayer):
    """A layer that reads trials as (channels, times), without offsets and constant entries.

    Time is the last mode that is longer than 1, and all other modes count as channels.
    """

    varies: Tensor

    def _signals(self, X: Tensor) -> Tensor:
        X = self._check(X)
        return without_offsets(X, self.varies.to(X.dtype))


def signal_shape(trial_shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the numbers of channels and of times."""
    n_times = next((size for size in reversed(trial_shape) if size > 1), 1)
    return math.prod(trial_shape) // n_times, n_times


def varying_entries(trials: Trials) -> Tensor:
    """Return (channels, times): 1 for what varies between trials, else 0. Typed as the trials."""
    n_channels, n_times = signal_shape(trials.shape)
    if n_channels > MAX_CHANNELS:
        raise ValueError(
            f"Trials may have at most {MAX_CHANNELS:,} channels, but those of shape "
            f"{trials.shape} have {n_channels:,}. Put time on the last axis, or pick channels."
        )
    _, deviation = entry_moments(trials)
    return (deviation > 0).reshape(n_channels, n_times).to(trials.example)


def without_offsets(X: Tensor, varies: Tensor) -> Tensor:
    """Return (trials, channels, times), centred over the entries that vary and zero elsewhere."""
    X = X.reshape(X.shape[0], *varies.shape) * varies
    return X - X.sum(2, keepdim=True) / varies.sum(1, keepdim=True).clamp(min=1) * varies
