"""Loads and runs the decoders' networks of saved format 1. Nothing here is ever fitted."""

import torch
from torch import Tensor, nn

from torch_bttda.frontends.bands import LogCovariances, SourcePower
from torch_bttda.frontends.covariances import upper_triangles
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.state import State


class Format1Imagery(FittedLayer):
    """The imagery network of format 1: the sum of three base models.

    They are a linear model on band covariances, a Gaussian kernel model on a lagged covariance, and
    BTTDA on the sources' power.
    """

    axes = {
        "band_weight": ("classes", "bands", "rank", "rank"),
        "lagged_weight": ("classes", "trials"),
        "score_weight": (),
        "bias": ("classes",),
        "anchors": ("trials", "features"),
        "width": (),
    }
    parameter_names = ("band_weight", "lagged_weight", "score_weight", "bias")

    def __init__(self, sfreq: float) -> None:
        super().__init__()
        self.members = nn.ModuleDict(
            {
                "bands": LogCovariances(sfreq),
                "lagged": LogCovariances(sfreq, bands=[(6.0, 38.0)], n_delays=6),
                "power": nn.Sequential(SourcePower(sfreq), BTTDALayer(2, ranks=1), LDAHead()),
            }
        )

    def forward(self, X: Tensor) -> Tensor:
        X = self.check_input(X)
        bands, lagged, scores = (model(X) for model in self.members.values())
        lagged, anchors = upper_triangles(lagged).flatten(1), self.anchors.to(X.dtype)
        lengths = lagged.square().sum(1, keepdim=True) + anchors.square().sum(1)
        similarities = torch.exp((2 * lagged @ anchors.T - lengths) / self.width.to(X.dtype))
        logits: Tensor = (
            bands.flatten(1) @ self.band_weight.to(X.dtype).flatten(1).T
            + similarities @ self.lagged_weight.to(X.dtype).T
            + (scores - scores.mean(1, keepdim=True)) * self.score_weight.to(X.dtype)
        )
        return logits + self.bias.to(X.dtype)


def upgrade_erp_format_1(old: State) -> State:
    """Convert the state of an ERP network from format 1.

    That was a sequence of the resampling and the rest, in which each base model scaled its own
    scores.
    """
    scalings = ("1.members.stationary.1.", "1.members.waveform.3.", "1.members.power.3.")
    prefixes = {
        "0.": "resampling.",
        "1.members.stationary.0.": "stationary.",
        "1.members.": "",
        "1.": "",
    }
    state = {}
    for name, tensor in old.items():
        if not name.startswith(scalings):
            prefix = next(filter(name.startswith, prefixes), "")
            state[prefixes.get(prefix, "") + name.removeprefix(prefix)] = tensor
    for name in ("mean", "gain"):
        state[f"score_{name}"] = torch.stack([old[scaling + name] for scaling in scalings], -1)
    return {**state, "trial_shape": old["0.trial_shape"]}
