"""BTTDA with a deep backbone, as a braindecode model."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_bttda.core.settings import Ranks, is_share, require
from torch_bttda.extras import needs_extra
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize

with needs_extra("braindecode"):
    from braindecode.models import EEGModuleMixin
    from braindecode.models.util import models_dict

__all__ = ["BTTDANet"]

BACKBONE_INPUTS = ("trials", "reconstruction", "sources")


class BTTDANet(EEGModuleMixin, nn.Module):
    """BTTDA with a deep backbone, which it feeds or whose decision it joins."""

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
        lda_weight: float = 0.5,
        n_blocks: int = 4,
        theta: float | None = None,
        ranks: Ranks | None = None,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (-1,),
        trainable: bool = False,
    ) -> None:
        super().__init__(n_outputs, n_chans, chs_info, n_times, input_window_seconds, sfreq)
        require(backbone_input in BACKBONE_INPUTS, "backbone_input", "known", backbone_input)
        require(is_share(lda_weight), "lda_weight", "in [0, 1]", lda_weight)
        self.backbone_input, self.lda_weight = backbone_input, lda_weight
        self.standardize = Standardize()
        self.layer = BTTDALayer(n_blocks, theta, ranks, shrinkage, toeplitz, trainable=trainable)
        self.head = LDAHead(trainable=trainable)
        if not isinstance(backbone, nn.Module):
            kind = models_dict[backbone] if isinstance(backbone, str) else backbone
            signal = {"n_chans": self.n_chans, "n_outputs": n_outputs, "n_times": self.n_times}
            names = inspect.signature(kind.__init__).parameters
            backbone = kind(
                **{k: v for k, v in signal.items() if k in names}, **(backbone_kwargs or {})
            )
        self.backbone = backbone

    def forward(self, X: Tensor) -> Tensor:
        """Return logits, (trials, n_outputs), for trials of shape (trials, n_chans, n_times)."""
        X = self.standardize(X)
        linear, deep = self.head(self.layer(X)), self.backbone(X)
        return deep if self.training else torch.lerp(deep, linear, self.lda_weight)
