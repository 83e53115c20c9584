"""`torch-bttda benchmark`."""

import argparse
import sys
import textwrap
from dataclasses import asdict
from pathlib import Path

import mne
import yaml
from jsonargparse import ArgumentError, ArgumentParser

from torch_bttda.io.files import read_text
from torch_bttda.study.config import Study
from torch_bttda.study.decoders import decoder_names
from torch_bttda.study.evaluation import Store, evaluate, write_json
from torch_bttda.study.report import caption, write_predictions, write_report, write_table
from torch_bttda.study.subjects import list_subjects


def main(args: list[str]) -> None:
    """Run the study that the arguments describe. Exits with 1 if any part of it failed."""
    try:
        _run(parse(args))
    except (ArgumentError, ValueError, OSError, ModuleNotFoundError) as error:
        sys.exit(f"torch-bttda benchmark: {error}")
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from the last finished score.", file=sys.stderr)
        sys.exit(130)


def parse(args: list[str]) -> Study:
    """Return the checked settings: the defaults, then each `--config`, then the other options."""
    files = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    files.add_argument("--config", action="append", default=[])
    given, options = files.parse_known_args(args)
    parser = ArgumentParser(
        prog="torch-bttda benchmark",
        usage="%(prog)s [--config FILE] [--KEY VALUE ...]",
        description="Any key of the YAML file is also an option, which takes precedence.",
        allow_abbrev=False,
        exit_on_error=False,
    )
    parser.add_class_arguments(Study)
    settings = parser.get_defaults()
    for path in given.config:
        try:
            # jsonargparse would decode the file by the system's locale.
            text = read_text(path)
            if (root := yaml.compose(text, yaml.SafeLoader)) is None:
                raise yaml.YAMLError("It is empty.")
            _refuse_repeats(root)
            settings.update(parser.parse_string(text, defaults=False))
        except (ArgumentError, TypeError, yaml.YAMLError) as error:
            raise ValueError(f"'{path}' is not a valid config. {error}") from error
    settings = parser.parse_args(options, settings)
    # jsonargparse lets None through for any type.
    for key, default in parser.get_defaults().items(branches=True):
        if default is not None and settings.get(key) is None:
            raise ValueError(f"{key} has no value: give it one, or leave the key out.")
    study = Study(**parser.instantiate(settings))
    study.check()
    return study


def _refuse_repeats(node: yaml.Node, depth: int = 0) -> None:
    """Of a key that stands twice, YAML would silently keep the last value."""
    if not isinstance(node, yaml.MappingNode) or depth > 5:
        return
    seen = set()
    for key, value in node.value:
        if str(key.value) in seen:
            raise yaml.YAMLError(f"It has {key.value!r} twice (line {key.start_mark.line + 1}).")
        seen.add(str(key.value))
        _refuse_repeats(value, depth + 1)


def _run(study: Study) -> None:
    decoders, subjects = decoder_names(study), list_subjects(study)
    store = Store(study, decoders)
    with mne.use_log_level("error"):
        finished, failures = evaluate(study, subjects, decoders, store)
    folder = Path(study.output).expanduser()
    scores = [score for own in finished.values() for score in own]
    summary = write_report(folder, scores, failures, decoders)
    write_table(folder / "table.md", summary, caption(study, summary))
    write_predictions(folder / "predictions.csv", finished)
    write_json(folder / "settings.json", {**asdict(study), "versions": store.versions})
    if not summary.empty:
        print(f"\n{textwrap.fill(caption(study, summary), 100)}\n{summary.to_string()}")
    print(f"\nThe results are in {folder}")
    if failures:
        datasets = ", ".join(dict.fromkeys(failure.dataset for failure in failures))
        sys.exit(f"Parts of {datasets} failed: see {folder / 'failures.csv'}")
