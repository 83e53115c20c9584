"""Every interface compares new data with its record of the fitted ones in the same way."""

import mne
import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import torch_bttda as tb
from torch_bttda import simulate
from torch_bttda.braindecode import BTTDANet
from torch_bttda.data.info import find_channels
from torch_bttda.interpret import class_contrasts
from torch_bttda.lightning import TrialsDataModule

mne.set_log_level("error")
DATA = simulate.erp(90, 5, 32, amplitude=25.0, target_share=0.5)
X, Y, NAMES = DATA.X, DATA.y, DATA.ch_names
ORDER = [3, 0, 4, 2, 1]
SPELLINGS = [str.upper, str.lower, "{:.<4}".format, " {} ".format]


def run(rows=slice(None), order=range(5), spell=str, bads=()):
    info = mne.create_info([spell(NAMES[k]) for k in order], 48.0, "eeg")
    info["bads"] = list(bads)
    events = np.c_[100 * np.arange(len(Y)), 0 * Y, Y + 1][rows]
    return mne.EpochsArray(X[rows][:, list(order)], info, events)


@pytest.fixture(scope="module")
def decoder():
    return tb.ERPDecoder().fit(run())


@pytest.mark.parametrize("spell", SPELLINGS)
def test_case_and_padding_of_names_do_not_matter(decoder, spell, tmp_path):
    other = run(order=ORDER, spell=spell)
    np.testing.assert_array_equal(decoder.predict_proba(other), decoder.predict_proba(X))
    found, expected = (decoder.adapt(Z, Y + 1).predict_proba(X) for Z in (other, X))
    np.testing.assert_array_equal(found, expected)
    contrasts = class_contrasts(tb.BTTDAClassifier(1).fit(run()), other)
    np.testing.assert_allclose(contrasts.grand_average, X[Y == 1].mean(0) - X[Y == 0].mean(0))
    np.savez(tmp_path / "a.npz", X=X[:40], y=Y[:40], ch_names=NAMES)
    np.savez(tmp_path / "b.npz", X=X[40:, ORDER], y=Y[40:], ch_names=other.ch_names)
    data = TrialsDataModule(path=tmp_path, val_share=0, test_share=0)
    np.testing.assert_array_equal(data.train_dataloader().dataset.X, X)


def test_names_that_differ_only_in_case_stay_apart():
    assert find_channels(["a", "A"], ["A", "a"]) == [[1], [0]]
    assert find_channels(["a", "A"], ["a", "b"]) == [[0], []]
    assert find_channels(["Cz", "cz"], ["CZ"]) == [[0], []]
    assert find_channels(["Cz"], ["CZ", "cz"]) == [[0, 1]]


def test_a_missing_channel_is_shown_beside_those_of_the_data(decoder):
    with pytest.raises(ValueError, match=r"\['C3'.* are missing.*The data have \['EEG C3'"):
        decoder.predict(run(spell="EEG {}".format))


@pytest.mark.parametrize("step", [1, -1])
def test_runs_in_any_order_are_fitted_on_the_channels_that_are_good_in_all(step):
    runs = [run(slice(45), bads=["Cz"]), run(slice(45, None), ORDER, bads=["C3"])][::step]
    with pytest.warns(UserWarning, match="Only the 3 channels"):
        model = tb.BTTDAClassifier(1).fit(runs)
    assert sorted(model.layout_["ch_names"]) == ["C4", "Fz", "Pz"]
    kept = X[:, [1, 3, 4]]
    expected = tb.BTTDAClassifier(1).fit(kept, Y).decision_function(kept)
    np.testing.assert_allclose(model.decision_function(run()), expected, atol=1e-6)


DROPPED = [2, 17, 60]
KEPT = np.delete(np.arange(len(Y)), DROPPED)


def unloaded():
    signal = X.copy()
    signal[DROPPED, 1, 5] = 1e4
    raw = mne.io.RawArray(np.hstack(signal), mne.create_info(NAMES, 48.0, "eeg"))
    events = np.c_[32 * np.arange(len(Y)), 0 * Y, Y + 1]
    return mne.Epochs(raw, events, tmin=0, tmax=31 / 48, baseline=None, reject={"eeg": 1e3})


@pytest.mark.parametrize("kind", [np.asarray, list, torch.tensor])
def test_labels_weights_and_groups_follow_the_epochs_that_mne_keeps(kind):
    weights, groups = 1.0 + np.arange(len(Y)) % 3, np.arange(len(Y)) // 30
    search = tb.BTTDAClassifierCV(thetas=[0], max_blocks=2, cv=3)
    search.fit(X[KEPT], Y[KEPT], groups[KEPT], sample_weight=weights[KEPT])
    expected = search.cv_results_["mean_test_score"], search.decision_function(X)
    with pytest.warns(UserWarning, match="dropped 3 of the 90 epochs"):
        search.fit(unloaded(), kind(Y), kind(groups), sample_weight=kind(weights))
    np.testing.assert_allclose(search.cv_results_["mean_test_score"], expected[0])
    np.testing.assert_allclose(search.decision_function(X), expected[1])


def test_rows_that_no_longer_pair_with_the_events_are_announced(decoder):
    with pytest.warns(UserWarning, match=r"first epoch 2.*drop_bad"):
        np.testing.assert_array_equal(decoder.predict(unloaded()), decoder.predict(X[KEPT]))
    with pytest.warns(UserWarning, match="dropped 3"):
        found = decoder.score(unloaded(), Y + 1, sample_weight=1 + Y)
    assert found == decoder.score(X[KEPT], Y[KEPT] + 1, sample_weight=1 + Y[KEPT])
    assert len(decoder.predict(epochs := unloaded().drop_bad())) == len(epochs.events)


def net(order=range(5), sfreq=48, **options):
    chs = run(order=order).info["chs"]
    options = {"paradigm": "erp", **options}
    return BTTDANet(n_outputs=2, n_times=32, chs_info=chs, sfreq=sfreq, **options).eval()


TRIALS = torch.tensor(X).float()


@pytest.fixture(scope="module")
def fitted():
    return tb.fit_layers(net(), X, Y)


@pytest.mark.filterwarnings("ignore:Modifying chs_info argument")  # braindecode's, for any model
@pytest.mark.parametrize("has_record", [True, False], ids=["today", "format 2"])
def test_a_saved_net_follows_the_names_of_another_cap(fitted, has_record, tmp_path):
    fitted.save_pretrained(tmp_path / "first")
    if not has_record:
        state = load_file(path := tmp_path / "first" / "model.safetensors")
        save_file({k: v.clone() for k, v in state.items() if k != "input_info"}, path)
    opened = BTTDANet.from_pretrained(tmp_path / "first", chs_info=run(order=ORDER).info["chs"])
    opened.save_pretrained(tmp_path / "second")
    for reopened in (opened, BTTDANet.from_pretrained(tmp_path / "second")):
        found = reopened.eval().branches(TRIALS[:, ORDER])
        torch.testing.assert_close(found, fitted.branches(TRIALS), atol=1e-4, rtol=1e-4)


def test_a_state_dict_follows_the_names_too(fitted):
    other = nn.Sequential(net(ORDER))
    other.load_state_dict(nn.Sequential(fitted).state_dict())
    torch.testing.assert_close(other(TRIALS[:, ORDER]), fitted(TRIALS), atol=1e-4, rtol=1e-4)
    plain, other = tb.fit_layers(net(paradigm=None), X, Y), net(ORDER, paradigm=None)
    with pytest.warns(UserWarning, match="backbone was built with chs_info in another"):
        other.load_state_dict(plain.state_dict())
    torch.testing.assert_close(other(TRIALS[:, ORDER]), plain(TRIALS), atol=1e-4, rtol=1e-4)


def test_weights_for_other_channels_or_another_rate_are_named(fitted):
    chs = run(spell="x{}".format).info["chs"]
    other = BTTDANet(n_outputs=2, n_times=32, chs_info=chs, sfreq=48, paradigm="erp")
    with pytest.warns(UserWarning, match=r"for other data.*\['C3'.* are missing"):
        other.load_state_dict(fitted.state_dict())
    with pytest.warns(UserWarning, match="48 Hz, got 47 Hz"):
        net(sfreq=47).load_state_dict(fitted.state_dict())


def test_epochs_that_fit_or_adapt_a_net_are_matched_to_its_channels(fitted):
    found = tb.fit_layers(net(), run(order=ORDER), Y)
    torch.testing.assert_close(found(TRIALS), fitted(TRIALS))
    found, expected = (tb.adapt_layers(fitted, Z, Y) for Z in (run(order=ORDER), X))
    torch.testing.assert_close(found(TRIALS), expected(TRIALS))
    with pytest.warns(UserWarning, match="none of the model's channels"):
        tb.fit_layers(net(), run(spell="x{}".format), Y)


@pytest.mark.parametrize("dtype", [int, float])
def test_whole_numbers_that_look_like_a_quantity_get_a_warning(dtype):
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(240, 3, 4))
    for quantity in (rng.integers(18, 80, 240), rng.binomial(40, 0.5, 240), np.arange(240) % 60):
        for model in (tb.BTTDALayer(1), tb.BTTDAClassifier(1)):
            with pytest.warns(UserWarning, match="regression target"):
                model.fit(trials, quantity.astype(dtype))
    # Forty SSVEP targets, a rare class among a few, and text are classes.
    for labels in (np.arange(240) % 40, np.arange(240) // 110):
        tb.BTTDALayer(1).fit(trials, labels.astype(dtype))
    tb.BTTDALayer(1).fit(trials, (np.arange(240) % 60).astype(str))
