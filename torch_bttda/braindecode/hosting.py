"""What braindecode expects of a model, for one that holds a backbone."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn, Self

import torch
from braindecode import models
from torch import Tensor, nn

from torch_bttda.braindecode.backbones import describe_backbone
from torch_bttda.nn.fit import evaluating, first_call
from torch_bttda.outputs import written_whole
from torch_bttda.rules import plain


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
        """Return the shape of the output for one trial. It needs no fit."""
        like = next(self.backbone.parameters(), torch.empty(0))
        with torch.no_grad(), evaluating(self.backbone):
            return tuple(self.run_backbone(like.new_zeros(1, *self.backbone_shape)).shape)

    def run_backbone(self, X: Tensor) -> Tensor:
        """Return the backbone's logits for its own input. Dense ones come one for each sample."""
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
        """Return what reaches `final_layer` from the backbone's own input, as braindecode does."""
        if not hasattr(self, "final_layer"):
            raise ValueError("return_features needs a backbone with a final_layer.")
        features = first_call(self.run_backbone, X, [self.final_layer])[1]
        return {"features": features.flatten(1), "cls_token": None}

    def get_config(self) -> dict[str, Any]:
        """Return plain arguments that build this net again, or refuse if there are none."""
        config = {**self.arguments, "n_outputs": self.n_outputs}
        backbone = self.backbone if config["backbone"] is None else config["backbone"]
        name, options = describe_backbone(backbone, config.pop("backbone_kwargs"))
        config |= {"backbone": name, "backbone_kwargs": options}
        return {**super().get_config(), **{key: plain(key, value) for key, value in config.items()}}

    def save_pretrained(self, save_directory: Any, **options: Any) -> Any:
        """Save the config and the state, as braindecode's models do. Needs `huggingface_hub`."""
        config, path = self.get_config(), Path(save_directory, "config.json")
        result = super().save_pretrained(save_directory, **options)
        # braindecode leaves out every argument that is not plain, without a word.
        text = json.dumps({**json.loads(path.read_bytes()), **config}, indent=2)
        with written_whole(path) as draft:
            draft.write_text(text, encoding="utf-8")
        return result

    @classmethod
    def from_pretrained(cls, *args: Any, strict: bool = True, **options: Any) -> Self:
        """Open what `save_pretrained` wrote. By default, a state that does not fit is an error."""
        net: Self = super().from_pretrained(*args, strict=strict, **options)
        return net

    def __prepare_scriptable__(self) -> NoReturn:
        raise NotImplementedError(
            f"{type(self).__name__} has no TorchScript form, since its layers take their shapes "
            "from a fit. Use torch.export or torch.compile."
        )

    def __str__(self) -> str:
        # braindecode's table comes from a forward pass, which an unfitted net cannot make.
        return repr(self)
