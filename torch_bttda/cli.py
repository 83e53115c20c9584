"""The `torch-bttda` command. Each subcommand imports only the extra that it needs."""

import importlib
import sys
from collections.abc import Sequence

from torch_bttda import __version__

USAGE = """\
usage: torch-bttda COMMAND [options]

Tensor discriminant decoders for EEG.

commands:
  fit        Train a model on recordings, or without any on simulated data
  validate   Score a checkpoint on validation trials
  test       Score a checkpoint on test trials
  predict    Write a checkpoint's decisions on a recording to a CSV file
  benchmark  Compare decoders on MOABB's data sets

`torch-bttda COMMAND --help` lists a command's options; `--version` gives the version."""


def main(args: Sequence[str] | None = None) -> None:
    """Run the study for `benchmark`, and the Lightning command line for everything else."""
    words = list(sys.argv[1:] if args is None else args)
    if not words:
        sys.exit(USAGE)
    if words[0] in ("-h", "--help", "--version"):
        print(f"torch-bttda {__version__}" if words[0] == "--version" else USAGE)
        return
    is_study = words[0] == "benchmark"
    try:
        command = importlib.import_module(f"torch_bttda.{'study' if is_study else 'lightning'}.cli")
    except ModuleNotFoundError as error:
        sys.exit(str(error))
    command.main(words[1:] if is_study else words)
