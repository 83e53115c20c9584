"""The estimators in scikit-learn."""

import os
import pickle
import pickletools
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from torch import nn

from torch_bttda import (
    BTTDA,
    HODA,
    PARAFACDA,
    BTTDAClassifier,
    BTTDAClassifierCV,
    BTTDALayer,
    LDAHead,
    Standardize,
    fit_layers,
)

# Without this, scikit-learn 1.6 cannot import its checks beside pyRiemann's array-api-compat.
with mock.patch.dict(os.environ, SCIPY_ARRAY_API="1"):
    from sklearn.utils.estimator_checks import estimator_checks_generator, parametrize_with_checks

TRANSFORMERS = [HODA(), BTTDA(), PARAFACDA()]
CLASSIFIERS = [BTTDAClassifier(), BTTDAClassifierCV(thetas=(0, 0.5), max_blocks=2, cv=2)]
ESTIMATORS = TRANSFORMERS + CLASSIFIERS


def output(estimator, X):
    return (estimator.transform if hasattr(estimator, "transform") else estimator.predict_proba)(X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_no_tag_switches_the_checks_off(estimator):
    assert len(list(estimator_checks_generator(estimator))) > 40


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_every_mode_is_checked_not_only_the_first(erp, estimator):
    with pytest.raises(ValueError, match=r"\(6, 24\).*\(6, 23\)"):
        output(clone(estimator).fit(erp.X, erp.y), erp.X[..., 1:])


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_a_pickle_names_no_private_class(erp, estimator):
    fitted = clone(estimator).fit(erp.X, erp.y)
    saved = pickle.dumps(fitted, protocol=2)
    names = {arg for op, arg, _ in pickletools.genops(saved) if op.name == "GLOBAL"}
    kind = type(estimator)
    ours = {name for name in names if name.startswith(("torch_bttda", "sklearn"))}
    assert ours == {f"{kind.__module__} {kind.__name__}"}
    assert b"_sklearn_version" not in saved
    loaded = pickle.loads(saved)
    assert isinstance(loaded.module_, nn.Module)
    np.testing.assert_array_equal(output(loaded, erp.X), output(fitted, erp.X))


def test_a_pickle_keeps_the_fit_when_parameters_were_set_since(erp):
    fitted = BTTDAClassifier(2, ranks=2).fit(erp.X, erp.y).set_params(theta=0.5, n_blocks=1)
    loaded = pickle.loads(pickle.dumps(fitted))
    assert loaded.get_params() == fitted.get_params()
    np.testing.assert_array_equal(output(loaded, erp.X), output(fitted, erp.X))


def test_a_pickle_from_another_machine_or_an_earlier_release_opens(erp):
    fitted = BTTDAClassifier().fit(erp.X, erp.y)
    state = fitted.__getstate__()
    state["_fitted_with"] = {**state["_fitted_with"], "device": "cuda:99"}
    del state["tol"], state["_fitted_with"]["tol"]
    loaded = BTTDAClassifier.__new__(BTTDAClassifier)
    loaded.__setstate__(state)
    assert loaded.get_params() == fitted.get_params()
    np.testing.assert_array_equal(output(loaded, erp.X), output(fitted, erp.X))


def test_estimators_are_faces_on_the_layers(erp):
    X, options = torch.tensor(erp.X), {"shrinkage": "oas", "toeplitz": (-1,)}
    for estimator, layer in [
        (HODA(0.5, **options), BTTDALayer(1, 0.5, **options)),
        (BTTDA(3, ranks=(2, 1), **options), BTTDALayer(3, ranks=(2, 1), **options)),
        (PARAFACDA(3, **options), BTTDALayer(3, ranks=1, **options)),
    ]:
        features = estimator.fit_transform(erp.X, erp.y)
        assert isinstance(features, np.ndarray)
        np.testing.assert_allclose(features, layer.fit(X, erp.y)(X))
        np.testing.assert_allclose(estimator.inverse_transform(features), layer.reconstruct(X))
    model = fit_layers(nn.Sequential(Standardize(), BTTDALayer(**options), LDAHead()), X, erp.y)
    classifier = BTTDAClassifier(**options).fit(erp.X, erp.y)
    np.testing.assert_allclose(classifier.predict_proba(erp.X), model(X).softmax(1))


@pytest.mark.parametrize("estimator", CLASSIFIERS, ids=repr)
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("n_trials", [0, 1, 5])
def test_predictions_have_scikit_learns_shapes(erp, estimator, n_classes, n_trials):
    y = np.array(["c", "a", "b"])[np.arange(300) % n_classes]
    fitted, X = clone(estimator).fit(erp.X, y), erp.X[:n_trials]
    assert fitted.classes_.tolist() == sorted(set(y))
    assert fitted.decision_function(X).shape == ((n_trials,) if n_classes == 2 else (n_trials, 3))
    probabilities = fitted.predict_proba(X)
    assert probabilities.shape == (n_trials, n_classes)
    np.testing.assert_allclose(probabilities.sum(1), 1)
    np.testing.assert_array_equal(fitted.predict(X), fitted.classes_[probabilities.argmax(1)])


def test_a_transformer_takes_no_trials(erp):
    fitted = PARAFACDA(3).fit(erp.X, erp.y)
    assert fitted.transform([]).shape == fitted.transform(erp.X[:0]).shape == (0, 3)
    assert fitted.inverse_transform(np.empty((0, 3))).shape == (0, 6, 24)


def test_pipelines_and_searches(erp):
    pipeline = make_pipeline(BTTDA(), LinearDiscriminantAnalysis())
    grid = {"bttda__n_blocks": [1, 2], "bttda__ranks": [1, (2, 2)]}
    assert GridSearchCV(pipeline, grid, cv=2, scoring="roc_auc").fit(erp.X, erp.y).best_score_ > 0.9
    for classifier in CLASSIFIERS:
        assert cross_val_score(classifier, erp.X, erp.y, cv=2, scoring="roc_auc").min() > 0.85


def test_data_frames_go_in_and_come_out(erp):
    frame = pd.DataFrame(erp.X[:, 3, 16:20], columns=list("abcd"))
    transformer = PARAFACDA(2).set_output(transform="pandas")
    assert list(transformer.fit_transform(frame, erp.y)) == ["parafacda0", "parafacda1"]
    assert list(transformer.fit_transform(erp.X, erp.y)) == ["parafacda0", "parafacda1"]
    with pytest.raises(ValueError, match="same order"):
        BTTDAClassifier().fit(frame, erp.y).predict(frame[list("bacd")])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_collinear_blocks_give_a_sound_head(erp, dtype):
    X = erp.X.astype(dtype)
    fitted = BTTDAClassifier(16, theta=0.9).fit(X[:200], erp.y[:200])
    assert fitted.module_[1].output_shape[0] > 200
    assert fitted.score(X[200:], erp.y[200:]) > 0.6
