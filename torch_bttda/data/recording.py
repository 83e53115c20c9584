"""What a fit may know of each trial besides its label: a weight, and a group."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.utils.class_weight import compute_class_weight
from torch import Tensor

from torch_bttda.checks import require


class Labelled(NamedTuple):
    """Checked trials in memory, with their labels and any weights and group numbers."""

    X: Tensor
    y: np.ndarray
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None

    def rows(self, numbers: np.ndarray) -> "Labelled":
        """Return some of the trials."""
        X = self.X.index_select(0, torch.from_numpy(numbers).to(self.X.device))
        weights, groups = (None if part is None else part[numbers] for part in self[2:])
        return Labelled(X, self.y[numbers], weights, groups)

    def that_count(self) -> "Labelled":
        """Return the trials whose weight is not 0."""
        return self if (mask := self.is_counted()).all() else self.rows(np.flatnonzero(mask))

    def is_counted(self, class_weight: Any = None) -> np.ndarray:
        """Return whether each trial's weight is above 0."""
        weights = self.with_class_weight(class_weight).weights
        return np.ones(len(self.y), bool) if weights is None else weights > 0

    def with_class_weight(self, class_weight: Any, known: np.ndarray | None = None) -> "Labelled":
        """Multiply each trial's weight by that of its class, as scikit-learn's classifiers do.

        `known` are all the labels that a dict may name, if some have no trial here.
        """
        if class_weight is None:
            return self
        classes, numbers = np.unique(self.y, return_inverse=True)
        weights = np.ones(len(numbers)) if self.weights is None else self.weights
        if isinstance(class_weight, Mapping):
            known = classes if known is None else known
            factors = compute_class_weight(dict(class_weight), classes=known, y=self.y)
            factors = factors[known.searchsorted(classes)]
            is_valid = bool(np.all(np.isfinite(factors) & (factors >= 0)))
            require(is_valid, "class_weight", "finite and not negative", class_weight)
        else:
            rule = "None, 'balanced' or a dict from labels to weights"
            require(str(class_weight) == "balanced", "class_weight", rule, class_weight)
            totals = np.bincount(numbers, weights)
            factors = totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
        return self._replace(weights=weights * factors[numbers])


def as_weights(sample_weight: Any, n_trials: int) -> Any:
    """Return None, or one float64 weight for each trial.

    A weight counts as that many repeats. Where those above 0 average less than 1, as shares do,
    they are scaled up to that: a fit would take them for hardly any trials.
    """
    if sample_weight is None:
        return None
    try:
        weights = np.asarray(_on_host(sample_weight), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must be numbers: {error}") from None
    weights = np.full(n_trials, weights) if weights.ndim == 0 else weights
    rule = f"({n_trials},), one weight for each trial"
    require(weights.shape == (n_trials,), "The shape of sample_weight", rule, weights.shape)
    for row in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
        raise ValueError(
            f"Weights must be finite and not negative, but that of trial {row} is {weights[row]}."
        )
    if n_trials and not weights.any():
        raise ValueError("Some trial must have a weight above 0, but all weights are zero.")
    return weights / min(1.0, weights[weights > 0].mean() if n_trials else 1.0)


def as_groups(groups: Any, n_trials: int) -> Any:
    """Return None, or the number of each trial's group among the sorted groups."""
    if groups is None:
        return None
    names = np.asarray(_on_host(groups))
    require(
        names.ndim > 0 and len(names) == n_trials, "The length of groups", str(n_trials), names.size
    )
    require(names.ndim == 1, "The shape of groups", f"({n_trials},)", names.shape)
    for row in np.flatnonzero([name is None or name != name for name in names.tolist()])[:1]:
        raise ValueError(f"Every trial needs a group, but that of trial {row} is {names[row]}.")
    try:
        return np.unique(names, return_inverse=True)[1]
    except TypeError:
        raise ValueError("groups must be all text or all numbers, but they are mixed.") from None


def _on_host(values: Any) -> Any:
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    return values.double() if values.is_floating_point() else values
