"""The imagery network's parts, each against a formula, another library or planted sources."""

import numpy as np
import pytest
import scipy
import torch
from sklearn.linear_model import Ridge
from torch.nn.functional import one_hot

from torch_bttda import BandCovariances
from torch_bttda.frontends.covariances import symmetric_matrices, upper_triangles
from torch_bttda.models import tied
from torch_bttda.models.calibration import least_squares_stacking
from torch_bttda.models.tied import fit_tied, tied_scores


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def labelled(n_trials, n_classes=2, n_folds=5):
    """Return centred targets, each fit's trials, the folds and equal weights."""
    targets = one_hot(torch.arange(n_trials) % n_classes) - 1 / n_classes
    folds = torch.arange(n_trials) // n_classes % n_folds
    kept = (folds != torch.arange(n_folds + 1)[:, None]).double()
    return targets.double(), kept, folds, torch.ones(n_trials).double()


@pytest.mark.parametrize(("n_features", "limit"), [(7, 99), (30, 99), (300, 99), (300, 9), (12, 9)])
def test_each_ridge_solver_gives_scikit_learns_fit_of_each_fold(n_features, limit, monkeypatch):
    monkeypatch.setattr(tied, "MAX_FACTORISED", limit)
    targets, kept, _, _ = labelled(42, 3)
    features, weights = normal(1, 42, n_features), normal(42, seed=1).exp()
    found = tied.fit_ridge(features, targets, kept, weights)[0]

    scale = (weights @ features[0].square().sum(1) / weights.sum()).sqrt()
    design = np.c_[features[0] / scale, np.ones(42)]
    rows = design * weights.sqrt().numpy()[:, None]
    flat = np.linalg.eigvalsh(rows @ rows.T)[20] if limit > 42 else 0
    for coefficients, own in zip(found, kept, strict=True):
        truth = Ridge(max(2.1 - 3 * flat, 0.02), fit_intercept=False).fit(
            design, targets, own * weights
        )
        np.testing.assert_allclose(coefficients * scale, truth.coef_[:, :-1], atol=1e-4)


def test_triangles_turn_back_into_their_matrices():
    S = normal(3, 5, 5) + normal(3, 5, 5).mT
    torch.testing.assert_close(symmetric_matrices(upper_triangles(S), 5), S)


def planted(n_trials, size):
    """Return covariances in which class 1 doubles the power of one source, and that source."""
    source = torch.nn.functional.normalize(normal(size, seed=1), dim=0)
    signals = normal(n_trials, 1, size, 100)
    signals[1::2] += (2**0.5 - 1) * source.outer(source) @ signals[1::2]
    return signals @ signals.mT / 100, source


def test_the_leading_term_is_the_planted_source_and_beats_the_full_rank():
    C, source = planted(240, 32)
    model, mean, _ = fit_tied(C[:20], (1,), *labelled(20))
    assert abs(model.sources[0, :, 0] @ source) > 0.8
    scores = (tied_scores(C[20:], model, (1,)) - mean).diff(dim=1)[:, 0, 0]
    full, low = (scores[1::2].mean(0) - scores[::2].mean(0)) / scores[::2].std(0)
    assert low > 1.2 * full > 0


def test_scores_follow_their_formulas_and_have_the_stated_mean():
    C = planted(20, 4)[0]
    model, mean, _ = fit_tied(C, (1, 4), *labelled(20))
    scores = tied_scores(C, model, (1, 4))
    torch.testing.assert_close(scores.mean(0), mean)
    W = model.weight[0, 1].numpy()
    values, vectors = np.linalg.eigh(W)
    terms = values * np.log(np.diag(vectors.T @ C[0, 0].numpy() @ vectors))
    expected = (W * scipy.linalg.logm(C[0, 0])).sum(), terms[np.abs(values).argmax()], terms.sum()
    np.testing.assert_allclose(scores[0, 1, 0], expected)


def test_a_held_out_score_does_not_know_its_own_label():
    C, (targets, kept, folds, weights) = planted(20, 6)[0], labelled(20)
    swapped = torch.where(folds[:, None] == 0, -targets, targets)
    a, b = (fit_tied(C, (1, 2), t, kept, folds, weights)[2] for t in (targets, swapped))
    torch.testing.assert_close(a[folds == 0], b[folds == 0])
    assert not torch.allclose(a[folds == 1], b[folds == 1], atol=1e-3)


def test_stacking_gives_the_true_log_odds_and_no_negative_weight():
    targets, _, folds, weights = labelled(20_000)
    # For x ~ N(+-d/2, 1), the log odds are d x.
    x = normal(20_000, 4) + targets[:, 1:] * torch.tensor([1.0, 0.5, 0.0, -1.0])
    scores = torch.stack([-x, x], 1) / 2
    found, _ = least_squares_stacking(scores, targets, folds, weights, torch.ones(2).double() / 2)
    np.testing.assert_allclose(found, [1.0, 0.5, 0.0, 0.0], atol=0.08)
    assert found.min() >= 0


def test_the_best_of_many_useless_members_earns_little_confidence():
    targets, _, folds, weights = labelled(60, n_folds=10)
    losses = []
    for seed in range(5):
        x = normal(1060, 32, seed=seed)
        scores = torch.stack([-x, x], 1)
        found, bias = least_squares_stacking(
            scores[:60], targets, folds, weights, torch.ones(2).double() / 2
        )
        losses.append(-(scores[60:] @ found + bias).log_softmax(1).mean())
    assert np.mean(losses) < np.log(2) + 0.05


def test_band_covariances_tell_the_power_of_their_band_and_period():
    times = torch.arange(256) / 128
    X = 0.01 * normal(20, 1, 256) + normal(20, 1, 1).sign() * (2 * np.pi * 10 * times).sin()
    layer = BandCovariances(128, bands=[(8, 13)], period=(1, None)).fit(X, np.arange(20) % 2)
    late_doubled, early_doubled = X * (1 + (times >= 1)), X * (1 + (times < 1))
    with_beta = X + (2 * np.pi * 25 * times).sin()
    cases = [(X, 1), (late_doubled, 4), (early_doubled, 1), (with_beta, 1), (3 * X[..., :100], 9)]
    for trials, power in cases:
        assert layer(trials).mean() == pytest.approx(power, rel=0.1)  # short signals leak


def test_covariances_too_large_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr("torch_bttda.frontends.covariances.MAX_VALUES", 100)
    with pytest.raises(ValueError, match="20 of 3 x 3"):
        BandCovariances(128).fit(normal(20, 3, 64), np.arange(20) % 2)


@pytest.mark.parametrize(
    "options", [{"period": (1, 0.5)}, {"period": 1}, {"n_components": 0}, {"n_delays": 1.5}]
)
def test_band_covariances_name_a_bad_setting(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        BandCovariances(128, **options)
