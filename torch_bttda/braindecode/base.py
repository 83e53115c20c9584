"""What braindecode expects of a model, for those that hold a backbone."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, Self

import torch
from braindecode import models
from torch import Tensor, nn

from torch_bttda.braindecode.backbones import (
    describe_backbone,
    in_type_of,
)
from torch_bttda.checks import plain, takes_argument
from torch_bttda.data.arrays import check_shape
from torch_bttda.data.devices import raise_if_out_of_memory
from torch_bttda.data.info import DataInfo
from torch_bttda.fitting.tracing import evaluating, first_call
from torch_bttda.io.writing import atomic_write
from torch_bttda.nn.state import LoadError

INFO_KEY = "input_info"


class BackboneModel(models.EEGModuleMixin, nn.Module):
    """A model that holds a `backbone`, knows its channels, and can be saved with its config.

    A subclass sets `arguments` to those that it was built with, and calls `_describe_input`.
    """

    # Properties of the mixin, which has no type information.
    n_chans: int
    n_outputs: int
    n_times: int
    sfreq: float

    backbone: Any
    arguments: dict[str, Any]
    _signal: dict[str, Any]  # what the backbone was told of its input
    # The channels and the rate that the net was built for. A pickle of format 2 has neither.
    input_info: DataInfo | None = None
    # The same for its weights if they were loaded, and where their channels are in its input.
    _saved_info: DataInfo | None = None
    _picks: list[int] | None = None
    forward_kwargs: Mapping[str, Any] = {}

    def _describe_input(self, chs_info: Any, sfreq: Any, n_chans: Any, n_times: Any) -> None:
        """Record what the input is, keep that in the saved state, and compare it on loading."""
        names = None if chs_info is None else [str(channel["ch_name"]) for channel in chs_info]
        # A size of 0 is one that a pretrained model leaves open.
        shape = [len(names) if names else int(n_chans or 0), int(n_times or 0)]
        rate = sfreq and float(sfreq)
        self.input_info = DataInfo(shape=shape, ch_names=names, sfreq=rate)
        self.register_state_dict_post_hook(_save_info)
        self.register_load_state_dict_pre_hook(_load_info)

    def _in_saved_order(self, X: Tensor) -> Tensor:
        """Give trials the channel order of the weights."""
        if self._picks is None:
            return X
        check_shape(X.shape[:2], (len(self._picks),), type(self).__name__)
        return X[:, self._picks]

    def _forward_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the further arguments of the backbone's `forward`, with `ch_names` if it asks."""
        options = {**self.forward_kwargs, **given}
        if "ch_names" not in options and takes_argument(self.backbone, "ch_names"):
            info = self._saved_info or self.input_info
            if self._signal["chs_info"] is not None and info is not None:
                options["ch_names"] = info.ch_names
            else:
                with suppress(AttributeError, ValueError):  # braindecode's, if it is not known
                    options["ch_names"] = [own["ch_name"] for own in self.backbone.chs_info]
        return options

    def get_config(self) -> dict[str, Any]:
        """Describe the net in plain values, or refuse if its backbone cannot be described so.

        Returns
        -------
        config : dict
            The arguments that build the net again.
        """
        config = dict(self.arguments)
        backbone = self.backbone if config["backbone"] is None else config["backbone"]
        # A backbone keeps its own channels if this model does not hand its own on to it.
        has_channels = super().get_config().get("chs_info") and self._signal["chs_info"]
        name, options = describe_backbone(backbone, config.pop("backbone_kwargs"), not has_channels)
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


class BackboneHost(BackboneModel):
    """A model whose `final_layer` is its backbone's, which reads trials of `backbone_shape`."""

    backbone_input: str
    backbone_shape: tuple[int, int]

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

    def _input_advice(self) -> str:
        if self.backbone_input != "sources":
            return ""
        return (
            "With backbone_input='sources' it reads a few short time courses and no electrodes. "
            "A backbone that needs the recorded channels and rate takes backbone_input='trials'. "
        )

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

    def run_backbone(self, X: Tensor, **forward_kwargs: Any) -> Tensor:
        """Run the backbone alone.

        Parameters
        ----------
        X : Tensor, shape (trials, *backbone_shape)
        **forward_kwargs
            Further arguments for the backbone.

        Returns
        -------
        logits : Tensor, shape (trials, n_outputs) or (trials, n_outputs, predictions)
            A dense backbone gives one prediction for each sample of the net's input.
        """
        X, options = in_type_of(self.backbone, X), self._forward_options(forward_kwargs)
        try:
            logits: Tensor = self.backbone(X, **options)
        except (RuntimeError, ValueError, AssertionError, IndexError) as error:
            raise_if_out_of_memory()
            kind = RuntimeError if isinstance(error, RuntimeError) else ValueError
            raise kind(
                f"{type(self.backbone).__name__} failed on its input, of shape "
                f"{self.backbone_shape}. {self._input_advice()}It said: {error}"
            ) from error
        if logits.ndim not in (2, 3) or logits.shape[1] != self.n_outputs:
            raise ValueError(
                f"The backbone must return (trials, n_outputs={self.n_outputs}) logits, "
                f"got shape {tuple(logits.shape)}."
            )
        if logits.ndim == 2 or X.shape[2] == self.n_times:
            return logits
        # braindecode joins the windows of a trial on the rule of one prediction per sample.
        return nn.functional.interpolate(logits, logits.shape[2] * self.n_times // X.shape[2])

    def backbone_features(self, X: Tensor, **forward_kwargs: Any) -> dict[str, Tensor | None]:
        """Run the backbone as far as its `final_layer`.

        Parameters
        ----------
        X : Tensor, shape (trials, *backbone_shape)
        **forward_kwargs
            Further arguments for the backbone.

        Returns
        -------
        output : dict
            "features" has shape (trials, features), and "cls_token" is None.
        """
        if not hasattr(self, "final_layer"):
            raise ValueError("return_features needs a backbone with a final_layer.")
        features = first_call(partial(self.run_backbone, **forward_kwargs), X, [self.final_layer])[
            1
        ]
        return {"features": features.flatten(1), "cls_token": None}


def _save_info(net: BackboneModel, state: dict[str, Any], prefix: str, _: Any) -> None:
    info = net._saved_info or net.input_info
    if info is not None and (info.ch_names or info.sfreq):
        # A state dict holds tensors only. As a buffer, weight averaging would damage this one.
        text = json.dumps(asdict(info)).encode()
        state[prefix + INFO_KEY] = torch.tensor(list(text), dtype=torch.uint8, device="cpu")


def _load_info(net: BackboneModel, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if (saved := state.pop(prefix + INFO_KEY, None)) is not None:
        try:
            info = DataInfo(**json.loads(bytes(saved.float().round().long().tolist())))
        except (ValueError, TypeError, AttributeError) as error:
            raise LoadError(f"'{prefix}{INFO_KEY}' is damaged ({error}).") from error
        _match_weights(net, info)
    elif any(key.startswith(prefix) for key in state):
        net._saved_info = net._picks = None


def _match_weights(net: BackboneModel, saved: DataInfo | None) -> None:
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
