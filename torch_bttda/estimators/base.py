"""What the estimators share: the way in for data, the fitted module, and pickling."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from torch_bttda.core.precision import full_precision
from torch_bttda.inputs.arrays import check_modes, check_shape, peek_shape
from torch_bttda.inputs.devices import Device, chunk_size, split, usable_device
from torch_bttda.inputs.epochs import Layout, read_trials
from torch_bttda.inputs.labels import as_labels, warn_if_column
from torch_bttda.inputs.trials import as_trials
from torch_bttda.nn.base import FORMAT_VERSION, check_version, warn_once
from torch_bttda.nn.fit import evaluating, fit_model, unfitted_layers


class ModuleEstimator(BaseEstimator):
    """An estimator whose fit makes one `nn.Module`.

    A subclass gives `_build`, which makes the unfitted module from the parameters and any plain
    fitted attributes. Unpickling calls it again, so no private class is ever pickled.
    """

    # Whether the input's own modes get scatter matrices, which limits their sizes.
    _limits_modes: ClassVar[bool] = False

    device: Device
    module_: nn.Module
    layout_: Layout | None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array of shape (trials, D1, ..., DK), or Epochs
        y : array of shape (trials,)
            Labels. For Epochs, the event codes by default.

        Returns
        -------
        self
        """
        with self._draft() as draft:
            draft._fit(*draft._read_for_fit(X, y))
        return self

    def _build(self) -> nn.Module:
        raise NotImplementedError

    def _fit(self, X: Tensor, y: np.ndarray) -> None:
        module = self._build()
        layers = unfitted_layers(module)
        fit_model(module, as_trials(X, y, self.device))
        warn_once(layers, depth=2)
        self.module_ = module

    @contextmanager
    def _draft(self) -> Iterator[Self]:
        """Yield an unfitted copy, and take over its attributes if nothing is raised."""
        draft = type(self).__new__(type(self))
        draft.__dict__ = {k: v for k, v in vars(self).items() if not _is_fitted_attribute(k)}
        draft._fitted_with = {name: getattr(self, name) for name in self._get_param_names()}
        with full_precision():
            yield draft
        self.__dict__ = draft.__dict__

    def _read_for_fit(self, X: Any, y: Any) -> tuple[Tensor, np.ndarray]:
        if self._limits_modes:
            check_modes(peek_shape(X)[1:])
        trials, events, self.layout_ = read_trials(X)
        labels = as_labels(events if y is None else y, len(trials))
        warn_if_column(y)
        if hasattr(X, "columns"):
            validate_data(self, X, skip_check_array=True)
        self.input_shape_ = tuple(trials.shape[1:])
        self.n_features_in_ = self.input_shape_[0]
        return trials, labels

    def _read(self, X: Any) -> Tensor:
        check_is_fitted(self, "module_")
        if hasattr(X, "columns"):
            validate_data(self, X, skip_check_array=True, reset=False)
        if isinstance(X, list | tuple) and not X:
            return torch.empty(0, *self.input_shape_)
        trials = read_trials(X, self.layout_).X
        check_shape(trials.shape, self.input_shape_, type(self).__name__)
        return trials

    def _run(self, X: Tensor, step: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Apply the module, or a step of it, in chunks on its device. The result is on the host."""
        like = next(self.module_.parameters())
        dtype = (
            torch.float32 if like.device.type == "mps" else torch.promote_types(X.dtype, like.dtype)
        )
        step = step or self.module_
        with full_precision(), evaluating(self.module_):
            chunks = split(X, chunk_size(like.new_empty(self.input_shape_)))
            output = torch.cat([step(chunk.to(like.device, dtype)).cpu() for chunk in chunks])
        if not output.isfinite().all():
            raise ValueError(
                f"The output is not finite in {dtype}, for X as large as {float(X.abs().max()):g}. "
                "X must be in the unit of the fit, and the weights of module_ finite."
            )
        return output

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
            module = as_fitted._build()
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
        logits = self._run(self._read(X))
        return (logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the classes' probabilities, (trials, classes)."""
        return self._run(self._read(X)).double().softmax(1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable labels, (trials,)."""
        numbers = self._run(self._read(X)).argmax(1).numpy()
        labels: np.ndarray = self.classes_[numbers]
        return labels

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the accuracy. For Epochs, `y` is the event codes by default."""
        check_is_fitted(self, "module_")
        trials, events, _ = read_trials(X, self.layout_)
        labels = as_labels(events if y is None else y, len(trials))
        predicted = self.predict(X if hasattr(X, "columns") else trials)
        if labels.dtype.kind == predicted.dtype.kind == "S":  # scikit-learn takes no bytes
            labels, predicted = (np.char.decode(a, "latin-1") for a in (labels, predicted))
        return float(accuracy_score(labels, predicted, sample_weight=sample_weight))

    def _read_for_fit(self, X: Any, y: Any) -> tuple[Tensor, np.ndarray]:
        trials, labels = super()._read_for_fit(X, y)
        self.classes_ = np.unique(labels)
        return trials, labels


def _is_fitted_attribute(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")
