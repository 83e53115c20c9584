"""`torch-bttda fit`, `validate`, `test` and `predict`."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch import cli as lightning_cli
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.utilities import rank_zero_info
from torch.multiprocessing.spawn import ProcessRaisedException

from torch_bttda.cli import optimizers, options
from torch_bttda.cli.writers import ConfigWriter, PredictionWriter, RunRecorder
from torch_bttda.io.files import read_text
from torch_bttda.lightning._compat import OpenCLI, configs_in_any_encoding, replaced
from torch_bttda.lightning.checkpoint import is_local, read_checkpoint
from torch_bttda.lightning.datamodule import TrialsDataModule
from torch_bttda.lightning.module import BTTDAModule
from torch_bttda.lightning.options import OPTIMIZER_OPTIONS, defaults_of, differing, warn_no_effect

# What a user's own mistake raises. Anything else is a bug, and keeps its traceback.
MISTAKES = (ValueError, TypeError, OSError, ModuleNotFoundError, MisconfigurationException)
# Advice that does not apply to data in memory, or to how this command calls Lightning.
NOISE = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*`tensorboardX` has been removed",
    ".*LeafSpec",
    "The dirpath has changed",
)
SEED = "seed_everything"
# The flags whose value may be a YAML file.
CONFIG_FLAGS = ("-c", "--config", "--trainer", "--model", "--data", "--optimizer", "--lr_scheduler")


def main(args: list[str]) -> None:
    """Run the command."""
    with plain_messages():
        Command(
            BTTDAModule,
            TrialsDataModule,
            save_config_callback=ConfigWriter,
            trainer_defaults={"max_epochs": 10},
            seed_everything_default=0,
            parser_kwargs={"prog": "torch-bttda"},
            args=options.with_listed_paths(args),
            auto_configure_optimizers=False,
            # That would put class paths into the checkpoint; ours has plain values only.
            load_from_checkpoint_support=False,
        )


@contextmanager
def plain_messages(output: Path | None = None) -> Iterator[None]:
    """Give each warning one line, and end on a user's mistake or on Ctrl-C with one message.

    `output` is the file that the command writes as its last step.
    """
    try:
        with warnings.catch_warnings(), replaced(warnings, formatwarning=_one_line):
            for message in NOISE:
                warnings.filterwarnings("ignore", message)
            yield
    except KeyboardInterrupt as interrupt:
        lost = f"'{output}' was not written." if output else str(interrupt)
        print(f"Interrupted. {lost}".strip(), file=sys.stderr)
        sys.exit(130)  # what shells report for Ctrl-C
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

    checkpoint: dict[str, Any]
    optimizers: dict[str, Any]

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
        self.subcommand_parser("predict").add_argument(
            "--columns",
            type=str,
            nargs="+",
            help="The files' variables or metadata columns to copy into it, such as a trial id.",
        )
        self.subcommand_parser("fit").add_argument(
            "--init_from",
            type=str | None,
            help="A checkpoint whose model starts a new run, where --ckpt_path resumes its run.",
        )
        _check_configs(args)
        with configs_in_any_encoding():
            self._parse(parser, args)
            command = self.config["subcommand"]
            self.checkpoint = _checkpoint(command, self.config[command])
            saved = self.checkpoint and options.saved_options(self.checkpoint, self.config[command])
            if saved:
                defaults = {f"{g}.{k}": v for g, values in saved.items() for k, v in values.items()}
                self.subcommand_parser(command).set_defaults(defaults)
                self._parse(parser, args)
        given = self.config[command]
        if command != "fit":
            options.warn_unused(command, self.checkpoint, given, saved)
        else:
            self._settle_fit(given, saved)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config[str(self.subcommand)]
        if self.subcommand == "predict":
            kwargs["logger"] = False
        if self.subcommand != "fit":  # the callbacks of the checkpoint's run have nothing to do
            warnings.filterwarnings("ignore", "Be aware that when using `ckpt_path`")
        trainer = super().instantiate_trainer(**kwargs)
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if self.subcommand == "predict":
            state = self.checkpoint.get(TrialsDataModule.__qualname__, {})
            callbacks.append(PredictionWriter(given["output"], given["columns"] or (), state))
        if self.subcommand == "fit":
            seed = self.checkpoint.get(SEED) if given["ckpt_path"] else given[SEED]
            record = {optimizers.RECORD: optimizers.record(self.optimizers), SEED: seed}
            callbacks.append(RunRecorder(record))
            if any(self.optimizers.values()):
                # Lightning would build these at once, before the layers have parameters.
                described = (self.optimizers[kind] for kind in optimizers.KINDS)
                self.model.configure_optimizers = partial(optimizers.build, self.model, *described)
        return trainer

    def fit(self, **kwargs: Any) -> None:
        if self.checkpoint and kwargs["ckpt_path"] is None:
            self.model.on_load_checkpoint(self.checkpoint)
            self.model.load_state_dict(self.checkpoint["state_dict"])
            self.datamodule.earlier_state = self.checkpoint.get(TrialsDataModule.__qualname__, {})
        states = self.checkpoint.get("callbacks", {}).values()
        earlier = {_stamp(state.get("best_model_path")) for state in states}
        self.trainer.fit(**kwargs)
        path = getattr(self.trainer.checkpoint_callback, "best_model_path", None)
        if path and _stamp(path) not in earlier:
            rank_zero_info(f"The checkpoint is {path}")
        elif path:
            rank_zero_info("No new checkpoint was written.")

    def predict(self, **kwargs: Any) -> None:
        self.trainer.predict(**{**kwargs, "return_predictions": False})

    def _parse(self, parser: LightningArgumentParser, args: Any) -> None:
        """Parse, and mend or refuse a config's empty section, which wipes out the defaults."""
        super().parse_arguments(parser, args)
        command = self.config["subcommand"]
        given, defaults = self.config[command], self.subcommand_parser(command).get_defaults()
        for section in ("trainer", "model", "data"):
            if given[section] is None:
                raise ValueError(f"The config's section '{section}' is empty: fill or remove it.")
            given[section] = defaults[section].update(given[section])

    def _settle_fit(self, given: Any, saved: dict[str, Any]) -> None:
        """Make the options those that will run."""
        self.optimizers = asked = optimizers.described(given)
        if given["ckpt_path"] is not None:
            self.optimizers = optimizers.on_resume(asked, self.checkpoint)
            if given[SEED] not in (self.seed_everything_default, self.checkpoint.get(SEED)):
                reason = "a resumed run goes on with the checkpoint's random state"
                warn_no_effect({f"--{SEED}": given[SEED]}, reason)
            if not options.is_same_recording(self.checkpoint, given["data"]["path"]):
                rank_zero_info("--ckpt_path resumes a run; --init_from would start a new one.")
        elif self.checkpoint:
            options.start_anew(self.checkpoint, given, saved)
        if not (optimizer := self.optimizers["optimizer"]):
            return
        # The module's options are what a checkpoint records, and what a resume can change.
        model, arguments = given["model"], optimizer["init_args"]
        if not asked["optimizer"] or asked["optimizer"]["class_path"] != optimizer["class_path"]:
            arguments |= {name: model[name] for name in OPTIMIZER_OPTIONS if name in arguments}
            return
        before = defaults_of(BTTDAModule) | saved.get("model", {})
        running = {name: arguments.get(name, 0.0) for name in OPTIMIZER_OPTIONS}
        overruled = differing(differing(model.as_dict(), before, running), running, running)
        warn_no_effect({f"--model.{k}": v for k, v in overruled.items()}, "--optimizer has its own")
        for name, value in running.items():
            model[name] = value


def _check_configs(args: list[str]) -> None:
    """Refuse a config that is not YAML. jsonargparse would not say which file it is."""
    words = [part for word in args for part in (word.split("=", 1) if word[:1] == "-" else [word])]
    for flag, path in pairwise(words):
        if flag in CONFIG_FLAGS and _is_file(path):
            try:
                yaml.compose(read_text(Path(path).expanduser()), yaml.SafeLoader)
            except yaml.YAMLError as error:
                cause = str(error).splitlines()[0]
                if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
                    cause = f"{error.problem}, in line {error.problem_mark.line + 1}"
                raise ValueError(f"'{path}' is not valid YAML: {cause}.") from error


def _is_file(text: str) -> bool:
    with suppress(OSError, RuntimeError):  # YAML on the command line may be too long for a name
        return Path(text).expanduser().is_file()
    return False


def _checkpoint(command: str, given: Any) -> dict[str, Any]:
    """Return the checkpoint that the command starts from; it is empty if there is none."""
    resumed, start = given["ckpt_path"], given.get("init_from")
    if resumed is None and command != "fit":
        raise ValueError(f"{command} needs a fitted model: give --ckpt_path.")
    if resumed is not None and start is not None:
        # The saved config of a new run has init_from, and must serve to resume that run.
        warn_no_effect({"--init_from": start}, "--ckpt_path resumes a run that has started")
    if given["weights_only"] is False:
        warn_no_effect({"--weights_only": False}, "the command never unpickles a checkpoint")
    if resumed is None:
        return {} if start is None else read_checkpoint(start)
    checkpoint = read_checkpoint(resumed)
    if command == "fit" and "optimizer_states" not in checkpoint:
        raise ValueError(
            "A fit cannot resume from a checkpoint with only weights. --init_from starts a new run."
        )
    return checkpoint


def _stamp(path: str | None) -> tuple[str | None, int | None]:
    """Return what tells a checkpoint file from a later one of the same name."""
    if path and is_local(path) and Path(path).is_file():
        return path, Path(path).stat().st_mtime_ns
    return path, None


def _one_line(message: Warning | str, *_: Any, **__: Any) -> str:
    return f"warning: {message}\n"
