"""Checkpoints that earlier releases wrote must open for ever."""

import runpy

import numpy as np
import pytest
import torch
from lightning_kit import ROOT

from torch_bttda.cli import main
from torch_bttda.lightning import BTTDAModule
from torch_bttda.nn.state import FORMAT_VERSION

SAVED = ROOT / "tests/saved"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_it_opens_predicts_and_resumes(version):
    path, data = (SAVED / f"v{version}/checkpoint{end}" for end in (".ckpt", "_expected.npz"))
    with np.load(data) as file:
        X, logits = torch.from_numpy(file["X"]), torch.from_numpy(file["logits"])
    module = BTTDAModule.load_from_checkpoint(path, weights_only=True)
    torch.testing.assert_close(module(X), logits, atol=1e-4, rtol=1e-4)
    assert module.classes_.tolist() == ["other", "target"]
    assert module.ch_names_ == ["C3", "C4", "Cz", "Pz"]

    options = [f"--ckpt_path={path}", f"--data.path={data}"]
    main(["predict", *options])
    written = np.loadtxt("predictions.csv", delimiter=",", skiprows=1, usecols=(2, 3))
    np.testing.assert_allclose(written, logits.softmax(1), atol=1e-4)

    main(["fit", *options, "--trainer.max_epochs=3", "--trainer.logger=false"])
    resumed = BTTDAModule.load_from_checkpoint("checkpoints/epoch=2-step=5.ckpt")
    assert 0 < (resumed.model.head.bias - module.model.head.bias).abs().max() < 0.01


def test_the_script_writes_once_and_never_overwrites(tmp_path):
    make = runpy.run_path(str(SAVED / "make_checkpoint.py"))["main"]
    make(tmp_path)
    before = (tmp_path / "checkpoint.ckpt").read_bytes()
    with pytest.raises(SystemExit, match="never regenerated"):
        make(tmp_path)
    assert (tmp_path / "checkpoint.ckpt").read_bytes() == before
