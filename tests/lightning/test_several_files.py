"""Several recordings in one data module, and what epochs say about their events."""

import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
import torch
from lightning_kit import trainer

from torch_bttda import simulate
from torch_bttda.lightning import BTTDAModule, TrialsDataModule

ERP = simulate.erp(240, 4, 24, amplitude=40.0, target_share=1 / 3)
X, NAMES = ERP.X.reshape(4, 60, 4, 24), np.array(ERP.ch_names)
Y = np.array(["other", "target"])[ERP.y].reshape(4, 60)
FOLDER = "été [1]"


def save(day, order=(0, 1, 2, 3), **changes):
    order = list(order)
    held = {"X": X[day][:, order], "y": Y[day], "ch_names": NAMES[order], "sfreq": 48.0} | changes
    np.savez(f"{FOLDER}/day{day}", **{k: v for k, v in held.items() if v is not None})


@pytest.fixture(autouse=True)
def _days(isolated):
    Path(FOLDER).mkdir()
    for day in range(4):
        save(day, np.roll(range(4), day))
    for name in ("notes.txt", "._day0.npz"):
        Path(FOLDER, name).write_text("no recording")


def days(data):
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    return [sorted({row // 60 for row in loader.dataset.rows}) for loader in loaders]


def as_epochs(day, event_id):
    events = np.c_[100 * np.arange(60), np.zeros(60, int), [event_id[name] for name in Y[day]]]
    info = mne.create_info(ERP.ch_names, 48.0, "eeg")
    return mne.EpochsArray(X[day], info, events, 0.0, event_id, verbose="error")


@pytest.mark.parametrize(
    "path", [FOLDER, f"{FOLDER}/*", "**/day?.npz", [f"{FOLDER}/day0.npz", Path(FOLDER)]], ids=str
)
def test_files_are_groups_with_channels_matched_by_name(path):
    data = TrialsDataModule(path=path)
    assert [Path(file).name for file in data.files_] == [f"day{day}.npz" for day in range(4)]
    trials, numbers = map(torch.cat, zip(*data.test_dataloader(), strict=True))
    train, (val,), (test,) = days(data)
    assert sorted([*train, val, test]) == [0, 1, 2, 3]
    np.testing.assert_allclose(trials, X[test], rtol=1e-6)
    assert data.classes_[numbers].tolist() == Y[test].tolist()


def test_files_are_held_out_and_the_checkpoint_knows_which_it_has_seen():
    data, run = TrialsDataModule(path=FOLDER, test_path=f"{FOLDER}/day[12].npz"), trainer()
    train, val, test = days(data)
    assert test == [1, 2] and sorted(train + val) == [0, 3]
    run.fit(BTTDAModule(), data)
    run.save_checkpoint("a.ckpt")

    def rows(**options):
        run = trainer()
        run.test(BTTDAModule(), TrialsDataModule(**options), "a.ckpt", verbose=False)
        return run.test_dataloaders.dataset.rows

    assert rows(path=FOLDER) == list(range(60, 180))
    seen, unseen = f"{FOLDER}/day{train[0]}.npz", f"{FOLDER}/day1.npz"
    assert rows(path=seen, test_path=unseen) == list(range(60, 120))
    with pytest.warns(UserWarning, match=f"was trained on trials of .'day{train[0]}.npz'"):
        assert rows(path=seen) == list(range(60))


def test_too_few_files_for_whole_ones_in_every_part():
    with pytest.warns(UserWarning, match="validation trials are drawn from the training files"):
        train, val, test = days(TrialsDataModule(path=f"{FOLDER}/day[01].npz"))
    assert train == val and sorted(train + test) == [0, 1]
    for day, label in enumerate(["left", "right"]):
        save(day, y=[label] * 60)
    with pytest.warns(UserWarning, match="split whatever their file"):
        assert days(TrialsDataModule(path=f"{FOLDER}/day[01].npz")) == [[0, 1]] * 3


def test_groups_key_joins_files():
    for day in range(4):
        save(day, subject=[min(day, 2)] * 60)
    assert [2, 3] in days(TrialsDataModule(path=FOLDER, groups_key="subject"))


def test_only_the_channels_of_all_files_are_used():
    save(2, order=(3, 0, 1))
    with pytest.warns(UserWarning, match=f"3 channels.*day2.npz': .'{NAMES[2]}'"):
        trials = TrialsDataModule(path=FOLDER).train_dataloader().dataset.X
    np.testing.assert_array_equal(trials, ERP.X[:, [0, 1, 3]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ch_names": None}, "day2.npz'] name no channels"),
        ({"X": 1e-6 * X[2]}, "day2.npz' are about 1e-06 times as large"),
        ({"y": np.char.upper(Y[2])}, "No file has all the labels"),
    ],
)
def test_files_that_may_not_agree(changes, message):
    save(2, **changes)
    with pytest.warns(UserWarning, match=message):
        TrialsDataModule(path=FOLDER, val_share=0, test_share=0).train_dataloader()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sfreq": 50.0}, "day2.npz.*sampling rate, 48 Hz"),
        ({"X": X[2][..., :20]}, "day2.npz.*shape"),
        ({"X": X[2].swapaxes(1, 2)}, "day2.npz.*channel_axis"),
        ({"ch_names": list("abcd")}, "no channel name in common"),
        ({"y": np.arange(60) % 2}, "text in all files, or numbers in all"),
    ],
)
def test_files_that_do_not_agree(changes, message):
    save(2, **changes)
    with pytest.raises(ValueError, match=message):
        TrialsDataModule(path=FOLDER).train_dataloader()


def test_paths_that_cannot_serve():
    Path("empty").mkdir()
    shutil.copy(f"{FOLDER}/day0.npz", "copy.npz")
    for options, message in [
        ({"path": "empty"}, "no recording in the folder"),
        ({"path": "night*.npz"}, "no recording that matches"),
        ({"path": []}, "at least one"),
        ({"path": FOLDER, "test_path": "copy.npz"}, "hold the same trials"),
        ({"path": FOLDER, "test_path": FOLDER}, "none is left to train on"),
        ({"test_path": FOLDER}, "no path is given"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            TrialsDataModule(**options).train_dataloader()


@pytest.mark.parametrize("fit_on", ["epochs", "file"])
def test_events_are_followed_by_name_when_their_codes_differ(fit_on):
    first, later = as_epochs(0, {"other": 1, "target": 2}), as_epochs(1, {"target": 1, "other": 2})
    for name, epochs in (("first", first), ("later", later)):
        epochs.save(f"{name}-epo.fif", fmt="double", verbose="error")
    data = TrialsDataModule(first) if fit_on == "epochs" else TrialsDataModule(path="first-epo.fif")
    run = trainer()
    run.fit(BTTDAModule(), data)
    run.save_checkpoint("a.ckpt")
    module = BTTDAModule.load_from_checkpoint("a.ckpt")
    assert module.classes_.tolist() == ([1, 2] if fit_on == "epochs" else ["other", "target"])
    right = (module(torch.from_numpy(X[1])).argmax(1).numpy() == (Y[1] == "target")).mean()
    for data in (TrialsDataModule(later), TrialsDataModule(path="later-epo.fif")):
        (scores,) = trainer().test(module, data, "a.ckpt", verbose=False)
        assert scores["test_accuracy"] == pytest.approx(right) and right > 0.8
    if fit_on == "epochs":
        with pytest.warns(UserWarning, match="leave it out to follow the names"):
            trainer().test(module, TrialsDataModule(later, later.events[:, 2]), verbose=False)
