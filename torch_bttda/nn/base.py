"""What every layer that is fitted from data shares: fitting, saving and loading."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, ClassVar, Self, TypeVar

import torch
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from torch import Tensor, nn

from torch_bttda.core.precision import full_precision
from torch_bttda.data.arrays import as_floats, as_tensor, check_shape
from torch_bttda.data.devices import Device, check_device, streaming_if_short, to_device
from torch_bttda.data.trials import Trials
from torch_bttda.io.epochs import peek_shape
from torch_bttda.io.reading import as_trials
from torch_bttda.nn.block import Block, set_reports, without_reports
from torch_bttda.nn.optimizers import is_left_out, warn_left_out
from torch_bttda.nn.state import FORMAT_VERSION, Axes, LoadError, State, check_version, find_fault

# Integer buffers that describe a fit. torch's weight averaging would round them down, so a layer
# keeps their values in Python too, and saves those.
_FACTS = ("format_version", "trial_shape", "block_ranks", "labels")


class FittedLayer(nn.Module):
    """A module whose tensors come from a fit on labelled trials, or from a saved state.

    A subclass gives `axes`, `fit_state` and `forward`. It can then be fitted by `fit_layers` and
    the callbacks, from arrays, loaders and several ranks, and be saved and loaded.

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

    def __init__(self, trainable: bool = False) -> None:
        super().__init__()
        self.trainable = trainable
        self.input_shape: tuple[int, ...] | None = None
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        self._is_left_out = False  # of an optimizer, as far as the last fit could tell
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
    ) -> Self:
        """Fit the layer. Unless it was built with parameters, they are made anew.

        Parameters
        ----------
        X : array or Tensor of shape (trials, D1, ..., DK), Epochs, or DataLoader
            A loader yields `(X, y, ...)` batches and is read several times.
        y : array of shape (trials,), optional
            Labels. Left out for a loader; for Epochs, the event codes by default.
        device : str or torch.device, optional
            Where to compute and to keep the layer. By default, where it has been moved to, or else
            where the data are.
        distributed : bool, optional
            Whether the data are this rank's shard under `torch.distributed`. By default a
            loader is, and an array is not.
        sample_weight : array of shape (trials,), optional
            A trial counts as that many repeats; 0 leaves it out. Not for a loader.
        groups : array of shape (trials,), optional
            Subjects or sessions, which inner folds keep whole. Not for a loader.
        """
        self.check_sizes(peek_shape(X)[1:])
        former = list(self.parameters())
        place = moved_to(self) if device is None else check_device(device)
        with full_precision(), restored_on_failure([self], values=self.has_fixed_shape):
            options = {"model": self, "sample_weight": sample_weight, "groups": groups}
            streaming_if_short(
                lambda: fit_layer(self, as_trials(X, y, place, distributed, **options)), distributed
            )
            if device is not None:
                self.to(place)
            warn_once([self])
        if self.trainable:
            check_optimizers([self], former)
        return self

    def freeze(self) -> Self:
        """Keep the parameters as they are in training. Returns the layer."""
        return self._set_trainable(False)

    def unfreeze(self) -> Self:
        """Let training change the parameters. Returns the layer."""
        if self._is_left_out and is_left_out([self]):
            warn_left_out(self, stacklevel=2)
        self._is_left_out = False
        return self._set_trainable(True)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a saved state, whatever its ranks. A failed load changes nothing."""
        with restored_on_failure([self], values=True):
            return super().load_state_dict(state_dict, strict, assign)

    def fit_state(self, trials: Trials) -> State:
        """Return the fitted tensors by name. Floats get the data's type and device afterwards.

        `trials.gather()` gives all trials and their class numbers on the CPU, and
        `trials.sum(statistic)` adds up `statistic(X, numbers)`, a list of tensors, over chunks.
        Neither applies `sample_weight`, which `trials.gather_weights()` gives.
        """
        raise NotImplementedError

    def check_input(self, X: Any) -> Tensor:
        """Return floating-point trials of the fitted shape. Tensors' values are not inspected."""
        shape = require_fit(self)
        X = (
            as_floats(X)
            if isinstance(X, Tensor)
            else to_device(as_tensor(X), self.format_version.device)
        )
        check_shape(X.shape, shape, type(self).__name__)
        return X

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        """Refuse trials too large to fit, before they are read. By default, none are."""

    def fit_warning(self) -> str | None:
        """Return what to warn about after a fit. By default, nothing."""
        return None

    def axes_of(self, state: State) -> Axes:
        """Return the axes that a state must have. Override it if `axes` cannot say that."""
        return self.axes

    def register_state(self, state: State) -> None:
        """Make a checked state's tensors the layer's own. Override it to build submodules."""
        for name, tensor in state.items():
            if name in self.parameter_names:
                self.register_parameter(name, nn.Parameter(tensor, self.trainable))
            elif "." not in name:
                self.register_buffer(name, tensor)

    def upgrade_state(self, state: State) -> State:
        """Return a state that may be of an earlier format in today's. By default, as it is."""
        return state

    def _set_trainable(self, trainable: bool) -> Self:
        for layer in fitted_layers(self):
            layer.trainable = trainable
        return self.requires_grad_(trainable)


def fitted_layers(model: nn.Module) -> list[FittedLayer]:
    """Return a model's `FittedLayer`s, whether they have been fitted yet or not."""
    return [module for module in model.modules() if isinstance(module, FittedLayer)]


def require_fit(layer: FittedLayer) -> tuple[int, ...]:
    """Return the shape of the layer's trials, or say that it needs a fit."""
    if layer.input_shape is None:
        raise NotFittedError(
            f"This {type(layer).__name__} is not fitted yet. Call layer.fit(X, y) or "
            "fit_layers(model, X, y), or load the state_dict of a fitted one."
        )
    return layer.input_shape


def fact(layer: FittedLayer, name: str) -> Any:
    """Return one of the integer buffers that describe a fit, as Python's own values."""
    require_fit(layer)
    return layer._facts[name]


def moved_to(model: nn.Module) -> torch.device | None:
    """Return the device of a model's tensors, unless that is the CPU, where they all start."""
    devices = (tensor.device for tensor in (*model.parameters(), *model.buffers()))
    return next((device for device in devices if device.type not in ("cpu", "meta")), None)


def fit_layer(layer: FittedLayer, trials: Trials, *, in_place: bool = False) -> list[FittedLayer]:
    """Fit a layer on checked trials, under `full_precision`. Returns as `set_state` does."""
    layer.check_sizes(trials.shape)
    state = layer.fit_state(trials)
    return set_state(layer, state, trials.shape, trials.example, in_place=in_place)


def set_state(
    layer: FittedLayer, state: State, shape: Sequence[int], like: Tensor, *, in_place: bool = False
) -> list[FittedLayer]:
    """Give a layer what a fit found. Returns it, and the layers inside it that the state covers.

    New tensors get the type and the device of `like`. `in_place` fills the present ones instead,
    where the shapes allow.
    """
    fitted, state = state, without_reports(state)
    state = {k: v.to(like.dtype) if v.is_floating_point() else v for k, v in state.items()}
    state |= {"format_version": torch.tensor(FORMAT_VERSION), "trial_shape": torch.tensor(shape)}
    parts = [(part, prefix, own) for part, prefix, own in _share_out(layer, state) if own]
    for part, prefix, own in parts:
        if fault := find_fault(own, part.axes_of(own), prefix):
            raise ValueError(f"{type(layer).__name__}.fit_state must follow axes: {fault}.")
        if (in_place or part.has_fixed_shape) and _fits_into(part, own):
            tensors = part.state_dict(keep_vars=True)
            for name, value in own.items():
                tensors[name].copy_(to_device(value, tensors[name].device, tensors[name].dtype))
            _take_facts(part, own)
        else:
            _install(part, own, like.device)
    set_reports(layer, fitted)
    return [part for part, _, _ in parts]


def check_optimizers(layers: Sequence[FittedLayer], former: Sequence[Tensor]) -> None:
    """Warn if a fit has made trainable parameters that the model's optimizer does not have."""
    old = set(former)
    made = [layer for layer in layers if any(p not in old for p in layer.parameters())]
    if made and is_left_out(made, former):
        for layer in made:
            layer._is_left_out = not layer.trainable
        if trainable := [layer for layer in made if layer.trainable]:
            warn_left_out(trainable[0], stacklevel=3)


@contextmanager
def restored_on_failure(models: Iterable[nn.Module], *, values: bool = False) -> Iterator[None]:
    """Put the layers of some models back as they were if anything is raised, Ctrl-C included.

    `values` is for work that writes into tensors instead of replacing them.
    """
    modules = (module for model in models for module in model.modules())
    layers = dict.fromkeys(m for m in modules if isinstance(m, FittedLayer | Block))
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
    """Give one warning for all fits that ran out of sweeps, `depth` calls into this package."""
    if messages := [message for layer in layers if (message := layer.fit_warning())]:
        warnings.warn(messages[0], ConvergenceWarning, stacklevel=2 + depth)


def _share_out(layer: FittedLayer, state: State) -> Iterator[tuple[FittedLayer, str, State]]:
    """Yield each layer inside a layer, and last that one, with its prefix and its own tensors."""
    rest = dict(state)
    for name, part in reversed(list(layer.named_modules())):
        if isinstance(part, FittedLayer):
            prefix = name and f"{name}."
            keys = [key for key in rest if key.startswith(prefix)]
            yield part, prefix, {key.removeprefix(prefix): rest.pop(key) for key in keys}


def _fits_into(layer: FittedLayer, state: State) -> bool:
    present = layer.state_dict(keep_vars=True)
    return all(name in present and present[name].shape == v.shape for name, v in state.items())


def _install(layer: FittedLayer, state: State, device: torch.device) -> None:
    with torch.inference_mode(False):
        layout = torch.contiguous_format
        layer.register_state(
            {k: to_device(v.detach().clone(memory_format=layout), device) for k, v in state.items()}
        )
    _take_facts(layer, state)


def _take_facts(layer: FittedLayer, state: State) -> None:
    layer._facts = {name: state[name].tolist() for name in _FACTS if name in state}
    layer.input_shape = tuple(layer._facts["trial_shape"])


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
    own = list(_share_out(layer, state))[-1][2]
    device = layer.format_version.device
    if "trial_shape" in own:
        # With the same shapes torch copies in place, and optimizers keep their tensors.
        if not _fits_into(layer, own):
            _install(layer, own, device)
        _take_facts(layer, own)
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
    state = state | {name: state[name].new_tensor(FORMAT_VERSION) for name in versions}
    if layer.input_shape is None and state.keys() == layer.state_dict().keys():
        return state
    inner, fault = "", None
    try:
        state = layer.upgrade_state(state)
        for part, inner, own in _share_out(layer, state):
            if fault := find_fault(own, part.axes_of(own), prefix + inner):
                break
    except KeyError as error:
        fault = f"'{prefix}{inner}{error.args[0]}' is missing"
    except (TypeError, ValueError, IndexError, EOFError, RuntimeError) as error:
        fault = f"its sizes are damaged ({error})"
    if fault:
        raise refusal(fault)
    return state


Model = TypeVar("Model", bound=nn.Module)


def unfitted_layers(model: nn.Module) -> list[FittedLayer]:
    """Return the layers of a model that still need a fit, except those inside such a layer."""
    if isinstance(model, FittedLayer) and not model.is_fitted:
        return [model]
    return list(dict.fromkeys(m for child in model.children() for m in unfitted_layers(child)))


def unfitted_copy(model: Model) -> Model:
    """Return a copy of a model in which every layer needs a fit."""
    copy = deepcopy(model)
    for layer in fitted_layers(copy):
        layer.input_shape = None
    return copy
