"""The data module: arrays, epochs, files or simulated data, split for training."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch.utils.data import DataLoader, DistributedSampler

from torch_bttda.checks import check_rate, is_count, is_share, plain, require
from torch_bttda.data.info import DataInfo
from torch_bttda.data.labels import as_labels
from torch_bttda.io.files import Paths, absolute
from torch_bttda.io.reading import as_recording
from torch_bttda.lightning._compat import DataModule, epochs_done
from torch_bttda.lightning.datasets import TrialsDataset
from torch_bttda.lightning.options import (
    RemembersGiven,
    defaults_of,
    differing,
    listed,
    warn,
    warn_no_effect,
)
from torch_bttda.lightning.recordings import RecordingSet
from torch_bttda.lightning.splits import PARTS

FILE_OPTIONS = ("x_key", "y_key", "groups_key", "trial_axis", "channel_axis")
SPLIT_OPTIONS = ("val_share", "test_share", "test_path", "groups_key", "seed")


def seen_trials(state: dict[str, Any], new: torch.Tensor | None = None) -> dict[str, Any]:
    """Return the entries of a data module's state that say which trials a model has learnt from.

    "seen_trials" has their `trial_hashes`, with any `new` ones. Formats 1 and 2 kept only the
    hashes of whole recordings, which "trained_on" passes on.
    """
    none = torch.zeros(0, dtype=torch.long, device="cpu")
    hashes = torch.cat([state.get("seen_trials", none).cpu(), none if new is None else new])
    recordings = state.get("trained_on", [state["fingerprint"]] if state else [])
    return {"trained_on": recordings, "seen_trials": hashes.unique()}


class TrialsDataModule(DataModule, RemembersGiven):
    """Labelled trials from arrays, epochs or files; with none of these, simulated ones.

    Batches are `(X, y)`: float32 trials, and each label's index in `classes_`. With
    `return_groups` they are `(X, y, group)`.

    Parameters
    ----------
    X : array of shape (trials, D1, ..., DK), or Epochs, optional
    y : array of shape (trials,), optional
        Labels. For Epochs, the event codes by default, which a fitted model reads by name.
    groups : array of shape (trials,), optional
        Runs, sessions or subjects, which the split keeps whole. Without them it is stratified.
    path : str or list of str, optional
        Recordings (.npz, .mat, MNE's -epo.fif or EEGLAB's .set): files, folders or patterns such
        as 'day*.npz'. Channels are matched by name, and without groups_key each file is a group.
    test_path : str or list of str, optional
        Recordings to hold out whole for the test, in place of test_share. They may be among path's.
    sfreq : float, optional
        The sampling rate in Hz, for data that do not tell it.
    x_key : str, optional
        The file's variable with the trials, where that is ambiguous.
    y_key : str, optional
        The file's variable, or the epochs' metadata column, with the labels. 'name[0]' is the
        first column of a table.
    groups_key : str, optional
        The variable or metadata column with the groups. A variable may have one value for its file.
    return_groups : bool
        Whether batches are (X, y, group), so that a model can align each subject. The group is the
        trial's value of groups or groups_key, or else stands for its file. For prediction, y is -1.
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
        path: Paths | None = None,
        test_path: Paths | None = None,
        sfreq: float | None = None,
        x_key: str | None = None,
        y_key: str | None = None,
        groups_key: str | None = None,
        return_groups: bool = False,
        trial_axis: int | None = None,
        channel_axis: int | None = None,
        val_share: float = 0.2,
        test_share: float = 0.2,
        batch_size: int = 64,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if test_path is not None:
            if test_share not in (0, defaults_of(TrialsDataModule)["test_share"]):
                warn_no_effect({"test_share": test_share}, "test_path names the test's trials")
            test_share = 0.0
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
        file_options = dict(zip(FILE_OPTIONS, values, strict=True))
        if path is None and any(value is not None for value in values):
            raise ValueError(f"{', '.join(FILE_OPTIONS)} describe a file, but no path is given.")
        if path is None and test_path is not None:
            raise ValueError("test_path holds files out of a fit on path, but no path is given.")
        require(return_groups in (True, False), "return_groups", "True or False", return_groups)
        self.return_groups = bool(return_groups)
        self.path, self.test_path = absolute(path), absolute(test_path)
        self.sfreq = None if sfreq is None else check_rate(sfreq)
        self.val_share, self.test_share = float(val_share), float(test_share)
        self.batch_size, self.num_workers, self.seed = int(batch_size), num_workers, int(seed)
        in_memory = None if X is None else as_recording(X, y, groups=groups)
        if in_memory is not None and return_groups:
            require(groups is not None, "groups", "given with X and return_groups", groups)
            in_memory = replace(in_memory, groups=as_labels(groups, len(in_memory)))
        self._recordings = RecordingSet(
            in_memory, self.path, self.test_path, file_options, self.sfreq, self.seed, return_groups
        )
        self._saved: dict[str, Any] | None = None
        # The data module's state in the checkpoint that a new run starts from, if there is one.
        self.earlier_state: dict[str, Any] = {}

    @property
    def classes_(self) -> np.ndarray:
        """The sorted labels: a fitted model's, or else the data's."""
        return np.array(self._info().classes)

    @property
    def files_(self) -> dict[str, int]:
        """The files that are read, in the order of their trials, and how many each has."""
        return {s.path: len(s) for s in self._data().read(labelled=False) if s.path}

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._saved = None
        self._data().read(labelled=stage != "predict")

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
        data, parts = self._data(), self._parts()
        earlier = self._saved or self.earlier_state
        return {
            "description": asdict(self._info()),
            "fingerprint": data.fingerprint(),
            **seen_trials(earlier, data.trial_hashes(self._info())[parts == 0]),
            "parts": torch.from_numpy(parts),
            "is_simulated": data.is_simulated,
            "options": self._options_in_force(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict
        if self.trainer is None or self.trainer.state.fn == "predict":
            return
        own, saved = self._options(), state_dict["options"]
        changed = differing(own, saved, self.given_options & self._only_for_split())
        if self._has_saved_split():
            theirs = listed({name: saved.get(name) for name in changed})
            warn_no_effect(changed, f"these trials keep the checkpoint's split, made with {theirs}")
        elif not self._is_fitting():
            ignored = differing(changed, defaults_of(TrialsDataModule), {*changed} - {"test_path"})
            # A share of 0 or 1 asks for no more than is done, and a seed also makes a simulation.
            ignored = {k: v for k, v in ignored.items() if not ("share" in k and v in (0, 1))}
            if self._data().is_simulated:
                ignored.pop("seed", None)
            warn_no_effect(ignored, "a checkpoint is scored on all trials of a new recording")

    def _data(self) -> RecordingSet:
        module = self.trainer and self.trainer.lightning_module
        self._recordings.simulate_for(getattr(module, "hparams", {}).get("paradigm"))
        return self._recordings

    def _options(self) -> dict[str, Any]:
        names = ("sfreq", "return_groups", "val_share", "test_share", "batch_size", "seed")
        options = {**{name: getattr(self, name) for name in names}, **self._data().options()}
        return {name: plain(name, value) for name, value in options.items()}

    def _options_in_force(self) -> dict[str, Any]:
        if self._saved is None or not self._has_saved_split():
            return self._options()
        saved = self._saved["options"]
        return self._options() | {name: saved.get(name) for name in self._only_for_split()}

    def _only_for_split(self) -> set[str]:
        """Return the options that have no effect where a checkpoint's split is kept."""
        return {*SPLIT_OPTIONS} - ({"groups_key"} if self.return_groups else set())

    def _info(self) -> DataInfo:
        """Return what a fitted model expects, or else what the data are."""
        module = self.trainer and self.trainer.lightning_module
        if isinstance(fitted := getattr(module, "input_info", None), DataInfo):
            return fitted
        if self._saved is not None:
            return DataInfo(**self._saved["description"])
        return self._data().info()

    def _is_fitting(self) -> bool:
        return self.trainer is None or self.trainer.state.fn == "fit"

    def _has_saved_split(self) -> bool:
        return self._saved is not None and self._saved["fingerprint"] == self._data().fingerprint()

    def _parts(self) -> np.ndarray:
        # The checkpoint's own split keeps its training trials out of any later score.
        if self._saved is not None and self._has_saved_split():
            return np.asarray(self._saved["parts"].cpu())
        return self._data().split(self._info(), (self.val_share, self.test_share), self.seed)

    def _rows(self, part: str) -> list[int]:
        if part == "predict":
            return list(range(sum(map(len, self._data().read(labelled=False)))))
        is_scoring = part != "train" and not self._is_fitting()
        if self._saved is None or not is_scoring or self._has_saved_split():
            chosen = self._parts() == PARTS.index(part)
        else:
            held = self._data().held_out()
            chosen = held if part == "test" and held.any() else ~held
        if self._saved is not None and is_scoring:
            self._warn_if_seen(seen_trials(self._saved), chosen)
        rows: list[int] = np.flatnonzero(chosen).tolist()
        return rows

    def _warn_if_seen(self, seen: dict[str, Any], chosen: np.ndarray) -> None:
        """Warn if the model has learnt from any of the `chosen` trials, which are to be scored."""
        data = self._data()
        is_seen = torch.isin(data.trial_hashes(self._info()), seen["seen_trials"]).numpy()
        files = data.digests(chosen & is_seen)
        if not self._has_saved_split():
            files |= {k: v for k, v in data.digests(chosen).items() if k in seen["trained_on"]}
        if files:
            names = [Path(path).name if path else "X" for path in files.values()]
            warn(f"The checkpoint was trained on trials of {names}: the scores are too high.")

    def _loader(self, part: str) -> DataLoader[Any]:
        trainer, info, data = self.trainer, self._info(), self._data()
        X = data.trials(info, labelled=part != "predict")
        y = None if part == "predict" else torch.from_numpy(data.class_indices(info))
        if not (rows := self._rows(part)):
            raise ValueError(
                f"The {part} part has none of the {len(X)} trials; val_share is "
                f"{self.val_share:g} and test_share is {self.test_share:g}."
            )
        if not self._is_fitting():
            rank_zero_info(f"Using {len(rows)} of the {len(X)} trials{data.origin(rows)}.")
        is_double = trainer is not None and trainer.precision == "64-true"
        dtype = torch.float64 if is_double else torch.float32
        groups = data.group_labels() if self.return_groups else None
        dataset = TrialsDataset(X, y, rows, info, dtype, groups)
        # Every process evaluates every trial: padded shards would count some twice.
        processes, seed = (1, 0), self.seed
        if trainer is not None and part == "train":
            processes, seed = (
                (trainer.world_size, trainer.global_rank),
                self._options_in_force()["seed"],
            )
        sampler: Any = DistributedSampler(dataset, *processes, shuffle=part == "train", seed=seed)
        if trainer is not None:
            # On a resume, workers fetch their first batches before Lightning sets the epoch.
            sampler.set_epoch(epochs_done(trainer))
        return DataLoader(
            dataset, batch_size=self.batch_size, sampler=sampler, num_workers=self.num_workers
        )
