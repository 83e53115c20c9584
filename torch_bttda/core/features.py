"""Feature vectors grouped by class, as the head's sums need them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_bttda.inputs.devices import widen
from torch_bttda.inputs.trials import Trials

# Takes a class's noise, (features, trials), and the number of that class.
Statistic = Callable[[Tensor, int], Tensor]


@dataclass(frozen=True)
class HeldFeatures:
    """Features in float64 on the host.

    Attributes
    ----------
    counts : Tensor, shape (classes,)
    means : Tensor, shape (features, classes)
        Class means less the mean of all trials.
    noise : Tensor, shape (features, trials)
        Trials less their class means, sorted by class.
    """

    counts: Tensor
    means: Tensor
    noise: Tensor

    @classmethod
    def of(cls, X: Tensor, counts: Tensor) -> "HeldFeatures":
        """Split (features, trials), sorted by class, into means and noise."""
        groups = X.split(counts.long().tolist(), 1)
        means = torch.stack([group.mean(1) for group in groups], 1)
        noise = torch.cat([group - means[:, c, None] for c, group in enumerate(groups)], 1)
        return cls(counts, means - X.mean(1, keepdim=True), noise)

    def sum(self, statistic: Statistic) -> list[Tensor]:
        """Return a statistic of each class's noise."""
        groups = self.noise.split(self.counts.long().tolist(), 1)
        return [statistic(group, c) for c, group in enumerate(groups)]

    def project(self, axes: Tensor) -> "HeldFeatures":
        """Return the features along (features, components) axes."""
        return HeldFeatures(self.counts, axes.T @ self.means, axes.T @ self.noise)

    def leading(self, n_features: int) -> "HeldFeatures":
        """Return the first so many features."""
        return HeldFeatures(self.counts, self.means[:n_features], self.noise[:n_features])

    def centred(self) -> Tensor:
        """Return the trials less their overall mean, (features, trials)."""
        return self.noise + self.means.repeat_interleave(self.counts.long(), 1)


@dataclass(frozen=True)
class StreamedFeatures:
    """The same sums by passes over the trials, in memory that does not grow with their number."""

    trials: Trials
    scale: Tensor  # (features,), which divides them first
    axes: Tensor | None = None

    @property
    def counts(self) -> Tensor:
        """Trials per class."""
        return self.trials.counts

    @property
    def means(self) -> Tensor:
        """Class means less the mean of all trials, (features, classes)."""
        return self._along_axes((self.trials.summary.means - self.trials.mean).flatten(1))

    def sum(self, statistic: Statistic) -> list[Tensor]:
        """Return a statistic of each class's noise."""
        means = self.trials.summary.means.flatten(1)

        def by_class(X: Tensor, index: Tensor) -> list[Tensor]:
            X = widen(X.flatten(1))
            index = index.to(X.device)
            noise = self._along_axes(X - means.to(X.device).index_select(0, index))
            # Masking keeps the shapes fixed, so a device need not be waited for.
            return [statistic(noise * (index == c), c) for c in range(len(means))]

        return self.trials.sum(by_class)

    def project(self, axes: Tensor) -> "StreamedFeatures":
        """Return the features along (features, components) axes."""
        return StreamedFeatures(self.trials, self.scale, axes)

    def _along_axes(self, X: Tensor) -> Tensor:
        X = X / self.scale.to(X.device)
        return X.T if self.axes is None else self.axes.to(X.device).T @ X.T


Features = HeldFeatures | StreamedFeatures
