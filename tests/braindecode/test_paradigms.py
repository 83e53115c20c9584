"""BTTDANet with a paradigm, and as one of braindecode's own models."""

import copy
import functools
import json

import numpy as np
import pytest
import torch
from sklearn.exceptions import NotFittedError
from torch import nn
from torch.nn.functional import cross_entropy

from torch_bttda import ERPNet, ImageryNet, fit_layers, simulate

pytest.importorskip("braindecode")

import mne
from braindecode import EEGClassifier
from braindecode.datasets import create_from_X_y
from braindecode.models import EEGNet, ShallowFBCSPNet
from braindecode.training import CroppedLoss

from torch_bttda.braindecode import BTTDANet, FitLayers

pytestmark = pytest.mark.filterwarnings("ignore:Parameter 'final_layer_with_constraint")

RATES = {"erp": 96.0, "imagery": 64.0, None: 96.0}
N_TRAIN = 64


@functools.cache
def recording(paradigm):
    if paradigm == "imagery":
        data = simulate.motor_imagery(200, 4, 128, sfreq=64.0, depth=0.8)
    else:
        data = simulate.erp(200, 4, 64, sfreq=96.0, amplitude=22.0, target_share=0.5)
    return torch.tensor(data.X).float(), torch.tensor(np.unique(data.y, return_inverse=True)[1])


def build(paradigm, n_outputs=2, **options):
    _, n_chans, n_times = recording(paradigm)[0].shape
    torch.manual_seed(0)
    return BTTDANet(
        n_chans, n_outputs, n_times, sfreq=RATES[paradigm], paradigm=paradigm, **options
    )


def fit(net, labels=lambda y: y):
    X, y = recording(net.paradigm)
    return fit_layers(net, X[:N_TRAIN], labels(y[:N_TRAIN])).eval()


@functools.cache
def _fitted(paradigm):
    return fit(build(paradigm))


def fitted(paradigm):
    return copy.deepcopy(_fitted(paradigm))


def train(net, X, y, steps, lr=0.01):
    optimizer = torch.optim.AdamW([p for p in net.parameters() if p.requires_grad], lr)
    for _ in range(steps):
        optimizer.zero_grad()
        cross_entropy(net.train()(X), y).backward()
        optimizer.step()
    return net.eval()


def accuracy(logits, y):
    return float((logits.argmax(1) == y).float().mean())


paradigms = pytest.mark.parametrize("paradigm", ["erp", "imagery"])
every_kind = pytest.mark.parametrize("paradigm", ["erp", "imagery", None])


@paradigms
def test_it_starts_as_its_decoder_and_the_backbone_learns(paradigm):
    (X, y), net = recording(paradigm), fitted(paradigm)
    decoder = {"erp": ERPNet, "imagery": ImageryNet}[paradigm](RATES[paradigm])
    start = decoder.fit(X[:N_TRAIN], y[:N_TRAIN])(X[N_TRAIN:])
    torch.testing.assert_close(net(X[N_TRAIN:]), start)
    train(net, X[:N_TRAIN], y[:N_TRAIN], 40)
    deep, linear = net.branches(X[N_TRAIN:])
    torch.testing.assert_close(linear, start)
    assert accuracy(deep, y[N_TRAIN:]) > 0.8
    assert not torch.allclose(net(X[N_TRAIN:]), start, atol=0.05)


def test_a_backbone_that_has_learnt_nonsense_cannot_outvote_the_decoder():
    (X, y), net = recording("erp"), fitted("erp")
    before = accuracy(net(X[N_TRAIN:]), y[N_TRAIN:])
    with torch.no_grad():
        net.final_layer.conv_classifier.weight.normal_(0, 30)
        net.final_layer.conv_classifier.bias.copy_(torch.tensor([500.0, 0.0]))
    train(net, X[:N_TRAIN], y[:N_TRAIN], 60, lr=0)
    assert accuracy(net.branches(X[N_TRAIN:])[0], y[N_TRAIN:]) < 0.7
    assert accuracy(net(X[N_TRAIN:]), y[N_TRAIN:]) > before - 0.02


def test_kernels_follow_the_rate_of_what_the_backbone_reads():
    slow, fast = (BTTDANet(4, 2, n, sfreq=n, paradigm="erp").backbone for n in (24, 500))
    assert (slow.kernel_length, fast.kernel_length, fast.n_times, fast.sfreq) == (3, 6, 48, 48)
    options = {"paradigm": "imagery", "backbone": "ShallowFBCSPNet", "backbone_input": "trials"}
    shallow = BTTDANet(4, 2, 1000, sfreq=250, **options).backbone
    assert (shallow.filter_time_length, shallow.pool_time_length) == (25, 75)
    assert build("erp", backbone_kwargs={"kernel_length": 9}).backbone.kernel_length == 9


@paradigms
@pytest.mark.parametrize("backbone", ["EEGNet", "ShallowFBCSPNet", "EEGConformer"])
@pytest.mark.parametrize("backbone_input", ["sources", "trials"])
def test_the_sized_backbones_take_their_input(paradigm, backbone, backbone_input):
    net = build(paradigm, backbone=backbone, backbone_input=backbone_input)
    assert net.get_output_shape() == (1, 2)


@paradigms
def test_one_channel_a_trainable_decoder_and_the_trials_as_input(paradigm):
    X, y = (part[:N_TRAIN] for part in recording(paradigm))
    for options in ({"trainable": True}, {"backbone_input": "trials"}):
        net = BTTDANet(1, 2, X.shape[2], sfreq=RATES[paradigm], paradigm=paradigm, **options)
        cross_entropy(fit_layers(net, X[:, :1], y)(X[:, :1]), y).backward()
        assert all(p.grad.isfinite().all() for p in net.backbone.parameters())
        assert (net.decoder.bias.grad is not None) == ("trainable" in options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paradigm": "p300"}, "paradigm must be"),
        ({"sfreq": None}, "needs sfreq"),
        ({"ranks": 2}, "ranks must be left out with a paradigm"),
        ({"n_blocks": 5}, "n_blocks must be left out"),
        ({"backbone_input": "reconstruction"}, "backbone_input must be"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        BTTDANet(4, 2, 48, **{"sfreq": 48, "paradigm": "erp", **options})


@every_kind
def test_output_k_is_label_k_when_the_fit_lacks_a_class(paradigm):
    X, _ = recording(paradigm)
    net, plain = fit(build(paradigm, 3), lambda y: 2 * y), fitted(paradigm)
    torch.testing.assert_close(net.branches(X)[1][:, ::2], plain.branches(X)[1])
    assert set(net(X).argmax(1).tolist()) == {0, 2}
    with pytest.raises(ValueError, match=r"n_outputs is 3.*\[5, 6\]"):
        fit(build(paradigm, 3), lambda y: y + 5)(X)


@every_kind
def test_the_final_layer_and_its_features_are_the_backbones(paradigm):
    X, net = recording(paradigm)[0][:5], fitted(paradigm)
    assert list(net.named_children())[-1] == ("final_layer", net.backbone.final_layer)
    result = net(X, return_features=True)
    assert result.keys() == {"features", "cls_token"} and result["features"].requires_grad
    classifier = net.final_layer.conv_classifier
    expected = result["features"] @ classifier.weight.flatten(1).T + classifier.bias
    torch.testing.assert_close(net.branches(X)[0], expected)
    net.final_layer = nn.Sequential(nn.Flatten(), nn.Linear(classifier.weight[0].numel(), 2))
    torch.testing.assert_close(net.branches(X)[0], net.final_layer(result["features"]))
    assert not any(name.startswith("final_layer") for name in net.state_dict())


@every_kind
def test_reset_head_keeps_the_body_and_asks_for_a_fit(paradigm):
    X, net = recording(paradigm)[0], fitted(paradigm)
    body = net.backbone.conv_temporal.weight
    net.reset_head(4)
    assert net.n_outputs == net.get_config()["n_outputs"] == net.get_output_shape()[1] == 4
    with pytest.raises(NotFittedError):
        net(X)
    assert fit(net, lambda y: torch.arange(len(y)) % 4)(X).shape == (len(X), 4)
    assert net.backbone.conv_temporal.weight is body


@pytest.mark.parametrize(
    ("paradigm", "options"),
    [
        ("erp", lambda: {"backbone_kwargs": {"F1": np.int64(3), "activation": nn.ReLU}}),
        ("imagery", lambda: {"backbone": ShallowFBCSPNet, "lda_weight": 0.2}),
        (
            None,
            lambda: {"backbone": EEGNet(4, 2, 64, F1=3, activation=nn.Tanh), "ranks": range(1, 3)},
        ),
    ],
)
def test_the_hub_gives_the_same_net_back(paradigm, options, tmp_path):
    pytest.importorskip("huggingface_hub")
    X, y = recording(paradigm)
    net = train(fit(build(paradigm, **options())), X[:16], y[:16], 3)
    net.save_pretrained(tmp_path)
    assert torch.equal(BTTDANet.from_pretrained(tmp_path)(X), net(X))
    rebuilt = BTTDANet.from_config(json.loads(json.dumps(net.get_config())))
    rebuilt.load_state_dict(net.state_dict())
    assert torch.equal(rebuilt.eval()(X), net(X))
    assert BTTDANet.from_pretrained(tmp_path, n_outputs=5).get_output_shape() == (1, 5)


def test_a_net_that_no_config_builds_is_not_saved(tmp_path):
    pytest.importorskip("huggingface_hub")
    changed = EEGNet(4, 2, 64)
    changed.elu_1 = nn.Tanh()
    for options, message in [
        ({"backbone": nn.Flatten()}, "only braindecode's models"),
        ({"backbone": changed}, "not what its own config builds"),
        ({"backbone_kwargs": {"activation": lambda: nn.Tanh()}}, "backbone_kwargs must be made of"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(None, **options).save_pretrained(tmp_path)
    assert not list(tmp_path.iterdir())


@paradigms
def test_it_compiles_and_exports(paradigm):
    X, net = recording(paradigm)[0][:5], fitted(paradigm)
    torch.compiler.reset()
    with torch.no_grad():
        compiled = torch.compile(net, fullgraph=True, backend="eager")
        torch.testing.assert_close(compiled(X), net(X), atol=1e-4, rtol=1e-4)
        exported = torch.export.export(net, (X,)).module()
        torch.testing.assert_close(exported(X), net(X), atol=1e-4, rtol=1e-4)


def test_cropped_decoding_of_imagery():
    X, y = (part.numpy() for part in recording("imagery"))
    options = {"backbone": "ShallowFBCSPNet", "backbone_kwargs": {"final_conv_length": 2}}
    torch.manual_seed(0)
    net = BTTDANet(4, 2, 96, sfreq=64.0, paradigm="imagery", **options)
    net.to_dense_prediction_model()
    n_predictions = net.get_output_shape()[2]
    sizes = {"window_size_samples": 96, "window_stride_samples": n_predictions}
    with mne.use_log_level("error"):
        first, later = (
            create_from_X_y(X[part], y[part], drop_last_window=False, sfreq=64.0, **sizes)
            for part in (slice(40), slice(40, 70))
        )
    classifier = EEGClassifier(
        net,
        cropped=True,
        criterion=CroppedLoss,
        criterion__loss_function=cross_entropy,
        optimizer=torch.optim.AdamW,
        callbacks=[FitLayers()],
        train_split=None,
        **{"lr": 0.01, "batch_size": 16, "max_epochs": 4, "verbose": 0, "classes": [0, 1]},
    ).fit(first)
    predictions, labels = classifier.predict_trials(later)
    # One prediction for each sample from the end of the first crop on.
    assert predictions[0].shape == (2, 128 - 96 + n_predictions)
    assert (np.mean(predictions, 2).argmax(1) == labels).mean() > 0.8


@pytest.mark.parametrize("channels", [{"n_chans": 3}, {"chs_info": [{"ch_name": "C"}] * 3}])
@pytest.mark.parametrize("left_out", ["n_times", "sfreq", "input_window_seconds"])
def test_any_sufficient_signal_parameters_build_the_same_net(channels, left_out):
    times = {"n_times": 48, "sfreq": 96.0, "input_window_seconds": 0.5}
    del times[left_out]
    net = BTTDANet(n_outputs=2, paradigm="erp", **channels, **times)
    assert (net.n_chans, net.n_times, net.decoder.sfreq) == (3, 48, 96)
    assert net.get_output_shape() == (1, 2)


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="torch 2.16 has no torch.jit.script")
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is")
def test_torchscript_is_refused_with_the_reason():
    with pytest.raises(NotImplementedError, match="take their shapes from a fit"):
        torch.jit.script(BTTDANet(3, 2, 48))
