"""What the command writes besides the model."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_bttda.checks import require
from torch_bttda.data.info import DataInfo
from torch_bttda.io.files import column_reader
from torch_bttda.io.writing import atomic_write, write_csv
from torch_bttda.lightning.checkpoint import is_local
from torch_bttda.lightning.datamodule import recordings_of
from torch_bttda.lightning.options import warn
from torch_bttda.lightning.recordings import RecordingSet

# The parts of a split, by their indices.
SPLITS = dict(enumerate(["train", "validation", "test"]))


class PredictionWriter(Callback):
    """Writes each trial's prediction, and what else is known of the trial.

    Every process predicts all trials, in order. `columns` names the files' own to copy, and
    `state` is the data module's in the checkpoint.
    """

    def __init__(self, path: str, columns: Sequence[str], state: Mapping[str, Any]) -> None:
        require(path.lower().endswith(".csv"), "--output", "a .csv file", path)
        self.path, self.columns, self.state = Path(path).expanduser(), columns, state
        self.probabilities: list[list[float]] = []
        self.facts: dict[str, list[Any]] = {}

    def on_predict_start(self, trainer: Any, pl_module: Any) -> None:
        # A misspelt column is refused before the work, not after it.
        self.facts = self._facts(recordings_of(trainer.datamodule), pl_module.input_info)

    def on_predict_batch_end(  # type: ignore[override]
        self, trainer: Trainer, pl_module: LightningModule, outputs: Tensor, *_: Any
    ) -> None:
        self.probabilities += outputs.tolist()

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            classes, (first, *others) = pl_module.classes_.tolist(), self.facts
            header = [first, "label", *(f"probability_{label}" for label in classes), *others]
            trials = zip(self.probabilities, *self.facts.values(), strict=False)
            rows = ([n, classes[p.index(max(p))], *p, *facts] for p, n, *facts in trials)
            write_csv(self.path, header, rows)
            rank_zero_info(f"Wrote {len(self.probabilities)} predictions to {self.path}")

    def _facts(self, data: RecordingSet, model: DataInfo) -> dict[str, list[Any]]:
        """Return the columns that need no prediction. Those of ours that are empty are left out."""
        recordings, y_key = data.read(labelled=False), data.file_options["y_key"]
        require(
            not (self.columns and data.is_simulated), "--columns", "given with files", self.columns
        )
        # A model that was trained on another column than the usual one is judged by that column.
        key = y_key or self.state.get("options", {}).get("y_key")
        labels: list[Any] = []
        copied: dict[str, list[Any]] = {name: [] for name in self.columns}
        for recording in recordings:
            if recording.path is None:
                labels += recording.labels.tolist()
                continue
            read = column_reader(recording.path, len(recording))
            for name, values in copied.items():
                values.extend(read(name))
            try:
                labels += _true_labels(read(key), model, is_named=y_key is not None)
            except ValueError as error:
                labels += [None] * len(recording)
                if y_key is not None:
                    warn(f"true_label is left empty. {error}")
        ours: dict[str, list[Any]] = {
            "trial": [n for recording in recordings for n in range(len(recording))],
            "file": [r.path for r in recordings for _ in range(len(r)) if len(recordings) > 1],
            "true_label": labels,
            "split": [SPLITS.get(part) for part in data.parts_in(self.state, model)],
        }
        facts = {k: values for k, values in ours.items() if any(v is not None for v in values)}
        for name, values in copied.items():
            header = name
            if name in (*ours, "label") or name.startswith("probability_"):
                while header in copied or header in facts:
                    header = f"file_{header}"
            facts[header] = values
        return facts

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        # Lightning ends the process itself on Ctrl-C, so the command cannot report it.
        if isinstance(exception, KeyboardInterrupt):
            rank_zero_info(f"Interrupted. '{self.path}' was not written.")


def _true_labels(values: list[Any], model: DataInfo, *, is_named: bool) -> list[Any]:
    """Return a file's labels as the model spells them, or nothing if they are of another task."""
    codes = {name: code for name, code in (model.event_id or {}).items() if code in model.classes}
    known = codes | {label: label for label in model.classes}
    if not is_named and known.keys().isdisjoint(values):  # unlabelled epochs still have events
        return [None] * len(values)
    return [known.get(value, value) for value in values]


class ConfigWriter(SaveConfigCallback):
    """Saves a fit's config beside its logs: whole, and never over another file."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        folder = trainer.log_dir  # every process must ask
        if not is_local(folder):
            super().setup(trainer, pl_module, stage)
        elif folder is not None and trainer.is_global_zero:
            text = self.parser.dump(self.config, skip_unset=False)
            for number in itertools.count():
                path = Path(folder, f"config-{number}.yaml" if number else "config.yaml")
                with suppress(FileExistsError):
                    with atomic_write(path, overwrite=False) as draft:
                        draft.write_text(text, encoding="utf-8")
                    return


class RunRecorder(Callback):
    """Adds to each checkpoint what the command knows of the run, and the module does not."""

    def __init__(self, record: dict[str, Any]) -> None:
        self.record = record

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.update(self.record)
