"""What every layer that is fitted from data shares: fitting, saving and loading."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from torch import Tensor, nn

from torch_bttda.core.precision import full_precision
from torch_bttda.inputs.arrays import as_tensor, check_modes, check_shape, peek_shape
from torch_bttda.inputs.devices import Device
from torch_bttda.inputs.trials import Trials, as_trials
from torch_bttda.nn.loading import Load, Undo

FORMAT_VERSION = 1

# Facts about a fit. They are buffers, which torch's weight averaging would round down.
_FACTS = ("format_version", "trial_shape", "block_ranks", "labels")

State = dict[str, Tensor]
Shapes = dict[str, tuple[int, ...]]


class FittedLayer(nn.Module):
    """A module whose tensors do not exist until it is fitted or loaded.

    A subclass gives `_fit`, which returns its tensors by name, and `_shapes`, which says what a
    whole set of them looks like. Fitting and loading then install them in the same way.
    """

    # The tensors that are parameters; the others are buffers.
    _parameter_names: ClassVar[tuple[str, ...]] = ()
    # Whether the fit forms a scatter matrix for each mode, which limits the modes' sizes.
    _limits_modes: ClassVar[bool] = False

    format_version: Tensor

    def __init__(self, trainable: bool = False) -> None:
        super().__init__()
        self.trainable = trainable
        self.input_shape: tuple[int, ...] | None = None
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        self._facts: dict[str, Any] = {"format_version": FORMAT_VERSION}

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            # torch would report a property's NotFittedError as a missing attribute.
            if isinstance(attribute := getattr(type(self), name, None), property):
                return attribute.__get__(self)
            raise

    @property
    def is_fitted(self) -> bool:
        """Whether the layer has been fitted, or loaded from a fitted one."""
        return self.input_shape is not None

    def fit(
        self, X: Any, y: Any = None, device: Device = None, *, distributed: bool | None = None
    ) -> Self:
        """Fit the layer. Its parameters are made anew, so build optimizers afterwards.

        Parameters
        ----------
        X : array or Tensor of shape (trials, D1, ..., DK), Epochs, or DataLoader
            A loader yields `(X, y, ...)` batches and is read several times.
        y : array of shape (trials,), optional
            Labels. Left out for a loader; for Epochs, the event codes by default.
        device : str or torch.device, optional
            Where to compute and to keep the layer. By default, where the data are.
        distributed : bool, optional
            Whether the data are this rank's shard under `torch.distributed`. By default a
            loader is, and an array is not.

        Returns
        -------
        self
        """
        if self._limits_modes:
            check_modes(peek_shape(X)[1:])
        with full_precision(), restored_on_failure([self]):
            self._fit_trials(as_trials(X, y, device, distributed))
            warn_once([self])
        return self

    def freeze(self) -> Self:
        """Keep the parameters as they are in training. Returns the layer."""
        self.trainable = False
        return self.requires_grad_(False)

    def unfreeze(self) -> Self:
        """Let training change the parameters. Returns the layer."""
        self.trainable = True
        return self.requires_grad_(True)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a saved state, whatever its ranks. A failed load changes nothing."""
        with restored_on_failure([self], values=True):
            return super().load_state_dict(state_dict, strict, assign)

    def _fit_trials(self, trials: Trials) -> None:
        """Fit on checked trials, under `full_precision`."""
        self._set_state(self._fit(trials), trials.shape, trials.example)

    def _set_state(self, state: State, trial_shape: Sequence[int], like: Tensor) -> None:
        """Take what a fit found, in the type and on the device of its data."""
        typed = {k: v.to(like.dtype) if v.is_floating_point() else v for k, v in state.items()}
        self._install({"trial_shape": torch.tensor(trial_shape), **typed}, like.device)

    def _fit(self, trials: Trials) -> State:
        """Return the tensors for these trials; floats are cast to the data's type afterwards."""
        raise NotImplementedError

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        """Return the names and shapes that a saved state must have."""
        raise NotImplementedError

    def _concern(self) -> str | None:
        """Return what to warn about after a fit."""
        return None

    def _register(self, state: State) -> None:
        for name, tensor in state.items():
            if name in self._parameter_names:
                self.register_parameter(name, nn.Parameter(tensor, self.trainable))
            else:
                self.register_buffer(name, tensor)

    def _require_fit(self) -> tuple[int, ...]:
        if self.input_shape is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call layer.fit(X, y) or "
                "fit_layers(model, X, y), or load the state_dict of a fitted one."
            )
        return self.input_shape

    def _check(self, X: Any) -> Tensor:
        """Return floating-point trials of the fitted shape. Tensors' values are not inspected."""
        shape = self._require_fit()
        if not isinstance(X, Tensor):
            X = as_tensor(X).to(self.format_version.device)
        elif not X.is_floating_point():
            X = as_tensor(X)
        check_shape(X.shape, shape, type(self).__name__)
        return X

    def _install(self, state: State, device: torch.device) -> None:
        with torch.inference_mode(False):
            state = {"format_version": torch.tensor(FORMAT_VERSION), **state}
            layout = torch.contiguous_format
            self._register(
                {k: v.detach().clone(memory_format=layout).to(device) for k, v in state.items()}
            )
        self._take_facts(state)

    def _take_facts(self, state: State) -> None:
        self._facts = {name: state[name].tolist() for name in _FACTS if name in state}
        self.input_shape = tuple(self._facts["trial_shape"])

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            for name, fact in self._facts.items():
                destination[prefix + name] = destination[prefix + name].new_tensor(fact)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # torch calls this, not `load_state_dict`, on a layer inside a model.
        state = {k[len(prefix) :]: v for k, v in state_dict.items() if k.startswith(prefix)}
        load = Load.join(errors=args[-1])
        try:
            if state and (self.is_fitted or set(state) != {"format_version"}):
                self._check_state(state, prefix)
                load.steps.append(_snapshot(self, values=True))
                # With the same shapes torch copies in place, and optimizers keep their tensors.
                if _shapes_of(state) != _shapes_of(self.state_dict()):
                    self._install(state, self.format_version.device)
                self._take_facts(state)
                # torch cannot copy between every pair of devices. The dict is its own copy.
                if not self.format_version.is_meta:
                    device = self.format_version.device
                    state_dict.update({prefix + k: v.to(device) for k, v in state.items()})
            elif state:
                self._check_version(state, prefix)
            super()._load_from_state_dict(state_dict, prefix, *args)
        except BaseException:
            load.undo()
            raise

    def _check_version(self, state: State, prefix: str) -> None:
        version = state.get("format_version")
        if not isinstance(version, Tensor) or version.numel() != 1 or not version >= 1:
            raise self._refusal(f"'{prefix}format_version' is missing or damaged")
        check_version(int(version))

    def _check_state(self, state: State, prefix: str) -> None:
        self._check_version(state, prefix)
        for name, value in state.items():
            if not isinstance(value, Tensor):
                raise self._refusal(f"'{prefix}{name}' is a {type(value).__name__}, not a tensor")
        try:
            shape = tuple(state["trial_shape"].tolist())
            expected = {"trial_shape": (len(shape),), **self._shapes(shape, state)}
        except KeyError as error:
            raise self._refusal(f"'{prefix}{error.args[0]}' is missing") from None
        except (TypeError, ValueError, IndexError, EOFError) as error:
            raise self._refusal(f"its sizes are damaged ({error})") from None
        found = _shapes_of(state)
        for name in sorted((expected.keys() | found.keys()) - {"format_version"}):
            if name not in found or name not in expected:
                problem = "missing" if name in expected else "unexpected"
                raise self._refusal(f"'{prefix}{name}' is {problem}")
            if found[name] != expected[name]:
                raise self._refusal(
                    f"'{prefix}{name}' has shape {found[name]}, not {expected[name]}"
                )

    def _refusal(self, reason: str) -> "LoadError":
        return LoadError(
            f"This is not the whole state of a fitted {type(self).__name__}: {reason}. "
            "It is truncated, or was saved from another kind of model."
        )


class LoadError(ValueError, RuntimeError):
    """A state that cannot be loaded. It is a `RuntimeError` too, as torch's own are."""


def check_version(version: int) -> None:
    """Refuse what a later release saved in a format that this one does not know."""
    if version > FORMAT_VERSION:
        raise LoadError(
            f"This model was saved in format version {version}, newer than the {FORMAT_VERSION} "
            "that this torch-bttda reads. Upgrade torch-bttda."
        )


@contextmanager
def restored_on_failure(layers: Iterable[FittedLayer], *, values: bool = False) -> Iterator[None]:
    """Put layers back as they were if anything is raised, Ctrl-C included.

    `values` is for work that writes into tensors instead of replacing them.
    """
    undo = [_snapshot(layer, values=values) for layer in layers]
    try:
        yield
    except BaseException:
        for restore in undo:
            restore()
        raise


def warn_once(layers: Iterable[FittedLayer], *, depth: int = 1) -> None:
    """Give one warning for all fits that ran out of sweeps, `depth` calls into this package."""
    if concerns := [concern for layer in layers if (concern := layer._concern())]:
        warnings.warn(concerns[0], ConvergenceWarning, stacklevel=2 + depth)


def _snapshot(layer: FittedLayer, *, values: bool) -> Undo:
    attributes = {k: v.copy() if isinstance(v, dict) else v for k, v in vars(layer).items()}
    tensors = [*layer.parameters(), *layer.buffers()] if values else []
    copies = [tensor.detach().clone() for tensor in tensors]

    def restore() -> None:
        layer.__dict__ = attributes
        for tensor, copy in zip(tensors, copies, strict=True):
            tensor.data.copy_(copy)

    return restore


def _shapes_of(state: Mapping[str, Tensor]) -> Shapes:
    return {name: tuple(tensor.shape) for name, tensor in state.items()}
