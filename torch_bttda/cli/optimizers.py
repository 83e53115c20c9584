"""The command's `--optimizer` and `--lr_scheduler`, alone and beside a checkpoint.

Each is described as in a config: None, or a dict of `class_path` and `init_args`.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch.cli import LightningCLI, instantiate_class

from torch_bttda.lightning.module import BTTDAModule
from torch_bttda.lightning.options import OPTIMIZER_OPTIONS, differing, warn, warn_no_effect

KINDS = ("optimizer", "lr_scheduler")
# The checkpoint's entry with both descriptions.
RECORD = "optimizer_options"
# A checkpoint must not be able to run code, so only these classes are built on its word.
TRUSTED = {
    *(f"torch.optim.{name}" for name in dir(torch.optim) if name[0].isupper()),
    *(f"torch.optim.lr_scheduler.{name}" for name in torch.optim.lr_scheduler.__all__),
    "lightning.pytorch.cli.ReduceLROnPlateau",
}


def build(module: BTTDAModule, optimizer: Any, scheduler: Any) -> Any:
    """Return what `configure_optimizers` would."""
    if optimizer:
        built = instantiate_class(module.parameters(), optimizer)
    else:
        built = BTTDAModule.configure_optimizers(module)
    schedule = scheduler and instantiate_class(built, scheduler)
    return LightningCLI.configure_optimizers(module, built, schedule)


def described(given: Any) -> dict[str, Any]:
    """Return both descriptions in the command's options."""
    return {kind: given[kind] and {"init_args": {}, **given[kind].as_dict()} for kind in KINDS}


def record(descriptions: Mapping[str, Any]) -> dict[str, Any]:
    """Return both descriptions in the plain values that a checkpoint can keep."""
    plain: dict[str, Any] = json.loads(json.dumps(descriptions, default=repr))
    return plain


def on_resume(given: Mapping[str, Any], checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Return the descriptions to resume with: the checkpoint's, whose state overrules any other.

    A scheduler may be added, and the optimizer's rate and weight decay may change.
    """
    saved = checkpoint.get(RECORD) or _from_state(given, checkpoint)
    settled = {}
    for kind in KINDS:
        new, old = given[kind], saved[kind]
        if kind == "lr_scheduler" and old is None:
            settled[kind] = new
            continue
        if old is not None and old["class_path"] == (new or {}).get("class_path"):
            kept = {k: v for k, v in old["init_args"].items() if k not in OPTIMIZER_OPTIONS}
            ignored = differing(record(new["init_args"]), kept, kept)
            settled[kind] = {**new, "init_args": new["init_args"] | {k: kept[k] for k in ignored}}
            ignored = {f"--{kind}.{name}": value for name, value in ignored.items()}
        else:
            if old is not None and old["class_path"] not in TRUSTED:
                raise ValueError(f"To resume, give the checkpoint's --{kind}, {old['class_path']}.")
            settled[kind], ignored = old, {f"--{kind}": new["class_path"]} if new else {}
        reason = f"a resumed run keeps the checkpoint's {kind}. --init_from starts a new run"
        warn_no_effect(ignored, reason)
    return settled


def _from_state(given: Mapping[str, Any], checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Describe a run that left no record, as far as its state and the user's word tell."""
    group = checkpoint["optimizer_states"][0]["param_groups"][0]
    schedule = next(iter(checkpoint.get("lr_schedulers", [])), None)
    if given["optimizer"] is None and "amsgrad" not in group:
        raise ValueError(
            "The checkpoint was not trained by AdamW. To resume, give its --optimizer."
        )
    if given["lr_scheduler"] is None and schedule:
        warn("The checkpoint's schedule ends here, unless you give its --lr_scheduler again.")
    saved: dict[str, Any] = dict.fromkeys(KINDS)
    for kind, state in zip(KINDS, (group, schedule), strict=True):
        if given[kind] and state:
            known = {name: state[name] for name in given[kind]["init_args"] if name in state}
            saved[kind] = {**given[kind], "init_args": known}
    if (
        saved["optimizer"]
        and "amsgrad" in group
        and "amsgrad" not in saved["optimizer"]["init_args"]
    ):
        saved["optimizer"] = None
    return record(saved)
