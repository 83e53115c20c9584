"""The paper's search, against scikit-learn's."""

import io
import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    LeaveOneGroupOut,
    ShuffleSplit,
    StratifiedGroupKFold,
    StratifiedKFold,
)

from torch_bttda import BTTDAClassifier, BTTDAClassifierCV

SMALL = {"thetas": (0, 0.5), "max_blocks": 2}


def cells(search):
    results = search.cv_results_
    keys = [(cell["theta"], cell["n_blocks"]) for cell in results["params"]]
    return dict(zip(keys, results["mean_test_score"], strict=True))


def mean_log_odds(classifier, X, y):
    return float(np.mean(classifier.decision_function(X) * (2 * y - 1)))


@pytest.mark.parametrize(
    ("n_classes", "scoring", "options"),
    [
        (2, None, {}),
        (3, None, {"toeplitz": (-1,)}),
        (2, "neg_log_loss", {"whiten": False, "shrinkage": 0.2}),
        (2, mean_log_odds, {"shrinkage": "oas"}),
    ],
)
def test_each_cell_equals_a_grid_search_over_the_classifier(erp, n_classes, scoring, options):
    X = erp.X[:160, :, 4::2]
    y = erp.y[:160] if n_classes == 2 else np.where(erp.y[:160], 2, np.arange(160) % 2)
    thetas = [0.0, 0.1, 0.5, 0.9, 1.0]
    ours = BTTDAClassifierCV(thetas=thetas, max_blocks=3, cv=2, scoring=scoring, **options)
    theirs = GridSearchCV(
        BTTDAClassifier(**options),
        {"theta": thetas, "n_blocks": [1, 2, 3]},
        cv=2,
        scoring=scoring or ("roc_auc" if n_classes == 2 else "accuracy"),
    )
    assert cells(ours.fit(X, y)) == pytest.approx(cells(theirs.fit(X, y)), rel=1e-5)
    assert ours.best_score_ == pytest.approx(theirs.best_score_, rel=1e-5)
    assert (
        cells(ours)[ours.best_params_["theta"], ours.best_params_["n_blocks"]] == ours.best_score_
    )
    refitted = BTTDAClassifier(**ours.best_params_, **options).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), refitted.predict_proba(X), atol=1e-9)


def test_the_default_grid_is_the_papers(erp):
    search = BTTDAClassifierCV().fit(erp.X[:60, :2, 17:20], erp.y[:60])
    assert set(cells(search)) == {(t / 10, b) for t in range(11) for b in range(1, 17)}
    assert search.n_splits_ == 5


def test_the_grid_narrows_to_hoda_and_to_parafacda(erp):
    hoda = BTTDAClassifierCV(max_blocks=1, cv=2).fit(erp.X, erp.y)
    assert len(cells(hoda)) == 11 and len(hoda.module_[1].blocks) == 1
    parafacda = BTTDAClassifierCV(thetas=[0], cv=2).fit(erp.X, erp.y)
    assert len(cells(parafacda)) == 16
    assert {block.ranks for block in parafacda.module_[1].blocks} == {(1, 1)}


@pytest.mark.parametrize(
    ("cv", "splitter"),
    [(3, StratifiedGroupKFold(3)), (GroupKFold(2),) * 2, (LeaveOneGroupOut(),) * 2],
)
def test_groups_reach_the_splitter(erp, cv, splitter):
    runs = np.repeat(["a", "b", "c"], 100)
    search = BTTDAClassifierCV(**SMALL, cv=cv).fit(erp.X, erp.y, groups=runs)
    explicit = BTTDAClassifierCV(**SMALL, cv=splitter.split(erp.X, erp.y, runs))
    assert cells(search) == cells(explicit.fit(erp.X, erp.y))


def test_nothing_fitted_sees_a_validation_trial(erp):
    def first_decision(classifier, X, y):
        return float(classifier.decision_function(X)[0])

    fold = [(np.arange(200), np.arange(200, 300))]
    spoilt = erp.X.copy()
    spoilt[201:, 0] = 1e3 * spoilt[201:, 0] + 1e4
    clean, other = (
        cells(BTTDAClassifierCV(**SMALL, cv=fold, scoring=first_decision).fit(X, erp.y))
        for X in (erp.X, spoilt)
    )
    assert other == pytest.approx(clean, rel=1e-9)


def test_parallel_folds_give_the_same_cells(erp):
    cv = ShuffleSplit(2, test_size=0.3, random_state=0)
    serial, parallel = (
        cells(BTTDAClassifierCV(**SMALL, cv=cv, n_jobs=n).fit(erp.X, erp.y)) for n in (None, 2)
    )
    assert parallel == pytest.approx(serial)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_on_a_terminal_only(erp, monkeypatch, capsys, is_terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr("sys.stderr", stream := Stream())
    BTTDAClassifierCV(**SMALL, cv=2).fit(erp.X, erp.y)
    assert bool(stream.getvalue()) == is_terminal
    assert not capsys.readouterr().out


def test_running_out_of_sweeps_does_not_flood_a_search(erp):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        BTTDAClassifierCV(**SMALL, max_iter=1, tol=1e-9).fit(erp.X, erp.y)
    assert [warning.category for warning in caught] == [ConvergenceWarning]


@pytest.mark.parametrize("cv", [5, StratifiedKFold(4, shuffle=True, random_state=0)])
def test_a_class_too_small_for_the_folds_is_named(erp, cv):
    y = np.where(np.arange(300) < 3, "rare", "common")
    with pytest.raises(ValueError, match=r"folds, but class 'rare' has 3 trials"):
        BTTDAClassifierCV(cv=cv).fit(erp.X, y)


def test_a_fold_without_a_class_is_named(erp):
    with pytest.raises(ValueError, match=r"fold 0 has no trial of class"):
        BTTDAClassifierCV(cv=GroupKFold(2)).fit(erp.X, erp.y, groups=erp.y)
