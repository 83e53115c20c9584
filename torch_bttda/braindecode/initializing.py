"""Reaching a skorch net while it initializes, for which its callbacks get no hook.

`initialize()` and `load_params()` reopen a classifier without one event that names the net.
"""

import inspect
from collections.abc import Callable
from typing import Any

from skorch import NeuralNet


def calling_net() -> tuple[NeuralNet | None, set[str]]:
    """Return the net whose methods have led to this call, if any, and their names."""
    net, methods, frame = None, set(), inspect.currentframe()
    while frame is not None:
        owner = frame.f_locals.get("self") if frame.f_code.co_varnames[:1] == ("self",) else None
        if isinstance(owner, NeuralNet) and (net is None or owner is net):
            net = owner
            methods.add(frame.f_code.co_name)
        frame = frame.f_back
    return net, methods


def after_next_optimizer(net: NeuralNet, action: Callable[[NeuralNet], None]) -> None:
    """Call `action(net)` once, as soon as the net has built its optimizer."""

    def initialize_optimizer(*args: Any, **kwargs: Any) -> Any:
        del vars(net)["initialize_optimizer"]  # or skorch would take it for a setting
        result = net.initialize_optimizer(*args, **kwargs)
        action(net)
        return result

    vars(net)["initialize_optimizer"] = initialize_optimizer
