"""What other libraries expect of linear classifiers and of transformers."""

import numpy as np
import pytest
import sklearn
from mne.decoding import LinearModel
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

from torch_bttda import BTTDA, BTTDAClassifier, BTTDAClassifierCV, MorletTransformer


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "model", [BTTDAClassifier(2), BTTDAClassifierCV(thetas=[0], max_blocks=2, cv=2)]
)
def test_coefficients_give_the_decisions(erp, model, n_classes):
    assert not hasattr(sklearn.clone(model), "coef_")
    X, y = erp.X + 100, np.arange(len(erp.y)) % n_classes
    model.fit(X, y)
    assert model.coef_.shape == (1 if n_classes == 2 else 3, X[0].size)
    found = X.reshape(len(X), -1) @ model.coef_.T + model.intercept_
    np.testing.assert_allclose(found.squeeze(), model.decision_function(X), atol=1e-9)


def test_mnes_linear_model_finds_a_planted_pattern():
    rng, y, pattern = np.random.default_rng(0), np.arange(400) % 2, np.array([3.0, -2, 0, 1])
    X = rng.normal(size=(400, 4)) @ rng.normal(size=(4, 4)) + y[:, None] * pattern
    found = LinearModel(BTTDAClassifier(1)).fit(X, y).patterns_
    assert found @ pattern > 0.95 * np.linalg.norm(found) * np.linalg.norm(pattern)


def test_a_pipeline_behind_morlet_gives_data_frames(erp):
    steps = MorletTransformer(48, freqs=[12], n_cycles=1), BTTDA(2, ranks=1)
    pipeline = make_pipeline(*steps, LinearDiscriminantAnalysis())
    expected = pipeline.fit(erp.X, erp.y)[:-1].transform(erp.X)
    with sklearn.config_context(transform_output="pandas"):
        np.testing.assert_array_equal(pipeline[:-1].transform(erp.X), expected)
    frame = pipeline.set_output(transform="pandas").fit(erp.X, erp.y)[:-1].transform(erp.X)
    assert list(frame) == list(pipeline[:-1].get_feature_names_out()) == ["bttda0", "bttda1"]
    np.testing.assert_allclose(frame, expected)
