"""The decoders that we recommend: nothing to tune."""

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torch_bttda.checks import is_count, require
from torch_bttda.core.precision import full_precision
from torch_bttda.data.arrays import signal_shape, with_length_of
from torch_bttda.data.devices import Device, to_host
from torch_bttda.data.info import DataInfo, flat_channels, typical_amplitude
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import Trials
from torch_bttda.estimators.base import ModuleClassifier, read_unlabelled, run_module
from torch_bttda.fitting.driver import check_sizes
from torch_bttda.io.epochs import describe_epochs, mne_parts, peek_shape
from torch_bttda.io.reading import as_recording
from torch_bttda.io.windows import is_windows, window_shape, window_subjects
from torch_bttda.models.decoder import require_statistics
from torch_bttda.models.erp import ERPNet
from torch_bttda.models.folds import MIN_TRIALS
from torch_bttda.models.imagery import ImageryNet
from torch_bttda.transfer.adaptation import adapt_net, keeps_subject_model, realign
from torch_bttda.transfer.layers import is_adapted
from torch_bttda.transfer.online import FittedOn, OnlineState, upgrade_format_2
from torch_bttda.transfer.screening import screen, without_channels, zeroed_channels
from torch_bttda.transfer.subject import calibration_trials, can_fit, subject_trials


@dataclass(repr=False, eq=False)
class _Decoder(ModuleClassifier):
    sfreq: float | None = None
    _: KW_ONLY
    class_weight: Any = None
    n_recent: int | None = None
    device: Device = None

    _default_n_recent: ClassVar[int]
    _online = OnlineState()
    _knows_subjects = False  # whether the groups of the fit were the subjects of a dataset
    # Left unset, this would keep a pipeline from routing MOABB's "subjects" to `groups`.
    __metadata_request__fit = {"subjects": False}

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        groups: Any = None,
        sample_weight: Any = None,
        subjects: Any = None,
        X_target_unlabeled: Any = None,
        X_target_labeled: Any = None,
        y_target_labeled: Any = None,
    ) -> Self:
        """Fit the decoder. If that fails, it stays as it was.

        Parameters
        ----------
        X : array of shape (trials, channels, times), Epochs, or braindecode dataset
            The training trials.
        y : array of shape (trials,)
            Labels. By default the event codes of Epochs, or the targets of a dataset.
        groups : array of shape (trials,), optional
            Subjects or sessions. They are aligned to one another, and inner folds keep them whole.
            For a braindecode dataset of several subjects, these by default.
        sample_weight : array of shape (trials,), optional
            How much each trial counts beside the others; 0 leaves it out.
        subjects : array of shape (trials,), optional
            MOABB's name for `groups`.
        X_target_unlabeled, X_target_labeled : array of shape (trials, channels, times), or Epochs
            A new subject's trials, as MOABB's transfer evaluation passes them. After the fit, the
            decoder is adapted to the unlabelled ones, and then learns from the labelled ones.
        y_target_labeled : array of shape (trials,), optional
            The labels of `X_target_labeled`.

        Returns
        -------
        self : decoder
        """
        if subjects is not None and groups is not None:
            raise ValueError("subjects is another name for groups. Give only one of them.")
        if (X_target_labeled is None) != (y_target_labeled is None):
            raise ValueError("X_target_labeled and y_target_labeled must be given together.")
        groups = groups if subjects is None else subjects
        named = window_subjects(X)
        groups = named if groups is None else groups
        with self._draft() as draft:
            recording = draft._read_for_fit(X, y, sample_weight, groups)
            draft._knows_subjects = named is not None and bool(np.all(named == recording.groups))
            draft._fit_recording(recording)
            own = OnlineState(FittedOn.SAME_SUBJECT, len(recording))
            draft._online = own if groups is None else OnlineState(FittedOn.OTHER_SUBJECTS)
            if X_target_unlabeled is not None:
                new = draft._read_matched(X_target_unlabeled, to_adapt=True)
                draft._adapt(replace(new, y=None))
            if X_target_labeled is not None:
                new = draft._read_to_adapt(X_target_labeled, y_target_labeled, None)
                (draft._adapt if X_target_unlabeled is None else draft._update)(new)
        return self

    def adapt(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Adapt a copy of the decoder to the subject or session of some trials.

        Parameters
        ----------
        X : array of shape (trials, channels, times), Epochs, or braindecode dataset
            The calibration trials. Flat, bad or missing channels are left out with a warning, and
            so are flat, saturated or absurdly large trials.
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
            adapted._adapt(new)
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
        X : array of shape (trials, channels, times), Epochs, or braindecode dataset
            The new trials. Flat, saturated or absurdly large ones are skipped with a warning.
        y : array of shape (trials,), optional
            Labels, of any number of the classes. Without `y`, not even Epochs' events are used.
        classes : array of shape (classes,), optional
            All labels that will come. An unfitted decoder needs them unless its first `y` has all.
        sample_weight : array of shape (trials,), optional
            How much each trial counts beside those of this and earlier calls; 0 leaves it out.

        Returns
        -------
        self : decoder
        """
        with full_precision():
            draft = type(self).__new__(type(self))
            draft.__dict__ = dict(vars(self))
            if not hasattr(draft, "classes_"):
                draft._start_online(X, y, classes)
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
        recording = as_recording(X, y, sample_weight=sample_weight, groups=groups, lazy=True)
        recording = recording.in_one_unit()
        self._describe_input(X, y, recording)
        self._info = replace(self._info, dead_channels=flat_channels(recording.X))
        self._set_rate(recording.info)
        return recording

    def _read_to_adapt(self, X: Any, y: Any, sample_weight: Any) -> Recording:
        if not hasattr(self, "classes_"):
            check_is_fitted(self)
        recording = self._read_matched(X, y, sample_weight=sample_weight, to_adapt=True)
        return calibration_trials(recording, y is not None, self._info, self.classes_)

    def _logits(self, X: Any) -> Tensor:
        """Read each subject of a dataset by its own map, if the fit has measured one."""
        subjects = window_subjects(X, at_least=1) if self._knows_subjects else None
        if subjects is None or is_adapted(net := self.module_):
            return super()._logits(X)
        trials, known = read_unlabelled(self, X), net.alignment.groups_.tolist()
        parts = []
        for subject in np.unique(subjects).tolist():
            rows = torch.from_numpy(np.flatnonzero(subjects == subject))
            step = partial(_as_subject, net, subject) if subject in known else None
            parts.append(run_module(self, trials.index_select(0, rows), step))
        return torch.cat(parts)[subjects.argsort(kind="stable").argsort()]

    def _read_to_apply(self, X: Any, y: Any = None, **given: Any) -> Recording:
        recording = self._read_matched(X, y, lazy=True, **given)
        self._info.warn_if_flat(recording.X)
        return recording

    def _start_online(self, X: Any, y: Any, classes: Any) -> None:
        """Record what the first trials of an unfitted decoder are like."""
        require(y is not None, "y", "given in the first call to an unfitted decoder", y)
        with self._draft() as draft:
            draft._read_for_fit(X, y, None, None)
            draft._set_info(draft._info, draft.classes_ if classes is None else classes)
            rule = "given, with at least 2 labels, unless the first y has them all"
            require(len(draft.classes_) > 1, "classes", rule, classes)
            draft._online = OnlineState(FittedOn.RECENT_TRIALS)

    def _adapt(self, new: Recording) -> None:
        """Adapt this decoder's own network, and start a session with these trials."""
        require(len(new) > 0, "The number of trials with a weight above 0", "at least 1", 0)
        net, before = self.module_, self._online
        screened = screen(new, require_statistics(net).reference_covariance().deviations)
        screened.require_trials(self._info)
        screened.warn(self._info)
        new = without_channels(screened.trials, screened.dead)
        trials = self._subject_trials(new)
        state = OnlineState().with_reference(net, subject_trials(new, self.classes_))
        if keeps_subject_model(net, trials):  # and so the recent trials that it was fitted on
            state = state.with_trials_of(before)
        readout = adapt_net(net, trials, start=state.start)
        state = replace(state, start=readout) if new.y is None else state
        self._keep(state.with_trials(new))
        self._record(new, screened.dead, typical_amplitude(new.X))

    def _update(self, new: Recording) -> None:
        """Update a shallow copy of the decoder. The original still holds the same network."""
        if not len(new):
            return
        if self._online.fitted_on is FittedOn.RECENT_TRIALS and new.y is not None:
            self._fit_again(new)
        elif hasattr(self, "module_"):
            self._follow(new)

    def _fit_again(self, new: Recording) -> None:
        """Fit on all trials so far, if they are enough."""
        state = self._online.with_trials(new)
        # The first trials may be the faulty ones, so all are judged again beside the later ones.
        screened = screen(state.trials)
        screened.warn(self._info, len(new) if hasattr(self, "module_") else None)
        so_far = without_channels(screened.trials, screened.dead)
        self._record(new, self._info.dead_channels, self._info.amplitude)
        if len(so_far) and can_fit(self._subject_trials(so_far)):
            self._fit_recording(so_far)
            self._record(new, screened.dead, typical_amplitude(so_far.X))
            state = replace(state, n_fitted=len(so_far), reference=None, history=None)
            if len(state.trials) >= self._capacity():  # this fit stands for those that drop out
                state = replace(state, fitted_on=FittedOn.SAME_SUBJECT, recent=screened.trials)
        if len(state.trials) > self._capacity():  # good trials never make room for faulty ones
            state = replace(state, recent=screened.trials if len(so_far) else None)
        self._keep(state)

    def _follow(self, new: Recording) -> None:
        """Align a fitted network to the latest trials, and adapt it to the recent ones."""
        profile = require_statistics(self.module_).reference_covariance().deviations
        screened = screen(new, profile, self._info, self._online.history)
        screened.warn(self._info)
        self._online = before = replace(self._online, history=screened.history)
        if not len(new := screened.trials):
            return
        self.module_ = net = deepcopy(self.module_)
        self._keep(before.with_trials(new))
        state = self._online
        # While each call with labels fits the network again, the kept trials include faulty ones.
        recent = new if state.fitted_on is FittedOn.RECENT_TRIALS else state.trials
        dead = sorted({*screened.dead, *zeroed_channels(recent)})
        new, recent = without_channels(new, dead), without_channels(recent, dead)
        if {*(self._info.dead_channels or ())} <= {*dead}:
            latest = subject_trials(new, self.classes_)
            state = state.with_reference(net, latest, state.relative_weight(new))
        else:  # a channel has come back, of which the reference knows nothing
            state = replace(state, reference=None)
            state = state.with_reference(net, subject_trials(recent, self.classes_))
        trials, size = self._subject_trials(recent), state.prior_sample_size(net, self._capacity())
        if new.y is not None:
            adapt_net(net, trials, size, state.start)
        elif not state.has_labels:
            state = replace(state, start=adapt_net(net, trials, size))
        assert state.reference is not None
        realign(net, state.reference, trials)
        self._online = state
        self._record(new, dead, self._info.amplitude)

    def _keep(self, state: OnlineState) -> None:
        """Take a state, without the recent trials that there is no room for."""
        shares = np.ones(len(self.classes_))
        if hasattr(self, "module_"):
            shares = to_host(require_statistics(self.module_).priors).numpy()
        self._online = state.within(self._capacity(), self.classes_, shares)

    def _record(self, new: Recording, dead: list[int] | None, amplitude: float | None) -> None:
        """Keep the record of the model's data true after it has learnt from new trials."""
        info = self._info if new.y is None else self._info.with_events_of(new.info)
        self._info = replace(info, dead_channels=dead, amplitude=amplitude)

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


def _as_subject(net: Any, subject: Any, X: Tensor) -> Tensor:
    logits: Tensor = net(X, [subject] * len(X))
    return logits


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
        if is_epochs := is_windows(X):
            found = window_shape(X)
        else:
            is_epochs = bool(mne_parts(X))
            found = peek_shape(X if is_epochs else (X := as_recording(X).X))[1:]
        window = with_length_of(found, self.input_shape_)
        if window == self.input_shape_ or not (is_epochs or window == found):
            return super()._read_to_apply(X, y, **given)
        # A window of another length than the fitted trials may start anywhere.
        info = replace(self._info, shape=list(window), tmin=None)
        return super()._read_to_apply(X, y, info=info, **given)
