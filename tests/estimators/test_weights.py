"""Weights count as repeats, and a weight of 0 leaves a trial out."""

from dataclasses import replace

import numpy as np
import pytest
import sklearn
import torch
from sklearn.base import clone
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_bttda as tb
from torch_bttda import simulate
from torch_bttda.core import scatter
from torch_bttda.data import devices, trials

DATA = simulate.erp(120, 4, 40, sfreq=80.0, amplitude=12.0, target_share=0.3)
X, y = DATA.X, DATA.y
REPEATS = np.random.default_rng(0).integers(0, 4, len(y))
DECODERS = [tb.ERPDecoder(80.0), tb.MotorImageryDecoder(80.0)]
SEARCH = tb.BTTDAClassifierCV(thetas=(0, 0.9), max_blocks=2, cv=3)
CLASSIFIERS = [tb.BTTDAClassifier(2), SEARCH, *DECODERS]


def output(estimator):
    return getattr(
        estimator, "transform" if hasattr(estimator, "transform") else "decision_function"
    )(X)


@pytest.mark.parametrize("sums", ["moments", "passes", "streamed"])
@pytest.mark.parametrize(("whiten", "theta"), [(True, 0.4), (False, 0.4), (True, 1), (False, 1)])
def test_layers_take_whole_weights_as_repeats(sums, whiten, theta, monkeypatch):
    def fitted(*data, **options):
        layer = tb.BTTDALayer(2, theta, toeplitz=(-1,))
        model = nn.Sequential(tb.Standardize(), layer, tb.LDAHead(whiten=whiten))
        return tb.fit_layers(model, *data, **options)(X)

    expected = fitted(X.repeat(REPEATS, 0), y.repeat(REPEATS))
    monkeypatch.setattr(devices, "HOST_CHUNK", 25 * X[0].size)
    if sums != "moments":
        monkeypatch.setattr(scatter, "MAX_MOMENTS", 0)
    if sums == "streamed":
        monkeypatch.setattr(trials.Trials, "kept", lambda own: replace(own, resident=False))
    torch.testing.assert_close(fitted(X, y, sample_weight=REPEATS), expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("scoring", [None, "accuracy", "neg_log_loss"])
@pytest.mark.parametrize("n_times", [8, 40])
def test_the_search_takes_whole_weights_as_repeats(scoring, n_times):
    def scores(X, y, groups, **options):
        folds = [(np.flatnonzero(groups != k), np.flatnonzero(groups == k)) for k in range(3)]
        search = clone(SEARCH).set_params(cv=folds, scoring=scoring).fit(X, y, **options)
        return search.cv_results_["mean_test_score"]

    arrays = X[..., :: 40 // n_times], y, np.arange(len(y)) % 3
    expected = scores(*(array.repeat(REPEATS, 0) for array in arrays))
    np.testing.assert_allclose(scores(*arrays, sample_weight=REPEATS), expected, atol=1e-6)


@pytest.mark.parametrize("estimator", [tb.BTTDA(2), tb.HODA(), *CLASSIFIERS], ids=repr)
def test_a_weight_of_zero_leaves_the_trial_out(estimator):
    kept, spoilt, labels = REPEATS > 0, X.copy(), y.copy()
    spoilt[~kept], labels[~kept] = 1e9, 7
    found = clone(estimator).fit(spoilt, labels, sample_weight=kept)
    np.testing.assert_allclose(
        output(found), output(clone(estimator).fit(X[kept], y[kept])), atol=1e-7
    )


def test_standardize_without_labels_takes_weights():
    weights = np.arange(len(X)) % 2 * 3
    mean = tb.Standardize().fit(X, sample_weight=weights).mean
    np.testing.assert_allclose(mean[:, 0], X[1::2].mean((0, 2)))


def test_shares_count_as_one_trial_on_average():
    shares = np.full(len(y), 1 / len(y))
    found = tb.BTTDAClassifier(2).fit(X, y, sample_weight=shares)
    np.testing.assert_allclose(output(found), output(tb.BTTDAClassifier(2).fit(X, y)), atol=1e-7)


@pytest.mark.parametrize("decoder", DECODERS, ids=repr)
def test_a_class_weight_multiplies_a_decoders_odds(decoder):
    found = clone(decoder).set_params(class_weight={1: 5}).fit(X, y)
    np.testing.assert_allclose(
        output(found), output(clone(decoder).fit(X, y)) + np.log(5), atol=1e-7
    )


@pytest.mark.parametrize("classifier", CLASSIFIERS, ids=repr)
def test_balanced_classes_are_scikit_learns(classifier):
    weights = sklearn.utils.compute_sample_weight("balanced", y)
    # The search's scores follow sample weights but not class weights, so it gets one cell.
    cell = {"thetas": (0,), "max_blocks": 1} if classifier is SEARCH else {}
    found = clone(classifier).set_params(class_weight="balanced", **cell).fit(X, y)
    expected = clone(classifier).set_params(**cell).fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(output(found), output(expected), atol=1e-7)


@pytest.mark.parametrize("kind", [tb.ERPDecoder, tb.MotorImageryDecoder])
def test_decoders_follow_the_heavier_of_two_contradicting_halves(kind):
    data = (
        simulate.erp(300, 4, amplitude=20.0, target_share=0.5)
        if kind is tb.ERPDecoder
        else simulate.motor_imagery(300, 4)
    )
    truth, is_first = data.y == data.y[0], np.arange(200) < 100
    labels = truth[:200] == is_first
    for weights, sign in ((np.where(is_first, 1, 0.02), 1), (np.where(is_first, 0.02, 1), -1)):
        decoder = kind(data.sfreq).fit(data.X[:200], labels, sample_weight=weights)
        assert roc_auc_score(truth[200:], sign * decoder.decision_function(data.X[200:])) > 0.8


def test_metadata_routing_brings_weights_and_groups():
    groups, folds = np.arange(len(y)) % 4, GroupKFold(2)
    train, _ = next(folds.split(X, y, groups))
    with sklearn.config_context(enable_metadata_routing=True):
        decoder = tb.ERPDecoder(80.0).set_fit_request(sample_weight=True, groups=True)
        params = {"sample_weight": REPEATS, "groups": groups}
        decoder.set_score_request(sample_weight=False)
        results = cross_validate(decoder, X, y, cv=folds, params=params, return_estimator=True)
        steps = tb.BTTDA(2), tb.BTTDAClassifier(1)
        pipeline = make_pipeline(*(step.set_fit_request(sample_weight=True) for step in steps))
        pipeline.fit(X, y, sample_weight=REPEATS)
    expected = tb.ERPDecoder(80.0).fit(
        X[train], y[train], **{k: v[train] for k, v in params.items()}
    )
    np.testing.assert_allclose(output(results["estimator"][0]), output(expected))
    repeated = clone(pipeline).fit(X.repeat(REPEATS, 0), y.repeat(REPEATS))
    np.testing.assert_allclose(
        pipeline.decision_function(X), repeated.decision_function(X), atol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": np.ones(5)}, r"shape of sample_weight must be \(120,\)"),
        ({"sample_weight": np.r_[1, -1, np.ones(118)]}, "trial 1 is -1"),
        ({"sample_weight": np.r_[np.nan, np.ones(119)]}, "trial 0 is nan"),
        ({"sample_weight": np.zeros(120)}, "all weights are zero"),
        ({"sample_weight": ["a"] * 120}, "must be numbers"),
        ({"sample_weight": y}, "one class only"),
        ({"groups": [1, 2]}, "length of groups must be 120"),
        ({"groups": [None] * 120}, "needs a group"),
    ],
)
def test_bad_weights_and_groups_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tb.BTTDALayer(1).fit(X, y, **options)


@pytest.mark.parametrize("class_weight", ["even", {0: -1}, {"target": 2}])
def test_bad_class_weights_are_named(class_weight):
    with pytest.raises(ValueError, match="class_weight"):
        tb.BTTDAClassifier(class_weight=class_weight).fit(X, y)


def test_a_loader_takes_no_weights():
    loader = DataLoader(TensorDataset(torch.tensor(X), torch.tensor(y)), 32)
    with pytest.raises(ValueError, match="no fixed order"):
        tb.BTTDALayer(1).fit(loader, sample_weight=REPEATS)
