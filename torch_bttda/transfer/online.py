"""What `partial_fit` keeps between calls: a subject's recent trials and reference covariance."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
import torch

from torch_bttda.data.devices import HOST, to_device
from torch_bttda.data.info import DataInfo
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.alignment import ReferenceCovariance
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.transfer.adaptation import SubjectReference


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
        The last trials. Those without labels are kept only until the first label comes.
    reference : SubjectReference or None
        A running sum, in which a trial's weight falls by `1 / e` over `prior_sample_size` trials.
    """

    fitted_on: FittedOn = FittedOn.OTHER_SUBJECTS
    n_fitted: int = 0
    recent: Recording | None = None
    reference: SubjectReference | None = None

    @property
    def has_labels(self) -> bool:
        """Whether any labelled trial has come."""
        return self.recent is not None and self.recent.y is not None

    def prior_sample_size(self, net: DecoderNet, capacity: int) -> int:
        """Return how many recent trials count as much as the network's own fit does."""
        return max(min(self.n_fitted, capacity), net.prior_sample_size)

    def with_trials(self, new: Recording, capacity: int | None = None) -> "OnlineState":
        """Return the state with more trials. Beyond `capacity`, the oldest drop out."""
        if new.y is None and self.has_labels:
            return self
        old = self.recent if self.has_labels == (new.y is not None) else None
        parts = [new] if old is None else [old, new]
        dtype, last = (self.recent or new).X.dtype, slice(-(capacity or 0), None)
        # The copy lets go of the trials that have dropped out, which a view would pickle too.
        X = torch.cat([to_device(part.X[last], HOST, dtype) for part in parts])[last].clone()
        y = None if new.y is None else np.concatenate([part.labels for part in parts])[last]
        weights = [np.ones(len(part)) if part.weights is None else part.weights for part in parts]
        return replace(self, recent=Recording(X, new.info, y, np.concatenate(weights)[last]))

    def with_reference(self, net: DecoderNet, new: Trials) -> "OnlineState":
        """Return the state with its reference covariance moved towards that of new trials."""
        reference = SubjectReference.of(net, new)
        if (old := self.reference) is not None:
            decay = math.exp(-new.n_trials / net.prior_sample_size)
            pairs = zip(old.covariance, reference.covariance, strict=True)
            covariance = ReferenceCovariance(*(decay * before + now for before, now in pairs))
            reference = SubjectReference(covariance, decay * old.counts + reference.counts)
        return replace(self, reference=reference)

    def to_plain(self) -> dict[str, Any]:
        """Return the state as tensors, arrays and plain values, for a pickle."""
        recent, reference = self.recent, self.reference
        return {
            "fitted_on": self.fitted_on.value,
            "n_fitted": self.n_fitted,
            "recent": recent and (recent.X, recent.y, recent.weights),
            "reference": reference and [*reference.covariance, reference.counts],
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
