"""`BTTDAHead`, `BTTDALayer("auto")` and `BTTDAClassifier("auto")` as a user meets them."""

import copy
import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from torch import nn

from torch_bttda import (
    BTTDA,
    BTTDAClassifier,
    BTTDAHead,
    BTTDALayer,
    LDAHead,
    Standardize,
    adapt_layers,
    fit_layers,
    simulate,
    to_affine,
)
from torch_bttda.fitting.driver import fit_unfitted
from torch_bttda.fitting.plan import Plan
from torch_bttda.interpret import class_contrasts
from torch_bttda.io.reading import as_trials

DATA = simulate.erp(400, 6, 24, sfreq=32, amplitude=15.0, target_share=0.3)
X, y = torch.from_numpy(DATA.X).double(), torch.from_numpy(DATA.y)


@pytest.fixture(scope="module")
def head():
    return BTTDAHead().fit(X, y)


def test_the_three_interfaces_fit_one_model(head):
    layer = BTTDALayer("auto").fit(X, y)
    torch.testing.assert_close(layer.state_dict(), head.layer.state_dict())
    np.testing.assert_allclose(BTTDA("auto").fit_transform(X.numpy(), DATA.y), layer(X), atol=1e-8)
    names = np.array(["other", "target"])
    classifier = clone(BTTDAClassifier("auto")).fit(X.numpy(), names[DATA.y])
    classifier = pickle.loads(pickle.dumps(classifier))
    np.testing.assert_allclose(classifier.predict_proba(X.numpy()), head(X).softmax(1))
    assert classifier.module_[0].classes_.tolist() == names.tolist()
    decisions = X.flatten(1).numpy() @ classifier.coef_[0] + classifier.intercept_
    np.testing.assert_allclose(decisions, head(X).diff()[:, 0], atol=1e-8)


def test_weights_are_orthonormal(head):
    for U in (U for block in head.layer.blocks for U in block.weights):
        torch.testing.assert_close(U.T @ U, torch.eye(U.shape[1]).double())


def test_a_saved_head_loads_into_a_new_or_another_one(head, tmp_path):
    torch.save(head.state_dict(), tmp_path / "head.pt")
    for other in (BTTDAHead(), BTTDAHead().fit(X[:50, :3], torch.arange(50) % 3)):
        other.load_state_dict(torch.load(tmp_path / "head.pt"))
        assert torch.equal(other(X), head(X)) and other.classes_.tolist() == [0, 1]
    assert torch.equal(pickle.loads(pickle.dumps(head))(X), head(X))


def test_a_layer_that_was_pickled_without_ordered_still_fits():
    layer = BTTDALayer(1)
    del layer.ordered
    assert pickle.loads(pickle.dumps(layer)).fit(X, y).is_fitted


def test_the_head_is_affine_and_exports(head):
    torch.testing.assert_close(to_affine(head)(X), head(X))
    exported = torch.export.export(head, (X[:5],), dynamic_shapes=({0: torch.export.Dim("n")},))
    torch.testing.assert_close(exported.module()(X), head(X))


def test_contrasts_add_up_to_the_difference_of_the_class_means(head):
    difference = (X[y == 1].mean(0) - X[y == 0].mean(0)).flatten()
    for model in (head, BTTDAClassifier("auto").fit(X.numpy(), DATA.y)):
        total = class_contrasts(model, X.numpy(), DATA.y).blocks.sum(0)
        assert np.corrcoef(total.ravel(), difference)[0, 1] > 0.9


def test_sources_are_the_trials_through_the_spatial_filters(head):
    sources = BTTDALayer("auto", output="sources").fit(X, y)(X)
    filters = torch.cat([block.weights[0] for block in head.layer.blocks], 1)
    torch.testing.assert_close(sources, torch.einsum("nct,cs->nst", X, filters))


def test_fine_tuning_moves_the_blocks_and_lowers_the_loss():
    head = BTTDAHead(trainable=True).fit(X, y)
    before, losses = copy.deepcopy(head), []
    optimizer = torch.optim.Adam(head.parameters(), 1e-3)
    for _ in range(10):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(head(X), y)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]
    assert not torch.equal(head.layer.blocks[0].weights[0], before.layer.blocks[0].weights[0])
    assert not any(parameter.requires_grad for parameter in head.freeze().parameters())


def test_refitting_the_patterns_of_an_untouched_layer_changes_nothing():
    layer = BTTDALayer("auto").fit(X + 100, y)
    refitted = copy.deepcopy(layer).refit_patterns(X + 100, y)
    torch.testing.assert_close(refitted.state_dict(), layer.state_dict())


def test_the_head_fits_behind_other_modules():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Unflatten(1, (1, 6)), nn.Conv2d(1, 4, (1, 5)), nn.ELU(), BTTDAHead())
    fit_layers(model, X[:250].float(), y[:250])
    with torch.no_grad():
        assert roc_auc_score(y[250:], model(X[250:].float()).diff()[:, 0]) > 0.85


def test_a_refit_fits_the_blocks_and_the_logits_together(head):
    model = fit_layers(nn.Sequential(BTTDAHead()), X[:60], y[:60])
    torch.testing.assert_close(fit_layers(model, X, y, refit=True)(X), head(X))


@pytest.mark.parametrize("whole", [True, False])
def test_a_refit_in_training_keeps_the_ranks_and_stays_automatic(head, whole):
    def refitted(trials, labels):
        model = nn.Sequential(copy.deepcopy(head if whole else head.layer))
        tensors = list(model.parameters())
        plan = Plan(model, refit=True, in_training=True)
        fit_unfitted(model, as_trials(trials, labels, None, False), plan)
        assert all(old is new for old, new in zip(tensors, model.parameters(), strict=True))
        return model(X)

    before = (head if whole else head.layer)(X)
    torch.testing.assert_close(refitted(X, y), before)
    noise = torch.randn(X.shape, dtype=X.dtype, generator=torch.Generator().manual_seed(0))
    full_rank = noise + 3 * noise[0] * y[:, None, None]
    free = BTTDAHead().fit(full_rank, y).layer
    assert [block.ranks for block in free.blocks] != [block.ranks for block in head.layer.blocks]
    assert not torch.allclose(refitted(full_rank, y), before)


def test_adapting_keeps_the_automatic_blocks_and_mixes_the_head_behind_them():
    model = fit_layers(nn.Sequential(BTTDALayer("auto"), LDAHead()), X[:300], y[:300])
    adapted = adapt_layers(model, X[300:], y[300:])
    torch.testing.assert_close(adapted[0].state_dict(), model[0].state_dict())
    assert not torch.equal(adapted[1].weight, model[1].weight)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BTTDALayer("best"), 'n_blocks must be an integer >= 1 or "auto"'),
        (lambda: BTTDALayer("auto", ranks=2), "chooses its own settings, but got ranks=2"),
        (lambda: BTTDALayer("auto", 0.5), "but got theta=0.5"),
        (lambda: BTTDALayer("auto", shrinkage=0.1), "but got shrinkage=0.1"),
        (lambda: BTTDALayer("auto", toeplitz=(-1,)), "To name the time axis, use ordered"),
        (lambda: BTTDALayer("auto", input_shape=(6, 24)), "input_shape must be None"),
        (lambda: BTTDALayer(4, ordered=(-1,)), 'ordered must be None unless n_blocks is "auto"'),
        (lambda: BTTDAHead(ordered=1), "ordered must be a sequence of modes"),
        (lambda: BTTDAHead(ordered=(2,)).fit(X, y), "ordered must be modes from -2 to 1"),
        (lambda: BTTDAClassifier("auto", ranks=1).fit(X, y), "but got ranks=1"),
        (lambda: BTTDAClassifier("auto", whiten=False).fit(X, y), "whiten must be left out"),
    ],
)
def test_bad_settings_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_errors_name_the_head(head):
    with pytest.raises(NotFittedError, match="This BTTDAHead"):
        BTTDAHead()(X)
    with pytest.raises(ValueError, match="BTTDAHead"):
        head(X[:, :3])


def test_a_trainable_head_takes_new_ranks_for_more_classes():
    labels = torch.arange(len(X)) % 5
    trials = X + 30 * torch.randn(5, 6, 24, generator=torch.Generator().manual_seed(0))[labels]
    refitted = fit_layers(BTTDAHead(trainable=True).fit(X, y), trials, labels, refit=True)
    torch.testing.assert_close(refitted(trials), BTTDAHead().fit(trials, labels)(trials))


@pytest.mark.parametrize("layers", [[BTTDAHead], [Standardize, LDAHead]])
def test_half_precision_takes_volts(layers):
    volts = (1e-6 * X).float()
    model = fit_layers(nn.Sequential(*(layer() for layer in layers)), volts, y)
    found = model(volts.half()).float().softmax(1)
    assert (found - model(volts).softmax(1)).abs().mean() < 0.01


def test_an_error_of_the_sources_names_the_fitted_shape():
    with pytest.raises(ValueError, match=r"fitted on trials of shape \(6, 24\)"):
        BTTDALayer("auto", output="sources").fit(X, y)(X[:, :5, :10])


def test_the_classifier_takes_class_weights_as_odds(head):
    odds = BTTDAClassifier("auto", class_weight={0: 1, 1: 4}).fit(X, y).decision_function(X)
    np.testing.assert_allclose(odds, head(X).diff()[:, 0] + np.log(4), atol=1e-6)
