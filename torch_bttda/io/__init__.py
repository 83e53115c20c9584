"""Reading arrays, MNE containers, loaders and files, and writing files."""

from torch_bttda.io.writing import atomic_write

__all__ = ["atomic_write"]
