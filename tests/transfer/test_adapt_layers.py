"""`adapt_layers` on the paper's model and on networks."""

import copy

import numpy as np
import pytest
import torch
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss, roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_bttda as tb
from torch_bttda import adapt_layers, fit_layers, simulate
from torch_bttda.frontends.reference import ReferenceCovariance, alignment_matrix, measure_reference
from torch_bttda.io.reading import as_trials


def subject(seed):
    data = simulate.erp(700, 6, 24, amplitude=10.0, target_share=0.3, seed=seed)
    return torch.tensor(data.X).float(), torch.tensor(data.y)


OTHERS, (X, y) = subject(1), subject(0)
# The response comes at other channels and times, and the channels have other gains.
UNRELATED = X.flip(1).roll(9, 2) * torch.logspace(0, 2, 6)[:, None]


def paper(**options):
    return nn.Sequential(
        tb.Standardize(), tb.BTTDALayer(2, toeplitz=(-1,), **options), tb.LDAHead()
    )


def auc(model, X):
    return roc_auc_score(y[300:], model.eval()(X[300:]).detach().diff())


@pytest.mark.parametrize("X", [X, -X, UNRELATED], ids=["alike", "reversed", "unrelated"])
def test_the_papers_model_gains_blocks_and_keeps_up_with_its_own_fit(X):
    pooled, own = fit_layers(paper(), *OTHERS), fit_layers(paper(), X[:300], y[:300])
    before, adapted = copy.deepcopy(pooled.state_dict()), adapt_layers(pooled, X[:300], y[:300])
    assert auc(adapted, X) > auc(own, X) - 0.015
    losses = [log_loss(y[300:], m(X[300:]).double().softmax(1)) for m in (adapted, own)]
    assert losses[0] < losses[1] + 0.05
    assert len(adapted[1].blocks) == 4
    torch.testing.assert_close(adapted[1].cores(X)[:2], pooled[1].cores(X))
    torch.testing.assert_close(pooled.state_dict(), before, atol=0, rtol=0)
    reopened = paper()
    reopened.load_state_dict(adapted.state_dict())
    torch.testing.assert_close(reopened(X), adapted(X))


@pytest.mark.parametrize("options", [{"theta": 1}, {"ranks": 2, "input_shape": (6, 24)}])
def test_layers_that_cannot_grow_keep_their_blocks(options):
    pooled = fit_layers(paper(**options), *OTHERS)
    adapted = adapt_layers(pooled, -X[:300], y[:300])
    torch.testing.assert_close(adapted[1].state_dict(), pooled[1].state_dict())
    assert auc(adapted, -X) > 0.7


def test_without_labels_only_the_scaling_changes():
    pooled = fit_layers(paper(), *OTHERS)
    adapted = adapt_layers(pooled, UNRELATED[:50])
    torch.testing.assert_close(adapted[0](UNRELATED[:50]).std((0, 2), correction=0), torch.ones(6))
    torch.testing.assert_close(adapted[1:].state_dict(), pooled[1:].state_dict())


def test_a_loader_and_weights_of_zero_change_nothing():
    pooled = fit_layers(paper(), *OTHERS)
    expected = adapt_layers(pooled, X[:80], y[:80])(X)
    loader = DataLoader(TensorDataset(X[:80], y[:80]), 32)
    torch.testing.assert_close(adapt_layers(pooled, loader)(X), expected)
    weighted = adapt_layers(pooled, X[:99], y[:99], sample_weight=np.arange(99) < 80)
    torch.testing.assert_close(weighted(X), expected, atol=1e-3, rtol=0)


def test_a_network_leans_less_on_a_backbone_that_learnt_from_misleading_subjects():
    braindecode = pytest.importorskip("torch_bttda.braindecode")

    def build():
        backbone = nn.Sequential(nn.Flatten(), nn.Linear(5 * 24, 2))
        return braindecode.BTTDANet(6, 2, 24, sfreq=48, paradigm="erp", backbone=backbone)

    torch.manual_seed(0)
    net = fit_layers(build(), *OTHERS)
    optimizer = torch.optim.AdamW(net.backbone.parameters(), 0.01)
    for rows in torch.randint(700, (60, 50)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(net(OTHERS[0][rows]), OTHERS[1][rows]).backward()
        optimizer.step()
    adapted, own = adapt_layers(net, -X[:150], y[:150]), tb.ERPNet(48).fit(-X[:150], y[:150])
    assert auc(adapted, -X) > auc(own, -X) - 0.01 > 0.7 > auc(net, -X)
    reopened = build()
    reopened.load_state_dict(adapted.state_dict())
    torch.testing.assert_close(reopened.eval()(X), adapted(X))
    reopened.load_state_dict(net.state_dict())
    torch.testing.assert_close(reopened(X), net(X))


def test_a_damaged_adaptation_is_refused_and_changes_nothing():
    model = nn.Sequential(tb.ERPNet(48).fit(X[:60], y[:60]))
    before, state = model(X), adapt_layers(model, X[60:99], y[60:99]).state_dict()
    del state["0.adaptation.own.bias"]
    with pytest.raises(RuntimeError, match=r"'0\.adaptation\.own\.bias' is missing"):
        model.load_state_dict(state)
    torch.testing.assert_close(model(X), before, atol=0, rtol=0)


def test_models_that_cannot_adapt_are_refused():
    with pytest.raises(NotFittedError):
        adapt_layers(paper(), X, y)
    with pytest.raises(ValueError, match="nothing to adapt"):
        adapt_layers(tb.BTTDALayer(1).fit(X, y), X, y)


def test_alignment_gives_one_recording_the_covariance_of_another():
    generator = torch.Generator().manual_seed(0)
    mixings = torch.eye(3) + 0.3 * torch.randn(2, 3, 3, generator=generator)
    first, second = mixings[:, None] @ torch.randn(2, 400, 3, 256, generator=generator)
    found, wanted = (
        ReferenceCovariance(
            *(part.sum(0) for part in measure_reference(as_trials(Z, y[:400]), 100, (8, 40)))
        )
        for Z in (1e3 * first, second)
    )
    matrix = 1e3 * alignment_matrix(found, wanted).float() @ mixings[0]
    torch.testing.assert_close(matrix @ matrix.T, mixings[1] @ mixings[1].T, atol=0.06, rtol=0)


def test_a_head_keeps_to_the_pool_if_the_labels_show_no_signal():
    pooled, shuffled = fit_layers(paper(), *OTHERS), np.random.default_rng(0).permutation(y[:300])
    with pytest.warns(UserWarning, match="show no signal"):
        adapted = adapt_layers(pooled, X[:300], shuffled)
    assert auc(adapted, X) > auc(adapt_layers(pooled, X[:300]), X) - 0.02


def test_trials_that_change_nothing_get_a_warning_but_a_unit_is_always_taken():
    pooled = fit_layers(paper(), *OTHERS)
    with pytest.warns(UserWarning, match="change nothing"):
        adapt_layers(pooled, X[:2], y[:2])
    assert auc(adapt_layers(pooled, 1e-6 * X[:3], y[:3]), 1e-6 * X) > auc(pooled, X) - 0.1


@pytest.mark.parametrize("build", [paper, lambda: tb.ERPNet(48)], ids=["paper", "erp"])
def test_a_dead_channel_and_an_absurd_trial_are_left_out(build):
    pooled, faulty = fit_layers(build(), *OTHERS), X.clone()
    faulty[:, 4], faulty[100, 0, 3] = 7.0, 1e25
    with (
        pytest.warns(UserWarning, match=r"channels \[4\]"),
        pytest.warns(UserWarning, match="1 of the 101 trials are skipped, first trial 100"),
    ):
        adapted = adapt_layers(pooled, faulty[:101], y[:101])
    assert auc(adapted, faulty) > auc(adapt_layers(pooled, X[:100], y[:100]), X) - 0.05
    torch.testing.assert_close(adapted(X[300:]), adapted(faulty[300:]))


def test_alignment_restores_a_flat_channel_by_regression():
    generator = torch.Generator().manual_seed(0)
    mixing = torch.eye(3) + 0.5 * torch.rand(3, 3, generator=generator)
    whole = mixing @ torch.randn(400, 3, 256, generator=generator)
    found, wanted = (
        measure_reference(as_trials(Z, y[:400]), 100, (8, 40)).mixed(torch.ones(2).double())
        for Z in (whole * torch.tensor([[1], [1], [0]]), whole)
    )
    C, expected = mixing @ mixing.T, torch.eye(3) * torch.tensor([1, 1, 0])
    expected[2, :2] = torch.linalg.solve(C[:2, :2], C[:2, 2])
    torch.testing.assert_close(alignment_matrix(found, wanted).float(), expected, atol=0.03, rtol=0)


def test_an_adaptation_without_offsets_loads_from_a_state_and_from_a_pickle():
    adapted = adapt_layers(tb.ERPNet(48).fit(X[:60], y[:60]), X[60:99])
    expected, reopened = adapted(X), tb.ERPNet(48)
    del adapted.adaptation.offsets
    reopened.load_state_dict(adapted.state_dict())
    torch.testing.assert_close([reopened(X), copy.deepcopy(adapted)(X)], [expected] * 2)
