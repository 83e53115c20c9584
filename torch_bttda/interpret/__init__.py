"""What a model has learnt, as arrays. `torch_bttda.plot` draws them."""

from torch_bttda.interpret.contrasts import Contrasts, class_contrasts
from torch_bttda.interpret.curves import BlockCurves, block_curves
from torch_bttda.interpret.patterns import Patterns, decoder_patterns

__all__ = [
    "BlockCurves",
    "Contrasts",
    "Patterns",
    "block_curves",
    "class_contrasts",
    "decoder_patterns",
]
