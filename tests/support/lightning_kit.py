"""What the Lightning tests share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import BTTDALayer, LDAHead, Standardize, simulate

ROOT = Path(__file__).parents[2]


def trials(n_trials=150, seed=0):
    erp = simulate.erp(n_trials, 5, 24, amplitude=25.0, target_share=1 / 3, seed=seed)
    return torch.from_numpy(erp.X).float(), torch.from_numpy(erp.y)


def loader(*tensors, batch_size=32, **options):
    return DataLoader(TensorDataset(*tensors or trials()), batch_size=batch_size, **options)


def trainer(*callbacks, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    return Trainer(
        callbacks=list(callbacks), **{"max_epochs": 1, "accelerator": "cpu", **quiet, **options}
    )


def decoder(trainable=False):
    layer = BTTDALayer(2, trainable=trainable)
    return nn.Sequential(Standardize(), layer, LDAHead(trainable=trainable))


def lazy_network():
    return nn.Sequential(Standardize(), BTTDALayer(2), nn.Dropout(0.2), nn.LazyLinear(2))


class Users(LightningModule):
    """A module as users write them: no `forward`, and an optimizer of what is trainable."""

    def __init__(self, net, lr=0.01):
        super().__init__()
        self.net, self.lr = net, lr

    def training_step(self, batch, batch_idx):
        self.log("number", float(batch_idx))
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.AdamW([p for p in self.parameters() if p.requires_grad], self.lr)


def assert_same_function(a, b, X, tolerance=2e-3):
    with torch.no_grad():
        torch.testing.assert_close(a.eval()(X), b.eval()(X), atol=tolerance, rtol=tolerance)


def python(*words, cwd):
    """Run Python in a new process, and return what it printed."""
    paths = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PL_", "MASTER_"))}
    env |= {"PYTHONPATH": paths, "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, *map(str, words)], cwd=cwd, env=env, capture_output=True, timeout=900
    )
    output = (done.stdout + done.stderr).decode()
    assert done.returncode == 0, output
    return output


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Lightning writes to the working folder, and leaves its seed in the environment."""
    monkeypatch.chdir(tmp_path)
    yield
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        os.environ.pop(name, None)
