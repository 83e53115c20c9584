"""`torch-bttda adapt`."""

import errno
import os

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

from torch_bttda import adapt_layers, simulate
from torch_bttda.cli import main
from torch_bttda.lightning import BTTDAModule

NAMES = np.array(["Fz", "Cz", "Pz", "Oz"])
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]
pytestmark = pytest.mark.filterwarnings("ignore:.*changes? nothing")


def recording(seed, sign=1):
    data = simulate.erp(200, 4, 24, amplitude=15.0, target_share=0.4, seed=seed)
    return sign * data.X.astype(np.float32), np.array(["other", "target"])[data.y]


def save(path, X, y=None, channels=slice(None)):
    labels = {} if y is None else {"y": y}
    np.savez(path, X=X[:, channels], ch_names=NAMES[channels], sfreq=48.0, **labels)
    return str(path)


@pytest.fixture(scope="module", params=[[], ["--model.paradigm=erp"]], ids=["paper", "erp"])
def pooled(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pool")
    options = [f"--trainer.default_root_dir={folder}", "--trainer.max_epochs=1", *request.param]
    main(["fit", "--data.path", save(folder / "pool.npz", *recording(1)), *options, *QUIET])
    return next(folder.rglob("*.ckpt"))


def adapt(checkpoint, path, output, *options):
    main(
        ["adapt", f"--ckpt_path={checkpoint}", "--data.path", path, f"--output={output}", *options]
    )


def test_the_new_checkpoint_serves_the_new_subject(pooled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before, (X, y), (X_test, y_test) = pooled.read_bytes(), recording(2, -1), recording(3, -1)
    adapt(pooled, save("new.npz", X, y, slice(None, None, -1)), "new.ckpt")
    assert pooled.read_bytes() == before
    logits = BTTDAModule.load_from_checkpoint("new.ckpt")(torch.tensor(X_test)).detach()
    model = adapt_layers(BTTDAModule.load_from_checkpoint(pooled).model, X, 1 * (y == "target"))
    torch.testing.assert_close(logits, model(X_test))
    assert roc_auc_score(y_test == "target", logits.diff()) > 0.85

    main(["predict", "--ckpt_path=new.ckpt", "--data.path", save("later.npz", X_test), *QUIET])
    written = np.loadtxt("predictions.csv", delimiter=",", skiprows=1, usecols=3)
    np.testing.assert_allclose(written, logits.softmax(1)[:, 1], atol=1e-5)
    with pytest.warns(UserWarning, match="trained on trials of .*new.npz"):
        main(["test", "--ckpt_path=new.ckpt", "--data.path=new.npz", *QUIET])
    with pytest.raises(SystemExit, match="names no recording"):
        main(["test", "--ckpt_path=new.ckpt"])
    main(["fit", "--init_from=new.ckpt", "--data.path=new.npz", "--trainer.max_epochs=1", *QUIET])


def test_trials_without_labels_in_another_unit(pooled, tmp_path):
    X, y = recording(2)
    adapt(pooled, save(tmp_path / "new.npz", 1e-6 * X), tmp_path / "new.ckpt", "--unlabelled")
    logits = BTTDAModule.load_from_checkpoint(tmp_path / "new.ckpt")(torch.tensor(1e-6 * X))
    assert roc_auc_score(y == "target", logits.detach().diff()) > 0.85


def test_mistakes_are_named_and_write_nothing(pooled, tmp_path):
    before, (X, y), output = pooled.read_bytes(), recording(2), tmp_path / "new.ckpt"
    for path, target, message in (
        (save(tmp_path / "few.npz", X, y, slice(1)), output, "Cz.*Pz.*Oz"),
        (save(tmp_path / "odd.npz", X, np.char.upper(y)), output, "knows the labels"),
        (save(tmp_path / "fine.npz", X, y), pooled, "exists already"),
    ):
        with pytest.raises(SystemExit, match=message):
            adapt(pooled, path, target)
    assert pooled.read_bytes() == before and not output.exists()


def test_a_missing_channel_is_named_and_no_longer_needed(pooled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (X, y), (X_test, y_test) = recording(2), recording(3)
    with pytest.warns(UserWarning, match=r"channels \['Fz'\] are missing"):
        adapt(pooled, save("new.npz", X, y, slice(1, None)), "new.ckpt")
    written = []
    for channels in (slice(1, None), slice(None)):
        path = save("later.npz", X_test, None, channels)
        main(["predict", "--ckpt_path=new.ckpt", "--data.path", path, *QUIET])
        written.append(np.loadtxt("predictions.csv", delimiter=",", skiprows=1, usecols=3))
    np.testing.assert_allclose(*written, atol=1e-6)
    assert roc_auc_score(y_test == "target", written[0]) > 0.85


def test_trials_that_were_learnt_from_are_known_in_any_file(pooled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = recording(2)
    adapt(pooled, save("first.npz", X[:80], y[:80]), "new.ckpt")
    other = save("other.npz", *recording(3))
    main(["fit", "--init_from=new.ckpt", "--data.path", other, "--trainer.max_epochs=1", *QUIET])
    whole = save("whole.npz", X, y, slice(None, None, -1))
    part_of_pool = save("part.npz", *(values[:50] for values in recording(1)))
    tuned = next(tmp_path.rglob("epoch*.ckpt"))
    for checkpoint, path in (("new.ckpt", whole), ("new.ckpt", part_of_pool), (tuned, whole)):
        with pytest.warns(UserWarning, match=f"{path}.*too high"):
            main(["test", f"--ckpt_path={checkpoint}", "--data.path", path, *QUIET])
    main(["test", "--ckpt_path=new.ckpt", "--data.path", save("rest.npz", X[80:], y[80:]), *QUIET])


@pytest.mark.parametrize("pooled", [[]], indirect=True, ids=["paper"])
class TestOutput:
    @pytest.fixture
    def run(self, pooled, tmp_path):
        path = save(tmp_path / "new.npz", *(values[:40] for values in recording(2)))
        return lambda output: adapt(pooled, path, output, "--unlabelled")

    def test_trials_that_change_nothing_are_refused(self, pooled, tmp_path):
        path = save(tmp_path / "new.npz", *(values[:2] for values in recording(2)))
        with pytest.raises(SystemExit, match="change nothing"):
            adapt(pooled, path, tmp_path / "new.ckpt")
        assert not (tmp_path / "new.ckpt").exists()

    @pytest.mark.parametrize("has_links", [True, False])
    def test_a_file_that_appears_meanwhile_stays(self, run, tmp_path, monkeypatch, has_links):
        def no_link(*_):
            raise OSError(errno.EPERM, "Operation not permitted")

        if not has_links:
            monkeypatch.setattr(os, "link", no_link)
        run(tmp_path / "first.ckpt")
        BTTDAModule.load_from_checkpoint(tmp_path / "first.ckpt")
        output = tmp_path / "out" / "new.ckpt"
        monkeypatch.setattr(torch, "save", lambda *_: output.write_text("theirs"))
        with pytest.raises(SystemExit, match=r"Cannot write '.*new\.ckpt'"):
            run(output)
        assert [path.read_text() for path in output.parent.iterdir()] == ["theirs"]

    @pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "Disk full"), KeyboardInterrupt()])
    def test_a_failed_write_gives_one_line(self, run, tmp_path, monkeypatch, capsys, error):
        class Failing:
            def write(self, *_):
                raise error

            flush = write

        real, output = torch.save, tmp_path / "out" / "new.ckpt"
        monkeypatch.setattr(torch, "save", lambda state, _: real(state, Failing()))
        with pytest.raises(SystemExit) as ended:
            run(output)
        (line,) = (capsys.readouterr().err or ended.value.code).splitlines()
        assert f"'{output}'" in line and ended.value.code and not list(output.parent.iterdir())

    def test_a_folder_that_cannot_be_made_is_named_by_the_output(self, run, tmp_path):
        with pytest.raises(SystemExit, match=r"Cannot write '.*new\.npz.new\.ckpt': [^/]*$"):
            run(tmp_path / "new.npz" / "new.ckpt")


@pytest.mark.parametrize("flag", ["--config", "-c", "--data"])
def test_a_yaml_error_names_its_file(tmp_path, flag):
    (path := tmp_path / "run.yaml").write_text("seed: 1\npath: [a\nmodel: 3\n")
    with pytest.raises(SystemExit, match=r"^error: '.*run\.yaml' is not valid YAML: .*line 3\.$"):
        main(["fit", flag, str(path)])


def test_ctrl_c_during_the_imports_gives_one_line(monkeypatch, capsys):
    def interrupted(name):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr("importlib.import_module", interrupted)
        main(["adapt"])
    assert capsys.readouterr().err == "Interrupted before any file was read or written.\n"
