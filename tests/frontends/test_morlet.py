import inspect
import pickle

import mne
import numpy as np
import onnxruntime
import pytest
import scipy.signal
import torch
from lazy_device import start_lazy_backend
from mne.time_frequency import morlet, tfr_array_morlet
from sizes import Largest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from torch import nn

from torch_bttda import (
    BTTDAClassifier,
    BTTDALayer,
    LDAHead,
    Morlet,
    MorletTransformer,
    Standardize,
    fit_layers,
    simulate,
)

FREQS, CYCLES = np.geomspace(8, 32, 17), np.geomspace(4, 16, 17)


def noise(*shape):
    return torch.from_numpy(np.random.default_rng(0).standard_normal(shape))


def as_epochs(data):
    info = mne.create_info(data.ch_names, data.sfreq, "eeg")
    return mne.EpochsArray(data.X, info, verbose="error")


def test_signatures():
    def names(owner):
        parameters = inspect.signature(owner).parameters.values()
        return [f"{'*' * (p.kind == p.KEYWORD_ONLY)}{p.name}" for p in parameters]

    assert names(Morlet) == ["sfreq", "*freqs", "*n_cycles", "*output_sfreq"]
    assert names(MorletTransformer) == [*names(Morlet), "*device"]


@pytest.mark.parametrize("sfreq", [64, 100, 128, 250.5])
def test_equals_mne_at_the_full_rate(sfreq):
    X = noise(40, 3, 301)
    expected = np.abs(tfr_array_morlet(X.numpy(), sfreq, FREQS, CYCLES))
    np.testing.assert_allclose(Morlet(sfreq, output_sfreq=None)(X), expected, atol=1e-10)


def test_equals_mne_with_other_wavelets():
    X = noise(2, 2, 400)
    module = Morlet(100, freqs=np.array([3, 20]), n_cycles=2, output_sfreq=None)
    expected = np.abs(tfr_array_morlet(X.numpy(), 100, [3, 20], 2))
    np.testing.assert_allclose(module(X), expected, atol=1e-10)


@pytest.mark.parametrize("sfreq", [80, 100, 128, 250])
def test_resampling_equals_scipy_away_from_the_ends(sfreq):
    X = noise(2, 2, 10 * sfreq)
    full = np.abs(tfr_array_morlet(X.numpy(), sfreq, FREQS, CYCLES))
    expected = scipy.signal.resample_poly(full, 32, sfreq, axis=-1, window="hamming")
    found = Morlet(sfreq)(X)
    assert found.shape == expected.shape == (2, 2, 17, 320)
    np.testing.assert_allclose(found[..., 10:-10], expected.clip(0)[..., 10:-10], atol=2e-3)


def test_a_fast_envelope_does_not_alias():
    times = torch.arange(2000, dtype=torch.float64) / 500
    X = (1 + 0.5 * torch.cos(2 * np.pi * 24 * times)) * torch.cos(2 * np.pi * 120 * times)

    def ripple(rate):
        envelope = Morlet(500, freqs=[120], n_cycles=5, output_sfreq=rate)(X[None]).flatten()
        middle = envelope[len(envelope) // 4 : -len(envelope) // 4]
        return middle.std() / middle.mean()

    assert ripple(None) > 0.15
    assert ripple(32) < 0.005


@pytest.mark.parametrize("n_times", [256, 269, 300])
def test_one_end_does_not_leak_into_the_other(n_times):
    X = torch.zeros(2, 1, n_times, dtype=torch.float64)
    X[0, 0, 0] = X[1, 0, -1] = 1e6
    output = Morlet(128)(X)
    assert output[0, ..., -20:].max() < 1e-6 and output[1, ..., :20].max() < 1e-6
    assert output.min() >= 0


@pytest.mark.parametrize("n_times", [1, 20, 70])
def test_a_wavelet_longer_than_the_trial_sees_zeros_around_it(n_times):
    X = noise(1, 1, n_times)
    (wavelet,) = morlet(128, [10], 5, zero_mean=True)
    expected = np.abs(scipy.signal.convolve(X[0, 0], wavelet, "same"))
    found = Morlet(128, freqs=[10], output_sfreq=None)(X)
    np.testing.assert_allclose(found[0, 0, 0], expected, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sfreq": 48}, "Nyquist frequency, 24 Hz.*got 32"),
        ({"sfreq": None}, "sfreq must be"),
        ({"sfreq": float("nan")}, "sfreq must be"),
        ({"freqs": []}, "freqs must be numbers above 0"),
        ({"freqs": [0, 10]}, "freqs must be numbers above 0"),
        ({"n_cycles": [3, 4]}, "each of the 17"),
        ({"output_sfreq": 256}, "at most sfreq=128"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        Morlet(**{"sfreq": 128, **options})


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_keeps_the_type_and_takes_no_trials(dtype):
    X = noise(3, 2, 128)
    output = Morlet(128)(X.to(dtype))
    assert output.dtype == dtype
    torch.testing.assert_close(output.double(), Morlet(128)(X), atol=0.05, rtol=0)
    assert Morlet(128)(X[:0]).shape == (0, 2, 17, 32)
    assert Morlet(128)(X.to("meta")).device.type == "meta"


def test_on_a_second_device():
    start_lazy_backend()
    X = noise(120, 2, 128).float()
    output = Morlet(128)(X.to("lazy"))
    assert output.device.type == "lazy"
    torch.testing.assert_close(output.cpu(), Morlet(128)(X))
    found = MorletTransformer(128, device="lazy").fit_transform(X[:2].numpy())
    np.testing.assert_allclose(found, Morlet(128)(X[:2]), atol=1e-5)


def test_gradients():
    module = Morlet(50, freqs=[9, 14], output_sfreq=16)
    assert torch.autograd.gradcheck(module, noise(2, 1, 30).requires_grad_())
    flat = torch.zeros(1, 1, 30, requires_grad=True)
    module(flat).sum().backward()
    assert flat.grad.isfinite().all()


def test_chunks_change_neither_values_nor_gradients_and_bound_the_memory():
    module, X = Morlet(512), noise(60, 4, 1024).requires_grad_()
    with torch.no_grad(), Largest() as largest:
        expected = module(X)
    assert largest.size < X.numel() * 17 / 8

    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
        output = module(X)
    assert sum(tensor.numel() for tensor in kept) <= X.numel()
    output.square().sum().backward()
    last = X[-1:].detach().requires_grad_()
    module(last).square().sum().backward()
    torch.testing.assert_close(output, expected)
    torch.testing.assert_close(output[-1:], module(last))
    torch.testing.assert_close(X.grad[-1:], last.grad)


def test_a_whole_decoder_fits_and_exports(tmp_path):
    data = simulate.motor_imagery(40, 3, 200, sfreq=100)
    X = torch.from_numpy(data.X).float()
    model = nn.Sequential(Morlet(100), Standardize(), BTTDALayer(2), LDAHead())
    fit_layers(model, X, data.y).eval()
    trials = ({0: torch.export.Dim("trials")},)
    program = torch.export.export(model, (X[:4],), dynamic_shapes=trials)
    torch.testing.assert_close(program.module()(X), model(X), atol=1e-3, rtol=1e-3)
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (found,) = session.run(None, {session.get_inputs()[0].name: X.numpy()})
    np.testing.assert_allclose(found, model(X), atol=1e-3, rtol=1e-3)


def test_the_pipeline_decodes_planted_desynchronisation():
    data = simulate.motor_imagery(90, 4, 256, depth=0.8)
    decoder = make_pipeline(MorletTransformer(data.sfreq), BTTDAClassifier(2))
    assert cross_val_score(decoder, data.X, data.y, cv=3).mean() > 0.8


def test_epochs_bring_their_rate_and_are_matched_by_name():
    data = simulate.motor_imagery(6, 4, 200, sfreq=100)
    epochs = as_epochs(data)
    transformer = MorletTransformer().fit(epochs)
    shuffled = epochs.copy().reorder_channels(data.ch_names[::-1])
    np.testing.assert_allclose(transformer.transform(shuffled), Morlet(100)(data.X))
    with pytest.raises(ValueError, match="a rate of 100 Hz"):
        MorletTransformer(128).fit(epochs)
    with pytest.raises(ValueError, match="give sfreq"):
        transformer.fit(data.X)
    assert transformer.sfreq_ == 100


def test_the_transformer_checks_its_input():
    X = noise(4, 2, 128).numpy()
    with pytest.raises(NotFittedError):
        MorletTransformer(128).transform(X)
    with pytest.raises(ValueError, match="device"):
        MorletTransformer(128, device="abacus").fit(X)
    transformer = MorletTransformer(128).fit(X)
    with pytest.raises(ValueError, match="swapped"):
        transformer.transform(X.swapaxes(1, 2))
    X[2, 1, 5] = np.nan
    with pytest.raises(ValueError, match="trial 2 has NaN"):
        transformer.transform(X)


def test_a_pickle_holds_no_module_and_follows_the_fit():
    X = noise(4, 2, 128).float().numpy()
    transformer = clone(MorletTransformer(128, freqs=[10, 20])).fit(X)
    expected = transformer.transform(X)
    saved = pickle.dumps(transformer.set_params(freqs=[5]))
    assert b"torch_bttda.nn" not in saved
    np.testing.assert_array_equal(pickle.loads(saved).transform(X), expected)
    assert expected.dtype == np.float32
