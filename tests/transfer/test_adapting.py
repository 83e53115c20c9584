"""Starting a new subject from others, on simulated subjects whose sources are known."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from recordings import as_epochs
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss
from subjects import RATES, auc, pooled, subject

from torch_bttda import ERPDecoder, MotorImageryDecoder, adapt_layers, fit_layers

N_OWN = {ERPDecoder: 150, MotorImageryDecoder: 60}


def test_a_few_trials_of_any_sort_start_a_new_subject(kind):
    (X, y), pool = subject(kind, 0), pooled(kind)
    before, own = pool.decision_function(X), kind(RATES[kind]).fit(X[:16], y[:16])
    one_class = np.flatnonzero(y[:60] == 0)
    for data in ((X[:60],), (X[:5], y[:5]), (X[one_class], y[one_class]), (X[:16], y[:16])):
        assert auc(pool.adapt(*data), X, y) > max(auc(own, X, y) - 0.02, 0.75)
    assert np.isfinite(pool.adapt(X[:1], y[:1]).decision_function(X)).all()
    np.testing.assert_array_equal(pool.decision_function(X), before)


def test_channel_gains_and_the_unit_do_not_matter(kind):
    X, _ = subject(kind, 0)
    scaled = X * np.logspace(-7, -5, 5)[:, None]
    found, expected = (pooled(kind).adapt(Z[:40]).decision_function(Z) for Z in (scaled, X))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_one_class_is_not_taken_for_the_usual_level():
    X, y = subject(MotorImageryDecoder, 0)
    adapted = pooled(MotorImageryDecoder).adapt(X[y == 0][:40], [0] * 40)
    assert abs(adapted.predict(X).mean() - y.mean()) < 0.15


@pytest.mark.parametrize("pool", ["reversed", "useless"])
def test_a_misleading_pool_does_no_harm(kind, pool):
    (X, y), n = subject(kind, 0), N_OWN[kind]
    if pool == "useless":
        X = X[:, [2, 4, 0, 3, 1]] if kind is MotorImageryDecoder else np.roll(X, 9, axis=2)
    else:
        X, y = (X, 1 - y) if kind is MotorImageryDecoder else (-X, y)
    own, adapted = kind(RATES[kind]).fit(X[:n], y[:n]), pooled(kind).adapt(X[:n], y[:n])
    assert auc(adapted, X, y) > auc(own, X, y) - 0.01
    losses = [log_loss(y[-200:], d.predict_proba(X[-200:])) for d in (adapted, own)]
    assert losses[0] < losses[1] + 0.1


def test_more_own_trials_lead_to_a_fit_on_them_alone(kind):
    X, y = subject(kind, 0)
    gaps = []
    for n in (24, len(y)):
        own, adapted = kind(RATES[kind]).fit(X[:n], y[:n]), pooled(kind).adapt(X[:n], y[:n])
        gaps.append(1 - np.corrcoef(own.decision_function(X), adapted.decision_function(X))[0, 1])
    assert gaps[1] < min(gaps[0], 0.02)


def test_pickles_adapt_and_adapted_decoders_pickle(kind):
    X, y = subject(kind, 0)
    expected = pooled(kind).adapt(X[:30], y[:30])
    found = pickle.loads(
        pickle.dumps(pickle.loads(pickle.dumps(pooled(kind))).adapt(X[:30], y[:30]))
    )
    np.testing.assert_allclose(found.decision_function(X), expected.decision_function(X))
    for decoder in (found, expected):
        decoder.partial_fit(X[30:35], y[30:35])
    np.testing.assert_allclose(found.decision_function(X), expected.decision_function(X))


def test_the_network_adapts_as_the_decoder_does_and_a_refit_forgets_it(kind):
    X, y = subject(kind, 0)
    net = adapt_layers(pooled(kind).module_, X[:30], y[:30])
    torch.testing.assert_close(net(X), pooled(kind).adapt(X[:30], y[:30]).module_(X))
    plain = kind(RATES[kind]).fit(X[:40], y[:40]).module_
    torch.testing.assert_close(fit_layers(net, X[:40], y[:40], refit=True)(X), plain(X))


def test_a_second_adaptation_without_labels_keeps_what_the_first_learnt(kind):
    X, y = subject(kind, 0)
    X, y = (X, 1 - y) if kind is MotorImageryDecoder else (-X, y)
    next_day = X * np.linspace(0.3, 3, 5)[:, None]
    first = pooled(kind).adapt(X[:60], y[:60])
    assert auc(first.adapt(next_day[:60]), next_day, y) > auc(first, X, y) - 0.01 > 0.75


def test_epochs_are_matched_by_name_and_their_events_need_y():
    X, y = subject(ERPDecoder, 0)
    epochs = as_epochs(X, y, 48.0)
    pool, names = ERPDecoder().fit(epochs[100:]), epochs.ch_names
    turned, labels = epochs[:40].reorder_channels(names[::-1]), epochs.events[:40, 2]
    found, expected = (pool.adapt(e, labels).predict_proba(epochs) for e in (turned, epochs[:40]))
    np.testing.assert_allclose(found, expected)
    with pytest.raises(ValueError, match="half of the channels.*EEG1.*EEG2.*EEG4"):
        pool.adapt(epochs[:40].drop_channels(["EEG1", "EEG2", "EEG4"]), labels)
    with pytest.warns(UserWarning, match="events are not used"):
        pool.adapt(epochs[:40])


def test_bad_trials_for_adapting_are_named(kind):
    X, y = subject(kind, 0)
    for data, message in (
        ((X[:9], y[:9] + 1), r"knows the labels \[0, 1\], but the data have 2"),
        ((X[:9, :4],), "shape"),
        ((X[:9, :, 4:],), "shape"),
        ((X[:0],), "at least 1"),
    ):
        with pytest.raises(ValueError, match=message):
            pooled(kind).adapt(*data)
    with pytest.raises(NotFittedError):
        kind(RATES[kind]).adapt(X)


def test_partial_fits_from_nothing_equal_one_fit(kind):
    (X, y), decoder = subject(kind, 0), kind(RATES[kind])
    decoder.partial_fit(X[:1], y[:1], classes=[0, 1])
    with pytest.raises(NotFittedError):
        decoder.predict(X)
    for start, stop in ((1, 30), (30, 50)):
        decoder = pickle.loads(pickle.dumps(decoder.partial_fit(X[start:stop], y[start:stop])))
    expected = clone(decoder).fit(X[:50], y[:50])
    np.testing.assert_allclose(
        decoder.decision_function(X), expected.decision_function(X), atol=1e-8
    )


def test_partial_fits_follow_a_change_in_memory_that_does_not_grow(kind):
    (X, y), decoder, sizes = subject(kind, 0), kind(RATES[kind], n_recent=50), []
    later = (X, 1 - y) if kind is MotorImageryDecoder else (-X, y)
    for start, (trials, labels) in zip(range(0, 200, 50), [(X, y), *[later] * 3], strict=True):
        decoder.partial_fit(trials[start : start + 50], labels[start : start + 50])
        sizes.append(len(pickle.dumps(decoder)))
    # Fifty labels leave some doubt that the first fit is reversed, which costs a few points.
    assert auc(decoder, *later) > 0.7
    assert sizes[3] < 1.02 * sizes[1]


def test_unlabelled_trials_let_a_decoder_follow_drifting_channels():
    X, y = subject(MotorImageryDecoder, 0)
    drifted = X * np.linspace(0.3, 3, 5)[:, None]
    decoder = MotorImageryDecoder(80.0).fit(X[:60], y[:60])
    usual, stale = decoder.score(X[160:], y[160:]), decoder.score(drifted[160:], y[160:])
    for start in range(60, 160, 20):
        decoder.partial_fit(drifted[start : start + 20])
    assert decoder.score(drifted[160:], y[160:]) > usual - 0.05 > stale


def test_a_failed_partial_fit_changes_nothing_and_a_fit_starts_anew(kind):
    X, y = subject(kind, 0)
    decoder = kind(RATES[kind]).partial_fit(X[:30], y[:30])
    before = decoder.decision_function(X)
    for data, options in (((X[:5], y[:5] + 5), {}), ((X[:5], y[:5]), {"classes": [0, 1, 2]})):
        with pytest.raises(ValueError, match=r"\[0, 1\]"):
            decoder.partial_fit(*data, **options)
    np.testing.assert_array_equal(decoder.decision_function(X), before)
    found, expected = (
        d.fit(X[30:60], y[30:60]).partial_fit(X[:3], y[:3]) for d in (decoder, clone(decoder))
    )
    np.testing.assert_array_equal(found.decision_function(X), expected.decision_function(X))


def test_labels_without_signal_are_reported_and_cost_little(kind):
    (X, y), n, scores = subject(kind, 0), N_OWN[kind], []
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for seed in range(4):
            shuffled = np.random.default_rng(seed).permutation(y[:n])
            scores.append(auc(pooled(kind).adapt(X[:n], shuffled), X, y))
    assert np.mean(scores) > auc(pooled(kind).adapt(X[:n]), X, y) - 0.02
    assert sum("show no signal" in str(warning.message) for warning in said) >= 3


def test_a_signal_that_only_the_subject_model_can_see_is_not_taken_for_none():
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    X = rng.normal(size=(400, 5, 24))
    phases = rng.uniform(0, 2 * np.pi, (400, 1))
    X[:, 2] += 2 * y[:, None] * np.sin(2 * np.pi * 10 * np.arange(24) / 48 + phases)
    own = ERPDecoder(48.0).fit(X[:200], y[:200])
    assert auc(pooled(ERPDecoder).adapt(X[:200], y[:200]), X, y) > auc(own, X, y) - 0.02 > 0.9


def test_the_first_labels_build_on_what_was_learnt_without_any():
    X, y = subject(ERPDecoder, 0)
    decoder = pooled(ERPDecoder).adapt(X[:240])
    before, one = decoder.decision_function(X), np.flatnonzero(y == 0)[:1]
    decoder = pickle.loads(pickle.dumps(decoder)).partial_fit(X[one], y[one])
    np.testing.assert_allclose(decoder.decision_function(X), before, atol=0.1 * before.std())


@pytest.mark.parametrize("method", ["adapt", "partial_fit"])
def test_event_codes_given_as_y_follow_their_names(method):
    X, y = subject(ERPDecoder, 0)
    pool = ERPDecoder().fit(as_epochs(X[:100], y[:100]))
    usual, swapped = as_epochs(X[100:160], y[100:160]), as_epochs(X[100:160], 1 - y[100:160])
    swapped.event_id = {"standard": 20, "target": 10}
    expected, *found = (
        getattr(pickle.loads(pickle.dumps(pool)), method)(epochs, codes).decision_function(1e-6 * X)
        for epochs, codes in (
            (usual, usual.events[:, 2]),
            (swapped, swapped.events[:, 2]),
            ([usual[:30], swapped[30:]], np.r_[usual.events[:30, 2], swapped.events[30:, 2]]),
        )
    )
    np.testing.assert_allclose(found, [expected] * 2)


def test_groups_in_two_units_give_the_model_of_the_first_unit(kind):
    X, y = (values[:120] for values in subject(kind, 0))
    groups = np.arange(120) // 40
    expected = kind(RATES[kind]).fit(X, y, groups=groups)
    mixed = X * np.where(groups > 0, 1e-6, 1)[:, None, None]
    with pytest.warns(UserWarning, match=r"groups \[1, 2\].*another unit"):
        found = clone(expected).fit(mixed, y, groups=groups)
    np.testing.assert_allclose(found.decision_function(X), expected.decision_function(X), atol=1e-4)
    with pytest.warns(UserWarning, match="another unit"):
        net = fit_layers(expected.build_module(), mixed, y, groups=groups)
    torch.testing.assert_close(net(X), expected.module_(X), atol=1e-4, rtol=0)
