"""Building a backbone, reading its features, and describing it in plain values."""

import inspect
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any

import torch
from braindecode import models
from torch import Tensor, nn

from torch_bttda.checks import plain, require, takes_argument
from torch_bttda.data.devices import raise_if_out_of_memory


def build_backbone(
    backbone: Any,
    signal: Mapping[str, Any],
    options: Mapping[str, Any],
    reads: str | None,
    advice: str = "",
) -> nn.Module:
    """Return a module for a name or a class. `reads` sizes its kernels, as in `kernel_sizes`."""
    if isinstance(backbone, nn.Module):
        require(not options, "backbone_kwargs", "left out for a built backbone", options)
        return backbone
    kind = _model_class(backbone)
    names = inspect.signature(kind.__init__).parameters
    given = {name: value for name, value in signal.items() if name in names and value is not None}
    if reads is not None:
        given |= kernel_sizes(kind.__name__, reads, signal["sfreq"], signal["n_times"])
    try:
        # `from_config` also takes a class by its dotted name, as a saved config has it.
        is_named = any(isinstance(value, str) for value in options.values())
        if is_named and issubclass(kind, models.EEGModuleMixin):
            return kind.from_config({**given, **options})
        return kind(**{**given, **options})
    except (RuntimeError, ValueError, AssertionError, IndexError, ZeroDivisionError) as error:
        raise_if_out_of_memory()
        raise ValueError(
            f"{kind.__name__} cannot be built for {signal['n_chans']} channels and "
            f"n_times={signal['n_times']}. If the trials are too short for it, give smaller "
            f"kernels and pools in backbone_kwargs. {advice}It said: {error}"
        ) from error


def kernel_sizes(name: str, reads: str, sfreq: float, n_times: int) -> dict[str, Any]:
    """Return a model's settings for "waveforms", "power" or "trials" of some rate and length."""

    def samples(seconds: float) -> int:
        return min(max(1, round(seconds * sfreq)), max(1, n_times // 3))

    if name in ("ShallowFBCSPNet", "EEGConformer"):
        seconds = (0.25, 0.5, 0.125) if reads == "power" else (0.1, 0.3, 0.06)
        names = ("filter_time_length", "pool_time_length", "pool_time_stride")
        return dict(zip(names, map(samples, seconds), strict=True))
    if name != "EEGNet":
        return {}
    # In seconds: the temporal kernel, the first pool, the depthwise kernel and the second pool.
    kernel, first, depthwise, second = {
        "waveforms": (1 / 8, 1 / 24, 1 / 6, 1 / 12),
        "power": (1 / 2, 1 / 4, 1, 1),
        "trials": (1 / 2, 1 / 32, 1 / 2, 1 / 4),
    }[reads]
    return {
        "F1": 4 if reads == "waveforms" else 8,
        "kernel_length": samples(kernel),
        "pool1_kernel_size": samples(first),
        "depthwise_kernel_length": max(1, samples(depthwise) // samples(first)),
        "pool2_kernel_size": max(1, samples(second) // samples(first)),
        "drop_prob": 0.5,
        "batch_norm_momentum": 0.1,  # little data gives few steps for the statistics to follow
    }


def in_type_of(backbone: nn.Module, X: Tensor) -> Tensor:
    """Return trials in the floating-point type of a backbone's parameters."""
    return X.to(next(backbone.parameters(), X).dtype)


class _Found(BaseException):
    """Stops a forward pass. It is no `Exception`, so that the model's handlers let it through."""


def feature_tensor(
    backbone: nn.Module, X: Tensor, options: Mapping[str, Any], layer: str | None
) -> Tensor:
    """Return a backbone's features by the rule of `BTTDAProbe`, without modes of size 1."""
    X = in_type_of(backbone, X)
    if layer is None and takes_argument(backbone, "return_features"):
        output = backbone(X, **options, return_features=True)
        features = output["features"] if isinstance(output, Mapping) else output
    else:
        features = _traced_features(backbone, X, options, layer)
    if not isinstance(features, Tensor) or features.shape[0] != X.shape[0]:
        found = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise ValueError(
            f"The features must be a tensor with one row for each of the {len(X)} trials, got "
            f"{found}. Give feature_layer, the name of a part of the backbone that returns one."
        )
    return features.reshape(X.shape[0], *(_modes(features) or [1]))


def _traced_features(
    backbone: nn.Module, X: Tensor, options: Mapping[str, Any], layer: str | None
) -> Any:
    final = getattr(backbone, "final_layer", None)
    heads = list(final) if isinstance(final, nn.ModuleList) else [] if final is None else [final]
    earlier: list[Tensor] = []
    at_heads: list[Tensor] = []
    found: list[Any] = []

    def stop_at(features: Any) -> None:
        found.append(features)
        if not torch.compiler.is_exporting():  # which loses its place if a module is left early
            raise _Found

    def before(module: nn.Module, args: tuple[Any, ...]) -> None:
        if module not in heads:
            if args and isinstance(args[0], Tensor) and len(_modes(args[0])) > 1:
                earlier[:] = args[:1]
            return
        at_heads.append(args[0])
        if module is heads[-1]:
            stacked = torch.stack(at_heads, 1)
            # The trials themselves, which reach the first part, are no features.
            is_later = bool(earlier) and earlier[0].numel() != X.numel()
            stop_at(earlier[0] if len(_modes(stacked)) < 2 and is_later else stacked)

    def after(module: nn.Module, args: Any, output: Any) -> None:
        stop_at(output)

    with ExitStack() as hooks:
        if layer is not None:
            hooks.enter_context(backbone.get_submodule(layer).register_forward_hook(after))
        elif heads:
            for module in {*backbone.children(), *heads}:
                hooks.enter_context(module.register_forward_pre_hook(before))
        with suppress(_Found):
            output = backbone(X, **options)
    if found:
        return found[0]
    if layer is not None or heads:
        raise ValueError(f"The backbone's forward never calls its {layer or 'final_layer'}.")
    return output  # a model without a head returns its features


def _modes(features: Tensor) -> list[int]:
    return [size for size in features.shape[1:] if size > 1]


def describe_backbone(
    backbone: Any, options: Mapping[str, Any] | None, with_channels: bool
) -> tuple[str, Any]:
    """Return the name and the plain arguments that build a backbone again, or refuse."""
    kind: Any = type(backbone) if isinstance(backbone, nn.Module) else _model_class(backbone)
    if vars(models).get(kind.__name__) != kind:
        raise ValueError(
            f"A config can name only braindecode's models, not {kind.__name__}. Save the net's "
            "state_dict instead, and load it into a net that you build."
        )
    if isinstance(backbone, models.EEGModuleMixin):
        options = backbone.get_config()
        with suppress(ValueError):  # some models' `reset_head` leaves their config as it was
            options |= {"n_outputs": backbone.n_outputs} if "n_outputs" in options else {}
        with torch.random.fork_rng(devices=[]):
            if _structure(kind.from_config(options)) != _structure(backbone):
                raise ValueError(
                    f"This {kind.__name__} is not what its own config builds. Give BTTDANet its "
                    "name and backbone_kwargs, or save the net's state_dict instead."
                )
        options = {
            name: value for name, value in options.items() if with_channels or name != "chs_info"
        }
    defaults = inspect.signature(kind.__init__).parameters
    dotted = {
        name: f"{value.__module__}.{value.__qualname__}"
        for name, value in (options or {}).items()
        if isinstance(value, type) and name in defaults and isinstance(defaults[name].default, type)
        if value.__module__.startswith(("torch.", "braindecode."))
    }
    return kind.__name__, options and plain("backbone_kwargs", {**options, **dotted})


def _model_class(backbone: Any) -> Any:
    is_name = isinstance(backbone, str)
    # A config saved from a class names it with its module.
    name = is_name and backbone.startswith("braindecode.") and backbone.rpartition(".")[2]
    kind = getattr(models, name or backbone, None) if is_name else backbone
    is_model = isinstance(kind, type) and issubclass(kind, nn.Module)
    require(is_model, "backbone", "a braindecode model's name, a class or a module", backbone)
    return kind


def _structure(model: nn.Module) -> Any:
    return repr(model), [(name, tensor.shape) for name, tensor in model.state_dict().items()]
