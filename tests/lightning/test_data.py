"""The data module: sources, splits, and new recordings for a fitted model."""

import mne
import numpy as np
import pytest
import scipy.io
import torch
from lightning_kit import Users, decoder, trainer
from recordings import recording_path

from torch_bttda import simulate
from torch_bttda.lightning import BTTDAModule, FitLayers, TrialsDataModule

ERP = simulate.erp(120, 5, 24, amplitude=25.0, target_share=1 / 3)
NAMES = np.array(["other", "target"])[ERP.y]


def as_epochs(X=ERP.X, sfreq=48.0, tmin=0.0):
    events = np.c_[100 * np.arange(len(X)), 0 * ERP.y, ERP.y + 1]
    info = mne.create_info(ERP.ch_names, sfreq, "eeg")
    return mne.EpochsArray(X, info, events, tmin, {"other": 1, "target": 2}, verbose="error")


def read(loader):
    return [torch.cat(column) for column in zip(*loader, strict=True)]


def numbered(y, **options):
    """Return the trial numbers of the three parts."""
    data = TrialsDataModule(np.arange(len(y))[:, None], y, **options)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    return [read(loader)[0].flatten().long().numpy() for loader in loaders]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, run = tmp_path_factory.mktemp("saved") / "a.ckpt", trainer()
    run.fit(BTTDAModule(), TrialsDataModule(as_epochs(), NAMES, seed=3))
    run.save_checkpoint(path)
    return path


def test_a_stratified_split_gives_rare_targets_to_every_part():
    y = np.arange(200) % 50 == 0
    parts = numbered(y)
    assert sorted(np.concatenate(parts)) == list(range(200))
    assert [(len(rows), y[rows].sum()) for rows in parts] == [(120, 2), (40, 1), (40, 1)]
    assert set(numbered(y)[1]) == set(parts[1]) != set(numbered(y, seed=1)[1])


@pytest.mark.parametrize("seed", range(4))
def test_a_grouped_split_keeps_groups_whole_and_every_class(seed):
    groups = np.repeat(list("abcdefghij"), 10)
    y = (np.arange(100) % 2) * (groups < "e")
    parts = numbered(y, groups=groups, seed=seed)
    assert [len(set(groups[rows])) for rows in parts] == [6, 2, 2]
    assert [len(rows) for rows in parts] == [60, 20, 20]
    assert all(set(y[rows]) == {0, 1} for rows in parts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.arange(120) < 2}, "class True is too small"),
        ({"y": ERP.y, "groups": np.arange(120) // 60}, "2 groups"),
        ({"y": ERP.y, "val_share": 0.6, "test_share": 0.6}, "together at most 1"),
        ({"y": ERP.y, "path": "a.npz"}, "not both"),
        ({"y": ERP.y, "groups_key": "run"}, "no path"),
        ({"y": ERP.y, "batch_size": 0}, "batch_size"),
        ({"y": 0 * ERP.y}, "one class"),
        ({}, "y is None"),
    ],
)
def test_what_cannot_be_split(options, message):
    with pytest.raises(ValueError, match=message):
        TrialsDataModule(ERP.X, **options).train_dataloader()


@pytest.mark.filterwarnings("ignore:Total length of `list` across ranks is zero")
def test_training_on_every_trial():
    data, run = TrialsDataModule(ERP.X, ERP.y, val_share=0, test_share=0), trainer()
    run.fit(BTTDAModule(), data)
    assert len(run.train_dataloader.dataset) == 120
    with pytest.raises(ValueError, match="test_share is 0"):
        run.test(run.lightning_module, data)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a-epo.fif", "a.set"])
def test_files_give_the_same_trials(name, tmp_path):
    path, options = tmp_path / "mes données" / name, {}
    path.parent.mkdir()
    if name == "a.npz":
        np.savez(path, X=ERP.X, y=NAMES)
    elif name == "a.mat":
        both = {"eeg": ERP.X.T, "eog": ERP.X.T, "kind": NAMES.astype(object), "run": ERP.y}
        scipy.io.savemat(path, both)
        options = {"x_key": "eeg", "y_key": "kind", "trial_axis": 2, "channel_axis": 1}
    elif name == "a.set":
        as_epochs().export(path, verbose="error")
    else:
        as_epochs().save(path, verbose="error")
    data = TrialsDataModule(path=path, **options)
    assert data.classes_.tolist() == ["other", "target"]
    expected = read(TrialsDataModule(ERP.X, NAMES).test_dataloader())
    torch.testing.assert_close(read(data.test_dataloader()), expected)


def test_groups_from_a_file(tmp_path):
    np.savez(tmp_path / "a.npz", X=ERP.X, y=ERP.y, run=np.arange(120) // 40)
    data = TrialsDataModule(path=tmp_path / "a.npz", groups_key="run")
    assert data.test_dataloader().dataset.rows in np.arange(120).reshape(3, 40).tolist()


def test_channels_are_saved_and_matched_by_name(saved):
    module = BTTDAModule.load_from_checkpoint(saved)
    assert module.ch_names_ == ERP.ch_names
    shuffled = as_epochs().reorder_channels(ERP.ch_names[::-1])
    P = torch.cat(trainer().predict(module, TrialsDataModule(shuffled)))
    torch.testing.assert_close(P.float(), module(torch.from_numpy(ERP.X).float()).softmax(1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (as_epochs().drop_channels("Cz"), NAMES), r"\['Cz'\] are missing"),
        (lambda: (as_epochs(sfreq=64.0), NAMES), "sampling rate, 48 Hz"),
        (lambda: (as_epochs(tmin=-0.25), NAMES), "time window"),
        (lambda: (ERP.X.swapaxes(1, 2), NAMES), "swapped"),
        (lambda: (ERP.X, ERP.y), r"knows the labels \['other', 'target'\]"),
    ],
)
def test_recordings_that_do_not_match_the_model(arguments, message, saved):
    with pytest.raises(ValueError, match=message):
        trainer().test(BTTDAModule(), TrialsDataModule(*arguments()), ckpt_path=saved)


def test_a_checkpoint_is_scored_on_its_held_out_trials_or_on_all_new_ones(saved):
    def rows(X):
        run = trainer()
        run.test(BTTDAModule(), TrialsDataModule(X, NAMES), ckpt_path=saved, verbose=False)
        return run.test_dataloaders.dataset.rows

    assert rows(ERP.X) == TrialsDataModule(ERP.X, NAMES, seed=3).test_dataloader().dataset.rows
    assert rows(ERP.X[::-1] + 1) == list(range(120))


@pytest.mark.filterwarnings("ignore:You passed in a `val_dataloader` but have no")
def test_a_users_module_gets_class_numbers():
    module = Users(decoder())
    trainer(FitLayers()).fit(module, TrialsDataModule(ERP.X, NAMES))
    decisions = module.net(torch.from_numpy(ERP.X)).argmax(1).numpy()
    assert (decisions == ERP.y).mean() > 0.85


def test_a_real_recording():
    data, run = TrialsDataModule(path=recording_path("erp/bi2012/s01")), trainer()
    run.fit(BTTDAModule(toeplitz=(-1,)), data)
    assert run.test(run.lightning_module, data, verbose=False)[0]["test_auc"] > 0.8
