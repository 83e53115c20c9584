"""The base of the two decoders' networks: pooling subjects, and the adaptation to a new one."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from torch_bttda.checks import check_rate
from torch_bttda.core.precision import single_or_better
from torch_bttda.data.devices import to_host
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.alignment import Alignment, fit_alignment, has_one_class
from torch_bttda.frontends.reference import (
    ReferenceCovariance,
    aligned,
    measure_reference,
)
from torch_bttda.frontends.signals import Band
from torch_bttda.models.calibration import weights_within_classes
from torch_bttda.models.folds import require_spare_trials
from torch_bttda.nn.base import FittedLayer, fact, require_fit, set_state
from torch_bttda.nn.state import State, decode_labels, encode_labels, inner_state


class PooledStatistics(FittedLayer):
    """The statistics of its training trials that a network needs to be adapted without them.

    They are the labels, and each class's prior, `ReferenceCovariance` and contrast in
    `guiding_features`.
    """

    axes = {
        "labels": ("bytes",),
        "priors": ("classes",),
        "n_live": ("classes", "channels"),
        "log_powers": ("classes", "channels"),
        "correlations": ("classes", "channels", "channels"),
        "contrasts": ("classes", "sources", "steps"),
    }

    def reference_covariance(self, shares: Tensor | None = None) -> ReferenceCovariance:
        """Return the reference covariance of trials with these class shares, or with the priors."""
        by_class = ReferenceCovariance(self.n_live, self.log_powers, self.correlations)
        return by_class.mixed(to_host(self.priors) if shares is None else shares)


Census = PooledStatistics  # the name under which earlier releases pickled it


class Adaptation(FittedLayer):
    """Combines the pooled model with what was learnt from a new subject's calibration session.

    The logits are `shares[0] * pooled(A X) + shares[1] * own(B X) + weight @ features(A X) + bias`,
    where `A` and `B` are the two Euclidean `alignments`. `own` is the subject model: a network
    fitted on that subject alone. It is None if there were few labels or none. `offsets` are added
    to the logits of those two models, to undo the shift that a channel which they lack causes.
    """

    axes = {
        "alignments": (2, "channels", "channels"),
        "shares": (2,),
        "offsets": (2, "classes"),
        "weight": ("classes", "features"),
        "bias": ("classes",),
    }
    parameter_names = ("bias",)

    def __init__(self, own: "DecoderNet | None", trainable: bool) -> None:
        super().__init__(trainable)
        self.own = own

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if self.is_fitted and not hasattr(self, "offsets"):  # a module pickled in format 2
            self.register_buffer("offsets", self.bias.new_zeros(2, len(self.bias)))

    def forward(
        self, X: Tensor, pooled: Callable[[Tensor], Tensor], features: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Return (trials, classes) logits, given the network's `decode` and `guiding_features`."""
        Z, shares = aligned(X, self.alignments[0]), self.shares.to(X.dtype)
        logits = shares[0] * pooled(Z) + (self.bias + self.shares @ self.offsets).to(X.dtype)
        if self.weight.shape[1]:
            logits = logits + features(Z).flatten(1) @ self.weight.to(X.dtype).T
        if self.own is not None:
            logits = logits + shares[1] * self.own(aligned(X, self.alignments[1]))
        return logits


class DecoderNet(FittedLayer):
    """A network from (trials, channels, times) to calibrated logits, which can be adapted.

    A subclass implements `fit_decoder`, `decode` and `decoder_courses`, and may override `checked`
    and `guiding_features`.

    Parameters
    ----------
    sfreq : float
        The sampling rate of the input in Hz.

    Attributes
    ----------
    band : (low, high)
        The band in Hz in which subjects are aligned, widened by a quarter at each edge.
    prior_sample_size : int
        The number of a new subject's trials that the pooled model is taken to be worth.
    alignment : Alignment or None
        The maps of the training subjects, if the fit had groups.
    census : PooledStatistics or None
        What adaptation needs to know of the training trials.
    adaptation : Adaptation or None
        The adaptation to a new subject, if there has been one.
    """

    band: ClassVar[Band]
    prior_sample_size: ClassVar[int]

    def __init__(self, sfreq: float) -> None:
        super().__init__()
        self.sfreq = check_rate(sfreq)
        self.alignment: Alignment | None = None
        self.census: PooledStatistics | None = None
        self.adaptation: Adaptation | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if not hasattr(self, "alignment"):  # a module pickled in format 1 or 2
            self.alignment = None

    @property
    def classes_(self) -> np.ndarray:
        """The sorted labels, in the order of the logits."""
        return decode_labels(fact(require_statistics(self), "labels"))

    @single_or_better
    def forward(self, X: Tensor, groups: Any = None) -> Tensor:
        """Classify trials, with the adaptation to a subject if there is one.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of the fitted shape. `ImageryNet` also takes windows of other lengths.
        groups : array or Tensor of shape (trials,), optional
            Each trial's subject, as in the fit. The pooled model then reads each trial aligned by
            its subject's map, and an adaptation is not used.

        Returns
        -------
        Tensor, shape (trials, classes)
            Calibrated logits, in the order of `classes_`.
        """
        if self.adaptation is None or groups is not None:
            return self.decode(self.align(X, groups))
        logits: Tensor = self.adaptation(self.checked(X), self.decode, self.guiding_features)
        return logits

    @single_or_better
    def time_courses(self, X: Tensor, groups: Any = None) -> Tensor:
        """Compute the time courses of the most discriminant sources.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of the fitted shape.
        groups : array or Tensor of shape (trials,), optional
            As for `forward`.

        Returns
        -------
        Tensor, shape (trials, rows, steps)
            For `ERPNet`, up to four waveforms, and then the power of one block. For `ImageryNet`,
            the log power of two sources in each band.
        """
        return self.decoder_courses(self.align(self.check_input(X), groups))

    def align(self, X: Tensor, groups: Any = None) -> Tensor:
        """Align trials to the pooled model: by their groups, or else as the adaptation does."""
        if groups is None and self.adaptation is not None:
            return aligned(X, self.adaptation.alignments[0])
        if self.alignment is not None:
            return self.alignment(self.checked(X), groups)  # type: ignore[no-any-return]
        if groups is not None:
            require_fit(self)
            warnings.warn(
                f"This {type(self).__name__} was fitted without groups, so it cannot align them. "
                "Give groups or group_key to the fit too.",
                stacklevel=2,
            )
        return X

    def fit_state(self, trials: Trials) -> State:
        require_spare_trials(trials)
        priors, self.adaptation = trials.priors, None
        trials, shift = weights_within_classes(trials)
        trials, maps = self._fit_alignment(trials)
        state, contrasts = self.fit_decoder(trials, shift)
        sums = measure_reference(trials, self.sfreq, self.band)._asdict()
        statistics = {
            name: (total.movedim(0, -1) / trials.counts).movedim(-1, 0)
            for name, total in sums.items()
        }
        statistics |= {
            "priors": priors,
            "contrasts": contrasts,
            "labels": encode_labels(trials.classes),
        }
        self.census = self.census or PooledStatistics()
        return state | maps | inner_state("census", statistics, trials.shape)

    def _fit_alignment(self, trials: Trials) -> tuple[Trials, State]:
        """Return the trials with their groups aligned, and the state of `alignment`."""
        if trials.groups is None:
            self.alignment = None
            return trials, {}
        self.alignment = self.alignment or self._new_alignment()
        state = fit_alignment(layer := self._new_alignment(), trials, _groups_to_skip(trials))
        set_state(layer, state, trials.shape, trials.example)
        return trials.map(layer, with_groups=True), inner_state("alignment", state, trials.shape)

    def _new_alignment(self) -> Alignment:
        layer = Alignment(self.sfreq, band=self.band, whiten=False)
        return layer.to(self.format_version.device).train(self.training)

    def upgrade_state(self, state: State) -> State:
        """Give the network exactly the optional submodules that a saved state has."""
        device = self.format_version.device
        has = {name.rpartition(".")[0] for name in state}
        self.alignment = self.alignment or self._new_alignment() if "alignment" in has else None
        self.census = self.census or PooledStatistics().to(device) if "census" in has else None
        if "adaptation" not in has:
            self.adaptation = None
            return state
        adaptation = self.adaptation or Adaptation(None, self.trainable).to(device)
        if "adaptation.own" in has:
            adaptation.own = subject = adaptation.own or self.new_like()
            subject.census = subject.census or PooledStatistics().to(device)
        else:
            adaptation.own = None
        self.adaptation = adaptation.train(self.training)
        bias = state["adaptation.bias"]
        return {"adaptation.offsets": bias.new_zeros(2, len(bias)), **state}  # format 2 has none

    def new_like(self) -> "DecoderNet":
        """Return an unfitted network with this one's rate, device and trainability."""
        net = type(self)(self.sfreq).to(self.format_version.device).train(self.training)
        return net.unfreeze() if self.trainable else net

    def checked(self, X: Tensor) -> Tensor:
        """Validate trials for `decode`, and return them as a floating-point tensor."""
        return self.check_input(X)

    def fit_decoder(self, trials: Trials, shift: Tensor) -> tuple[State, Tensor]:
        """Fit the model of the subclass.

        Parameters
        ----------
        trials : Trials
            With their groups aligned, and weights that average 1 in each class.
        shift : Tensor, shape (classes,)
            To be added to the logits.

        Returns
        -------
        state : dict of Tensor
            The fitted tensors.
        contrasts : Tensor, shape (classes, sources, steps)
            The class means of `guiding_features`, less their overall mean.
        """
        raise NotImplementedError

    def decode(self, X: Tensor) -> Tensor:
        """Return the pooled model's (trials, classes) logits, without any adaptation."""
        raise NotImplementedError

    def decoder_courses(self, X: Tensor) -> Tensor:
        """Return the `time_courses` of trials that are already validated and aligned."""
        raise NotImplementedError

    def guiding_features(self, X: Tensor) -> Tensor:
        """Return the whitened (trials, sources, steps) on which adaptation fits an LDA.

        By default there are none: only evoked responses have them.
        """
        return X.new_zeros(len(X), 0, 0)


def require_statistics(net: DecoderNet) -> PooledStatistics:
    """Return a network's `PooledStatistics`, or raise an error that says why it has none."""
    require_fit(net)
    if net.census is None:
        raise ValueError(
            f"This {type(net).__name__} was saved in format 1, which keeps nothing of its trials "
            "to adapt from. Fit it again."
        )
    return net.census


def _groups_to_skip(trials: Trials) -> list[int]:
    """Return the groups not to align, since aligning a group of one class would erase that class.

    Where half of the groups or more are such, as patients and controls are, none is aligned.
    """
    has_one = has_one_class(trials)
    if 2 * has_one.sum() >= len(has_one):
        return list(range(len(has_one)))
    if has_one.any() and trials.group_labels is not None:
        warnings.warn(
            f"The groups {trials.group_labels[has_one].tolist()!s:.100} have trials of only one "
            "class, so they are not aligned as the others are. Consider leaving them out.",
            stacklevel=2,
        )
    return has_one.nonzero()[0].tolist()
