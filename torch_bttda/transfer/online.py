"""Following a session as its trials come, in memory of a fixed size."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_bttda.data.devices import HOST, to_device
from torch_bttda.frontends.alignment import ReferenceCovariance
from torch_bttda.io.reading import Calibrating
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.transfer.adaptation import Latest
from torch_bttda.transfer.layers import as_subject


@dataclass(frozen=True)
class Session:
    """A subject's last trials, and the levels of the very latest. All lies on the host.

    Attributes
    ----------
    X, numbers, weights : Tensor, shape (capacity, ...)
        The last `n_kept` rows are in use. Trials without labels are kept, with the number -1,
        only until the first label comes.
    levels : list of Tensor
        The fields of `Latest`, with exponential forgetting.
    """

    X: Tensor
    numbers: Tensor
    weights: Tensor
    n_kept: int = 0
    levels: list[Tensor] | None = None

    @classmethod
    def empty(cls, like: Tensor) -> "Session":
        """Return a session for trials of the shape and type of some others."""
        return cls(like[:0].cpu().clone(), torch.zeros(0).long(), torch.zeros(0).double())

    @property
    def has_labels(self) -> bool:
        """Whether any labelled trial has come."""
        return self.n_kept > 0 and bool(self.numbers[-1] >= 0)

    def with_trials(self, new: Calibrating, capacity: int) -> "Session":
        """Return the session with more trials and so many rows. The oldest trials drop out."""
        if new.numbers is None and self.has_labels:
            return self
        n_new = len(new.X)
        later = (
            to_device(new.X, HOST, self.X.dtype),
            torch.full((n_new,), -1) if new.numbers is None else torch.from_numpy(new.numbers),
            torch.ones(n_new).double() if new.weights is None else torch.from_numpy(new.weights),
        )
        n_old = self.n_kept if self.has_labels == (new.numbers is not None) else 0
        n_kept, parts = min(n_old + n_new, capacity), []
        for old, part in zip((self.X, self.numbers, self.weights), later, strict=True):
            spare = old.new_zeros(capacity - n_kept, *old.shape[1:])
            n_left = max(n_kept - n_new, 0)
            parts.append(torch.cat([spare, old[len(old) - n_left :], part[-n_kept:]]))
        return Session(parts[0], parts[1], parts[2], n_kept, self.levels)

    def trials(self, classes: np.ndarray) -> Calibrating:
        """Return the trials that are kept."""
        X, numbers, weights = (own[-self.n_kept :] for own in (self.X, self.numbers, self.weights))
        return Calibrating(
            X, numbers.numpy() if self.has_labels else None, weights.numpy(), classes
        )

    def with_levels(self, net: DecoderNet, new: Calibrating) -> "Session":
        """Return the session with its levels moved towards those of new trials."""
        levels, counts = Latest.of(net, as_subject(new, new.X))
        sums, kept = [*levels, counts], math.exp(-len(new.X) / net.prior_sample_size)
        if self.levels is not None:
            sums = [kept * old + later for old, later in zip(self.levels, sums, strict=True)]
        return replace(self, levels=sums)

    def latest(self) -> Latest:
        """Return the levels, once `with_levels` has measured some."""
        assert self.levels is not None
        return Latest(ReferenceCovariance(*self.levels[:-1]), self.levels[-1])
