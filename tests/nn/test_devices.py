"""Fitting and using layers off the CPU. torch's lazy device stands in where there is no GPU."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import (
    BTTDAClassifier,
    BTTDAClassifierCV,
    BTTDAHead,
    BTTDALayer,
    LDAHead,
    Standardize,
    fit_layers,
    functional,
    keep_on_device,
    simulate,
    to_affine,
)
from torch_bttda.core import scatter
from torch_bttda.data import devices

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def data(device):
    recording = simulate.erp(90, 4, 12, sfreq=24, amplitude=25, target_share=0.4)
    dtype = torch.float32 if device == "mps" else torch.float64
    return torch.from_numpy(recording.X).to(dtype), torch.from_numpy(recording.y)


def decoder(**options):
    layer = BTTDALayer(2, theta=0.5, toeplitz=(-1,), **options)
    return nn.Sequential(Standardize(), layer, LDAHead())


def assert_like_cpu(model, expected, X, device):
    assert {tensor.device.type for tensor in model.state_dict().values()} == {device}
    output = model(X.to(device))
    assert output.device.type == device
    tolerance = 1e-6 if X.dtype == torch.float64 else 1e-2
    torch.testing.assert_close(output.cpu(), expected(X), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("max_iter", [2, 128], ids=["unconverged", "converged"])
@pytest.mark.parametrize("source", ["device", "host", "loader"])
def test_fit_equals_the_cpus(device, data, source, max_iter):
    X, y = data
    arguments = {
        "device": lambda: (X.to(device), y.to(device)),
        "host": lambda: (X, y, device),
        "loader": lambda: (DataLoader(TensorDataset(X, y), 32), None, device),
    }[source]()
    model = fit_layers(decoder(max_iter=max_iter), *arguments)
    assert_like_cpu(model, fit_layers(decoder(max_iter=max_iter), X, y), X, device)


@pytest.mark.parametrize("source", ["device", "loader"])
@pytest.mark.parametrize("kept", [False, True])
def test_the_automatic_fit_equals_the_cpus(device, data, source, kept):
    X, y = data
    loader = DataLoader(TensorDataset(X, y), 32)
    arguments = (X.to(device), y.to(device)) if source == "device" else (loader, None, device)
    with keep_on_device(kept):
        head = BTTDAHead().fit(*arguments)
    assert_like_cpu(head, BTTDAHead().fit(X, y), X, device)


def test_fit_by_passes_equals_the_cpus(device, data, monkeypatch):
    X, y = data
    expected = fit_layers(decoder(max_iter=3), X, y)
    monkeypatch.setattr(scatter, "MAX_MOMENTS", 0)
    assert_like_cpu(fit_layers(decoder(max_iter=3), X.to(device), y), expected, X, device)


def record_uploads(monkeypatch):
    sizes, upload = [], devices.upload
    monkeypatch.setattr(devices, "upload", lambda X, like: sizes.append(len(X)) or upload(X, like))
    return sizes


def test_trials_that_fit_are_uploaded_once(device, data, monkeypatch):
    X, y = data
    monkeypatch.setattr(devices, "DEVICE_CHUNK", 20 * X[0].numel())
    sizes = record_uploads(monkeypatch)
    fit_layers(decoder(max_iter=2), X, y, device)
    assert sizes == [20, 20, 20, 20, 10]


def test_trials_that_do_not_fit_are_streamed(device, data, monkeypatch):
    X, y = data
    monkeypatch.setattr(devices, "DEVICE_CHUNK", 45 * X[0].numel())
    monkeypatch.setattr(devices, "free_bytes", lambda device: X.nbytes)
    sizes = record_uploads(monkeypatch)
    model = fit_layers(decoder(max_iter=2), X, y, device)
    assert set(sizes) == {45} and len(sizes) > 2
    assert_like_cpu(model, fit_layers(decoder(max_iter=2), X, y), X, device)


@pytest.mark.parametrize("way", ["fit_layers", "layer", "functional", "estimator"])
def test_a_fit_that_runs_out_of_memory_streams(device, data, monkeypatch, way):
    X, y = data
    options = {"n_blocks": 1, "ranks": 2, "max_iter": 2}
    fit = {
        "fit_layers": lambda to: fit_layers(BTTDALayer(**options), X, y, to).factors()[0],
        "layer": lambda to: BTTDALayer(**options).fit(X, y, to).factors()[0],
        "functional": lambda to: functional.bttda_fit(X.to(to), y, **options)[0],
        "estimator": lambda to: (
            BTTDAClassifier(**options, device=to).fit(X, y).module_[1].factors()[0]
        ),
    }[way]
    expected, read, failures = fit("cpu"), scatter.CentredTrials._read, []

    def read_unless_kept(noise):
        if noise.trials.resident:
            failures.append(noise)
            raise torch.OutOfMemoryError
        return read(noise)

    monkeypatch.setattr(scatter.CentredTrials, "_read", read_unless_kept)
    torch.testing.assert_close(fit(device), expected, check_device=False, atol=1e-3, rtol=0)
    assert len(failures) == 1


@pytest.mark.parametrize("is_kept", [False, True])
def test_small_problems_stay_on_the_device_only_if_asked(device, data, monkeypatch, is_kept):
    X, y = data
    expected, places, eigh = fit_layers(decoder(max_iter=2), X, y), set(), torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda S: places.add(S.device.type) or eigh(S))
    with keep_on_device(is_kept):
        model = fit_layers(decoder(max_iter=2), X, y, device)
    assert places == {device if is_kept and device != "mps" else "cpu"}
    assert_like_cpu(model, expected, X, device)


def test_a_device_without_float64_never_gets_any(data, device, monkeypatch):
    class NoDoubles(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and not result.is_cpu:
                assert result.dtype != torch.float64, function
            return result

    X, y = data[0].double(), data[1]
    monkeypatch.setattr(devices, "has_float64", lambda device: device.type == "cpu")
    with NoDoubles(), keep_on_device():
        model = fit_layers(decoder(max_iter=2), X, y, device)
    assert_like_cpu(model, fit_layers(decoder(max_iter=2), X, y), X.float(), device)


@pytest.mark.parametrize("way", ["layer", "fit_layers"])
def test_a_model_moved_before_its_fit_stays_there(device, data, way):
    X, y = data
    layer = BTTDALayer(1, max_iter=2).to(device)
    layer.fit(X, y) if way == "layer" else fit_layers(nn.Sequential(layer), X, y)
    assert_like_cpu(layer, BTTDALayer(1, max_iter=2).fit(X, y), X, device)


def test_a_fit_on_a_device_takes_the_whole_model_there(device, data):
    X, y = data
    model = nn.Sequential(nn.Linear(12, 6, dtype=X.dtype), BTTDALayer(1, max_iter=2), LDAHead())
    expected = fit_layers(copy.deepcopy(model), X, y)
    assert_like_cpu(fit_layers(model, X, y, device), expected, X, device)


def test_states_move_between_devices(device, data):
    X, y = data
    on_cpu = fit_layers(decoder(), X, y)
    loaded = decoder().to(device)
    loaded.load_state_dict(on_cpu.state_dict())
    assert_like_cpu(loaded, on_cpu, X, device)
    assert_like_cpu(copy.deepcopy(on_cpu).to(device), on_cpu, X, device)
    assert_like_cpu(to_affine(loaded), on_cpu, X, device)
    back = decoder()
    back.load_state_dict({name: tensor.cpu() for name, tensor in loaded.state_dict().items()})
    torch.testing.assert_close(back(X), on_cpu(X))


def test_search_equals_the_cpus(device, data):
    X, y = (part.numpy() for part in data)
    options = {"thetas": (0, 0.5), "max_blocks": 2, "cv": 2}
    expected = BTTDAClassifierCV(**options).fit(X, y)
    search = pickle.loads(pickle.dumps(BTTDAClassifierCV(**options, device=device).fit(X, y)))
    assert next(search.module_.parameters()).device.type == device
    np.testing.assert_allclose(search.predict_proba(X), expected.predict_proba(X), atol=1e-3)


def test_fit_switches_tf32_off_and_back_on(erp):
    seen = []
    probe = nn.Identity()
    matmul = torch.backends.cuda.matmul
    probe.register_forward_hook(lambda *_: seen.append(matmul.fp32_precision))
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        fit_layers(nn.Sequential(probe, BTTDALayer(1)), erp.X, erp.y)
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before
    assert set(seen) == {"ieee"}


def test_a_fit_leaves_the_settings_of_cudnn_usable(erp):
    class Pinned(nn.Module):
        def forward(self, X):
            with torch.backends.cudnn.flags(enabled=False):
                return X

    torch.set_float32_matmul_precision("high")
    try:
        fit_layers(nn.Sequential(Pinned(), BTTDALayer(1)), erp.X, erp.y)
        assert torch.get_float32_matmul_precision() == "high"
        assert torch.backends.cuda.matmul.allow_tf32 and torch.backends.cudnn.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
