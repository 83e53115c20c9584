"""The ready module with the loaders and the trainers that users have."""

import numpy as np
import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from lightning_kit import assert_same_function, loader, trainer, trials
from sklearn.metrics import roc_auc_score
from torch.nn.functional import one_hot
from torch.utils.data import ConcatDataset, DataLoader, Subset

from torch_bttda.lightning import BTTDAModule, FitLayers, TrialsDataModule

pytestmark = pytest.mark.filterwarnings("ignore:You defined a `validation_step` but have no")

X, y = trials()


def tuned(data, *callbacks):
    module = BTTDAModule(n_blocks=2, unfreeze_at=0)
    trainer(*callbacks).fit(module, data)
    return module


@pytest.fixture(scope="module")
def plain():
    return tuned(loader())


@pytest.mark.parametrize("kind", ["list", "dict", "combined"])
def test_several_loaders_are_scored_each_on_its_own(kind, plain):
    sessions = [(X[:70] + 30 * torch.randn(70, 5, 24), y[:70]), (X[70:], y[70:])]
    loaders = [loader(*session) for session in sessions]
    if kind != "list":
        loaders = dict(zip("ab", loaders, strict=True))
        loaders = CombinedLoader(loaders, "sequential") if kind == "combined" else loaders
    for stage, run in (("test", trainer().test), ("val", trainer().validate)):
        for index, scores in enumerate(run(plain, loaders, verbose=False)):
            trials, labels = sessions[index]
            auc = roc_auc_score(labels, plain(trials).detach().double().softmax(1)[:, 1])
            assert scores[f"{stage}_auc/dataloader_idx_{index}"] == pytest.approx(auc, abs=1e-5)
            assert len(scores) == 4
    assert [len(torch.cat(P)) for P in trainer().predict(plain, loaders)] == [70, 80]


def test_each_epoch_of_several_validation_loaders_is_scored_anew():
    module, run = BTTDAModule(unfreeze_at=0, lr=1.0), trainer(max_epochs=2)
    noisy = X + 20 * torch.randn(X.shape, generator=torch.Generator().manual_seed(0))
    run.fit(module, loader(), [loader(), loader(noisy, y)])
    right = (module(noisy).argmax(1) == y).float().mean()
    assert run.callback_metrics["val_accuracy/dataloader_idx_1"] == pytest.approx(right)


@pytest.mark.parametrize(
    ("pack", "key"),
    [
        (lambda a, b: {"label": b, "eeg": a, "subject": 3}, None),
        (lambda a, b: (a, one_hot(b, 2).float()), None),
        (lambda a, b: {"X": a, "y": 0, "kind": one_hot(b, 2)}, "kind"),
    ],
    ids=["dict", "one-hot", "label_key"],
)
def test_other_batches_give_the_same_model(pack, key, plain):
    data = DataLoader(list(map(pack, X, y)), batch_size=32)
    callbacks = [FitLayers(unfreeze_at=0, label_key=key)] if key else []
    assert_same_function(tuned(data, *callbacks), plain, X, 1e-6)
    for method in ("test", "predict"):
        outputs = [
            getattr(trainer(*callbacks), method)(plain, data),
            getattr(trainer(), method)(plain, loader()),
        ]
        torch.testing.assert_close(*outputs)


def test_subsets_of_the_data_modules_datasets_keep_their_labels(plain):
    # As labels, the class numbers 0 and 1 would be taken for other classes.
    whole = TrialsDataModule(X, 2 * y - 1, val_share=0, test_share=0).train_dataloader().dataset
    joined = ConcatDataset(
        [Subset(Subset(whole, range(100)), range(64)), Subset(whole, range(64, 150))]
    )
    module = tuned(DataLoader(joined, 32))
    assert module.classes_.tolist() == [-1, 1]
    assert_same_function(module, plain, X, 1e-6)
    targets = DataLoader(Subset(whole, np.flatnonzero(y).tolist()), 32)
    (scores,) = trainer().test(module, targets, verbose=False)
    assert scores["test_accuracy"] == pytest.approx(module(X[y == 1]).argmax(1).float().mean())

    other = TrialsDataModule(X, y).train_dataloader().dataset
    with pytest.raises(ValueError, match="joined only with others of the same labels"):
        tuned(DataLoader(ConcatDataset([whole, other]), 32))


def test_a_subset_without_a_class():
    labels = np.array(["a", "c"])[y]
    labels[:30] = "b"
    whole = TrialsDataModule(X, labels, val_share=0, test_share=0).train_dataloader().dataset
    module = tuned(DataLoader(Subset(whole, range(30, 150)), 32))
    assert (module.classes_[module(X[30:]).argmax(1)] == labels[30:]).mean() > 0.85


def test_a_loader_made_before_the_model_has_its_channels_matched():
    for name, order in (("a", slice(None)), ("b", slice(None, None, -1))):
        np.savez(name, X=X.numpy()[:, order], y=y, ch_names=list("vwxyz")[order])
    module = tuned(TrialsDataModule(path="a.npz"))
    P = torch.cat(trainer().predict(module, TrialsDataModule(path="b.npz").predict_dataloader()))
    torch.testing.assert_close(P.float(), module(X).softmax(1))


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* is not empty")
def test_under_the_trainer_of_pytorch_lightning(plain):
    import pytorch_lightning as pl  # not earlier, or Lightning would log in its name

    def run(max_epochs, **fit):
        quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
        saver = pl.callbacks.ModelCheckpoint(".", monitor="val_auc", mode="max", save_last=True)
        used = pl.Trainer(max_epochs=max_epochs, accelerator="cpu", callbacks=[saver], **quiet)
        used.fit(BTTDAModule(unfreeze_at=0), TrialsDataModule(X, y), **fit)
        return used

    run(1)
    theirs, ours, data = (
        run(2, ckpt_path="last.ckpt"),
        trainer(max_epochs=2),
        TrialsDataModule(X, y),
    )
    ours.fit(BTTDAModule(unfreeze_at=0), data)
    assert_same_function(theirs.lightning_module, ours.lightning_module, X, 0)
    theirs.save_checkpoint("a.ckpt")
    module = BTTDAModule.load_from_checkpoint("a.ckpt")
    assert theirs.test(module, data, verbose=False) == ours.test(module, data, verbose=False)
    torch.testing.assert_close(theirs.predict(module, data), ours.predict(module, data))
    module = BTTDAModule(n_blocks=2, unfreeze_at=0)
    pl.Trainer(max_epochs=1, logger=False, enable_checkpointing=False, accelerator="cpu").fit(
        module, loader()
    )
    assert_same_function(module, plain, X, 0)
