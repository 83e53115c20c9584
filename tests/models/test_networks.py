"""The decoders' networks as public modules, and layers of a user's own."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torch_bttda as tb
from torch_bttda import simulate

KINDS = {
    "erp": (tb.ERPNet, tb.ERPDecoder, simulate.erp(80, 4, 100, sfreq=128, amplitude=25)),
    "imagery": (tb.ImageryNet, tb.MotorImageryDecoder, simulate.motor_imagery(40, 3, 256)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_fitted_network_gives_its_decoders_logits(kind):
    network, decoder, data = KINDS[kind]
    net = network(data.sfreq)
    assert not net.is_fitted
    logits = tb.fit_layers(net, data.X, data.y)(data.X)
    expected = decoder(data.sfreq).fit(data.X, data.y).decision_function(data.X)
    np.testing.assert_array_equal(logits.diff()[:, 0], expected)
    assert not any(p.requires_grad for p in net.parameters())
    assert all(p.requires_grad for p in net.unfreeze().fit(data.X, data.y).parameters())


@pytest.mark.parametrize("kind", KINDS)
def test_a_network_is_made_of_public_layers(kind):
    for module in KINDS[kind][0](128).modules():
        assert type(module).__name__ in tb.__all__ or type(module).__module__.startswith("torch.")


def test_the_erp_front_ends_work_in_a_model_of_ones_own():
    data = simulate.erp(300, 6, 100, sfreq=128, amplitude=25)
    X = torch.from_numpy(data.X).float()
    front = [tb.Resampling(128), tb.EvokedSources(48, n_sources=3), tb.TrialWhitening()]
    model = nn.Sequential(*front, tb.Waveforms(48, n_sources=2), tb.StationaryLDA(48))
    scores = tb.fit_layers(model, X[:200], data.y[:200])(X[200:]).diff()[:, 0]
    assert model[:-1](X).shape == (300, 2, 38)
    assert np.corrcoef(scores, data.y[200:])[0, 1] > 0.7
    with pytest.raises(ValueError, match=r"must be \(channels, times\)"):
        tb.WaveletPower(48).fit(X[:, 0], data.y)


class Centre(tb.FittedLayer):
    axes = {"mean": ("channels", "times")}

    def __init__(self):
        super().__init__()
        self.after = nn.Sequential(nn.Flatten(), nn.Linear(144, 5).double(), tb.LDAHead())

    def fit_state(self, trials):
        (total,) = trials.sum(lambda X, _: [X.sum(0)])
        return {"mean": total / trials.n_trials}

    def forward(self, X):
        return self.after(self.check_input(X) - self.mean)


def test_a_users_layer_with_submodules_fits_saves_and_loads(erp):
    layer, fresh = tb.fit_layers(Centre(), erp.X, erp.y), Centre()
    np.testing.assert_allclose(layer.mean, erp.X.mean(0))
    fresh.load_state_dict(layer.state_dict())
    assert torch.equal(fresh(erp.X), layer(erp.X))
    with pytest.raises(RuntimeError, match="'mean' has shape"):
        fresh.load_state_dict({**layer.state_dict(), "mean": layer.mean.T})
    with pytest.raises(ValueError, match="fit_state must follow axes"):
        Centre().fit(erp.X[:, None].repeat(2, 1), erp.y)


@pytest.mark.parametrize(
    ("module", "name", "now"),
    [
        ("models.decoder", "Census", "PooledStatistics"),
        ("frontends.periods", "BandCovariances", "BandCovariances"),
        ("core.shortcuts.features", "FeatureIndex", "FeatureIndex"),
    ],
)
def test_classes_that_pickled_networks_name_are_found_at_their_released_paths(module, name, now):
    assert pickle.loads(f"ctorch_bttda.{module}\n{name}\n.".encode()).__name__ == now
