"""The heads: linear discriminant analysis, and automatic blocks with calibrated logits."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torch_bttda.core.lda import Discriminant, fit_head
from torch_bttda.core.tensor import reciprocal
from torch_bttda.data.trials import Trials
from torch_bttda.nn.base import FittedLayer, fact, require_fit
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.layers import BTTDALayer, fit_auto_blocks
from torch_bttda.nn.standardize import entry_moments
from torch_bttda.nn.state import (
    Axes,
    State,
    decode_labels,
    encode_labels,
    inner_state,
)


class LDAHead(FittedLayer):
    """Linear discriminant analysis on flattened trials, with Ledoit-Wolf shrinkage.

    Parameters
    ----------
    whiten : bool
        Whiten by PCA first, and keep the components with an ANOVA F > 1, as the paper does.
    trainable : bool
        Let training change `weight` and `bias`.

    Attributes
    ----------
    weight : Parameter, shape (classes, features)
        Applies to z-scored features, so that one learning rate suits them all.
    bias : Parameter, shape (classes,)
    """

    axes = {"mean": ("entries",), "gain": ("entries",), "labels": ("bytes",)}
    parameter_names = ("weight", "bias")

    def __init__(self, *, whiten: bool = True, trainable: bool = False) -> None:
        super().__init__(trainable)
        self.whiten = whiten

    @property
    def classes_(self) -> np.ndarray:
        """The sorted labels, in the order of the logits."""
        return decode_labels(fact(self, "labels"))

    def forward(self, X: Tensor) -> Tensor:
        """Classify trials.

        Parameters
        ----------
        X : Tensor of shape (trials, D1, ..., DK)
            Trials of the shape that the layer was fitted on.

        Returns
        -------
        logits : Tensor of shape (trials, classes)
            In the order of `classes_`.
        """
        X = self.check_input(X).flatten(1)
        wide = torch.promote_types(X.dtype, torch.float32)  # gains for volts overflow in float16
        scores = ((X - self.mean.to(wide)) * self.gain.to(wide)).to(X.dtype)
        return nn.functional.linear(scores, self.weight.to(X.dtype), self.bias.to(X.dtype))

    def extra_repr(self) -> str:
        if not self.is_fitted:
            return f"whiten={self.whiten}, unfitted"
        return f"whiten={self.whiten}, n_features={len(self.mean)}, n_classes={len(self.bias)}"

    def fit_state(self, trials: Trials) -> State:
        head = fit_head(trials, whiten=self.whiten)
        mean, deviation = entry_moments(trials)
        return head_state(head, mean.flatten(), deviation.flatten(), trials.classes)

    def axes_of(self, state: State) -> Axes:
        n_classes = len(decode_labels(state["labels"].tolist()))
        return {**self.axes, "weight": (n_classes, "entries"), "bias": (n_classes,)}


class BTTDAHead(FittedLayer):
    """A classifier of tensors without settings: automatic blocks, and calibrated logits.

    One fit takes the blocks, ranks, shrinkage and smoothness from the data, and gives little weight
    to trials with artefacts. The trials need no `Standardize`. The fitted head is an affine map.

    Parameters
    ----------
    ordered : sequence of int, optional
        The modes along which the signal may be smooth, such as `(-1,)` for time. By default they
        are the modes whose noise is about stationary.
    trainable : bool
        Let training change the blocks and the linear map.

    Attributes
    ----------
    layer : BTTDALayer
        The blocks, as `BTTDALayer("auto")` fits them.
    linear : LDAHead
        Holds the map from the blocks' cores to the logits. It is fitted together with the blocks.

    Examples
    --------
    >>> from torch_bttda import BTTDAHead, simulate
    >>> data = simulate.erp(300, 8)
    >>> BTTDAHead().fit(data.X[:200], data.y[:200])(data.X[200:]).shape
    torch.Size([100, 2])
    """

    def __init__(self, *, ordered: Sequence[int] | None = None, trainable: bool = False) -> None:
        super().__init__(trainable)
        self.layer = BTTDALayer("auto", trainable=trainable, ordered=ordered)
        self.linear = LDAHead(whiten=False, trainable=trainable)

    @property
    def classes_(self) -> np.ndarray:
        """The sorted labels, in the order of the logits."""
        require_fit(self)
        return self.linear.classes_

    def forward(self, X: Tensor) -> Tensor:
        """Classify trials.

        Parameters
        ----------
        X : Tensor of shape (trials, D1, ..., DK)
            Trials of the shape that the head was fitted on.

        Returns
        -------
        logits : Tensor of shape (trials, classes)
            In the order of `classes_`. Their softmax gives calibrated probabilities.
        """
        logits: Tensor = self.linear(self.layer(self.check_input(X)))
        return logits

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        self.layer.check_sizes(trial_shape)

    def fit_state(self, trials: Trials) -> State:
        # With another number of classes the tensors change shape anyway, and need other ranks.
        is_alike = self.linear.is_fitted and len(self.linear.bias) == len(trials.classes)
        fit = fit_auto_blocks(self.layer, trials, may_keep_ranks=is_alike)
        linear = head_state(fit.head, fit.mean, fit.deviation, trials.classes)
        return {
            **inner_state("layer", blocks_state(fit.blocks), trials.shape),
            **inner_state("linear", linear, fit.mean.shape),
        }


def head_state(head: Discriminant, mean: Tensor, deviation: Tensor, classes: np.ndarray) -> State:
    """Return the tensors of an `LDAHead` that computes a discriminant."""
    return {
        "weight": head.weight.T * deviation.to(head.weight.device),
        "bias": head.bias,
        "mean": mean,
        "gain": reciprocal(deviation),
        "labels": encode_labels(classes),
    }
