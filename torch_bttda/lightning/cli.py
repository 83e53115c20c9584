"""`torch-bttda fit`, `validate`, `test` and `predict`."""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch import cli as lightning_cli
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities import rank_zero_info
from torch.multiprocessing.spawn import ProcessRaisedException

from torch_bttda.lightning.checkpoints import read_checkpoint
from torch_bttda.lightning.data import FILE_OPTIONS, TrialsDataModule
from torch_bttda.lightning.internals import OpenCLI, configs_in_any_encoding
from torch_bttda.lightning.module import BTTDAModule
from torch_bttda.lightning.writers import ConfigWriter, PredictionWriter

# What a user's own mistake raises. Anything else is a bug, and keeps its traceback.
MISTAKES = (ValueError, TypeError, OSError, ModuleNotFoundError, MisconfigurationException)
# Advice that does not apply to data in memory, or to how this command calls Lightning.
NOISE = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*`tensorboardX` has been removed",
    ".*LeafSpec",
)


def main(args: list[str]) -> None:
    """Run the command. A user's mistake ends it with one message, and no traceback."""
    try:
        with warnings.catch_warnings():
            for message in NOISE:
                warnings.filterwarnings("ignore", message)
            Command(
                BTTDAModule,
                TrialsDataModule,
                save_config_callback=ConfigWriter,
                trainer_defaults={"max_epochs": 10},
                seed_everything_default=0,
                parser_kwargs={"prog": "torch-bttda"},
                args=args,
                auto_configure_optimizers=False,
                # That would put class paths into the checkpoint; ours has plain values only.
                load_from_checkpoint_support=False,
            )
    except MISTAKES as error:
        sys.exit(f"error: {error}")
    except RuntimeError as error:
        if not str(error).startswith("Early stopping conditioned on metric"):
            raise
        sys.exit(f"error: {error}")
    except ProcessRaisedException as error:
        # A spawned worker's error arrives as text.
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if not kind.endswith(("ValueError", "LoadError", "NotFoundError")):
            raise
        sys.exit(f"error: {message}")


class Command(OpenCLI):
    """Lightning's command line, where a checkpoint supplies the defaults of model and data."""

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})
        parser.add_lightning_class_args(BTTDAModule, "model")
        parser.add_class_arguments(
            TrialsDataModule, "data", skip={"X", "y", "groups"}, sub_configs=True
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_optimizer_args((torch.optim.Optimizer,))
        parser.add_lr_scheduler_args(lightning_cli.LRSchedulerTypeTuple)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.subcommand_parser("predict").add_argument(
            "--output", type=str, default="predictions.csv", help="The CSV file to write."
        )
        with configs_in_any_encoding():
            super().parse_arguments(parser, args)
            command = self.config["subcommand"]
            given = self.config[command]
            if given["ckpt_path"] is None and command != "fit":
                raise ValueError(f"{command} needs a fitted model: give --ckpt_path.")
            if given["ckpt_path"] is not None:
                checkpoint = read_checkpoint(given["ckpt_path"])
                if command == "fit" and "optimizer_states" not in checkpoint:
                    raise ValueError("A fit cannot resume from a checkpoint with only weights.")
                self.subcommand_parser(command).set_defaults(_saved_options(checkpoint, given))
                super().parse_arguments(parser, args)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config[str(self.subcommand)]
        if given.get("optimizer") or given.get("lr_scheduler"):
            # Lightning would build these at once, before the layers have parameters.
            optimizers = partial(_optimizers, self.model, given["optimizer"], given["lr_scheduler"])
            self.model.configure_optimizers = optimizers
        if self.subcommand == "predict":
            kwargs["logger"] = False
        trainer = super().instantiate_trainer(**kwargs)
        if self.subcommand == "predict":
            trainer.callbacks.append(PredictionWriter(given["output"]))  # type: ignore[attr-defined]
        return trainer

    def predict(self, **kwargs: Any) -> None:
        self.trainer.predict(**{**kwargs, "return_predictions": False})

    def after_fit(self) -> None:
        if path := getattr(self.trainer.checkpoint_callback, "best_model_path", None):
            rank_zero_info(f"The checkpoint is {path}")


def _saved_options(checkpoint: dict[str, Any], given: Any) -> dict[str, Any]:
    """Return the options that a checkpoint was trained with, as far as they still apply."""
    saved = checkpoint.get(TrialsDataModule.__qualname__, {})
    data, path = dict(saved.get("options", {})), given["data"]["path"]
    if path is None and data.get("path") is None and not saved.get("is_simulated"):
        raise ValueError("The checkpoint names no recording: give --data.path.")
    if path is not None and str(Path(path).expanduser().absolute()) != data.get("path"):
        data = {name: value for name, value in data.items() if name not in FILE_OPTIONS}
    options = {"model": checkpoint.get("hyper_parameters", {}), "data": data}
    return {
        f"{group}.{name}": value
        for group, values in options.items()
        for name, value in values.items()
        if name in given[group]
    }


def _optimizers(module: BTTDAModule, optimizer: Any, scheduler: Any) -> Any:
    """Build what `--optimizer` and `--lr_scheduler` describe."""
    if optimizer:
        built = lightning_cli.instantiate_class(module.parameters(), optimizer.as_dict())
    else:
        built = BTTDAModule.configure_optimizers(module)
    schedule = scheduler and lightning_cli.instantiate_class(built, scheduler.as_dict())
    return LightningCLI.configure_optimizers(module, built, schedule)
