"""A backbone that is named by its import path, which a checkpoint alone cannot have imported."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning_kit import trainer

from torch_bttda import simulate
from torch_bttda.cli import main
from torch_bttda.lightning import BTTDAModule, TrialsDataModule

ERP = simulate.erp(120, 4, 24, amplitude=60.0, target_share=1 / 2)
PATH = "lab_models.Tiny"
SOURCE = """
from torch import nn

class Tiny(nn.Sequential):
    def __init__(self, n_chans, n_times, n_outputs, width=3):
        hidden = nn.Linear(n_chans * n_times, width)
        super().__init__(nn.Flatten(), hidden, nn.Linear(width, n_outputs))

def build():
    raise AssertionError("only classes are called")
"""


@pytest.fixture(autouse=True)
def _package(isolated, tmp_path, monkeypatch):
    Path("lab_models.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    np.savez("a.npz", X=ERP.X, y=ERP.y)
    yield
    sys.modules.pop("lab_models", None)


@pytest.fixture
def saved():
    config = f"model: {{backbone: {PATH}, backbone_kwargs: {{width: 5}}, n_blocks: 1}}"
    Path("own.yaml").write_text(config)
    main(["fit", "--config=own.yaml", "--data.path=a.npz", "--trainer.max_epochs=1"])
    del sys.modules["lab_models"]
    return str(next(Path().glob("**/*.ckpt")))


def test_a_checkpoint_opens_with_its_backbone_named_again(saved):
    module = BTTDAModule.load_from_checkpoint(saved, backbone=PATH).eval()
    backbone = module.model.backbone
    assert type(backbone) is sys.modules["lab_models"].Tiny and backbone[1].out_features == 5
    main(["predict", f"--ckpt_path={saved}", "--config=own.yaml"])
    written = np.loadtxt("predictions.csv", delimiter=",", skiprows=1, usecols=(2, 3))
    expected = module(torch.from_numpy(ERP.X).float()).softmax(1).detach()
    np.testing.assert_allclose(written, expected, atol=1e-5)
    np.savez("b.npz", X=2 * ERP.X, y=ERP.y)
    main(["adapt", f"--ckpt_path={saved}", "--data.path=b.npz", f"--model.backbone={PATH}"])
    assert BTTDAModule.load_from_checkpoint("adapted.ckpt", backbone=PATH).hparams == module.hparams


def test_a_checkpoint_alone_imports_nothing(saved):
    message, data = f"name it again: backbone='{PATH}'", TrialsDataModule(path="a.npz")
    with pytest.raises(ValueError, match=message):
        BTTDAModule.load_from_checkpoint(saved)
    for run in (trainer().test, trainer().fit):
        with pytest.raises(ValueError, match=message):
            run(BTTDAModule(), data, ckpt_path=saved)
    commands = [f"{name} --ckpt_path" for name in ("fit", "test", "predict", "adapt")]
    for words in (*commands, "fit --init_from"):
        with pytest.raises(SystemExit, match=message):
            main([*words.split(), saved, "--data.path=a.npz"])
    assert "lab_models" not in sys.modules
    assert BTTDAModule(backbone=PATH).hparams["backbone"] == PATH


@pytest.mark.parametrize(
    ("path", "message"),
    [("lab_models.build", "subclass of nn.Module"), ("lab_models.Tyni", "cannot be imported")],
)
def test_a_path_that_names_no_model(path, message):
    with pytest.raises(ValueError, match=message):
        BTTDAModule(backbone=path)


def test_a_checkpoint_imports_no_activation(saved):
    checkpoint, kwargs = torch.load(saved), {"activation": "lab_models.Tiny"}
    checkpoint["hyper_parameters"] |= {"backbone": "EEGNet", "backbone_kwargs": kwargs}
    torch.save(checkpoint, "other.ckpt")
    with pytest.raises(ValueError, match="name it again: backbone_kwargs="):
        BTTDAModule.load_from_checkpoint("other.ckpt")
    with pytest.raises(SystemExit, match="name it again: backbone_kwargs="):
        main(["predict", "--ckpt_path=other.ckpt", "--data.path=a.npz"])
    assert "lab_models" not in sys.modules
