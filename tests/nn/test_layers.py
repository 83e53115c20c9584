"""The layers as torch modules."""

import copy
import io
import pickle

import numpy as np
import pytest
import safetensors.torch
import torch
from processes import run_in_new_process
from sizes import Largest
from sklearn.exceptions import NotFittedError
from torch import nn
from torch.optim import swa_utils

from torch_bttda import (
    BTTDALayer,
    HODALayer,
    LDAHead,
    Standardize,
    fit_layers,
    functional,
    simulate,
)

LAYERS = [Standardize, BTTDALayer, HODALayer, LDAHead]
OUTPUTS = ["features", "reconstruction", "sources"]


def decoder(**options):
    return nn.Sequential(Standardize(), BTTDALayer(3, **options), LDAHead())


@pytest.fixture
def X(erp):
    return torch.tensor(erp.X)


def test_each_output(X, erp):
    features, rebuilt, sources = (
        BTTDALayer(2, ranks=[(2, 3), (1, 2)], output=output).fit(X, erp.y) for output in OUTPUTS
    )
    cores = features.cores(X)
    assert [core.shape for core in cores] == [(300, 2, 3), (300, 1, 2)]
    torch.testing.assert_close(features(X), torch.cat([core.flatten(1) for core in cores], 1))
    assert torch.equal(rebuilt(X), features.reconstruct(X))
    filters = torch.cat([block.weights[0] for block in sources.blocks], 1)
    torch.testing.assert_close(sources(X), torch.einsum("cs,nct->nst", filters, X))
    shapes = [layer.output_shape for layer in (features, rebuilt, sources)]
    assert shapes == [(8,), (6, 24), (3, 24)]


def test_hoda_returns_the_first_blocks_core(X, erp):
    hoda = HODALayer(ranks=(2, 3)).fit(X, erp.y)
    assert hoda.output_shape == (2, 3)
    torch.testing.assert_close(hoda(X), BTTDALayer(1, ranks=(2, 3)).fit(X, erp.y).cores(X)[0])


def test_logits_follow_the_sorted_labels(X, erp):
    names = np.array(["standard", "odd"])[erp.y]
    model = fit_layers(decoder(), X, names)
    assert model[2].classes_.tolist() == ["odd", "standard"]
    assert (model[2].classes_[model(X).argmax(1)] == names).mean() > 0.85


@pytest.mark.parametrize("output", OUTPUTS)
def test_gradcheck_for_the_input_and_the_factors(X, erp, output):
    X = X[:, :3, :4] / 10
    layer = BTTDALayer(2, ranks=(1, 2), output=output, trainable=True).fit(X, erp.y)
    names, factors = zip(*layer.named_parameters(), strict=True)

    def run(X, *factors):
        return torch.func.functional_call(layer, dict(zip(names, factors, strict=True)), X)

    assert torch.autograd.gradcheck(run, (X[:2].clone().requires_grad_(), *factors))


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("kind", [BTTDALayer, HODALayer, LDAHead])
def test_factors_are_parameters_that_are_frozen_unless_trainable(X, erp, kind, trainable):
    fitted, loaded = kind(trainable=trainable).fit(X, erp.y), kind(trainable=trainable)
    loaded.load_state_dict(fitted.state_dict())
    for layer in (fitted, loaded, pickle.loads(pickle.dumps(fitted))):
        assert {p.requires_grad for p in layer.parameters()} == {trainable}


def test_an_adamw_step_moves_the_factors_a_little(X, erp):
    layer = HODALayer(ranks=2, trainable=True).fit(X, erp.y)
    before = layer.blocks[0].weights[1].detach().clone()
    optimizer = torch.optim.AdamW(layer.parameters())
    layer(X).square().mean().backward()
    optimizer.step()
    assert 0 < (layer.blocks[0].weights[1] - before).abs().max() < 0.01


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize(
    ("given", "kept"),
    [
        (torch.float64, torch.float64),
        *((t, torch.float32) for t in (torch.float32, torch.half, torch.bfloat16, torch.int16)),
    ],
)
def test_factors_take_the_datas_type_and_forward_the_inputs(X, erp, kind, given, kept):
    layer = kind().fit(X.to(given), erp.y)
    assert {t.dtype for t in layer.state_dict().values() if t.is_floating_point()} == {kept}
    for dtype in (torch.float32, torch.float64, torch.bfloat16):
        assert layer(X.to(dtype)).dtype == dtype
    torch.testing.assert_close(layer(X.short()), layer(X.short().float()))


def test_to_deepcopy_and_pickle(X, erp):
    model = fit_layers(decoder(theta=0.5), X, np.array(["a", "b"])[erp.y])
    expected = model(X)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(X), expected)
        twin.to(torch.float32)
        assert {p.dtype for p in twin.parameters()} == {torch.float32}
        assert twin[2].classes_.tolist() == ["a", "b"]
        torch.testing.assert_close(twin(X.float()), expected.float(), atol=1e-4, rtol=1e-4)
    assert torch.equal(model(X), expected)


def through_torch(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(state))


@pytest.mark.parametrize("store", [through_torch, through_safetensors])
@pytest.mark.parametrize("assign", [False, True])
def test_a_state_loads_whatever_ranks_the_data_chose(X, erp, store, assign):
    model = fit_layers(decoder(theta=0.7), X, np.array(["é", "=A1"])[erp.y])
    state = store(model.state_dict())
    assert state["1.format_version"] >= 1
    for other in (decoder(), fit_layers(decoder(), X[:, :3], erp.y)):
        other.load_state_dict(state, assign=assign)
        assert torch.equal(other(X), model(X))
        assert repr(other) == repr(model)
        assert other[1].blocks[2].nmse == model[1].blocks[2].nmse
        assert other[2].classes_.tolist() == ["=A1", "é"]
        assert torch.equal(pickle.loads(pickle.dumps(other))(X), model(X))


def test_loading_the_same_shapes_keeps_an_optimizers_tensors(X, erp):
    layer, other = (BTTDALayer(2, ranks=2).fit(X[k::2], erp.y[k::2]) for k in (0, 1))
    tensors = list(layer.parameters())
    layer.load_state_dict(other.state_dict())
    assert all(a is b for a, b in zip(tensors, layer.parameters(), strict=True))
    assert torch.equal(layer(X), other(X))


def test_an_unfitted_state_loads_into_an_unfitted_model():
    model = decoder()
    model.load_state_dict(decoder().state_dict())
    assert not any(layer.is_fitted for layer in model)


def test_repr_shows_ranks_and_features(X, erp):
    layer = BTTDALayer(2, ranks=[(2, 3), (1, 2)])
    assert "unfitted" in repr(layer)
    assert "ranks=[(2, 3), (1, 2)], n_features=8" in repr(layer.fit(X, erp.y))


@pytest.mark.parametrize("kind", LAYERS)
def test_an_unfitted_layer_says_how_to_fit_it(X, kind):
    with pytest.raises(NotFittedError, match=r"layer\.fit\(X, y\) or fit_layers"):
        kind()(X)


def test_an_unfitted_layers_properties_say_so_too():
    for layer, name in [(BTTDALayer(), "output_shape"), (LDAHead(), "classes_")]:
        with pytest.raises(NotFittedError):
            getattr(layer, name)


def test_a_model_survives_weight_averaging(X, erp):
    model = fit_layers(decoder(trainable=True), X, np.array(["standard", "target"])[erp.y])
    average = swa_utils.get_ema_multi_avg_fn(0.9)
    averaged = swa_utils.AveragedModel(model, multi_avg_fn=average, use_buffers=True)
    for _ in range(20):
        averaged.update_parameters(model)
    loaded = decoder()
    loaded.load_state_dict(averaged.module.state_dict())
    torch.testing.assert_close(loaded(X), model(X))
    assert averaged.module[2].classes_.tolist() == ["standard", "target"]


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("n_trials", [0, 1])
def test_one_trial_or_none(X, erp, output, n_trials):
    model = fit_layers(decoder(output=output), X, erp.y)
    torch.testing.assert_close(model(X[:n_trials]), model(X)[:n_trials])


@pytest.mark.parametrize(
    "context", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu")]
)
def test_a_fit_ignores_the_callers_grad_and_precision_modes(X, erp, context):
    X = X.float()
    with context():
        model = fit_layers(decoder(trainable=True), X.clone(), erp.y)
    assert torch.equal(model(X), fit_layers(decoder(), X, erp.y)(X))
    model(X).sum().backward()
    assert model[1].blocks[0].weights[0].grad is not None


def test_importing_needs_no_extra_and_changes_no_global_state():
    script = """
import sys, warnings, numpy, sklearn.model_selection, sklearn.metrics, torch, tqdm
def state():
    return (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(),
            torch.get_rng_state().tolist(), numpy.geterr(), list(warnings.filters))
assert "torch_bttda" not in sys.modules
torch.set_num_threads(2)  # so that a change to one thread shows
before = state()
import torch_bttda
assert state() == before
assert not {"mne", "lightning", "braindecode", "moabb", "matplotlib"} & set(sys.modules)
"""
    run_in_new_process(script)


@pytest.mark.parametrize("ranks", [[(1,), (2,)], [(2, 3), (1, 2), (3, 1)], [(2, 1, 2), (1, 3, 1)]])
def test_features_in_few_calls_equal_the_deflation_and_its_gradients(ranks):
    torch.manual_seed(0)
    shape = (4, 5, 3)[: len(ranks[0])]
    layer = BTTDALayer(len(ranks), ranks=ranks, input_shape=shape, trainable=True).double()
    for parameter in layer.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    X = torch.randn(3, *shape, dtype=torch.float64, requires_grad=True)

    def with_gradients(features):
        inputs = [X, *layer.parameters()]
        return features, torch.autograd.grad(features.sin().sum(), inputs, materialize_grads=True)

    by_deflation = torch.cat([core.flatten(1) for core in layer.cores(X)], 1)
    torch.testing.assert_close(with_gradients(layer(X)), with_gradients(by_deflation))


@pytest.mark.parametrize("options", [{}, {"input_shape": (6, 20)}])
def test_a_rank_of_none_leaves_a_mode_unprojected(options):
    data = simulate.erp(150, 6, 20)
    X = torch.tensor(data.X).float()
    X[..., -1] = X[..., 0]  # a direction in which nothing varies must be kept too
    layer = BTTDALayer(2, ranks=(2, None), **options)
    if options:
        torch.testing.assert_close(layer.blocks[1].weights[1], torch.eye(20))
    full = BTTDALayer(2, ranks=(2, 20)).fit(X, data.y)
    spatial = layer.fit(X, data.y).blocks[0].weights[0]
    torch.testing.assert_close(layer.cores(X)[0], spatial.T @ X)
    torch.testing.assert_close(layer.reconstruct(X), full.reconstruct(X), atol=1e-3, rtol=0)
    weights = functional.hoda_backward(X, data.y, (2, None))
    torch.testing.assert_close(weights, [spatial.detach(), torch.eye(20)])
    mixed = BTTDALayer(2, ranks=[(None, 1), (1, None)]).fit(X, data.y)
    assert [block.ranks for block in mixed.blocks] == [(6, 1), (1, 20)]


def test_sources_take_trials_of_any_length():
    data = simulate.erp(100, 6, 20)
    X = torch.tensor(data.X)
    layer = BTTDALayer(2, output="sources").fit(X, data.y)
    torch.testing.assert_close(layer(X[..., 3:9].numpy()), layer(X)[..., 3:9])
    torch.testing.assert_close(layer(X.repeat(1, 1, 3)), layer(X).repeat(1, 1, 3))
    for wrong in (X[:, :5], X.mT, X[0]):
        with pytest.raises(ValueError, match="fitted on trials of shape"):
            layer(wrong)


def test_many_features_of_many_trials_need_no_tensor_much_larger_than_the_trials():
    X = torch.randn(400, 16, 12, 6, generator=torch.Generator().manual_seed(0)).double()
    layer = BTTDALayer(4, ranks=(1, 4, 4)).fit(X, torch.arange(400) % 2)
    with Largest() as largest:
        features = layer(X)
    assert largest.size <= 4 * X.numel()
    torch.testing.assert_close(features, torch.cat([layer(few) for few in X.split(8)]))
