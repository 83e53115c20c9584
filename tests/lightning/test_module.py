"""The ready module and its checkpoints."""

import io
import pickle

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from lightning_kit import Users, assert_same_function, decoder, loader, trainer, trials
from sklearn import metrics
from sklearn.exceptions import NotFittedError
from sklearn.utils.class_weight import compute_class_weight, compute_sample_weight
from torch.utils.data import DataLoader

from torch_bttda import fit_layers, simulate
from torch_bttda.lightning import BTTDAModule, FitLayers, TrialsDataModule

# Many of these tests train on a plain loader, with no trials to validate on.
pytestmark = pytest.mark.filterwarnings("ignore:You defined a `validation_step` but have no")

X, y = trials()
NAMES = np.array(["other", "cible é"])[y]


def train(module, data, path=None, **options):
    run = trainer(**options)
    run.fit(module, data)
    if path:
        run.save_checkpoint(path)
    return module


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "a.ckpt"
    train(BTTDAModule(n_blocks=2, unfreeze_at=0), TrialsDataModule(X, NAMES), path)
    return path


def test_the_frozen_module_is_the_fit_on_the_training_part_alone():
    data = TrialsDataModule(X, NAMES)
    module = train(BTTDAModule(n_blocks=2), data, max_epochs=2)
    seen, numbers = map(torch.cat, zip(*data.train_dataloader(), strict=True))
    assert len(seen) == 90
    assert_same_function(module, fit_layers(decoder(), seen, numbers), X)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_scores_equal_scikit_learns(n_classes):
    labels = y.numpy().copy()
    labels[:40] = n_classes - 1
    module = train(BTTDAModule(n_blocks=2), loader(X, torch.from_numpy(labels)))
    new = trials(seed=1)[0]
    scores = trainer().test(module, loader(new, torch.from_numpy(labels)), verbose=False)[0]
    P = torch.cat(trainer().predict(module, loader(new))).numpy()
    weights = compute_sample_weight("balanced", labels)
    expected = {
        "test_loss": metrics.log_loss(labels, P, sample_weight=weights),
        "test_auc": metrics.roc_auc_score(
            labels, P if n_classes > 2 else P[:, 1], multi_class="ovr"
        ),
        "test_accuracy": metrics.accuracy_score(labels, P.argmax(1)),
        "test_balanced_accuracy": metrics.balanced_accuracy_score(labels, P.argmax(1)),
    }
    assert scores == pytest.approx(expected, abs=1e-5)


def test_one_class_has_no_auc(saved):
    module = BTTDAModule.load_from_checkpoint(saved)
    data = TrialsDataModule(X[y == 0], NAMES[y == 0], val_share=0, test_share=1)
    scores = trainer().test(module, data, verbose=False)[0]
    assert np.isnan(scores["test_auc"]) and scores["test_accuracy"] > 0.8


@pytest.mark.parametrize("class_weight", ["balanced", None])
def test_class_weights(class_weight):
    module = train(BTTDAModule(class_weight=class_weight), loader())
    expected = compute_class_weight(class_weight, classes=np.arange(2), y=y.numpy())
    np.testing.assert_allclose(module.loss.weight, expected)


@pytest.mark.parametrize("labels", [(-1, 1), ("no", "yes"), (False, True), (4.0, 9.0)])
def test_plain_loaders_with_any_labels(labels):
    data = DataLoader([(a.double(), labels[b]) for a, b in zip(X, y, strict=True)], 32)
    module = train(BTTDAModule(unfreeze_at=0), data)
    assert module.classes_.tolist() == list(labels)
    assert trainer().test(module, data, verbose=False)[0]["test_auc"] > 0.9


def test_numpy_settings_and_labels_load_with_weights_only(tmp_path):
    module = BTTDAModule(n_blocks=np.int64(2), ranks=np.array([1, 2]), lr=np.float64(0.001))
    data = TrialsDataModule(X, NAMES, val_share=np.float64(0.1), seed=np.int64(1))
    train(module, data, tmp_path / "a.ckpt")
    loaded = BTTDAModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    assert loaded.classes_.tolist() == ["cible é", "other"]
    assert_same_function(loaded, module, X, 0)
    assert b"torch_bttda" not in (tmp_path / "a.ckpt").read_bytes()


def test_loading_from_a_file_object(saved):
    loaded = BTTDAModule.load_from_checkpoint(io.BytesIO(saved.read_bytes()))
    assert_same_function(loaded, BTTDAModule.load_from_checkpoint(saved), X, 0)


@pytest.mark.parametrize(
    "options",
    [
        {"backbone": "EEGNet", "backbone_kwargs": {"activation": torch.nn.ELU}},
        {"backbone_kwargs": {"F1": 4}},
        {"class_weight": "auto"},
        {"theta": 2},
        {"paradigm": "p300"},
        {"sfreq": 0},
    ],
)
def test_bad_settings_are_refused_at_once(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        BTTDAModule(**options)


@pytest.mark.parametrize("backbone", ["EEGNet", "ShallowFBCSPNet", "EEGConformer"])
def test_backbones_train_and_load_without_data(backbone, tmp_path):
    erp = simulate.erp(60, 4, 128, sfreq=128, amplitude=25, target_share=0.5)
    data, trials = TrialsDataModule(erp.X, erp.y), torch.from_numpy(erp.X).float()
    module = BTTDAModule(n_blocks=1, backbone=backbone)
    run = trainer()
    run.fit(module, data)
    run.save_checkpoint(tmp_path / "a.ckpt")
    saved = torch.load(tmp_path / "a.ckpt")["hyper_parameters"]
    assert saved["lda_weight"] == module.model.lda_weight
    assert any(p in run.optimizers[0].state for p in module.model.backbone.parameters())
    assert_same_function(BTTDAModule.load_from_checkpoint(tmp_path / "a.ckpt"), module, trials, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backbone": "EEGnet"}, "EEGnet"),
        ({"backbone": "EEGNet", "backbone_kwargs": {"kernel_lenght": 8}}, "kernel_lenght"),
        ({"backbone": "ShallowFBCSPNet"}, "ShallowFBCSPNet.*24"),
    ],
)
def test_backbones_that_cannot_be_built(options, message):
    with pytest.raises(ValueError, match=message):
        train(BTTDAModule(**options), loader())


@pytest.mark.parametrize(("backbone", "num_workers"), [(None, 1), ("EEGNet", 0)])
@pytest.mark.filterwarnings("ignore:Checkpoint directory .* is not empty")
def test_a_resumed_run_ends_where_an_unbroken_one_ends(backbone, num_workers, tmp_path):
    erp = simulate.erp(100, 4, 40, target_share=0.3)

    def run(ckpt_path=None):
        module = BTTDAModule(n_blocks=2, backbone=backbone, unfreeze_at=1, lr=0.01)
        saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        data = TrialsDataModule(erp.X, erp.y, batch_size=16)
        data.num_workers = num_workers if ckpt_path else 0
        trainer(saver, max_epochs=3, enable_checkpointing=True).fit(
            module, data, ckpt_path=ckpt_path
        )
        return module.model.state_dict()

    unbroken = run()
    torch.testing.assert_close(run(tmp_path / "epoch=1.ckpt"), unbroken, atol=0, rtol=0)


def test_a_loaded_module_is_fine_tuned_not_fitted_again(saved):
    module = BTTDAModule.load_from_checkpoint(saved, lr=1e-4)
    before = module.model.layer.blocks[0].weights[0].detach().clone()
    new, labels = trials(seed=1)
    train(module, TrialsDataModule(new, np.array(["other", "cible é"])[labels]))
    assert 0 < (module.model.layer.blocks[0].weights[0] - before).abs().max() < 1e-4


def test_the_trainers_own_callback_wins():
    module, run = BTTDAModule(), trainer(FitLayers(unfreeze_at=0))
    run.fit(module, loader())
    assert len(run.callbacks) == 1 and module.model.layer.trainable


def test_the_learning_rate_finder_works(tmp_path):
    module, run = BTTDAModule(unfreeze_at=0), trainer(default_root_dir=tmp_path, max_epochs=2)
    data = TrialsDataModule(X, y)
    found = Tuner(run).lr_find(module, data, num_training=4, update_attr=False)
    run.fit(module, data)
    assert len(found.results["lr"]) == 4 and run.callback_metrics["val_auc"] > 0.8


def test_a_compiled_module_trains():
    run = trainer()
    run.fit(torch.compile(BTTDAModule(n_blocks=1), backend="eager"), TrialsDataModule(X, y))
    assert run.callback_metrics["val_auc"] > 0.8


def test_an_unfitted_module_says_so():
    with pytest.raises(NotFittedError, match="trainer.fit"):
        BTTDAModule()(X)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def spoil(kind, saved, path):
    checkpoint = torch.load(saved, weights_only=True)
    state = checkpoint["state_dict"]
    if kind == "truncated":
        return path.write_bytes(saved.read_bytes()[:5000])
    if kind == "text":
        return path.write_text("model: {}")
    if kind == "pickle":
        return path.write_bytes(pickle.dumps(Trap(path.with_suffix(".ran"))))
    if kind == "objects":
        checkpoint["hyper_parameters"]["theta"] = Trap(path.with_suffix(".ran"))
    elif kind == "weights":
        checkpoint = state
    elif kind == "foreign":
        checkpoint["state_dict"] = Users(torch.nn.Linear(2, 2)).state_dict()
    elif kind == "newer":
        state["_extra_state"]["format_version"] += 1
    elif kind == "incomplete":
        del state["model.head.bias"]
    return torch.save(checkpoint, path)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("truncated", "truncated"),
        ("text", "another kind of file"),
        ("pickle", "cannot be read as a checkpoint"),
        ("objects", "pickled objects"),
        ("weights", "not a Lightning checkpoint"),
        ("foreign", "another kind of model"),
        ("newer", "newer.*Upgrade"),
        ("incomplete", "model.head.bias' is missing"),
    ],
)
@pytest.mark.filterwarnings("ignore:Detected pickle protocol 4")
def test_bad_checkpoints_name_the_cause_and_change_nothing(kind, message, saved, tmp_path):
    path = tmp_path / "bad.ckpt"
    spoil(kind, saved, path)
    with pytest.raises(ValueError, match=message):
        BTTDAModule.load_from_checkpoint(path)
    module = train(BTTDAModule(), loader())
    before = module(X)
    with pytest.raises(ValueError, match=message):
        trainer().test(module, loader(), ckpt_path=path)
    assert torch.equal(module(X), before) and module.classes_.tolist() == [0, 1]
    assert not path.with_suffix(".ran").exists()


def test_a_failed_save_leaves_the_old_checkpoint(tmp_path):
    class Unsaveable(BTTDAModule):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["extra"] = self.extra

    module, run, path = Unsaveable(), trainer(), tmp_path / "a.ckpt"
    run.fit(module, loader())
    module.extra = None
    run.save_checkpoint(path)
    before, module.extra = path.read_bytes(), (n for n in range(3))
    with pytest.raises(TypeError, match="pickle"):
        run.save_checkpoint(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
