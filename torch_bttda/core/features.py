"""Feature vectors grouped by class, as the head's sums need them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torch_bttda.data.devices import solver_device
from torch_bttda.data.trials import Step, Trials

# Takes a class's noise, (features, trials), and the number of that class.
Statistic = Callable[[Tensor, int], Tensor]


@dataclass(frozen=True)
class HeldFeatures:
    """Features in float64, all on one device.

    Attributes
    ----------
    sizes : list of int
        Trials per class.
    weights : Tensor, shape (trials,)
        The trials' weights, sorted by class.
    counts : Tensor, shape (classes,)
        Their sum in each class.
    means : Tensor, shape (features, classes)
        Class means less the mean of all trials.
    noise : Tensor, shape (features, trials)
        Trials less their class means, times the roots of their weights.
    """

    sizes: list[int]
    weights: Tensor
    counts: Tensor
    means: Tensor
    noise: Tensor

    @classmethod
    def of(cls, X: Tensor, sizes: list[int], weights: Tensor) -> "HeldFeatures":
        """Split (features, trials), sorted by class, into means and noise."""
        weights = weights.to(X.device)
        pairs = list(zip(_by_class(X, sizes), _by_class(weights[None], sizes), strict=True))
        counts = torch.stack([w.sum() for _, w in pairs])
        means = torch.cat([group.mm(w.T) for group, w in pairs], 1) / counts
        noise = torch.cat([group - means[:, c : c + 1] for c, (group, _) in enumerate(pairs)], 1)
        grand = means.mm(counts[:, None]) / counts.sum()
        return cls(sizes, weights, counts, means - grand, noise.mul_(weights.sqrt()))

    def sum(self, statistic: Statistic) -> list[Tensor]:
        """Return a statistic of each class's noise."""
        return [statistic(group, c) for c, group in enumerate(_by_class(self.noise, self.sizes))]

    def fourth_moments(self, gains: Tensor) -> list[Tensor]:
        """Return each class's sum of `weight * (gains[class] @ (trial - mean) ** 2) ** 2`."""
        weights = _by_class(self.weights[None], self.sizes)
        return self.sum(lambda Z, c: ((gains[c] @ Z.square()).square() / weights[c]).sum())

    def project(self, axes: Tensor) -> "HeldFeatures":
        """Return the features along (features, components) axes."""
        return replace(self, means=axes.T.mm(self.means), noise=axes.T.mm(self.noise))

    def leading(self, n_features: int) -> "HeldFeatures":
        """Return the first so many features."""
        return replace(self, means=self.means[:n_features], noise=self.noise[:n_features])

    def for_solver(self) -> "HeldFeatures":
        """Return the features where a head on them is best fitted."""
        device = solver_device(self.noise.device, min(self.noise.shape))
        tensors = self.weights, self.counts, self.means, self.noise
        return HeldFeatures(self.sizes, *(T.to(device) for T in tensors))

    def centred(self) -> Tensor:
        """Return `sqrt(weight) * (trial - overall mean)`, (features, trials)."""
        roots = _by_class(self.weights.sqrt()[None], self.sizes)
        return torch.cat(self.sum(lambda Z, c: Z.addcmul(self.means[:, c : c + 1], roots[c])), 1)


@dataclass(frozen=True)
class StreamedFeatures:
    """The same sums by passes over the trials, in memory that does not grow with their number."""

    trials: Trials
    scale: Tensor  # (features,), which divides them first
    axes: Tensor | None = None

    @property
    def sizes(self) -> list[int]:
        """Trials per class."""
        return self.trials.sizes

    @cached_property
    def counts(self) -> Tensor:
        """The weight of each class, on the device where the head is fitted."""
        return self.trials.counts.to(solver_device(self.trials.example.device, len(self.scale)))

    @property
    def means(self) -> Tensor:
        """Class means less the mean of all trials, (features, classes)."""
        means = (self.trials.summary.means - self.trials.mean).flatten(1)
        return self._along_axes(means.to(self.counts.device))

    def sum(self, statistic: Statistic) -> list[Tensor]:
        """Return a statistic of each class's noise."""
        return self._sum(statistic, lambda noise: noise)

    def fourth_moments(self, gains: Tensor) -> list[Tensor]:
        """As for `HeldFeatures`."""
        gains = gains.to(self.trials.sums_device)
        weigh = self.trials.weigher(-1 / 4, axis=1)
        return self._sum(lambda Z, c: (gains[c] @ Z.square()).square().sum(), weigh)

    def project(self, axes: Tensor) -> "StreamedFeatures":
        """Return the features along (features, components) axes."""
        return StreamedFeatures(self.trials, self.scale, axes)

    def _sum(self, statistic: Statistic, weigh: Step) -> list[Tensor]:
        def by_class(noise: Tensor, index: Tensor) -> list[Tensor]:
            noise = weigh(self._along_axes(noise.flatten(1)))
            # Masking keeps the shapes fixed, so a device need not be waited for.
            return [statistic(noise * (index == c), c) for c in range(len(self.sizes))]

        totals = self.trials.total(by_class(*chunk) for chunk in self.trials.noise())
        return [total.to(self.counts.device) for total in totals]

    def _along_axes(self, X: Tensor) -> Tensor:
        X = X / self.scale.to(X.device)
        return X.T if self.axes is None else self.axes.to(X.device).T @ X.T


Features = HeldFeatures | StreamedFeatures


def _by_class(X: Tensor, sizes: list[int]) -> list[Tensor]:
    return [X[:, start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]
