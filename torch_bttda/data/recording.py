"""`Recording`: checked trials in memory, with all that is known about them."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import torch
from sklearn.utils.class_weight import compute_class_weight
from torch import Tensor

from torch_bttda.checks import require
from torch_bttda.data import events
from torch_bttda.data.info import N_SAMPLED, OTHER_UNIT, DataInfo, flat_channels, typical_amplitude
from torch_bttda.data.labels import as_labels, plain_labels


@dataclass(frozen=True, eq=False)
class Recording:
    """Checked trials in memory, whether they came as an array, as epochs or from a file.

    Attributes
    ----------
    X : Tensor, shape (trials, *info.shape)
        It may share memory with the user's array, so it must never be written to.
    info : DataInfo
    y, weights, groups : ndarray of shape (trials,), or None
        The labels, the sample weights, and each trial's subject, session or run.
    labels_are_events : bool
        Whether the labels were taken from the epochs' events, so that a model may follow the
        events' names. Event codes that the user gave as `y` stay as they are.
    path : str or None
        The file that the trials were read from.
    """

    X: Tensor
    info: DataInfo
    y: np.ndarray | None = None
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    labels_are_events: bool = False
    path: str | None = None

    def __len__(self) -> int:
        return len(self.X)

    @property
    def labels(self) -> np.ndarray:
        """The labels, for work that cannot do without them."""
        return as_labels(None, len(self)) if self.y is None else self.y

    def select(self, rows: np.ndarray) -> "Recording":
        """Return the trials with the given indices."""
        X = self.X.index_select(0, torch.from_numpy(rows).to(self.X.device))
        y, weights, groups = (
            None if values is None else values[rows]
            for values in (self.y, self.weights, self.groups)
        )
        return replace(self, X=X, y=y, weights=weights, groups=groups)

    def has_weight(self) -> np.ndarray:
        """Return whether each trial's weight is above 0."""
        return np.ones(len(self), bool) if self.weights is None else self.weights > 0

    def without_zero_weights(self) -> "Recording":
        """Return the trials whose weight is above 0."""
        return self if (mask := self.has_weight()).all() else self.select(np.flatnonzero(mask))

    def with_class_weight(self, class_weight: Any, known: np.ndarray | None = None) -> "Recording":
        """Multiply each trial's weight by that of its class, as scikit-learn's classifiers do.

        `known` are all the labels that a dict may name, if some of them have no trial here.
        """
        if class_weight is None or self.y is None:
            return self
        classes, indices = np.unique(self.y, return_inverse=True)
        weights = np.ones(len(self)) if self.weights is None else self.weights
        if isinstance(class_weight, Mapping):
            known = classes if known is None else known
            factors = compute_class_weight(dict(class_weight), classes=known, y=self.y)
            factors = factors[known.searchsorted(classes)]
            is_valid = bool(np.all(np.isfinite(factors) & (factors >= 0)))
            require(is_valid, "class_weight", "finite and not negative", class_weight)
        else:
            rule = "None, 'balanced' or a dict from labels to weights"
            require(str(class_weight) == "balanced", "class_weight", rule, class_weight)
            totals = np.bincount(indices, weights)
            factors = totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf)
        return replace(self, weights=weights * factors[indices])

    def matched_to(self, model: DataInfo) -> Tensor:
        """Return the trials with a model's channels in its order, or say why they do not match."""
        with naming_file(self.path):
            picks = model.match(self.info)
        subject = "The trials" if self.path is None else f"The trials of '{self.path}'"
        model.warn_if_other_unit(self.info.amplitude, subject)
        X = self.X
        if picks is not None:
            X = X[:, picks]
            X[:, [index for index, place in enumerate(picks) if place < 0]] = 0
        model.warn_if_flat(X, subject)
        return X

    def in_one_unit(self) -> "Recording":
        """Return the trials with every group in the unit of the first, and warn if one was not."""
        if self.groups is None:
            return self
        sizes = np.array([typical_amplitude(X) or np.nan for X in self._sample_of_each_group()])
        if ((factors := unit_factors(sizes)) == 1).all():
            return self
        factors = factors[np.unique(self.groups, return_inverse=True)[1]]
        return replace(self, X=self.X * self.X.new_tensor(factors).view(-1, *[1] * self.X[0].ndim))

    def warn_if_flat_in_groups(self) -> None:
        """Name the channels that are flat in some groups, but not in all."""
        flat = [set(flat_channels(X)) for X in self._sample_of_each_group()]
        if flat and (lost := set.union(*flat) - set.intersection(*flat)):
            groups = [group for group, channels in enumerate(flat) if channels & lost]
            warnings.warn(
                f"The channels {self.info.name_channels(sorted(lost))} are flat in the groups "
                f"{groups}, counted in sorted order from 0.",
                stacklevel=4,
            )

    def _sample_of_each_group(self) -> Iterator[Tensor]:
        for group in () if self.groups is None else np.unique(self.groups):
            rows = np.flatnonzero(self.groups == group)
            yield self.select(rows[:: -(-len(rows) // N_SAMPLED)]).X

    def event_names(self) -> np.ndarray:
        """Return the name of each trial's event, for labels that are event codes."""
        return events.event_names(self.labels, self.info.event_id or {})

    def codes_of(self, model: DataInfo) -> np.ndarray:
        """Return the labels, with the epochs' events numbered as in a model's training data."""
        event_ids = [model.event_id or {}, self.info.event_id or {}]
        if not self.labels_are_events:
            events.warn_if_renumbered(event_ids, events.GIVEN_CODES)
            return self.labels
        events.warn_if_renamed(event_ids)
        return events.translate(self.labels, event_ids[1], events.common_numbering(event_ids))

    def labels_of(self, model: DataInfo) -> np.ndarray:
        """Return the labels in a model's terms: as event names or as codes, whichever it knows."""
        known, codes = set(model.classes), model.event_id or {}
        if self.labels_are_events and not codes and known & set(self.info.event_id or ()):
            return self.event_names()
        labels = self.codes_of(model)
        # A file's labels are the events' names, where epochs in memory give their codes.
        if labels.dtype.kind == "U" and set(labels.tolist()) <= codes.keys():
            return np.array([codes[name] for name in labels.tolist()])
        return labels

    def class_indices(self, model: DataInfo) -> np.ndarray:
        """Return each label's index among a model's classes, or refuse one that it lacks."""
        indices = {label: index for index, label in enumerate(model.classes)}
        labels = plain_labels(self.labels_of(model))
        for label in (label for label in labels if label not in indices):
            names = f" Its events are {model.event_id}." if model.event_id else ""
            names += f" Those of the data are {own}." if (own := self.info.event_id) else ""
            with naming_file(self.path):
                raise ValueError(
                    f"The model knows the labels {model.classes}, but the data have "
                    f"{label!r}.{names}"
                )
        return np.array([indices[label] for label in labels], dtype=np.int64)


def unit_factors(amplitudes: np.ndarray) -> np.ndarray:
    """Return what brings each group to the unit of the first, and warn if that is not 1.

    A group's amplitude is NaN if it is flat.
    """
    exponents = np.log10(amplitudes[np.isnan(amplitudes).argmin()] / amplitudes)
    # Units differ by powers of 1,000.
    exponents = np.where(abs(exponents) > np.log10(OTHER_UNIT), 3 * (exponents / 3).round(), 0)
    if exponents.any():
        warnings.warn(
            f"The groups {np.flatnonzero(exponents).tolist()}, counted in sorted order from 0, "
            "seem to be in another unit than the first. They are converted to its unit, which "
            "later trials must have too.",
            stacklevel=5,
        )
    return 10.0**exponents


@contextmanager
def naming_file(path: str | PathLike[str] | None) -> Iterator[None]:
    """Make an error about bad data name the file that they come from, if there is one."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if path is None or f"'{path}'" in str(error):
            raise
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"In '{path}': {error}") from error
