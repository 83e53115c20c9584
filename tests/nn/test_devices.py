"""Fitting and using layers off the CPU. torch's lazy device stands in where there is no GPU."""

import copy
import pickle

import numpy as np
import pytest
import torch
from lazy_device import start_lazy_backend
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import (
    BTTDAClassifierCV,
    BTTDALayer,
    LDAHead,
    Standardize,
    fit_layers,
    simulate,
    to_affine,
)
from torch_bttda.core.shortcuts import moments
from torch_bttda.inputs import devices, trials

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(params=["lazy", "cuda", "mps"])
def device(request):
    start_lazy_backend()
    if request.param != "lazy" and not getattr(torch, request.param).is_available():
        pytest.skip(f"no {request.param} device")
    return request.param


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


def test_fit_by_passes_equals_the_cpus(device, data, monkeypatch):
    X, y = data
    expected = fit_layers(decoder(max_iter=3), X, y)
    monkeypatch.setattr(moments, "MAX_MOMENTS", 0)
    assert_like_cpu(fit_layers(decoder(max_iter=3), X.to(device), y), expected, X, device)


def test_only_chunks_move_to_the_device(device, data, monkeypatch):
    X, y = data
    monkeypatch.setattr(devices, "DEVICE_CHUNK", 20 * X[0].numel())
    source = trials.as_trials(X, y, device)
    assert not source.resident
    assert [(len(chunk), chunk.device.type) for chunk, _ in source.read()] == [
        (size, device) for size in (20, 20, 20, 20, 10)
    ]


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
