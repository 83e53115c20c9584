import numpy as np
import pytest
import torch
from sklearn.exceptions import NotFittedError
from torch import nn

from torch_bttda import (
    BTTDALayer,
    HODALayer,
    LDAHead,
    LogCovariances,
    Morlet,
    SourcePower,
    Standardize,
    fit_layers,
    to_affine,
)

LINEAR = {
    "standardize": Standardize,
    "features": lambda: BTTDALayer(3, ranks=(2, 3)),
    "reconstruction": lambda: BTTDALayer(3, ranks=(2, 1), output="reconstruction"),
    "sources": lambda: BTTDALayer(2, ranks=2, output="sources"),
    "hoda": lambda: HODALayer(ranks=(2, 3)),
    "head": LDAHead,
    "decoder": lambda: nn.Sequential(Standardize(), BTTDALayer(3, theta=0.4), LDAHead()),
}


def bttdanet():
    module = pytest.importorskip("torch_bttda.braindecode")
    kernels = {"kernel_length": 8, "pool1_kernel_size": 2, "pool2_kernel_size": 2}
    return module.BTTDANet(6, 2, 24, backbone_kwargs=kernels)


MODELS = {
    **LINEAR,
    "bttdanet": bttdanet,
    "morlet": lambda: Morlet(48.0, freqs=(12, 16), n_cycles=2),
    "source power": lambda: SourcePower(48.0, bands=[(8, 20)]),
    "log covariances": lambda: LogCovariances(48.0, bands=[(8, 20)]),
}


@pytest.fixture
def data(erp):
    return torch.as_tensor(erp.X / 10, dtype=torch.float32), torch.as_tensor(erp.y)


@pytest.fixture(params=MODELS)
def model(request, data):
    return fit_layers(MODELS[request.param](), *data).eval()


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", LINEAR)
def test_to_affine_gives_the_same_outputs(data, name):
    X, y = data
    model = fit_layers(LINEAR[name](), X[:200], y[:200])
    affine = to_affine(model)
    assert_same(affine(X), model(X))
    assert_same(X.flatten(1) @ affine.weight.T + affine.bias, model(X).flatten(1))
    assert not any(p.requires_grad for p in affine.parameters())


def test_to_affine_takes_torchs_linear_modules_in_eval_mode(data):
    X, y = data
    front = nn.Sequential(nn.Conv1d(6, 4, 3), nn.BatchNorm1d(4), nn.Dropout(), nn.AvgPool1d(2))
    model = nn.Sequential(front, BTTDALayer(2, trainable=True), LDAHead())
    for _ in range(5):  # moves the running statistics
        front(X)
    fit_layers(model, X, y)
    with pytest.raises(ValueError, match="input_shape"):
        to_affine(model)
    affine = to_affine(model, input_shape=(6, 24))
    assert model.training
    assert all(p.requires_grad for p in model[1].parameters())
    assert_same(affine(X), model.eval()(X))


def test_to_affine_is_exact_on_volts_with_an_offset(data):
    X, y = data[0].double() * 1e-5 + 1e-2, data[1]
    model = fit_layers(LINEAR["decoder"](), X, y)
    torch.testing.assert_close(to_affine(model)(X), model(X), atol=1e-8, rtol=0)


def test_to_affine_names_what_is_not_linear(data):
    inner = nn.Sequential(BTTDALayer(2), nn.ELU())
    model = fit_layers(nn.Sequential(Standardize(), inner, LDAHead()), *data)
    with pytest.raises(ValueError, match=r"model\.1\.1 .*ELU"):
        to_affine(model)


def test_to_affine_does_not_trust_a_subclass_or_a_hook(data):
    class Squared(BTTDALayer):
        def forward(self, X):
            return super().forward(X).square()

    with pytest.raises(ValueError, match="Squared"):
        to_affine(Squared(2).fit(*data))
    layer = BTTDALayer(2).fit(*data)
    layer.register_forward_hook(lambda module, args, output: output.relu())
    with pytest.raises(ValueError, match="hook"):
        to_affine(layer)


def test_to_affine_needs_a_fit_and_the_fitted_shape(data):
    with pytest.raises(NotFittedError):
        to_affine(LINEAR["decoder"]())
    affine = to_affine(fit_layers(LINEAR["decoder"](), *data))
    with pytest.raises(ValueError, match="swapped"):
        affine(data[0].mT)


def test_the_affine_map_follows_its_inputs_type(data):
    X, y = data
    model = fit_layers(LINEAR["decoder"](), X.double(), y)
    assert_same(to_affine(model)(X), model(X))
    assert_same(to_affine(model)(X.numpy()), model(X))


def test_compiles_as_one_graph(model, data):
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    with torch.no_grad():
        for X in (data[0][:5], data[0][:9]):
            assert_same(compiled(X), model(X))


def test_compiled_training_gives_the_same_gradients(data):
    X, y = data
    layer = BTTDALayer(2, ranks=2, output="reconstruction", trainable=True).fit(X, y)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    gradients = [
        torch.autograd.grad(run(X).square().mean(), list(layer.parameters()))
        for run in (compiled, layer)
    ]
    assert_same(*gradients)


def check_exports(model, X, folder):
    free = {0: torch.export.Dim("trials")}
    program = torch.export.export(model, (X[:4],), dynamic_shapes=(free,))
    torch.export.save(program, folder / "model.pt2")
    loaded = torch.export.load(folder / "model.pt2").module()
    for n_trials in (1, 7, 300):
        assert_same(loaded(X[:n_trials]), model(X[:n_trials]))
    if isinstance(model, LogCovariances):
        return  # ONNX has no eigendecomposition

    runtime = pytest.importorskip("onnxruntime")
    torch.onnx.export(program, f=folder / "model.onnx", verbose=False)
    session = runtime.InferenceSession(folder / "model.onnx")
    for n_trials in (1, 7, 300):
        (output,) = session.run(None, {session.get_inputs()[0].name: X[:n_trials].numpy()})
        np.testing.assert_allclose(output, model(X[:n_trials]).detach(), atol=1e-4, rtol=1e-4)


def test_exports_with_a_free_batch_size(model, data, tmp_path):
    check_exports(model, data[0], tmp_path)


def test_the_affine_map_exports_and_compiles(data, tmp_path):
    X, y = data
    affine = to_affine(fit_layers(LINEAR["decoder"](), X, y)).eval()
    assert_same(torch.compile(affine, fullgraph=True, backend="aot_eager")(X), affine(X))
    check_exports(affine, X, tmp_path)


def test_a_third_order_float64_fit_exports_for_float32(data, tmp_path):
    X, y = data[0].unflatten(2, (4, 6)), data[1]
    check_exports(fit_layers(LINEAR["decoder"](), X.double(), y).eval(), X, tmp_path)
