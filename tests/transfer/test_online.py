"""`partial_fit` on streams with long runs of one class, weights, and faults."""

import pickle
import warnings
from copy import deepcopy

import numpy as np
import pytest
from subjects import RATES, auc, pooled, subject

from torch_bttda import ERPDecoder, MotorImageryDecoder

pytestmark = pytest.mark.filterwarnings("ignore:The labels show no signal")


def with_entry(X, index, value):
    X = X.copy()
    X[index] = value
    return X


FAULTS = {
    "flat": lambda X: 0 * X + 3,
    "saturated": lambda X: np.clip(50 * X, -X.std(), X.std()),
    "absurd": lambda X: 1e20 * X,
    "other unit": lambda X: 1e-6 * X,
    "spike": lambda X: with_entry(X, np.s_[:, 0, 5], 1e25),
    "dead channel": lambda X: with_entry(X, np.s_[:, 3], 0),
    "not a number": lambda X: with_entry(X, np.s_[0, 1, 1], np.nan),
}


@pytest.mark.parametrize("fault", [*FAULTS][:-1])
def test_a_faulty_trial_is_skipped_with_a_warning(kind, fault):
    X, y = subject(kind, 0)
    found, expected = (pooled(kind).adapt(X[:10]) for _ in "12")
    with pytest.warns(UserWarning, match="1 of the 1 trials are skipped"):
        found.partial_fit(FAULTS[fault](X[10:11]), y[10:11])
    for decoder in (found, expected):
        decoder.partial_fit(X[11:14], y[11:14])
    np.testing.assert_array_equal(found.decision_function(X), expected.decision_function(X))


@pytest.mark.parametrize("start", ["unfitted", "fitted", "pooled", "adapted"])
@pytest.mark.parametrize("seed", range(2))
def test_any_sequence_of_calls_leaves_a_decoder_finite_and_able_to_recover(kind, start, seed):
    rng = np.random.default_rng([seed, *start.encode()])
    X, y = subject(kind, 0)
    X, decoder = X.astype(rng.choice(["f4", "f8"])), kind(RATES[kind])
    if start == "fitted":
        decoder.fit(X[:40], y[:40])
    elif start != "unfitted":
        decoder = pooled(kind).adapt(X[:20]) if start == "adapted" else deepcopy(pooled(kind))
    decoder.set_params(n_recent=50)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for _ in range(10):
            rows = np.flatnonzero(np.isin(y[:60], [[0], [1], [0, 1], [0, 1]][rng.integers(4)]))
            rows = rng.permutation(rows)[: rng.choice([1, 1, 3, 9])]
            fault = rng.choice([*FAULTS, *["none"] * 4])
            trials = FAULTS.get(fault, np.copy)(X[rows])
            labels = y[rows] if rng.random() < 0.7 or not hasattr(decoder, "classes_") else None
            weights = rng.choice([0, 1e-3, 1, 1, 1], len(rows))
            if fault == "not a number":
                with pytest.raises(ValueError, match="NaN"):
                    decoder.partial_fit(trials, labels, [0, 1], sample_weight=weights)
            else:
                decoder.partial_fit(trials, labels, [0, 1], sample_weight=weights)
            if rng.random() < 0.2:
                decoder = pickle.loads(pickle.dumps(decoder))
            if hasattr(decoder, "module_"):
                assert np.isfinite(decoder.decision_function(X[:5])).all()
        decoder.partial_fit(X[:60], y[:60], [0, 1])
    # By now, good trials are taken without a warning.
    decoder.partial_fit(X[:60], y[:60])
    assert auc(decoder, X, y) > auc(kind(RATES[kind]).fit(X[:50], y[:50]), X, y) - 0.05


@pytest.mark.parametrize("fault", ["flat", "absurd", "other unit"])
def test_faulty_first_trials_do_not_decide_what_is_usual(kind, fault):
    (X, y), decoder = subject(kind, 0), kind(RATES[kind])
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        decoder.partial_fit(FAULTS[fault](X[:7]), y[:7], [0, 1]).partial_fit(X[:40], y[:40])
    assert any("7 of the" in str(warning.message) for warning in said)
    expected = kind(RATES[kind]).fit(X[:40], y[:40])
    np.testing.assert_allclose(decoder.decision_function(X), expected.decision_function(X))


def test_a_run_of_one_class_leaves_the_other_classes_their_trials():
    X, y = subject(ERPDecoder, 0)
    X = np.roll(X, 9, axis=2)  # so that the pooled model is of no use
    decoder = deepcopy(pooled(ERPDecoder)).set_params(n_recent=100).adapt(X[:100], y[:100])
    before, rest = auc(decoder, X, y), X[100:250][y[100:250] == 0]
    for part in np.array_split(np.r_[rest[:90], rest[90:], rest], 7):
        decoder.partial_fit(part, np.zeros(len(part), int))
        assert auc(decoder, X, y) > before - 0.04
    assert abs(decoder.predict_proba(X)[:, 1].mean() - y.mean()) < 0.1


@pytest.mark.parametrize("groups", [None, np.arange(60) // 30], ids=["one", "two sessions"])
def test_one_trial_hardly_moves_a_fitted_decoder(groups):
    X, y = subject(MotorImageryDecoder, 0)
    fitted = MotorImageryDecoder(80.0).fit(X[:60], y[:60], groups=groups)
    for row in range(60, 66):
        updated = deepcopy(fitted).partial_fit(X[[row]])
        assert updated.score(X[60:], y[60:]) > fitted.score(X[60:], y[60:]) - 0.04


def test_weights_keep_their_scale_between_calls(kind):
    X, y = subject(kind, 0)
    weights, decoder = np.repeat([1e-3, 0, 1], [10, 1, 29]), kind(RATES[kind])
    for rows in np.split(np.arange(40), [10, 11]):
        decoder.partial_fit(X[rows], y[rows], [0, 1], sample_weight=weights[rows])
    expected = kind(RATES[kind]).fit(X[:40], y[:40], sample_weight=weights)
    np.testing.assert_allclose(decoder.decision_function(X), expected.decision_function(X))


def test_only_the_trials_that_have_come_take_memory(kind):
    X, y = subject(kind, 0)
    decoder = kind(RATES[kind], n_recent=10**6).partial_fit(X[:3], y[:3], [0, 1])
    assert len(pickle.dumps(decoder)) < X[:3].nbytes + 5000


def test_kept_trials_follow_a_session_in_another_unit(kind):
    X, y = subject(kind, 0)
    X, y = (X, 1 - y) if kind is MotorImageryDecoder else (-X, y)
    first = pooled(kind).adapt(X[:50], y[:50])
    found, expected = (
        first.adapt(Z[:50]).partial_fit(Z[50:60], y[50:60]).decision_function(Z)
        for Z in (X * np.logspace(-7, -6, 5)[:, None], X)
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)
