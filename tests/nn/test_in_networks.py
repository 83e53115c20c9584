"""A layer as an ordinary module, in the middle of a network that learns."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim.swa_utils import AveragedModel

from torch_bttda import BTTDALayer, ERPNet, HODALayer, LDAHead, Standardize, fit_layers


@pytest.fixture
def data(erp):
    torch.manual_seed(0)
    return torch.from_numpy(erp.X).float() / 10, torch.from_numpy(erp.y)


def sized(**options):
    return BTTDALayer(2, ranks=(2, 3), input_shape=(6, 24), trainable=True, **options)


def train(model, optimizer, X, y, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        (loss := cross_entropy(model(X), y)).backward()
        optimizer.step()
    return loss.item()


def assert_orthonormal(weights):
    for U in (U for block in weights for U in block):
        torch.testing.assert_close(U.T @ U, torch.eye(U.shape[1]))


def test_a_sized_layer_is_random_and_trains_without_a_fit(data):
    model = nn.Sequential(layer := sized(), nn.Linear(12, 2))
    assert not layer.is_fitted and layer.output_shape == (12,)
    assert_orthonormal(layer.factors()[0])
    assert not torch.equal(layer(data[0]), sized()(data[0]))
    assert train(model, torch.optim.AdamW(model.parameters(), 0.05), *data, 40) < 0.2
    assert HODALayer(ranks=2, input_shape=(6, 24))(data[0]).shape == (300, 2, 2)


@pytest.mark.parametrize("fit", [fit_layers, lambda model, X, y: model[0].fit(X, y)])
def test_a_fit_fills_the_same_tensors(data, fit):
    X, y = data
    model = nn.Sequential(layer := sized(), nn.Linear(12, 2))
    optimizer, average = torch.optim.AdamW(model.parameters()), AveragedModel(model)
    fit(model, X.double(), y)
    assert layer.is_fitted
    assert list(map(id, model.parameters())) == list(map(id, optimizer.param_groups[0]["params"]))
    expected = BTTDALayer(2, ranks=(2, 3)).fit(X.double(), y)(X)
    torch.testing.assert_close(layer(X), expected, atol=1e-4, rtol=0)
    average.update_parameters(model)
    torch.testing.assert_close(average(X), model(X))


def test_a_state_says_whether_its_factors_were_fitted(data):
    layer, other = sized(), BTTDALayer(2)
    start = copy.deepcopy(layer.state_dict())
    other.load_state_dict(layer.fit(*data).state_dict())
    assert other.is_fitted
    layer.load_state_dict(start)
    assert not layer.is_fitted


def test_reset_parameters_draws_a_sized_layers_factors_in_place(data):
    layer = sized().fit(*data)
    tensors, before = list(map(id, layer.parameters())), layer(data[0])
    layer.reset_parameters()
    assert list(map(id, layer.parameters())) == tensors and not layer.is_fitted
    assert not torch.allclose(layer(data[0]), before)


def test_a_sized_layer_keeps_its_blocks_when_nothing_is_left(data):
    layer = BTTDALayer(2, ranks=(6, 24), input_shape=(6, 24)).fit(*data)
    assert layer(data[0]).shape == (300, 288)
    torch.testing.assert_close(layer.reconstruct(data[0]), data[0], atol=1e-3, rtol=0)


def test_sizes_that_do_not_agree_are_named(data):
    with pytest.raises(ValueError, match="ranks must be given with input_shape"):
        BTTDALayer(theta=0.2, input_shape=(6, 24))
    with pytest.raises(ValueError, match="input_shape must be"):
        BTTDALayer(ranks=1, input_shape=6)
    with pytest.raises(ValueError, match=r"\(6, 24\).*swapped"):
        sized().fit(data[0].mT, data[1])


def test_orthonormal_weights_survive_adamw_and_pickling(data):
    X, y = data
    model = nn.Sequential(sized(orthonormal=True), nn.Linear(12, 2))
    torch.testing.assert_close(
        fit_layers(model, X, y)[0](X), sized().fit(X, y)(X), atol=1e-4, rtol=0
    )
    start = copy.deepcopy(model[0].blocks[0].weights[0])
    for _ in range(2):
        loss = train(model, torch.optim.AdamW(model.parameters(), 0.05, weight_decay=0.5), X, y, 20)
        model = pickle.loads(pickle.dumps(model))
    weights, _ = model[0].factors()
    assert_orthonormal(weights)
    assert loss < 0.2 and not torch.allclose(weights[0][0], start, atol=0.01)


def decoder():
    return nn.Sequential(Standardize(), BTTDALayer(2, ranks=2), LDAHead(trainable=True))


@pytest.mark.parametrize("make", [decoder, lambda: ERPNet(48.0)])
def test_a_refit_equals_a_new_fit(data, make):
    (X, y), other = (part[:100] for part in data), -3 * data[0][100:200].flip(1)
    model = fit_layers(fit_layers(make(), X, y), other, data[1][100:200], refit=True)
    torch.testing.assert_close(model(X), fit_layers(make(), other, data[1][100:200])(X))


@pytest.mark.parametrize("make", [decoder, lambda: ERPNet(48.0).unfreeze()])
def test_a_refit_fills_the_tensors_that_an_optimizer_may_hold(data, make):
    (X, y), other = (part[:100] for part in data), -3 * data[0][100:200].flip(1)
    model = fit_layers(make(), X, y)
    before, logits = [(p, p.requires_grad) for p in model.parameters()], model(X)
    fit_layers(model, other, data[1][100:200], refit=True)
    assert [(id(p), p.requires_grad) for p in model.parameters()] == [(id(p), r) for p, r in before]
    assert not torch.allclose(model(X), logits, atol=0.1)


def test_a_refit_from_one_layer_on_leaves_those_before_it(data):
    X, y = data
    model = fit_layers(decoder(), X, y)
    expected = fit_layers(nn.Sequential(copy.deepcopy(model[0]), *decoder()[1:]), 2 - X, y)
    fit_layers(model, 2 - X, y, refit=model[1])
    torch.testing.assert_close(model.state_dict(), expected.state_dict())
    with pytest.raises(ValueError, match="refit must be"):
        fit_layers(model, X, y, refit=LDAHead())


def stem():
    second = nn.Sequential(nn.Conv1d(5, 4, 1), nn.BatchNorm1d(4))
    return nn.Sequential(nn.Conv1d(6, 5, 3), nn.BatchNorm1d(5), nn.ELU(), second)


class Traced(nn.Sequential):
    def forward(self, X):
        return super().forward(X)


@pytest.mark.parametrize("kind", [nn.Sequential, Traced])
@pytest.mark.parametrize("has_run_on_zeros", [False, True])
def test_a_fit_behind_new_batch_norms_sees_what_training_sees(data, kind, has_run_on_zeros):
    X, y = 40 * data[0] + 7, data[1]
    model = kind(stem(), BTTDALayer(2), LDAHead(), after := nn.BatchNorm1d(2))
    if has_run_on_zeros:  # as braindecode's models do, to learn their sizes
        model[0](0 * X[:1])
    fitted = fit_layers(model, X, y).eval()[:3](X)
    assert (after.running_var == 1).all()
    torch.testing.assert_close(model.train()[:3](X), fitted, atol=1e-3, rtol=1e-3)


def test_trained_batch_norms_are_left_alone(data):
    model = nn.Sequential(stem(), BTTDALayer(2))
    for batch in data[0].split(20):
        model[0](batch)
    before = copy.deepcopy(model[0].state_dict())
    fit_layers(fit_layers(model, *data), *data, refit=True)
    torch.testing.assert_close(model[0].state_dict(), before, rtol=0, atol=0)


def test_a_batch_norm_that_has_hardly_moved_is_left_alone_with_a_warning(data):
    model = nn.Sequential(stem(), BTTDALayer(2))
    model[0](data[0][:20])
    before = copy.deepcopy(model[0].state_dict())
    with pytest.warns(UserWarning, match="BatchNorm1d in front of a layer has seen 1 b") as caught:
        fit_layers(model, *data)
    assert len(caught) == 1
    torch.testing.assert_close(model[0].state_dict(), before, rtol=0, atol=0)


def test_a_failed_refit_restores_values_and_statistics(data):
    layer = BTTDALayer(2, output="reconstruction").fit(torch.randn(300, 4, 22), data[1])
    model = nn.Sequential(stem(), layer, HODALayer(ranks=9))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="rank of mode 0"):
        fit_layers(model, *data, refit=True)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
