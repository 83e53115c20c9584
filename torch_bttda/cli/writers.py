"""What the command writes besides the model."""

import itertools
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.cli import SaveConfigCallback
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from torch_bttda.checks import require
from torch_bttda.io.writing import atomic_write, write_csv
from torch_bttda.lightning.checkpoint import is_local


class PredictionWriter(Callback):
    """Writes each trial's label and probabilities. Every process predicts all trials, in order."""

    def __init__(self, path: str) -> None:
        require(path.lower().endswith(".csv"), "--output", "a .csv file", path)
        self.path = Path(path).expanduser()
        self.probabilities: list[list[float]] = []

    def on_predict_batch_end(  # type: ignore[override]
        self, trainer: Trainer, pl_module: LightningModule, outputs: Tensor, *_: Any
    ) -> None:
        self.probabilities += outputs.tolist()

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            classes, files = pl_module.classes_.tolist(), trainer.datamodule.files_  # type: ignore[attr-defined]
            header = ["trial", "label", *(f"probability_{label}" for label in classes)]
            rows = [[n, classes[p.index(max(p))], *p] for n, p in enumerate(self.probabilities)]
            if len(files) > 1:
                places = ((n, file) for file, count in files.items() for n in range(count))
                header.append("file")
                rows = [[n, *row[1:], file] for row, (n, file) in zip(rows, places, strict=False)]
            write_csv(self.path, header, rows)
            rank_zero_info(f"Wrote {len(self.probabilities)} predictions to {self.path}")

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        # Lightning ends the process itself on Ctrl-C, so the command cannot report it.
        if isinstance(exception, KeyboardInterrupt):
            rank_zero_info(f"Interrupted. '{self.path}' was not written.")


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
