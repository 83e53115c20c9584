"""What the estimators share: reading data, holding the fitted module, and pickling."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from torch_bttda.core.precision import full_precision
from torch_bttda.data.devices import (
    Device,
    chunk_size,
    streaming_if_short,
    to_device,
    usable_device,
)
from torch_bttda.data.events import warn_if_renumbered
from torch_bttda.data.info import DataInfo, typical_amplitude
from torch_bttda.data.labels import plain_labels, warn_if_column
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import Step
from torch_bttda.fitting.driver import check_sizes, fit_unfitted
from torch_bttda.fitting.tracing import evaluating
from torch_bttda.io.epochs import mne_parts
from torch_bttda.io.reading import as_recording, as_recording_for, as_trials
from torch_bttda.io.windows import each_chunk
from torch_bttda.nn.base import unfitted_layers, warn_once
from torch_bttda.nn.state import FORMAT_VERSION, check_version


class ModuleEstimator(BaseEstimator):
    """An estimator whose fit makes one `nn.Module`.

    A subclass is a dataclass of its parameters. Its `build_module` is called again when it is
    unpickled, so that a pickle holds tensors and plain values only.
    """

    device: Device
    module_: Any
    _info: DataInfo
    _fitted_with: dict[str, Any]

    @property
    def input_shape_(self) -> tuple[int, ...]:
        """The shape of one trial of the fit."""
        return tuple(self._info.shape)

    @property
    def layout_(self) -> dict[str, Any] | None:
        """The `ch_names`, `sfreq`, `tmin`, `n_times` and any `freqs` of a fit on epochs."""
        if (info := self._info).ch_names is None:
            return None
        layout = {"ch_names": info.ch_names, "sfreq": info.sfreq, "tmin": info.tmin}
        return {
            **layout,
            "n_times": info.shape[-1],
            **({"freqs": info.freqs} if info.freqs else {}),
        }

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array of shape (trials, D1, ..., DK), Epochs, or braindecode dataset
            The training trials.
        y : array of shape (trials,)
            Labels. By default the event codes of Epochs, or the targets of a dataset.
        sample_weight : array of shape (trials,), optional
            A trial counts as that many repeats; 0 leaves it out.

        Returns
        -------
        self : estimator
        """
        with self._draft() as draft:
            check_sizes(module := draft.build_module(), X)
            recording = as_recording_for(module, X, y, sample_weight=sample_weight, lazy=True)
            draft._describe_input(X, y, recording)
            draft._fit_recording(recording)
        return self

    def build_module(self) -> nn.Module:
        """Build the module that the parameters and any plain fitted attributes describe.

        Returns
        -------
        module : nn.Module
            It is not fitted.
        """
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {**super().__getstate__(), "format_version": FORMAT_VERSION}
        if "_info" in state:
            state["_info"] = asdict(state["_info"])
        if "module_" in state:
            tensors = state.pop("module_").state_dict()
            state["state_dict"] = {name: tensor.cpu() for name, tensor in tensors.items()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        check_version(state.pop("format_version"))
        if "input_shape_" in state:
            state["_info"] = _pop_info_of_format_2(state)
        if "_info" in state:
            state["_info"] = DataInfo(**state["_info"])
        # An earlier release did not know the parameters that have been added since.
        parameters = inspect.signature(type(self)).parameters
        defaults = {name: parameter.default for name, parameter in parameters.items()}
        tensors = state.pop("state_dict", None)
        super().__setstate__({**defaults, **state})
        if tensors is not None:
            # Parameters may have been set since the fit; the module follows those of the fit.
            as_fitted = type(self).__new__(type(self))
            as_fitted.__dict__ = {**vars(self), **defaults, **self._fitted_with}
            module = as_fitted.build_module()
            module.load_state_dict(tensors)
            self.module_ = module.to(usable_device(as_fitted.device))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.target_tags.required = True
        return tags

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Yield an unfitted copy, whose attributes this estimator takes if nothing is raised."""
        draft = type(self).__new__(type(self))
        draft.__dict__ = {k: v for k, v in vars(self).items() if k[0] == "_" or k[-1] != "_"}
        draft._fitted_with = self.get_params(deep=False)
        with full_precision():
            yield draft
        self.__dict__ = draft.__dict__

    def _describe_input(self, X: Any, y: Any, recording: Recording) -> None:
        """Set the fitted attributes that describe the data, which were read from `X` and `y`."""
        warn_if_column(y)
        if hasattr(X, "columns"):
            validate_data(self, X, skip_check_array=True)
        counted = self._with_class_weight(recording).without_zero_weights()
        info = replace(recording.info, amplitude=typical_amplitude(counted.X))
        self._set_info(info, counted.labels)

    def _set_info(self, info: DataInfo, labels: Any) -> None:
        self._info, self.n_features_in_ = info, info.shape[0]

    def _with_class_weight(self, recording: Recording) -> Recording:
        return recording.with_class_weight(getattr(self, "class_weight", None))

    def _fit_recording(self, recording: Recording) -> None:
        """Build the module and fit it."""
        self.module_ = self.build_module()
        layers, weighted = unfitted_layers(self.module_), self._with_class_weight(recording)
        streaming_if_short(
            lambda: fit_unfitted(self.module_, as_trials(weighted, device=self.device))
        )
        warn_once(layers, depth=2)

    def _read_matched(self, X: Any, y: Any = None, info: Any = None, **given: Any) -> Recording:
        """Return trials with the channels, the rate and the shape of the fit, or refuse them."""
        recording = as_recording(
            X, y, fitted=info or self._info, owner=type(self).__name__, **given
        )
        recording.info.warn_if_other_rate(self._fitted_with.get("sfreq"))
        return recording

    def _read_to_apply(self, X: Any, y: Any = None, **given: Any) -> Recording:
        """Return trials that the fitted module can take."""
        return self._read_matched(X, y, lazy=True, **given)


class ModuleClassifier(ClassifierMixin, ModuleEstimator):
    """An estimator whose module returns logits."""

    def decision_function(self, X: Any) -> np.ndarray:
        """Compute the logits of trials.

        Parameters
        ----------
        X : array of shape (trials, D1, ..., DK), Epochs, or braindecode dataset

        Returns
        -------
        scores : ndarray, shape (trials, classes) or (trials,)
            For two classes, the log odds of the second.
        """
        logits = self._logits(X)
        return (logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        """Compute the probability of each class.

        Parameters
        ----------
        X : array of shape (trials, D1, ..., DK), Epochs, or braindecode dataset

        Returns
        -------
        probabilities : ndarray, shape (trials, classes)
            In the order of `classes_`.
        """
        return self._logits(X).double().softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Predict the most probable label of each trial.

        Parameters
        ----------
        X : array of shape (trials, D1, ..., DK), Epochs, or braindecode dataset

        Returns
        -------
        labels : ndarray, shape (trials,)
        """
        indices = self._logits(X).argmax(1).numpy()
        labels: np.ndarray = self.classes_[indices]
        return labels

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Compute the accuracy.

        Parameters
        ----------
        X : array of shape (trials, D1, ..., DK), Epochs, or braindecode dataset
        y : array of shape (trials,)
            The true labels. For Epochs, by default the events, which are matched by name.
        sample_weight : array of shape (trials,), optional

        Returns
        -------
        accuracy : float
        """
        recording, info = read_labelled(self, X, y, sample_weight=sample_weight)
        labels = recording.labels_of(info)
        are_codes = recording.labels_are_events and labels.dtype.kind != "U" and not info.event_id
        if are_codes and (info.event_id == {} or set(labels.tolist()) - set(info.classes)):
            warnings.warn(
                f"The model was fitted on the labels {info.classes}, which were not "
                f"these epochs' event codes, {np.unique(labels).tolist()}. Pass y to score it.",
                stacklevel=2,
            )
        is_read = isinstance(recording.X, Tensor) and not hasattr(X, "columns")
        predicted = self.predict(recording.X if is_read else X)
        if labels.dtype.kind == predicted.dtype.kind == "S":  # scikit-learn takes no bytes
            labels, predicted = (np.char.decode(a, "latin-1") for a in (labels, predicted))
        return float(accuracy_score(labels, predicted, sample_weight=recording.weights))

    def _logits(self, X: Any) -> Tensor:
        return run_module(self, read_unlabelled(self, X))

    def _set_info(self, info: DataInfo, labels: Any) -> None:
        self.classes_ = np.unique(labels)  # in the labels' own type, as scikit-learn expects
        super()._set_info(replace(info, classes=plain_labels(self.classes_)), labels)


def fitted_info(estimator: ModuleEstimator) -> DataInfo:
    """Return the record of an estimator's training data, or say that it needs a fit."""
    check_is_fitted(estimator, "module_")
    return estimator._info


def read_labelled(
    estimator: ModuleEstimator, X: Any, y: Any, **given: Any
) -> tuple[Recording, DataInfo]:
    """Return trials that a fitted estimator can take, and the record of its own data."""
    info = fitted_info(estimator)
    return estimator._read_to_apply(X, y, **given), info


def read_unlabelled(estimator: ModuleEstimator, X: Any) -> Tensor:
    """Return trials that a fitted estimator can take. Those of a dataset are not read yet."""
    check_is_fitted(estimator, "module_")
    if hasattr(X, "columns"):
        validate_data(estimator, X, skip_check_array=True, reset=False)
    if isinstance(X, list | tuple) and not X:
        return torch.empty(0, *estimator.input_shape_)
    trials = estimator._read_to_apply(X, labelled=False).X
    if fitted := estimator._info.event_id:
        consequence = f"The model answers in the codes of its fit, {fitted}"
        warn_if_renumbered([fitted, *(part.event_id for part in mne_parts(X))], consequence)
    return trials


def run_module(estimator: ModuleEstimator, X: Tensor, step: Step | None = None) -> Tensor:
    """Apply the module, or a step of it, in chunks on its device. The result is on the host."""
    like, step = next(estimator.module_.parameters()), step or estimator.module_
    dtype = torch.promote_types(X.dtype, like.dtype)
    with full_precision(), evaluating(estimator.module_):
        chunks = each_chunk(X, size := chunk_size(like.new_empty(X.shape[1:])))
        output = torch.cat([step(to_device(chunk, like.device, dtype)).cpu() for chunk in chunks])
    if not output.isfinite().all():
        peak = max(float(chunk.abs().max()) for chunk in each_chunk(X, size))
        raise ValueError(
            f"The output is not finite in {output.dtype}, for X as large as {peak:g}. X must be in "
            "the unit of the fit, and the weights of module_ finite."
        )
    if step is estimator.module_:
        estimator._info.warn_if_other_unit(typical_amplitude(X))
    return output


def _pop_info_of_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `DataInfo`, which formats 1 and 2 kept in four attributes."""
    layout = state.pop("layout_", None) or {}
    return {
        **{name: value for name, value in layout.items() if name != "n_times"},
        "shape": list(state.pop("input_shape_")),
        "classes": plain_labels(state["classes_"]) if "classes_" in state else [],
        "event_id": state.pop("_event_id", None),
        "amplitude": state.pop("_amplitude", None),
    }
