"""`BTTDAProbe`: a tensor discriminant head on the features of a pretrained model."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_bttda.braindecode.backbones import build_backbone, feature_tensor
from torch_bttda.braindecode.base import BackboneModel
from torch_bttda.checks import is_count, require
from torch_bttda.fitting.tracing import evaluating
from torch_bttda.nn.head import BTTDAHead


class BTTDAProbe(BackboneModel):
    """The linear probe of a pretrained model, with a `BTTDAHead` on its unflattened features.

    Fit it with `fit_layers` or a `FitLayers` callback. The feature tensor is what the backbone's
    `return_features` gives. Without that argument it is the input of `final_layer`, or if that is
    flat, the last input with several modes that one of the backbone's direct parts gets. The
    inputs of a list of heads are stacked.

    Parameters
    ----------
    backbone : nn.Module, str or class
        A built model, usually a pretrained one; or a braindecode model's name or a class, which
        gets those of the sizes below that it names. A built model is used itself, and not copied.
    n_outputs : int, optional
        The number of classes. By default the fit decides it, whatever the backbone's own is.
    n_chans, n_times, chs_info, input_window_seconds, sfreq : optional
        As in braindecode. By default, those of a built backbone.
    backbone_kwargs : dict, optional
        Further arguments for a name or a class.
    forward_kwargs : dict, optional
        Further arguments for each call of the backbone. One that takes `ch_names` gets those of
        `chs_info` by default.
    feature_layer : str, optional
        The name of a submodule of the backbone, whose output is then the feature tensor.
    train_backbone : bool
        Let training change the backbone. Give `FitLayers` a `refit_every` then, so that the head
        follows it. Frozen parts stay so, unless the whole backbone is frozen. By default the
        backbone is frozen, and runs in eval mode.

    Attributes
    ----------
    backbone : nn.Module
    head : BTTDAHead
    bias : Parameter, shape (classes,) or ()
        Added to the logits. It starts at 0, and is all that training changes in a frozen probe.
        Without `n_outputs` it is one number, which leaves the probabilities as they are.

    Examples
    --------
    >>> from braindecode.models import EEGNet
    >>> from torch_bttda import fit_layers, simulate
    >>> data = simulate.erp(100, 8, 64)
    >>> probe = BTTDAProbe(EEGNet(n_chans=8, n_outputs=2, n_times=64))
    >>> fit_layers(probe, data.X, data.y)(torch.tensor(data.X)).shape
    torch.Size([100, 2])
    """

    def __init__(
        self,
        backbone: str | type[nn.Module] | nn.Module,
        n_outputs: int | None = None,
        *,
        n_chans: int | None = None,
        n_times: int | None = None,
        chs_info: list[dict[str, Any]] | None = None,
        input_window_seconds: float | None = None,
        sfreq: float | None = None,
        backbone_kwargs: Mapping[str, Any] | None = None,
        forward_kwargs: Mapping[str, Any] | None = None,
        feature_layer: str | None = None,
        train_backbone: bool = False,
    ) -> None:
        signal: dict[str, Any] = {"n_chans": n_chans, "n_times": n_times, "chs_info": chs_info}
        signal |= {"input_window_seconds": input_window_seconds, "sfreq": sfreq}
        # The backbone's own head is never used, so any number of outputs will do for it.
        outputs = {"n_outputs": n_outputs or 2}
        built = build_backbone(backbone, signal | outputs, backbone_kwargs or {}, None)
        for name in ("n_chans", "n_times", "chs_info", "sfreq"):
            with suppress(AttributeError, ValueError):  # braindecode's, if it is not known
                signal[name] = getattr(built, name) if signal[name] is None else signal[name]
        super().__init__(n_outputs, **signal)
        names = dict(built.named_modules())
        rule = f"None or the name of a part of the backbone, such as {[*names][1:6]}"
        require(
            feature_layer is None or feature_layer in names, "feature_layer", rule, feature_layer
        )
        self.backbone, self.head = built, BTTDAHead()
        self.bias = nn.Parameter(torch.zeros(n_outputs or ()))
        self.feature_layer, self.forward_kwargs = feature_layer, dict(forward_kwargs or {})
        self._signal = signal
        self._describe_input(
            signal["chs_info"], signal["sfreq"], signal["n_chans"], signal["n_times"]
        )
        self.arguments = {
            **{"backbone": None if built is backbone else backbone, "n_outputs": n_outputs},
            **{"backbone_kwargs": backbone_kwargs, "forward_kwargs": forward_kwargs},
            **{"feature_layer": feature_layer, "train_backbone": train_backbone},
        }
        if not (train_backbone and any(own.requires_grad for own in built.parameters())):
            for parameter in built.parameters():  # an earlier probe may have frozen them all
                parameter.requires_grad = train_backbone and parameter.is_floating_point()
        for parameter in getattr(built, "final_layer", nn.Module()).parameters():
            parameter.requires_grad = False

    @classmethod
    def from_pretrained(cls, *args: Any, n_outputs: int | None = None, **options: Any) -> Self:
        """Open what `save_pretrained` wrote.

        Parameters
        ----------
        *args, **options
            As for braindecode's models. A new `chs_info` is matched to the saved one by name.
        n_outputs : int, optional
            Another number of classes than the saved one. The head then needs a new fit.

        Returns
        -------
        probe : BTTDAProbe
        """
        probe = super().from_pretrained(*args, **options)
        saved = probe.n_outputs if probe.head.is_fitted else probe.arguments["n_outputs"]
        if n_outputs not in (None, saved):
            probe.reset_head(n_outputs)
        return probe

    @property
    def n_outputs(self) -> int:  # type: ignore[override]
        """The number of classes: the fit's, or before it the one that was given."""
        if self.head.is_fitted:
            return len(self.head.classes_)
        if (given := self.arguments["n_outputs"]) is None:
            raise ValueError("n_outputs is not known before the fit, unless it is given.")
        return int(given)

    @property
    def final_layer(self) -> nn.Module:
        """The head."""
        return self.head

    def forward(self, X: Tensor, return_features: bool = False, **forward_kwargs: Any) -> Any:
        """Compute the logits.

        Parameters
        ----------
        X : Tensor, shape (trials, n_chans, n_times)
        return_features : bool
            Return a dict instead, whose "features" are the head's input, (trials, D1, ..., DK).
        **forward_kwargs
            Further arguments for the backbone.

        Returns
        -------
        logits : Tensor, shape (trials, classes)
            In the order of `head.classes_`.
        """
        X, options = self._in_saved_order(X), self._forward_options(forward_kwargs)
        is_frozen = not any(parameter.requires_grad for parameter in self.backbone.parameters())
        with evaluating(self.backbone) if is_frozen and self.training else nullcontext():
            features = feature_tensor(self.backbone, X, options, self.feature_layer)
        if return_features:
            return {"features": features, "cls_token": None}
        logits = self.head(features)
        if (given := self.arguments["n_outputs"]) not in (None, logits.shape[1]):
            raise ValueError(
                f"n_outputs is {given}, but the trials that fit this BTTDAProbe have "
                f"{logits.shape[1]} classes: {self.head.classes_.tolist()}."
            )
        return logits + self.bias.to(logits.dtype)

    def get_output_shape(self) -> tuple[int, ...]:
        """Return the shape of the output for one trial.

        Returns
        -------
        shape : tuple of int
            (1, n_outputs).
        """
        return (1, self.n_outputs)

    def reset_head(self, n_outputs: int) -> None:
        """Prepare for other classes. The head then needs a new fit.

        Parameters
        ----------
        n_outputs : int
            The new number of classes.
        """
        require(is_count(n_outputs), "n_outputs", "an integer >= 1", n_outputs)
        self.head.reset_parameters()
        self.bias = nn.Parameter(self.bias.new_zeros(n_outputs))
        self.arguments["n_outputs"] = n_outputs
        self._set_n_outputs(n_outputs)  # type: ignore[operator]

    def reset_parameters(self) -> None:
        """Set `bias` back to 0. The backbone and the head have methods of their own."""
        nn.init.zeros_(self.bias)
