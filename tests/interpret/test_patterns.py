"""The patterns of whole decoders, against planted sources."""

from functools import cache

import mne
import numpy as np
import pytest
import torch
from recordings import as_epochs
from scipy import signal
from sklearn.exceptions import NotFittedError
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import (
    BTTDA,
    BTTDAClassifier,
    ERPDecoder,
    ImageryNet,
    MotorImageryDecoder,
    fit_layers,
    simulate,
)
from torch_bttda.interpret import decoder_patterns

IMAGERY = simulate.motor_imagery(300, 12, 160, sfreq=80.0, depth=0.7)


@cache
def imagery_decoder():
    return MotorImageryDecoder(80).fit(IMAGERY.X[:80], IMAGERY.y[:80])


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


def test_imagery_shows_the_planted_sources_in_their_band_and_period():
    found = decoder_patterns(imagery_decoder(), IMAGERY.X[80:], ch_names=IMAGERY.ch_names)
    assert found.classes == ("right_hand", "left_hand") and found.waveform is None
    mu, beta = found.power[found.bands.index((10, 14))], found.power[found.bands.index((20, 30))]
    assert correlation(mu, IMAGERY.patterns[1] ** 2 - IMAGERY.patterns[0] ** 2) > 0.95
    assert (found.ch_names[mu.argmin()], found.ch_names[mu.argmax()]) == ("C3", "C4")
    assert found.periods[0] == (0.5, 2) and found.periods[-1] == (0, 0.5)
    assert max(np.abs(beta).max(), np.abs(found.power[-1]).max()) < 0.25 * mu.max()


def test_power_is_the_slope_of_filtered_decibels_on_the_log_odds():
    X, decoder = IMAGERY.X[80:], imagery_decoder()
    filtered = signal.sosfiltfilt(signal.butter(4, (10, 14), "bandpass", fs=80, output="sos"), X)
    odds = decoder.decision_function(X)
    decibels = 10 * np.log10(filtered[..., 40:].var(2))
    expected = np.polyfit(odds / odds.std(), decibels, 1)[0]
    np.testing.assert_allclose(decoder_patterns(decoder, X).power[1], expected, atol=0.25)
    swapped = decoder_patterns(decoder, X, classes=("left_hand", "right_hand"))
    np.testing.assert_allclose(swapped.power[1], -expected, atol=0.25)


def test_an_erp_shows_its_planted_waves_despite_artefacts_and_a_dead_channel():
    data = simulate.erp(900, 8, 40, amplitude=25.0, target_share=0.5)
    X = np.concatenate([data.X, 0 * data.X[:, :1]], 1)
    X[300::100, 2] *= 1000
    decoder = ERPDecoder().fit(as_epochs(X[:200], data.y[:200], data.sfreq))
    epochs = as_epochs(X[200:], data.y[200:], data.sfreq)
    found = decoder_patterns(decoder, epochs.copy().reorder_channels(epochs.ch_names[::-1]))
    planted = data.patterns.T @ data.courses
    assert correlation(found.waveform[:8], planted - planted.mean(1, keepdims=True)) > 0.95
    assert (
        found.ch_names == found.info["ch_names"] == [f"EEG{n}" for n in range(9)]
        and found.unit == "V"
    )
    assert not found.power[:, 8].any() and not found.waveform[8].any()


def test_refusals_name_their_cause():
    X, decoder = IMAGERY.X, imagery_decoder()
    with pytest.raises(TypeError, match="returns logits"):
        decoder_patterns(BTTDA(), X)
    with pytest.raises(NotFittedError):
        decoder_patterns(ERPDecoder(), X)
    faults = {"at least 8": X[:3], "must vary": X[[0] * 9], "fitted on trials": X[:9, :, :80]}
    for message, trials in faults.items():
        with pytest.raises(ValueError, match=message):
            decoder_patterns(decoder, trials)
    with pytest.raises(ValueError, match="classes must be two"):
        decoder_patterns(decoder, X[:9], classes=("feet", "left_hand"))


def test_a_network_and_a_loader_give_what_the_decoder_and_the_array_give():
    X, expected = IMAGERY.X[80:], decoder_patterns(imagery_decoder(), IMAGERY.X[80:])
    net = fit_layers(nn.Sequential(ImageryNet(80)), IMAGERY.X[:80], IMAGERY.y[:80])
    shuffled = DataLoader(TensorDataset(torch.tensor(X)), 50, shuffle=True, drop_last=True)
    for model, trials in ((net, X), (net, shuffled), (imagery_decoder(), shuffled)):
        found = decoder_patterns(model, trials)
        np.testing.assert_allclose(found.power, expected.power, atol=1e-6)
        assert (found.classes, found.periods) == (expected.classes, expected.periods)
    assert net.training


@pytest.mark.parametrize("shape", [(4, 16), (2, 4, 8), (64,)])
@pytest.mark.parametrize("n_outputs", [1, 2])
def test_the_pattern_of_a_linear_module_is_the_covariance_with_its_output(shape, n_outputs):
    torch.manual_seed(0)
    X = torch.randn(4000, 64).cumsum(1).sign().reshape(-1, *shape)  # of one loudness
    model = nn.Sequential(nn.Flatten(), nn.Dropout(0.5), nn.Linear(64, n_outputs))
    found = decoder_patterns(model, X)
    logits = model.eval()(X).detach()
    odds = logits[:, 0] if n_outputs == 1 else logits[:, 1] - logits[:, 0]
    expected = torch.tensordot((odds - odds.mean()) / odds.std(), X, 1) / len(X)
    assert correlation(found.waveform, expected.numpy()) > 0.95
    assert found.classes == (1, 0) and found.sfreq is None and not found.bands


def test_any_classifier_gets_band_power_from_the_rate_that_is_given():
    data = simulate.erp(200, 8, 64, sfreq=64.0)
    model = BTTDAClassifier(1).fit(data.X, np.array(["no", "yes"])[data.y])
    found = decoder_patterns(model, data.X, sfreq=64)
    assert found.power.shape == (4, 8) and found.classes == ("yes", "no")
    assert decoder_patterns(model.module_, data.X).classes == found.classes


def test_an_effect_in_all_bands_of_a_channel_stays_in_the_pattern():
    y = np.arange(400) % 2
    X = np.random.default_rng(0).normal(size=(400, 5, 4))
    X[:, 2] += 2 * y[:, None]
    found = decoder_patterns(BTTDAClassifier("auto").fit(X, y), X).waveform
    np.testing.assert_allclose(found, np.eye(5)[2, :, None] * np.ones(4), atol=0.25)


def test_spectra_are_not_in_volts_and_events_go_by_their_names():
    data = simulate.erp(100, 8, 64, sfreq=64.0)
    info, events = mne.create_info(data.ch_names, 64, "eeg"), np.c_[:100, [0] * 100, 3 + data.y]
    epochs = mne.EpochsArray(data.X, info, events, event_id={"a": 3, "b": 4}, verbose="error")
    for X, unit in ((epochs, "V"), (epochs.compute_psd(verbose="error"), None)):
        model = BTTDAClassifier(1).fit(X)
        found = decoder_patterns(model, X, classes=("a", "b"))
        assert (found.unit, found.classes) == (unit, ("a", "b"))
        np.testing.assert_allclose(found.waveform, -decoder_patterns(model, X).waveform)


def test_a_braindecode_model_tells_its_channels_and_its_rate():
    data = simulate.erp(40, 8, 64, sfreq=64.0)
    info = mne.create_info(data.ch_names, 64, "eeg")
    EEGNet = pytest.importorskip("braindecode.models").EEGNet
    model = EEGNet(n_outputs=2, n_times=64, chs_info=info["chs"], sfreq=64)
    expected = decoder_patterns(model, data.X)
    assert (expected.ch_names, expected.sfreq, len(expected.bands)) == (data.ch_names, 64, 4)
    epochs = mne.EpochsArray(data.X, info, verbose="error").reorder_channels(data.ch_names[::-1])
    np.testing.assert_allclose(
        decoder_patterns(model, epochs).waveform, expected.waveform, atol=1e-3
    )
