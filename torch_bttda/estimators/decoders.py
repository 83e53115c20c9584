"""The decoders that we recommend: nothing to tune."""

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
from sklearn.utils.validation import check_is_fitted

from torch_bttda.checks import is_count, require
from torch_bttda.core.precision import full_precision
from torch_bttda.data.arrays import check_shape, signal_shape
from torch_bttda.data.devices import Device, to_device
from torch_bttda.data.info import Layout, sampling_rate
from torch_bttda.data.recording import Labelled
from torch_bttda.estimators.base import (
    ModuleClassifier,
    check_unit,
    draft_of,
    fit_module,
    read_for_fit,
    read_given_labels,
    read_matched,
)
from torch_bttda.fitting.driver import check_sizes
from torch_bttda.io.epochs import peek_layout, peek_shape
from torch_bttda.io.reading import Calibrating, amplitude, as_calibrating
from torch_bttda.models.erp import ERPNet
from torch_bttda.models.folds import MIN_TRIALS
from torch_bttda.models.imagery import ImageryNet
from torch_bttda.transfer.adaptation import Subject, adapt_net, realign
from torch_bttda.transfer.layers import as_subject
from torch_bttda.transfer.online import Session


@dataclass(repr=False, eq=False)
class _Decoder(ModuleClassifier):
    sfreq: float | None = None
    _: KW_ONLY
    class_weight: Any = None
    n_recent: int | None = None
    device: Device = None

    _default_n_recent: ClassVar[int]
    # For `partial_fit`: the fields of a `Session`, and as how many of its trials the fit counts.
    # That is 0 while the fit is one on those very trials, and None for one on other subjects.
    _session = cast("dict[str, Any] | None", None)
    _worth = cast("int | None", None)

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit the decoder. If that fails, it stays as it was.

        Parameters
        ----------
        X : array of shape (trials, channels, times), or Epochs
        y : array of shape (trials,)
            Labels. For Epochs, the event codes by default.
        groups : array of shape (trials,), optional
            Subjects or sessions. They are aligned to one another, and inner folds keep them whole.
        sample_weight : array of shape (trials,), optional
            How much each trial counts beside the others; 0 leaves it out.
        """
        with draft_of(self) as draft:
            data = draft._read_for_fit(X, y, sample_weight, groups)
            fit_module(draft, data)
            draft._session, draft._worth = None, len(data.y) if groups is None else None
        return self

    def adapt(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Return a new decoder for the subject of some trials. This one stays as it is.

        Parameters
        ----------
        X : array of shape (trials, channels, times), or Epochs
        y : array of shape (trials,), optional
            Labels, of any number of the classes. Without `y`, not even Epochs' events are used.
        sample_weight : array of shape (trials,), optional
        """
        new, own = self._read_new(X, y, sample_weight), deepcopy(self)
        with full_precision():
            subject = own._subject(new)
            has_own = own.module_.adaptation is not None and own.module_.adaptation.own is not None
            adapt_net(own.module_, subject)
            # Trials stay for as long as the network that was fitted on them.
            fields = own._session if has_own and not subject.can_fit else None
            session = Session(**fields) if fields else Session.empty(new.X)
            session = session.with_trials(new, min(session.n_kept + len(new.X), own._capacity()))
            own._session = vars(replace(session, levels=None).with_levels(own.module_, new))
        own._worth, own._amplitude = None, amplitude(new.X)
        return own

    def partial_fit(
        self, X: Any, y: Any = None, classes: Any = None, *, sample_weight: Any = None
    ) -> Self:
        """Add the next trials of a session, in memory that does not grow. Returns the decoder.

        A fitted decoder follows the latest trials' channel levels, and is mixed with a fit on the
        last `n_recent` labelled ones. An unfitted one is fitted as soon as every class has come
        twice in at least 8 trials. If the call fails, the decoder stays as it was.

        Parameters
        ----------
        X, y, sample_weight
            As for `adapt`.
        classes : array of shape (classes,), optional
            All labels that will come. An unfitted decoder needs them unless its first `y` has all.
        """
        with full_precision():
            draft = type(self).__new__(type(self))
            draft.__dict__ = dict(vars(self))
            if not hasattr(draft, "classes_"):
                draft._begin(X, y, classes, sample_weight)
            if classes is not None:
                is_same = np.unique(classes).tolist() == draft.classes_.tolist()
                require(is_same, "classes", f"those so far, {draft.classes_.tolist()}", classes)
            draft._take(draft._read_new(X, y, sample_weight))
        self.__dict__ = draft.__dict__
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "module_")

    def _read_for_fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Labelled:
        self._capacity()
        if shape := peek_shape(X)[1:]:
            self.sfreq_ = self._rate(shape, peek_layout(X))
            check_sizes(self.build_module(), X)
        data = read_for_fit(self, X, y, sample_weight=sample_weight, groups=groups)
        self.sfreq_ = self._rate(self.input_shape_, self.layout_)
        return data

    def _read_new(self, X: Any, y: Any, sample_weight: Any) -> Calibrating:
        if not hasattr(self, "classes_"):
            check_is_fitted(self)
        recording = read_matched(self, X)
        check_shape(recording.X.shape, self.input_shape_, type(self).__name__)
        y = read_given_labels(self, X, y, recording)
        return as_calibrating(recording.X, y, sample_weight, self.classes_)

    def _begin(self, X: Any, y: Any, classes: Any, sample_weight: Any) -> None:
        """Note what the first trials of an unfitted decoder are like."""
        require(y is not None, "y", "given in the first call to an unfitted decoder", y)
        with draft_of(self) as draft:
            draft._read_for_fit(X, y, sample_weight, None)
            draft.classes_ = draft.classes_ if classes is None else np.unique(classes)
            rule = "given, with at least 2 labels, unless the first y has them all"
            require(len(draft.classes_) > 1, "classes", rule, classes)
            draft._session, draft._worth = None, 0

    def _take(self, new: Calibrating) -> None:
        """Update a shallow copy of the decoder, whose network others still hold."""
        before = Session(**self._session) if self._session else Session.empty(new.X)
        session = before.with_trials(new, self._capacity())
        if self._worth == 0 and new.numbers is not None:
            so_far = before.with_trials(new, before.n_kept + len(new.X)).trials(self.classes_)
            if self._subject(so_far).can_fit:
                fit_module(self, Labelled(so_far.X, self.classes_[so_far.numbers], so_far.weights))
                # Once trials start to drop out, this fit stays, as what is known of them.
                self._worth = len(so_far.X) if len(so_far.X) >= self._capacity() else 0
        elif hasattr(self, "module_"):
            check_unit(self, new.X)
            self.module_ = net = deepcopy(self.module_)
            session = session.with_levels(net, new)
            if new.numbers is not None or not session.has_labels:
                worth = self._worth and max(
                    min(self._worth, self._capacity()), net.prior_sample_size
                )
                adapt_net(net, self._subject(session.trials(self.classes_)), worth)
            realign(net, session.latest())
        self._session = vars(session)

    def _subject(self, data: Calibrating) -> Subject:
        data = data.with_class_weight(self.class_weight)
        device = self.module_.format_version.device if hasattr(self, "module_") else data.X.device
        return as_subject(data, to_device(data.X, device))

    def _capacity(self) -> int:
        size = self._default_n_recent if self.n_recent is None else self.n_recent
        require(is_count(size) and size >= MIN_TRIALS, "n_recent", f"at least {MIN_TRIALS}", size)
        return size

    def _rate(self, shape: tuple[int, ...], layout: Layout | None) -> float:
        guess = signal_shape(shape)[1] if isinstance(self, ERPDecoder) else 0
        return sampling_rate(self.sfreq, layout, guess)


class ERPDecoder(_Decoder):
    """Decode event-related potentials, such as the P300, from (trials, channels, times).

    It is `ERPNet` with labels, channel names and scikit-learn's interface.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz. Epochs bring their own; without it, an array's trials are taken
        to last one second.
    class_weight : "balanced" or dict, optional
        Multiplies each class's odds.
    n_recent : int, optional
        How many trials `partial_fit` keeps: by default 600.
    device : str or torch.device, optional
        Where to keep the model and to predict. By default, where the data are.

    Attributes
    ----------
    module_ : ERPNet
    classes_ : ndarray, shape (classes,)
    sfreq_ : float

    Examples
    --------
    >>> from torch_bttda import ERPDecoder, simulate
    >>> data = simulate.erp(100, 8)
    >>> ERPDecoder(data.sfreq).fit(data.X, data.y).predict_proba(data.X[:3]).shape
    (3, 2)
    """

    _default_n_recent = 600

    def build_module(self) -> ERPNet:
        return ERPNet(self.sfreq_)


class MotorImageryDecoder(_Decoder):
    """Decode motor imagery from (trials, channels, times), with trials that start at the cue.

    It is `ImageryNet` with labels, channel names and scikit-learn's interface. Once fitted, it
    also decodes shorter or longer windows, which may start anywhere.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz, above 40. Arrays need it; Epochs bring their own.
    class_weight : "balanced" or dict, optional
        Multiplies each class's odds.
    n_recent : int, optional
        How many trials `partial_fit` keeps: by default 200.
    device : str or torch.device, optional
        Where to keep the model and to predict. By default, where the data are.

    Attributes
    ----------
    module_ : ImageryNet
    classes_ : ndarray, shape (classes,)
    sfreq_ : float
    """

    _default_n_recent = 200
    _takes_any_length = True

    def build_module(self) -> ImageryNet:
        return ImageryNet(self.sfreq_)
