"""Two gloo processes, each with its own shard, end with the model of one process."""

import os
import runpy
import sys
from datetime import timedelta

import pytest
import torch
from processes import CONTEXT
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, Subset, TensorDataset

from torch_bttda import (
    Alignment,
    BTTDAHead,
    BTTDALayer,
    ERPNet,
    ImageryNet,
    LDAHead,
    Standardize,
    fit_layers,
    simulate,
)

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def trials():
    """An odd number of trials, sorted by class."""
    data = simulate.erp(121, 4, 24, amplitude=20.0, target_share=1 / 3)
    order = data.y.argsort()
    return TensorDataset(torch.tensor(data.X[order]), torch.tensor(data.y[order]))


def logits(*data, theta=0.5, **options):
    model = nn.Sequential(Standardize(), BTTDALayer(3, theta), LDAHead())
    return fit_layers(model, *data, **options)(trials().tensors[0])


def head_logits(*data, **options):
    return BTTDAHead().fit(*data, **options)(trials().tensors[0])


def three_modes(dataset):
    """The automatic fit keeps such trials in memory, where each process has only its own."""
    X, y = dataset.tensors
    return TensorDataset(X.view(-1, 4, 4, 6), y)


def three_mode_logits(*data):
    return BTTDAHead().fit(*data)(three_modes(trials()).tensors[0])


def aligned_logits(rank=None, cut=0, kind="layers"):
    """Fit three subjects, of which a shard may hold a part, or nothing."""
    X, y = trials().tensors
    subjects = torch.arange(121) % 40 // 14
    X = X * (1 + subjects[:, None, None] * torch.arange(4)[:, None])
    model = {
        "layers": nn.Sequential(Alignment(), BTTDAHead()),
        "erp": ERPNet(48.0),
        "imagery": ImageryNet(48.0),
    }[kind]
    if rank is None:
        fit_layers(model, X, y, groups=subjects)
    else:
        fit_layers(model, shard(TensorDataset(X, y, subjects), rank, cut), group_key=2)
    return model[1](model[0](X, subjects)) if kind == "layers" else model(X, subjects)


def shard(dataset, rank, cut):
    return DataLoader(Subset(dataset, range(cut, 121) if rank else range(cut)), 16)


def with_nan(dataset, rank):
    dataset.tensors[0][100] = torch.nan
    return logits(shard(dataset, rank, 60))


def padded(dataset, **options):
    return DataLoader(dataset, 16, sampler=DistributedSampler(dataset, **options))


SHARDED = {
    "uneven shards": lambda d, rank: logits(shard(d, rank, 100)),
    "each shard lacks a class": lambda d, rank: logits(shard(d, rank, 81)),
    "an empty shard": lambda d, rank: logits(shard(d, rank, 0)),
    "padding": lambda d, rank: logits(padded(d)),
    "a dropped tail": lambda d, rank: logits(padded(d, drop_last=True)),
    "no sampler": lambda d, rank: logits(DataLoader(d, 16, shuffle=True)),
    "arrays as shards": lambda d, rank: logits(*d[rank::2], distributed=True),
    "whole arrays": lambda d, rank: logits(*d.tensors),
}
AUTOMATIC = {
    "head: each shard lacks a class": lambda d, rank: head_logits(shard(d, rank, 81)),
    "head: an empty shard": lambda d, rank: head_logits(shard(d, rank, 0)),
    "head: padding": lambda d, rank: head_logits(padded(d)),
    "head: arrays as shards": lambda d, rank: head_logits(*d[rank::2], distributed=True),
}
GROUPED = [(0, "layers"), (20, "layers"), (20, "erp"), (20, "imagery")]
OTHERS = {
    **{str(case): lambda d, rank, case=case: aligned_logits(rank, *case) for case in GROUPED},
    "three modes": lambda d, rank: three_mode_logits(shard(three_modes(d), rank, 81)),
    "more features than trials": lambda d, rank: logits(padded(d), theta=0.9),
    "each on its own": lambda d, rank: logits(padded(d), distributed=False),
    "NaN": with_nan,
}


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.distributed.init_process_group(
        "gloo", (folder / "store").as_uri(), timedelta(minutes=5), world_size=2, rank=rank
    )
    results = {}
    for name, fit in {**SHARDED, **AUTOMATIC, **OTHERS}.items():
        try:
            results[name] = fit(trials(), rank)
        except ValueError as error:
            results[name] = str(error)
    torch.save(results, folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


def test_every_rank_ends_with_the_model_of_one_process(tmp_path):
    # A new process cannot import a test module by its name, so it runs this file.
    ranks = [
        CONTEXT.Process(target=runpy.run_path, args=(__file__, {"JOB": (rank, tmp_path)}, "rank"))
        for rank in range(2)
    ]
    for process in ranks:
        process.start()
    try:
        for process in ranks:
            process.join(600)
        assert [process.exitcode for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))

    expected = dict.fromkeys(SHARDED, logits(*trials().tensors))
    expected |= dict.fromkeys(AUTOMATIC, head_logits(*trials().tensors))
    expected |= {str(case): aligned_logits(None, *case) for case in GROUPED}
    expected["three modes"] = three_mode_logits(*three_modes(trials()).tensors)
    expected["more features than trials"] = logits(*trials().tensors, theta=0.9)
    torch.testing.assert_close({name: first[name] for name in expected}, expected)
    assert [name for name in expected if not torch.equal(first[name], second[name])] in (
        [],
        ["no sampler"],
    )
    assert not torch.allclose(first["each on its own"], second["each on its own"])
    assert first["NaN"] == second["NaN"] and "has NaN" in first["NaN"]


if __name__ == "rank":
    work(*globals()["JOB"])
