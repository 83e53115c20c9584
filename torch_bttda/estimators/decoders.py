"""The decoders that we recommend: nothing to tune."""

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from torch_bttda.checks import is_count, require
from torch_bttda.core.precision import full_precision
from torch_bttda.data.arrays import signal_shape, with_length_of
from torch_bttda.data.devices import Device
from torch_bttda.data.info import DataInfo, typical_amplitude
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import Trials
from torch_bttda.estimators.base import ModuleClassifier
from torch_bttda.fitting.driver import check_sizes
from torch_bttda.io.epochs import describe_epochs, mne_parts, peek_shape
from torch_bttda.io.reading import as_recording
from torch_bttda.models.erp import ERPNet
from torch_bttda.models.folds import MIN_TRIALS
from torch_bttda.models.imagery import ImageryNet
from torch_bttda.transfer.adaptation import (
    adapt_net,
    calibration_trials,
    can_fit,
    keeps_subject_model,
    realign,
    subject_trials,
)
from torch_bttda.transfer.online import FittedOn, OnlineState, upgrade_format_2


@dataclass(repr=False, eq=False)
class _Decoder(ModuleClassifier):
    sfreq: float | None = None
    _: KW_ONLY
    class_weight: Any = None
    n_recent: int | None = None
    device: Device = None

    _default_n_recent: ClassVar[int]
    _online = OnlineState()

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit the decoder. If that fails, it stays as it was.

        Parameters
        ----------
        X : array of shape (trials, channels, times), or Epochs
            The training trials.
        y : array of shape (trials,)
            Labels. For Epochs, the event codes by default.
        groups : array of shape (trials,), optional
            Subjects or sessions. They are aligned to one another, and inner folds keep them whole.
        sample_weight : array of shape (trials,), optional
            How much each trial counts beside the others; 0 leaves it out.

        Returns
        -------
        self : decoder
        """
        with self._draft() as draft:
            recording = draft._read_for_fit(X, y, sample_weight, groups)
            draft._fit_recording(recording)
            own = OnlineState(FittedOn.SAME_SUBJECT, len(recording))
            draft._online = own if groups is None else OnlineState(FittedOn.OTHER_SUBJECTS)
        return self

    def adapt(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Adapt a copy of the decoder to the subject or session of some trials.

        Parameters
        ----------
        X : array of shape (trials, channels, times), or Epochs
            The calibration trials.
        y : array of shape (trials,), optional
            Labels, of any number of the classes. Without `y`, not even Epochs' events are used.
        sample_weight : array of shape (trials,), optional
            How much each trial counts beside the others; 0 leaves it out.

        Returns
        -------
        adapted : decoder
            A new decoder. This one stays as it is.
        """
        new, adapted = self._read_to_adapt(X, y, sample_weight), deepcopy(self)
        with full_precision():
            net, trials = adapted.module_, adapted._subject_trials(new)
            # Recent trials stay for as long as the subject model that was fitted on them does.
            recent = self._online.recent if keeps_subject_model(net, trials) else None
            adapt_net(net, trials)
            state = OnlineState(recent=recent).with_trials(new, self._capacity())
            adapted._online = state.with_reference(net, subject_trials(new, self.classes_))
        adapted._info = replace(self._info, amplitude=typical_amplitude(new.X))
        return adapted

    def partial_fit(
        self, X: Any, y: Any = None, classes: Any = None, *, sample_weight: Any = None
    ) -> Self:
        """Add the next trials of a session, in bounded memory.

        A fitted decoder is re-centred on the latest trials, and is mixed with a fit on the last
        `n_recent` labelled ones. An unfitted one is fitted as soon as every class has come twice
        in at least 8 trials. If the call fails, the decoder stays as it was.

        Parameters
        ----------
        X : array of shape (trials, channels, times), or Epochs
            The new trials.
        y : array of shape (trials,), optional
            Labels, of any number of the classes. Without `y`, not even Epochs' events are used.
        classes : array of shape (classes,), optional
            All labels that will come. An unfitted decoder needs them unless its first `y` has all.
        sample_weight : array of shape (trials,), optional
            How much each trial counts beside the others; 0 leaves it out.

        Returns
        -------
        self : decoder
        """
        with full_precision():
            draft = type(self).__new__(type(self))
            draft.__dict__ = dict(vars(self))
            if not hasattr(draft, "classes_"):
                draft._start_online(X, y, classes, sample_weight)
            if classes is not None:
                is_same = np.unique(classes).tolist() == draft.classes_.tolist()
                require(is_same, "classes", f"those so far, {draft.classes_.tolist()}", classes)
            draft._update(draft._read_to_adapt(X, y, sample_weight))
        self.__dict__ = draft.__dict__
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "module_")

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {**state, "_online": self._online.to_plain()} if "_online" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "classes_" in state and "_online" not in state:
            former = state.pop("_worth", None), state.pop("_session", None)
            state["_online"] = upgrade_format_2(*former, state["classes_"])
        if "_online" in state:
            state["_online"] = OnlineState.from_plain(state["_online"])
        super().__setstate__(state)

    def _read_for_fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Recording:
        self._capacity()
        if shape := peek_shape(X)[1:]:  # trials that are too large are refused before any copy
            parts = mne_parts(X)
            self._set_rate(describe_epochs(parts[0]) if parts else DataInfo(shape=list(shape)))
            check_sizes(self.build_module(), X)
        recording = as_recording(X, y, sample_weight=sample_weight, groups=groups)
        self._describe_input(X, y, recording)
        self._set_rate(recording.info)
        return recording

    def _read_to_adapt(self, X: Any, y: Any, sample_weight: Any) -> Recording:
        if not hasattr(self, "classes_"):
            check_is_fitted(self)
        recording = self._read_matched(X, y, sample_weight=sample_weight)
        return calibration_trials(recording, self._info, self.classes_)

    def _start_online(self, X: Any, y: Any, classes: Any, sample_weight: Any) -> None:
        """Record what the first trials of an unfitted decoder are like."""
        require(y is not None, "y", "given in the first call to an unfitted decoder", y)
        with self._draft() as draft:
            draft._read_for_fit(X, y, sample_weight, None)
            draft._set_info(draft._info, draft.classes_ if classes is None else classes)
            rule = "given, with at least 2 labels, unless the first y has them all"
            require(len(draft.classes_) > 1, "classes", rule, classes)
            draft._online = OnlineState(FittedOn.RECENT_TRIALS)

    def _update(self, new: Recording) -> None:
        """Update a shallow copy of the decoder. The original still holds the same network."""
        capacity = self._capacity()
        state = self._online.with_trials(new, capacity)
        if state.fitted_on is FittedOn.RECENT_TRIALS and new.y is not None:
            so_far = self._online.with_trials(new).recent or new
            if can_fit(self._subject_trials(so_far)):
                self._fit_recording(so_far)
                if len(so_far) >= capacity:  # this fit now stands for the trials that drop out
                    state = replace(state, fitted_on=FittedOn.SAME_SUBJECT, n_fitted=len(so_far))
        elif hasattr(self, "module_"):
            self._info.warn_if_other_unit(typical_amplitude(new.X))
            self.module_ = net = deepcopy(self.module_)
            state = state.with_reference(net, subject_trials(new, self.classes_))
            if new.y is not None or not state.has_labels:
                trials = self._subject_trials(state.recent or new)
                adapt_net(net, trials, state.prior_sample_size(net, capacity))
            assert state.reference is not None
            realign(net, state.reference)
        self._online = state

    def _subject_trials(self, recording: Recording) -> Trials:
        """Return trials with their class weights, on the network's device."""
        weighted = recording.with_class_weight(self.class_weight, self.classes_)
        device = self.module_.format_version.device if hasattr(self, "module_") else None
        return subject_trials(weighted, self.classes_, device)

    def _capacity(self) -> int:
        size = self._default_n_recent if self.n_recent is None else self.n_recent
        require(is_count(size) and size >= MIN_TRIALS, "n_recent", f"at least {MIN_TRIALS}", size)
        return size

    def _set_rate(self, info: DataInfo) -> None:
        one_second = signal_shape(info.shape)[1] if isinstance(self, ERPDecoder) else None
        self.sfreq_ = info.sampling_rate(self.sfreq, one_second)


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
        The fitted network.
    classes_ : ndarray, shape (classes,)
        The sorted labels.
    sfreq_ : float
        The sampling rate in use.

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
        The fitted network.
    classes_ : ndarray, shape (classes,)
        The sorted labels.
    sfreq_ : float
        The sampling rate in use.
    """

    _default_n_recent = 200

    def build_module(self) -> ImageryNet:
        return ImageryNet(self.sfreq_)

    def _read_to_apply(self, X: Any, y: Any = None, **given: Any) -> Recording:
        is_epochs = bool(mne_parts(X))
        found = peek_shape(X if is_epochs else (X := as_recording(X).X))[1:]
        window = with_length_of(found, self.input_shape_)
        if window == self.input_shape_ or not (is_epochs or window == found):
            return self._read_matched(X, y, **given)
        # A window of another length than the fitted trials may start anywhere.
        info = replace(self._info, shape=list(window), tmin=None)
        return self._read_matched(X, y, info, **given)
