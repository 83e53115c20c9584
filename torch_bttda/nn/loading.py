"""Loads that fail leave layers as they were, even inside a model that is not ours."""

import inspect
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from torch import nn

Undo = Callable[[], None]


class Load:
    """One call of a model's `load_state_dict`, with the steps that undo it so far.

    torch loads module after module and raises at the end, and it tells a child neither which
    model is loading nor whether keys may be missing. So we read both from its call, and follow
    the model's own hooks with one that undoes our part if torch is about to raise.
    """

    def __init__(self, model: nn.Module, strict: bool, errors: list[str]) -> None:
        self.steps: list[Undo] = []
        self._model, self._strict, self._errors = model, strict, errors
        # A new dict, since a hook cannot leave the one that torch is walking through.
        self._hooks = model._load_state_dict_post_hooks
        model._load_state_dict_post_hooks = OrderedDict({**self._hooks, -1: self})

    @classmethod
    def join(cls, errors: list[str]) -> "Load":
        """Return the load in progress, which its list of errors identifies."""
        frame = inspect.currentframe()
        while frame is not None and frame.f_code is not nn.Module.load_state_dict.__code__:
            frame = frame.f_back
        if frame is None:  # another library walks the modules itself
            return cls(nn.Module(), True, errors)
        model = frame.f_locals["self"]
        load = model._load_state_dict_post_hooks.get(-1)
        if isinstance(load, cls):
            if load._errors is errors:
                return load
            load._detach()  # another module raised, and left it behind
        return cls(model, frame.f_locals["strict"], errors)

    def __call__(self, model: nn.Module, keys: Any) -> None:
        if self._errors or (self._strict and (keys.missing_keys or keys.unexpected_keys)):
            self.undo()
        self._detach()

    def undo(self) -> None:
        """Put back every layer that has been loaded so far."""
        while self.steps:
            self.steps.pop()()
        self._detach()

    def _detach(self) -> None:
        self._model._load_state_dict_post_hooks = self._hooks
