"""What the two decoders' networks share: pooling subjects, and holding an adaptation to one."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_bttda.checks import check_rate
from torch_bttda.core.precision import single_or_better
from torch_bttda.data.devices import to_host
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.alignment import (
    ReferenceCovariance,
    aligned,
    measure_reference,
    with_groups_aligned,
)
from torch_bttda.frontends.signals import Band
from torch_bttda.models.calibration import weights_within_classes
from torch_bttda.models.folds import require_spare_trials
from torch_bttda.nn.base import FittedLayer, fact, require_fit
from torch_bttda.nn.state import State, decode_labels, encode_labels


class PooledStatistics(FittedLayer):
    """What a network keeps of its trials so that it can be adapted without them.

    That is each class's prior, its `ReferenceCovariance`, and its contrast in `guiding_features`.
    """

    axes = {
        "labels": ("bytes",),
        "priors": ("classes",),
        "n_live": ("classes", "channels"),
        "log_powers": ("classes", "channels"),
        "correlations": ("classes", "channels", "channels"),
        "contrasts": ("classes", "sources", "steps"),
    }

    def levels(self, shares: Tensor | None = None) -> ReferenceCovariance:
        """Return the levels of trials with these shares of the classes, or with the priors."""
        by_class = ReferenceCovariance(self.n_live, self.log_powers, self.correlations)
        return by_class.mixed(to_host(self.priors) if shares is None else shares)


class Adaptation(FittedLayer):
    """Gives `shares[0] * pool(A X) + shares[1] * own(B X) + weight @ features(A X) + bias`.

    `A` and `B` are the two `alignments`. Without labels, or with few, there is no `own` network.
    """

    axes = {
        "alignments": (2, "channels", "channels"),
        "shares": (2,),
        "weight": ("classes", "features"),
        "bias": ("classes",),
    }
    parameter_names = ("bias",)

    def __init__(self, own: "DecoderNet | None", trainable: bool) -> None:
        super().__init__(trainable)
        self.own = own

    def forward(
        self, X: Tensor, pool: Callable[[Tensor], Tensor], features: Callable[[Tensor], Tensor]
    ) -> Tensor:
        Z, shares = aligned(X, self.alignments[0]), self.shares.to(X.dtype)
        logits = shares[0] * pool(Z) + self.bias.to(X.dtype)
        if self.weight.shape[1]:
            logits = logits + features(Z).flatten(1) @ self.weight.to(X.dtype).T
        if self.own is not None:
            logits = logits + shares[1] * self.own(aligned(X, self.alignments[1]))
        return logits


class DecoderNet(FittedLayer):
    """A network from (trials, channels, times) to calibrated logits, which can be adapted.

    A subclass gives `fit_decoder`, `decode`, `decoder_courses` and `checked`.

    Attributes
    ----------
    band : (low, high)
        In Hz. Subjects are aligned in it and its skirts, which reach a quarter further.
    prior_sample_size : int
        As how many of a subject's own trials a fit on other subjects counts.
    """

    band: ClassVar[Band]
    prior_sample_size: ClassVar[int]

    def __init__(self, sfreq: float) -> None:
        super().__init__()
        self.sfreq = check_rate(sfreq)
        self.census: PooledStatistics | None = None
        self.adaptation: Adaptation | None = None

    @property
    def classes_(self) -> np.ndarray:
        """The sorted labels, in the order of the logits."""
        return decode_labels(fact(require_statistics(self), "labels"))

    @single_or_better
    def forward(self, X: Tensor) -> Tensor:
        """Return logits, (trials, classes)."""
        if self.adaptation is None:
            return self.decode(X)
        logits: Tensor = self.adaptation(self.checked(X), self.decode, self.guiding_features)
        return logits

    @single_or_better
    def time_courses(self, X: Tensor) -> Tensor:
        """Return what the fit's filters make of trials over time, (trials, rows, steps)."""
        X = self.check_input(X)
        if self.adaptation is not None:
            X = aligned(X, self.adaptation.alignments[0])
        return self.decoder_courses(X)

    def fit_state(self, trials: Trials) -> State:
        require_spare_trials(trials)
        priors, self.adaptation = trials.priors, None
        trials, shift = weights_within_classes(trials)
        trials = with_groups_aligned(trials, self.sfreq, self.band)
        state, contrasts = self.fit_decoder(trials, shift)
        sums = measure_reference(trials, self.sfreq, self.band)._asdict()
        census = {
            name: (own.movedim(0, -1) / trials.counts).movedim(-1, 0) for name, own in sums.items()
        }
        census |= {
            "priors": priors,
            "contrasts": contrasts,
            "labels": encode_labels(trials.classes),
        }
        census |= {"format_version": self.format_version, "trial_shape": torch.tensor(trials.shape)}
        self.census = self.census or PooledStatistics()
        return state | {f"census.{name}": tensor for name, tensor in census.items()}

    def upgrade_state(self, state: State) -> State:
        """Also give the network the optional parts that the state has, and no others."""
        device = self.format_version.device
        has = {name.rpartition(".")[0] for name in state}
        self.census = self.census or PooledStatistics().to(device) if "census" in has else None
        if "adaptation" not in has:
            self.adaptation = None
            return state
        adaptation = self.adaptation or Adaptation(None, self.trainable).to(device)
        if "adaptation.own" in has:
            adaptation.own = own = adaptation.own or self.new_like()
            own.census = own.census or PooledStatistics().to(device)
        else:
            adaptation.own = None
        self.adaptation = adaptation.train(self.training)
        return state

    def new_like(self) -> "DecoderNet":
        """Return an unfitted network with this one's rate, device and trainability."""
        net = type(self)(self.sfreq).to(self.format_version.device).train(self.training)
        return net.unfreeze() if self.trainable else net

    def checked(self, X: Tensor) -> Tensor:
        """Return trials that `decode` takes, or refuse them."""
        return self.check_input(X)

    def fit_decoder(self, trials: Trials, shift: Tensor) -> tuple[State, Tensor]:
        """Return the state, with `shift` added to its logits, and the census's `contrasts`."""
        raise NotImplementedError

    def decode(self, X: Tensor) -> Tensor:
        """Return the logits of the fit itself, without any adaptation."""
        raise NotImplementedError

    def decoder_courses(self, X: Tensor) -> Tensor:
        """Return `time_courses` of checked and aligned trials."""
        raise NotImplementedError

    def guiding_features(self, X: Tensor) -> Tensor:
        """Return whitened (trials, sources, steps) of evoked responses, if the fit has any."""
        return X.new_zeros(len(X), 0, 0)


def require_statistics(net: DecoderNet) -> PooledStatistics:
    """Return what a network keeps of its trials, or say why it has nothing."""
    require_fit(net)
    if net.census is None:
        raise ValueError(
            f"This {type(net).__name__} was saved in format 1, which keeps nothing of its trials "
            "to adapt from. Fit it again."
        )
    return net.census
