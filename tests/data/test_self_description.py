"""What data say about themselves is used, or a contradiction is named."""

import pickle

import mne
import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from torch import nn

import torch_bttda as tb
from torch_bttda import simulate
from torch_bttda.interpret import class_contrasts
from torch_bttda.io.reading import as_recording, as_trials

mne.set_log_level("error")
DATA = simulate.erp(120, 4, 24, amplitude=20.0, target_share=0.5)
X, Y = DATA.X, DATA.y
NAMES = np.array(["other", "target"])[Y]
USUAL, SWAPPED = {"other": 1, "target": 2}, {"other": 2, "target": 1}


def day(codes=USUAL, part=slice(None), sfreq=48.0, kinds="eeg", unit=1.0):
    """The first of `codes` is class 0."""
    y = np.array(list(codes.values()))[Y[part]]
    events = np.c_[100 * np.arange(len(y)), 0 * y, y]
    return mne.EpochsArray(unit * X[part], mne.create_info(4, sfreq, kinds), events, 0, codes)


@pytest.fixture(scope="module")
def fitted():
    return pickle.loads(pickle.dumps(tb.BTTDAClassifier(1).fit(day())))


@pytest.mark.parametrize("codes", [SWAPPED, {"other": 7, "target": 1}, {"1": 1, "2": 2}])
def test_score_and_contrasts_follow_the_names(fitted, codes):
    assert fitted.score(day(codes)) == np.mean(fitted.predict(X) == Y + 1) > 0.7
    difference = X[Y == 1].mean(0) - X[Y == 0].mean(0)
    np.testing.assert_allclose(class_contrasts(fitted, day(codes)).grand_average, difference)


def test_contrasts_take_event_names(fitted):
    found = class_contrasts(fitted, day(SWAPPED), classes=("other", "target"))
    np.testing.assert_allclose(found.grand_average, X[Y == 0].mean(0) - X[Y == 1].mean(0))


def test_a_list_of_epochs_is_labelled_by_name():
    days = [day(USUAL, slice(60)), day(SWAPPED, slice(60, None))]
    for model in (tb.BTTDAClassifier(1), tb.BTTDAClassifierCV(thetas=[0], max_blocks=1, cv=2)):
        expected = model.fit(X, Y + 1).predict_proba(X)
        np.testing.assert_allclose(model.fit(days).predict_proba(X), expected)
    np.testing.assert_allclose(tb.LDAHead().fit(days)(X), tb.LDAHead().fit(X, Y)(X))
    singles = [days[0][int(Y[:60].argmin())], *(days[1][n] for n in range(8))]
    names = np.array(["other", *NAMES[60:68]])
    codes = as_recording(singles).y
    np.testing.assert_array_equal(codes[:, None] == codes, names[:, None] == names)


def test_an_event_that_one_day_lacks_is_a_class_of_its_own():
    events = as_recording([day(USUAL), day({"novel": 2, "target": 3})]).y
    np.testing.assert_array_equal(events, np.r_[Y + 1, np.array([4, 2])[Y]])


def test_codes_that_cannot_be_followed_are_named(fitted):
    swapped = day(SWAPPED)
    with pytest.warns(UserWarning, match=r"'target': \[2, 1\].*codes of its fit"):
        np.testing.assert_array_equal(fitted.predict(swapped), fitted.predict(X))
    with pytest.warns(UserWarning, match="y holds those codes"):
        fitted.score(swapped, swapped.events[:, 2])
    with pytest.warns(UserWarning, match="y holds those codes"):
        tb.BTTDA(1).fit([day(), swapped], np.r_[Y + 1, 2 - Y])
    with pytest.warns(UserWarning, match=r"2: \['target', 'novel'\]"):
        fitted.score(day({"other": 1, "novel": 2}))
    assert fitted.score(swapped, Y + 1) == fitted.score(day())
    steps = tb.MorletTransformer(freqs=[12], n_cycles=1), tb.BTTDAClassifier(1)
    pipeline = make_pipeline(*steps).fit(day(), Y + 1)
    with pytest.warns(UserWarning, match="different codes"):
        pipeline.score(swapped, swapped.events[:, 2])


@pytest.mark.parametrize("trials", [X, day()])
def test_score_after_a_fit_on_other_labels_than_the_codes(fitted, trials):
    assert tb.BTTDAClassifier(1).fit(trials, NAMES).score(day(SWAPPED)) == fitted.score(day())
    with pytest.warns(UserWarning, match=r"labels \[0, 1\].*codes, \[1, 2\]"):
        tb.BTTDAClassifier(1).fit(trials, Y).score(day())


def test_channel_types_in_different_units_are_named_unless_the_model_scales_them():
    kinds = ["eeg", "eeg", "mag", "mag"]
    mixed = day(kinds=kinds, unit=np.array([1e-6, 1e-6, 1e-14, 1e-14])[:, None])
    for model in (tb.BTTDA(1), tb.HODA(), tb.BTTDALayer(1)):
        with pytest.warns(UserWarning, match=r"unit or scale \(eeg .*e-0\d, mag .*e-1\d\)"):
            model.fit(mixed)
        model.fit(day(kinds=kinds))
    tb.BTTDAClassifier(1).fit(mixed)
    as_trials(mixed, model=tb.ERPNet(48))
    as_trials(mixed, model=nn.Sequential(tb.Standardize(), tb.BTTDALayer(1)))


def test_another_unit_than_the_fitted_one_is_named(fitted):
    with pytest.warns(UserWarning, match="1e-06 times as large"):
        fitted.predict(day(unit=1e-6))
    with pytest.warns(UserWarning, match=r"1e\+03 times as large"):
        fitted.score(1e3 * X, Y + 1)
    with pytest.warns(UserWarning, match="another unit"):
        class_contrasts(fitted, 1e6 * X, Y)
    pipeline = make_pipeline(tb.BTTDA(1), LinearDiscriminantAnalysis()).fit(day(unit=1e-6), Y)
    with pytest.warns(UserWarning, match="another unit"):
        pipeline.predict(torch.tensor(X[:1]))
    with_artefact = np.concatenate([1e4 * X[:1], X[1:5]])
    for harmless in (30 * X, X + 1e6, 0 * X, with_artefact):
        fitted.predict(harmless)


def test_epochs_at_another_rate_than_sfreq_are_named():
    decoder = tb.ERPDecoder(48).fit(X, Y)
    np.testing.assert_array_equal(decoder.predict(day()), decoder.predict(X))
    morlet = tb.MorletTransformer(48, freqs=[12], n_cycles=1).fit(X)
    for call in (decoder.predict, morlet.transform, lambda e: as_trials(e, model=tb.ERPNet(48))):
        with pytest.warns(UserWarning, match="sfreq is 48 Hz, but .* 96 Hz"):
            call(day(sfreq=96.0))
    # A module in front may change the rate.
    as_trials(day(sfreq=96.0), model=nn.Sequential(nn.AvgPool1d(2), tb.ERPNet(48)))


def maps(epochs, freqs=(8.0, 12.0)):
    return epochs.compute_tfr("morlet", list(freqs), n_cycles=1, decim=2)


@pytest.mark.parametrize("transform", [maps, lambda epochs: epochs.compute_psd()])
def test_spectra_and_time_frequency_maps_are_tensors(transform):
    tensors = transform(day())
    values = tensors.get_data()
    model, expected = tb.BTTDAClassifier(1).fit(tensors), tb.BTTDAClassifier(1).fit(values, Y + 1)
    reordered = tensors.copy().reorder_channels(tensors.ch_names[::-1])
    for same in (reordered, [tensors[:50], tensors[50:]]):
        np.testing.assert_allclose(model.predict_proba(same), expected.predict_proba(values))
    assert model.score(transform(day(SWAPPED))) == expected.score(values, Y + 1)
    assert tb.BTTDALayer(1).fit(tensors).input_shape == values.shape[1:]
    assert class_contrasts(model, tensors).unit is None
    tensors.info["bads"] = ["2"]
    assert tb.BTTDA(1).fit(tensors).layout_["ch_names"] == ["0", "1", "3"]
    with pytest.raises(ValueError, match="but got signals"):
        model.predict(day())
    with pytest.raises(TypeError, match="must hold trials"):
        model.predict(tensors.average())


def test_frequencies_are_kept_and_compared():
    model = tb.BTTDAClassifier(1).fit(tensors := maps(day()))
    contrasts = class_contrasts(model, tensors)
    np.testing.assert_allclose(contrasts.to_mne()["block 1"].times, tensors.times)
    assert contrasts.freqs.tolist() == [8, 12]
    with pytest.raises(ValueError, match=r"frequencies, .*8, 12 Hz, got .*8, 14 Hz"):
        model.predict(maps(day(), (8.0, 14.0)))
    with pytest.raises(ValueError, match="got spectra"):
        tb.ERPDecoder().fit(day().compute_psd())


@pytest.mark.parametrize(
    ("model", "n_times"),
    [
        (tb.ERPDecoder(), 2**21),
        (tb.ERPNet(1000), 2**21),
        (tb.MotorImageryDecoder(1000), 2**21),
        (tb.MotorImageryDecoder(100), 600_000),
    ],
)
def test_trials_too_long_are_refused_unread(model, n_times):
    unreadable = np.broadcast_to("text", (20, 2, n_times))
    with pytest.raises(ValueError, match=f"too long, with {n_times:,}"):
        model.fit(unreadable, Y[:20])


@pytest.mark.parametrize("model", [tb.ERPDecoder(), tb.BTTDA(), tb.BTTDAClassifierCV()])
def test_epochs_too_long_are_refused_unread(model, monkeypatch):
    epochs = mne.EpochsArray(np.zeros((1, 1, 2**20 + 1)), mne.create_info(1, 1000.0, "eeg"))
    monkeypatch.delattr(mne.BaseEpochs, "get_data")
    with pytest.raises(ValueError, match="1,048,577"):
        model.fit([epochs, epochs], [0, 1])
