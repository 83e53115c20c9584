"""Building a backbone for some signal, and describing it in plain values."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from braindecode import models
from torch import nn

from torch_bttda.rules import plain, require


def build_backbone(
    backbone: Any, signal: Mapping[str, Any], options: Mapping[str, Any], reads: str | None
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
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"{kind.__name__} cannot be built for {signal['n_chans']} channels and "
            f"n_times={signal['n_times']}. If the trials are too short for it, give smaller "
            f"kernels and pools in backbone_kwargs. It said: {error}"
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


def describe_backbone(backbone: Any, options: Mapping[str, Any] | None) -> tuple[str, Any]:
    """Return the name and the plain arguments that build a backbone again, or refuse."""
    kind: Any = type(backbone) if isinstance(backbone, nn.Module) else _model_class(backbone)
    if vars(models).get(kind.__name__) != kind:
        raise ValueError(
            f"A config can name only braindecode's models, not {kind.__name__}. Save the net's "
            "state_dict instead, and load it into a net that you build."
        )
    if isinstance(backbone, models.EEGModuleMixin):
        options = backbone.get_config()
        with torch.random.fork_rng(devices=[]):
            if _structure(kind.from_config(options)) != _structure(backbone):
                raise ValueError(
                    f"This {kind.__name__} is not what its own config builds. Give BTTDANet its "
                    "name and backbone_kwargs, or save the net's state_dict instead."
                )
        options = {name: value for name, value in options.items() if name != "chs_info"}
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
