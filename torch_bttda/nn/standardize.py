"""Z-scoring as a layer."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_bttda.core.tensor import reciprocal, scatter
from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import Device, to_host
from torch_bttda.data.trials import Trials
from torch_bttda.io.reading import with_any_labels
from torch_bttda.nn.base import FittedLayer, require_fit
from torch_bttda.nn.state import Axes, State, trial_shape

# Trials' offsets count as drift if they have more within-class variance than the rest of the last
# axis, and this many times that of its average direction.
# Filtered EEG and its spectrograms stay under 10.
DRIFT = 20


class Standardize(FittedLayer):
    """Z-score over the trials and the last axis: per channel, or per channel and frequency.

    Trials of order 1 are z-scored over the trials alone, and modes of size 1 are passed over.
    Two things are kept from setting the scale. Channels or samples that never vary in the fit
    give zeros. And if each trial's mean along the last axis is mostly drift, as it is without a
    high-pass filter, that mean is scaled down until it is a minor part of the variance.

    If (channels, times) lack one channel of an average reference, and shrinkage would hide
    what that channel tells of the classes, the sum of the others is scaled up to its weight.

    Attributes
    ----------
    mean, gain : Tensor, shape (D1, ..., 1)
        On ordinary data the output is `(X - mean) * gain`.
    varies : Tensor, shape (D1, ..., DK)
        0 for the entries that never varied, 1 for the others.
    drift : Tensor, shape (D1, ..., 1)
        The share of a trial's sum along the last axis that each entry loses; 0 without drift.
    direction, boost : Tensor, shapes (channels,) and ()
        The output `Z` becomes `Z + boost * outer(direction, direction) @ Z`. Mostly `boost` is 0.
    """

    scales_channels = True

    def __init__(self) -> None:
        super().__init__()

    def fit(
        self,
        X: Any,
        y: Any = None,
        device: Device = None,
        *,
        distributed: bool | None = None,
        sample_weight: Any = None,
        groups: Any = None,
        group_key: int | str | None = None,
    ) -> Self:
        """Fit the means and the gains. Only a loader needs labels.

        Parameters
        ----------
        X : array or Tensor of shape (trials, D1, ..., DK), Epochs, dataset or DataLoader
            The trials.
        y : array of shape (trials,), optional
            The labels. Without them, `boost` is 0.
        device, distributed, sample_weight, groups, group_key
            As for `FittedLayer.fit`.

        Returns
        -------
        self : Standardize
        """
        options = {"distributed": distributed, "sample_weight": sample_weight, "groups": groups}
        options["group_key"] = group_key
        if y is not None:
            return super().fit(X, y, device, **options)
        X, y = with_any_labels(X, sample_weight)
        super().fit(X, y, device, **options)
        if y is not None:  # made-up labels say nothing of a dropped channel
            self.boost.zero_()
        return self

    def forward(self, X: Tensor) -> Tensor:
        """Z-score trials.

        Parameters
        ----------
        X : Tensor of shape (trials, D1, ..., DK)
            Trials of the shape that the layer was fitted on.

        Returns
        -------
        Z : Tensor of shape (trials, D1, ..., DK)
        """
        X = self.check_input(X)
        wide = torch.promote_types(X.dtype, torch.float32)  # gains for volts overflow in float16
        varies = self.varies.to(X.dtype)
        Z = ((X - self.mean.to(wide)) * (self.gain.to(wide) * varies)).to(X.dtype)
        for mode in _pooled_modes(require_fit(self)):
            shares = self.drift.to(X.dtype) * varies
            Z = torch.addcmul(Z, Z.sum(mode + 1, keepdim=True), shares, value=-1)
        if _has_channels(require_fit(self)):
            Z = boosted(Z, self.direction.to(X.dtype), self.boost.to(X.dtype))
        return Z

    def fit_state(self, trials: Trials) -> State:
        modes = _pooled_modes(trials.shape)
        unit, squares, sum_squares, channel_sum_variance = _within_class_moments(trials, modes)
        priors = trials.priors
        means = trials.summary.means / unit

        def spread(of_classes: Tensor, centre: Tensor) -> Tensor:
            return torch.tensordot(priors, (of_classes - centre).square(), 1)

        varies = squares + spread(means, trials.mean / unit) > _rounding(trials) ** 2
        count = _pool(varies.double(), modes).clamp(min=1)

        def average(entries: Tensor) -> Tensor:
            return _pool(entries * varies, modes) / count

        mean = average(trials.mean / unit)
        variance = average(squares + spread(means, mean))
        offset_variance = sum_squares / count.square()
        rest = average(squares) - offset_variance
        kept = _share_to_keep(offset_variance, rest, count, trials)
        offsets = offset_variance + spread(torch.stack([average(m) for m in means]), mean)
        deviation = ((variance - offsets).clamp(min=0) + kept**2 * offsets).sqrt() * unit
        deviation = torch.where(variance > 0, deviation, 0.0)
        direction, boost = _no_boost(trials.shape, mean)
        if is_like_a_channel(channel_sum_variance, (rest * (unit / unit.max()) ** 2).flatten()):
            gains = reciprocal(deviation) * varies
            direction, boost = fit_boost(trials, gains, deviation.flatten())
        return {
            "mean": mean * unit,
            "gain": reciprocal(deviation),
            "varies": varies.double(),
            "drift": (1 - kept) / count,
            "direction": direction,
            "boost": boost,
        }

    def upgrade_state(self, state: State) -> State:
        if "direction" in state or "boost" in state:
            return state
        direction, boost = _no_boost(trial_shape(state), state["gain"])  # format 1
        return {**state, "direction": direction, "boost": boost}

    def axes_of(self, state: State) -> Axes:
        shape = trial_shape(state)
        pooled = tuple(1 if k in _pooled_modes(shape) else size for k, size in enumerate(shape))
        axes: Axes = {"mean": pooled, "gain": pooled, "varies": shape, "drift": pooled}
        # A layer that holds this one checks a state of format 1 before it is upgraded.
        is_old = "direction" not in state and "boost" not in state
        return axes if is_old else {**axes, "direction": ("channels",), "boost": ()}


def in_input_units(layer: Standardize, differences: Tensor) -> Tensor:
    """Undo the boost and the gains on differences of outputs, (any, D1, ..., DK), on the host."""
    if _has_channels(require_fit(layer)):
        boost = to_host(layer.boost)
        differences = boosted(differences, to_host(layer.direction), -boost / (1 + boost))
    return differences * reciprocal(to_host(layer.gain))


def entry_moments(trials: Trials) -> tuple[Tensor, Tensor]:
    """Return each entry's mean and standard deviation over the trials.

    The deviation is exactly zero where the values differ by rounding only.
    """
    unit, squares, *_ = _within_class_moments(trials, [])
    between = ((trials.summary.means - trials.mean) / unit).square()
    relative = (squares + torch.tensordot(trials.priors, between, 1)).sqrt()
    return trials.mean, torch.where(relative > _rounding(trials), relative * unit, 0.0)


class _Moments(NamedTuple):
    """A scale for each channel (its peak magnitude), and within-class variances in that unit."""

    unit: Tensor
    of_entries: Tensor
    of_pooled_sums: Tensor
    of_channel_sum: Tensor  # about each trial's mean over time, and in the largest unit


def _within_class_moments(trials: Trials, modes: list[int]) -> _Moments:
    peak = trials.summary.peak
    peak = peak.amax(modes, keepdim=True) if modes else peak
    unit = torch.where(peak > 0, peak, 1.0)
    axes = [mode + 1 for mode in modes]

    def squares(deviations: Tensor) -> list[Tensor]:
        E = deviations.div_(unit.to(deviations.device))
        of_channel_sum = E.new_zeros(())
        if modes and _has_channels(trials.shape):
            shares = (unit / unit.max()).reshape(1, -1).to(E.device)
            total = shares @ E.reshape(len(E), *signal_shape(trials.shape))
            of_channel_sum = (total - total.mean(2, keepdim=True)).square().mean(2).sum()
        return [_pool(E, axes).square().sum(0), E.square_().sum(0), of_channel_sum]

    sums = trials.total(squares(deviations) for deviations, _ in trials.within_class_residuals())
    of_sums, of_entries, of_channel_sum = (total.cpu() / trials.counts.sum() for total in sums)
    return _Moments(unit, of_entries, of_sums, of_channel_sum)


def _share_to_keep(offset: Tensor, rest: Tensor, count: Tensor, trials: Trials) -> float:
    """Return the factor for trials' means, given the within-class variance in them and in the rest.

    One factor serves all channels, so that spatial filters still cancel what they did before.
    """
    is_measurable = (count > 1) & (rest > _rounding(trials) ** 2 + 1e-13 * offset)
    if not is_measurable.any():
        return 1.0
    # A root mean square, since a plain mean would hide a few drifting channels among steady ones.
    ratio = float((offset / rest)[is_measurable].square().mean().sqrt())
    per_direction = ratio * float(count.max() - 1)
    return (3 * per_direction) ** -0.5 if ratio > 1 and per_direction > DRIFT else 1.0


def _has_channels(shape: tuple[int, ...]) -> bool:
    """Return whether trials are (channels, times), apart from modes of size 1."""
    return len([size for size in shape if size > 1]) == 2


def _no_boost(shape: tuple[int, ...], like: Tensor) -> tuple[Tensor, Tensor]:
    return like.new_zeros(signal_shape(shape)[0]), like.new_zeros(())


def _rounding(trials: Trials) -> float:
    return max(torch.finfo(trials.example.dtype).eps, 1e-13)


def _pool(X: Tensor, axes: list[int]) -> Tensor:
    return X.sum(axes, keepdim=True) if axes else X


def _pooled_modes(shape: tuple[int, ...]) -> list[int]:
    modes = [mode for mode, size in enumerate(shape) if size > 1]
    return modes[-1:] if len(modes) > 1 else []


# The sum of independent channels has the variance of all of them together, and that of ordinary
# EEG several times more. A dropped channel has less than this share of it.
QUIET = 1 / 2
# Under this share of the quietest channel's variance, it is what rounding left of a whole sum.
VANISHING = 1 / 10
# A usual amount of shrinkage, and the share of the classes' separation that it must be hiding.
RIDGE, HIDDEN = 0.1, 0.03
MAX_CHANNELS = 1024


def is_like_a_channel(of_sum: Tensor, of_channels: Tensor) -> bool:
    """Return whether the variance of the channels' sum is that of one more channel."""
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

    (within,) = trials.total(
        [scatter(centred(deviations), 1)] for deviations, _ in trials.within_class_residuals()
    )
    within = within.cpu() / trials.counts.sum()
    contrasts = centred(trials.summary.means - trials.mean) * trials.counts.sqrt()[:, None, None]
    between = scatter(contrasts, 1) / (len(contrasts) - 1)
    u, mean_variance = deviation / deviation.norm(), within.trace() / (deviation > 0).sum()
    squared_length = mean_variance / (u @ within @ u)

    def separation(v_squared: Tensor) -> Tensor:
        """Return the Fisher ratio of shrunk filters, and what chance would give."""
        target = torch.ones_like(u).diag() - u.outer(u) * v_squared / (1 + v_squared)
        inverse = torch.linalg.inv(within + RIDGE * mean_variance * target)
        return torch.stack([(inverse * between).sum(), (inverse * within).sum()])

    (ratio, chance), (with_boost, its_chance) = map(
        separation, (0 * squared_length, squared_length)
    )
    helps = with_boost - its_chance > ratio - chance + HIDDEN * chance.maximum(ratio - chance)
    return u, helps * ((1 + squared_length).sqrt() - 1)


def boosted(Z: Tensor, direction: Tensor, boost: Tensor) -> Tensor:
    """Return `Z + b u u' Z` for trials (trials, channels, times), with any modes of size 1."""
    signals = Z.reshape(Z.shape[0], direction.shape[0], Z.shape[1:].numel() // direction.shape[0])
    column = direction[:, None]
    return torch.addcmul(signals, boost * column, column.T @ signals).reshape(Z.shape)
