"""Building a backbone, and what braindecode expects of a model that holds one."""

import inspect
import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn, Self

import torch
from braindecode import models
from torch import Tensor, nn

from torch_bttda.checks import plain, require
from torch_bttda.data.arrays import check_shape
from torch_bttda.data.info import DataInfo
from torch_bttda.fitting.tracing import evaluating, first_call
from torch_bttda.io.writing import atomic_write
from torch_bttda.nn.state import LoadError

INFO_KEY = "input_info"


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


class BackboneHost(models.EEGModuleMixin, nn.Module):
    """A model whose final layer, features and config are those of its `backbone`.

    A subclass sets `arguments` to those that it was built with, and `backbone_shape` to that of
    one trial as the backbone reads it.
    """

    # Properties of the mixin, which has no type information.
    n_chans: int
    n_outputs: int
    n_times: int
    sfreq: float

    backbone: Any
    backbone_shape: tuple[int, int]
    arguments: dict[str, Any]
    _trial_shape: tuple[int, int]
    _signal: dict[str, Any]  # what the backbone was told of its input
    # The channels and the rate that the net was built for. A pickle of format 2 has neither.
    input_info: DataInfo | None = None
    # The same for its weights if they were loaded, and where their channels are in its input.
    _saved_info: DataInfo | None = None
    _picks: list[int] | None = None

    def _describe_input(self, chs_info: Any, sfreq: float | None) -> None:
        """Record what the input is, keep that in the saved state, and compare it on loading."""
        names = None if chs_info is None else [str(channel["ch_name"]) for channel in chs_info]
        shape, rate = [int(self.n_chans), int(self.n_times)], sfreq and float(sfreq)
        self.input_info = DataInfo(shape=shape, ch_names=names, sfreq=rate)
        self.register_state_dict_post_hook(_save_info)
        self.register_load_state_dict_pre_hook(_load_info)

    def _in_saved_order(self, X: Tensor) -> Tensor:
        """Check the shape of trials, and give them the channel order of the weights."""
        check_shape(X.shape, self._trial_shape, type(self).__name__)
        return X if self._picks is None else X[:, self._picks]

    @property
    def final_layer(self) -> nn.Module:
        """The backbone's last layer. Assigning to it replaces that one."""
        layer: nn.Module = self.backbone.final_layer
        return layer

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "final_layer":  # torch would register a second module, which nothing calls
            self.backbone.final_layer = value
        else:
            super().__setattr__(name, value)

    def named_children(self) -> Iterator[tuple[str, nn.Module]]:
        """Yield the parts, and last `final_layer`, which is saved as the backbone's only."""
        yield from super().named_children()
        if hasattr(self, "final_layer"):
            yield "final_layer", self.final_layer

    def get_output_shape(self) -> tuple[int, ...]:
        """Compute the shape of the output, which needs no fit.

        Returns
        -------
        shape : tuple of int
            (1, n_outputs), with an axis of predictions after it for a dense backbone.
        """
        like = next(self.backbone.parameters(), torch.empty(0))
        with torch.no_grad(), evaluating(self.backbone):
            return tuple(self.run_backbone(like.new_zeros(1, *self.backbone_shape)).shape)

    def run_backbone(self, X: Tensor) -> Tensor:
        """Run the backbone alone.

        Parameters
        ----------
        X : Tensor, shape (trials, *backbone_shape)

        Returns
        -------
        logits : Tensor, shape (trials, n_outputs) or (trials, n_outputs, predictions)
            A dense backbone gives one prediction for each sample of the net's input.
        """
        try:
            logits: Tensor = self.backbone(X.to(next(self.backbone.parameters(), X).dtype))
        except RuntimeError as error:
            error.add_note(f"The backbone was given trials of shape {self.backbone_shape}.")
            raise
        if logits.ndim not in (2, 3) or logits.shape[1] != self.n_outputs:
            raise ValueError(
                f"The backbone must return (trials, n_outputs={self.n_outputs}) logits, "
                f"got shape {tuple(logits.shape)}."
            )
        if logits.ndim == 2 or X.shape[2] == self.n_times:
            return logits
        # braindecode joins the windows of a trial on the rule of one prediction per sample.
        return nn.functional.interpolate(logits, logits.shape[2] * self.n_times // X.shape[2])

    def backbone_features(self, X: Tensor) -> dict[str, Tensor | None]:
        """Run the backbone as far as its `final_layer`.

        Parameters
        ----------
        X : Tensor, shape (trials, *backbone_shape)

        Returns
        -------
        output : dict
            "features" has shape (trials, features), and "cls_token" is None.
        """
        if not hasattr(self, "final_layer"):
            raise ValueError("return_features needs a backbone with a final_layer.")
        features = first_call(self.run_backbone, X, [self.final_layer])[1]
        return {"features": features.flatten(1), "cls_token": None}

    def get_config(self) -> dict[str, Any]:
        """Describe the net in plain values, or refuse if its backbone cannot be described so.

        Returns
        -------
        config : dict
            The arguments that build the net again.
        """
        config = {**self.arguments, "n_outputs": self.n_outputs}
        backbone = self.backbone if config["backbone"] is None else config["backbone"]
        name, options = describe_backbone(backbone, config.pop("backbone_kwargs"))
        config |= {"backbone": name, "backbone_kwargs": options}
        return {**super().get_config(), **{key: plain(key, value) for key, value in config.items()}}

    def save_pretrained(self, save_directory: Any, **options: Any) -> Any:
        """Save the config and the state, as braindecode's models do. Needs `huggingface_hub`.

        Parameters
        ----------
        save_directory : str or path
        **options
            As for braindecode's models.

        Returns
        -------
        url : str or None
            That of the commit, if the net was pushed to the hub.
        """
        config, path = self.get_config(), Path(save_directory, "config.json")
        result = super().save_pretrained(save_directory, **options)
        # braindecode leaves out every argument that is not plain, without a word.
        text = json.dumps({**json.loads(path.read_bytes()), **config}, indent=2)
        with atomic_write(path) as draft:
            draft.write_text(text, encoding="utf-8")
        return result

    @classmethod
    def from_pretrained(cls, *args: Any, strict: bool = True, **options: Any) -> Self:
        """Open what `save_pretrained` wrote.

        Parameters
        ----------
        *args, **options
            As for braindecode's models. A new `chs_info` is matched to the saved one by name.
        strict : bool
            Whether a state that does not fit is an error.

        Returns
        -------
        net : nn.Module
        """
        net: Self = super().from_pretrained(*args, strict=strict, **options)
        if net._saved_info is None and (changed := options.keys() & {"chs_info", "sfreq"}):
            # Up to format 2, only the config tells what the weights are for.
            as_saved = {name: value for name, value in options.items() if name not in changed}
            _match_weights(
                net, super().from_pretrained(*args, strict=strict, **as_saved).input_info
            )
        return net

    def __prepare_scriptable__(self) -> NoReturn:
        raise NotImplementedError(
            f"{type(self).__name__} has no TorchScript form, since its layers take their shapes "
            "from a fit. Use torch.export or torch.compile."
        )

    def __str__(self) -> str:
        # braindecode's table comes from a forward pass, which an unfitted net cannot make.
        return repr(self)


def _save_info(net: BackboneHost, state: dict[str, Any], prefix: str, _: Any) -> None:
    info = net._saved_info or net.input_info
    if info is not None and (info.ch_names or info.sfreq):
        # A state dict holds tensors only. As a buffer, weight averaging would damage this one.
        text = json.dumps(asdict(info)).encode()
        state[prefix + INFO_KEY] = torch.tensor(list(text), dtype=torch.uint8, device="cpu")


def _load_info(net: BackboneHost, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if (saved := state.pop(prefix + INFO_KEY, None)) is not None:
        try:
            info = DataInfo(**json.loads(bytes(saved.float().round().long().tolist())))
        except (ValueError, TypeError, AttributeError) as error:
            raise LoadError(f"'{prefix}{INFO_KEY}' is damaged ({error}).") from error
        _match_weights(net, info)
    elif any(key.startswith(prefix) for key in state):
        net._saved_info = net._picks = None


def _match_weights(net: BackboneHost, saved: DataInfo | None) -> None:
    """Compare a net's input with what its weights are for. They may be meant only as a start."""
    if saved is None or net.input_info is None or saved.shape != net.input_info.shape:
        return  # the layers refuse trials of another shape
    net._saved_info, net._picks = saved, None
    try:
        net._picks = saved.match(net.input_info)
    except ValueError as error:
        net._saved_info = net.input_info
        message = "The saved weights are for other data, so the output is wrong until a new fit."
        warnings.warn(f"{message} {error}", stacklevel=2)
    if net._picks is not None and net._signal.get("chs_info") is not None:
        warnings.warn(
            f"The channels are put into the saved order, {saved.ch_names}, but the backbone was "
            "built with chs_info in another. If it uses their positions, give the saved chs_info.",
            stacklevel=2,
        )
