"""The data module: arrays, epochs, a file or simulated data, split for training."""

import hashlib
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torch_bttda import simulate
from torch_bttda.inputs.epochs import read_trials
from torch_bttda.inputs.files import RecordingFile, read_recording
from torch_bttda.inputs.labels import as_labels, check_classes
from torch_bttda.lightning.description import Description, plain_labels
from torch_bttda.lightning.internals import epochs_done
from torch_bttda.lightning.splits import PARTS, split
from torch_bttda.rules import is_count, is_share, require

FILE_OPTIONS = ("x_key", "y_key", "groups_key", "trial_axis", "channel_axis")


@dataclass(frozen=True, eq=False)
class Part(Dataset[tuple[Tensor, ...]]):
    """Some trials of a recording, each with its class number unless they are to be predicted."""

    X: Tensor
    numbers: Tensor | None
    rows: list[int]
    description: Description
    dtype: torch.dtype

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        X = self.X[self.rows[index]].to(self.dtype)
        return (X,) if self.numbers is None else (X, self.numbers[self.rows[index]])


class TrialsDataModule(LightningDataModule):
    """Labelled trials from arrays, epochs or a file; with none of these, simulated ERPs.

    Batches are `(X, y)`: float32 trials, and each label's place in `classes_`.

    Parameters
    ----------
    X : array of shape (trials, D1, ..., DK), or Epochs, optional
    y : array of shape (trials,), optional
        Labels. For Epochs, the event codes by default.
    groups : array of shape (trials,), optional
        Runs, sessions or subjects, which the split keeps whole. Without them it is stratified.
    path : str, optional
        A recording: .npz, .mat, MNE's -epo.fif or EEGLAB's .set.
    x_key : str, optional
        The file's variable with the trials, where that is ambiguous.
    y_key : str, optional
        The file's variable, or the epochs' metadata column, with the labels.
    groups_key : str, optional
        The variable or metadata column with the groups.
    trial_axis : int, optional
        The axis of the file's array that counts the trials, where that is ambiguous.
    channel_axis : int, optional
        The axis with the channels, if that is not the first of the others.
    val_share : float
        The share of the trials, or of the groups, to validate on.
    test_share : float
        The share to test on.
    batch_size : int
        Trials per batch and process.
    num_workers : int
        Worker processes for each loader.
    seed : int
        Seeds the split, the shuffling and the simulation.
    """

    def __init__(
        self,
        X: Any = None,
        y: Any = None,
        *,
        groups: Any = None,
        path: str | os.PathLike[str] | None = None,
        x_key: str | None = None,
        y_key: str | None = None,
        groups_key: str | None = None,
        trial_axis: int | None = None,
        channel_axis: int | None = None,
        val_share: float = 0.2,
        test_share: float = 0.2,
        batch_size: int = 64,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        shares = (val_share, test_share)
        is_split = all(map(is_share, shares)) and sum(shares) <= 1
        require(is_split, "val_share and test_share", ">= 0, and together at most 1", shares)
        require(is_count(batch_size), "batch_size", "an integer >= 1", batch_size)
        require(seed == 0 or is_count(seed), "seed", "an integer >= 0", seed)
        if X is not None and path is not None:
            raise ValueError("Give X or path, not both.")
        if X is None and (y is not None or groups is not None):
            raise ValueError("y and groups go with X. For a file, give y_key and groups_key.")
        values = (x_key, y_key, groups_key, trial_axis, channel_axis)
        self._file_options: dict[str, Any] = dict(zip(FILE_OPTIONS, values, strict=True))
        if path is None and any(value is not None for value in values):
            raise ValueError(f"{', '.join(FILE_OPTIONS)} describe a file, but no path is given.")
        self.path = None if path is None else str(Path(path).expanduser().absolute())
        self.val_share, self.test_share = float(val_share), float(test_share)
        self.batch_size, self.num_workers, self.seed = int(batch_size), num_workers, int(seed)
        self._is_simulated = X is None and path is None
        self._recording = None if X is None else _from_memory(X, y, groups)
        self._digest: str | None = None
        self._saved: dict[str, Any] | None = None

    @property
    def classes_(self) -> np.ndarray:
        """The sorted labels: a fitted model's, or else the data's."""
        return np.array(self._describe().classes)

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._saved = None
        self._read(labelled=stage != "predict")

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader("train")

    def val_dataloader(self) -> Any:
        is_fitting = self.trainer is not None and self.trainer.state.fn == "fit"
        return [] if is_fitting and not self._rows("val") else self._loader("val")

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._loader("predict")

    def state_dict(self) -> dict[str, Any]:
        if self._saved is not None and not self._is_fitting():
            return self._saved
        names = ("path", "val_share", "test_share", "batch_size", "seed")
        file_options = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in self._file_options.items()
        }
        return {
            "description": asdict(self._describe()),
            "fingerprint": self._fingerprint(),
            "parts": torch.from_numpy(self._parts()),
            "is_simulated": self._is_simulated,
            "options": {**{name: getattr(self, name) for name in names}, **file_options},
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict

    def _read(self, *, labelled: bool) -> RecordingFile:
        known = self._recording
        if self.path is not None and (known is None or (labelled and known.y is None)):
            self._recording = read_recording(self.path, labelled=labelled, **self._file_options)
        elif known is None:
            erp = simulate.erp(seed=self.seed)
            labels = np.array(["nontarget", "target"])[erp.y]
            self._recording = RecordingFile(erp.X, labels, None, erp.sfreq, 0.0, erp.ch_names)
            rank_zero_info(
                f"No recording was given, so the data are simulated: {len(labels)} trials of an "
                "oddball task. Set the data's path to use your own."
            )
        assert self._recording is not None
        return self._recording

    def _labels(self) -> np.ndarray:
        recording = self._read(labelled=True)
        return as_labels(recording.y, len(recording.X))

    def _describe(self) -> Description:
        """Return what a fitted model expects, or else what the data are."""
        module = self.trainer and self.trainer.lightning_module
        if isinstance(fitted := getattr(module, "description", None), Description):
            return fitted
        if self._saved is not None:
            return Description(**self._saved["description"])
        classes, recording = np.unique(self._labels()), self._read(labelled=True)
        check_classes(classes, len(recording.X))
        shape = list(recording.X.shape[1:])
        return Description(
            plain_labels(classes), shape, recording.ch_names, recording.sfreq, recording.tmin
        )

    def _fingerprint(self) -> str:
        if self._digest is None:
            digest = hashlib.sha256()
            for trial in self._read(labelled=True).X:
                digest.update(trial.astype(np.float32).tobytes())
            self._digest = digest.hexdigest()
        return self._digest

    def _is_fitting(self) -> bool:
        return self.trainer is None or self.trainer.state.fn == "fit"

    def _parts(self) -> np.ndarray:
        # The checkpoint's own split keeps its training trials out of any later score.
        if self._saved is not None and self._saved["fingerprint"] == self._fingerprint():
            return np.asarray(self._saved["parts"].cpu())
        y, shares = self._labels(), (self.val_share, self.test_share)
        if 1 in shares:
            return np.full(len(y), 1 + shares.index(1), dtype=np.uint8)
        return split(y, self._read(labelled=True).groups, shares, self.seed)

    def _rows(self, part: str) -> list[int]:
        is_scoring = self._saved is not None and part != "train" and not self._is_fitting()
        if part == "predict" or (
            is_scoring and self._saved and self._saved["fingerprint"] != self._fingerprint()
        ):
            return list(range(len(self._read(labelled=False).X)))
        rows: list[int] = np.flatnonzero(self._parts() == PARTS.index(part)).tolist()
        return rows

    def _loader(self, part: str) -> DataLoader[Any]:
        trainer, description = self.trainer, self._describe()
        recording = self._read(labelled=part != "predict")
        X = torch.from_numpy(description.trials(recording))
        numbers = None if part == "predict" else description.numbers(self._labels())
        if not (rows := self._rows(part)):
            raise ValueError(
                f"The {part} part has none of the {len(X)} trials; val_share is "
                f"{self.val_share:g} and test_share is {self.test_share:g}."
            )
        if not self._is_fitting():
            rank_zero_info(f"Using {len(rows)} of the recording's {len(X)} trials.")
        is_double = trainer is not None and trainer.precision == "64-true"
        dataset = Part(X, numbers, rows, description, torch.float64 if is_double else torch.float32)
        # Every rank evaluates every trial: padded shards would count some twice.
        ranks = (
            (1, 0)
            if trainer is None or part != "train"
            else (trainer.world_size, trainer.global_rank)
        )
        sampler: Any = DistributedSampler(dataset, *ranks, shuffle=part == "train", seed=self.seed)
        if trainer is not None:
            # On a resume, workers fetch their first batches before Lightning sets the epoch.
            sampler.set_epoch(epochs_done(trainer))
        return DataLoader(
            dataset, batch_size=self.batch_size, sampler=sampler, num_workers=self.num_workers
        )


def _from_memory(X: Any, y: Any, groups: Any) -> RecordingFile:
    trials, events, layout = read_trials(X)
    y = events if y is None else y
    known: dict[str, Any] = {k: v for k, v in (layout or {}).items() if k != "n_times"}
    return RecordingFile(
        trials.cpu().numpy(),
        None if y is None else as_labels(y, len(trials)),
        None if groups is None else as_labels(groups, len(trials)),
        **known,
    )
