"""Processes whose default group, like NCCL's, serves only GPUs."""

import os
import runpy
import sys
import warnings
from datetime import timedelta

import pytest
import torch
from processes import CONTEXT

from torch_bttda import BTTDAHead, simulate
from torch_bttda.data import distributed

DATA = simulate.erp(60, 3, 12, sfreq=24, amplitude=20.0, target_share=0.5)


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    logits = []
    for attempt in range(2):  # the second default group must not get the first one's host group
        store = (folder / f"store{attempt}").as_uri()
        torch.distributed.init_process_group(
            "cuda:gloo", store, timedelta(minutes=5), world_size=2, rank=rank
        )
        head = BTTDAHead().fit(DATA.X[rank::2], DATA.y[rank::2], distributed=True)
        logits.append(head(DATA.X))
        torch.distributed.destroy_process_group()
    torch.save(logits, folder / f"{rank}.pt")


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_a_sharded_fit_exchanges_nothing_through_a_gpu(tmp_path):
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
    expected = BTTDAHead().fit(DATA.X, DATA.y)(DATA.X)
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), [expected, expected])


@pytest.mark.parametrize(
    ("device", "local_rank", "current", "n_gpus", "is_warned"),
    [
        ("cuda", "1", 0, 2, True),
        ("cuda", "1", 1, 2, False),
        ("cuda", "0", 0, 2, False),
        ("cuda", "1", 0, 1, False),  # each process sees only its own
        ("cuda:0", "1", 0, 2, False),
    ],
)
def test_a_process_on_the_first_ones_gpu_is_told_how_to_get_its_own(
    monkeypatch, device, local_rank, current, n_gpus, is_warned
):
    monkeypatch.setenv("LOCAL_RANK", local_rank)
    monkeypatch.setattr(distributed, "is_distributed", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: n_gpus)
    with warnings.catch_warnings(record=True, action="always") as caught:
        distributed.warn_if_gpu_is_shared(torch.device(device))
    assert ["torch.cuda.set_device" in str(w.message) for w in caught] == [True] * is_warned


if __name__ == "rank":
    work(*globals()["JOB"])
