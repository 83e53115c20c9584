"""`torch-bttda adapt`."""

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
        (save(tmp_path / "few.npz", X, y, slice(2)), output, "Pz.*Oz"),
        (save(tmp_path / "odd.npz", X, np.char.upper(y)), output, "knows the labels"),
        (save(tmp_path / "fine.npz", X, y), pooled, "exists already"),
    ):
        with pytest.raises(SystemExit, match=message):
            adapt(pooled, path, target)
    assert pooled.read_bytes() == before and not output.exists()
