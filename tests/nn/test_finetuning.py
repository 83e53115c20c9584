import copy

import numpy as np
import pytest
import torch
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.nn.functional import cross_entropy

from torch_bttda import BTTDALayer, HODALayer, LDAHead, Standardize, fit_layers


@pytest.fixture
def data(erp):
    return torch.as_tensor(erp.X, dtype=torch.float32), torch.as_tensor(erp.y)


def decoder(X, y, trainable=False):
    layer = BTTDALayer(3, ranks=(2, 3), trainable=trainable)
    return fit_layers(nn.Sequential(Standardize(), layer, LDAHead(trainable=trainable)), X, y)


def train(model, X, y, steps=30, lr=3e-3, autocast=False):
    optimizer = torch.optim.AdamW(model.parameters(), lr)
    losses = []
    for _ in range(steps):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            loss = cross_entropy(model(X), y)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def moved(module, before):
    return [
        not torch.equal(p, q) for p, q in zip(module.parameters(), before.parameters(), strict=True)
    ]


def auc(model, X, y):
    with torch.no_grad():
        return roc_auc_score(y, model(X).diff()[:, 0])


def test_a_trainable_model_starts_as_the_fitted_one(data):
    X, y = data
    frozen, trainable = decoder(X, y), decoder(X, y, trainable=True)
    assert not any(p.requires_grad for p in frozen.parameters())
    assert all(p.requires_grad for p in trainable.parameters())
    expected = frozen(X)
    assert torch.equal(trainable.train()(X), expected)
    frozen[1].unfreeze()
    frozen[2].unfreeze()
    assert torch.equal(frozen(X), expected)


def test_only_unfrozen_blocks_move(data):
    X, y = data
    model = decoder(X, y)
    before = copy.deepcopy(model)
    assert model[1].unfreeze([0, 1]).freeze(0) is model[1]
    train(model, X, y, steps=2)
    changes = [moved(a, b) for a, b in zip(model[1].blocks, before[1].blocks, strict=True)]
    assert changes == [[False] * 4, [True] * 4, [False] * 4]
    assert not any(moved(model[2], before[2]))


def test_the_head_trains_alone(data):
    X, y = data
    model = decoder(X, y, trainable=True)
    before = copy.deepcopy(model)
    model[1].freeze()
    losses = train(model, X, y)
    assert losses[-1] < losses[0]
    assert all(moved(model[2], before[2]))
    assert not any(moved(model[1], before[1]))


def test_freezing_is_remembered_until_the_fit(data):
    assert all(p.requires_grad for p in BTTDALayer(2).unfreeze().fit(*data).parameters())
    frozen = BTTDALayer(2, trainable=True).freeze().fit(*data)
    assert not any(p.requires_grad for p in frozen.parameters())


def test_unknown_blocks_are_refused_and_nothing_is_unfrozen(data):
    with pytest.raises(NotFittedError):
        BTTDALayer().unfreeze(0)
    layer = BTTDALayer(2).fit(*data)
    with pytest.raises(ValueError, match="blocks must be"):
        layer.unfreeze([0, 2])
    assert not any(p.requires_grad for p in layer.parameters())


@pytest.mark.parametrize("output", ["features", "reconstruction", "sources"])
def test_gradients_match_finite_differences(data, output):
    X, y = data[0][:, :3, :5].double(), data[1]
    layer = BTTDALayer(3, ranks=(1, 2), output=output, trainable=True).fit(X, y)
    names, factors = zip(*layer.named_parameters(), strict=True)

    def run(X, *factors):
        return torch.func.functional_call(layer, dict(zip(names, factors, strict=True)), X)

    assert torch.autograd.gradcheck(run, (X[:2].clone().requires_grad_(), *factors))


def test_gradients_pass_through_the_deflation(data):
    X, y = data
    layer = BTTDALayer(3, ranks=2, trainable=True).fit(X, y)
    layer.cores(X)[-1].square().mean().backward()
    assert all(p.grad.abs().max() > 0 for p in layer.blocks[0].parameters())


@pytest.mark.parametrize("autocast", [False, True])
def test_adamw_is_stable(data, autocast):
    X, y = data
    model = decoder(X[:200], y[:200], trainable=True)
    start = auc(model, X[200:], y[200:])
    losses = train(model, X[:200], y[:200], steps=60, lr=1e-3, autocast=autocast)
    assert losses[-1] < losses[0]
    assert max(losses) < 1.1 * losses[0]
    assert auc(model, X[200:], y[200:]) > start - 0.05
    assert {p.dtype for p in model.parameters()} == {torch.float32}


def test_one_step_with_weight_decay_leaves_the_factors_whole(data):
    X, y = data
    layer = HODALayer(ranks=(2, 3), trainable=True)
    model = fit_layers(nn.Sequential(Standardize(), layer, LDAHead()), X, y)
    train(model, X, y, steps=1, lr=1e-3)
    for U in layer.blocks[0].weights:
        torch.testing.assert_close(U.T @ U, torch.eye(U.shape[1]), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    "context",
    [lambda: torch.autocast("cpu", torch.bfloat16), torch.no_grad, torch.inference_mode],
)
def test_a_fit_ignores_the_callers_context(data, context):
    X, y = data
    with context():
        model = decoder(X, y, trainable=True)
    torch.testing.assert_close(model.state_dict(), decoder(X, y).state_dict(), rtol=0, atol=0)
    losses = train(model, X, y, steps=5, lr=1e-3)
    assert losses[-1] < losses[0]


def test_refitted_patterns_solve_least_squares(data):
    X, y = data[0][:, :, 10].double(), data[1]
    layer = HODALayer(ranks=2, trainable=True).fit(X, y)
    (U,), (A,) = layer.blocks[0].weights, layer.blocks[0].patterns
    with torch.no_grad():
        U += 0.3 * torch.randn(U.shape, generator=torch.Generator().manual_seed(0))
    weights = U.detach().clone()
    layer.refit_patterns(X, y)
    expected, *_ = np.linalg.lstsq((X @ weights).numpy(), X.numpy(), rcond=None)
    np.testing.assert_allclose(A.detach(), expected.T, rtol=1e-6, atol=1e-9)
    assert torch.equal(U, weights)
    assert layer.blocks[0].patterns[0] is A  # an optimizer keeps its hold
    assert A.requires_grad


def test_refitting_patterns_mends_a_fine_tuned_reconstruction(data):
    X, y = data
    model = decoder(X, y, trainable=True)
    train(model, X, y, lr=2e-2)
    layer, Z = model[1].freeze(), model[0](X)

    def nmse():
        return float((Z - layer.reconstruct(Z)).square().sum() / Z.square().sum())

    U = layer.blocks[0].weights[1]
    assert (U.T @ U - torch.eye(3)).abs().max() > 0.05
    stale = nmse()
    layer.refit_patterns(Z, y)
    assert nmse() < stale
    assert layer.blocks[-1].nmse == pytest.approx(nmse(), rel=1e-3)
