"""The command's table of options, and the rule for an option beside a checkpoint.

The rule: an option that is given overrules the checkpoint's, and one that is not given takes the
checkpoint's value if that still applies. A given option that the command does not use is named in
a warning.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import takewhile
from typing import Any, NamedTuple

from lightning.pytorch.utilities import rank_zero_info

from torch_bttda.cli.optimizers import RECORD, described, record
from torch_bttda.io.files import absolute, find_files, has_column
from torch_bttda.lightning.datamodule import SPLIT_OPTIONS, TrialsDataModule
from torch_bttda.lightning.module import BTTDAModule
from torch_bttda.lightning.networks import require_named
from torch_bttda.lightning.options import (
    CALLBACK_OPTIONS,
    FIT_OPTIONS,
    MODEL_OPTIONS,
    OPTIMIZER_OPTIONS,
    defaults_of,
    differing,
    recorded_options,
    warn,
    warn_no_effect,
)


class Option(NamedTuple):
    """Which commands use an option, and whether its value holds for the checkpoint's files only."""

    commands: tuple[str, ...]
    describes_files: bool = False


TRAINING = ("fit",)
SCORING = (*TRAINING, "validate", "test")
RUNNING = (*SCORING, "predict")
READING = (*RUNNING, "adapt")

OPTIONS = {
    **{f"model.{name}": Option(RUNNING) for name in (*MODEL_OPTIONS, *FIT_OPTIONS)},
    **{f"model.{name}": Option(TRAINING) for name in (*OPTIMIZER_OPTIONS, *CALLBACK_OPTIONS)},
    "model.class_weight": Option(TRAINING),
    "model.group_key": Option(RUNNING),
    "data.path": Option(READING),
    "data.test_path": Option(RUNNING, describes_files=True),
    "data.sfreq": Option(READING, describes_files=True),
    "data.x_key": Option(READING, describes_files=True),
    "data.y_key": Option(READING, describes_files=True),
    "data.groups_key": Option(RUNNING, describes_files=True),
    "data.return_groups": Option(RUNNING),
    "data.trial_axis": Option(READING, describes_files=True),
    "data.channel_axis": Option(READING, describes_files=True),
    "data.val_share": Option(SCORING),
    "data.test_share": Option(SCORING),
    "data.seed": Option(SCORING),
    "data.batch_size": Option(RUNNING),
    "data.num_workers": Option(RUNNING),
}
SECTIONS = {"model": BTTDAModule, "data": TrialsDataModule}
PATH_FLAGS = ("--data.path", "--data.test_path")


def used_by(command: str, section: str) -> list[str]:
    """Return the names of the options of "model" or "data" that a command uses."""
    flags = (flag for flag, option in OPTIONS.items() if command in option.commands)
    return [flag.partition(".")[2] for flag in flags if flag.startswith(f"{section}.")]


def with_listed_paths(words: list[str]) -> list[str]:
    """Join the files that follow a path's flag, as a shell makes them of a pattern, into a list."""
    joined, rest = [], list(words)
    while rest:
        flag, equals, first = rest[0].partition("=")
        more = list(takewhile(lambda word: not word.startswith("-"), rest[1:]))
        paths = [first, *more] if equals else more
        if flag in PATH_FLAGS and len(paths) > 1:
            joined.append(f"{flag}={json.dumps(paths, ensure_ascii=False)}")
            del rest[: 1 + len(more)]
        else:
            joined.append(rest.pop(0))
    return joined


def saved_options(checkpoint: Mapping[str, Any], given: Any) -> dict[str, dict[str, Any]]:
    """Return the options that a checkpoint was trained with, as far as they still apply."""
    saved = checkpoint.get(TrialsDataModule.__qualname__, {})
    data, path = dict(saved.get("options", {})), given["data"]["path"]
    if path is None and data.get("path") is None and not saved.get("is_simulated"):
        raise ValueError("The checkpoint names no recording: give --data.path.")
    if not is_same_recording(checkpoint, path):
        if data.get("test_path"):
            data.pop("test_share", None)
        data = {k: v for k, v in data.items() if not OPTIONS[f"data.{k}"].describes_files}
        # Without its key, another variable would be scored, or several subjects aligned as one.
        wanted = ["y_key", "groups_key"] if data.get("return_groups") else ["y_key"]
        data |= keys_in_files(checkpoint, path, [k for k in wanted if given["data"][k] is None])
    elif given["data"]["test_path"] is not None:
        data.pop("test_share", None)
    model = recorded_options(checkpoint, defaults_of(BTTDAModule))
    require_named(model, given["model"])
    if given["ckpt_path"] is None and checkpoint.get(RECORD, {}).get("optimizer"):
        # A new run does not inherit `--optimizer`, whose rate would not suit AdamW.
        model = {name: value for name, value in model.items() if name not in OPTIMIZER_OPTIONS}
    return {
        group: {name: value for name, value in values.items() if name in given[group]}
        for group, values in (("model", model), ("data", data))
    }


def keys_in_files(checkpoint: Mapping[str, Any], path: Any, names: list[str]) -> dict[str, str]:
    """Return those of a checkpoint's named keys, such as `y_key`, that all of some files have."""
    saved = checkpoint.get(TrialsDataModule.__qualname__, {}).get("options", {})
    return {
        name: key
        for name in names
        if (key := saved.get(name)) and all(has_column(f, key) for f in find_files(absolute(path)))
    }


def is_same_recording(checkpoint: Mapping[str, Any], path: Any) -> bool:
    """Whether `--data.path` is left out, or names the checkpoint's own files."""
    saved = checkpoint.get(TrialsDataModule.__qualname__, {}).get("options", {}).get("path")
    with suppress(FileNotFoundError):
        return path is None or find_files(absolute(path)) == find_files(saved)
    return False


def warn_unused(
    command: str, checkpoint: Mapping[str, Any], given: Any, saved: Mapping[str, Any]
) -> None:
    """Name the options that differ from a checkpoint's, but that only another command uses."""
    unused: dict[str, Any] = {}
    for section, kind in SECTIONS.items():
        values = given[section].as_dict()
        names = [name for name in values if name not in used_by(command, section)]
        if command == "predict" and not given["data"]["return_groups"]:
            names.append("groups_key")  # which then serves only the split
        changed = differing(values, {**defaults_of(kind), **saved[section]}, names)
        unused |= {f"--{section}.{name}": value for name, value in changed.items()}
    if given["data"]["path"] is None:
        unused.pop("--data.seed", None)  # which makes the simulated data
    for name, value in record(described(given)).items():
        if value and value != checkpoint.get(RECORD, {}).get(name):
            unused[f"--{name}"] = value["class_path"]
    if command == "predict":
        others = ("return_predictions", "trainer.logger")
        unused |= {f"--{name}": given[name] for name in others if given[name]}
    warn_no_effect(unused, f"`{command}` does not use such options")


def start_anew(checkpoint: Mapping[str, Any], given: Any, saved: Mapping[str, Any]) -> None:
    """Make a new run from a checkpoint train something, and on trials that keep scores honest."""
    model = given["model"]
    if all(model[name] is None for name in ("backbone", "unfreeze_at", "refit_every")):
        model["unfreeze_at"] = 0
        rank_zero_info("The checkpoint's layers are all there is to train, so unfreeze_at is 0.")
    if is_same_recording(checkpoint, given["data"]["path"]):
        data = given["data"].as_dict()
        data["test_path"], old = find_files(absolute(data["test_path"])), dict(saved["data"])
        old["test_path"] = find_files(old.get("test_path"))
        if changed := differing(data, {**data, **old}, SPLIT_OPTIONS):
            warn(
                f"{', '.join(changed)}: the checkpoint was trained on another split of this "
                "recording, so it has seen trials that are now held out. Scores will be too high."
            )
    else:
        earlier = checkpoint.get(TrialsDataModule.__qualname__, {}).get("options", {}).get("path")
        files = [find_files(absolute(given["data"][name])) for name in ("path", "test_path")]
        if seen := sorted({*files[0], *files[1]} & {*find_files(earlier)}):
            warn(
                f"The checkpoint's run has read {seen} too. If it was trained on trials that are "
                "now held out, scores will be too high."
            )
