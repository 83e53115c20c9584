"""What every layer that is fitted from data shares: fitting, saving and loading."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import Context, ContextVar
from copy import deepcopy
from typing import Any, ClassVar, Self, TypeVar

import torch
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from torch import Tensor, nn

from torch_bttda.checks import takes_argument
from torch_bttda.core.precision import full_precision
from torch_bttda.data.arrays import as_floats, as_tensor, check_shape
from torch_bttda.data.devices import (
    Device,
    check_device,
    copies_on,
    raise_if_out_of_memory,
    streaming_if_short,
    to_device,
)
from torch_bttda.data.trials import Trials
from torch_bttda.io.epochs import peek_shape
from torch_bttda.io.reading import as_trials
from torch_bttda.nn.state import (
    FORMAT_VERSION,
    Axes,
    LoadError,
    State,
    check_version,
    find_fault,
    with_format_3_blocks,
)

Model = TypeVar("Model", bound=nn.Module)

# Integer buffers that describe a fit. torch's weight averaging would round them down, so a layer
# keeps their values in Python too, and saves those.
_FACTS = ("format_version", "trial_shape", "block_ranks", "labels", "is_adapted", "aligns")

# Called with an unfitted layer whose fit is needed, before that becomes an error. Lightning's
# callback sets it, so that a module's `setup` can size other modules by a layer's `output_shape`.
fit_on_demand: ContextVar[Callable[["FittedLayer"], None] | None] = ContextVar(
    "fit_on_demand", default=None
)


class FittedLayer(nn.Module):
    """A module whose tensors come from a fit on labelled trials, or from a saved state.

    A subclass defines `axes`, `fit_state` and `forward`. It can then be fitted by `fit_layers` and
    the callbacks, from arrays, loaders and several processes, and be saved, loaded and reset.

    Parameters
    ----------
    trainable : bool
        Whether the parameters that a fit makes require gradients.

    Attributes
    ----------
    axes : dict
        For each tensor, the sizes of its axes, against which a state is checked. A name stands
        for the same size wherever it occurs; "entries", "channels" and "times" are a trial's.
    parameter_names : tuple of str
        The tensors that are parameters. The others are buffers.
    input_shape : tuple of int, or None
        The shape of one trial.

    Examples
    --------
    >>> from torch_bttda import FittedLayer, simulate
    >>> class Centre(FittedLayer):
    ...     axes = {"mean": ("channels", "times")}
    ...     def fit_state(self, trials):
    ...         X, y = trials.gather()
    ...         return {"mean": X.mean(0)}
    ...     def forward(self, X):
    ...         return self.check_input(X) - self.mean
    >>> data = simulate.erp(50, 4)
    >>> Centre().fit(data.X, data.y).mean.shape
    torch.Size([4, 40])
    """

    axes: ClassVar[Axes] = {}
    parameter_names: ClassVar[tuple[str, ...]] = ()

    format_version: Tensor
    # Whether the tensors have had their shapes from the start, so that every fit fills them.
    has_fixed_shape = False
    # Whether a fit reads the trials' groups, if only to keep them together in its inner folds.
    reads_groups = False
    # What `trainable` was before the fitted layer was frozen or unfrozen, for a reset to restore.
    _trainable_before: bool | None = None

    def __init__(self, trainable: bool = False) -> None:
        super().__init__()
        self.trainable = trainable
        self.input_shape: tuple[int, ...] | None = None
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        self._facts: dict[str, Any] = {"format_version": FORMAT_VERSION}
        self.register_state_dict_post_hook(_save_facts)
        self.register_load_state_dict_pre_hook(_prepare_load)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            # torch would report a property's NotFittedError as a missing attribute.
            if isinstance(attribute := getattr(type(self), name, None), property):
                return attribute.__get__(self)
            if name in (*self.axes, *self.parameter_names) and (fit := fit_on_demand.get()):
                fit(self)
                return super().__getattr__(name)
            raise

    @property
    def is_fitted(self) -> bool:
        """Whether the layer has been fitted, or loaded from a fitted one."""
        return self.input_shape is not None

    def fit(
        self,
        X: Any,
        y: Any = None,
        device: Device = None,
        *,
        distributed: bool | None = None,
        sample_weight: Any = None,
        groups: Any = None,
        group_key: int | str | None = None,
    ) -> Self:
        """Fit the layer. Unless it was built with parameters, they are made anew.

        An optimizer that was built before the fit does not have the new parameters.

        Parameters
        ----------
        X : array or Tensor of shape (trials, D1, ..., DK), Epochs, dataset or DataLoader
            A loader yields `(X, y, ...)` batches and is read several times.
        y : array of shape (trials,), optional
            Labels. Left out for a loader; for Epochs, the event codes by default.
        device : str or torch.device, optional
            Where to compute and to keep the layer. By default, where it has been moved to, or else
            where the data are.
        distributed : bool, optional
            Whether the data are this process's shard under `torch.distributed`. By default a
            loader is, and an array is not.
        sample_weight : array of shape (trials,), optional
            A trial counts as that many repeats; 0 leaves it out. Not for a loader.
        groups : array of shape (trials,), optional
            Each trial's subject or session. `Alignment`, `ERPNet` and `ImageryNet` align them,
            and inner folds keep them together. A layer with no use for them warns.
        group_key : int or str, optional
            For a loader, in place of `groups`: where a batch has them.

        Returns
        -------
        self : FittedLayer
        """
        self.check_sizes(peek_shape(X)[1:])
        place = moved_to(self) if device is None else check_device(device)
        with full_precision(), restored_on_failure([self], values=self.has_fixed_shape):
            options = {"model": self, "sample_weight": sample_weight}
            options |= {"groups": groups, "group_key": group_key}
            streaming_if_short(
                lambda: fit_and_set_state(self, as_trials(X, y, place, distributed, **options)),
                distributed,
            )
            if device is not None:
                self.to(place)
            warn_once([self])
            if groups is not None or group_key is not None:
                warn_if_groups_are_unused(self)
        return self

    def reset_parameters(self) -> None:
        """Forget the fit of this layer and of the layers inside it, as if they were newly built.

        The fitted tensors are removed, so build the optimizer anew after the next fit. `freeze`
        and `unfreeze` are undone if they were called on the fitted layer.
        """
        for layer in reversed(fitted_layers(self)):
            if layer._trainable_before is not None:
                layer.trainable, layer._trainable_before = layer._trainable_before, None
                layer.requires_grad_(layer.trainable)
            if layer.input_shape is not None:
                layer._forget_fit()

    def freeze(self) -> Self:
        """Keep the parameters as they are in training.

        Returns
        -------
        self : FittedLayer
        """
        return self._set_trainable(False)

    def unfreeze(self) -> Self:
        """Let training change the parameters, if the optimizer was built after the fit.

        Returns
        -------
        self : FittedLayer
        """
        return self._set_trainable(True)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a saved state, whatever its ranks. A failed load changes nothing.

        Parameters
        ----------
        state_dict : mapping
            The `state_dict()` of a layer of this class.
        strict, assign : bool
            As for `torch.nn.Module.load_state_dict`.

        Returns
        -------
        keys : NamedTuple
            torch's `missing_keys` and `unexpected_keys`.
        """
        with restored_on_failure([self], values=True):
            return super().load_state_dict(state_dict, strict, assign)

    def fit_state(self, trials: Trials) -> State:
        """Compute the fitted tensors. A subclass must define this.

        Parameters
        ----------
        trials : Trials
            `trials.gather()` returns all trials and their class indices on the CPU, and
            `trials.sum(statistic)` adds up `statistic(X, class_indices)`, a list of tensors, over
            chunks. Neither applies `sample_weight`, which `trials.gather_weights()` returns.

        Returns
        -------
        state : dict of str to Tensor
            With the names and shapes of `axes`. Floats get the data's dtype and device afterwards.
        """
        raise NotImplementedError

    def check_input(self, X: Any) -> Tensor:
        """Check that the layer is fitted and that trials have the shape of the fit.

        Parameters
        ----------
        X : array or Tensor of shape (trials, D1, ..., DK)
            The values of a tensor are not inspected.

        Returns
        -------
        X : Tensor of shape (trials, D1, ..., DK)
            In a floating-point dtype.
        """
        return self._with_shape(X, require_fit(self))

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        """Refuse trials that are too large to fit, before they are read. By default, none are.

        Parameters
        ----------
        trial_shape : sequence of int
            (D1, ..., DK), or empty if the shape is not known yet.
        """

    def fit_warning(self) -> str | None:
        """Describe what went wrong in the last fit, such as a lack of convergence.

        Returns
        -------
        message : str or None
            The text of a `ConvergenceWarning`. By default, None.
        """
        return None

    def axes_of(self, state: State) -> Axes:
        """Give the axes that a state must have. Override it if they depend on the fit.

        Parameters
        ----------
        state : dict of str to Tensor
            The layer's own tensors, from a fit or a load.

        Returns
        -------
        axes : dict
            In the form of `axes`, which is the default.
        """
        return self.axes

    def register_state(self, state: State) -> None:
        """Register a state's tensors as parameters and buffers. Override it to build submodules.

        Parameters
        ----------
        state : dict of str to Tensor
            Already checked against `axes_of`.
        """
        for name, tensor in state.items():
            if name in self.parameter_names:
                self.register_parameter(name, nn.Parameter(tensor, self.trainable))
            elif "." not in name:
                self.register_buffer(name, tensor)

    def upgrade_state(self, state: State) -> State:
        """Convert a state that an earlier release may have saved.

        Parameters
        ----------
        state : dict of str to Tensor
            The saved tensors of this layer and of those inside it.

        Returns
        -------
        state : dict of str to Tensor
            In the current format. By default, the same.
        """
        return state

    def _with_shape(self, X: Any, shape: tuple[int, ...]) -> Tensor:
        """Return trials as a floating-point tensor, or refuse those of another shape."""
        device = self.format_version.device
        trials = as_floats(X) if isinstance(X, Tensor) else to_device(as_tensor(X), device)
        check_shape(trials.shape, shape, type(self).__name__)
        return trials

    def _forget_fit(self) -> None:
        """Undo `register_state` on this fitted layer. Extend it to remove submodules and caches."""
        own = _split_state(self, self.state_dict())[-1][2]
        for name in own.keys() & {*self.axes_of(own), "trial_shape"}:
            if "." not in name:
                delattr(self, name)
        self.input_shape, self._facts = None, {"format_version": FORMAT_VERSION}

    def _set_trainable(self, trainable: bool) -> Self:
        for layer in fitted_layers(self):
            if layer.is_fitted and layer._trainable_before is None:
                layer._trainable_before = layer.trainable
            layer.trainable = trainable
        return self.requires_grad_(trainable)


def fitted_layers(model: nn.Module) -> list[FittedLayer]:
    """Return a model's `FittedLayer`s, whether they have been fitted yet or not."""
    return [module for module in model.modules() if isinstance(module, FittedLayer)]


def unfitted_layers(model: nn.Module) -> list[FittedLayer]:
    """Return the layers of a model that still need a fit, except those inside such a layer."""
    if isinstance(model, FittedLayer) and not model.is_fitted:
        return [model]
    return list(dict.fromkeys(m for child in model.children() for m in unfitted_layers(child)))


def unfitted_copy(model: Model) -> Model:
    """Return a copy of a model whose layers are reset, but stay frozen or trainable as they are."""
    copy = deepcopy(model)
    for layer in fitted_layers(copy):
        layer._trainable_before = None
    for layer in fitted_layers(copy):
        if layer.input_shape is not None:
            layer.reset_parameters()
    return copy


def require_fit(layer: FittedLayer) -> tuple[int, ...]:
    """Return the shape of the layer's trials, or raise `NotFittedError`."""
    if layer.input_shape is None and (fit := fit_on_demand.get()):
        fit(layer)
    if layer.input_shape is None:
        raise NotFittedError(
            f"This {type(layer).__name__} is not fitted yet. Call layer.fit(X, y) or "
            "fit_layers(model, X, y), or load the state_dict of a fitted one."
        )
    return layer.input_shape


def fact(layer: FittedLayer, name: str) -> Any:
    """Return one of the integer buffers that describe a fit, as Python integers or lists."""
    require_fit(layer)
    return layer._facts[name]


def moved_to(model: nn.Module) -> torch.device | None:
    """Return the device of a model's tensors, unless that is the CPU, where they all start."""
    devices = (tensor.device for tensor in (*model.parameters(), *model.buffers()))
    return next((device for device in devices if device.type not in ("cpu", "meta")), None)


def fit_and_set_state(
    layer: FittedLayer, trials: Trials, *, in_place: bool = False
) -> list[FittedLayer]:
    """Pass the result of a layer's `fit_state` to `set_state`. Call it under `full_precision`."""
    layer.check_sizes(trials.shape)
    state = layer.fit_state(trials)
    return set_state(layer, state, trials.shape, trials.example, in_place=in_place)


def set_state(
    layer: FittedLayer, state: State, shape: Sequence[int], like: Tensor, *, in_place: bool = False
) -> list[FittedLayer]:
    """Give a layer the tensors that a fit has computed.

    Parameters
    ----------
    layer : FittedLayer
    state : dict of str to Tensor
        The tensors of the layer, and of any layers inside it.
    shape : sequence of int
        The shape of one trial.
    like : Tensor
        New tensors get its dtype and its device.
    in_place : bool
        Fill the present tensors instead, where the shapes allow.

    Returns
    -------
    layers : list of FittedLayer
        The layer, and those inside it that the state covers.
    """
    state = {k: v.to(like.dtype) if v.is_floating_point() else v for k, v in state.items()}
    state |= {"format_version": torch.tensor(FORMAT_VERSION), "trial_shape": torch.tensor(shape)}
    parts = [(part, prefix, own) for part, prefix, own in _split_state(layer, state) if own]
    for part, prefix, own in parts:
        if fault := find_fault(own, part.axes_of(own), prefix):
            raise ValueError(f"{type(layer).__name__}.fit_state must follow axes: {fault}.")
        if (in_place or part.has_fixed_shape) and _has_same_shapes(part, own):
            tensors = part.state_dict(keep_vars=True)
            for name, value in own.items():
                tensors[name].copy_(to_device(value, tensors[name].device, tensors[name].dtype))
            _remember_facts(part, own)
        else:
            _install(part, own, like.device)
    return [part for part, _, _ in parts]


@contextmanager
def restored_on_failure(models: Iterable[nn.Module], *, values: bool = False) -> Iterator[None]:
    """Put the layers of some models back as they were if anything is raised, Ctrl-C included.

    `values` is for work that writes into tensors instead of replacing them.
    """
    layers = dict.fromkeys(layer for model in models for layer in fitted_layers(model))
    attributes = [
        {k: v.copy() if isinstance(v, dict) else v for k, v in vars(layer).items()}
        for layer in layers
    ]
    tensors = [t for layer in layers if values for t in (*layer.parameters(), *layer.buffers())]
    copies = {tensor: tensor.detach().clone() for tensor in tensors}
    try:
        yield
    except BaseException:
        for layer, saved in zip(layers, attributes, strict=True):
            layer.__dict__ = saved
        for tensor, copy in copies.items():
            tensor.data.copy_(copy)
        raise


def warn_once(layers: Iterable[FittedLayer], *, depth: int = 1) -> None:
    """Give one warning for all fits that did not converge, at the code `depth` calls above."""
    if messages := [message for layer in layers if (message := layer.fit_warning())]:
        warnings.warn(messages[0], ConvergenceWarning, stacklevel=2 + depth)


def warn_if_groups_are_unused(model: nn.Module) -> None:
    """Warn that the user has given groups to a model in which nothing reads them."""
    is_read = any(layer.reads_groups for layer in fitted_layers(model))
    if not is_read and not any(takes_argument(module, "groups") for module in model.modules()):
        warnings.warn(
            "No layer of this model uses groups, so the subjects are not aligned. Put an Alignment "
            "in front of it.",
            stacklevel=3,
        )


def _split_state(layer: FittedLayer, state: State) -> list[tuple[FittedLayer, str, State]]:
    """Return each layer inside a layer, and last that one, with its prefix and its own tensors."""
    rest, parts = dict(state), []
    for name, part in reversed(list(layer.named_modules())):
        if isinstance(part, FittedLayer):
            prefix = name and f"{name}."
            keys = [key for key in rest if key.startswith(prefix)]
            parts.append((part, prefix, {key.removeprefix(prefix): rest.pop(key) for key in keys}))
    return parts


def _has_same_shapes(layer: FittedLayer, state: State) -> bool:
    present = layer.state_dict(keep_vars=True)
    return all(name in present and present[name].shape == v.shape for name, v in state.items())


def _install(layer: FittedLayer, state: State, device: torch.device) -> None:
    with torch.inference_mode(False):
        # torch asks whether the names are taken, which must not start a fit.
        Context().run(layer.register_state, copies_on(state, device))
    _remember_facts(layer, state)


def _remember_facts(layer: FittedLayer, state: State) -> None:
    layer._facts = {name: state[name].tolist() for name in _FACTS if name in state}
    layer.input_shape = tuple(layer._facts["trial_shape"])


# Pickled layers refer to the next two hooks by name.
def _save_facts(layer: FittedLayer, state: State, prefix: str, _: Any) -> None:
    for name, value in layer._facts.items():
        if state[prefix + name] is not getattr(layer, name):  # `keep_vars` asks for the very ones
            state[prefix + name] = state[prefix + name].new_tensor(value)


def _prepare_load(layer: FittedLayer, saved: State, prefix: str, *_: Any) -> None:
    """Check a layer's whole state, and then give it tensors for torch to copy that state into."""
    state = {k.removeprefix(prefix): saved.pop(k) for k in list(saved) if k.startswith(prefix)}
    if not state:
        return
    with restored_on_failure([layer]):  # an upgrade may swap the layers inside it
        state = _checked(layer, state, prefix)
    own = _split_state(layer, state)[-1][2]
    device = layer.format_version.device
    if "trial_shape" in own:
        # With the same shapes torch copies in place, and optimizers keep their tensors.
        if not _has_same_shapes(layer, own):
            _install(layer, own, device)
        _remember_facts(layer, own)
    # torch cannot copy between every pair of devices.
    saved.update(
        {prefix + k: v if device.type == "meta" else to_device(v, device) for k, v in state.items()}
    )


def _checked(layer: FittedLayer, state: State, prefix: str) -> State:
    """Return a state in today's format, or refuse it and name the cause."""

    def refusal(reason: str) -> LoadError:
        return LoadError(
            f"This is not the whole state of a fitted {type(layer).__name__}: {reason}. "
            "It is truncated, or was saved from another kind of model."
        )

    for name, value in state.items():
        if not isinstance(value, Tensor):
            raise refusal(f"'{prefix}{name}' is a {type(value).__name__}, not a tensor")
    versions = [name for name in state if name.rpartition(".")[2] == "format_version"]
    for name in versions:
        if state[name].numel() != 1 or not state[name] >= 1:
            raise refusal(f"'{prefix}{name}' is damaged")
        check_version(int(state[name]))
    state = with_format_3_blocks(state)
    state = state | {name: state[name].new_tensor(FORMAT_VERSION) for name in versions}
    if layer.input_shape is None and state.keys() == layer.state_dict().keys():
        return state
    inner, fault = "", None
    try:
        state = layer.upgrade_state(state)
        for part, inner, own in _split_state(layer, state):
            if fault := find_fault(own, part.axes_of(own), prefix + inner):
                break
    except KeyError as error:
        fault = f"'{prefix}{inner}{error.args[0]}' is missing"
    except (TypeError, ValueError, IndexError, EOFError, RuntimeError) as error:
        raise_if_out_of_memory()
        fault = f"its sizes are damaged ({error})"
    if fault:
        raise refusal(fault)
    return state
