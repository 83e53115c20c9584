"""The benchmarks of networks and of calibration, and their examples, run on simulated subjects."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from torch_bttda import simulate

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("script", "words", "sizes", "row"),
    [
        ("deep", ["erp"], {"ERP_SIZES": (100,), "N_EPOCHS": 1}, "BTTDANet"),
        ("deep", ["stem"], {"ERP_SIZES": (100,), "N_EPOCHS": 1}, "No stem, no training"),
        ("deep", ["probe"], {"ERP_SIZES": (100,), "N_EPOCHS": 1}, "BTTDAProbe"),
        ("calibration", ["erp"], {"SIZES": {"erp": (0, 60)}}, "Adapted"),
    ],
)
def test_a_benchmark_scores_above_chance(tmp_path, monkeypatch, capsys, script, words, sizes, row):
    pytest.importorskip("braindecode")
    (folder := tmp_path / "erp" / "simulated").mkdir(parents=True)
    for subject in range(2):
        erp = simulate.erp(200, 3, 24, amplitude=40.0, seed=subject)
        np.savez(folder / f"s{subject}.npz", X=erp.X.astype("float32"), y=erp.y, sfreq=erp.sfreq)
    main = runpy.run_path(str(ROOT / "benchmarks" / f"{script}.py"))["main"]
    main.__globals__.update(sizes)
    monkeypatch.setenv("TORCH_BTTDA_DATA", str(tmp_path))
    monkeypatch.setattr("sys.argv", [script, *words])
    main()
    line = next(line for line in capsys.readouterr().out.splitlines() if line.startswith(row))
    assert float(line.removeprefix(row).split()[0]) > 70


def test_the_stem_of_the_example_learns(capsys):
    runpy.run_path(str(ROOT / "examples" / "stem.py"))
    before, after = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert after > max(before, 0.85)


def test_the_calibration_curve_starts_above_a_subjects_own(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["calibration", str(tmp_path / "curve.png")])
    curves = runpy.run_path(str(ROOT / "examples" / "calibration.py"))["curves"]
    assert curves["Adapted, with labels"][0] > curves["Own trials alone"][0] + 0.05
    assert (tmp_path / "curve.png").stat().st_size > 0


@pytest.mark.filterwarnings("ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning")
def test_the_layers_for_many_subjects_decode_new_ones(tmp_path, monkeypatch, capsys):
    runpy.run_path(str(ROOT / "examples" / "many_subjects.py"), run_name="__main__")
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if "aligned" in line]
    assert len(lines) == 2 and all(float(w[-2]) > max(0.85, float(w[4])) for w in lines)
    for subject in range(3):
        data = simulate.motor_imagery(40, 4, 128, sfreq=64.0, depth=0.8, seed=0)
        np.savez(tmp_path / f"s{subject}.npz", X=(1 + subject) * data.X, y=data.y, sfreq=64.0)
    monkeypatch.setattr("sys.argv", ["cohorts", str(tmp_path)])
    runpy.run_path(str(ROOT / "benchmarks" / "cohorts.py"), run_name="__main__")
    line = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("Layers"))
    assert float(line.split()[-1]) > 85


@pytest.mark.parametrize("kind", ["evoked", "spectrograms", "maps"])
def test_the_head_scores_above_chance_on_each_kind_of_tensor(tmp_path, monkeypatch, capsys, kind):
    data = simulate.erp(60, 3, 24, amplitude=60.0, target_share=0.5)
    if kind == "spectrograms":
        data = simulate.motor_imagery(60, 3, 128, sfreq=64.0, depth=0.9)
    np.savez(tmp_path / "s0.npz", X=data.X, y=data.y, sfreq=data.sfreq)
    main = runpy.run_path(str(ROOT / "benchmarks" / "tensors.py"))["main"]
    main.__globals__["N_SPLITS"] = 1
    monkeypatch.setattr("sys.argv", ["tensors", kind, str(tmp_path)])
    main()
    line = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("BTTDA"))
    assert float(line.split()[-1]) > 75
