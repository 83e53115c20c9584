import copy
import inspect
import io
import json
import pickle

import numpy as np
import pytest
import torch
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss, roc_auc_score
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_bttda import BTTDALayer, Standardize, fit_layers, simulate

pytest.importorskip("braindecode")

import mne
from braindecode import EEGClassifier
from braindecode.datasets import create_from_X_y
from braindecode.models import EEGNet
from skorch.callbacks import Checkpoint, LoadInitState, LRScheduler, Unfreezer
from skorch.dataset import ValidSplit

import torch_bttda.braindecode
from torch_bttda.braindecode import BTTDANet, FitLayers

pytestmark = pytest.mark.filterwarnings("ignore:Parameter 'final_layer_with_constraint")

N_CHANS, N_TIMES, N_TRAIN = 6, 32, 160
SHORT = {"filter_time_length": 5, "pool_time_length": 8, "pool_time_stride": 4}
BACKBONES = {
    "EEGNet": {"kernel_length": 8, "pool1_kernel_size": 2, "pool2_kernel_size": 4},
    "ShallowFBCSPNet": {**SHORT, "n_filters_time": 8, "n_filters_spat": 8},
    "EEGConformer": {**SHORT, "n_filters_time": 8, "num_layers": 1, "num_heads": 2},
}
INPUTS = ["trials", "reconstruction", "sources"]


class Linear(nn.Sequential):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs))


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def recording():
    erp = simulate.erp(600, N_CHANS, N_TIMES, amplitude=20.0, target_share=1 / 3)
    return torch.as_tensor(erp.X, dtype=torch.float32), torch.as_tensor(erp.y)


@pytest.fixture
def train(recording):
    return recording[0][:N_TRAIN], recording[1][:N_TRAIN]


@pytest.fixture
def later(recording):
    return recording[0][N_TRAIN:], recording[1][N_TRAIN:]


def build(backbone=Linear, **options):
    kwargs = BACKBONES.get(backbone)
    return BTTDANet(N_CHANS, 2, N_TIMES, backbone=backbone, backbone_kwargs=kwargs, **options)


def classifier(module=BTTDANet, callbacks=(), **options):
    options = {"max_epochs": 2, "batch_size": 32, "lr": 1e-3, "train_split": None, **options}
    if module is BTTDANet:
        options.setdefault("module__backbone", Linear)
    callbacks = [FitLayers(), *callbacks]
    return EEGClassifier(
        module, optimizer=torch.optim.AdamW, callbacks=callbacks, verbose=0, **options
    )


def auc(logits, y):
    return roc_auc_score(y, torch.as_tensor(logits).detach().diff()[:, 0])


def assert_same_fit(net, other, tolerance=1e-3):
    X = 10 * torch.randn(20, N_CHANS, N_TIMES)
    lda = [model.eval().branches(X)[1] for model in (net, other)]
    torch.testing.assert_close(*lda, atol=tolerance, rtol=tolerance)


def test_automatic_blocks_are_refused_by_name():
    with pytest.raises(ValueError, match="n_blocks must be an integer >= 1 beside a backbone"):
        build(n_blocks="auto")


def test_public_signatures():
    assert torch_bttda.braindecode.__all__ == ["BTTDANet", "BTTDAProbe", "FitLayers"]
    parameters = list(inspect.signature(BTTDANet.__init__).parameters.values())[1:]
    assert [(p.name, p.default) for p in parameters[:3]] == [
        ("n_chans", None),
        ("n_outputs", None),
        ("n_times", None),
    ]
    assert {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY} == {
        "chs_info": None,
        "input_window_seconds": None,
        "sfreq": None,
        "paradigm": None,
        "backbone": "EEGNet",
        "backbone_kwargs": None,
        "forward_kwargs": None,
        "backbone_input": None,
        "lda_weight": None,
        "n_blocks": 3,
        "theta": None,
        "ranks": None,
        "shrinkage": "lw",
        "toeplitz": (-1,),
        "trainable": False,
    }
    branches = inspect.signature(BTTDANet.branches).parameters
    assert list(branches) == ["self", "X", "groups", "forward_kwargs"]
    assert list(inspect.signature(FitLayers).parameters) == ["refit_every", "group_key"]


def test_eval_mode_fuses_and_training_hides_the_frozen_lda(train):
    X, y = train
    net = fit_layers(build(lda_weight=0.25), X, y)
    deep, linear = net.branches(X)
    torch.testing.assert_close(deep, net.backbone(Standardize().fit(X, y)(X)))
    assert torch.equal(net.train()(X), deep)
    torch.testing.assert_close(net.eval()(X), 0.75 * deep + 0.25 * linear)


@pytest.mark.parametrize("backbone_input", INPUTS)
def test_a_trainable_net_trains_both_branches(train, backbone_input):
    X, y = train
    net = fit_layers(build(backbone_input=backbone_input, trainable=True), X, y)
    logits = net(X)
    from_deep, from_linear = ((logits == branch).all(1) for branch in net.branches(X))
    assert (from_deep ^ from_linear).all()
    assert from_linear.float().mean() == pytest.approx(net.lda_weight, abs=0.15)
    cross_entropy(logits, y).backward()
    for p in (*net.layer.blocks[0].parameters(), net.head.weight, *net.backbone.parameters()):
        assert p.grad.abs().max() > 0


@pytest.mark.parametrize("backbone_input", ["reconstruction", "sources"])
def test_the_layer_feeds_the_backbone(train, backbone_input):
    X, y = train
    net = fit_layers(build(backbone_input=backbone_input, ranks=(3, 2), lda_weight=0), X, y)
    layer = BTTDALayer(3, ranks=(3, 2), toeplitz=(-1,), output=backbone_input)
    fed = layer.fit(net.front(X), y)(net.front(X))
    torch.testing.assert_close(net.eval()(X), net.backbone(fed), atol=1e-4, rtol=1e-4)


def test_sources_keep_their_number_when_the_fit_stops_early(train):
    net = fit_layers(build(backbone_input="sources", ranks=(N_CHANS, N_TIMES)), *train)
    assert len(net.layer.blocks) == 1
    assert net(train[0]).shape == (N_TRAIN, 2)


def test_an_lda_that_has_learnt_noise_has_little_say(train, later):
    X, y = train[0], train[1][torch.randperm(N_TRAIN)]
    net = fit_layers(build(n_blocks=6, ranks=(2, 3)), X, y)
    assert auc(net.branches(X)[1], y) > 0.85
    raw = net.head(net.layer(net.front(later[0])))
    assert raw.diff().std() > 1.5
    assert net.branches(later[0])[1].diff().std() < 0.4


def test_calibration_lowers_the_loss_on_new_trials():
    erp = simulate.erp(2000, N_CHANS, N_TIMES, amplitude=6.0, target_share=1 / 3)
    X, y = torch.as_tensor(erp.X, dtype=torch.float32), erp.y
    net = fit_layers(build(), X[:N_TRAIN], y[:N_TRAIN])
    X, y = X[N_TRAIN:], y[N_TRAIN:]
    raw, calibrated = net.head(net.layer(net.front(X))), net.branches(X)[1]
    after, before = (log_loss(y, logits.double().softmax(1)) for logits in (calibrated, raw))
    assert after < before - 0.02
    assert auc(calibrated, y) == pytest.approx(auc(raw, y), abs=1e-4)


def test_the_front_whitens_and_turns_artefacts_down(train):
    X, y = train
    net = fit_layers(build(), X, y)
    correlations = [np.corrcoef(Z.transpose(0, 1).flatten(1)) for Z in (X, net.front(X))]
    before, after = (np.abs(C - np.eye(N_CHANS)).max() for C in correlations)
    assert after < before / 2
    assert net.front(100 * X).std() < 0.1 * net.front(X).std()


@pytest.mark.parametrize("case", ["one channel", "flat channel", "average reference", "rare class"])
def test_awkward_recordings_fit(train, case):
    X, y = train[0].clone(), train[1].clone()
    if case == "one channel":
        X = X[:, :1]
    elif case == "flat channel":
        X[:, 2] = 0
    elif case == "average reference":
        X -= X.mean(1, keepdim=True)
    else:
        y = (torch.arange(N_TRAIN) < 2).long()
    net = fit_layers(BTTDANet(X.shape[1], 2, N_TIMES, backbone=Linear), X, y).eval()
    assert net(X).isfinite().all()
    assert auc(net.branches(X)[1], y) > 0.6


def test_three_classes_with_names(recording):
    X, y = recording
    flipped = (y == 1) & (torch.arange(len(y)) % 2 == 0)
    X = torch.where(flipped[:, None, None], -X, X)
    names = np.array(["rest", "up", "down"])[y + flipped]
    net = fit_layers(BTTDANet(N_CHANS, 3, N_TIMES, backbone=Linear), X[:400], names[:400])
    predicted = net.head.classes_[net.branches(X[400:])[1].argmax(1)]
    assert (predicted == names[400:]).mean() > 0.8
    with pytest.raises(ValueError, match="n_outputs is 2.*3 classes"):
        fit_layers(build(), X[:400], names[:400])


def test_float64_volts_work_before_a_float32_backbone(train):
    X, y = train
    net = fit_layers(build("EEGNet"), X.double().numpy() * 1e-6, y.numpy()).eval()
    reference = fit_layers(build(), X, y)
    torch.testing.assert_close(
        net.branches(X * 1e-6)[1], reference.branches(X)[1], atol=1e-2, rtol=1e-2
    )
    assert net(X.double() * 1e-6).dtype == torch.float64


def test_training_under_bfloat16(train):
    X, y = train
    net = fit_layers(build(backbone_input="reconstruction", trainable=True), X, y)
    with torch.autocast("cpu", torch.bfloat16):
        cross_entropy(net(X), y).backward()
        rough = net.eval()(X)
    assert all(p.grad.isfinite().all() for p in net.parameters())
    torch.testing.assert_close(rough.float(), net(X), atol=0.2, rtol=0.05)


def test_a_shuffled_loader_gives_the_same_fit(train):
    loader = DataLoader(TensorDataset(*train), batch_size=7, shuffle=True)
    assert_same_fit(fit_layers(build(), loader), fit_layers(build(), *train))


def test_a_fit_leaves_the_backbone_alone(train):
    net = build("EEGNet", backbone_input="sources")
    before = copy.deepcopy(net.backbone.state_dict())
    fit_layers(net, *train)
    torch.testing.assert_close(net.backbone.state_dict(), before, rtol=0, atol=0)
    assert all(module.training for module in net.modules())


@pytest.mark.parametrize("backbone_input", INPUTS)
def test_state_dict_loads_into_an_unfitted_net(train, backbone_input):
    X, y = train
    options = {} if backbone_input == "sources" else {"theta": 0.5}
    net, fresh = (build("EEGNet", backbone_input=backbone_input, **options) for _ in range(2))
    file = io.BytesIO()
    torch.save(fit_layers(net, X, y).eval().state_dict(), file)
    file.seek(0)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(fresh.eval()(X), net(X))


def test_config_and_pickle_rebuild_the_net(train):
    X, y = train
    net = fit_layers(build("ShallowFBCSPNet", ranks=(2, 2), lda_weight=0.3), X, y).eval()
    rebuilt = BTTDANet.from_config(json.loads(json.dumps(net.get_config())))
    rebuilt.load_state_dict(net.state_dict())
    assert torch.equal(rebuilt.eval()(X), net(X))
    net = fit_layers(build(), X, y).eval()
    assert torch.equal(pickle.loads(pickle.dumps(net))(X), net(X))


def test_backbones_by_name_class_or_module():
    built = EEGNet(N_CHANS, 2, N_TIMES)
    assert build(built).backbone is built
    assert type(build(EEGNet).backbone) is type(build("EEGNet").backbone) is EEGNet
    assert build("EEGNet").backbone.kernel_length == 8


def test_sizes_follow_from_chs_info_and_the_window():
    chs_info = mne.create_info(N_CHANS, 64.0, "eeg")["chs"]
    net = BTTDANet(n_outputs=2, chs_info=chs_info, sfreq=64.0, input_window_seconds=0.5)
    assert net.input_shape == net.backbone.input_shape == (1, N_CHANS, N_TIMES)
    assert net.backbone.sfreq == 64
    assert net.backbone.chs_info is chs_info


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backbone": "EegNet"}, "backbone must be.*'EegNet'"),
        ({"backbone": nn.Flatten(), "backbone_kwargs": {"a": 1}}, "backbone_kwargs"),
        ({"backbone_input": "features"}, "backbone_input must be"),
        ({"backbone_input": "sources", "theta": 0.2}, "theta must be left out"),
        ({"lda_weight": 1.5}, "lda_weight must be"),
        ({"n_chans": None}, "n_chans"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        BTTDANet(**{"n_chans": N_CHANS, "n_outputs": 2, "n_times": N_TIMES, **options})


def test_wrong_shapes_are_named(train):
    X, y = train
    with pytest.raises(ValueError, match="swapped"):
        fit_layers(build(), X.mT, y)
    with pytest.raises(ValueError, match="backbone must return"):
        fit_layers(build(nn.Flatten()), X, y)(X)


@pytest.mark.parametrize(
    ("name", "enough"), [("EEGNet", 27), ("ShallowFBCSPNet", 99), ("Deep4Net", 441)]
)
@pytest.mark.filterwarnings("ignore:.*input window size")
def test_trials_too_short_for_the_backbone_are_explained(name, enough):
    assert BTTDANet(2, 2, enough, backbone=name).backbone.n_times == enough
    with pytest.raises(ValueError, match=f"{name}.*n_times=4.*backbone_kwargs"):
        BTTDANet(2, 2, 4, backbone=name)


def test_printing_needs_no_fit_and_changes_nothing(train):
    net = build("EEGNet")
    assert "unfitted" in str(net)
    assert net.get_output_shape() == (1, 2)
    with pytest.raises(NotFittedError):
        net(train[0])
    before = copy.deepcopy(fit_layers(net, *train).state_dict())
    assert "ranks=[(1, 2)" in str(net)
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", BACKBONES)
def test_backbones_train_in_lightning(train, later, name):
    lightning = pytest.importorskip("lightning")
    from torch_bttda.lightning import FitLayers as FitInLightning

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = build(name)

        def train_dataloader(self):
            return DataLoader(TensorDataset(*train), batch_size=32, shuffle=True)

        def training_step(self, batch):
            return cross_entropy(self.net(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), 1e-2)

    task = Task()
    trainer = lightning.Trainer(max_epochs=8, barebones=True, callbacks=[FitInLightning()])
    trainer.fit(task)
    assert_same_fit(task.net, fit_layers(build(), *train))
    assert auc(task.net.branches(train[0])[0], train[1]) > 0.7
    assert auc(task.net(later[0]), later[1]) > 0.85


@pytest.mark.parametrize("name", BACKBONES)
def test_backbones_train_in_eegclassifier(train, later, name):
    X, y = (tensor.numpy() for tensor in train)
    options = {"module__backbone": name, "module__backbone_kwargs": BACKBONES[name]}
    model = classifier(max_epochs=8, lr=1e-2, **options).fit(X, y)
    assert auc(model.module_.eval().branches(train[0])[0], y) > 0.7
    assert auc(model.predict_proba(later[0].numpy()), later[1]) > 0.85


def test_the_callback_fits_on_the_very_split_that_trains(train):
    X, y = train
    drawn = []

    def split(dataset, y):
        drawn.append(torch.randperm(len(dataset)).tolist())
        return Subset(dataset, drawn[-1][:110]), Subset(dataset, drawn[-1][110:])

    model = classifier(train_split=split).fit(X.numpy(), y.numpy())
    (order,) = drawn
    assert_same_fit(model.module_, fit_layers(build(), X[order[:110]], y[order[:110]]))


def test_new_parameters_get_their_group_and_the_schedule(train):
    X, y = train
    model = classifier(
        callbacks=[LRScheduler("StepLR", step_size=1, gamma=0.5)],
        module__trainable=True,
        optimizer__param_groups=[("layer.*", {"lr": 1e-4})],
    ).fit(X.numpy(), y.numpy())
    layer, rest = model.optimizer_.param_groups
    assert {id(p) for p in layer["params"]} == {id(p) for p in model.module_.layer.parameters()}
    assert (layer["lr"], rest["lr"]) == pytest.approx((1e-4 / 4, 1e-3 / 4))
    assert model.optimizer_.state[model.module_.layer.blocks[0].weights[0]]["step"] == 10


def test_a_layer_unfrozen_later_is_trained(train):
    X, y = train
    model = classifier(callbacks=[Unfreezer("layer.*", at=2)]).fit(X.numpy(), y.numpy())
    state, net = model.optimizer_.state, model.module_
    assert state[net.layer.blocks[0].weights[0]]["step"] == 5
    assert state[net.backbone[1].weight]["step"] == 10


def test_a_checkpoint_resumes_without_a_new_fit(train, later, tmp_path):
    checkpoint = Checkpoint(monitor=None, dirname=tmp_path)
    first = classifier(callbacks=[checkpoint]).fit(*(tensor.numpy() for tensor in train))
    second = classifier(callbacks=[LoadInitState(checkpoint)])
    second.fit(*(tensor.numpy() for tensor in later))
    assert len(second.history) == 4
    assert_same_fit(second.module_, first.module_, tolerance=0)


def test_the_callback_serves_any_module(train, later):
    module = nn.Sequential(Standardize(), BTTDALayer(2, ranks=2), nn.Linear(8, 2))
    model = classifier(module, max_epochs=10, lr=3e-2).fit(*(tensor.numpy() for tensor in train))
    assert auc(model.predict_proba(later[0].numpy()), later[1]) > 0.85


def test_epochs_bring_chs_info_but_no_n_chans(train):
    X, y = train
    info = mne.create_info(N_CHANS, 48.0, "eeg")
    epochs = mne.EpochsArray(X.double().numpy() * 1e-6, info, verbose=False)
    model = classifier(module__backbone="EEGNet", train_split=ValidSplit(0.2)).fit(
        epochs, y.numpy()
    )
    assert "n_chans" not in model.get_params_for("module")
    assert model.module_.n_chans == N_CHANS
    assert model.predict(epochs).shape == (N_TRAIN,)
    assert "BTTDANet" in str(model)


def test_windows_datasets_yield_crop_indices_too(train):
    X, y = train[0][:60], train[1][:60]
    with mne.use_log_level("error"):
        windows = create_from_X_y(X.numpy(), y.numpy(), drop_last_window=False, sfreq=48.0)
    assert len(windows[0]) == 3
    expected = fit_layers(build(), X, y)
    assert_same_fit(fit_layers(build(), DataLoader(windows, batch_size=16)), expected)
    assert_same_fit(classifier(max_epochs=1).fit(windows).module_, expected)


def test_a_trainable_net_resumes_with_its_optimizer(train, tmp_path):
    X, y = (tensor.numpy() for tensor in train)
    first = classifier(build(trainable=True)).fit(X, y)
    first.save_params(f_params=tmp_path / "net.pt", f_optimizer=tmp_path / "optimizer.pt")
    second = classifier(build(trainable=True)).initialize()
    second.load_params(f_params=tmp_path / "net.pt")
    second.initialize_optimizer()
    second.load_params(f_optimizer=tmp_path / "optimizer.pt")
    second.partial_fit(X, y)
    assert second.optimizer_.state[second.module_.layer.blocks[0].weights[0]]["step"] == 20
