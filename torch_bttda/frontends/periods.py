"""A former path."""

from torch_bttda.frontends.covariances import BandCovariances
from torch_bttda.frontends.signals import RAMP

__all__ = ["RAMP", "BandCovariances"]
