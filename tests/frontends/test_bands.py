"""The front ends for rhythms."""

import numpy as np
import pytest
import torch
from scipy import signal
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import BTTDALayer, LDAHead, LogCovariances, SourcePower, fit_layers, simulate
from torch_bttda.frontends.signals import FilterBank

LAYERS = {
    "covariances": lambda: LogCovariances(128),
    "windows and delays": lambda: LogCovariances(128, bands=[(8, 30)], window=1, n_delays=3),
    "power": lambda: SourcePower(128),
}


@pytest.fixture(scope="module")
def imagery():
    return simulate.motor_imagery(160, 5, depth=0.7)


@pytest.fixture
def data(imagery):
    return torch.tensor(imagery.X), torch.tensor(imagery.y == "left_hand")


def test_shapes_follow_the_rank_of_the_data(data):
    X, y = data
    X = X - X.mean(1, keepdim=True)
    shapes = [make().fit(X, y)(X[:n]).shape for make in LAYERS.values() for n in (2, 0)]
    expected = [(4, 1, 4, 4), (1, 3, 12, 12), (4, 2, 6)]
    assert shapes == [(n, *shape) for shape in expected for n in (2, 0)]


def test_distances_are_those_of_pyriemann_on_filtered_trials(data):
    pyriemann = pytest.importorskip("pyriemann")
    X, y = data
    ours = LogCovariances(128, bands=[(8, 14)]).fit(X, y)(X).flatten(1).numpy()
    sos = signal.butter(4, (8, 14), "bandpass", fs=128, output="sos")
    C = pyriemann.estimation.Covariances().transform(signal.sosfiltfilt(sos, X.numpy())[..., 64:])
    theirs = pyriemann.tangentspace.TangentSpace().fit_transform(C)
    assert np.corrcoef((ours @ ours.T).ravel(), (theirs @ theirs.T).ravel())[0, 1] > 0.9


def test_covariances_keep_the_phase_between_channels():
    rng, y = np.random.default_rng(0), np.arange(80) % 2
    angles = 2 * np.pi * 10 * np.arange(256) / 128 + rng.uniform(0, 7, (80, 1))
    X = np.stack([np.sin(angles), np.sin(angles + (y[:, None] - 0.5))], 1)
    X = torch.tensor(X + rng.normal(size=X.shape))
    # The classes differ only in which channel leads, which it takes a delay to see.
    model = nn.Sequential(LogCovariances(128, bands=[(8, 12)], n_delays=2), LDAHead())
    assert fit_layers(model, X[:40], y[:40])(X[40:]).argmax(1).tolist() == y[40:].tolist()


def test_source_power_finds_the_planted_sources_and_their_onset(imagery, data):
    X, y = data
    layer = SourcePower(128, bands=[(9, 13)], window=0.25).fit(X, y)
    filters = (layer.filters[0] @ layer.basis).numpy()
    gains = np.abs(filters @ imagery.patterns.T)
    assert sorted(gains.argmax(1)) == [0, 1]
    assert (gains.max(1) > 3 * gains.min(1)).all()
    contrast = (layer(X[y]).mean(0) - layer(X[~y]).mean(0))[0].abs()
    assert contrast[:, :2].mean() < contrast[:, 4:].mean() / 3
    assert contrast[:, 4:].min() > 0.8


def test_source_power_feeds_bttda(data):
    X, y = data
    model = fit_layers(nn.Sequential(SourcePower(128), BTTDALayer(2), LDAHead()), X[:80], y[:80])
    assert (model(X[80:]).argmax(1) == y[80:]).double().mean() > 0.95


@pytest.mark.parametrize("name", LAYERS)
def test_a_shuffled_loader_gives_the_same_layer(data, name):
    X, y = data
    loader = DataLoader(TensorDataset(X, y), 32, shuffle=True)
    found, expected = LAYERS[name]().fit(loader)(X), LAYERS[name]().fit(X, y)(X)
    torch.testing.assert_close(found.abs(), expected.abs(), atol=1e-5, rtol=0)  # signs are free


@pytest.mark.parametrize("name", LAYERS)
def test_a_saved_state_loads_into_a_new_layer_and_takes_float32(data, name):
    X, y = data
    fitted, loaded = LAYERS[name]().fit(X, y), LAYERS[name]()
    loaded.load_state_dict(fitted.state_dict())
    torch.testing.assert_close(loaded(X.float()), fitted(X).float(), atol=1e-3, rtol=0)


def test_a_state_from_another_sampling_rate_is_refused(data):
    with pytest.raises(ValueError, match="has shape"):
        SourcePower(250).load_state_dict(SourcePower(128).fit(*data).state_dict())


@pytest.mark.parametrize("kind", [LogCovariances, SourcePower])
def test_only_the_filters_train(data, kind):
    layer = kind(128, trainable=True).fit(*data)
    layer(data[0]).square().mean().backward()
    assert [name for name, _ in layer.named_parameters()] == ["filters"]
    assert layer.filters.grad.abs().min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sfreq": None}, "sfreq must be a positive"),
        ({"sfreq": 32}, "sfreq must be above 40"),
        ({"bands": (8, 12)}, "pairs"),
        ({"bands": [(12, 8)]}, "low < high"),
        ({"bands": [(8, np.inf)]}, "low < high"),
        ({"bands": []}, "pairs"),
        ({"window": 0}, "window"),
        ({"n_delays": 0}, "n_delays"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        LogCovariances(**{"sfreq": 128, **options})


def test_a_band_that_the_trials_cannot_resolve_is_refused(data):
    with pytest.raises(ValueError, match="long enough"):
        LogCovariances(128, bands=[(1, 2), (8, 30)]).fit(data[0][..., :16], data[1])


def test_the_filter_bank_has_the_power_of_scipys_zero_phase_butterworth_filters():
    bands, times = [(8.0, 13.0), (13.0, 30.0)], np.arange(2560) / 256
    X = np.sin(2 * np.pi * np.array([8.0, 10.0, 13.0, 20.0])[:, None] * times)
    found = FilterBank(bands, 2560, 256.0).power(torch.tensor(X)[None])[0]
    filters = [signal.butter(4, band, "bandpass", fs=256, output="sos") for band in bands]
    expected = np.stack([signal.sosfiltfilt(sos, X)[:, 256:-256].var(1) for sos in filters])
    np.testing.assert_allclose(found / found.max(), expected / expected.max(), atol=0.02)


@pytest.mark.parametrize(
    ("band", "n_times", "expected"),
    [((8, 13), 32, True), ((8, 13), 4, False), ((8, 13), 1, False), ((64, 70), 256, False)],
)
def test_a_band_is_resolved_if_it_has_a_bin_below_the_nyquist_frequency(band, n_times, expected):
    assert FilterBank([(20, 30), band], n_times, 128.0).is_resolved() is expected
