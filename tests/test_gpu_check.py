"""`make gpu-check`, with torch's lazy device standing in for the GPU."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

ROOT = Path(__file__).parents[1]
TESTS = """
import pytest

@pytest.mark.parametrize("device", ["lazy", "other"])
@pytest.mark.parametrize("outcome", ["pass", "skip", "fail"])
def test_it(device, outcome):
    if outcome == "skip":
        pytest.skip()
    assert outcome == "pass", "a | b"
"""


@pytest.fixture
def tool(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("gpu_check")


@pytest.mark.parametrize("arguments", [[], ["--device", "cuda"]])
def test_without_a_gpu_it_says_so(tool, monkeypatch, arguments):
    monkeypatch.setattr(tool, "find_gpu", lambda: None)
    with pytest.raises(SystemExit, match="No GPU was found"):
        tool.main(arguments)


def test_the_report_has_versions_times_and_failures(tool, monkeypatch, tmp_path, capsys):
    (tmp_path / "test_some.py").write_text(TESTS)
    fit = tool.speed.fit
    rows = [("no blocks", 1, fit, 100, (2, 16), 0), ("one block", 1, fit, 100, (2, 16), 1)]
    monkeypatch.setattr(tool.speed, "CASES", {"small": rows})
    assert tool.main(["--device", "lazy", "--tests", str(tmp_path / "test_some.py")]) == 1
    lines = capsys.readouterr().out.splitlines()
    table = {row[0]: row[1:] for row in (line[2:-2].split(" | ") for line in lines if line)}
    assert table["torch"] == [torch.__version__] and "stands in" in table["GPU"][0]
    assert table["Device tests"] == ["1 passed, 1 failed"]
    assert r"a \| b" in table["test_it[fail-lazy]"][0]
    assert "n_blocks" in table["small: no blocks"][0]
    on_cpu, on_device, ratio = (float(cell.rstrip("x")) for cell in table["small: one block"][:3])
    assert ratio == pytest.approx(on_cpu / on_device, abs=0.02, rel=0.02)


def test_running_no_test_is_a_failure(tool, tmp_path):
    n_passed, failures = tool.run_tests("lazy", [str(tmp_path)])
    assert n_passed == 0 and "exit code 5" in failures[0][1]


def test_a_cuda_device_is_named(tool, monkeypatch):
    gpu = SimpleNamespace(name="Some GPU", total_memory=8e9, major=8, minor=6)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: gpu)
    assert dict(tool.describe_machine("cuda"))["GPU"] == "Some GPU, 8 GB, capability 8.6"
