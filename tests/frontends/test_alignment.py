"""`Alignment`, and the way of groups from arrays and loaders through a fit."""

import copy
import io
import warnings

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score
from subjects import cohort
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torch_bttda as tb
from torch_bttda import Alignment, BTTDAHead, adapt_layers, fit_layers

X, y, SUBJECTS = map(torch.as_tensor, cohort())
NAMES = np.array(["ann", "bob", "cy", "di"])[SUBJECTS]
OLD = SUBJECTS < 3


def mixed_noise(n_trials=200, n_times=400):
    """Return white noise through a mixing matrix for each of three subjects, and the subjects."""
    random, subjects = np.random.default_rng(0), np.arange(3 * n_trials) % 3
    mixing = (np.eye(3) + 0.3 * random.normal(size=(3, 3, 3))) * [[1], [4], [0.3]]
    return torch.tensor(
        mixing[subjects] @ random.normal(size=(len(subjects), 3, n_times))
    ), subjects


def covariance(trials):
    return np.cov(trials.transpose(0, 1).flatten(1))


def test_every_subject_gets_the_identity_as_its_covariance():
    noise, subjects = mixed_noise()
    Z = Alignment().fit(noise, groups=subjects)(noise, groups=subjects)
    for subject in range(3):
        found = covariance(Z[subjects == subject])
        np.testing.assert_allclose(found, np.eye(3), atol=0.12)


def test_without_whitening_the_subjects_meet_at_their_mean():
    noise, subjects = mixed_noise()
    layer = Alignment(whiten=False).fit(noise, groups=subjects)
    before, after = (
        np.array([covariance(Z[subjects == subject]) for subject in range(3)])
        for Z in (noise, layer(noise, subjects))
    )
    geometric_mean = np.exp(np.log(before.diagonal(0, 1, 2)).mean(0))
    np.testing.assert_allclose(after.diagonal(0, 1, 2), [geometric_mean] * 3, rtol=0.05)
    assert np.ptp(after, axis=0).max() < 0.05 * np.ptp(before, axis=0).max()
    assert torch.equal(layer(noise), noise)


def test_the_band_decides_what_is_aligned():
    noise, subjects = mixed_noise()
    drift = 5 * torch.sin(torch.arange(400) * 2 * torch.pi * 0.5 / 200) * (noise[:, :, :1] > 0)
    clean, found = (
        Alignment(200, band=(8, 30)).fit(Z, groups=subjects).maps for Z in (noise, noise + drift)
    )
    assert (found - clean).norm() < 0.05 * clean.norm()
    assert (
        Alignment().fit(noise + drift, groups=subjects).maps - clean
    ).norm() > 0.3 * clean.norm()


def test_a_new_subject_gets_the_same_map_in_every_way():
    layer = Alignment().fit(X[OLD], y[OLD], groups=NAMES[OLD])
    before, new = copy.deepcopy(layer.state_dict()), X[~OLD]
    with pytest.raises(ValueError, match=r"no alignment for the groups \['di'\].*adapt_layers"):
        layer(X, NAMES)
    adapted = adapt_layers(layer, new)
    assert adapted.is_adapted and not layer.is_adapted
    np.testing.assert_allclose(
        covariance(adapted(new)), covariance(layer(X[OLD], NAMES[OLD])), atol=0.25
    )
    batches = [{"X": X[k::5], "subject": list(NAMES[k::5])} for k in range(5)]
    for data, options in ((X, {"groups": NAMES}), (batches, {"group_key": "subject"})):
        Z = layer.add_groups(data, **options)(X, NAMES)
        torch.testing.assert_close(Z[~OLD], adapted(new), atol=1e-3, rtol=1e-3)
        torch.testing.assert_close(layer.state_dict(), before)
    torch.testing.assert_close(layer.add_groups(new, groups=["another"] * len(new))(X, NAMES), Z)


def test_groups_may_be_in_different_units():
    volts = torch.where((SUBJECTS == 2)[:, None, None], 1e-6 * X, X)
    for build in (Alignment, lambda: tb.ERPNet(48.0)):
        with pytest.warns(UserWarning, match="another unit"):
            found = fit_layers(build(), volts, y, groups=SUBJECTS)(volts, SUBJECTS)
        expected = fit_layers(build(), X, y, groups=SUBJECTS)(X, SUBJECTS)
        torch.testing.assert_close(found, expected, atol=0.02, rtol=0.02)


def test_it_is_saved_with_its_groups_and_takes_any_length():
    layer, file = Alignment().fit(X, groups=NAMES), io.BytesIO()
    torch.save(layer.state_dict(), file)
    (loaded := Alignment()).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert loaded.groups_.tolist() == ["ann", "bob", "cy", "di"]
    assert torch.equal(loaded(X[..., :5], list(NAMES)), layer(X[..., :5], NAMES))
    assert loaded(X[:0], NAMES[:0]).shape == (0, 4, 24)


class Inner(nn.Module):
    """Knows nothing of groups."""

    def __init__(self):
        super().__init__()
        self.align, self.head = Alignment(), BTTDAHead()

    def forward(self, X):
        return self.head(self.align(X))


class Required(Inner):
    def forward(self, X, groups):
        return self.head(self.align(X, groups))


@pytest.mark.parametrize(
    "build", [lambda: nn.Sequential(Alignment(), BTTDAHead()), Inner, Required]
)
@pytest.mark.parametrize("source", ["arrays", "position", "key"])
def test_later_layers_are_fitted_on_aligned_trials(build, source):
    records = [{"X": a, "y": b, "who": c} for a, b, c in zip(X, y, NAMES.tolist(), strict=True)]
    data, options = {
        "arrays": ((X, y), {"groups": NAMES}),
        "position": ((DataLoader(TensorDataset(X, y, SUBJECTS), 50, True),), {"group_key": 2}),
        "key": ((DataLoader(records, 50, True),), {"group_key": "who"}),
    }[source]
    head = list(fit_layers(build(), *data, **options).children())[1]
    Z = Alignment().fit(X, groups=SUBJECTS)(X, SUBJECTS)
    expected = BTTDAHead().fit(Z, y, groups=SUBJECTS)(Z)
    torch.testing.assert_close(head(Z), expected, atol=0.02, rtol=0.01)


def test_aligning_helps_a_new_subject():
    def score(*first, **options):
        model = nn.Sequential(*first, tb.BTTDALayer(2), tb.LDAHead())
        scores = []
        for new in (k == SUBJECTS for k in range(4)):
            groups = {"groups": SUBJECTS[~new]} if first else {}
            fitted = fit_layers(copy.deepcopy(model), X[~new], y[~new], **groups)
            logits = (adapt_layers(fitted, X[new]) if first else fitted)(X[new])
            scores.append(roc_auc_score(y[new], logits.diff()))
        return np.mean(scores)

    assert score(Alignment()) > score() + 0.03


def test_labels_adapt_a_head_behind_it():
    model = fit_layers(nn.Sequential(Alignment(), BTTDAHead()), X[OLD], y[OLD], groups=NAMES[OLD])
    new, flipped = X[~OLD], 1 - y[~OLD]
    scores = [
        roc_auc_score(flipped, adapt_layers(model, new, labels)(new).diff())
        for labels in (None, flipped)
    ]
    assert scores[0] < 0.3 and scores[1] > 0.7


@pytest.mark.parametrize("kind", [tb.ERPNet, tb.ImageryNet])
def test_a_decoder_keeps_its_subjects_maps(kind):
    net = fit_layers(kind(48.0), X, y, groups=NAMES)
    Z = Alignment(48.0, band=net.band, whiten=False).fit(X, groups=NAMES)(X, NAMES)
    (loaded := kind(48.0)).load_state_dict(net.state_dict())
    for model in (net, loaded, adapt_layers(net, X[~OLD])):
        torch.testing.assert_close(model(X, groups=NAMES), net(Z), atol=1e-3, rtol=1e-3)
    with pytest.warns(UserWarning, match="fitted without groups"):
        fit_layers(net, X, y, refit=True)(X, groups=NAMES)


def test_groups_that_nothing_reads_get_a_warning():
    loader = DataLoader(TensorDataset(X, y, SUBJECTS), 100)
    for fit in (
        lambda: fit_layers(nn.Sequential(tb.BTTDALayer(1), tb.LDAHead()), X, y, groups=SUBJECTS),
        lambda: fit_layers(tb.LDAHead(), loader, group_key=2),
        lambda: tb.Standardize().fit(X, groups=SUBJECTS),
    ):
        with pytest.warns(UserWarning, match="No layer of this model uses groups"):
            fit()
    with warnings.catch_warnings(action="error"):
        assert BTTDAHead().fit(X, y, groups=SUBJECTS).is_fitted  # its inner folds read them


def test_a_group_of_one_class_gets_a_warning():
    with pytest.warns(UserWarning, match="only one class"):
        Alignment().fit(X, y, groups=y)


def test_a_decoder_leaves_out_of_its_alignment_only_the_groups_of_one_class():
    kept = (SUBJECTS < 3) | (y == 0)
    with pytest.warns(UserWarning, match=r"\['di'\] have trials of only one class"):
        net = fit_layers(tb.ERPNet(48.0), X[kept], y[kept], groups=NAMES[kept])
    expected = Alignment(48.0, band=net.band, whiten=False).fit(X[kept], groups=NAMES[kept])
    torch.testing.assert_close(net.alignment.maps[:3], expected.maps[:3])
    torch.testing.assert_close(net.align(X[~OLD], NAMES[~OLD]), X[~OLD])


def test_a_decoder_of_patients_and_controls_aligns_no_new_group_either():
    net = fit_layers(tb.ERPNet(48.0), X, y, groups=2 * SUBJECTS + y)
    new = np.full(len(X), 99)
    torch.testing.assert_close(net.alignment.add_groups(3 * X, groups=new)(X, new), X)


def test_a_name_of_the_fit_on_another_subjects_trials_gets_a_warning():
    layer = Alignment().fit(X[OLD], groups=SUBJECTS[OLD])
    with warnings.catch_warnings(action="error"):
        layer.add_groups(X[OLD][::2], groups=SUBJECTS[OLD][::2])
    with pytest.warns(UserWarning, match=r"groups \[0\] are very unlike"):
        layer.add_groups(X[~OLD], groups=0 * SUBJECTS[~OLD])


class Shuffled(IterableDataset):
    def __iter__(self):
        return ((X[k], y[k], SUBJECTS[k]) for k in torch.randperm(len(y)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Alignment(band=(8, 30)), "sfreq must be given with a band"),
        (lambda: Alignment().fit(X, y, group_key=2), "group_key must be left out for arrays"),
        (lambda: Alignment().fit([(X, y)], group_key="who"), "under group_key='who'"),
        (lambda: Alignment().fit([(X, y, SUBJECTS[:5])], group_key=2), "length of groups"),
        (lambda: Alignment().fit([(X, y, SUBJECTS), (X, y, NAMES)], group_key=2), "mixed"),
        (lambda: Alignment().fit(DataLoader(Shuffled(), 50), group_key=2), "same order"),
        (lambda: Alignment().fit(X)(X, SUBJECTS), "Give groups or group_key to the fit"),
        (lambda: Alignment().fit(X, groups=NAMES)(X, NAMES[:3]), "length of groups"),
        (lambda: Alignment().fit(X)(X[:, :3]), "shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
