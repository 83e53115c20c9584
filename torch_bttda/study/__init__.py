"""The studies behind `torch-bttda benchmark`. They have no public Python names."""

from torch_bttda.checks import needs_extra

with needs_extra("moabb"):
    import jsonargparse  # noqa: F401
    import moabb  # noqa: F401
