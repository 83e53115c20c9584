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

pytestmark = pytest.mark.filterwarnings(
    # A run from a checkpoint logs to a new folder.
    "ignore:The dirpath has changed",
    # ConfigWriter passes it to jsonargparse.
    r"ignore:\s*skip_none parameter was deprecated",
)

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


def accuracy(module):
    decisions = module.eval()(torch.from_numpy(ERP.X).float()).argmax(1).numpy()
    return (module.classes_[decisions] == LABELS).mean()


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


def test_fit_without_arguments_says_that_it_simulates(caplog):
    logging.getLogger("lightning.pytorch").addHandler(caplog.handler)
    try:
        command("fit")
    finally:
        logging.getLogger("lightning.pytorch").removeHandler(caplog.handler)
    assert "the data are simulated" in caplog.text
    command("predict", "--ckpt_path", only_checkpoint())
    assert {row[1] for row in table("predictions.csv")[1:]} == {"nontarget", "target"}


def test_help(capsys):
    command("--help")
    usage = capsys.readouterr().out
    assert all(name in usage for name in ("fit", "validate", "test", "predict", "benchmark"))
    with pytest.raises(SystemExit) as stop:
        command("predict", "--help")
    usage = capsys.readouterr().out
    assert stop.value.code == 0 and "--data.x_key" in usage and "--output" in usage


@pytest.mark.parametrize(("name", "prefix"), [("validate", "val"), ("test", "test")])
def test_scoring_needs_only_the_checkpoint(name, prefix, saved):
    command(name, "--ckpt_path", saved)
    header, values = table("lightning_logs/version_0/metrics.csv")
    assert float(values[header.index(f"{prefix}_auc")]) > 0.85


def test_predict_on_a_new_file_without_labels(saved):
    np.savez("new.npz", X=ERP.X[:70, ::-1], ch_names=ERP.ch_names[::-1])
    command("predict", "--ckpt_path", saved, "--data.path=new.npz", "--output=été/a b.csv")
    header, *rows = table("été/a b.csv")
    assert header == ["trial", "label", "probability_=A1", "probability_cible, é"]
    module = BTTDAModule.load_from_checkpoint(saved)
    P = module(torch.from_numpy(ERP.X[:70]).float()).softmax(1).numpy()
    assert [row[:2] for row in rows] == [
        [str(trial), ["'=A1", "cible, é"][number]] for trial, number in enumerate(P.argmax(1))
    ]
    np.testing.assert_allclose(np.array([row[2:] for row in rows], float), P, atol=1e-5)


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


@pytest.mark.parametrize("name", ["frozen", "finetune", "eegnet", "ddp"])
@pytest.mark.filterwarnings("ignore:The number of training batches")
def test_a_config_and_its_script_train_the_same_model(name, recording, tmp_path, monkeypatch):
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
    assert accuracy(a) > 0.85
    torch.testing.assert_close(a.model.state_dict(), b.model.state_dict())
