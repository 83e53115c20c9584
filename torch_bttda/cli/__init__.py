"""The `torch-bttda` command. Each subcommand imports only the extra that it needs."""

import importlib
import sys
from collections.abc import Sequence

from torch_bttda import __version__
from torch_bttda.checks import needs_extra

USAGE = """\
usage: torch-bttda COMMAND [options]

Tensor discriminant decoders for EEG.

commands:
  fit        Train a model on recordings, or without any on simulated data
  validate   Score a checkpoint on validation trials
  test       Score a checkpoint on test trials
  predict    Write a checkpoint's decisions on a recording to a CSV file
  adapt      Adapt a checkpoint to a new subject or session
  benchmark  Compare decoders on MOABB's data sets

`torch-bttda COMMAND --help` lists a command's options; `--version` gives the version."""
OWN_PARSERS = ("benchmark", "adapt")


def main(args: Sequence[str] | None = None) -> None:
    """Run a command. Those without a parser of their own go to the Lightning command line."""
    words = list(sys.argv[1:] if args is None else args)
    if not words:
        sys.exit(USAGE)
    if words[0] in ("-h", "--help", "--version"):
        print(f"torch-bttda {__version__}" if words[0] == "--version" else USAGE)
        return
    module = words[0] if words[0] in OWN_PARSERS else "train"
    try:
        with needs_extra("moabb" if module == "benchmark" else "lightning"):
            command = importlib.import_module(f"torch_bttda.cli.{module}")
    except ModuleNotFoundError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:  # the imports take seconds
        print("Interrupted before any file was read or written.", file=sys.stderr)
        sys.exit(130)
    command.main(words[1:] if words[0] in OWN_PARSERS else words)
