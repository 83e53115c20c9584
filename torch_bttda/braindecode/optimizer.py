"""Keeping skorch's optimizer, which is built before a fit or a load, in step with the module."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, proxy

from skorch import NeuralNet
from skorch.callbacks import LRScheduler
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from torch_bttda.nn.base import unfitted_layers

# The key under which a parameter group lists the names of its parameters, also when it is saved.
NAMES = "names_in_net"

# The optimizers that have the load hook, and those whose state waits for the module's to be loaded.
_following: WeakSet[Optimizer] = WeakSet()
_waiting: WeakKeyDictionary[Optimizer, RemovableHandle] = WeakKeyDictionary()


def add_new_parameters(net: NeuralNet) -> None:
    """Give the optimizer the trainable parameters that a fit, a load or unfreezing has brought."""
    groups = net.optimizer_.param_groups
    known = {id(parameter) for group in groups for parameter in group["params"]}
    new = [p for p in net.module_.parameters() if p.requires_grad and id(p) not in known]
    is_fresh = bool(new) and len(net.history) == 1
    if is_fresh:
        # A new optimizer lets the patterns of `optimizer__param_groups` match the new parameters.
        net.initialize_optimizer()
        follow_loads(net)
    else:  # training has begun, so keep the moments and the schedule
        groups[-1]["params"].extend(new)
    if new:
        names = {id(parameter): name for name, parameter in net.get_all_learnable_params()}
        for group in net.optimizer_.param_groups:
            group[NAMES] = [names.get(id(parameter), "") for parameter in group["params"]]
    _restart_schedules(net, is_fresh)


def follow_loads(net: NeuralNet) -> None:
    """Let the optimizer load a state that covers parameters which the module's load has made."""
    optimizer = getattr(net, "optimizer_", None)
    if isinstance(optimizer, Optimizer) and optimizer not in _following:
        _following.add(optimizer)
        optimizer.register_load_state_dict_pre_hook(partial(_regroup, proxy(net)))


def check_no_load_waits(net: NeuralNet) -> None:
    """Refuse to train if an optimizer's state was loaded without the module that it belongs to."""
    if waiting := _waiting.pop(net.optimizer_, None):
        waiting.remove()
        raise ValueError(
            "The optimizer's saved state covers parameters of fitted layers, but the module's "
            "state was not loaded with it. Give load_params f_params too."
        )


def _regroup(net: NeuralNet, optimizer: Optimizer, state: dict[str, Any]) -> dict[str, Any] | None:
    """Give an optimizer the groups of a saved state, once the module's parameters can fill them."""
    saved, named = state["param_groups"], dict(net.get_all_learnable_params())
    by_name = [[named[n] for n in group.get(NAMES, ()) if n in named] for group in saved]
    present = [group["params"] for group in optimizer.param_groups]
    # A state without names may be that of an optimizer that skorch built with all parameters.
    (fresh, *_), _ = net.get_params_for_optimizer("optimizer", named.items())
    for groups in (by_name, present, [g["params"] for g in fresh if isinstance(g, dict)]):
        if list(map(len, groups)) == [len(group["params"]) for group in saved]:
            if groups is not present:
                pairs = zip(saved, groups, strict=True)
                optimizer.param_groups = [{**group, "params": own} for group, own in pairs]
            return None
    if not unfitted_layers(net.module_):
        return None  # torch says what does not match

    def load(*_: Any) -> None:
        _waiting.pop(optimizer).remove()
        optimizer.load_state_dict(state)

    # From a checkpoint, skorch loads the optimizer before the module.
    if optimizer in _waiting:
        _waiting[optimizer].remove()
    _waiting[optimizer] = net.module_.register_load_state_dict_post_hook(load)
    return optimizer.state_dict()


def _restart_schedules(net: NeuralNet, is_fresh: bool) -> None:
    """Restart the schedulers that were made for another optimizer or number of groups."""
    n_groups = len(net.optimizer_.param_groups)
    for _, callback in net.callbacks_:
        if isinstance(callback, LRScheduler):
            rates = getattr(callback.lr_scheduler_, "base_lrs", None)
            if is_fresh or (rates is not None and len(rates) != n_groups):
                epoch = net.history.pop()  # it takes the history's length for the epochs done
                try:
                    callback.on_train_begin(net)
                finally:
                    net.history.append(epoch)
