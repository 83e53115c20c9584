"""The `torch-bttda` command, its configs, and the same as scripts."""

import csv
import logging
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning_kit import ROOT, python
from processes import run_in_new_process

from torch_bttda import simulate
from torch_bttda.cli import main
from torch_bttda.lightning import BTTDAModule

ERP = simulate.erp(150, 5, 32, amplitude=25.0, target_share=1 / 3)
LABELS = np.array(["=A1", "cible, é"])[ERP.y]


def command(*words):
    main([str(word) for word in words])


def only_checkpoint(folder="."):
    (path,) = Path(folder).glob("lightning_logs/*/checkpoints/*.ckpt")
    return path


def table(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def accuracy(module, rows=slice(None), X=ERP.X, labels=LABELS):
    decisions = module.eval()(torch.from_numpy(X[rows]).float()).argmax(1).numpy()
    return (module.classes_[decisions] == labels[rows]).mean()


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("mes données") / "séance 1.npz"
    np.savez(path, X=ERP.X, y=LABELS, ch_names=ERP.ch_names, sfreq=ERP.sfreq)
    return path


@pytest.fixture(scope="module")
def saved(recording):
    options = ["--trainer.default_root_dir", recording.parent, "--trainer.max_epochs=1"]
    command("fit", "--data.path", recording, "--model.n_blocks=2", "--data.seed=5", *options)
    return only_checkpoint(recording.parent)


@pytest.fixture
def log(caplog):
    logging.getLogger("lightning.pytorch").addHandler(caplog.handler)
    yield caplog
    logging.getLogger("lightning.pytorch").removeHandler(caplog.handler)


def test_fit_without_arguments_says_that_it_simulates(log):
    command("fit")
    assert "the data are simulated" in log.text and f"is {only_checkpoint().absolute()}" in log.text
    command("predict", "--ckpt_path", only_checkpoint())
    assert {row[1] for row in table("predictions.csv")[1:]} == {"nontarget", "target"}


def test_the_automatic_layer_from_the_command(recording):
    command("fit", "--data.path", recording, "--model.n_blocks=auto", "--trainer.max_epochs=1")
    assert torch.load(only_checkpoint())["hyper_parameters"]["n_blocks"] == "auto"


def test_help(capsys):
    command("--help")
    usage = capsys.readouterr().out
    assert all(name in usage for name in ("fit", "validate", "test", "predict", "benchmark"))
    with pytest.raises(SystemExit) as stop:
        command("predict", "--help")
    usage = capsys.readouterr().out
    assert stop.value.code == 0 and "--data.x_key" in usage and "--output" in usage


@pytest.mark.parametrize(("name", "prefix"), [("validate", "val"), ("test", "test")])
def test_scoring_needs_only_the_checkpoint(name, prefix, saved, capsys):
    command(name, "--ckpt_path", saved, f"--verbose={name == 'test'}")
    assert (f"{prefix}_auc" in capsys.readouterr().out) == (name == "test")
    header, values = table("lightning_logs/version_0/metrics.csv")
    assert float(values[header.index(f"{prefix}_auc")]) > 0.85


def test_predict_on_a_new_file_without_labels(saved):
    np.savez("new.npz", X=ERP.X[:70, ::-1], ch_names=ERP.ch_names[::-1])
    command("predict", "--ckpt_path", saved, "--data.path=new.npz", "--output=été/a b.csv")
    header, *rows = table("été/a b.csv")
    assert header == ["trial", "label", "probability_=A1", "probability_cible, é", "split"]
    module = BTTDAModule.load_from_checkpoint(saved)
    P = module(torch.from_numpy(ERP.X[:70]).float()).softmax(1).numpy()
    assert [row[:2] for row in rows] == [
        [str(trial), ["'=A1", "cible, é"][number]] for trial, number in enumerate(P.argmax(1))
    ]
    np.testing.assert_allclose(np.array([row[2:4] for row in rows], float), P, atol=1e-5)


def test_a_resume_takes_the_checkpoints_options_unless_others_are_given(saved):
    command("fit", "--ckpt_path", saved, "--trainer.max_epochs=2", "--model.unfreeze_at=1")
    before, after = (torch.load(path, weights_only=True) for path in (saved, only_checkpoint()))
    assert after["epoch"] == 1 and after["hyper_parameters"]["n_blocks"] == 2
    assert after["TrialsDataModule"]["options"] == before["TrialsDataModule"]["options"]
    assert not torch.equal(*(c["state_dict"]["model.head.bias"] for c in (before, after)))


def test_optimizer_and_scheduler_flags(recording):
    optimizer = ["--optimizer=SGD", "--optimizer.lr=0.5", "--lr_scheduler=ExponentialLR"]
    options = ["--lr_scheduler.gamma=0.5", "--model.unfreeze_at=0", "--trainer.max_epochs=1"]
    command("fit", "--data.path", recording, *optimizer, *options)
    (group,) = torch.load(only_checkpoint())["optimizer_states"][0]["param_groups"]
    assert group["lr"] == 0.25 and "momentum" in group and group["params"]
    start = only_checkpoint().rename("start.ckpt")
    assert torch.load(start)["hyper_parameters"]["lr"] == 0.5

    def resumed(*words):
        command("fit", "--ckpt_path", start, "--trainer.max_epochs=2", *words)
        checkpoint = torch.load(only_checkpoint().replace("end.ckpt"), weights_only=True)
        (group,) = checkpoint["optimizer_states"][0]["param_groups"]
        return checkpoint["hyper_parameters"]["lr"], group["lr"], group["momentum"]

    # The schedule goes on without being named again, from a quarter of any new rate.
    assert resumed("--model.lr=0.25") == (0.25, 0.0625, 0)
    others = ["--optimizer=SGD", "--optimizer.lr=1", "--optimizer.momentum=0.9", "--model.lr=3"]
    with pytest.warns(UserWarning) as caught:
        assert resumed(*others, "--lr_scheduler=StepLR", "--lr_scheduler.step_size=9") == (
            1,
            0.25,
            0,
        )
    named = {str(w.message).partition("=")[0] for w in caught}
    assert {"--optimizer.momentum", "--lr_scheduler", "--model.lr"} <= named

    checkpoint = torch.load(start)
    checkpoint["optimizer_options"]["optimizer"]["class_path"] = "elsewhere.Optimizer"
    torch.save(checkpoint, start)
    with pytest.raises(SystemExit, match="give the checkpoint's --optimizer, elsewhere"):
        resumed()


def test_a_resume_with_nothing_left_says_so(saved, log):
    folder = f"--trainer.callbacks.dirpath={saved.parent}"
    with pytest.warns(
        UserWarning, match="Nothing was trained.*--init_from|Checkpoint directory"
    ) as w:
        words = ["--trainer.max_epochs=1", "--trainer.callbacks=ModelCheckpoint", folder]
        command("fit", "--ckpt_path", saved, *words)
    assert "Nothing was trained" in str(w[-1].message) and "The checkpoint is" not in log.text


def test_a_new_run_starts_from_a_checkpoints_weights(saved, recording):
    new = simulate.erp(100, 5, 32, amplitude=25.0, target_share=1 / 3, seed=1)
    labels = np.array(["=A1", "cible, é"])[new.y]
    np.savez("new.npz", X=new.X[:, ::-1], y=labels, ch_names=new.ch_names[::-1])
    old = saved.read_bytes()
    command("fit", "--init_from", saved, "--data.path=new.npz", "--trainer.max_epochs=1")
    before, after = (torch.load(path, weights_only=True) for path in (saved, only_checkpoint()))
    assert (after["epoch"], after["global_step"]) == (0, 1) and saved.read_bytes() == old
    assert after["hyper_parameters"] == {**before["hyper_parameters"], "unfreeze_at": 0}
    assert len(after["TrialsDataModule"]["parts"]) == 100
    # Adam's first step is lr * lr_factor long.
    step = after["state_dict"]["model.head.bias"] - before["state_dict"]["model.head.bias"]
    assert 0.5e-4 < step.abs().max() < 1.5e-4
    with pytest.warns(UserWarning, match="seed: the checkpoint was trained on another split"):
        command("fit", "--init_from", saved, "--data.seed=1", "--trainer.max_epochs=0")
    with pytest.warns(UserWarning, match="has read .*séance 1.npz"):
        files = ["--data.path=new.npz", "--data.test_path", recording]
        command("fit", "--init_from", saved, *files, "--trainer.max_epochs=0")


@pytest.mark.parametrize(
    "words",
    [
        "test --model.lr=0.5 --model.unfreeze_at=3 --optimizer=SGD --weights_only=false",
        "predict --data.val_share=0.5 --data.groups_key=y --return_predictions=true",
        "fit --seed_everything=3 --init_from=a.ckpt --model.theta=0.5",
    ],
)
def test_options_that_a_command_does_not_use(words, saved):
    with pytest.warns(UserWarning) as caught:
        command(*words.split(), "--ckpt_path", saved, "--trainer.max_epochs=2")
    told = " ".join(str(w.message) for w in caught if "no effect" in str(w.message))
    for word in words.split()[1:]:
        assert word.partition("=")[0].lstrip("-").rpartition(".")[2] + "=" in told


def test_several_files_from_a_shell_and_one_held_out():
    files = ["a 1.npz", "b,2.npz", "=c.npz"]
    for file, rows in zip(files, np.arange(150).reshape(3, 50), strict=True):
        np.savez(file, X=ERP.X[rows], y=LABELS[rows])
    options = ["--data.sfreq=48", "--trainer.max_epochs=1"]
    command("fit", "--data.path", *files[1:], "--data.test_path", files[0], *options)
    saved = torch.load(only_checkpoint())["TrialsDataModule"]
    assert saved["parts"].reshape(3, 50).tolist() in (
        [[a] * 50, [1 - a] * 50, [2] * 50] for a in (0, 1)
    )
    command("test", "--ckpt_path", only_checkpoint())
    header, values = table("lightning_logs/version_1/metrics.csv")
    right = accuracy(BTTDAModule.load_from_checkpoint(only_checkpoint()), slice(50))
    assert float(values[header.index("test_accuracy")]) == pytest.approx(right)
    command("predict", "--ckpt_path", only_checkpoint(), "--data.path=[ab]*.npz")
    header, *rows = table("predictions.csv")
    assert header[4] == "file"
    assert [(Path(r[4]).name, int(r[0])) for r in rows] == [
        (f, n) for f in files[:2] for n in range(50)
    ]


def test_the_saved_config_repeats_the_run_and_overwrites_nothing(saved):
    Path("config.yaml").write_text("mine")
    config = saved.parents[1] / "config.yaml"
    command("fit", "-c", config, "--trainer.logger=false", "--trainer.default_root_dir=.")
    assert Path("config.yaml").read_text() == "mine" and Path("config-1.yaml").exists()
    states = (BTTDAModule.load_from_checkpoint(p).model for p in (saved, *Path().glob("*/*.ckpt")))
    torch.testing.assert_close(*(model.state_dict() for model in states))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_configs_saved_on_windows(encoding, capsys):
    Path("réglages 1.yaml").write_bytes("data:\r\n  path: séance 1.npz\r\n".encode(encoding))
    Path("model.yaml").write_bytes(b"n_blocks: 7\r\n".decode().encode(encoding))
    with pytest.raises(SystemExit) as stop:
        command("fit", "--config", "réglages 1.yaml", "--model=model.yaml", "--print_config")
    printed = capsys.readouterr().out
    assert stop.value.code == 0 and "path: séance 1.npz" in printed and "n_blocks: 7" in printed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit --config misspelt.yaml", "n_block"),
        ("fit --config empty.yaml", "section 'model' is empty"),
        ("fit --model.paradigm P300", "imagery"),
        ("fit --config latin.yaml", "Save it as UTF-8"),
        ("fit --config absent.yaml", "absent.yaml"),
        ("fit --model.theta 3", "theta must be"),
        ("fit --data.path absent.npz", "no recording at"),
        ("fit --data.path objects.npz", "pickled"),
        ("fit --data.path ambiguous.npz", "set x_key"),
        ("fit --trainer.accelerator abacus", "abacus"),
        ("fit --trainer.callbacks EarlyStopping --trainer.callbacks.monitor auc", "val_auc"),
        ("fit --ckpt_path arrays.ckpt", "only weights"),
        ("test", "give --ckpt_path"),
        ("test --ckpt_path absent.ckpt", "no checkpoint at"),
        ("fit --ckpt_path truncated.ckpt", "truncated"),
        ("predict --ckpt_path foreign.ckpt", "not a Lightning checkpoint"),
        ("predict --ckpt_path newer.ckpt", "Upgrade"),
        ("predict --ckpt_path arrays.ckpt", "give --data.path"),
        ("predict --ckpt_path good.ckpt --output good.ckpt", ".csv"),
        ("predict --ckpt_path good.ckpt --data.path short.npz", "fitted on trials of shape"),
        ("predict --ckpt_path good.ckpt --model.backbone EEGNet", "another backbone"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(words, message, saved, capsys):
    Path("misspelt.yaml").write_text("model:\n  n_block: 3\n")
    Path("empty.yaml").write_text("model:\ndata:\n")
    Path("latin.yaml").write_bytes("# é\n".encode("latin-1"))
    np.savez("objects.npz", X=ERP.X, y=LABELS.astype(object))
    np.savez("ambiguous.npz", a=ERP.X, b=ERP.X, y=LABELS)
    np.savez("short.npz", X=ERP.X[..., :9])
    Path("good.ckpt").write_bytes(saved.read_bytes())
    Path("truncated.ckpt").write_bytes(saved.read_bytes()[:-100])
    torch.save([1, 2], "foreign.ckpt")
    checkpoint = torch.load(saved)
    checkpoint["TrialsDataModule"]["options"]["path"] = None
    del checkpoint["optimizer_states"]
    torch.save(checkpoint, "arrays.ckpt")
    checkpoint["state_dict"]["_extra_state"]["format_version"] = 99
    torch.save(checkpoint, "newer.ckpt")
    Path("predictions.csv").write_text("earlier")

    with pytest.raises(SystemExit) as stop:
        command(*words.split())
    assert stop.value.code and message in f"{stop.value.code}{capsys.readouterr().err}"
    assert Path("predictions.csv").read_text() == "earlier"


def test_a_missing_extra_gives_the_command_that_installs_it():
    script = """
import sys
from torch_bttda.cli import main

class Absent:
    def find_spec(self, name, *_):
        if name == "lightning":
            raise ModuleNotFoundError(name=name)

sys.meta_path.insert(0, Absent())
main(["fit"])
"""
    with pytest.raises(SystemExit, match=r'pip install "torch-bttda\[lightning\]"'):
        run_in_new_process(script)


@pytest.mark.parametrize("name", ["frozen", "finetune", "eegnet", "imagery_eegnet", "ddp"])
@pytest.mark.filterwarnings("ignore:The number of training batches")
def test_a_config_and_its_script_train_the_same_model(name, recording, tmp_path, monkeypatch):
    trials = {}
    if name.startswith("imagery"):
        made, recording = (
            simulate.motor_imagery(60, 3, 128, sfreq=64.0, depth=0.9),
            tmp_path / "a.npz",
        )
        np.savez(recording, X=made.X, y=made.y, sfreq=made.sfreq)
        trials = {"X": made.X, "labels": made.y}
    words = ["fit", "--config", ROOT / f"configs/{name}.yaml", "--data.path", recording]
    script, other = ROOT / f"examples/{name}.py", tmp_path / "script"
    other.mkdir()
    if name == "ddp":
        python("-m", "torch_bttda", *words, cwd=tmp_path)
        python(script, recording, cwd=other)
    else:
        command(*words)
        monkeypatch.chdir(other)
        monkeypatch.setattr(sys, "argv", [str(script), str(recording)])
        runpy.run_path(str(script), run_name="__main__")
    a, b = (BTTDAModule.load_from_checkpoint(only_checkpoint(f)) for f in (tmp_path, other))
    assert accuracy(a, **trials) > 0.85
    torch.testing.assert_close(a.model.state_dict(), b.model.state_dict())


@pytest.mark.parametrize(("name", "label"), [("erp", "=A1"), ("imagery", "left_hand")])
def test_a_paradigms_config(name, label, recording):
    data = ["--data.path", recording] if name == "erp" else []  # imagery is simulated to suit
    command("fit", "--config", ROOT / f"configs/{name}.yaml", *data)
    module = BTTDAModule.load_from_checkpoint(only_checkpoint())
    assert type(module.model).__name__.lower() == f"{name}net" and label in module.classes_
    header, *rows = table("lightning_logs/version_0/metrics.csv")
    assert max(float(row[header.index("val_auc")] or 0) for row in rows) > 0.8
