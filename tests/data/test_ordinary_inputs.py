"""EEG as people have it scores as clean EEG does, on simulated data and on real P300."""

from enum import Enum
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from recordings import as_epochs, load_recording
from scipy import signal
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_score

from torch_bttda import BTTDAClassifier, BTTDAClassifierCV, simulate

SOURCES = ["simulated", "erp/bnci2015_003/s08"]


@cache
def load(source):
    if source == "simulated":
        data = simulate.erp(1200, 8, 32, amplitude=16.0, target_share=1 / 3)
        return data.X, data.y
    recording = load_recording(source)
    return recording["X"].astype(float), recording["y"]


@pytest.fixture(params=SOURCES)
def recording(request):
    return load(request.param)


def decisions(X, y):
    """Fit on the first two thirds of the trials, and decide on the rest."""
    cut = 2 * len(y) // 3
    return BTTDAClassifier().fit(X[:cut], y[:cut]).decision_function(X[cut:])


def auc(X, y, classifier=None):
    classifier, folds = classifier or BTTDAClassifier(), StratifiedKFold(3)
    scores = cross_val_score(classifier, X, y, cv=folds, scoring="roc_auc", error_score="raise")
    return 100 * scores.mean()


@cache
def clean_auc(source, toeplitz):
    return auc(*load(source), BTTDAClassifier(toeplitz=toeplitz))


def assert_same(found, expected):
    assert np.abs(found - expected).max() < 0.02 * expected.std()


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def average_reference(X):
    return X - X.mean(1, keepdims=True)


def components_removed(X, *, full_rank=False):
    """Project two spatial components out, as ICA cleaning does."""
    kept = np.linalg.svd(X.swapaxes(0, 1).reshape(X.shape[1], -1), full_matrices=False)[0][:, :-2]
    cleaned = kept @ kept.T @ X
    return kept.T @ (cleaned / cleaned.std((0, 2))[:, None]) if full_rank else cleaned


def low_passed(X):
    """Filter under 6 Hz, with other trials as the signal before and after each one."""
    padded = np.concatenate([np.roll(X, 7, 0), X, np.roll(X, -7, 0)], -1)
    return np.split(signal.sosfiltfilt(signal.butter(8, 0.25, output="sos"), padded), 3, -1)[1]


def lowest_frequencies(X, n_times):
    return np.fft.irfft(np.fft.rfft(X)[..., :7], n_times)


def with_channel(X, channel):
    return np.concatenate([X, np.broadcast_to(channel, X[:, :1].shape)], 1)


def with_samples(X, value):
    return np.concatenate([np.full_like(X[..., :6], value), X], 2)


def mixed_units(X):
    return X * np.resize([1e-13, 1e-6, 1.0], X.shape[1])[:, None]


def offset(X):
    return X + 1e3 * X.std() * noise(X.shape[1], 1)


def drifting(X):
    return offset(X) + 10 * X.std() * noise(*X.shape[:2], 1).cumsum(0)


# Each kind of data with what it is compared to: the same information at full rank.
RANK_DEFICIENT = {
    "average reference": (average_reference, lambda X: average_reference(X)[:, :-1]),
    "one channel as reference": (lambda X: X - X[:, :1], lambda X: (X - X[:, :1])[:, 1:]),
    "components removed": (components_removed, lambda X: components_removed(X, full_rank=True)),
    "interpolated": (lambda X: with_channel(X, X[:, :3].mean(1, keepdims=True)), lambda X: X),
    "bridged": (lambda X: with_channel(X, X[:, :1]), lambda X: X),
    "low-passed": (low_passed, lambda X: low_passed(X)[..., ::3]),
    "cut off": (lambda X: lowest_frequencies(X, X.shape[2]), lambda X: lowest_frequencies(X, 13)),
}
HARMLESS = {
    "dead channel at zero": lambda X: with_channel(X, 0.0),
    "dead channel at the rail": lambda X: with_channel(X, 187500.1),
    "channel with the same wave in all trials": lambda X: with_channel(X, noise(X.shape[2])),
    "zero padding": lambda X: with_samples(X, 0.0),
    "constant samples": lambda X: with_samples(X, 1e4 / 3),
    "volts": lambda X: 1e-6 * X,
    "tesla": lambda X: 1e-14 * X,
    "huge": lambda X: 1e20 * X,
    "mixed units": mixed_units,
    "offset": offset,
    "all at once": lambda X: mixed_units(with_channel(with_samples(offset(X), 5.0), 1.1)),
}


@cache
def full_rank_auc(source, kind):
    X, y = load(source)
    return auc(RANK_DEFICIENT[kind][1](X), y)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", RANK_DEFICIENT)
@pytest.mark.parametrize("source", SOURCES)
def test_rank_deficient_data_score_as_at_full_rank(source, kind, dtype):
    X, y = load(source)
    deficient = RANK_DEFICIENT[kind][0](X).astype(dtype)
    assert auc(deficient, y) > full_rank_auc(source, kind) - 1


@pytest.mark.parametrize("source", [*SOURCES, "erp/bi2012/s01"])
@pytest.mark.parametrize("toeplitz", [(), (-1,)])
def test_the_edges_of_epochs_that_were_low_passed_one_by_one_do_no_harm(source, toeplitz):
    X, y = load(source)
    X = signal.sosfiltfilt(signal.butter(8, 0.25, output="sos"), X)
    classifier = BTTDAClassifier(toeplitz=toeplitz)
    assert auc(X, y, classifier) > auc(X[..., ::3], y, classifier) - 1


@pytest.mark.parametrize("options", [{"shrinkage": 0.0}, {"toeplitz": (-1,)}, {"theta": 1}])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rank_deficiency_in_both_modes_is_sound_under_other_settings(recording, options, dtype):
    X, y = recording
    X = average_reference(X)
    deficient = auc(lowest_frequencies(X, X.shape[2]).astype(dtype), y, BTTDAClassifier(**options))
    assert deficient > auc(lowest_frequencies(X[:, :-1], 13), y, BTTDAClassifier(**options)) - 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_more_channels_than_trials(recording, dtype):
    X, y = recording
    train = np.concatenate([np.flatnonzero(y == label)[:30] for label in (0, 1)])
    scores = [
        roc_auc_score(y[600:], BTTDAClassifier().fit(V[train], y[train]).decision_function(V[600:]))
        for V in (X, np.tile(X, (1, 10, 1)).astype(dtype))
    ]
    assert scores[1] == pytest.approx(scores[0], abs=0.01)


@pytest.mark.parametrize(("dtype", "toeplitz"), [(np.float64, ()), (np.float32, (-1,))])
@pytest.mark.parametrize("kind", HARMLESS)
@pytest.mark.parametrize("source", SOURCES)
def test_constant_parts_scales_and_offsets_do_not_matter(source, kind, dtype, toeplitz):
    X, y = load(source)
    classifier, expected = BTTDAClassifier(toeplitz=toeplitz), clean_auc(source, toeplitz)
    assert auc(HARMLESS[kind](X).astype(dtype), y, classifier) == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(("dtype", "toeplitz"), [(np.float64, ()), (np.float32, (-1,))])
def test_drift_costs_no_more_than_the_trials_means_which_it_buries(recording, dtype, toeplitz):
    X, y = recording
    classifier = BTTDAClassifier(toeplitz=toeplitz)
    expected = auc(X - X.mean(2, keepdims=True), y, classifier)
    assert auc(drifting(X).astype(dtype), y, classifier) > expected - 1


def test_the_search_takes_all_of_it_at_once(recording):
    X, y = recording
    X, search = average_reference(X), BTTDAClassifierCV(thetas=(0, 0.5), max_blocks=3, cv=2)
    messy = HARMLESS["all at once"](X).astype(np.float32)
    assert auc(messy, y, search) == pytest.approx(auc(X, y, search), abs=1)


def test_a_dead_channel_that_comes_alive_is_ignored(recording):
    X, y = recording
    fitted = BTTDAClassifier().fit(with_channel(X, 0.1), y)
    alive, dead = (fitted.decision_function(with_channel(X, c)) for c in (1e3 * X[:, :1], 0.1))
    np.testing.assert_array_equal(alive, dead)


def read_only(X, _):
    X = X.copy()
    X.flags.writeable = False
    return X


def mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def unaligned(X, _):
    return np.frombuffer(b"\0" + X.tobytes(), X.dtype, offset=1).reshape(X.shape)


STORAGE = {
    **{
        dtype: lambda X, _, dtype=dtype: X.astype(dtype)
        for dtype in ("i2", "i8", "u1", "u2", "u4", "u8", "f2", "g", ">f4", ">f8", ">i2", "O")
    },
    "counts past 2**24": lambda X, _: X.astype("i4") + 2**30,
    "negative strides": lambda X, _: X[::-1, :, ::-1].copy()[::-1, :, ::-1],
    "negative stride on a mode of size 1": lambda X, _: X[:, None][:, ::-1],
    "Fortran order": lambda X, _: np.asfortranarray(X),
    "read-only": read_only,
    "memory-mapped": mapped,
    "unaligned": unaligned,
    "nothing masked": lambda X, _: np.ma.masked_invalid(X),
    "list of arrays": lambda X, _: list(X),
    "nested lists": lambda X, _: X.tolist(),
    "column of trials": lambda X, _: pd.Series(list(X)),
    "tensor with gradients": lambda X, _: torch.tensor(X, requires_grad=True) * 1,
    "list of tensors with gradients": lambda X, _: list(torch.tensor(X, requires_grad=True)),
    "permuted tensor": lambda X, _: torch.tensor(X.T.copy()).permute(2, 1, 0),
    "lazily negated tensor": lambda X, _: torch.tensor(-1j * X).conj().imag,
    "bfloat16": lambda X, _: torch.tensor(X).bfloat16(),
    "torch uint16": lambda X, _: torch.tensor(X).to(torch.uint16),
}


@cache
def as_counts(source):
    """Return trials whose values are exact in every type, their labels and their decisions."""
    X, y = (part[:450] for part in load(source))
    X = (20 * X / X.std() + 128).round().clip(0, 255)
    return X, y, decisions(X, y)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("kind", STORAGE)
def test_storage_does_not_matter(source, kind, tmp_path):
    X, y, expected = as_counts(source)
    assert_same(decisions(STORAGE[kind](X.copy(), tmp_path), y), expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_callers_arrays_are_never_changed(recording, dtype):
    X, y = recording[0][:200].astype(dtype), recording[1][:200].copy()
    for classifier in (BTTDAClassifier(), BTTDAClassifierCV(thetas=[0], max_blocks=2, cv=2)):
        for given in (X, torch.from_numpy(X)):
            classifier.fit(given, y).predict(given)
    np.testing.assert_array_equal(X, recording[0][:200].astype(dtype))
    np.testing.assert_array_equal(y, recording[1][:200])


@pytest.mark.parametrize("axes", [(1,), (2,), (3,), (1, 3, 5)])
def test_modes_of_size_one_do_not_matter(recording, axes):
    X, y = recording
    assert_same(decisions(np.expand_dims(X, axes), y), decisions(X, y))


@pytest.mark.parametrize("shape", [(-1,), (8, -1), (2, 4, -1), (2, 2, 2, -1), (2, 2, 2, 2, -1)])
def test_orders_one_to_five(recording, shape):
    X, y = recording
    X = X[..., :32]
    assert auc(X.reshape(len(X), *shape), y) > 80


def test_one_trial_or_none_at_predict(recording):
    X, y = recording
    fitted = BTTDAClassifier().fit(X, y)
    np.testing.assert_allclose(fitted.predict_proba(X[:1]), fitted.predict_proba(X)[:1])
    assert fitted.predict(X[:0]).shape == fitted.predict([]).shape == (0,)


NAMES = np.array(["NonTarget", "Target"])
LABELS = {
    "strings": lambda y: NAMES[y],
    "list of strings": lambda y: NAMES[y].tolist(),
    "bytes": lambda y: NAMES[y].astype("S"),
    "objects": lambda y: NAMES[y].astype(object),
    "booleans": lambda y: y == 1,
    "-1 and 1": lambda y: 2 * y.astype(int) - 1,
    "whole floats": lambda y: y + 1.0,
    "event codes": lambda y: (33285 + y.astype(int)).astype(">u2"),
    "column": lambda y: y[:, None],
    "row": lambda y: y[None],
    "tensor": lambda y: torch.tensor(y),
    "list of tensors": lambda y: list(torch.tensor(y)),
    "series": lambda y: pd.Series(NAMES[y], index=np.arange(len(y))[::-1]),
    "categorical": lambda y: pd.Series(pd.Categorical(NAMES[y], ["unused", *NAMES[::-1]])),
    "nullable": lambda y: pd.Series(y, dtype="Int64"),
    "data frame": lambda y: pd.DataFrame({"label": NAMES[y]}),
}


@cache
def with_plain_labels(source):
    X, y = (part[:300] for part in load(source))
    return X, y, BTTDAClassifier().fit(X, y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("kind", LABELS)
def test_the_form_of_the_labels_does_not_matter(source, kind):
    X, y, clean = with_plain_labels(source)
    labels = LABELS[kind](y)
    fitted = BTTDAClassifier().fit(X, labels)
    np.testing.assert_allclose(fitted.decision_function(X), clean.decision_function(X))
    assert fitted.predict(X).tolist() == np.ravel(LABELS[kind](clean.predict(X))).tolist()
    assert fitted.score(X, labels) == clean.score(X, y)


def test_members_of_an_enumeration_stand_for_their_values(erp):
    members = list(Enum("Stimulus", {"STANDARD": "no", "TARGET": "yes"}, type=str))
    fitted = BTTDAClassifier().fit(erp.X, [members[label] for label in erp.y])
    assert fitted.classes_.tolist() == ["no", "yes"]


def test_trial_order_does_not_matter(recording):
    X, y = recording
    order = np.argsort(-y.astype(int), kind="stable")
    found, expected = (BTTDAClassifier().fit(X[o], y[o]).decision_function(X) for o in (order, ...))
    assert_same(found, expected)


def test_one_target_in_fifty(recording):
    X, y = recording
    others = np.flatnonzero(y[:900] == 0)
    train = np.concatenate([others, np.flatnonzero(y)[: len(others) // 49]])
    fitted = BTTDAClassifier().fit(X[train], y[train])
    assert roc_auc_score(y[900:], fitted.decision_function(X[900:])) > 0.7
    assert fitted.predict_proba(X[train])[:, 1].mean() == pytest.approx(0.02, abs=0.01)


def test_epochs_score_as_their_good_data_channels_do(recording):
    X, y = recording
    epochs = as_epochs(X, y)
    fitted = BTTDAClassifier().fit(epochs)
    reordered = epochs.copy().reorder_channels(epochs.ch_names[::-1])
    assert_same(
        fitted.decision_function(reordered), BTTDAClassifier().fit(X, y).decision_function(X)
    )
