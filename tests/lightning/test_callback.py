"""`FitLayers` with modules as users write them."""

import copy
import itertools
import signal

import pytest
import torch
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ModelPruning, ModelSummary, WeightAveraging
from lightning.pytorch.plugins import MixedPrecision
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
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)
from torchmetrics import Accuracy

from torch_bttda import BTTDALayer, LDAHead, Standardize, fit_layers
from torch_bttda.lightning import BTTDAModule, FitLayers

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
    "one-hot": lambda: (Users(decoder()), loader(X, torch.eye(2)[y])),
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
    monkeypatch.setattr("torch_bttda.fitting.selection.CACHED_VALUES", 5000)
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


@pytest.mark.parametrize("hook", ["setup", "configure_model"])
def test_a_module_can_be_built_from_the_output_shape(hook):
    def build(self, stage=None):
        self.net.append(nn.Linear(*self.net[1].output_shape, 2))

    Sized = type("Sized", (Users,), {hook: build})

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


@pytest.mark.parametrize(("stop", "refit_every"), [(1, None), (3, None), (2, 2), (3, 2)])
@pytest.mark.filterwarnings("ignore:Checkpoint directory .* is not empty")
def test_a_resumed_run_ends_where_an_unbroken_one_ends(stop, refit_every, tmp_path):
    def run(data, ckpt_path=None):
        module = Users(lazy_network())
        saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        callback = FitLayers(unfreeze_at=2, refit_every=refit_every)
        fit = trainer(callback, saver, max_epochs=5, enable_checkpointing=True)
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


def test_a_setup_can_read_a_fitted_tensor(fitted):
    class Reading(Users):
        def setup(self, stage):
            self.seen = self.net[2].bias.clone()

    module = Reading(decoder())
    trainer(FitLayers()).fit(module, loader())
    torch.testing.assert_close(module.seen, fitted[2].bias, atol=2e-3, rtol=0)


class Finding(Callback):
    """Fails in `setup` unless the module's last parameter exists."""

    def setup(self, trainer, pl_module, stage):
        self.found = list(pl_module.parameters())
        self.last = self.found[-1]


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize("is_ready_module", [False, True])
@pytest.mark.filterwarnings("ignore:You defined a `validation_step`", "ignore:.*barebones=True")
def test_a_callback_finds_the_weights_in_its_setup(is_ready_module, resumes, tmp_path):
    def run(**options):
        module = BTTDAModule(n_blocks=2) if is_ready_module else Users(decoder())
        callbacks = [Finding()] if is_ready_module else [FitLayers(), Finding()]
        fit = Trainer(callbacks=callbacks, barebones=True, max_epochs=1 + len(options))
        fit.fit(module, loader(), **options)
        assert set(callbacks[-1].found) == set(module.parameters())
        assert len(callbacks) == 2 - is_ready_module and callbacks[-1] in fit.callbacks
        fit.save_checkpoint(tmp_path / "a.ckpt")

    run()
    if resumes:
        run(ckpt_path=tmp_path / "a.ckpt")


@pytest.mark.parametrize("position", [0, 1])
def test_pruning_finds_a_fitted_head(position):
    callbacks, module = [FitLayers()], Users(decoder(trainable=True))
    callbacks.insert(position, ModelPruning("l1_unstructured", amount=0.5))
    trainer(*callbacks).fit(module, loader())
    head = module.net[2]
    assert (head.weight == 0).any() or (head.bias == 0).any()


@pytest.mark.parametrize("position", [0, 1])
@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_a_resumed_run_keeps_its_averaged_weights(position, tmp_path):
    def run(max_epochs, **options):
        callbacks, module = [FitLayers()], Users(decoder(trainable=True))
        callbacks.insert(position, WeightAveraging(use_buffers=False))
        fit = trainer(
            *callbacks,
            ModelCheckpoint(tmp_path / str(len(options)), "{epoch}", save_top_k=-1),
            max_epochs=max_epochs,
            enable_checkpointing=True,
        )
        fit.fit(module, loader(), **options)
        return module.state_dict()

    unbroken = run(2)
    torch.testing.assert_close(run(2, ckpt_path=tmp_path / "0" / "epoch=0.ckpt"), unbroken)


def test_an_error_in_another_callbacks_setup_is_raised():
    class Broken(Callback):
        def setup(self, trainer, pl_module, stage):
            raise OSError("no such folder")

    with pytest.raises(OSError, match="no such folder"):
        trainer(FitLayers(), Broken()).fit(Users(decoder()), loader())


def test_a_setup_that_changes_weights_behind_the_fit_is_named():
    class Redrawing(Callback):
        def setup(self, trainer, pl_module, stage):
            pl_module.net[0].reset_parameters()

    net = nn.Sequential(nn.Conv1d(5, 4, 3), BTTDALayer(2), LDAHead())
    with pytest.warns(UserWarning, match="Redrawing.setup has changed"):
        trainer(FitLayers(), Redrawing()).fit(Users(net), loader())


@pytest.mark.parametrize("is_ready_module", [False, True])
@pytest.mark.filterwarnings("ignore:You defined a `validation_step`", "ignore:.*barebones=True")
def test_a_reset_module_trains_as_a_new_one(is_ready_module):
    def train(module, data):
        trainer(FitLayers(unfreeze_at=1), max_epochs=2).fit(module, data)
        return module

    def build():
        return BTTDAModule(n_blocks=2) if is_ready_module else Users(decoder())

    module = train(build(), loader(*trials(seed=1)))
    for part in module.modules():
        if hasattr(part, "reset_parameters"):
            part.reset_parameters()
    found, expected = (dict(train(m, loader()).named_parameters()) for m in (module, build()))
    torch.testing.assert_close(found, expected, atol=0, rtol=0)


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


@pytest.mark.parametrize(
    "options", [{"unfreeze_at": -1}, {"unfreeze_at": 0.5}, {"lr_factor": 2}, {"refit_every": 0}]
)
def test_bad_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        FitLayers(**options)


N_SEEN = 96
SEEN = torch.arange(len(y)) < N_SEEN
cross_entropy = nn.functional.cross_entropy


def stepping(loss):
    class Stepping(Users):
        def training_step(self, batch, batch_idx):
            return loss(self, *batch)

    return Stepping(decoder())


def selecting(module, X, y, is_used):
    return cross_entropy(module.net(X[is_used]), y[is_used]) if is_used.any() else None


def ignoring():
    module = stepping(lambda module, X, y: module.loss(module.net(X), y))
    module.loss = nn.CrossEntropyLoss(ignore_index=9)
    return module


class Filtering(Users):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        return [part[batch[2]] for part in batch]


class Endless(IterableDataset):
    def __iter__(self):
        return itertools.cycle(zip(X, y, strict=True))


def mixed_up(*tensors):
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    return loader(*(tensor[order] for tensor in tensors))


KEPT_OUT = {
    "subset": lambda: (None, DataLoader(Subset(TensorDataset(X, y), range(N_SEEN)), 32), {}),
    "sampler": lambda: (None, loader(sampler=SubsetRandomSampler(range(N_SEEN))), {}),
    "weights": lambda: (None, loader(sampler=WeightedRandomSampler(SEEN, 50)), {}),
    "limit": lambda: (None, loader(), {"limit_train_batches": 3}),
    "limit as a share": lambda: (None, loader(), {"limit_train_batches": 0.7}),
    "endless": lambda: (None, DataLoader(Endless(), 32), {"limit_train_batches": 3}),
    "overfit": lambda: (None, loader(shuffle=True), {"overfit_batches": 3}),
    "transfer hook": lambda: (Filtering(decoder()), mixed_up(X, y, SEEN), {}),
    "ignored by default": lambda: (None, mixed_up(X, y.where(SEEN, -100)), {}),
    "ignore_index": lambda: (ignoring(), mixed_up(X, y.where(SEEN, 9)), {}),
    "mask": lambda: (stepping(selecting), mixed_up(X, y, SEEN), {}),
    "skipped batches": lambda: (stepping(selecting), loader(X, y, SEEN), {}),
    "reordered": lambda: (
        stepping(lambda module, X, y: cross_entropy(module.net(X.flip(0)), y.flip(0))),
        loader(X[SEEN], y[SEEN]),
        {},
    ),
}


@pytest.mark.parametrize("case", KEPT_OUT)
@pytest.mark.filterwarnings("ignore:You requested to overfit", "ignore:`training_step` returned")
def test_the_fit_sees_only_what_training_sees(case, caplog):
    module, data, options = KEPT_OUT[case]()
    module = module or Users(decoder())
    trainer(FitLayers(), **options).fit(module, data)
    assert_same_function(module.net, fit_layers(decoder(), X[SEEN], y[SEEN]), X)
    reports = [record.message for record in caplog.records if record.name == "torch_bttda"]
    if case in ("subset", "endless", "reordered"):  # the dataset has no other trials to count
        assert not reports
    else:
        (report,) = reports
        assert "fitted on 96 of the 150 training trials. The other 54" in report


@pytest.mark.parametrize("streams", [False, True])
def test_a_step_that_sorts_is_followed_although_the_first_batch_is_in_order(streams, monkeypatch):
    if streams:
        monkeypatch.setattr("torch_bttda.fitting.selection.CACHED_VALUES", 5000)

    def loss(module, X, y):
        order = y.argsort(stable=True)
        return cross_entropy(module.net(X[order]), y[order])

    order = torch.cat([y[:32].argsort(), torch.arange(32, len(y))])
    module = stepping(loss)
    trainer(FitLayers()).fit(module, loader(X[order], y[order]))
    assert_same_function(module.net, fit_layers(decoder(), X, y), X)


def test_the_step_runs_once_for_each_batch_and_a_few_times_on_the_first():
    calls = []

    def loss(module, X, y):
        calls.append(module.training)
        return cross_entropy(module.net(X), y)

    trainer(FitLayers()).fit(stepping(loss), loader())
    assert calls == [False] * (8 + 5) + [True] * 5


def test_the_module_is_never_patched():
    class Watching(Users):
        def setup(self, stage):
            seen.update(vars(module))

        def training_step(self, batch, batch_idx):
            seen.update(vars(module))
            return super().training_step(batch, batch_idx)

    module, seen = Watching(decoder()), set()
    own = set(vars(module))
    trainer(FitLayers()).fit(module, loader())
    assert seen - own <= {"_hparams"}  # which Lightning sets


class NoisyTransfer(Users):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + torch.randn_like(batch[0]), batch[1]


class SplitAnew(Users):
    def train_dataloader(self):
        drawn = torch.randperm(len(y))[:N_SEEN]
        return loader(X[drawn], y[drawn])


ORDER = y.argsort()
INEXACT = {
    "limit_train_batches takes": lambda: (None, loader(shuffle=True), {"limit_train_batches": 2}),
    "leaves a class": lambda: (None, loader(X[ORDER], y[ORDER]), {"limit_train_batches": 2}),
    "fast_dev_run": lambda: (None, loader(), {"fast_dev_run": True}),
    "max_steps": lambda: (None, loader(), {"max_steps": 2}),
    "num_samples=40": lambda: (None, loader(sampler=RandomSampler(y, num_samples=40)), {}),
    "transfer hook": lambda: (NoisyTransfer(decoder()), loader(), {}),
    "other trials on each call": lambda: (SplitAnew(decoder()), None, {}),
}


@pytest.mark.parametrize("message", INEXACT)
def test_what_cannot_be_followed_is_named(message):
    module, data, options = INEXACT[message]()
    with pytest.warns(UserWarning, match=message):
        trainer(FitLayers(), **options).fit(module or Users(decoder()), data)


def test_the_fit_never_runs_what_follows_the_model_in_the_step():
    def loss(module, X, y):
        logits = module.net(X)
        module.accuracy.update(logits, y)
        module.outputs.append(logits)
        return cross_entropy(logits, y)

    module = stepping(loss)
    module.accuracy, module.outputs = Accuracy("multiclass", num_classes=2), []
    trainer(FitLayers()).fit(module, loader(X + 100 * y[:, None, None], y))
    assert module.accuracy.update_count == len(module.outputs) == 5


def test_crops_made_in_the_step_are_refused():
    module = stepping(lambda module, X, y: module.net(torch.cat([X[..., :12], X[..., 12:]])))
    with pytest.raises(ValueError, match="64 rows of a batch of 32"):
        trainer(FitLayers()).fit(module, loader())


def test_a_new_batchnorm_gets_the_statistics_of_the_data():
    net = nn.Sequential(nn.BatchNorm1d(5), BTTDALayer(2), LDAHead())
    trainer(FitLayers(), max_epochs=0).fit(Users(net), loader(X + 50, y, batch_size=149))
    torch.testing.assert_close(net[0].running_mean, X.mean((0, 2)) + 50)
    torch.testing.assert_close(net[0].running_var, X.var((0, 2), correction=0))


def test_a_sized_layer_is_fitted_in_place():
    net = nn.Sequential(BTTDALayer(2, ranks=2, input_shape=X.shape[1:]), nn.Linear(8, 2))
    before = list(net.parameters())
    trainer(FitLayers()).fit(Users(net), loader())
    assert set(before) == set(net.parameters())
    assert_same_function(net[0], BTTDALayer(2, ranks=2).fit(X, y), X)


class Snapshots(Callback):
    """Copies the net and its optimizer's state as each epoch starts and ends."""

    def __init__(self):
        self.starts, self.ends, self.moments, self.parameters = [], [], [], []

    def on_train_epoch_start(self, trainer, module):
        self.starts.append(copy.deepcopy(module.net))
        self.moments.append(set(trainer.optimizers[0].state))
        self.parameters.append(set(module.parameters()))

    def on_train_epoch_end(self, trainer, module):
        self.ends.append(copy.deepcopy(module.net))


def test_a_refit_follows_a_stem_that_learns():
    torch.manual_seed(0)
    layer, seen = BTTDALayer(2, theta=0.6, trainable=True), Snapshots()
    module = Users(nn.Sequential(nn.Conv1d(5, 4, 3), layer, LDAHead(whiten=False)), lr=0.05)
    trainer(FitLayers(refit_every=2), seen, max_epochs=3).fit(module, loader())
    assert_same_function(seen.starts[1], seen.ends[0], X, 0)
    stem, refitted, head = seen.starts[2]
    with torch.no_grad():
        inputs = stem(X)
        expected = BTTDALayer(2, ranks=[b.ranks for b in seen.starts[0][1].blocks]).fit(inputs, y)
        features = refitted(inputs)
        torch.testing.assert_close(
            refitted.reconstruct(inputs), expected.reconstruct(inputs), atol=0.05, rtol=0
        )
    assert_same_function(head, LDAHead(whiten=False).fit(features, y), features)
    assert seen.parameters[0] == seen.parameters[2] and layer.theta == 0.6
    assert factor(module) in seen.moments[1]
    assert seen.moments[2] == set(module.net[0].parameters())


def test_a_refit_keeps_the_features_that_a_trained_head_reads():
    net = fit_layers(nn.Sequential(Standardize(), BTTDALayer(2, ranks=2), nn.Linear(8, 2)), X, y)
    with torch.no_grad():  # the same subspaces, in a basis that no fit gives
        for block in net[1].blocks:
            for U in (block.weights[0], block.patterns[0]):
                U.copy_(U @ torch.tensor([[0.6, 0.8], [0.8, -0.6]]))
    expected = copy.deepcopy(net[:2])
    trainer(FitLayers(refit_every=1), max_epochs=2).fit(Users(net), loader())
    assert_same_function(net[:2], expected, X)


def test_a_refit_that_needs_other_shapes_warns_and_changes_nothing(fitted):
    module = Users(copy.deepcopy(fitted).train())
    three = y + (torch.arange(len(y)) % 3 == 0) * y
    module.training_step = lambda batch, batch_idx: module.net(batch[0]).sum()
    with pytest.warns(UserWarning, match="LDAHead has tensors of other shapes"):
        trainer(FitLayers(refit_every=1), max_epochs=2).fit(module, loader(X, three))
    assert_same_function(module.net, fitted, X, 0)


@pytest.mark.parametrize("epoch", [0, 1])
def test_ctrl_c_leaves_the_layers_as_they_were(epoch, fitted):
    class Interrupting(nn.Module):
        is_armed = True

        def forward(self, X):
            if self.is_armed and not self.training and run.current_epoch == epoch:
                raise KeyboardInterrupt
            return X

    net, stop, seen = decoder(trainable=True), Interrupting(), Snapshots()
    net.insert(2, stop)
    module, run = Users(net), trainer(FitLayers(refit_every=1), seen, max_epochs=2)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(SystemExit):  # as Lightning ends after Ctrl-C
        run.fit(module, loader())
    signal.signal(signal.SIGINT, handler)
    assert net.training and "setup" not in vars(run.strategy)
    stop.is_armed = False
    if epoch:
        torch.testing.assert_close(net.state_dict(), seen.ends[0].state_dict(), atol=0, rtol=0)
    else:
        assert not net[0].is_fitted and not net[1].is_fitted
        trainer(FitLayers(), max_epochs=0).fit(module, loader())
        assert_same_function(net, fitted, X)


@pytest.mark.parametrize("unfreeze_at", [None, 1])
@pytest.mark.filterwarnings("ignore:Precision 16-mixed is not supported by the model summary")
@pytest.mark.filterwarnings("ignore:unfreeze_at=1 has no effect")
def test_a_frozen_module_runs_with_a_gradient_scaler_and_is_listed_as_frozen(unfreeze_at, fitted):
    class Summary(ModelSummary):
        def summarize(self, table, total, trainable, *args, **kwargs):
            self.counts = total, trainable

    module, summary = BTTDAModule(n_blocks=2, unfreeze_at=unfreeze_at), Summary()
    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=2.0))
    trainer(summary, plugins=[plugin], enable_model_summary=True).fit(module, loader(), loader())
    assert summary.counts == (sum(p.numel() for p in fitted.parameters()), 0)
    assert_same_function(module.model, fitted, X)


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_true_half_precision_gets_a_sound_fit(precision, fitted):
    module = Users(decoder())
    trainer(FitLayers(refit_every=1), precision=precision, max_epochs=2).fit(module, loader())
    found, expected = module.net.float()(X), fitted(X)
    assert (found - expected).abs().max() < 0.1 * expected.std()


def test_volts_in_float16_are_refused_by_name():
    with pytest.raises(ValueError, match="not finite in float16"):
        trainer(FitLayers(), precision="16-true").fit(Users(decoder()), loader(1e-7 * X, y))


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`", "ignore:You.re resuming")
def test_a_resume_from_the_last_step_of_an_epoch_does_not_miss_the_refit(tmp_path):
    def run(*callbacks, ckpt_path=None):
        module, options = Users(decoder(trainable=True)), {"enable_checkpointing": bool(callbacks)}
        fit = trainer(FitLayers(refit_every=1), *callbacks, max_epochs=2, **options)
        fit.fit(module, loader(), ckpt_path=ckpt_path)
        return module.state_dict()

    unbroken = run(ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=5))
    torch.testing.assert_close(run(ckpt_path=tmp_path / "step=5.ckpt"), unbroken, atol=0, rtol=0)


def test_a_project_that_imports_pytorch_lightning(fitted):
    pl = pytest.importorskip("pytorch_lightning")

    class Theirs(pl.LightningModule):
        training_step, configure_optimizers = Users.training_step, Users.configure_optimizers

        def __init__(self):
            super().__init__()
            self.net, self.lr = decoder(), 0.01

    module, quiet = Theirs(), {"logger": False, "accelerator": "cpu", "max_epochs": 2}
    callbacks = [pl.callbacks.WeightAveraging(use_buffers=False), FitLayers(refit_every=1)]
    pl.Trainer(callbacks=callbacks, **quiet).fit(module, loader())
    assert_same_function(module.net, fitted, X)


def test_a_loader_may_refill_one_buffer():
    X, y = trials(160)
    buffers = torch.empty_like(X[:32]), torch.empty_like(y[:32])

    def collate(rows):
        columns = zip(*rows, strict=True)
        return [torch.stack(rows, out=out) for rows, out in zip(columns, buffers, strict=True)]

    module = Users(decoder(trainable=True), lr=0.0)
    trainer(FitLayers()).fit(module, loader(X, y, collate_fn=collate))
    assert_same_function(module.net, fit_layers(decoder(), X, y), X)
