"""The options of `BTTDAModule`: which of them apply, alone and beside a checkpoint."""

import inspect
import warnings
from collections.abc import Collection, Mapping
from typing import Any, Self

from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import rank_zero_only

LAYER_OPTIONS = ("n_blocks", "theta", "ranks", "shrinkage", "toeplitz")
# These have done their work once the layers are fitted.
FIT_OPTIONS = (*LAYER_OPTIONS, "sfreq")
NET_OPTIONS = ("backbone", "backbone_kwargs", "backbone_input", "lda_weight")
MODEL_OPTIONS = ("paradigm", *NET_OPTIONS)
OPTIMIZER_OPTIONS = ("lr", "weight_decay")
CALLBACK_OPTIONS = ("unfreeze_at", "lr_factor", "refit_every", "group_key")


class RemembersGiven:
    """Keeps the names of a constructor's arguments: beside a checkpoint, only given ones count.

    A wrapper of `__init__` would hide a subclass's arguments from `save_hyperparameters`.
    """

    given_options: set[str]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        made = super().__new__(cls)
        vars(made)["given_options"] = set(kwargs)
        return made


def defaults_of(kind: type) -> dict[str, Any]:
    """Return the defaults of a class's options."""
    return {name: p.default for name, p in inspect.signature(kind).parameters.items()}


@rank_zero_only
def warn(message: str) -> None:
    """Warn once, however many processes there are."""
    warnings.warn(message, stacklevel=3)


def warn_no_effect(options: Mapping[str, Any], reason: str) -> None:
    """Name the options that have no effect, if there are any."""
    if options:
        warn(f"{listed(options)} {'has' if len(options) == 1 else 'have'} no effect: {reason}.")


def listed(options: Mapping[str, Any]) -> str:
    """Return options as they are written in a call."""
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def differing(
    options: Mapping[str, Any], others: Mapping[str, Any], names: Collection[str]
) -> dict[str, Any]:
    """Return those of the named options whose values are not the others'."""
    return {
        name: value
        for name, value in options.items()
        if name in names and _as_lists(value) != _as_lists(others.get(name))
    }


def applicable(
    options: Mapping[str, Any], defaults: Mapping[str, Any], *, quiet: bool = False
) -> dict[str, Any]:
    """Return the options, with the default in place of each that this kind of model ignores."""
    reasons: dict[str, Collection[str]] = {}
    if options["backbone"] is None:
        reasons["there is no backbone. Name one, such as backbone='EEGNet'"] = NET_OPTIONS
    if options["paradigm"] is not None:
        reasons[f"paradigm={options['paradigm']!r} brings its own layers"] = LAYER_OPTIONS
    kept = dict(options)
    for reason, names in reasons.items():
        if not quiet:
            warn_no_effect(differing(options, defaults, names), reason)
        kept |= {name: defaults[name] for name in names}
    return kept


def warn_if_idle(
    options: Mapping[str, Any], defaults: Mapping[str, Any], max_epochs: int | None, trains: bool
) -> None:
    """Name the training options that a run leaves unused. `trains`: even with frozen layers."""
    if options["unfreeze_at"] is None:
        reason = "the layers stay as they are. Set unfreeze_at to train them"
        names = ("lr_factor", *(() if trains else OPTIMIZER_OPTIONS))
        warn_no_effect(differing(options, defaults, names), reason)
    for name in ("unfreeze_at", "refit_every"):
        if options[name] is not None and max_epochs is not None and 0 < max_epochs <= options[name]:
            reason = f"epochs count from 0, and this run ends with epoch {max_epochs - 1}"
            warn_no_effect({name: options[name]}, reason)


def _as_lists(value: Any) -> Any:
    """YAML knows no tuples, so a tuple must equal its list."""
    if isinstance(value, Mapping):
        return {key: _as_lists(item) for key, item in value.items()}
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value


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
    training = (*OPTIMIZER_OPTIONS, "class_weight", "group_key")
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
