"""Training with Lightning: a callback for any module, a ready module and a data module."""

from torch_bttda.checks import needs_extra

with needs_extra("lightning"):
    from torch_bttda.lightning.callback import FitLayers
    from torch_bttda.lightning.datamodule import TrialsDataModule
    from torch_bttda.lightning.module import BTTDAModule

__all__ = ["BTTDAModule", "FitLayers", "TrialsDataModule"]
