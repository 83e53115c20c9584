"""skorch's `FitLayers`: which trials it fits on, when it fits again, and reopening a classifier."""

import copy
import pickle
from itertools import product
from unittest import mock

import numpy as np
import pytest
import torch
from sklearn.base import clone
from torch import nn
from torch.utils import data

from torch_bttda import BTTDALayer, LDAHead, Standardize, fit_layers, simulate

pytest.importorskip("braindecode")

from braindecode import EEGClassifier
from braindecode.augmentation import AugmentedDataLoader, GaussianNoise, Mixup
from braindecode.training import CroppedLoss, mixup_criterion
from skorch import NeuralNetClassifier
from skorch.callbacks import Checkpoint, LoadInitState, LRScheduler, Unfreezer
from skorch.helper import SliceDict

from torch_bttda.braindecode import BTTDANet, FitLayers


def recording(seed):
    erp = simulate.erp(120, 4, 16, amplitude=25.0, target_share=0.5, seed=seed)
    return erp.X.astype("float32"), erp.y


X, y = recording(0)
X_other, y_other = recording(1)
SEEN = np.arange(120) % 3 > 0
INDICES = SEEN.nonzero()[0].tolist()


class Net(nn.Module):
    def __init__(self, trainable=False, cropped=False):
        super().__init__()
        layer, head = BTTDALayer(2, ranks=2, trainable=trainable), LDAHead(whiten=False)
        self.layers, self.cropped = nn.Sequential(Standardize(), layer, head), cropped
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, X, weight=None):
        logits = self.gain * self.layers(X)
        return logits[..., None].expand(-1, -1, 3) if self.cropped else logits


def classifier(module=Net, callbacks=(), kind=EEGClassifier, **options):
    defaults = {"max_epochs": 1, "batch_size": 32, "train_split": None, "verbose": 0, "lr": 1e-3}
    defaults |= {"optimizer": torch.optim.AdamW, "criterion": nn.CrossEntropyLoss}
    if not any(isinstance(callback, FitLayers) for callback in callbacks):
        callbacks = [*callbacks, FitLayers()]
    return kind(module, callbacks=callbacks, **defaults | options)


def assert_fitted_on(net, trials, labels):
    """Compare reconstructions, which do not depend on the basis of each mode."""
    probe = torch.tensor(X)
    found, expected = (
        layers[1].reconstruct(layers[0](probe))
        for layers in (net.layers, fit_layers(Net(), trials, labels).layers)
    )
    torch.testing.assert_close(found, expected, atol=5e-3, rtol=0)


def generator(dataset, batch_size, **_):
    yield from data.DataLoader(data.Subset(dataset, INDICES), batch_size)


class Filtering(data.DataLoader):
    def __iter__(self):
        return iter(generator(self.dataset, self.batch_size))


class Weighing(NeuralNetClassifier):
    def get_loss(self, logits, y, X, training):
        return (X["weight"] * nn.functional.cross_entropy(logits, y, reduction="none")).mean()


class Masking(NeuralNetClassifier):
    def train_step_single(self, batch):
        is_used = batch[0]["weight"] > 0
        return super().train_step_single((batch[0]["X"][is_used], batch[1][is_used]))


def sampled(**options):
    sampler = data.SubsetRandomSampler(INDICES)
    return {"iterator_train__sampler": sampler, "iterator_train__shuffle": False, **options}


WEIGHED = SliceDict(X=X, weight=SEEN.astype("float32"))
KEPT_OUT = {
    "sampler": (X, y, sampled()),
    "weighted sampler": (
        X,
        y,
        sampled(iterator_train__sampler=data.WeightedRandomSampler(SEEN, 99)),
    ),
    "batch sampler": (
        X,
        y,
        {
            "kind": NeuralNetClassifier,
            "iterator_train__batch_sampler": [INDICES[:50], INDICES[50:]],
            "batch_size": 1,
        },
    ),
    "generator": (X, y, {"iterator_train": generator}),
    "loader subclass": (X, y, {"iterator_train": Filtering}),
    "augmented and mixed": (
        X,
        y,
        sampled(
            iterator_train=AugmentedDataLoader,
            iterator_train__transforms=[GaussianNoise(1.0, std=20.0), Mixup(1.0)],
            criterion=lambda: mixup_criterion,
        ),
    ),
    "ignored by default": (X, np.where(SEEN, y, -100), {}),
    "ignore_index": (X, np.where(SEEN, y, 7), {"criterion__ignore_index": 7}),
    "cropped": (
        X,
        np.where(SEEN, y, -1),
        {
            "module__cropped": True,
            "cropped": True,
            "criterion": CroppedLoss,
            "criterion__loss_function": nn.CrossEntropyLoss(ignore_index=-1),
        },
    ),
    "sample weights": (WEIGHED, y, {"kind": Weighing}),
    "mask in the step": (WEIGHED, y, {"kind": Masking}),
}


@pytest.mark.parametrize("case", KEPT_OUT)
def test_the_fit_sees_only_what_training_sees(case, caplog):
    trials, labels, options = KEPT_OUT[case]
    net = classifier(**options).fit(trials, labels).module_
    assert_fitted_on(net, X[SEEN], y[SEEN])
    assert net.layers[2].classes_.tolist() == [0, 1]
    (report,) = (record.message for record in caplog.records if record.name == "torch_bttda")
    assert "fitted on 80 of the 120 training trials. The other 40" in report


def each(logits, y):
    return nn.functional.cross_entropy(logits, y, reduction="none")


def pairwise(logits, y):
    scores = logits.diff()[:, 0]
    return (scores[y == 0][:, None] - scores[y == 1]).sigmoid().sum()


def hardest_pair(logits, y):
    scores = logits.diff()[:, 0]
    if len(y.unique()) < 2:
        return 0 * scores.sum()
    return (scores[y == 0].max() - scores[y == 1].min()).sigmoid()


LOSSES = {
    "pairwise": pairwise,
    "hardest pair": hardest_pair,
    "class means": lambda logits, y: sum(
        (each(logits, y)[y == c].mean() for c in y.unique()), 0 * logits.sum()
    ),
    "hard examples": lambda logits, y: each(logits, y).topk(min(3, len(y)))[0].sum(),
}
ORDERS = {
    "shuffled": np.arange(120),
    "sorted by class": y.argsort(kind="stable"),
    "sorted by class and mask": np.lexsort((SEEN, y)),
}


@pytest.mark.parametrize(("loss", "order"), list(product(LOSSES, ORDERS)))
@pytest.mark.parametrize("masks", [False, True])
def test_a_loss_that_couples_trials_loses_only_those_that_it_masks(loss, order, masks):
    class Coupling(NeuralNetClassifier):
        def get_loss(self, logits, y, X, training):
            return LOSSES[loss](logits[X["weight"] > 0], y[X["weight"] > 0])

    is_used, rows = SEEN | (not masks), ORDERS[order]
    trials = SliceDict(X=X[rows], weight=is_used[rows].astype("float32"))
    model = classifier(kind=Coupling, batch_size=17).fit(trials, y[rows])
    assert_fitted_on(model.module_, X[is_used], y[is_used])


def test_a_mask_is_followed_when_the_batches_are_too_many_to_keep(monkeypatch):
    monkeypatch.setattr("torch_bttda.fitting.selection.CACHED_VALUES", 3000)
    assert_fitted_on(classifier(kind=Weighing).fit(WEIGHED, y).module_, X[SEEN], y[SEEN])


def test_a_loss_that_counts_only_confident_outputs_keeps_all_trials_with_a_warning():
    class Confident(NeuralNetClassifier):
        def get_loss(self, logits, y, X, training):
            return (each(logits, y) * (logits.softmax(1).amax(1) > 0.95)).mean()

    with pytest.warns(UserWarning, match="ignores every trial"):
        assert_fitted_on(classifier(kind=Confident).fit(X, y).module_, X, y)


def test_a_class_of_weight_0_keeps_its_logit_with_a_warning():
    model = classifier(criterion__weight=torch.tensor([1.0, 1.0, 0.0]))
    with pytest.warns(UserWarning, match="ignores 40 of the 120"):
        assert model.fit(X, np.where(SEEN, y, 2)).predict_proba(X).shape == (120, 3)


def test_a_loader_that_mixes_by_itself_is_passed_with_a_warning():
    class Mixing(data.DataLoader):
        def __iter__(self):
            return (Mixup(1.0)(*batch) for batch in super().__iter__())

    model = classifier(**sampled(iterator_train=Mixing, criterion=lambda: mixup_criterion))
    with pytest.warns(UserWarning, match="iterator_train=Mixing"):
        assert_fitted_on(model.fit(X, y).module_, X[SEEN], y[SEEN])


@pytest.mark.filterwarnings("ignore:A BatchNorm1d in front of a layer has seen")
def test_the_fit_neither_drops_out_nor_updates_a_trained_batchnorm():
    net = Net()
    net.layers.insert(0, nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.5)))
    net.layers[0](torch.tensor(X))
    expected = fit_layers(copy.deepcopy(net), X, y)
    classifier(net, lr=0.0).fit(X, y)
    assert net.layers[0][0].num_batches_tracked == 1 + 3
    torch.testing.assert_close(net.layers[1].state_dict(), expected.layers[1].state_dict())


def test_refit_every():
    model = classifier(Net(trainable=True), [FitLayers(refit_every=2)], lr=0.05).fit(X, y)
    factor = model.module_.layers[1].blocks[0].weights[0]
    model.partial_fit(X, y)
    assert model.optimizer_.state[factor]["step"] == 6
    model.set_params(lr=0.0).partial_fit(X_other, y_other)
    assert_fitted_on(model.module_, X_other, y_other)
    assert model.optimizer_.state[factor]["step"] == 3
    assert model.optimizer_.state[model.module_.gain]["step"] == 9
    assert clone(model).callbacks[0].refit_every == 2
    with pytest.raises(ValueError, match="refit_every"):
        FitLayers(refit_every=0.5)


def skorch_cannot_unpickle():
    try:
        pickle.loads(pickle.dumps(NeuralNetClassifier(nn.Linear(2, 2)).initialize()))
    except pickle.UnpicklingError:
        return True
    return False


NEEDS_UNPICKLING = pytest.mark.xfail(
    skorch_cannot_unpickle(),
    reason="skorch 1.4 reads any net's tensors with weights_only=True, which torch 2.16 refuses",
    raises=pickle.UnpicklingError,
    strict=True,
)


@pytest.mark.parametrize(
    "reopen",
    [lambda m: m, pytest.param(lambda m: pickle.loads(pickle.dumps(m)), marks=NEEDS_UNPICKLING)],
)
def test_a_second_fit_of_a_built_net_fits_again(reopen):
    model = reopen(classifier(Net()).fit(X, y))
    assert_fitted_on(model.fit(X_other, y_other).module_, X_other, y_other)
    assert_fitted_on(model.fit(X, y).module_, X, y)


def test_a_second_fit_may_bring_other_classes():
    net = classifier(Net()).fit(X, y).fit(X_other, np.where(SEEN, y_other, 2)).module_
    assert net.layers[2].classes_.tolist() == [0, 1, 2]


def test_a_net_with_a_paradigm_is_fitted_again_too():
    def build():
        backbone = nn.Sequential(nn.Flatten(), nn.Linear(4 * 16, 2))
        return BTTDANet(
            4, 2, 16, sfreq=20, paradigm="erp", backbone=backbone, backbone_input="trials"
        )

    net = classifier(build()).fit(X, y).fit(X_other, y_other).module_
    expected = fit_layers(build(), X_other, y_other)
    torch.testing.assert_close(net.decoder(X), expected.decoder(X), atol=1e-3, rtol=1e-3)


def test_continued_and_pretrained_nets_keep_their_fit(tmp_path):
    pretrained = fit_layers(Net(), X, y)
    loaded, reopened = classifier(Net()).fit(X_other, y_other), classifier(Net()).fit(X, y)
    loaded.module_.load_state_dict(pretrained.state_dict())
    reopened.save_params(f_params=tmp_path / "net.pt")
    reopened.initialize().load_params(f_params=tmp_path / "net.pt")
    for go_on in (
        classifier(Net()).fit(X, y).partial_fit,
        classifier(Net(), warm_start=True).fit(X, y).fit,
        classifier(pretrained).fit(X_other, y_other).fit,
        loaded.fit,
        reopened.partial_fit,
    ):
        assert_fitted_on(go_on(X_other, y_other).module_, X, y)


def test_initializing_again_starts_a_new_run_and_says_so(caplog):
    model = classifier(Net()).fit(X, y).initialize().partial_fit(X_other, y_other)
    assert_fitted_on(model.module_, X_other, y_other)
    assert "warm_start=True" in caplog.text


def test_a_second_fit_after_load_best_fits_again(tmp_path):
    best = Checkpoint(monitor=lambda net: len(net.history) == 1, dirname=tmp_path, load_best=True)
    model = classifier(Net(), [best], max_epochs=2).fit(X, y)
    assert_fitted_on(model.fit(X_other, y_other).module_, X_other, y_other)


@pytest.mark.parametrize("trainable", [False, True])
def test_a_reset_net_trains_as_a_new_one(trainable):
    def train(net):
        return classifier(net, iterator_train__shuffle=False).fit(X, y).module_.state_dict()

    net = classifier(Net(trainable)).fit(X_other, y_other).module_
    net.apply(lambda module: getattr(module, "reset_parameters", lambda: None)())
    nn.init.ones_(net.gain)
    torch.testing.assert_close(train(net), train(Net(trainable)), atol=0, rtol=0)


def test_the_net_and_its_layers_gain_no_attributes():
    model, plain = classifier(Net()).fit(X, y), classifier(fit_layers(Net(), X, y))
    plain.set_params(callbacks=[]).fit(X, y)
    assert vars(model).keys() == vars(plain).keys()
    assert vars(model.module_.layers[0]).keys() == vars(plain.module_.layers[0]).keys()


def test_a_net_whose_module_cannot_be_built_still_pickles():
    model = classifier(module__no_such_option=1)
    with pytest.raises(TypeError, match="no_such_option"):
        model.fit(X, y)
    assert pickle.loads(pickle.dumps(model)).module is Net


@pytest.mark.parametrize(
    "other", [clone, lambda m: classifier(m.module_, m.callbacks), lambda m: classifier(m.module_)]
)
def test_another_classifier_is_told_of_the_earlier_fit(other):
    model = other(classifier(Net()).fit(X, y))
    with pytest.warns(UserWarning, match="earlier fit"):
        assert_fitted_on(model.fit(X_other, y_other).module_, X, y)


SAVED = {
    "frozen": lambda: {"module": Net()},
    "groups": lambda: {
        "module": Net(True),
        "optimizer__param_groups": [("layers.1*", {"lr": 0.1})],
    },
    "unfrozen later": lambda: {"module": Net(), "callbacks": [Unfreezer("layers.2*", at=2)]},
}


WAYS = ["load_params", "LoadInitState", "pickle with the option", "pickle with a patched load"]


@pytest.mark.parametrize(
    ("case", "way"),
    [
        *product(["frozen", "groups"], [*WAYS, "without names"]),
        *(pytest.param(case, "pickle", marks=NEEDS_UNPICKLING) for case in ("frozen", "groups")),
        ("unfrozen later", "load_params"),
    ],
)
def test_a_reopened_classifier_goes_on_as_an_unbroken_one(case, way, tmp_path):
    def build(*callbacks):
        options = SAVED[case]()
        callbacks = [*options.pop("callbacks", []), *callbacks]
        return classifier(
            callbacks=callbacks, max_epochs=2, iterator_train__shuffle=False, **options
        )

    checkpoint = Checkpoint(monitor=None, dirname=tmp_path)
    first = build(checkpoint)
    if way == "pickle with the option":
        first.set_params(torch_load_kwargs={"weights_only": False})
    first.fit(X, y)
    if way == "without names":  # as the first release saved it
        state = torch.load(tmp_path / "optimizer.pt")
        for group in state["param_groups"]:
            group.pop("names_in_net", None)
        torch.save(state, tmp_path / "optimizer.pt")
    if way in ("pickle", "pickle with the option"):
        second = pickle.loads(pickle.dumps(first))
    elif way == "pickle with a patched load":
        load = torch.load
        with mock.patch("torch.load", lambda f, **_: load(f, "cpu", weights_only=False)):
            second = pickle.loads(pickle.dumps(first))
    elif way == "LoadInitState":
        second = build(LoadInitState(checkpoint))
    else:
        second = build().initialize()
        second.load_params(checkpoint=checkpoint)
        np.testing.assert_array_equal(second.predict_proba(X), first.predict_proba(X))
    if case == "unfrozen later":  # skorch does not save what it has unfrozen
        second.module_.layers[2].unfreeze()
    second.partial_fit(X_other, y_other)
    first.partial_fit(X_other, y_other)
    torch.testing.assert_close(second.module_.state_dict(), first.module_.state_dict())
    assert "initialize_optimizer" not in second.get_params()


def test_an_optimizer_loaded_without_its_module_is_refused(tmp_path):
    classifier(Net(True)).fit(X, y).save_params(f_optimizer=tmp_path / "optimizer.pt")
    second = classifier(Net(True)).initialize()
    second.load_params(f_optimizer=tmp_path / "optimizer.pt")
    with pytest.raises(ValueError, match="f_params too"):
        second.partial_fit(X, y)


def test_load_best_and_a_schedule_with_trainable_layers(tmp_path):
    def build(*callbacks):
        schedule = LRScheduler("StepLR", step_size=1, gamma=0.5)
        groups = [("layers.1*", {"lr": 0.1})]
        options = {"module__trainable": True, "optimizer__param_groups": groups}
        return classifier(callbacks=[schedule, *callbacks], max_epochs=2, **options)

    best = Checkpoint(monitor=lambda net: len(net.history) == 1, dirname=tmp_path, load_best=True)
    first = build(best).fit(X, y)
    torch.testing.assert_close(first.module_.state_dict(), torch.load(tmp_path / "params.pt"))
    second = build(LoadInitState(best)).fit(X, y)
    assert second.optimizer_.state[second.module_.layers[1].blocks[0].weights[0]]["step"] == 9
    layer, rest = (group["lr"] for group in second.optimizer_.param_groups)
    assert layer == pytest.approx(100 * rest) and layer < 0.05
