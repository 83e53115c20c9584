"""A new subject's trials, and the reference covariance that aligns them to a fitted network."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bttda.checks import require
from torch_bttda.data.devices import to_device, to_host
from torch_bttda.data.info import DataInfo
from torch_bttda.data.labels import as_weights
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import Trials, trials_in_memory
from torch_bttda.frontends.reference import (
    ReferenceCovariance,
    aligned,
    alignment_matrix,
    lost_variance,
    measure_reference,
)
from torch_bttda.models.decoder import DecoderNet, require_statistics
from torch_bttda.models.folds import has_spare_trials

# The offset of a lost channel is the mean over this many of the latest trials.
N_OFFSET_TRIALS = 24


def calibration_trials(
    recording: Recording, has_labels: bool, info: DataInfo, classes: np.ndarray
) -> Recording:
    """Check the labels of trials that adapt a model, and leave out the trials of weight 0.

    They may lack some classes. Unless the user gave labels, the events of epochs do not count.
    """
    require(len(recording) > 0, "The number of trials", "at least 1", 0)
    recording = recording.without_zero_weights()
    if not has_labels and {*(info.event_id or ())} & {*(recording.info.event_id or ())}:
        warnings.warn(
            "Without y, the trials count as unlabelled and the epochs' events are not used. "
            "Pass y=epochs.events[:, 2] to use them.",
            stacklevel=4,
        )
    y = classes[recording.class_indices(info)] if has_labels else None
    return replace(recording, y=y, labels_are_events=False)


def subject_trials(
    recording: Recording, classes: np.ndarray, device: torch.device | None = None
) -> Trials:
    """Return `calibration_trials` for a fit. Trials without labels all get the same class."""
    weights = as_weights(recording.weights, len(recording))
    recording = replace(recording, weights=weights).without_zero_weights()
    X = to_device(recording.X, device or recording.X.device)
    given = None if recording.weights is None else torch.from_numpy(recording.weights)
    if recording.y is None:
        return trials_in_memory(X, torch.zeros(len(X), dtype=torch.long), np.arange(1), given)
    return trials_in_memory(X, torch.from_numpy(classes.searchsorted(recording.y)), classes, given)


def is_labelled(trials: Trials) -> bool:
    """Return whether `subject_trials` had labels."""
    return len(trials.classes) > 1


def can_fit(trials: Trials) -> bool:
    """Return whether a subject's trials are enough for a subject model."""
    return is_labelled(trials) and has_spare_trials(trials) and min(trials.sizes) > 1


class SubjectReference(NamedTuple):
    """The reference covariance of a subject's trials, and how many of them each class has."""

    covariance: ReferenceCovariance
    counts: Tensor

    @classmethod
    def of(cls, net: DecoderNet, trials: Trials) -> "SubjectReference":
        """Measure some trials. Without labels, their classes are taken to follow the priors."""
        # The covariance is shrunk by the number of trials, which large weights must not inflate.
        unit = trials.n_trials / trials.counts.sum()
        by_class = measure_reference(trials, net.sfreq, net.band)
        priors = trials.priors if is_labelled(trials) else to_host(require_statistics(net).priors)
        return cls(by_class.mixed(unit.expand(len(trials.classes))), trials.n_trials * priors)

    @classmethod
    def of_fit(cls, net: DecoderNet, n_trials: float) -> "SubjectReference":
        """Return the reference of a network's fit, as if it were that of so many trials."""
        counts = n_trials * to_host(require_statistics(net).priors)
        return cls(require_statistics(net).reference_covariance(counts), counts)

    def plus(self, other: "SubjectReference", weight: float) -> "SubjectReference":
        """Add other trials, each of which counts as `weight`, in the channels that are live."""
        covariance = self.covariance.plus(other.covariance.like(self.covariance), weight)
        return SubjectReference(covariance, self.counts + weight * other.counts)

    def alignment(self, net: DecoderNet) -> Tensor:
        """Return the matrix that gives these trials the reference covariance of a network's fit."""
        return alignment_matrix(*self._source_and_target(net))

    def offset(self, net: DecoderNet, trials: Trials) -> Tensor:
        """Return the mean logits that a network loses with the channels that are flat here.

        Regression restores only a part of such a channel's power, and a network that reads power
        takes that for evidence. So the trials are decoded again, with the missing part replaced by
        other channels played backwards. Both signs of those are used, to cancel linear effects.
        """
        lost = lost_variance(*self._source_and_target(net))
        if not lost.any():
            return torch.zeros_like(self.counts)
        matrix, lost = trials.like(self.alignment(net)), trials.like(lost)

        def change(X: Tensor) -> Tensor:
            Z, noise = aligned(X, matrix), aligned(X.flip(-1), lost)
            return (net.decode(Z + noise) + net.decode(Z - noise)) / 2 - net.decode(Z)

        X = trials.gather()[0][-N_OFFSET_TRIALS:]
        return to_host(change(trials.like(X))).mean(0)

    def _source_and_target(self, net: DecoderNet) -> tuple[ReferenceCovariance, ...]:
        # Classes differ in their covariance, so the target has the same mixture of classes.
        n_trials = float(self.counts.sum())
        target = require_statistics(net).reference_covariance(self.counts / n_trials)
        return self.covariance.filled_up(target, n_trials), target
