"""The gate for trials that adapt a fitted model: they may lack labels, or whole classes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bttda.inputs.epochs import read_trials
from torch_bttda.inputs.labels import as_labels
from torch_bttda.inputs.loaders import Batches, is_loader
from torch_bttda.inputs.units import warn_if_unsuited
from torch_bttda.inputs.weights import Labelled, as_weights
from torch_bttda.rules import require


class Calibrating(NamedTuple):
    """Checked trials, their places among a model's sorted labels if known, and any weights."""

    X: Tensor
    numbers: Any
    weights: np.ndarray | None
    classes: np.ndarray

    def with_class_weight(self, class_weight: Any) -> "Calibrating":
        """Multiply each trial's weight by that of its class, and leave out those that get 0."""
        if class_weight is None or self.numbers is None:
            return self
        data = Labelled(self.X, self.classes[self.numbers], self.weights)
        X, y, weights, _ = data.with_class_weight(class_weight, self.classes)
        return as_calibrating(X, y, weights, self.classes)


def read_calibrating(
    X: Any, y: Any, sample_weight: Any, classes: np.ndarray | None, model: torch.nn.Module
) -> Calibrating:
    """Check an array, Epochs or a loader for a model. One with no `classes` needs no labels."""
    if y is None and is_loader(X):
        require(sample_weight is None, "sample_weight", "left out for a loader", sample_weight)
        batches = list(Batches(X))
        require(bool(batches), "The number of trials", "at least 1", 0)
        trials, y = torch.cat([X for X, _ in batches]), np.concatenate([y for _, y in batches])
    else:
        warn_if_unsuited(model, X, recording := read_trials(X))
        trials = recording.X
    if classes is None:
        return as_calibrating(trials, None, sample_weight, np.arange(1))
    return as_calibrating(trials, y, sample_weight, classes)


def as_calibrating(X: Tensor, y: Any, sample_weight: Any, classes: np.ndarray) -> Calibrating:
    """Check the labels and weights of checked trials, and leave out those of weight 0."""
    require(len(X) > 0, "The number of trials", "at least 1", len(X))
    labels = np.zeros(len(X)) if y is None else as_labels(y, len(X))
    X, labels, weights, _ = Labelled(X, labels, as_weights(sample_weight, len(X))).that_count()
    if y is None:
        return Calibrating(X, None, weights, classes)
    places = {label: place for place, label in enumerate(classes.tolist())}
    for unknown in (label for label in labels.tolist() if label not in places):
        raise ValueError(f"The model knows the labels {list(places)}, but y has {unknown!r}.")
    return Calibrating(X, np.array([places[label] for label in labels.tolist()]), weights, classes)
