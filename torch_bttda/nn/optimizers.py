"""Noticing an optimizer that was built before a fit made its parameters."""

import gc
import warnings
from collections.abc import Iterable, Sequence

from torch import Tensor, nn
from torch.optim import Optimizer


def is_left_out(layers: Sequence[nn.Module], former: Iterable[Tensor] = ()) -> bool:
    """Whether a model around some layers has an optimizer, while none has all their parameters.

    torch keeps no link from a parameter to its optimizers or from a module to its parents, so
    they are looked for among the living objects. `former` are the parameters that a fit replaced.
    """
    objects = [o for o in gc.get_objects() if issubclass(type(o), (Optimizer, nn.Module))]
    groups = [
        g for o in objects if isinstance(o, Optimizer) for g in getattr(o, "param_groups", ())
    ]
    held = {id(p) for group in groups for p in group["params"]}
    if not held or all(id(p) in held for layer in layers for p in layer.parameters()):
        return False
    own = set(map(id, layers))
    # A module that is still being built has no children yet.
    models = [m for m in objects if isinstance(m, nn.Module) and hasattr(m, "training")]
    around = (p for m in models if own & set(map(id, m.modules())) for p in m.parameters())
    return any(id(p) in held for p in (*former, *around))


def warn_left_out(layer: nn.Module, stacklevel: int) -> None:
    """Say that a layer will not be trained."""
    warnings.warn(
        f"The optimizer of this model was built before a fit made the parameters of its "
        f"{type(layer).__name__}, so it will not train them. Build the optimizer after the fit, "
        "or give a BTTDALayer ranks and input_shape, so that it has its parameters from the start.",
        stacklevel=stacklevel + 1,
    )
