"""An average reference with one channel dropped."""

import numpy as np
import pytest
import torch
from recordings import load_recording
from sklearn.model_selection import cross_val_score
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import BTTDAClassifier, Standardize
from torch_bttda.interpret import class_contrasts


def referenced():
    """Only the last channel responds to class 1."""
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    X = rng.normal(size=(400, 8, 20)) * rng.uniform(1, 2, (8, 1))
    X[:, -1] += 0.5 * y[:, None] * np.sin(np.arange(20) * np.pi / 5)
    return X - X.mean(1, keepdims=True), y


def z_scores(X):
    return (X - X.mean((0, 2), keepdims=True)) / X.std((0, 2), keepdims=True)


def test_trials_have_the_inner_products_that_they_had_with_all_channels():
    X, y = referenced()
    layer = Standardize().fit(X[:, :-1], y)
    Z, whole = layer(X[:, :-1]).numpy(), z_scores(X)
    np.testing.assert_allclose(Z[0].T @ Z[1], whole[0].T @ whole[1], 0.02, 0.1)
    loader = DataLoader(TensorDataset(torch.tensor(X[:, None, :-1]), torch.tensor(y)), 64)
    np.testing.assert_allclose(Standardize().fit(loader)(X[:, None, :-1])[:, 0], Z, atol=1e-9)


def test_contrasts_are_in_the_units_of_the_data():
    X, y = referenced()
    model = BTTDAClassifier(1, theta=1).fit(X := X[:, :-1], y)
    assert model.module_[0].boost > 1
    expected = X[y == 1].mean(0) - X[y == 0].mean(0)
    np.testing.assert_allclose(class_contrasts(model, X, y).blocks[0], expected, atol=1e-6)


def test_anything_else_gets_plain_z_scores():
    X, y = referenced()
    for trials, labels in [(X, y), (X[:, :-1], None), (X[:, :-1] + X[:, :1], y)]:
        np.testing.assert_allclose(Standardize().fit(trials, labels)(trials), z_scores(trials))


def test_real_p300_scores_the_same_without_its_best_channel():
    recording = load_recording("erp/bi2012/s01")
    X, y = recording["X"].astype(float), recording["y"]
    np.testing.assert_allclose(Standardize().fit(X, y)(X), z_scores(X), atol=1e-9)
    X -= X.mean(1, keepdims=True)
    whole, dropped = (
        cross_val_score(BTTDAClassifier(), trials, y, cv=3, scoring="roc_auc").mean()
        for trials in (X, X[:, :-1])
    )
    assert dropped == pytest.approx(whole, abs=0.01)
