"""BTTDA with a deep backbone, as a braindecode model."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_bttda.braindecode.backbones import build_backbone
from torch_bttda.braindecode.base import BackboneHost
from torch_bttda.checks import is_count, is_share, plain, require
from torch_bttda.core.settings import Ranks, Settings
from torch_bttda.core.tensor import joined_cores
from torch_bttda.data.arrays import check_shape
from torch_bttda.data.trials import Step, Trials
from torch_bttda.fitting.batched import fit_together
from torch_bttda.frontends.evoked import resampled_length
from torch_bttda.frontends.whitening import Equalize
from torch_bttda.models.calibration import Calibration
from torch_bttda.models.erp import ERPNet
from torch_bttda.models.fusion import Fusion, NoisyScaling
from torch_bttda.models.imagery import ImageryNet, n_power_steps
from torch_bttda.nn.base import unfitted_copy
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize


class _Paradigm(NamedTuple):
    decoder: Callable[[float], Any]
    reads: str  # what its time courses are
    n_rows: int
    length: Callable[[int, float], int]
    lda_weight: float


PARADIGMS = {
    "erp": _Paradigm(ERPNet, "waveforms", 5, resampled_length, 0.5),
    "imagery": _Paradigm(ImageryNet, "power", 10, n_power_steps, 0.65),
}
LAYER_DEFAULTS = {"n_blocks": 3, "theta": None, "ranks": None, "shrinkage": "lw", "toeplitz": (-1,)}
RANKS = (1, 2)
# The logit of an output for which the fit saw no trial.
UNSEEN = -30.0


class BTTDANet(BackboneHost):
    """A closed-form decoder with BTTDA in it, and a deep backbone that learns beside it.

    Fit it with `fit_layers` or a `FitLayers` callback, then train it on cross-entropy like any
    other model. In eval mode it blends the logits of both. In training mode each trial gets the
    logits of one branch that can learn: the decoder is overconfident on the trials that fitted
    it, and would leave the backbone no error.

    Parameters
    ----------
    n_chans, n_outputs, n_times : int
        The sizes of a trial and the number of classes.
    chs_info : list of dict, optional
        `info["chs"]`, which can stand in for `n_chans`. Saved weights, and the epochs that fit or
        adapt the net, are matched to these channels by name.
    input_window_seconds, sfreq : float, optional
        Together they can stand in for `n_times`.
    paradigm : "erp" or "imagery", optional
        Recommended; it needs `sfreq`. The decoder is then an `ERPNet` or an `ImageryNet`, and the
        untrained net gives its logits. Without it, the decoder is BTTDA + LDA on the trials.
    backbone : str, class or nn.Module
        A braindecode model's name; a class, which gets those of the sizes above that it names; or
        a built module from (trials, *backbone_shape) to (trials, n_outputs).
    backbone_kwargs : dict, optional
        Further arguments for a name or a class. With a paradigm, they overrule the kernel sizes
        that EEGNet, ShallowFBCSPNet and EEGConformer get from the rate of their input.
    backbone_input : "sources", "trials" or "reconstruction", optional
        The time courses that BTTDA has found, the default with a paradigm; the z-scored trials,
        the default without; or, without a paradigm only, the layer's reconstruction.
    lda_weight : float in [0, 1], optional
        The decoder's share in the decision: by default 0.5 for "erp", 0.65 for "imagery", and 0.7
        without a paradigm. With 0 the backbone decides alone.
    n_blocks, theta, ranks, shrinkage, toeplitz
        Without a paradigm, as for `BTTDALayer`. By default the ranks are (1, 2).
    trainable : bool
        Let training change the decoder too.
    forward_kwargs : dict, optional
        Further arguments for each call of the backbone. One that takes `ch_names` gets those of
        `chs_info` by default, unless it reads the sources.

    Attributes
    ----------
    backbone : nn.Module
    backbone_shape : tuple of int
        One trial as the backbone reads it: (channels, times).
    decoder : ERPNet or ImageryNet
        With a paradigm.
    front, layer, head : nn.Module, BTTDALayer, LDAHead
        Without one. `layer.refit_patterns` takes `net.front(X)`.

    Examples
    --------
    >>> from torch_bttda import fit_layers, simulate
    >>> data = simulate.erp(100, 8, 48)
    >>> net = BTTDANet(8, 2, 48, sfreq=data.sfreq, paradigm="erp")
    >>> fit_layers(net, data.X, data.y).eval()(torch.tensor(data.X)).shape
    torch.Size([100, 2])
    """

    def __init__(
        self,
        n_chans: int | None = None,
        n_outputs: int | None = None,
        n_times: int | None = None,
        *,
        chs_info: list[dict[str, Any]] | None = None,
        input_window_seconds: float | None = None,
        sfreq: float | None = None,
        paradigm: str | None = None,
        backbone: str | type[nn.Module] | nn.Module = "EEGNet",
        backbone_kwargs: Mapping[str, Any] | None = None,
        backbone_input: str | None = None,
        lda_weight: float | None = None,
        n_blocks: int = 3,
        theta: float | None = None,
        ranks: Ranks | None = None,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (-1,),
        trainable: bool = False,
        forward_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(n_outputs, n_chans, chs_info, n_times, input_window_seconds, sfreq)
        require(paradigm in (None, *PARADIGMS), "paradigm", "'erp', 'imagery' or None", paradigm)
        inputs = ("sources", "trials") if paradigm else ("trials", "reconstruction", "sources")
        backbone_input = inputs[0] if backbone_input is None else backbone_input
        require(backbone_input in inputs, "backbone_input", f"one of {inputs}", backbone_input)
        if lda_weight is None:
            lda_weight = PARADIGMS[paradigm].lda_weight if paradigm else 0.7
        require(is_share(lda_weight), "lda_weight", "in [0, 1]", lda_weight)
        self.paradigm, self.backbone_input = paradigm, backbone_input
        self.lda_weight, self.ignores_groups = float(lda_weight), paradigm is None
        self._trial_shape = self.backbone_shape = (int(self.n_chans), int(self.n_times))
        self._describe_input(chs_info, sfreq, *self._trial_shape)
        self.forward_kwargs = dict(forward_kwargs or {})
        rule = "an integer >= 1 beside a backbone, whose sizes are set before the fit"
        require(not isinstance(n_blocks, str), "n_blocks", rule, n_blocks)
        layer = dict(
            zip(LAYER_DEFAULTS, (n_blocks, theta, ranks, shrinkage, toeplitz), strict=True)
        )
        signal = {
            "chs_info": chs_info,
            "input_window_seconds": input_window_seconds,
            "sfreq": sfreq,
        }
        self.arguments = {
            **{"n_chans": self.n_chans, "n_times": self.n_times, "sfreq": sfreq, **layer},
            **{"backbone_input": backbone_input, "lda_weight": lda_weight, "trainable": trainable},
            "backbone": None if isinstance(backbone, nn.Module) else backbone,
            **{"backbone_kwargs": backbone_kwargs, "forward_kwargs": forward_kwargs},
            "n_outputs": self.n_outputs,
        }

        self._reads: str | None = None
        if paradigm is None:
            self._add_layer(layer, trainable)
        else:
            signal["sfreq"] = self._add_decoder(paradigm, layer, trainable)
        if backbone_input == "sources":
            signal["chs_info"] = None
            signal["input_window_seconds"] = None if paradigm else input_window_seconds
        self._signal = {
            **signal,
            "n_chans": self.backbone_shape[0],
            "n_times": self.backbone_shape[1],
        }
        self.backbone = self._build(backbone, self.n_outputs)

    def forward(
        self,
        X: Any = None,
        return_features: bool = False,
        *,
        groups: Any = None,
        **forward_kwargs: Any,
    ) -> Any:
        """Compute the logits.

        Parameters
        ----------
        X : Tensor, shape (trials, n_chans, n_times)
            It may also be called `x`, as it must be in a dict of inputs for `EEGClassifier`.
        return_features : bool
            Return a dict instead, whose "features" are the input of `final_layer`, flattened.
        groups : array or Tensor of shape (trials,), optional
            Each trial's subject, after a fit with groups and a paradigm. Both branches then read
            aligned trials, as they will those of a new subject after `adapt_layers`.
        **forward_kwargs
            Further arguments for the backbone.

        Returns
        -------
        logits : Tensor, shape (trials, n_outputs)
            A dense backbone adds an axis of predictions.
        """
        X = forward_kwargs.pop("x", X)
        require(X is not None, "X", "given", X)
        if self.training and torch.is_grad_enabled() and not torch.compiler.is_compiling():
            self._warn_if_not_aligned(groups)
        if return_features:
            return self.backbone_features(self._feed(self._checked(X), groups)[0], **forward_kwargs)
        learners = [self.decoder] if self.paradigm else [self.layer, self.head]
        is_frozen = not any(p.requires_grad for part in learners for p in part.parameters())
        if self.training and is_frozen:
            return self._deep(*self._feed(self._checked(X), groups), forward_kwargs)
        deep, linear = self.branches(X, groups=groups, **forward_kwargs)
        if self.training:
            # As with dropout, eval mode gives the mean of what training draws.
            drawn = torch.rand(deep.shape[0], *[1] * (deep.ndim - 1), device=deep.device)
            return torch.where(drawn < self.lda_weight, linear, deep)
        if self.paradigm is None or self.lda_weight == 0:
            return (1 - self.lda_weight) * deep + self.lda_weight * linear
        seen, deep = self._seen(), deep.to(linear.dtype)
        share: Any = 1 - self.lda_weight
        if groups is None and (adaptation := self.decoder.adaptation) is not None:
            # The backbone has learnt from the same subjects as the decoder's first fit.
            share = share * adaptation.shares[0].clamp(min=0).to(linear.dtype)
        return self._all_outputs(self.fusion(linear[:, seen], deep[:, seen], share))

    def branches(
        self, X: Tensor, *, groups: Any = None, **forward_kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        """Compute the logits of the two branches, before they are blended.

        Parameters
        ----------
        X : Tensor, shape (trials, n_chans, n_times)
        groups : array or Tensor of shape (trials,), optional
            As for `forward`.
        **forward_kwargs
            Further arguments for the backbone.

        Returns
        -------
        deep, linear : Tensor, shape (trials, n_outputs)
            Those of the backbone, and those of the closed-form decoder.
        """
        X = self._checked(X)
        decoded = self._all_outputs(self.fusion(self.decoder(X, groups))) if self.paradigm else None
        fed, scores = self._feed(X, groups)
        linear = self._all_outputs(scores) if decoded is None else decoded
        deep = self._deep(fed, scores, forward_kwargs)
        return deep, linear[..., None].expand_as(deep) if deep.ndim == 3 else linear

    def reset_head(self, n_outputs: int) -> None:
        """Prepare for other classes. The backbone keeps all but its `final_layer`.

        What was fitted to the old classes needs a new fit, which `fit_layers` or a callback does.

        Parameters
        ----------
        n_outputs : int
            The new number of classes.
        """
        require(is_count(n_outputs), "n_outputs", "an integer >= 1", n_outputs)
        backbone = self.arguments["backbone"]
        if backbone is not None and hasattr(self, "final_layer"):
            like = next(self.backbone.parameters())
            fresh = self._build(backbone, n_outputs).to(like).train(self.backbone.training)
            self.backbone.final_layer = fresh.final_layer
        elif hasattr(self.backbone, "reset_head"):
            self.backbone.reset_head(n_outputs)
        else:
            raise NotImplementedError("reset_head needs a backbone with a final_layer or its own.")
        self.arguments["n_outputs"] = n_outputs
        self._set_n_outputs(n_outputs)  # type: ignore[operator]
        with_paradigm = ("decoder", "fusion", "reference", "scaling")
        for name in with_paradigm if self.paradigm else ("head", "calibration"):
            setattr(self, name, unfitted_copy(getattr(self, name)))

    def _add_decoder(self, paradigm: str, layer: dict[str, Any], trainable: bool) -> float:
        """Make the parts for a paradigm. Returns the rate of what the backbone reads."""
        for name, value in layer.items():
            is_default = plain(name, value) in (LAYER_DEFAULTS[name], [-1])
            require(is_default, name, "left out with a paradigm, whose decoder has its own", value)
        try:
            rate = self.sfreq
        except ValueError:
            raise ValueError(f"paradigm={paradigm!r} needs sfreq, the rate in Hz.") from None
        kind, self._reads, n_rows, length, _ = PARADIGMS[paradigm]
        self.decoder = kind(rate).unfreeze() if trainable else kind(rate)
        self.fusion, self.reference = Fusion(), LDAHead(whiten=False)
        if self.backbone_input == "trials":
            self.scaling: nn.Module = Standardize()
            self._reads = "trials"
        else:
            self.scaling, self.backbone_shape = NoisyScaling(), (n_rows, length(self.n_times, rate))
        return rate * self.backbone_shape[1] / self.n_times

    def _add_layer(self, layer: dict[str, Any], trainable: bool) -> None:
        """Make the parts of BTTDA + LDA on the trials themselves."""
        if layer["theta"] is None and layer["ranks"] is None:
            layer = {**layer, "ranks": tuple(map(min, RANKS, self._trial_shape))}
        self.front = nn.Sequential(Standardize(), Equalize())
        output = "features" if self.backbone_input == "trials" else self.backbone_input
        self.layer = BTTDALayer(**layer, output=output, trainable=trainable)
        self.head = LDAHead(trainable=trainable)
        self.calibration = Calibration(partial(_fit_scores, layer), trainable)
        if self.backbone_input == "sources":
            rule = "left out for sources, whose number ranks fix"
            require(layer["theta"] is None, "theta", rule, layer["theta"])
            blocks = Settings(**layer).given_ranks(self._trial_shape)
            self.backbone_shape = (sum(block[0] for block in blocks), self._trial_shape[1])

    def _build(self, backbone: Any, n_outputs: int) -> nn.Module:
        options = dict(self.arguments["backbone_kwargs"] or {})
        if "n_outputs" in options:
            options["n_outputs"] = n_outputs
        return build_backbone(
            backbone,
            {**self._signal, "n_outputs": n_outputs},
            options,
            self._reads,
            self._input_advice(),
        )

    def _checked(self, X: Tensor) -> Tensor:
        check_shape(X.shape, self._trial_shape, "BTTDANet")
        return self._in_saved_order(X)

    def _warn_if_not_aligned(self, groups: Any) -> None:
        """Warn if a training step would show the backbone subjects that are not aligned."""
        if self.paradigm is None:
            is_lost = groups is not None
            advice = "Only a net with a paradigm aligns groups; put an Alignment before any other."
        else:
            layer, adaptation = self.decoder.alignment, self.decoder.adaptation
            is_pooled = layer is not None and layer.is_fitted and len(layer.maps) > 1
            is_lost = is_pooled and groups is None and adaptation is None
            advice = "The net was fitted with groups, so train it as net(X, groups=subjects)."
        if is_lost:
            warnings.warn(f"The backbone trains on unaligned subjects. {advice}", stacklevel=2)

    def _feed(self, X: Tensor, groups: Any) -> tuple[Tensor, Tensor]:
        """Return what the backbone reads, and an LDA's scores on what BTTDA has found."""
        if self.paradigm:
            time_courses = self.decoder.time_courses(X, groups)
            if self.backbone_input == "trials" and self.decoder.alignment is not None:
                X = self.decoder.align(X, groups)
            fed = self.scaling(time_courses if self.backbone_input == "sources" else X)
            scores = _scores(self.reference, time_courses)
        else:
            standardize, equalize = self.front
            equalized = equalize(fed := standardize(X))
            features = self.layer(equalized)
            if self.backbone_input != "trials":
                fed = features
                features = joined_cores(equalized, *self.layer.factors())
            scores = _scores(self.head, features)
            self._seen()  # refuses labels that do not suit n_outputs, already during a fit
            scores = self.calibration(equalized, scores)
        # A fit can find fewer sources than planned, as with few channels.
        if missing := self.backbone_shape[0] - fed.shape[1]:
            fed = nn.functional.pad(fed, (0, 0, 0, missing))
        return fed, scores

    def _deep(self, fed: Tensor, scores: Tensor, forward_kwargs: dict[str, Any]) -> Tensor:
        deep = self.run_backbone(fed, **forward_kwargs)
        if self.training and self.paradigm:
            self.fusion.observe(deep[:, self._seen()], scores)
        return deep

    def _seen(self) -> slice | list[int]:
        """Return the outputs of the fit's classes. If those are fewer, output k is label k."""
        labelled: Any = self.fusion if self.paradigm else self.head
        if len(self.fusion.mean if self.paradigm else self.head.bias) == self.n_outputs:
            return slice(None)
        classes = labelled.classes_.tolist()
        if not set(classes) < set(range(self.n_outputs)):
            raise ValueError(
                f"n_outputs is {self.n_outputs}, but the trials that fit this BTTDANet have "
                f"{len(classes)} classes: {classes}."
            )
        return list(map(int, classes))

    def _all_outputs(self, logits: Tensor) -> Tensor:
        if isinstance(seen := self._seen(), slice):
            return logits
        unseen = logits.amin(1) + UNSEEN
        columns = (logits[:, seen.index(k)] if k in seen else unseen for k in range(self.n_outputs))
        return torch.stack(list(columns), 1)


def _scores(head: LDAHead, features: Tensor) -> Tensor:
    """Return a head's logits without its bias, which is as overconfident as its slope."""
    logits: Tensor = head(features)
    return logits - head.bias.to(logits.dtype)


def _fit_scores(options: dict[str, Any], folds: Sequence[Trials]) -> list[Step]:
    models: list[Any] = [nn.Sequential(BTTDALayer(**options), LDAHead()) for _ in folds]
    fit_together(models, folds)
    return [lambda X, model=model: _scores(model[1], model[0](X)) for model in models]  # type: ignore[misc]
