"""The linear discriminant head."""

import numpy as np
from torch import Tensor, nn

from torch_bttda.core.lda import Discriminant, fit_head
from torch_bttda.data.trials import Trials
from torch_bttda.nn.base import FittedLayer, fact
from torch_bttda.nn.standardize import entry_moments, reciprocal
from torch_bttda.nn.state import Axes, State, decode_labels, encode_labels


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
        scores = (X - self.mean.to(X.dtype)) * self.gain.to(X.dtype)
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


def head_state(head: Discriminant, mean: Tensor, deviation: Tensor, classes: np.ndarray) -> State:
    """Return the tensors of an `LDAHead` that computes a discriminant."""
    return {
        "weight": head.weight.T * deviation.to(head.weight.device),
        "bias": head.bias,
        "mean": mean,
        "gain": reciprocal(deviation),
        "labels": encode_labels(classes),
    }
