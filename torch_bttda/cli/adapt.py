"""`torch-bttda adapt`: from a checkpoint and a new recording to a new checkpoint."""

import argparse
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, get_args, get_type_hints

import torch

from torch_bttda.checks import check_rate
from torch_bttda.cli.options import keys_in_files, used_by
from torch_bttda.cli.train import plain_messages
from torch_bttda.data.recording import Recording
from torch_bttda.io.files import absolute
from torch_bttda.io.writing import atomic_write
from torch_bttda.lightning.checkpoint import read_checkpoint
from torch_bttda.lightning.datamodule import FILE_OPTIONS, TrialsDataModule, seen_trials
from torch_bttda.lightning.module import BTTDAModule
from torch_bttda.lightning.recordings import RecordingSet
from torch_bttda.transfer.layers import UNCHANGED, adapt_to_recording, is_unchanged

# What only a resumed run needs. It would not suit the adapted layers.
RUN_STATE = ("optimizer_states", "lr_schedulers", "callbacks")


def main(args: list[str]) -> None:
    """Run the command. A user's mistake ends it with one message, and no traceback."""
    options = vars(_parser().parse_args(args))
    with plain_messages(output := Path(options["output"]).expanduser()):
        if output.exists():
            raise FileExistsError(f"'{output}' exists already. Give another --output.")
        rate = None if options["data.sfreq"] is None else check_rate(options["data.sfreq"])
        checkpoint = read_checkpoint(options["ckpt_path"])
        file_options = {name: options.get(f"data.{name}") for name in FILE_OPTIONS}
        if file_options["y_key"] is None and not options["unlabelled"]:
            file_options |= keys_in_files(checkpoint, options["data.path"], ["y_key"])
        data = RecordingSet(None, absolute(options["data.path"]), None, file_options, rate, 0)
        named = {name: options[f"model.{name}"] for name in ("backbone", "backbone_kwargs")}
        named = {name: value for name, value in named.items() if value is not None}
        labelled = not options["unlabelled"]
        checkpoint = _adapted(options["ckpt_path"], checkpoint, data, named, labelled=labelled)
        with atomic_write(output, overwrite=False) as draft, draft.open("wb") as file:
            torch.save(checkpoint, file)
    n_trials = sum(map(len, data.read(labelled=False)))
    kind = "unlabelled" if options["unlabelled"] else "labelled"
    print(f"Adapted to {n_trials} {kind} trials. The checkpoint is {output}")


def _parser() -> argparse.ArgumentParser:
    about = "Adapt a checkpoint to a new subject or session, and write a new one."
    parser = argparse.ArgumentParser("torch-bttda adapt", description=about, allow_abbrev=False)
    parser.add_argument("--ckpt_path", required=True, help="The checkpoint, which stays as it is.")
    parser.add_argument("--data.path", required=True, nargs="+", help="The new recordings.")
    parser.add_argument("--output", default="adapted.ckpt", help="The new checkpoint.")
    parser.add_argument("--unlabelled", action="store_true", help="Read no labels.")
    parser.add_argument("--model.backbone", help="The checkpoint's, if that is an import path.")
    parser.add_argument("--model.backbone_kwargs", type=json.loads, help="Likewise, as JSON.")
    hints = get_type_hints(TrialsDataModule.__init__)
    for name in used_by("adapt", "data"):
        if name != "path":
            kind = get_args(hints[name])[0]
            parser.add_argument(f"--data.{name}", type=kind, help="As for `torch-bttda fit`.")
    return parser


def _adapted(
    path: str,
    checkpoint: dict[str, Any],
    data: RecordingSet,
    named: dict[str, Any],
    *,
    labelled: bool,
) -> dict[str, Any]:
    module = BTTDAModule.load_from_checkpoint(Path(path).expanduser(), map_location="cpu", **named)
    if module.input_info is None:
        raise ValueError(f"'{path}' holds a model that was never fitted.")
    # Adapting takes care of another unit and of missing channels, which the model then records.
    amplitude = data.read(labelled=labelled)[0].info.amplitude
    info = replace(module.input_info.with_optional_channels(), amplitude=amplitude)
    X = data.trials(info, labelled=labelled).to(next(module.parameters()).dtype)
    y = module.classes_[data.class_indices(info)] if labelled else None
    adapted, info = adapt_to_recording(module, Recording(X, module.input_info, y), labelled)
    if is_unchanged(adapted, module):
        raise ValueError(UNCHANGED)

    checkpoint = {key: value for key, value in checkpoint.items() if key not in RUN_STATE}
    earlier = checkpoint.get(TrialsDataModule.__qualname__, {})
    y_key = (data.file_options if labelled else earlier.get("options", {})).get("y_key")
    # It names no recording, so that a test gets new trials, and warns of these.
    checkpoint[TrialsDataModule.__qualname__] = {
        "description": asdict(info),
        "fingerprint": "",
        **seen_trials(earlier, data.trial_hashes(info) if labelled else None),
        "is_simulated": False,
        "options": {"y_key": y_key},
    }
    return {**checkpoint, "state_dict": adapted.state_dict()}
