"""The demo, and the examples of imagery and of the search across subjects."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.io

from torch_bttda import simulate

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *args):
        monkeypatch.setattr(sys, "argv", [name, *args])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def numbers(word, text):
    return [float(number) for number in re.findall(rf"{word} (\d\.\d+)", text)]


def test_the_demo_scores_five_decoders_and_draws(run):
    text = run("demo.py")
    assert text.startswith("Simulated")
    assert len(numbers("AUC", text)) == 5 and min(numbers("AUC", text)) > 0.7
    assert plt.imread(text.split()[-1]).std() > 0


def test_the_demo_takes_a_matlab_file_with_three_classes(run):
    data = simulate.erp(90, 3, 12, sfreq=24, amplitude=60.0, target_share=2 / 3)
    y = data.y * (1 + np.arange(90) % 2)
    X = np.where(y[:, None, None] == 2, -data.X, data.X).T
    scipy.io.savemat("mine.mat", {"eeg": X, "eog": X, "labels": y})
    with pytest.raises(SystemExit, match="set --x-key"):
        run("demo.py", "mine.mat")
    text = run("demo.py", "mine.mat", "--x-key", "eeg", "--channel-axis", "1")
    assert "3 channels x 12 samples, 3 classes" in text and "imulated" not in text
    assert len(numbers("accuracy", text)) == 5 and min(numbers("accuracy", text)) > 0.5


def test_the_demo_explains_what_it_cannot_use(run):
    np.savez("few.npz", X=np.ones((8, 2, 9)), y=np.arange(8) % 2)
    np.savez("flat.npz", X=np.ones((40, 9)), y=np.arange(40) % 2)
    Path("cut.npz").write_bytes(Path("few.npz").read_bytes()[:100])
    causes = {"few": "6 trials each", "flat": "channels", "cut": "truncated", "no": "no recording"}
    for name, cause in causes.items():
        with pytest.raises(SystemExit, match=cause):
            run("demo.py", f"{name}.npz")
    assert not Path("outputs").exists()


def test_the_imagery_example(run):
    text = run("imagery.py")
    assert numbers("imagery:", text)[0] > 0.75 and Path(text.split()[-1]).exists()


def test_the_example_across_subjects(run):
    text = run("cross_subject_theta.py")
    scores = numbers("AUC", text)
    assert len(scores) == 11 and max(scores) > 0.75
    assert scores[round(10 * numbers("Chosen: theta", text)[0])] == max(scores)
    assert Path(text.split()[-1]).exists()
