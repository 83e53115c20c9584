"""Dead, bad and absent electrodes."""

import pickle

import numpy as np
import pytest
from recordings import as_epochs
from subjects import RATES, auc, pooled, subject

from torch_bttda import ERPDecoder, MotorImageryDecoder


def without(X, channel, value=0.0):
    return np.where(np.arange(X.shape[1])[:, None] == channel, value, X)


@pytest.mark.parametrize("labelled", [True, False])
def test_a_dead_channel_is_named_and_never_read(kind, labelled):
    X, y = subject(kind, 0)
    labels, dead = y[:40] if labelled else None, without(X, 2, 5.0)
    with pytest.warns(UserWarning, match=r"channels \[2\]"):
        adapted = pooled(kind).adapt(dead[:40], labels)
    assert auc(adapted, dead, y) > auc(pooled(kind).adapt(X[:40], labels), X, y) - 0.06
    assert abs(adapted.predict_proba(dead)[:, 1].mean() - y.mean()) < 0.1
    np.testing.assert_allclose(adapted.decision_function(X), adapted.decision_function(dead))


@pytest.mark.parametrize("channel", range(5))
def test_a_subject_model_that_loses_a_channel_later_is_not_biased(channel):
    X, y = subject(MotorImageryDecoder, 0)
    first, dead = pooled(MotorImageryDecoder).adapt(X[:60], y[:60]), without(X, channel)
    with pytest.warns(UserWarning, match=rf"flat in the channels \[{channel}\]"):
        first.predict(dead)
    with pytest.warns(UserWarning, match="does without them"):
        second = first.adapt(dead[:60])
    assert abs(second.decision_function(dead).mean() - first.decision_function(X).mean()) < 0.7


@pytest.mark.filterwarnings("ignore:The labels show no signal")
def test_bad_and_absent_channels_of_epochs_count_as_dead_ones():
    X, y = subject(ERPDecoder, 0)
    pool, absent = ERPDecoder().fit(as_epochs(X[100:200], y[100:200])), as_epochs(X, y)
    absent.drop_channels(["EEG0", "EEG3"])
    bad = as_epochs(without(X, 0, np.nan), y)
    bad.info["bads"] += ["EEG0", "EEG3"]
    outputs = []
    for trials in (1e-6 * without(without(X, 0), 3), bad, absent):
        with pytest.warns(UserWarning, match=r"\['EEG0', 'EEG3'\]"):
            adapted = pool.adapt(trials[:60], 10 + 10 * y[:60])
        outputs.append(pickle.loads(pickle.dumps(adapted)).decision_function(trials))
    np.testing.assert_allclose(outputs[1:], [outputs[0]] * 2)
    with pytest.raises(ValueError, match=r"\['EEG1'\] are missing"):
        adapted.predict(absent.drop_channels("EEG1"))


@pytest.mark.filterwarnings("ignore:1 of the 1 trials are skipped")
def test_a_channel_that_dies_in_a_stream_is_dropped_and_then_taken_back():
    X, y = subject(MotorImageryDecoder, 0)
    decoder, dead = MotorImageryDecoder(80.0, n_recent=20).fit(X[:60], y[:60]), without(X, 2)
    before = decoder.score(X[100:], y[100:])
    for row in range(60, 64):
        decoder.partial_fit(dead[[row]])
    with pytest.warns(UserWarning, match=r"channels \[2\]"):
        decoder.partial_fit(dead[[64]])
    assert decoder.score(dead[100:], y[100:]) > before - 0.08
    decoder.partial_fit(X[65:90])
    assert decoder.score(X[100:], y[100:]) > before - 0.05
    with pytest.warns(UserWarning, match="which the model reads"):
        decoder.predict(dead)


def test_a_dead_channel_in_one_group_is_named(kind):
    X, y = subject(kind, 0)
    groups = np.arange(90) // 30
    faulty = np.where(groups[:, None, None] == 1, without(X[:90], 2), X[:90])
    with pytest.warns(UserWarning, match=r"channels \[2\] are flat in the groups \[1\]"):
        found = kind(RATES[kind]).fit(faulty, y[:90], groups=groups)
    expected = kind(RATES[kind]).fit(X[:90], y[:90], groups=groups)
    assert auc(found, X, y) > auc(expected, X, y) - 0.03
    assert found.score(X[90:], y[90:]) > expected.score(X[90:], y[90:]) - 0.05
