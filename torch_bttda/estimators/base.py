"""What the estimators share: the way in for data, the fitted module, and pickling."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from torch_bttda.core.precision import full_precision
from torch_bttda.data.arrays import check_shape
from torch_bttda.data.devices import (
    Device,
    chunk_size,
    split,
    streaming_if_short,
    to_device,
    usable_device,
)
from torch_bttda.data.info import Layout, warn_if_other_rate
from torch_bttda.data.labels import warn_if_column
from torch_bttda.data.recording import Labelled, as_groups, as_weights
from torch_bttda.data.trials import Step
from torch_bttda.fitting.driver import check_sizes, fit_unfitted
from torch_bttda.fitting.tracing import evaluating
from torch_bttda.frontends.base import with_length_of
from torch_bttda.io.epochs import (
    Recording,
    is_event_codes,
    numbering_of,
    peek_shape,
    read_event_names,
    read_labels,
    read_trials,
    warn_if_renumbered,
)
from torch_bttda.io.reading import amplitude, as_trials, warn_if_other_unit, warn_if_unsuited
from torch_bttda.nn.base import unfitted_layers, warn_once
from torch_bttda.nn.state import FORMAT_VERSION, check_version

Estimator = TypeVar("Estimator", bound="ModuleEstimator")


class ModuleEstimator(BaseEstimator):
    """An estimator whose fit makes one `nn.Module`.

    A subclass is a dataclass of its parameters. Its `build_module` is called again when it is
    unpickled, so that a pickle holds tensors and plain values only.
    """

    device: Device
    module_: Any
    layout_: Layout | None
    _takes_any_length = False
    # What the fit knew of its data. Earlier pickles know neither.
    _amplitude: float | None = None
    _event_id: dict[str, int] | None = None  # empty if epochs came with other labels

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array of shape (trials, D1, ..., DK), or Epochs
        y : array of shape (trials,)
            Labels. For Epochs, the event codes by default.
        sample_weight : array of shape (trials,), optional
            A trial counts as that many repeats; 0 leaves it out.
        """
        with draft_of(self) as draft:
            check_sizes(module := draft.build_module(), X)
            fit_module(draft, read_for_fit(draft, X, y, module, sample_weight=sample_weight))
        return self

    def build_module(self) -> nn.Module:
        """Return the unfitted module, for the parameters and any plain fitted attributes."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {**super().__getstate__(), "format_version": FORMAT_VERSION}
        if "module_" in state:
            tensors = state.pop("module_").state_dict()
            state["state_dict"] = {name: tensor.cpu() for name, tensor in tensors.items()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        check_version(state.pop("format_version"))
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


class ModuleClassifier(ClassifierMixin, ModuleEstimator):
    """An estimator whose module returns logits."""

    def decision_function(self, X: Any) -> np.ndarray:
        """Return logits, (trials, classes); for two classes, the second's log odds, (trials,)."""
        logits = run_module(self, read_new(self, X))
        return (logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the classes' probabilities, (trials, classes)."""
        return run_module(self, read_new(self, X)).double().softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable labels, (trials,)."""
        numbers = run_module(self, read_new(self, X)).argmax(1).numpy()
        labels: np.ndarray = self.classes_[numbers]
        return labels

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the accuracy. For Epochs, `y` is by default the events, matched by name."""
        recording, labels = read_labelled(self, X, y)
        trials, classes = recording.X, set(self.classes_.tolist())
        names = read_event_names(X, recording) if y is None and not self._event_id else None
        if names is not None and classes & set(names.tolist()):
            labels = names
        elif names is not None and (self._event_id == {} or set(labels.tolist()) - classes):
            warnings.warn(
                f"The model was fitted on the labels {self.classes_.tolist()}, which were not "
                f"these epochs' event codes, {np.unique(labels).tolist()}. Pass y to score it.",
                stacklevel=2,
            )
        predicted = self.predict(X if hasattr(X, "columns") else trials)
        if labels.dtype.kind == predicted.dtype.kind == "S":  # scikit-learn takes no bytes
            labels, predicted = (np.char.decode(a, "latin-1") for a in (labels, predicted))
        return float(accuracy_score(labels, predicted, sample_weight=sample_weight))


@contextmanager
def draft_of(estimator: Estimator) -> Iterator[Estimator]:
    """Yield an unfitted copy of an estimator, which takes its attributes if nothing is raised."""
    draft = type(estimator).__new__(type(estimator))
    draft.__dict__ = {k: v for k, v in vars(estimator).items() if k[0] == "_" or k[-1] != "_"}
    draft._fitted_with = estimator.get_params(deep=False)
    with full_precision():
        yield draft
    estimator.__dict__ = draft.__dict__


def read_for_fit(
    draft: ModuleEstimator,
    X: Any,
    y: Any,
    module: nn.Module | None = None,
    *,
    sample_weight: Any = None,
    groups: Any = None,
) -> Labelled:
    """Return checked trials and labels, and note on an estimator what they are like.

    Epochs are compared with the unfitted `module`, if that may not suit them.
    """
    trials, _, layout = recording = read_trials(X)
    labels = read_labels(X, y, recording)
    if module is not None:
        warn_if_unsuited(module, X, recording)
    warn_if_column(y)
    if hasattr(X, "columns"):
        validate_data(draft, X, skip_check_array=True)
    given = as_weights(sample_weight, len(labels)), as_groups(groups, len(labels))
    data = Labelled(trials, labels, *given)
    counted = _weighted(draft, data).that_count()
    describe(draft, trials.shape[1:], layout, counted.y)
    note_events(draft, X, None if y is None else labels)
    draft._amplitude = amplitude(counted.X)
    return data


def _weighted(estimator: ModuleEstimator, data: Labelled) -> Labelled:
    return data.with_class_weight(getattr(estimator, "class_weight", None))


def note_events(draft: ModuleEstimator, X: Any, y: np.ndarray | None) -> None:
    """Keep the names of the event codes, if those are the labels."""
    numbering = numbering_of(X)
    are_codes = y is None or is_event_codes(X, y)
    draft._event_id = (numbering if are_codes else {}) if numbering else None


def describe(draft: ModuleEstimator, shape: Any, layout: Layout | None, labels: Any) -> None:
    """Set the fitted attributes that tell of the data."""
    draft.input_shape_, draft.n_features_in_, draft.layout_ = tuple(shape), shape[0], layout
    if isinstance(draft, ModuleClassifier):
        draft.classes_ = np.unique(labels)


def fit_module(draft: ModuleEstimator, data: Labelled) -> None:
    """Give an estimator its fitted module."""
    draft.module_ = draft.build_module()
    layers = unfitted_layers(draft.module_)
    X, y, weights, groups = _weighted(draft, data)
    given: dict[str, Any] = {"sample_weight": weights, "groups": groups}
    streaming_if_short(lambda: fit_unfitted(draft.module_, as_trials(X, y, draft.device, **given)))
    warn_once(layers, depth=2)


def read_new(estimator: ModuleEstimator, X: Any) -> Tensor:
    """Return trials that have been matched to those of the fit."""
    check_is_fitted(estimator, "module_")
    if hasattr(X, "columns"):
        validate_data(estimator, X, skip_check_array=True, reset=False)
    if isinstance(X, list | tuple) and not X:
        return torch.empty(0, *estimator.input_shape_)
    trials = read_matched(estimator, X).X
    if fitted := estimator._event_id:
        warn_if_renumbered(X, fitted, f"The model answers in the codes of its fit, {fitted}")
    return trials


def read_labelled(estimator: ModuleEstimator, X: Any, y: Any) -> tuple[Recording, np.ndarray]:
    """Return matched trials, and `y` or else their event codes as the fit numbered them."""
    check_is_fitted(estimator, "module_")
    recording = read_matched(estimator, X)
    return recording, read_labels(X, y, recording, estimator._event_id)


def read_given_labels(estimator: ModuleEstimator, X: Any, y: Any, recording: Recording) -> Any:
    """Return the labels of trials that need none, or None without `y`."""
    if y is not None:
        return read_labels(X, y, recording, estimator._event_id)
    if {*(estimator._event_id or ())} & {*numbering_of(X)}:
        warnings.warn(
            "Without y, the trials count as unlabelled and the epochs' events are not used. "
            "Pass y=epochs.events[:, 2] to use them.",
            stacklevel=4,
        )
    return None


def check_unit(estimator: ModuleEstimator, X: Tensor) -> None:
    """Warn if trials seem to be in another unit than those of the fit."""
    warn_if_other_unit(X, estimator._amplitude)


def read_matched(estimator: ModuleEstimator, X: Any) -> Recording:
    """Return trials with the channels, the rate and the shape of the fit, or refuse them."""
    layout, shape, is_free = estimator.layout_, estimator.input_shape_, estimator._takes_any_length
    if is_free and layout and with_length_of(peek_shape(X)[1:], shape) != shape:
        layout = {**layout, "tmin": None}  # a window of another length may start anywhere
    recording = read_trials(X, layout)
    warn_if_other_rate(estimator._fitted_with.get("sfreq"), recording.layout)
    found = recording.X.shape[1:]
    if not is_free or found != with_length_of(found, shape):
        check_shape(recording.X.shape, shape, type(estimator).__name__)
    return recording


def run_module(estimator: ModuleEstimator, X: Tensor, step: Step | None = None) -> Tensor:
    """Apply the module, or a step of it, in chunks on its device. The result is on the host."""
    like, step = next(estimator.module_.parameters()), step or estimator.module_
    dtype = torch.promote_types(X.dtype, like.dtype)
    with full_precision(), evaluating(estimator.module_):
        chunks = split(X, chunk_size(like.new_empty(X.shape[1:])))
        output = torch.cat([step(to_device(chunk, like.device, dtype)).cpu() for chunk in chunks])
    if not output.isfinite().all():
        raise ValueError(
            f"The output is not finite in {output.dtype}, for X as large as "
            f"{float(X.abs().max()):g}. X must be in the unit of the fit, and the weights of "
            "module_ finite."
        )
    if step is estimator.module_:
        check_unit(estimator, X)
    return output
