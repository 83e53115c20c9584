"""Training on aligned subjects, and scoring new ones, in Lightning and with the command."""

import copy
import warnings

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule
from lightning_kit import loader, trainer
from subjects import cohort
from torch.utils.data import DataLoader

from torch_bttda import Alignment, BTTDAHead, adapt_layers, fit_layers
from torch_bttda.cli import main
from torch_bttda.lightning import BTTDAModule, FitLayers, TrialsDataModule, networks

X, y, SUBJECTS = map(torch.as_tensor, cohort())
OLD = SUBJECTS < 3
TRAIN, NEW = (loader(X[rows], y[rows], SUBJECTS[rows]) for rows in (OLD, ~OLD))


class Own(LightningModule):
    def __init__(self, passes_groups=True):
        super().__init__()
        self.align, self.head = Alignment(), BTTDAHead(trainable=True)
        self.passes_groups = passes_groups

    def forward(self, X, groups=None):
        return self.head(self.align(X, groups))

    def training_step(self, batch):
        logits = self(batch["X"], batch["subject"] if self.passes_groups else None)
        return torch.nn.functional.cross_entropy(logits, batch["y"])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)


def named_subjects():
    rows = zip(X, y, SUBJECTS.tolist(), strict=True)
    return DataLoader([{"X": a, "y": b, "subject": f"s{c}"} for a, b, c in rows], 32, True)


def test_the_callback_fits_what_fit_layers_fits():
    module, names = Own(), [f"s{k}" for k in SUBJECTS.tolist()]
    trainer(FitLayers(group_key="subject", refit_every=1), max_epochs=2).fit(
        module, named_subjects()
    )
    expected = fit_layers(Own(), X, y, groups=names)
    torch.testing.assert_close(module(X, names), expected(X, names), atol=0.02, rtol=0.01)


def test_a_step_that_keeps_the_groups_back_gets_a_warning():
    with pytest.warns(UserWarning, match="calls Alignment without groups"):
        trainer(FitLayers(group_key="subject")).fit(Own(passes_groups=False), named_subjects())


def test_a_step_that_augments_may_pass_the_groups_under_another_name():
    class Augmenting(Own):
        def forward(self, X, subjects=None):
            return super().forward(X, subjects)

        def training_step(self, batch, batch_idx):
            noisy = batch["X"] + torch.randn_like(batch["X"])
            return torch.nn.functional.cross_entropy(self(noisy, batch["subject"]), batch["y"])

    module, names = Augmenting(), [f"s{k}" for k in SUBJECTS.tolist()]
    trainer(FitLayers(group_key="subject", refit_every=1)).fit(module, named_subjects())
    expected = fit_layers(Own(), X, y, groups=names)
    torch.testing.assert_close(module(X, names), expected(X, names), atol=0.02, rtol=0.01)


@pytest.mark.filterwarnings("ignore:The fit ends at chance")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backbone": "EEGNet", "backbone_kwargs": {"pool2_kernel_size": 2}},
        {"paradigm": "imagery", "sfreq": 48.0},
        {"paradigm": "erp", "sfreq": 48.0, "backbone": "EEGNet"},
    ],
    ids=["layers", "net", "decoder", "net with a paradigm"],
)
def test_a_module_aligns_its_own_and_new_subjects(options, tmp_path):
    module, run = BTTDAModule(group_key=2, **options), trainer()
    run.fit(module, TRAIN, NEW)
    run.save_checkpoint(tmp_path / "a.ckpt")
    loaded = BTTDAModule.load_from_checkpoint(tmp_path / "a.ckpt")
    state = copy.deepcopy(loaded.model.state_dict())

    # Aligned, a subject's probabilities do not depend on the gains of its channels.
    expected = torch.cat(trainer().predict(module, NEW))
    louder = loader(X[~OLD] * torch.tensor([[9], [1], [0.2], [3]]), 0 * y[~OLD], SUBJECTS[~OLD])
    found = torch.cat(trainer().predict(loaded, louder))
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)
    assert expected.std(0)[0] > 1e-3
    torch.testing.assert_close(loaded.model.state_dict(), state)

    with pytest.warns(UserWarning, match="these batches have no groups"):
        trainer().predict(loaded, loader(X[~OLD]))
    loaded.model = adapt_layers(loaded.model, X[~OLD], y[~OLD])
    found = torch.cat(trainer().predict(loaded, NEW))
    torch.testing.assert_close(found, loaded.eval()(X[~OLD]).detach().double().softmax(1))


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
def test_a_data_modules_groups_reach_the_fit_of_every_layer():
    data = TrialsDataModule(X, y, groups=SUBJECTS, return_groups=True, val_share=0, test_share=0)
    module = BTTDAModule()
    # As an error, a warning would make the fit try another way to reach the layers.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer().fit(module, data)
    assert not [str(one.message) for one in caught if "aligned" in str(one.message)]
    expected = fit_layers(copy.deepcopy(module.model), X, y, groups=SUBJECTS, refit=True)
    with torch.no_grad():
        logits = networks.run(expected, X, SUBJECTS)
    torch.testing.assert_close(module(X, SUBJECTS), logits, atol=0.02, rtol=0.01)


def test_a_module_that_was_fitted_without_groups_says_so():
    module = BTTDAModule()
    trainer().fit(module, loader(X, y), loader(X, y))
    module.hparams["group_key"] = 2
    with pytest.warns(UserWarning, match="fitted without groups"):
        trainer().predict(module, NEW)


@pytest.mark.filterwarnings("ignore:The fit ends at chance")
def test_a_fitted_module_goes_on_training_on_new_subjects():
    module = BTTDAModule(group_key=2, unfreeze_at=0)
    first, second, third = (
        loader(X[rows], y[rows], SUBJECTS[rows])
        for rows in (SUBJECTS < 2, SUBJECTS == 2, SUBJECTS == 3)
    )
    trainer().fit(module, first, third)
    trainer().fit(module, second, third)
    layer = networks.alignment_of(module.model)
    assert layer.groups_.tolist() == [0, 1]
    for rows in (SUBJECTS == 2, SUBJECTS == 3):
        expected = adapt_layers(layer, X[rows])(X[rows])
        torch.testing.assert_close(layer(X[rows], SUBJECTS[rows]), expected, atol=1e-3, rtol=1e-3)


def test_a_module_is_adapted_with_the_labels_of_its_fit():
    names, module = np.array(["rest", "go"]), BTTDAModule(paradigm="erp", sfreq=48.0)
    trainer().fit(module, TrialsDataModule(X[OLD], names[y[OLD]]))
    adapted = adapt_layers(module, X[~OLD], names[y[~OLD]])
    expected = adapt_layers(module.model, X[~OLD], 1 - y[~OLD])  # "go" is sorted first
    torch.testing.assert_close(adapted.eval()(X), expected.eval()(X))
    assert not torch.allclose(adapted(X), module.eval()(X), atol=0.01)


def test_the_command_reads_new_files_by_the_keys_of_its_checkpoint(tmp_path):
    np.savez("old.npz", X=X[OLD], task=y[OLD], who=SUBJECTS[OLD], sfreq=48.0)
    two = torch.cat([X[~OLD], X[~OLD] * torch.tensor([[9], [1], [0.2], [3]])])
    who = np.repeat([8, 9], len(two) // 2)
    np.savez("new.npz", X=two, task=y[~OLD].repeat(2), y=1 - y[~OLD].repeat(2), who=who, sfreq=48.0)
    keys = ["--data.y_key=task", "--data.groups_key=who", "--data.return_groups=true"]
    options = ["--data.test_share=0", "--trainer.max_epochs=1"]
    main(["fit", "--model.paradigm=erp", "--data.path=old.npz", *keys, *options])
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    main(["predict", f"--ckpt_path={checkpoint}", "--data.path=new.npz", "--output=p.csv"])
    table = np.genfromtxt("p.csv", delimiter=",", names=True)
    np.testing.assert_allclose(*table["probability_1"].reshape(2, -1), atol=2e-3)
    assert table["true_label"].tolist() == y[~OLD].repeat(2).tolist()


def test_the_command_aligns_its_files(tmp_path):
    (tmp_path / "old").mkdir()
    for subject, name in enumerate(["old/a", "old/b", "old/c", "new"]):
        rows = subject == SUBJECTS
        np.savez(tmp_path / f"{name}.npz", X=X[rows], y=y[rows], sfreq=48.0)
    gains = torch.tensor([[9], [1], [0.2], [3]])
    np.savez(tmp_path / "louder.npz", X=X[~OLD] * gains, sfreq=48.0)
    options = ["--data.return_groups=true", "--data.test_share=0", "--trainer.max_epochs=1"]
    main(["fit", "--model.paradigm=erp", "--data.path=old", *options])
    (checkpoint,) = tmp_path.rglob("*.ckpt")

    def probabilities(name):
        main(["predict", f"--ckpt_path={checkpoint}", f"--data.path={name}.npz", "--output=p.csv"])
        return np.genfromtxt("p.csv", delimiter=",", names=True)["probability_1"]

    expected = probabilities("new")
    np.testing.assert_allclose(probabilities("louder"), expected, atol=2e-3)
    assert ((expected > 0.5) == y[~OLD].numpy()).mean() > 0.7


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
@pytest.mark.parametrize("labels", [[1, 2], ["left", "right"]])
def test_a_module_adapts_by_the_labels_of_its_own_loader(labels):
    logits = []
    for names in (np.arange(2), np.array(labels)):
        rows = zip(X[OLD], names[y[OLD]].tolist(), strict=True)
        trainer().fit(module := BTTDAModule(paradigm="erp", sfreq=48.0), DataLoader([*rows], 64))
        logits.append(adapt_layers(module, X[~OLD], names[y[~OLD]]).eval()(X[~OLD]))
    torch.testing.assert_close(*logits)


def test_added_groups_follow_a_refit_on_other_subjects():
    first, second = SUBJECTS < 2, (SUBJECTS == 1) | (SUBJECTS == 2)
    layer = Alignment(whiten=False).fit(X[first], groups=SUBJECTS[first])
    before = layer.add_groups(X[~OLD], groups=SUBJECTS[~OLD])(X[~OLD], SUBJECTS[~OLD])
    fit_layers(layer, X[second], y[second], groups=SUBJECTS[second], refit=True)
    fresh = Alignment(whiten=False).fit(X[second], groups=SUBJECTS[second])
    expected = fresh.add_groups(X[~OLD], groups=SUBJECTS[~OLD])(X[~OLD], SUBJECTS[~OLD])
    torch.testing.assert_close(layer(X[~OLD], SUBJECTS[~OLD]), expected)
    assert not torch.allclose(before, expected, rtol=0.01)
