"""Reading the command's options, and settling them with a checkpoint's."""

import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import takewhile
from typing import Any

from lightning.pytorch.utilities import rank_zero_info

from torch_bttda.cli.optimizers import RECORD, described, record
from torch_bttda.io.paths import absolute, find_files
from torch_bttda.lightning.datamodule import FILE_OPTIONS, SPLIT_OPTIONS, TrialsDataModule
from torch_bttda.lightning.module import BTTDAModule
from torch_bttda.lightning.options import (
    CALLBACK_OPTIONS,
    OPTIMIZER_OPTIONS,
    defaults_of,
    differing,
    recorded_options,
    warn,
    warn_no_effect,
)

PATH_FLAGS = ("--data.path", "--data.test_path")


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
        own = {*FILE_OPTIONS, "sfreq", "test_path"}
        own |= {"test_share"} if data.get("test_path") else set()
        data = {name: value for name, value in data.items() if name not in own}
    elif given["data"]["test_path"] is not None:
        data.pop("test_share", None)
    model = recorded_options(checkpoint, defaults_of(BTTDAModule))
    if given["ckpt_path"] is None and checkpoint.get(RECORD, {}).get("optimizer"):
        # A new run does not inherit `--optimizer`, whose rate would not suit AdamW.
        model = {name: value for name, value in model.items() if name not in OPTIMIZER_OPTIONS}
    return {
        group: {name: value for name, value in values.items() if name in given[group]}
        for group, values in (("model", model), ("data", data))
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
    model, data = [*OPTIMIZER_OPTIONS, *CALLBACK_OPTIONS, "class_weight"], []
    if command == "predict":
        data = [name for name in (*SPLIT_OPTIONS, "y_key") if name != "test_path"]
        if given["data"]["path"] is None:
            data.remove("seed")  # which makes the simulation
    unused: dict[str, Any] = {}
    for group, kind, names in (("model", BTTDAModule, model), ("data", TrialsDataModule, data)):
        changed = differing(given[group].as_dict(), {**defaults_of(kind), **saved[group]}, names)
        unused |= {f"--{group}.{name}": value for name, value in changed.items()}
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
