"""Feature vectors grouped by class, as the head's sums need them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torch_bttda.inputs.devices import solver_device, widen
from torch_bttda.inputs.trials import Trials

# Takes a class's noise, (features, trials), and the number of that class.
Statistic = Callable[[Tensor, int], Tensor]


@dataclass(frozen=True)
class HeldFeatures:
    """Features in float64, all on one device.

    Attributes
    ----------
    sizes : list of int
        Trials per class.
    counts : Tensor, shape (classes,)
        The same, on the device.
    means : Tensor, shape (features, classes)
        Class means less the mean of all trials.
    noise : Tensor, shape (features, trials)
        Trials less their class means, sorted by class.
    """

    sizes: list[int]
    counts: Tensor
    means: Tensor
    noise: Tensor

    @classmethod
    def of(cls, X: Tensor, counts: Tensor) -> "HeldFeatures":
        """Split (features, trials), sorted by class, into means and noise."""
        groups = _by_class(X, sizes := counts.long().tolist())
        means = [group.mean(1, keepdim=True) for group in groups]
        noise = torch.cat([group - mean for group, mean in zip(groups, means, strict=True)], 1)
        return cls(sizes, counts.to(X.device), torch.cat(means, 1) - X.mean(1, keepdim=True), noise)

    def sum(self, statistic: Statistic) -> list[Tensor]:
        """Return a statistic of each class's noise."""
        return [statistic(group, c) for c, group in enumerate(_by_class(self.noise, self.sizes))]

    def project(self, axes: Tensor) -> "HeldFeatures":
        """Return the features along (features, components) axes."""
        return replace(self, means=axes.T.mm(self.means), noise=axes.T.mm(self.noise))

    def leading(self, n_features: int) -> "HeldFeatures":
        """Return the first so many features."""
        return replace(self, means=self.means[:n_features], noise=self.noise[:n_features])

    def for_solver(self) -> "HeldFeatures":
        """Return the features where a head on them is best fitted."""
        device = solver_device(self.noise.device, min(self.noise.shape))
        return HeldFeatures(
            self.sizes, *(T.to(device) for T in (self.counts, self.means, self.noise))
        )

    def centred(self) -> Tensor:
        """Return the trials less their overall mean, (features, trials)."""
        return torch.cat(self.sum(lambda Z, c: Z + self.means[:, c : c + 1]), 1)


@dataclass(frozen=True)
class StreamedFeatures:
    """The same sums by passes over the trials, in memory that does not grow with their number."""

    trials: Trials
    scale: Tensor  # (features,), which divides them first
    axes: Tensor | None = None

    @property
    def sizes(self) -> list[int]:
        """Trials per class."""
        return self.trials.counts.long().tolist()

    @cached_property
    def counts(self) -> Tensor:
        """The same, on the device where the head is fitted."""
        return self.trials.counts.to(solver_device(self.trials.example.device, len(self.scale)))

    @property
    def means(self) -> Tensor:
        """Class means less the mean of all trials, (features, classes)."""
        means = (self.trials.summary.means - self.trials.mean).flatten(1)
        return self._along_axes(means.to(self.counts.device))

    def sum(self, statistic: Statistic) -> list[Tensor]:
        """Return a statistic of each class's noise."""
        means = self.trials.summary.means.flatten(1)

        def by_class(X: Tensor, index: Tensor) -> list[Tensor]:
            X = widen(X.flatten(1))
            index = index.to(X.device)
            noise = self._along_axes(X - means.to(X.device).index_select(0, index))
            # Masking keeps the shapes fixed, so a device need not be waited for.
            return [statistic(noise * (index == c), c) for c in range(len(means))]

        totals = self.trials.total(by_class(*chunk) for chunk in self.trials.read())
        return [total.to(self.counts.device) for total in totals]

    def project(self, axes: Tensor) -> "StreamedFeatures":
        """Return the features along (features, components) axes."""
        return StreamedFeatures(self.trials, self.scale, axes)

    def _along_axes(self, X: Tensor) -> Tensor:
        X = X / self.scale.to(X.device)
        return X.T if self.axes is None else self.axes.to(X.device).T @ X.T


Features = HeldFeatures | StreamedFeatures


def _by_class(X: Tensor, sizes: list[int]) -> list[Tensor]:
    return [X[:, start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]
