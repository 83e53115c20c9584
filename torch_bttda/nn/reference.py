"""Giving back its weight to a channel that was dropped after an average reference.

Such a channel is minus the sum of the others, so nothing is lost. But among z-scores that sum is
a direction with hardly any variance, and shrinkage towards the identity all but hides it.
"""

import torch
from torch import Tensor

from torch_bttda.core.tensor import scatter
from torch_bttda.inputs.arrays import signal_shape
from torch_bttda.inputs.trials import Trials

# The sum of independent channels has the variance of all of them together, and that of ordinary
# EEG several times more. A dropped channel has less than this share of it.
QUIET = 1 / 2
# Under this share of the quietest channel's variance, it is what rounding left of a whole sum.
VANISHING = 1 / 10
# A usual amount of shrinkage, and the share of the classes' separation that it must be hiding.
RIDGE, HIDDEN = 0.1, 0.03
MAX_CHANNELS = 1024


def is_like_a_channel(of_sum: Tensor, of_channels: Tensor) -> bool:
    """Whether the variance of the channels' sum is that of one more channel."""
    live = of_channels[of_channels > 0]
    is_montage = 0 < len(live) <= len(of_channels) <= MAX_CHANNELS
    return is_montage and bool(VANISHING * live.min() < of_sum < QUIET * live.sum())


def fit_boost(trials: Trials, gains: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Return the direction `u` of the channels' sum among z-scores `Z`, and a boost `b` for it.

    If `v' Z` is the sum's own z-score, then `u = v / |v|` and `(1 + b)^2 = 1 + |v|^2`. That gives
    `Z + b u u' Z` the inner products that `Z` would have with the sum as one more channel.
    The boost is 0 unless it lets shrunk filters separate the classes better.

    `gains`, of a trial's shape, make the z-scores, and `deviation` is the channels' own.
    """

    def centred(differences: Tensor) -> Tensor:
        Z = (differences * gains.to(differences.device)).reshape(-1, *signal_shape(trials.shape))
        return Z - Z.mean(2, keepdim=True)

    (within,) = trials.total([scatter(centred(noise), 1)] for noise, _ in trials.noise())
    within = within.cpu() / trials.counts.sum()
    contrasts = centred(trials.summary.means - trials.mean) * trials.counts.sqrt()[:, None, None]
    between = scatter(contrasts, 1) / (len(contrasts) - 1)
    u, level = deviation / deviation.norm(), within.trace() / (deviation > 0).sum()
    squared_length = level / (u @ within @ u)

    def separation(v_squared: Tensor) -> Tensor:
        """Return the Fisher ratio of shrunk filters, and what chance would give."""
        target = torch.ones_like(u).diag() - u.outer(u) * v_squared / (1 + v_squared)
        inverse = torch.linalg.inv(within + RIDGE * level * target)
        return torch.stack([(inverse * between).sum(), (inverse * within).sum()])

    (ratio, chance), (lifted, its_chance) = map(separation, (0 * squared_length, squared_length))
    helps = lifted - its_chance > ratio - chance + HIDDEN * chance.maximum(ratio - chance)
    return u, helps * ((1 + squared_length).sqrt() - 1)


def boosted(Z: Tensor, direction: Tensor, boost: Tensor) -> Tensor:
    """Return `Z + b u u' Z` for trials (trials, channels, times), with any modes of size 1."""
    signals = Z.reshape(Z.shape[0], direction.shape[0], Z.shape[1:].numel() // direction.shape[0])
    column = direction[:, None]
    return torch.addcmul(signals, boost * column, column.T @ signals).reshape(Z.shape)
