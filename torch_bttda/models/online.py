"""Following a session as its trials come, in memory of a fixed size."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_bttda.inputs.calibrating import Calibrating
from torch_bttda.inputs.devices import HOST, to_device
from torch_bttda.models.adapt import as_subject
from torch_bttda.models.adaptation import Latest
from torch_bttda.models.alignment import Levels
from torch_bttda.models.decoder import DecoderNet


@dataclass(frozen=True)
class Session:
    """A subject's last trials, and the levels of the very latest. All lies on the host.

    Attributes
    ----------
    X, numbers, weights : Tensor, shape (capacity, ...)
        The last `n_kept` rows are in use. Trials without labels are kept, with the number -1,
        only until the first label comes.
    levels : list of Tensor
        The fields of `Latest`, in which a trial's weight falls by `1 / e` over `pool_worth` trials.
    """

    X: Tensor
    numbers: Tensor
    weights: Tensor
    n_kept: int = 0
    levels: list[Tensor] | None = None

    @classmethod
    def empty(cls, like: Tensor, capacity: int) -> "Session":
        """Return a session with room for so many trials of the shape and type of some others."""
        X = torch.zeros(capacity, *like.shape[1:], dtype=like.dtype)
        return cls(X, torch.full((capacity,), -1), torch.ones(capacity, dtype=torch.float64))

    @property
    def has_labels(self) -> bool:
        """Whether any labelled trial has come."""
        return bool(self.numbers[-1] >= 0)

    def with_trials(self, new: Calibrating) -> "Session":
        """Return the session with more trials, which push out the oldest."""
        if new.numbers is None and self.has_labels:
            return self
        n_new, capacity = len(new.X), len(self.X)
        numbers = np.full(n_new, -1) if new.numbers is None else new.numbers
        weights = np.ones(n_new) if new.weights is None else new.weights
        parts = to_device(new.X, HOST, self.X.dtype), *map(torch.from_numpy, (numbers, weights))
        X, numbers, weights = (
            torch.cat([old[n_new:], part[-capacity:]])
            for old, part in zip((self.X, self.numbers, self.weights), parts, strict=True)
        )
        n_old = self.n_kept if self.has_labels == (new.numbers is not None) else 0
        return Session(X, numbers, weights, min(n_old + n_new, capacity), self.levels)

    def trials(self, classes: np.ndarray) -> Calibrating:
        """Return the trials that are kept."""
        X, numbers, weights = (
            part[-self.n_kept :] for part in (self.X, self.numbers, self.weights)
        )
        return Calibrating(
            X, numbers.numpy() if self.has_labels else None, weights.numpy(), classes
        )

    def with_levels(self, net: DecoderNet, new: Calibrating) -> "Session":
        """Return the session with its levels moved towards those of new trials."""
        levels, counts = Latest.of(net, as_subject(new, new.X))
        sums, kept = [*levels, counts], math.exp(-len(new.X) / net.pool_worth)
        if self.levels is not None:
            sums = [kept * old + later for old, later in zip(self.levels, sums, strict=True)]
        return replace(self, levels=sums)

    def latest(self) -> Latest:
        """Return the levels, once `with_levels` has measured some."""
        assert self.levels is not None
        return Latest(Levels(*self.levels[:-1]), self.levels[-1])
