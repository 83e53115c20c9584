"""A former path."""

from torch_bttda.core.tensor import FeatureIndex, features_at_once

__all__ = ["FeatureIndex", "features_at_once"]
