"""MNE epochs at fit and at predict."""

import pickle

import mne
import numpy as np
import pytest
import torch
from recordings import as_epochs
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

from torch_bttda import BTTDA, BTTDAClassifier, BTTDAClassifierCV, BTTDALayer

mne.set_log_level("error")


@pytest.fixture
def epochs(erp):
    return as_epochs(erp.X, erp.y)


@pytest.fixture
def fitted(epochs):
    return pickle.loads(pickle.dumps(BTTDAClassifier().fit(epochs)))


def continuous(epochs):
    return mne.io.RawArray(np.nan_to_num(np.hstack(epochs.get_data())), epochs.info)


@pytest.mark.parametrize(
    "classifier", [BTTDAClassifier(), BTTDAClassifierCV(thetas=[0], max_blocks=2, cv=2)]
)
def test_labels_come_from_the_events_unless_given(erp, epochs, classifier):
    by_events, by_y = clone(classifier).fit(epochs), clone(classifier).fit(epochs, erp.y)
    assert by_events.classes_.tolist() == [10, 20] and by_y.classes_.tolist() == [0, 1]
    assert by_events.score(epochs) == by_y.score(epochs, erp.y) > 0.8


def test_only_good_data_channels_are_used(erp, epochs):
    expected = BTTDA().fit_transform(1e-6 * erp.X, erp.y)
    np.testing.assert_allclose(BTTDA().fit_transform(epochs), expected)
    np.testing.assert_allclose(BTTDALayer().fit(epochs)(torch.tensor(1e-6 * erp.X)), expected)


def test_meg_and_eeg_in_one_recording(erp):
    kinds = ["mag", "mag", "grad", "grad", "eeg", "eeg"]
    units = np.array([1e-14, 1e-14, 1e-12, 1e-12, 1e-6, 1e-6])[:, None]
    mixed = mne.EpochsArray(erp.X * units, mne.create_info(6, 48.0, kinds))
    found, expected = (BTTDAClassifier().fit(X, erp.y).decision_function(X) for X in (mixed, erp.X))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_channels_are_matched_by_name(epochs, fitted):
    other = epochs.copy().reorder_channels(epochs.ch_names[:0:-1])
    other.info["bads"] = []
    np.testing.assert_array_equal(fitted.predict_proba(other), fitted.predict_proba(epochs))


def test_epochs_that_are_not_loaded_stay_so_and_their_rejects_are_left_out(epochs):
    options = {"tmin": 0, "tmax": 23 / 48, "baseline": None, "reject": {"eeg": 5.5e-5}}
    lazy, loaded = (
        mne.Epochs(continuous(epochs), epochs.events, preload=preload, **options)
        for preload in (False, True)
    )
    assert 100 < len(loaded) < 300
    with pytest.warns(UserWarning, match="MNE dropped"):
        found = BTTDAClassifier().fit(lazy).predict_proba(lazy)
    np.testing.assert_array_equal(found, BTTDAClassifier().fit(loaded).predict_proba(loaded))
    assert not lazy.preload and len(lazy.events) == 300


def test_one_epoch_or_none(epochs, fitted):
    np.testing.assert_allclose(fitted.predict_proba(epochs[3]), fitted.predict_proba(epochs)[3:4])
    assert fitted.predict(epochs[:0]).shape == (0,)


def test_scikit_learn_can_split_epochs(erp, epochs):
    found, expected = (
        cross_val_score(BTTDAClassifier(), X[:60], erp.y[:60], cv=2, scoring="roc_auc")
        for X in (epochs, erp.X)
    )
    np.testing.assert_allclose(found, expected)


def mark_bad(epochs):
    epochs.info["bads"] += ["EEG2"]
    return epochs


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e: e.drop_channels("EEG3"), r"\['EEG3'\] are missing"),
        (mark_bad, r"\['EEG2'\] are marked bad"),
        (lambda e: e.decimate(2), "sampling rate, 48 Hz, got 24 Hz"),
        (lambda e: e.shift_time(-0.1), r"time window, 0 to 0.479\d* s, got -0.1"),
        (lambda e: e.crop(0, 0.25), r"time window, .* got 0 to 0.25 s"),
    ],
)
def test_other_epochs_than_the_fitted_ones_are_refused(epochs, fitted, change, message):
    with pytest.raises(ValueError, match=message):
        fitted.predict(change(epochs))


def test_nan_is_located_by_channel_name_and_time(erp):
    erp.X[17, 4, 12] = np.nan
    with pytest.raises(ValueError, match=r"trial 17 has NaN at channel 'EEG4'.*0.250 s"):
        BTTDAClassifier().fit(as_epochs(erp.X, erp.y))


def test_objects_without_trials_are_refused(epochs, fitted):
    raw = continuous(epochs)
    for call in (BTTDAClassifier().fit, BTTDALayer().fit, fitted.predict):
        with pytest.raises(TypeError, match=r"RawArray.*mne\.Epochs"):
            call(raw)
        with pytest.raises(TypeError, match="Evoked"):
            call(epochs.average())
        with pytest.raises(TypeError, match="RawArray"):
            call([raw, raw])


def test_epochs_without_a_data_channel_are_refused(epochs):
    with pytest.raises(ValueError, match="good data channel"):
        BTTDAClassifier().fit(epochs.pick(["STI", "broken", "EOG"]))


def test_a_layer_keeps_no_names_so_it_does_not_guess_at_epochs(epochs):
    with pytest.raises(TypeError, match="same channels in the same order"):
        BTTDALayer().fit(epochs)(epochs)
