"""The `torch-bttda` command. Each subcommand imports only the extra that it needs."""

import importlib
import sys
from collections.abc import Sequence


def main(args: Sequence[str] | None = None) -> None:
    """Run the study for `benchmark`, and the Lightning command line for everything else."""
    words = list(sys.argv[1:] if args is None else args)
    is_study = words[:1] == ["benchmark"]
    try:
        command = importlib.import_module(f"torch_bttda.{'study' if is_study else 'lightning'}.cli")
    except ModuleNotFoundError as error:
        sys.exit(str(error))
    command.main(words[1:] if is_study else words)
