"""A layer that has to fit other layers itself, because it needs their held-out scores."""

from copy import deepcopy
from typing import Any

from torch import nn

from torch_bttda.inputs.trials import Trials
from torch_bttda.nn.base import FittedLayer, Shapes, State
from torch_bttda.rules import require

MIN_TRIALS = 8


class Ensemble(FittedLayer):
    """A layer with `members`, which its fit replaces by fitted copies.

    The members save, check and load their own tensors. A subclass gives `_own_shapes`.
    """

    members: Any

    def __init__(self, members: nn.Module) -> None:
        super().__init__()
        self.members = members

    def _own_shapes(self, state: State) -> Shapes:
        raise NotImplementedError

    def _unfitted_members(self) -> Any:
        members = deepcopy(self.members)
        for layer in members.modules():
            if isinstance(layer, FittedLayer):
                layer.input_shape = None
        return members

    def _fit_trials(self, trials: Trials) -> None:
        enough = trials.n_trials >= max(MIN_TRIALS, 2 * len(trials.classes) + 1)
        rule = f"at least {MIN_TRIALS}, and more than twice the number of classes"
        require(enough, "The number of trials", rule, trials.n_trials)
        super()._fit_trials(trials)

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        theirs = {name: tuple(tensor.shape) for name, tensor in state.items() if "." in name}
        return {**theirs, **self._own_shapes(state)}

    def _register(self, state: State) -> None:
        super()._register({name: tensor for name, tensor in state.items() if "." not in name})
