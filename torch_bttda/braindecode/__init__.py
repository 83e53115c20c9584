"""BTTDA with a deep backbone, for braindecode and skorch. Needs the `braindecode` extra."""

from torch_bttda.checks import needs_extra

with needs_extra("braindecode"):
    from torch_bttda.braindecode.callback import FitLayers
    from torch_bttda.braindecode.net import BTTDANet
    from torch_bttda.braindecode.probe import BTTDAProbe

__all__ = ["BTTDANet", "BTTDAProbe", "FitLayers"]
