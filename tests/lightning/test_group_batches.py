"""The data module's batches with each trial's group."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from lightning_kit import loader, trainer
from scipy.io import savemat
from torch.utils.data import ConcatDataset, DataLoader, Subset

from torch_bttda import simulate
from torch_bttda.cli import main
from torch_bttda.lightning import BTTDAModule, TrialsDataModule
from torch_bttda.lightning.datasets import batch_groups

ERP = simulate.erp(160, 4, 24, amplitude=40.0, target_share=1 / 2)
X, Y = ERP.X.astype(np.float32).reshape(4, 40, 4, 24), ERP.y.reshape(4, 40)
SUBJECT_OF = {trial.tobytes(): subject for subject in range(4) for trial in X[subject]}
STAGES = ("train", "val", "test", "predict")


def save(subject, **variables):
    Path(f"data/s{subject}").mkdir(parents=True, exist_ok=True)
    np.savez(f"data/s{subject}/eeg.npz", X=X[subject], **{"y": Y[subject], **variables})


def groups_of(data, stages=STAGES):
    """Return the one group that each subject's trials come with, whatever the loader."""
    pairs = set()
    for stage in stages:
        for batch in (batches := getattr(data, f"{stage}_dataloader")()):
            trials, _, _ = batch
            subjects = [SUBJECT_OF[trial.numpy().tobytes()] for trial in trials]
            pairs |= set(zip(subjects, batch_groups(batch, batches, None).tolist(), strict=True))
    assert len(pairs) == len(dict(pairs))
    return [group for _, group in sorted(pairs)]


def test_a_file_keeps_its_group_wherever_it_is_and_shares_it_with_no_other():
    for subject in range(4):
        save(subject)
    groups = groups_of(TrialsDataModule(path="data/*/eeg.npz", return_groups=True))
    assert len(set(groups)) == 4 and all(group.startswith("eeg.npz#") for group in groups)
    shutil.move("data", "moved")
    np.savez("moved/s0/eeg.npz", X=X[2], y=Y[2])  # another subject at a known path
    alone = TrialsDataModule(path="moved/s0", return_groups=True)
    assert groups_of(alone, ["predict"]) == [groups[2]]


@pytest.mark.parametrize("kind", ["each trial", "one value", "bytes", "mat", "metadata", "arrays"])
def test_groups_are_the_labels_themselves(kind):
    names = [12, 3, 7, 3] if kind in ("each trial", "mat") else ["é", "b", "a", "b"]
    Path("data").mkdir()
    for subject, name in enumerate(names):
        if kind == "mat":
            savemat(f"data/{subject}.mat", {"X": X[subject], "y": Y[subject], "who": float(name)})
        elif kind == "metadata":
            events = np.c_[100 * np.arange(40), np.zeros(40, int), Y[subject] + 1]
            info, table = mne.create_info(4, 48.0, "eeg"), pd.DataFrame({"who": [name] * 40})
            epochs = mne.EpochsArray(X[subject], info, events, metadata=table, verbose="error")
            epochs.save(f"data/{subject}-epo.fif", verbose="error")
        else:
            value = name.encode() if kind == "bytes" else name
            save(subject, who=[value] * 40 if kind == "each trial" else value)
    given = {"path": "data/**/*.*", "groups_key": "who"}
    if kind == "arrays":
        given = {"X": np.concatenate(X), "y": ERP.y, "groups": np.repeat(names, 40)}
    for stages in (STAGES, ["predict"]):
        found = groups_of(TrialsDataModule(**given, return_groups=True), stages)
        assert found == names and type(found[0]) is type(names[0])


def test_without_the_option_batches_have_no_groups_and_the_split_is_the_same():
    for subject in range(4):
        save(subject)
    plain, grouped = (TrialsDataModule(path="data/*/*", return_groups=on) for on in (False, True))
    for stage in STAGES:
        loaders = [getattr(data, f"{stage}_dataloader")() for data in (plain, grouped)]
        for ours, theirs in zip(*loaders, strict=True):
            assert len(ours) == (1 if stage == "predict" else 2)
            assert all(map(torch.equal, ours, theirs))
            assert batch_groups(ours, loaders[0], None) is None
    assert set(theirs[1].tolist()) == {-1}


def test_groups_are_found_by_key_or_in_a_data_modules_datasets_and_never_guessed():
    own = loader(torch.zeros(3, 2), torch.zeros(3), torch.tensor([5, 6, 5]))
    (batch,) = own
    assert batch_groups(batch, own, None) is None
    assert batch_groups(batch, own, 2).tolist() == [5, 6, 5]
    assert batch_groups({"X": batch[0], "who": list("aba")}, None, "who").tolist() == list("aba")
    with pytest.raises(ValueError, match=r"group_key='who'.*entries \[0, 1, 2\]"):
        batch_groups(batch, own, "who")
    data = TrialsDataModule(ERP.X, ERP.y, groups=np.arange(160) // 40, return_groups=True)
    dataset = data.predict_dataloader().dataset
    joined = DataLoader(ConcatDataset([Subset(dataset, [150, 0]), Subset(dataset, [50])]), 3)
    assert batch_groups(next(iter(joined)), joined, None).tolist() == [3, 0, 1]


def test_groups_that_cannot_serve():
    with pytest.raises(ValueError, match="groups must be given with X"):
        TrialsDataModule(ERP.X, ERP.y, return_groups=True)
    for subject, name in enumerate([1, "1", 2, 3]):
        save(subject, who=name)
    data = TrialsDataModule(path="data/*/*", groups_key="who", return_groups=True)
    with pytest.raises(ValueError, match="text in all files, or numbers in all"):
        data.train_dataloader()


def test_batches_to_predict_cannot_be_scored():
    save(0)
    data, module = TrialsDataModule(path="data/s0", return_groups=True), BTTDAModule()
    trainer().fit(module, data)
    with pytest.raises(ValueError, match="no labels to score"):
        trainer().test(module, data.predict_dataloader(), verbose=False)


@pytest.mark.parametrize("how", ["--data.return_groups=true", "--config=groups.yaml"])
def test_the_command_takes_the_option_and_its_checkpoint_keeps_it(how, monkeypatch):
    for subject in range(4):
        save(subject, who=f"s{subject}")
    Path("groups.yaml").write_text("data:\n  return_groups: true\n")
    seen = []

    def record(self, batch, _):
        seen.extend(batch[2])
        return batch

    monkeypatch.setattr(TrialsDataModule, "on_before_batch_transfer", record)
    main(["fit", how, "--data.path=data/*/*", "--data.groups_key=who", "--trainer.max_epochs=1"])
    assert len(set(seen)) == 3
    seen.clear()
    main(["predict", f"--ckpt_path={next(Path().glob('**/*.ckpt'))}"])
    assert seen == [f"s{row // 40}" for row in range(160)]
