"""What `torch-bttda predict` writes beside the predictions."""

import csv
import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from lightning_kit import trainer
from scipy.io import savemat

from torch_bttda import simulate
from torch_bttda.cli import main
from torch_bttda.lightning import BTTDAModule, TrialsDataModule

ERP = simulate.erp(200, 4, 24, amplitude=60.0, target_share=1 / 2)
X, Y = ERP.X.reshape(5, 40, 4, 24), ERP.y.reshape(5, 40)
RELEASED = ["trial", "label", "probability_0", "probability_1"]


def fit(*words, name="a.ckpt"):
    main(["fit", "--trainer.max_epochs=1", "--model.n_blocks=1", *words])
    next(Path().glob("lightning_logs/**/*.ckpt")).rename(name)


def predict(*words, checkpoint="a.ckpt"):
    main(["predict", f"--ckpt_path={checkpoint}", *words])
    with Path("predictions.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert len(set(header)) == len(header)
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def texts(values):
    return [str(value) for value in np.ravel(values)]


def as_epochs(day, event_id, **metadata):
    codes = np.resize(list(event_id.values()), 2)[Y[day]]
    events, info = (
        np.c_[100 * np.arange(40), np.zeros(40, int), codes],
        mne.create_info(4, 48.0, "eeg"),
    )
    table = pd.DataFrame(metadata) if metadata else None
    return mne.EpochsArray(X[day], info, events, 0.0, event_id, metadata=table, verbose="error")


@pytest.fixture(autouse=True)
def _days(isolated):
    for day in range(4):
        np.savez(f"day{day}", X=X[day], y=Y[day], side=1 - Y[day], run=np.arange(40) // 10)


def test_the_split_is_the_one_that_the_loaders_gave():
    fit("--data.path=day*.npz", "--data.groups_key=run")
    data, split = TrialsDataModule(path="day*.npz", groups_key="run"), {}
    for stage, name in {"train": "train", "val": "validation", "test": "test"}.items():
        for trials, _ in getattr(data, f"{stage}_dataloader")():
            split |= {trial.numpy().tobytes(): name for trial in trials}
    expected = np.array([split.get(x.astype("f").tobytes(), "") for x in ERP.X]).reshape(5, 40)
    table = predict()
    assert list(table) == [*RELEASED, "file", "true_label", "split"]
    assert table["split"] == texts(expected[:4]) and table["true_label"] == texts(Y[:4])

    # A known file under another name, and a new one without labels under a known name.
    shutil.move("day2.npz", "renamed.npz")
    np.savez("day2", X=X[4])
    table = predict("--data.path", "day2.npz", "renamed.npz", "day0.npz")
    assert table["split"] == texts(expected[[4, 2, 0]])
    assert table["true_label"] == [""] * 40 + texts(Y[[2, 0]])
    assert list(predict("--data.path=day2.npz")) == RELEASED


def test_a_checkpoint_of_a_release_knows_only_its_whole_set_of_files():
    fit("--data.path=day*.npz")
    expected, checkpoint = predict()["split"], torch.load("a.ckpt")
    for key in ("recordings", "seen_trials"):
        del checkpoint["TrialsDataModule"][key]
    torch.save(checkpoint, "a.ckpt")
    assert predict()["split"] == expected
    assert "split" not in predict("--data.path", *(f"day{day}.npz" for day in (1, 0, 2, 3)))


def test_training_trials_are_known_in_another_file():
    fit("--data.path=day0.npz")
    expected = [part if part == "train" else "" for part in predict()["split"][:30]]
    np.savez("cropped", X=X[0, :30])
    assert predict("--data.path=cropped.npz")["split"] == expected


def test_a_trial_that_an_earlier_run_learnt_from_is_never_a_test_trial():
    fit("--data.path=day0.npz")
    first = np.array(predict()["split"])
    with pytest.warns(UserWarning, match="another split"):
        fit("--init_from=a.ckpt", "--data.seed=1", name="b.ckpt")
    parts = torch.load("b.ckpt")["TrialsDataModule"]["parts"].numpy()
    assert ((parts == 2) & (first == "train")).any()
    own = np.array(["train", "validation", "test"])[parts]
    assert predict(checkpoint="b.ckpt")["split"] == texts(np.where(first == "train", first, own))
    main(["adapt", "--ckpt_path=a.ckpt", "--data.path=day1.npz"])
    split = predict("--data.path=day[01].npz", checkpoint="adapted.ckpt")["split"]
    assert split == texts(np.where(first == "train", first, "")) + ["train"] * 40


def test_true_labels_are_those_of_the_models_task_and_never_a_guess():
    fit("--data.path=day0.npz", "--data.y_key=side")
    assert predict("--data.path=day1.npz")["true_label"] == texts(1 - Y[1])
    assert predict("--data.path=day1.npz", "--data.y_key=y")["true_label"] == texts(Y[1])
    main(["adapt", "--ckpt_path=a.ckpt", "--data.path=day2.npz", "--unlabelled"])
    table = predict("--data.path=day1.npz", checkpoint="adapted.ckpt")
    assert table["true_label"] == texts(1 - Y[1])
    np.savez("new", X=X[4], y=Y[4])
    assert "true_label" not in predict("--data.path=new.npz")
    with pytest.warns(UserWarning, match="true_label is left empty.*no variable 'sdie'"):
        assert "true_label" not in predict("--data.path=new.npz", "--data.y_key=sdie")

    fit("--data.path=day0.npz")
    np.savez("new", X=X[4], session=np.arange(40) // 20)
    assert "true_label" not in predict("--data.path=new.npz")
    savemat("new.mat", {"X": X[4], "labels": np.r_[np.nan, Y[4, 1:]]})
    assert predict("--data.path=new.mat")["true_label"] == ["", *texts(Y[4, 1:])]


def test_events_are_spelt_as_the_model_spells_them():
    run = trainer()
    run.fit(BTTDAModule(n_blocks=1), TrialsDataModule(as_epochs(0, {"other": 1, "target": 2})))
    run.save_checkpoint("a.ckpt")
    as_epochs(1, {"other": 2, "target": 1}).save("a-epo.fif", verbose="error")
    as_epochs(2, {"1": 1}).save("b-epo.fif", verbose="error")
    table = predict("--data.path=*-epo.fif")
    assert table["true_label"] == texts(Y[1] + 1) + [""] * 40


def test_the_files_own_columns():
    fit("--data.path=day0.npz")
    ids, times = [f"{n:03d}" for n in range(38)] + ["=1+1", 'é, "b"\nc'], np.arange(40) / 8 + 0.01
    written = [*ids[:38], "'=1+1", ids[39]]
    ours = {name: np.arange(40) + n for n, name in enumerate(["trial", "file_trial", "split"])}
    np.savez("new", X=X[4], id=ids, rt=times.astype("f"), who=b"P7", **ours)
    table = predict("--data.path=new.npz", "--columns", "id", "rt", "who", "id", *ours)
    assert list(table)[4:] == ["id", "rt", "who", "file_file_trial", "file_trial", "file_split"]
    assert table["id"] == written and table["who"] == ["P7"] * 40 and table["rt"][0] == "0.01"
    assert table["trial"] == table["file_file_trial"] == texts(ours["trial"])
    assert table["file_trial"] == texts(ours["file_trial"])

    savemat("new.mat", {"X": X[4], "y": Y[4], "data": {"info": np.c_[times, 1e9 + np.arange(40)]}})
    table = predict("--data.path=new.mat", "--columns=data.info[1]")
    assert table["data.info[1]"] == texts(10**9 + np.arange(40))

    epochs = as_epochs(4, {"1": 1}, label=ids, rt=[None, *times[1:]], note=["a", None] * 20)
    epochs.drop([1], verbose="error").save("new-epo.fif", verbose="error")
    Path("predict.yaml").write_text("columns: [label, rt, note]\ndata: {path: new-epo.fif}\n")
    table = predict("--config=predict.yaml")
    assert table["file_label"] == [written[0], *written[2:]] and {*table["label"]} == {"0", "1"}
    assert table["rt"][:2] == ["", "0.26"] and table["note"][:3] == ["a", "a", ""]


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "no variable 'absent'"), ("short", "each of the 40 trials"), ("X", "one value")],
)
def test_a_column_that_cannot_be_copied(name, message):
    fit("--data.path=day0.npz")
    np.savez("new", X=X[4], short=np.arange(39))
    with pytest.raises(SystemExit, match=f"new.npz.*{message}"):
        predict("--data.path=new.npz", f"--columns={name}")
    assert not Path("predictions.csv").exists()
