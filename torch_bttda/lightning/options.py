"""The ready module's options: which of them apply, and telling the user of those that do not."""

import inspect
import warnings
from collections.abc import Collection, Mapping
from typing import Any, Self

from lightning.pytorch.utilities import rank_zero_only

LAYER_OPTIONS = ("n_blocks", "theta", "ranks", "shrinkage", "toeplitz")
# These have done their work once the layers are fitted.
FIT_OPTIONS = (*LAYER_OPTIONS, "sfreq")
NET_OPTIONS = ("backbone", "backbone_kwargs", "backbone_input", "lda_weight")
MODEL_OPTIONS = ("paradigm", *NET_OPTIONS)
OPTIMIZER_OPTIONS = ("lr", "weight_decay")
CALLBACK_OPTIONS = ("unfreeze_at", "lr_factor", "refit_every")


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
