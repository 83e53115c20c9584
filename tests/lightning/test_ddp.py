"""Two gloo processes under Lightning. Each launch costs seconds, so one serves many checks."""

import os
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from lightning_kit import Users, assert_same_function, decoder, loader, python, trainer, trials
from torch import nn

from torch_bttda import BTTDAHead, BTTDALayer, LDAHead, fit_layers
from torch_bttda.lightning import BTTDAModule, FitLayers, TrialsDataModule

SCRIPT = Path(__file__).with_name("two_processes.py")
X, y = trials(151)


def loaded(net, state):
    net.load_state_dict(state)
    return net


def test_ddp(tmp_path):
    python(SCRIPT, cwd=tmp_path)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)

    # Nothing to train; a padded shard; uneven shards of which one lacks a class.
    fitted = fit_layers(decoder(), X, y)
    for name in ("frozen", "own shards", "streamed"):
        assert_same_function(loaded(decoder(), first[name]), fitted, X)
    assert_same_function(loaded(BTTDAHead(), first["automatic"]), BTTDAHead().fit(X, y), X)

    # The first batch of each rank; a sampler's trials, after training has moved the first fit.
    for name, n_trials in {"overfit": 64, "last refit": 100}.items():
        expected = fit_layers(decoder(), X[:n_trials], y[:n_trials])
        assert_same_function(loaded(decoder(), first[name]), expected, X)

    # The ranks drew different weights for the module in front of the layer.
    middle = nn.Sequential(nn.Conv1d(5, 4, 3), BTTDALayer(2), LDAHead())
    loaded(middle, first["middle"])
    expected = fit_layers(nn.Sequential(middle[0], BTTDALayer(2), LDAHead()), X, y)
    assert_same_function(middle, expected, X)

    # The last block's patterns get no gradient, which DDP refuses unless it is told.
    assert not torch.equal(first["trainable"]["2.bias"], first["frozen"]["2.bias"])

    # Unfrozen later, two ranks step as one process does on their joint batches.
    single = Users(decoder())
    order = torch.randperm(128, generator=torch.Generator().manual_seed(1))  # of epoch 1
    joint = loader(X[order], y[order], batch_size=64)
    trainer(FitLayers(unfreeze_at=1), max_epochs=2).fit(single, joint)
    assert_same_function(loaded(decoder(), first["unfrozen"]), single.net, X)
    assert not torch.allclose(single.net(X), fit_layers(decoder(), joint)(X), atol=0.02)

    torch.testing.assert_close(first["resumed"], first["unbroken"], atol=0, rtol=0)

    # Each process has a part of every subject, and the validation subject is new.
    subjects, module = torch.arange(151) // 40, BTTDAModule(group_key=2)
    parts = (loader(X[rows], y[rows], subjects[rows]) for rows in (slice(119), slice(120, None)))
    trainer().fit(module, *parts)
    torch.testing.assert_close(first["groups"], module(X, subjects).detach(), atol=0.01, rtol=0.01)

    # 31 validation trials, none of which counts twice.
    run = trainer()
    run.fit(BTTDAModule(), TrialsDataModule(X, y, val_share=0.21))
    for name in ("val_auc", "val_accuracy", "val_loss"):
        assert abs(first["scores"][name] - run.callback_metrics[name]) < 1e-3


def test_ddp_spawn_hands_the_model_back():
    module, data = BTTDAModule(unfreeze_at=0), TrialsDataModule(X, np.array(["a", "b"])[y])
    with mock.patch.dict(os.environ):  # where the launcher leaves its port
        trainer(devices=2, strategy="ddp_spawn").fit(module, data)
    assert module.classes_.tolist() == ["a", "b"]
    assert (module(X).argmax(1) == y).float().mean() > 0.85
