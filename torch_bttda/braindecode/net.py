"""BTTDA with a deep backbone, as a braindecode model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from braindecode import models
from torch import Tensor, nn

from torch_bttda.core.settings import Ranks, Settings
from torch_bttda.frontends.whitening import Equalize
from torch_bttda.inputs.arrays import check_shape
from torch_bttda.inputs.trials import Step, Trials
from torch_bttda.models.calibration import Calibration
from torch_bttda.nn.fit import fit_model
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize
from torch_bttda.rules import is_share, require

BACKBONE_INPUTS = ("trials", "reconstruction", "sources")
RANKS = (1, 2)


class BTTDANet(models.EEGModuleMixin, nn.Module):
    """BTTDA with a deep backbone, which it runs beside or feeds.

    Fit it with `fit_layers` or a `FitLayers` callback, then train it on cross-entropy like any
    other model. In eval mode it returns a weighted mean of the logits of the backbone and of
    BTTDA + LDA. In training mode each trial gets the logits of one branch that can learn: the
    LDA is overconfident on the trials that fitted it, and would leave the backbone no error.

    Parameters
    ----------
    n_chans, n_outputs, n_times : int
        The sizes of a trial and the number of classes.
    chs_info : list of dict, optional
        `info["chs"]`, which can stand in for `n_chans`.
    input_window_seconds, sfreq : float, optional
        Together they can stand in for `n_times`.
    backbone : str, class or nn.Module
        A braindecode model's name; a class, which gets those of the arguments above that it
        names; or a built module from (trials, channels, times) to (trials, n_outputs).
    backbone_kwargs : dict, optional
        Further arguments for a name or a class.
    backbone_input : "trials", "reconstruction" or "sources"
        The z-scored trials, or that output of the layer. Sources have as many channels as the
        blocks' first ranks add up to, and a built backbone must expect that many.
    lda_weight : float in [0, 1]
        The share of BTTDA + LDA in the decision; 0 leaves it to the backbone.
    n_blocks, theta, ranks, shrinkage, toeplitz
        As for `BTTDALayer`. With neither `theta` nor `ranks`, the ranks are (1, 2).
    trainable : bool
        Let training change the layer and the head too.

    Attributes
    ----------
    front : nn.Module
        What comes before `layer`: `layer.refit_patterns` takes `net.front(X)`.
    layer : BTTDALayer
    head : LDAHead
    backbone : nn.Module

    Examples
    --------
    >>> from torch_bttda import fit_layers, simulate
    >>> data = simulate.erp(100, 8, 48)
    >>> fit_layers(BTTDANet(8, 2, 48), data.X, data.y).eval()(torch.tensor(data.X)).shape
    torch.Size([100, 2])
    """

    # Properties of the mixin, which has no type information.
    n_chans: int
    n_outputs: int
    n_times: int

    def __init__(
        self,
        n_chans: int | None = None,
        n_outputs: int | None = None,
        n_times: int | None = None,
        *,
        chs_info: list[dict[str, Any]] | None = None,
        input_window_seconds: float | None = None,
        sfreq: float | None = None,
        backbone: str | type[nn.Module] | nn.Module = "EEGNet",
        backbone_kwargs: Mapping[str, Any] | None = None,
        backbone_input: str = "trials",
        lda_weight: float = 0.7,
        n_blocks: int = 3,
        theta: float | None = None,
        ranks: Ranks | None = None,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (-1,),
        trainable: bool = False,
    ) -> None:
        super().__init__(n_outputs, n_chans, chs_info, n_times, input_window_seconds, sfreq)
        known = backbone_input in BACKBONE_INPUTS
        require(known, "backbone_input", f"one of {BACKBONE_INPUTS}", backbone_input)
        require(is_share(lda_weight), "lda_weight", "in [0, 1]", lda_weight)
        self.backbone_input, self.lda_weight = backbone_input, float(lda_weight)
        self._trial_shape = (int(self.n_chans), int(self.n_times))
        if theta is None and ranks is None:
            ranks = tuple(map(min, RANKS, self._trial_shape))
        make_layer = partial(BTTDALayer, n_blocks, theta, ranks, shrinkage, toeplitz)

        self.front = nn.Sequential(Standardize(), Equalize())
        output = "features" if backbone_input == "trials" else backbone_input
        self.layer = make_layer(output=output, trainable=trainable)
        self.head = LDAHead(trainable=trainable)
        self.calibration = Calibration(partial(_fit_scores, make_layer), trainable)

        self._backbone_chans = self._trial_shape[0]
        if backbone_input == "sources":
            require(theta is None, "theta", "left out for sources, whose number ranks fix", theta)
            blocks = Settings(n_blocks, ranks=ranks).given_ranks(self._trial_shape) or []
            self._backbone_chans, chs_info = sum(block[0] for block in blocks), None
        signal = {
            "n_chans": self._backbone_chans,
            "n_outputs": self.n_outputs,
            "n_times": self._trial_shape[1],
            "chs_info": chs_info,
            "input_window_seconds": input_window_seconds,
            "sfreq": sfreq,
        }
        self.backbone = _build(backbone, signal, backbone_kwargs or {})

    def forward(self, X: Tensor) -> Tensor:
        """Return logits, (trials, n_outputs), for trials of shape (trials, n_chans, n_times)."""
        deep, linear = self.branches(X)
        if not self.training:
            return (1 - self.lda_weight) * deep + self.lda_weight * linear
        if not any(p.requires_grad for p in (*self.layer.parameters(), *self.head.parameters())):
            return deep
        # As with dropout, eval mode gives the mean of what training draws.
        drawn = torch.rand(deep.shape[0], 1, device=deep.device) < self.lda_weight
        return torch.where(drawn, linear, deep)

    def branches(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logits of the backbone and those of BTTDA + LDA, each (trials, n_outputs)."""
        check_shape(X.shape, self._trial_shape, "BTTDANet")
        standardize, equalize = self.front
        trials = standardize(X)
        even = equalize(trials)
        features = self.layer(even)
        if self.backbone_input != "trials":
            trials, features = (
                features,
                torch.cat([G.flatten(1) for G in self.layer.cores(even)], 1),
            )
        scores = _scores(self.head, features)
        if scores.shape[1] != self.n_outputs:
            raise ValueError(
                f"n_outputs is {self.n_outputs}, but the trials that fit this BTTDANet have "
                f"{scores.shape[1]} classes: {self.head.classes_.tolist()}."
            )
        linear = self.calibration(even, scores)

        # A fit that has explained everything stops early, with fewer sources than planned.
        if missing := self._backbone_chans - trials.shape[1]:
            trials = nn.functional.pad(trials, (0, 0, 0, missing))
        deep = self.backbone(trials.to(next(self.backbone.parameters(), trials).dtype))
        if deep.shape[1:] != linear.shape[1:]:
            raise ValueError(
                f"The backbone must return (trials, n_outputs={self.n_outputs}) logits, "
                f"got shape {tuple(deep.shape)}."
            )
        return deep, linear

    def get_output_shape(self) -> tuple[int, ...]:
        """Return the shape of the output for one trial. It needs no fit."""
        return (1, self.n_outputs)

    def __str__(self) -> str:
        # braindecode's table comes from a forward pass, which an unfitted net cannot make.
        return repr(self)


def _scores(head: LDAHead, features: Tensor) -> Tensor:
    """Return a head's logits without its bias, which is as overconfident as its slope."""
    logits: Tensor = head(features)
    return logits - head.bias.to(logits.dtype)


def _fit_scores(make_layer: Callable[[], BTTDALayer], trials: Trials) -> Step:
    layer, head = make_layer(), LDAHead()
    fit_model(nn.Sequential(layer, head), trials)
    return lambda X: _scores(head, layer(X))


def _build(backbone: Any, signal: Mapping[str, Any], options: Mapping[str, Any]) -> nn.Module:
    if isinstance(backbone, nn.Module):
        require(not options, "backbone_kwargs", "left out for a built backbone", options)
        return backbone
    kind: Any = getattr(models, backbone, None) if isinstance(backbone, str) else backbone
    is_model = isinstance(kind, type) and issubclass(kind, nn.Module)
    require(is_model, "backbone", "a braindecode model's name, a class or a module", backbone)
    names = inspect.signature(kind.__init__).parameters
    given = {name: value for name, value in signal.items() if name in names and value is not None}
    try:
        module: nn.Module = kind(**{**given, **options})
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"{kind.__name__} cannot be built for {signal['n_chans']} channels and "
            f"n_times={signal['n_times']}. If the trials are too short for it, give smaller "
            f"kernels and pools in backbone_kwargs. It said: {error}"
        ) from error
    return module
