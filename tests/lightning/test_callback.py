"""`FitLayers` with modules as users write them."""

import copy

import pytest
import torch
from lightning.pytorch import Callback, LightningDataModule
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from lightning_kit import (
    Users,
    assert_same_function,
    decoder,
    lazy_network,
    loader,
    trainer,
    trials,
)
from torch import nn
from torch.utils.data import DataLoader, WeightedRandomSampler

from torch_bttda import BTTDALayer, LDAHead, Standardize, fit_layers
from torch_bttda.lightning import FitLayers

X, y = trials()


@pytest.fixture(scope="module")
def fitted():
    return fit_layers(decoder(), X, y)


def factor(module):
    return module.net[1].blocks[0].weights[0]


class Factors(Callback):
    """Records a factor before each epoch and at the end."""

    def __init__(self):
        self.values, self.trainable = [], []

    def on_train_epoch_start(self, trainer, module):
        self.values.append(factor(module).detach().clone())

    def on_train_epoch_end(self, trainer, module):
        self.trainable.append(factor(module).requires_grad)

    on_train_end = on_train_epoch_start


class OwnData(Users):
    def setup(self, stage):
        self.data = loader()

    def train_dataloader(self):
        return self.data


class Data(LightningDataModule):
    def train_dataloader(self):
        return loader()


class BuiltLate(Users):
    def configure_model(self):
        self.net = self.net or decoder()


class Manual(Users):
    def __init__(self, net):
        super().__init__(net)
        self.automatic_optimization = False

    def training_step(self, batch):
        first, second = self.optimizers()
        first.zero_grad()
        self.manual_backward(nn.functional.cross_entropy(self.net(batch[0]), batch[1]))
        first.step()
        second.step()

    def configure_optimizers(self):
        return [torch.optim.SGD(part.parameters(), 0.1) for part in self.net[1:]]


class Augmenting(Users):
    def forward(self, X):
        return self.net(X)

    def training_step(self, batch, batch_idx):
        return super().training_step((batch[0] + 50 * torch.randn_like(batch[0]), batch[1]), 0)


class Named(Users):
    def training_step(self, batch, batch_idx):
        return super().training_step(list(batch.values()), batch_idx)


def dictionaries(key):
    return DataLoader([{"eeg": a, key: b} for a, b in zip(X, y, strict=True)], 32)


CASES = {
    "loader": lambda: (Users(decoder()), loader(shuffle=True, drop_last=True)),
    "data module": lambda: (Users(decoder()), Data()),
    "own data": lambda: (OwnData(decoder()), None),
    "built late": lambda: (BuiltLate(None), loader()),
    "manual": lambda: (Manual(decoder()), loader()),
    "augmenting": lambda: (Augmenting(decoder()), loader()),
    "windows": lambda: (Users(decoder()), loader(X, y, torch.zeros(len(y), 3))),
    "dictionaries": lambda: (Named(decoder()), dictionaries("label")),
    "resampled": lambda: (Users(decoder()), loader(sampler=WeightedRandomSampler(1 + y, 99))),
}


@pytest.mark.parametrize("case", CASES)
def test_any_module_gets_the_in_memory_fit(case, fitted):
    module, data = CASES[case]()
    trainer(FitLayers()).fit(module, data)
    assert_same_function(module.net, fitted, X)
    assert not any(parameter.requires_grad for parameter in module.parameters())
    assert not {"setup", "configure_model", "log"} & vars(module).keys()


def test_inputs_too_many_to_keep_are_read_again(fitted, monkeypatch):
    monkeypatch.setattr("torch_bttda.lightning.fitting.CACHED_VALUES", 5000)
    module = Users(decoder())
    trainer(FitLayers()).fit(module, loader(shuffle=True))
    assert_same_function(module.net, fitted, X)


def test_labels_under_another_key(fitted):
    with pytest.raises(ValueError, match=r"label_key.*\['eeg', 'kind'\]"):
        trainer(FitLayers()).fit(Named(decoder()), dictionaries("kind"))
    module = Named(decoder())
    trainer(FitLayers(label_key="kind")).fit(module, dictionaries("kind"))
    assert_same_function(module.net, fitted, X)


def test_layers_get_what_the_step_feeds_them():
    class Preparing(Augmenting):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0][..., ::2], batch[1]

        def training_step(self, batch, batch_idx):
            return Users.training_step(self, (batch[0].add_(100), batch[1]), batch_idx)

    module = Preparing(decoder())
    trainer(FitLayers()).fit(module, loader())
    prepared = X[..., ::2] + 100
    assert_same_function(module.net, fit_layers(decoder(), prepared, y), prepared)


def test_augmentation_that_cannot_be_avoided_warns():
    class Noisy(Users):
        def training_step(self, batch, batch_idx):
            return super().training_step((batch[0] + torch.randn_like(batch[0]), batch[1]), 0)

    with pytest.warns(UserWarning, match="randomly changed"):
        trainer(FitLayers()).fit(Noisy(decoder()), loader())


def test_validation_data_play_no_part(fitted):
    class Validating(Users):
        def validation_step(self, batch, batch_idx):
            self.net(batch[0])

    module = Validating(decoder())
    trainer(FitLayers()).fit(module, loader(), loader(1000 * X, 1 - y))
    assert_same_function(module.net, fitted, X)


def test_a_layer_in_the_middle_leaves_the_others_alone():
    net = nn.Sequential(nn.BatchNorm1d(5), nn.Dropout(0.5), BTTDALayer(2), LDAHead())
    expected = fit_layers(copy.deepcopy(net), X, y)
    trainer(FitLayers(), max_epochs=0).fit(Users(net), loader())
    assert net.training and net[0].num_batches_tracked == 0
    assert_same_function(net, expected, X)


def test_the_optimizer_trains_the_fitted_parameters(fitted):
    module, seen = Users(decoder(trainable=True)), Factors()
    run = trainer(FitLayers(), seen)
    run.fit(module, loader())
    assert set(run.optimizers[0].param_groups[0]["params"]) == set(module.parameters())
    expected = fitted[1].blocks[0].weights[0]
    torch.testing.assert_close(seen.values[0].abs(), expected.abs(), atol=1e-3, rtol=0)
    assert not torch.equal(*seen.values)


def test_a_module_can_be_built_from_the_output_shape():
    class Sized(Users):
        def setup(self, stage):
            self.net.append(nn.Linear(*self.net[1].output_shape, 2))

    module = Sized(decoder()[:2])
    run = trainer(FitLayers())
    run.fit(module, loader())
    assert len(module.net) == 3 and module.net[2].weight in run.optimizers[0].state


@pytest.mark.parametrize("net", [decoder, lazy_network])
def test_layers_stay_frozen_until_the_epoch(net):
    seen = Factors()
    trainer(FitLayers(unfreeze_at=2), seen, max_epochs=3).fit(Users(net()), loader())
    assert torch.equal(seen.values[0], seen.values[2])
    assert not torch.equal(seen.values[2], seen.values[3])
    assert net is decoder or seen.trainable == [False, False, True]


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.AdamW])
@pytest.mark.parametrize("lists_the_layer", [True, False])
def test_unfreezing_equals_a_group_with_a_lower_rate(kind, lists_the_layer):
    net = fit_layers(nn.Sequential(Standardize(), BTTDALayer(2, ranks=1), nn.Linear(2, 2)), X, y)
    expected = copy.deepcopy(net)

    class Scheduled(Users):
        def configure_optimizers(self):
            optimizer = kind((self if lists_the_layer else self.net[2]).parameters(), 0.01)
            return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, lambda e: 0.5**e)]

    trainer(FitLayers(unfreeze_at=1, lr_factor=0.2), max_epochs=3).fit(Scheduled(net), loader())

    optimizer = kind([{"params": part.parameters()} for part in expected[1:]])
    for epoch in range(3):
        expected[1].requires_grad_(epoch >= 1)
        for group, lr in zip(optimizer.param_groups, (0.002, 0.01), strict=True):
            group["lr"] = lr * 0.5**epoch
        for batch, labels in loader():
            optimizer.zero_grad()
            nn.functional.cross_entropy(expected(batch), labels).backward()
            optimizer.step()
    torch.testing.assert_close(net.state_dict(), expected.state_dict(), atol=2e-6, rtol=0)


@pytest.mark.parametrize("stop", [1, 3])
@pytest.mark.filterwarnings("ignore:Checkpoint directory .* is not empty")
def test_a_resumed_run_ends_where_an_unbroken_one_ends(stop, tmp_path):
    def run(data, ckpt_path=None):
        module = Users(lazy_network())
        saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        fit = trainer(FitLayers(unfreeze_at=2), saver, max_epochs=5, enable_checkpointing=True)
        fit.fit(module, data, ckpt_path=ckpt_path, weights_only=True)
        return module.state_dict()

    unbroken = run(loader(shuffle=True))
    resumed = run(loader(shuffle=True), tmp_path / f"epoch={stop - 1}.ckpt")
    torch.testing.assert_close(resumed, unbroken, atol=0, rtol=0)


def test_a_resume_does_not_fit_again(tmp_path):
    first = trainer(FitLayers())
    first.fit(Users(decoder()), loader())
    first.save_checkpoint(tmp_path / "a.ckpt")
    module = Users(decoder())
    one_class = loader(X, 0 * y)  # which a fit would refuse
    trainer(FitLayers(), max_epochs=2).fit(module, one_class, ckpt_path=tmp_path / "a.ckpt")
    assert_same_function(module.net, first.lightning_module.net, X, 0)


def test_a_users_module_loads_without_data(tmp_path):
    first = trainer(FitLayers(unfreeze_at=0))
    first.fit(Users(lazy_network()), loader())
    first.save_checkpoint(tmp_path / "a.ckpt")
    loaded = Users.load_from_checkpoint(tmp_path / "a.ckpt", net=lazy_network(), weights_only=True)
    assert_same_function(loaded.net, first.lightning_module.net, X, 0)


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_the_fit_keeps_full_precision(precision, fitted):
    module = Users(decoder())
    trainer(FitLayers(), precision=precision).fit(module, loader())
    assert_same_function(module.net, fitted, X)


def test_weight_averaging_gets_the_fitted_layers(fitted):
    module = Users(decoder())
    trainer(WeightAveraging(use_buffers=False), FitLayers()).fit(module, loader())
    assert_same_function(module.net, fitted, X)


def test_a_failed_fit_leaves_the_module_and_the_trainer_usable(fitted):
    class Failing(nn.Module):
        fails = True

        def forward(self, X):
            return X / 0 if self.fails else X

    net, failing = decoder(), Failing()
    net.insert(2, failing)
    module, run = Users(net), trainer(FitLayers())
    with pytest.raises(ValueError, match="finite"):
        run.fit(module, loader())
    assert not net[0].is_fitted and not net[1].is_fitted and net.training
    failing.fails = False
    run.fit(module, loader())
    assert_same_function(net, fitted, X)


@pytest.mark.parametrize(
    ("data", "message"),
    [(lambda: iter(loader()), "one-shot"), (lambda: {"a": loader()}, "one training loader")],
)
def test_loaders_that_cannot_serve(data, message):
    with pytest.raises(TypeError, match=message):
        trainer(FitLayers()).fit(Users(decoder()), data())


def test_a_layer_that_is_never_called_is_named():
    module = Users(decoder())
    module.spare = BTTDALayer(7)
    with pytest.raises(ValueError, match=r"did not get to BTTDALayer\(n_blocks=7"):
        trainer(FitLayers()).fit(module, loader())


@pytest.mark.parametrize("options", [{"unfreeze_at": -1}, {"unfreeze_at": 0.5}, {"lr_factor": 2}])
def test_bad_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        FitLayers(**options)
