"""Settling a module's options with those of a checkpoint that it loads."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from lightning.pytorch import LightningModule

from torch_bttda.lightning.options import (
    FIT_OPTIONS,
    MODEL_OPTIONS,
    OPTIMIZER_OPTIONS,
    applicable,
    differing,
    listed,
    warn_no_effect,
)

# Where torch's optimizers and schedulers keep learning rates.
GROUP_RATES = ("lr", "initial_lr", "max_lr", "min_lr")
SCHEDULER_RATES = ("base_lrs", "max_lrs", "_last_lr")

NOTHING_LEFT = (
    "Nothing was trained: the run resumed from a checkpoint that has reached max_epochs or "
    "max_steps already (epochs done: {epochs}). Raise them to go on. To start a new run from "
    "its weights, use `torch-bttda fit --init_from`, or fit a module from load_from_checkpoint."
)


def warn_unknown(kind: type, kwargs: Mapping[str, Any]) -> None:
    """Name the arguments of `load_from_checkpoint` that Lightning would drop."""
    own = inspect.signature(kind).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in own.values()):
        known = {*own, *inspect.signature(LightningModule.load_from_checkpoint).parameters}
        unknown = {name: value for name, value in kwargs.items() if name not in known}
        warn_no_effect(unknown, f"{kind.__name__} has no such option")


def recorded_options(checkpoint: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the module's options that a checkpoint was trained with."""
    saved = checkpoint.get("hyper_parameters", {})
    options = {name: saved.get(name, default) for name, default in defaults.items()}
    # An older checkpoint may record a rate that never ran. The optimizer knows, unless a
    # scheduler has moved it.
    for group in _groups(checkpoint)[:1]:
        names = ("weight_decay",) if checkpoint.get("lr_schedulers") else OPTIMIZER_OPTIONS
        options |= {name: group[name] for name in names if name in group}
    return applicable(options, defaults, quiet=True)


def settled_options(
    own: Mapping[str, Any],
    given: Collection[str],
    saved: Mapping[str, Any],
    defaults: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the options to go on with: the checkpoint's, unless others are given and can apply."""
    training = (*OPTIMIZER_OPTIONS, "class_weight")
    # Lightning's tuner sets a rate after the module is built.
    given = {*given, *differing(own, defaults, training)}
    given -= {name for name in (*FIT_OPTIONS, *MODEL_OPTIONS) if own[name] is None}
    warn_already_fitted({name: own[name] for name in own if name in given}, saved)
    taken = {*FIT_OPTIONS, *({*MODEL_OPTIONS, *training} - given)}
    return applicable({**own, **{name: saved[name] for name in taken}}, defaults)


def warn_already_fitted(given: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    """Name the options that come too late for a checkpoint's layers."""
    late = differing(given, saved, FIT_OPTIONS)
    theirs = listed({name: saved[name] for name in late})
    warn_no_effect(late, f"the checkpoint's layers are fitted already, with {theirs}")


def retune(
    checkpoint: Mapping[str, Any], saved: Mapping[str, Any], wanted: Mapping[str, Any]
) -> None:
    """Put a new rate and weight decay into a checkpoint that Lightning is about to restore.

    A schedule goes on from where it was, scaled by new rate / old rate.
    """

    def scaled(rate: float) -> float:
        return float(wanted["lr"] * (rate / saved["lr"] if saved["lr"] else 1))

    changed = differing(wanted, saved, OPTIMIZER_OPTIONS)
    if "weight_decay" in changed:
        for group in _groups(checkpoint):
            group["weight_decay"] = wanted["weight_decay"]
    if "lr" in changed:
        for group in _groups(checkpoint):
            group |= {name: scaled(group[name]) for name in GROUP_RATES if name in group}
        for state in checkpoint.get("lr_schedulers", []):
            state |= {k: list(map(scaled, state[k])) for k in SCHEDULER_RATES if k in state}


def _groups(checkpoint: Mapping[str, Any]) -> list[dict[str, Any]]:
    states = checkpoint.get("optimizer_states", [])
    return [group for state in states for group in state["param_groups"]]
