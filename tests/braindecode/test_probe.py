"""`BTTDAProbe` on braindecode's models, and further arguments of a backbone's `forward`."""

import json

import mne
import numpy as np
import pytest
import torch
from braindecode import EEGClassifier, models
from lightning_kit import Users, loader, trainer
from sklearn.metrics import roc_auc_score
from torch import nn

from torch_bttda import BTTDAHead, fit_layers, lightning, simulate
from torch_bttda.braindecode import BTTDANet, BTTDAProbe, FitLayers

# The backbones' own remarks on such small trials.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Modifying chs_info argument",
    r"ignore:n_times \(400\) is smaller",
    "ignore:Using padding=.same",
    "ignore:Labram chs_info does not match",
    "ignore:patch_size",
    "ignore:Initializing zero-element",
)
DATA = simulate.erp(32, 4, 400, sfreq=200.0, amplitude=30.0, target_share=0.5)
X, Y = torch.tensor(DATA.X).float() / 10, torch.tensor(DATA.y)
CHS = mne.create_info(DATA.ch_names, 200.0, "eeg")["chs"]
SIGNAL = {"n_chans": 4, "n_outputs": 5, "n_times": 400, "sfreq": 200.0, "chs_info": CHS}
# Small settings, and the shape of one trial's features under them.
BACKBONES = {
    "EEGNet": ({}, (16, 12)),
    "ShallowFBCSPNet": ({}, (40, 21)),
    "EEGConformer": ({"num_layers": 1}, (21, 40)),
    "ATCNet": ({"n_windows": 3}, (2, 32)),
    "CBraMod": ({"n_layer": 1, "dim_feedforward": 16}, (4, 2, 200)),
    "Labram": ({"num_layers": 1}, (8, 200)),
    "EEGPT": ({"depth": 1, "embed_dim": 16, "num_heads": 2}, (12, 64)),
    "REVE": ({"depth": 1, "embed_dim": 32, "heads": 2, "head_dim": 8, "freqs": 2}, (4, 2, 32)),
}


@pytest.fixture(autouse=True)
def _offline(tmp_path, monkeypatch):
    """REVE would download its electrode positions, and Lightning writes to the working folder."""
    positions = {name: [k / 10, 0.0, 0.1] for k, name in enumerate(DATA.ch_names)}
    (tmp_path / "reve_positions.json").write_text(json.dumps(positions))
    monkeypatch.setenv("REVE_POSITIONS_PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def built(name):
    torch.manual_seed(0)
    return getattr(models, name)(**SIGNAL, **BACKBONES[name][0])


def features(probe):
    with torch.no_grad():
        return probe.eval()(X, return_features=True)["features"]


def assert_head_is_fitted_on_the_features(probe):
    expected = BTTDAHead().fit(features(probe), Y)(features(probe))
    torch.testing.assert_close(probe.head(features(probe)), expected, atol=0.05, rtol=0.02)


@pytest.mark.parametrize("name", BACKBONES)
def test_one_line_probes_a_model_and_saves_it_whole(name, tmp_path):
    backbone = built(name)
    probe = fit_layers(BTTDAProbe(backbone), X, Y)
    assert probe.head.input_shape == BACKBONES[name][1] and probe.get_output_shape() == (1, 2)
    assert_head_is_fitted_on_the_features(probe)
    torch.testing.assert_close(probe.train()(X), probe.eval()(X), atol=1e-3, rtol=1e-3)
    probe.save_pretrained(tmp_path / "probe")
    torch.testing.assert_close(BTTDAProbe.from_pretrained(tmp_path / "probe").eval()(X), probe(X))


def test_the_features_are_what_the_models_own_head_reads():
    net, conformer = built("EEGNet").eval(), built("EEGConformer").eval()
    torch.testing.assert_close(net.final_layer(features(BTTDAProbe(net))[:, :, None]), net(X))
    tokens = features(BTTDAProbe(conformer))
    torch.testing.assert_close(conformer.final_layer(conformer.fc(tokens)), conformer(X))
    atcnet = built("ATCNet").eval()
    windows = features(BTTDAProbe(atcnet)).unbind(1)
    logits = [head(own) for head, own in zip(atcnet.final_layer, windows, strict=True)]
    torch.testing.assert_close(sum(logits) / len(logits), atcnet(X))


@pytest.mark.parametrize("name", BACKBONES)
@pytest.mark.parametrize("loop", ["skorch", "lightning"])
@pytest.mark.parametrize("train_backbone", [False, True])
def test_it_trains_frozen_or_with_refits(name, loop, train_backbone):
    probe = BTTDAProbe(built(name), train_backbone=train_backbone)
    before = nn.utils.parameters_to_vector(probe.backbone.parameters()).detach()
    options = {"refit_every": 1} if train_backbone else {}
    if loop == "skorch":
        quiet = {"train_split": None, "verbose": 0, "batch_size": 32, "lr": 1e-2}
        classifier = EEGClassifier(probe, callbacks=[FitLayers(**options)], max_epochs=2, **quiet)
        assert classifier.fit(X.numpy(), Y.numpy()).predict(X.numpy()).shape == Y.shape
    else:
        trainer(lightning.FitLayers(**options), max_epochs=2).fit(Users(probe, 1e-3), loader(X, Y))
    after = nn.utils.parameters_to_vector(probe.backbone.parameters())
    assert torch.equal(before, after) != train_backbone
    if not train_backbone:
        assert_head_is_fitted_on_the_features(probe)


def test_a_planted_response_is_found_behind_random_weights():
    data = simulate.erp(400, 4, 64, amplitude=25.0, target_share=0.5)
    torch.manual_seed(0)
    probe = BTTDAProbe("EEGNet", n_chans=4, n_times=64, feature_layer="pool_1")
    logits = fit_layers(probe, data.X[:200], data.y[:200]).eval()(torch.tensor(data.X[200:]))
    assert probe.head.input_shape == (16, 16)
    assert roc_auc_score(data.y[200:], logits.detach().diff()) > 0.85


class Scaling(nn.Module):
    def __init__(self):
        super().__init__()
        self.pool, self.final_layer = (
            nn.AvgPool1d(100),
            nn.Sequential(nn.Flatten(), nn.Linear(16, 2)),
        )

    def forward(self, X, gain, ch_names=None):
        self.names = ch_names
        return self.final_layer(gain * self.pool(X))


def test_further_arguments_reach_the_backbone():
    options = {"chs_info": CHS, "forward_kwargs": {"gain": 2.0}}
    probe = BTTDAProbe(Scaling(), **options)
    net = BTTDANet(n_outputs=2, n_times=400, backbone=Scaling(), **options)
    pooled = nn.AvgPool1d(100)
    torch.testing.assert_close(features(probe), 2 * pooled(X))
    torch.testing.assert_close(probe(X, True, gain=3.0)["features"], 3 * pooled(X))
    fit_layers(net, X, Y).eval()
    torch.testing.assert_close(net(X, True, gain=6.0)["features"], 3 * features(net))
    assert not torch.allclose(net(X, gain=6.0), net(X))
    assert probe.backbone.names == net.backbone.names == DATA.ch_names


@pytest.mark.parametrize("name", ["Labram", "CBraMod", "REVE"])
def test_a_net_around_a_foundation_model(name):
    sizes = {**SIGNAL, "n_outputs": 2, "paradigm": "erp"}
    with pytest.raises((ValueError, RuntimeError), match="backbone_input='trials'"):
        net = BTTDANet(**sizes, backbone=name, backbone_kwargs=BACKBONES[name][0])
        fit_layers(net, X, Y)(X)
    net = BTTDANet(**sizes, backbone=built(name), backbone_input="trials")
    net.reset_head(3)
    rebuilt = BTTDANet.from_config(net.get_config())
    assert fit_layers(rebuilt, X, np.arange(32) % 3).eval()(X).shape == (32, 3)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="feature_layer must be"):
        BTTDAProbe(built("EEGNet"), feature_layer="pool")
    with pytest.raises(ValueError, match=r"n_outputs is 3, but .* 2 classes"):
        fit_layers(BTTDAProbe(built("EEGNet"), 3), X, Y)(X)
    with pytest.raises(ValueError, match="one row for each of the 32 trials"):
        BTTDAProbe(nn.Flatten(0, 1))(X)


def test_a_saved_probe_follows_the_names_of_its_channels():
    probe = fit_layers(BTTDAProbe(built("EEGNet")), X, Y).eval()
    other = BTTDAProbe(built("EEGNet"), chs_info=CHS[::-1]).eval()
    with pytest.warns(UserWarning, match="saved order"):
        other.load_state_dict(probe.state_dict())
    torch.testing.assert_close(other(X.flip(1)), probe(X))


def test_a_backbone_that_an_earlier_probe_froze_trains_and_a_partly_frozen_one_stays_so():
    frozen, partly = BTTDAProbe(built("EEGNet")).backbone, built("EEGNet")
    partly.conv_temporal.requires_grad_(False)
    for backbone in (frozen, partly):
        fit_layers(BTTDAProbe(backbone, train_backbone=True), X, Y)(X).sum().backward()
        assert (backbone.conv_temporal.weight.grad is None) == (backbone is partly)
        assert backbone.conv_separable_point.weight.grad is not None


@pytest.mark.parametrize("n_outputs", [None, 2])
def test_a_saved_probe_opens_for_other_classes(n_outputs, tmp_path):
    probe = fit_layers(BTTDAProbe(built("EEGNet"), n_outputs), X, Y).eval()
    probe.save_pretrained(tmp_path)
    torch.testing.assert_close(BTTDAProbe.from_pretrained(tmp_path, n_outputs=2)(X), probe(X))
    other = BTTDAProbe.from_pretrained(tmp_path, n_outputs=3)
    assert fit_layers(other, X, torch.arange(len(X)) % 3)(X).shape == (len(X), 3)
    torch.testing.assert_close(features(other), features(probe))


@pytest.mark.parametrize("name", ["EEGNet", "ShallowFBCSPNet", "EEGConformer", "ATCNet"])
def test_a_probe_exports(name):
    probe = fit_layers(BTTDAProbe(built(name)), X, Y).eval()
    torch.testing.assert_close(
        torch.export.export(probe, (X,)).module()(X), probe(X), atol=1e-3, rtol=1e-3
    )
