"""The decoders' networks as public modules, and layers of a user's own."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn

import torch_bttda as tb
from torch_bttda import simulate
from torch_bttda.fitting.driver import fit_unfitted
from torch_bttda.fitting.plan import Plan
from torch_bttda.io.reading import as_trials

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


@pytest.mark.parametrize(("window", "shape"), [(0.25, (5, 12)), (0.5, (10, 12)), (0.01, (1, 12))])
def test_wavelet_power_peaks_at_the_frequency_of_a_burst(window, shape):
    X = torch.randn(200, 1, 48, generator=torch.Generator().manual_seed(0))
    layer = tb.WaveletPower(48, window=window).fit(X, torch.arange(200) % 2)
    power = layer(10 * torch.sin(2 * torch.pi * 12 * torch.arange(48) / 48).view(1, 1, 48))[0, 0]
    assert power.shape == shape and power[:, 6].argmax() == max(12 * window - 1, 0)
    with pytest.raises(ValueError, match="window must be"):
        tb.WaveletPower(48, window=0)


def test_the_erp_network_finds_a_response_that_is_not_phase_locked():
    generator, y = torch.Generator().manual_seed(0), torch.arange(700) % 2
    X = torch.randn(700, 4, 48, generator=generator)
    phases = 2 * torch.pi * torch.rand(700, 1, generator=generator)
    burst = 1.5 * torch.sin(2 * torch.pi * 8 * torch.arange(24) / 48 + phases)
    X[:, 0, 12:36] += y[:, None] * burst
    logits = tb.ERPNet(48).fit(X[:300], y[:300])(X[300:])
    assert (logits.argmax(1) == y[300:]).double().mean() > 0.75


def test_choosing_among_many_channels_gives_the_erp_network_no_confidence_in_noise():
    X, y = (
        torch.randn(560, 64, 24, generator=torch.Generator().manual_seed(0)),
        torch.arange(560) % 2,
    )
    logits = tb.ERPNet(48).fit(X[:60], y[:60])(X[60:])
    assert nn.functional.cross_entropy(logits, y[60:]) < np.log(2) + 0.05


def test_a_refit_in_training_keeps_the_tensors_of_the_erp_network():
    first, second = (simulate.erp(80, 6, 24, amplitude=a, seed=a) for a in (60, 5))
    net, free = (tb.ERPNet(48).fit(data.X, data.y) for data in (first, second))
    tensors = list(net.parameters())
    assert [t.shape for t in tensors] != [t.shape for t in free.parameters()]
    fit_unfitted(net, as_trials(second.X, second.y), Plan(net, refit=True, in_training=True))
    assert all(old is new for old, new in zip(tensors, net.parameters(), strict=True))
    torch.testing.assert_close(net.stationary.weight, free.stationary.weight)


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
