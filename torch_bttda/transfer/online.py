"""What `partial_fit` keeps between calls: a subject's recent trials and reference covariance."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bttda.data.devices import HOST, to_device
from torch_bttda.data.info import DataInfo
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.reference import ReferenceCovariance, aligned, alignment_matrix
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.transfer.adaptation import Readout
from torch_bttda.transfer.subject import SubjectReference


class FittedOn(StrEnum):
    """Whose trials a decoder's network was fitted on, which decides what `partial_fit` does."""

    # Those that are still kept, or none yet. Each call with labels fits the network again.
    RECENT_TRIALS = "recent trials"
    # Earlier trials of this subject. The network is adapted, and counts as all of those trials.
    SAME_SUBJECT = "same subject"
    # The network is adapted, and counts as its `prior_sample_size`.
    OTHER_SUBJECTS = "other subjects"


@dataclass(frozen=True)
class OnlineState:
    """The state of online learning. All of it lies on the host.

    Attributes
    ----------
    fitted_on : FittedOn
    n_fitted : int
        The number of trials in the network's fit, if they were the same subject's.
    recent : Recording or None
        The last trials, with their weights as they were given. Those without labels are kept only
        until the first label comes.
    reference : SubjectReference or None
        A running sum, in which a trial's weight falls by `1 / e` over `prior_sample_size` trials.
    start : Readout or None
        What was learnt from the trials without labels, which the labelled ones build on.
    history : Tensor or None
        The faults of the last few trials, from `screen`.
    """

    fitted_on: FittedOn = FittedOn.OTHER_SUBJECTS
    n_fitted: int = 0
    recent: Recording | None = None
    reference: SubjectReference | None = None
    start: Readout | None = None
    history: Tensor | None = None

    @property
    def has_labels(self) -> bool:
        """Whether any labelled trial has come."""
        return self.recent is not None and self.recent.y is not None

    @property
    def trials(self) -> Recording:
        """The recent trials, once there are some."""
        assert self.recent is not None
        return self.recent

    def relative_weight(self, new: Recording) -> float:
        """Return the mean weight of some trials over that of the recent ones, but at most 1."""
        if new.weights is None or self.trials.weights is None:
            return 1.0
        return float(np.clip(new.weights.mean() / self.trials.weights.mean(), 1e-3, 1))

    def prior_sample_size(self, net: DecoderNet, capacity: int) -> int:
        """Return how many recent trials count as much as the network's own fit does."""
        return max(min(self.n_fitted, capacity), net.prior_sample_size)

    def with_trials(self, new: Recording) -> "OnlineState":
        """Return the state with more trials, however many it has."""
        if new.y is None and self.has_labels:
            return self
        old = self.recent if self.has_labels == (new.y is not None) else None
        parts = [new] if old is None else [old, new]
        X = torch.cat([to_device(part.X, HOST, parts[0].X.dtype) for part in parts])
        y = None if new.y is None else np.concatenate([part.labels for part in parts])
        weights = [np.ones(len(part)) if part.weights is None else part.weights for part in parts]
        return replace(self, recent=Recording(X, new.info, y, np.concatenate(weights)))

    def with_trials_of(self, earlier: "OnlineState") -> "OnlineState":
        """Return the state with an earlier session's trials, aligned to this one's reference."""
        recent = earlier.recent
        if recent is not None and earlier.reference is not None and self.reference is not None:
            # The sessions may differ in their unit and in their channels' gains.
            matrix = alignment_matrix(earlier.reference.covariance, self.reference.covariance)
            recent = replace(recent, X=aligned(recent.X, matrix))
        return replace(self, recent=recent, start=earlier.start)

    def within(self, capacity: int, classes: np.ndarray, shares: np.ndarray) -> "OnlineState":
        """Return the state with at most `capacity` trials, of which each class may keep its share.

        The oldest trials of the classes that have most beyond their `shares` drop out, so a long
        run of one class replaces only trials of that class.
        """
        if self.recent is None or len(self.recent) <= capacity:
            return self
        ages = np.arange(len(self.recent), 0, -1.0)
        for label, share in zip(classes, shares, strict=True) if self.has_labels else ():
            rows = np.flatnonzero(self.recent.labels == label)[::-1]
            ages[rows] = np.arange(len(rows)) / share
        kept = np.sort(ages.argsort(kind="stable")[:capacity])
        return replace(self, recent=self.recent.select(kept))

    def with_reference(self, net: DecoderNet, new: Trials, weight: float = 1.0) -> "OnlineState":
        """Return the state with its reference moved towards new trials that count as `weight` each.

        If the network was fitted on this subject, the reference starts from that of the fit.
        """
        old = self.reference or SubjectReference.of_fit(
            net, min(self.n_fitted, net.prior_sample_size)
        )
        decay = math.exp(-weight * new.n_trials / net.prior_sample_size)
        reference = SubjectReference.of(net, new)
        return replace(self, reference=reference.plus(reference, weight - 1).plus(old, decay))

    def to_plain(self) -> dict[str, Any]:
        """Return the state as tensors, arrays and plain values, for a pickle."""
        recent, reference = self.recent, self.reference
        return {
            "fitted_on": self.fitted_on.value,
            "n_fitted": self.n_fitted,
            "recent": recent and (recent.X, recent.y, recent.weights),
            "reference": reference and [*reference.covariance, reference.counts],
            "start": self.start and list(self.start),
            "history": self.history,
        }

    @classmethod
    def from_plain(cls, saved: dict[str, Any]) -> "OnlineState":
        """Undo `to_plain`."""
        recent, sums = saved["recent"], saved["reference"]
        return cls(
            FittedOn(saved["fitted_on"]),
            saved["n_fitted"],
            recent and Recording(recent[0], DataInfo(shape=list(recent[0].shape[1:])), *recent[1:]),
            sums and SubjectReference(ReferenceCovariance(*sums[:-1]), sums[-1]),
            Readout(*saved["start"]) if saved.get("start") else None,
            saved.get("history"),
        )


def upgrade_format_2(worth: int | None, session: Any, classes: Any) -> dict[str, Any]:
    """Return `OnlineState.to_plain` for the `_worth` and the `_session` of a pickle of format 2.

    The session's last `n_kept` rows were in use, with the class index -1 for no label.
    """
    kinds = {None: FittedOn.OTHER_SUBJECTS, 0: FittedOn.RECENT_TRIALS}
    saved = OnlineState(kinds.get(worth, FittedOn.SAME_SUBJECT), worth or 0).to_plain()
    if session and (n_kept := session["n_kept"]):
        X, indices, weights = (session[k][-n_kept:].clone() for k in ("X", "numbers", "weights"))
        y = classes[indices.numpy()] if indices[-1] >= 0 else None
        saved |= {"recent": (X, y, weights.numpy()), "reference": session["levels"]}
    return saved
