"""What every public layer must stand: `torch.func`, half precision and other devices."""

import copy
import functools

import pytest
import torch
from lazy_device import start_lazy_backend
from torch import nn

import torch_bttda as tb
from torch_bttda import simulate

RATE = 80.0
LAYERS = {
    "Alignment": tb.Alignment,
    "BTTDAHead": tb.BTTDAHead,
    "BTTDALayer": lambda: tb.BTTDALayer(2, ranks=2, orthonormal=True),
    "HODALayer": lambda: tb.HODALayer(ranks=2),
    "LDAHead": tb.LDAHead,
    "Standardize": tb.Standardize,
    "TrialWhitening": tb.TrialWhitening,
    **{
        name: functools.partial(getattr(tb, name), RATE)
        for name in (
            *("ERPNet", "ImageryNet", "StationaryLDA", "Morlet", "LogCovariances", "SourcePower"),
            "BandCovariances",
            *("Resampling", "EvokedSources", "Waveforms", "WaveletPower"),
        )
    },
}
DATA = simulate.erp(40, 3, 40, sfreq=RATE, amplitude=30.0, target_share=0.5)
X = torch.from_numpy(DATA.X / 10)


@pytest.fixture(params=LAYERS)
def name(request):
    return request.param


@functools.cache
def fitted(name):
    return tb.fit_layers(LAYERS[name](), X, DATA.y)


def assert_near(found, expected, share):
    assert (found.cpu().double() - expected).norm() <= share * expected.norm()


def test_none_is_left_out():
    kinds = {k for k in tb.__all__ if isinstance(getattr(tb, k), type)} - {"FittedLayer"}
    assert {k for k in kinds if issubclass(getattr(tb, k), nn.Module)} == set(LAYERS)


def test_a_reset_layer_is_a_new_one(name):
    layer, new = copy.deepcopy(fitted(name)), LAYERS[name]()
    if isinstance(layer, tb.FittedLayer):
        layer.unfreeze().reset_parameters()
        assert not any(getattr(module, "is_fitted", False) for module in layer.modules())
    assert not list(layer.parameters())
    other = X[:30, :2].flip(2), DATA.y[:30]
    for model in (layer, new):
        tb.fit_layers(model, *other)
    torch.testing.assert_close(layer.state_dict(), new.state_dict(), atol=0, rtol=0)
    assert not any(parameter.requires_grad for parameter in layer.parameters())


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is")
def test_torch_func_agrees_with_autograd(name):
    layer, trials = fitted(name), X[:3].clone().requires_grad_()
    state = {k: p.detach().clone().requires_grad_() for k, p in layer.named_parameters()}

    def loss(state, trial):
        return torch.func.functional_call(layer, state, (trial[None],)).sin().sum()

    total = sum(loss(state, trial) for trial in trials)
    expected = torch.autograd.grad(total, [trials, *state.values()], materialize_grads=True)
    of_state, of_trials = torch.vmap(torch.func.grad(loss, (0, 1)), (None, 0))(state, trials)
    found = [of_trials, *(gradient.sum(0) for gradient in of_state.values())]
    torch.testing.assert_close(found, list(expected))
    _, slope = torch.func.jvp(functools.partial(loss, state), (X[0],), (X[1],))
    torch.testing.assert_close(slope, (expected[0][0] * X[1]).sum())


@pytest.mark.parametrize(("dtype", "share"), [(torch.float16, 0.03), (torch.bfloat16, 0.15)])
def test_half_precision_and_autocast(name, dtype, share):
    layer = fitted(name)
    output = copy.deepcopy(layer).to(dtype)(X.to(dtype))
    assert output.dtype == dtype
    assert_near(output, layer(X), share)
    with torch.autocast("cpu", dtype):
        assert_near(layer(X.float()), layer(X), share)


@pytest.mark.parametrize("device", ["lazy", "cuda", "mps"])
def test_a_layer_moved_before_its_fit_stays_there(name, device):
    start_lazy_backend()
    if device != "lazy" and not getattr(torch, device).is_available():
        pytest.skip(f"no {device} device")
    layer = tb.fit_layers(LAYERS[name]().to(device), X, DATA.y)
    assert {tensor.device.type for tensor in layer.state_dict().values()} <= {device}
    output = layer((X.float() if device == "mps" else X).to(device))
    assert output.device.type == device
    assert_near(output, fitted(name)(X), 1e-2 if device == "mps" else 1e-5)


@pytest.mark.parametrize("device", ["lazy", "cuda", "mps"])
@pytest.mark.parametrize("kind", ["BTTDA", "HODA", "PARAFACDA", "BTTDAClassifier"])
def test_an_estimator_on_a_device_gives_the_cpus_output(kind, device):
    start_lazy_backend()
    if device != "lazy" and not getattr(torch, device).is_available():
        pytest.skip(f"no {device} device")
    there, here = (getattr(tb, kind)(device=d).fit(X.numpy(), DATA.y) for d in (device, "cpu"))
    assert {tensor.device.type for tensor in there.module_.state_dict().values()} == {device}
    method = "transform" if hasattr(here, "transform") else "decision_function"
    found, expected = (torch.from_numpy(getattr(e, method)(X.numpy())) for e in (there, here))
    assert_near(found, expected, 1e-2 if device == "mps" else 1e-5)
