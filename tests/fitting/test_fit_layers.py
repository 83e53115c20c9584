"""`fit_layers` in models of any build."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from torch_bttda import BTTDALayer, HODALayer, LDAHead, Standardize, fit_layers


class Branches(nn.Module):
    """Declares its layers in another order than it calls them."""

    def __init__(self):
        super().__init__()
        self.head = LDAHead()
        self.parts = nn.ModuleDict({"early": HODALayer(ranks=2), "late": BTTDALayer(2)})
        self.front = nn.Sequential(
            nn.Conv1d(6, 5, 3), nn.BatchNorm1d(5), nn.Dropout(), nn.ELU(), Standardize()
        )
        for batch in torch.randn(5, 8, 6, 24):  # so that the BatchNorm counts as trained
            self.front[:2](batch)

    def forward(self, X):
        X = self.front(X)
        early, late = self.parts["early"](X[..., :12]), self.parts["late"](X=X[..., 12:])
        return self.head(torch.cat([early.flatten(1), late], 1))


@pytest.fixture
def trials(erp):
    torch.manual_seed(0)
    return torch.tensor(erp.X), torch.tensor(erp.y)


@pytest.mark.parametrize("from_loader", [False, True])
@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: nn.Sequential(nn.Identity(), m)])
def test_each_layer_is_fitted_on_what_reaches_it_in_eval_mode(trials, from_loader, wrap):
    X, y = trials
    model = Branches().double()
    by_hand = copy.deepcopy(model).eval()
    with torch.no_grad():
        Z = by_hand.front[:4](X)
        Z = by_hand.front[4].fit(Z, y)(Z)
        early = by_hand.parts["early"].fit(Z[..., :12], y)(Z[..., :12])
        late = by_hand.parts["late"].fit(Z[..., 12:], y)(Z[..., 12:])
        by_hand.head.fit(torch.cat([early.flatten(1), late], 1), y)
    given = [DataLoader(TensorDataset(X, y), 64)] if from_loader else [X, y]
    wrapped = wrap(model)
    assert fit_layers(wrapped, *given) is wrapped
    torch.testing.assert_close(model.eval()(X), by_hand(X))


def test_other_modules_keep_their_state_and_modes(trials):
    model = Branches()
    model.front[2].eval()
    before, random_state = copy.deepcopy(model.front[:4].state_dict()), torch.get_rng_state()
    fit_layers(model, *trials)
    torch.testing.assert_close(model.front[:4].state_dict(), before, rtol=0, atol=0)
    assert [module for module in model.modules() if not module.training] == [model.front[2]]
    assert all(p.grad is None for p in model.parameters()) and model.front[0].weight.requires_grad
    assert torch.equal(torch.get_rng_state(), random_state)
    assert not any(module._forward_pre_hooks for module in model.modules())


def test_fitted_layers_are_left_alone(trials):
    X, y = trials
    layer = BTTDALayer().fit(X[:100], y[:100])
    before = layer(X)
    model = fit_layers(nn.Sequential(layer, LDAHead()), X, y)
    assert torch.equal(layer(X), before) and model[1].is_fitted


def test_a_float64_fit_works_in_front_of_a_float32_network(trials):
    X, y = trials
    model = nn.Sequential(Standardize(), BTTDALayer(2, ranks=2), nn.Linear(8, 4), LDAHead())
    assert fit_layers(model, X, y)(X.float()).dtype == torch.float32


def test_a_module_that_works_in_place_does_not_reach_the_callers_data(trials):
    X, y = trials
    before = X.clone()
    fit_layers(nn.Sequential(nn.Identity(), nn.ReLU(inplace=True), BTTDALayer()), X, y)
    assert torch.equal(X, before)


def test_hooks_that_change_the_input_are_respected(trials):
    X, y = trials
    model = nn.Sequential(Standardize(), BTTDALayer())
    model.register_forward_pre_hook(lambda _, args: args[0][:, :4])
    model[1].register_forward_pre_hook(lambda _, args: args[0][..., :10])
    assert fit_layers(model, X, y)[1].input_shape == (4, 10)


def test_a_layer_that_is_never_called_is_named(trials):
    model = Branches()
    model.spare = HODALayer()
    with pytest.raises(ValueError, match=r"HODALayer.* is not"):
        fit_layers(model, *trials)
    assert not model.head.is_fitted


@pytest.mark.parametrize(
    ("module", "message"),
    [(nn.Threshold(0, torch.nan), "NaN"), (nn.Flatten(0, 1), "one row per trial")],
)
def test_what_earlier_modules_spoil_is_refused(trials, module, message):
    with pytest.raises(ValueError, match=message):
        fit_layers(nn.Sequential(module, BTTDALayer()), *trials)


def test_trials_that_a_sampler_leaves_out_are_counted(erp, caplog):
    dataset = TensorDataset(torch.from_numpy(erp.X), torch.from_numpy(erp.y))
    fit_layers(LDAHead(), DataLoader(Subset(dataset, range(100)), 32))
    assert not caplog.records
    fit_layers(LDAHead(), DataLoader(dataset, 32, sampler=range(100)))
    assert "fitted on 100 of the 300 training trials. The other 200" in caplog.text
