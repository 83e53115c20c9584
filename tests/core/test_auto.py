"""The automatic fit against formulas, planted sources, pure noise and artefacts."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import BTTDAHead, BTTDALayer
from torch_bttda.core.auto import prior
from torch_bttda.core.auto.calibration import calibrate
from torch_bttda.core.auto.noise import whiten
from torch_bttda.core.tensor import kronecker, multiply
from torch_bttda.data import devices
from torch_bttda.io.reading import as_trials

SHAPE = (6, 20)


def draw(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def mixing():
    """Factors of noise that is mixed at random over channels, and autoregressive over time."""
    steps = torch.arange(SHAPE[1], dtype=torch.float64)
    in_time = torch.linalg.cholesky(0.7 ** (steps[:, None] - steps).abs()).T
    return [torch.eye(SHAPE[0]) + 0.3 * draw(SHAPE[0], SHAPE[0], seed=10), in_time]


def source(seed=11, latency=9):
    return draw(SHAPE[0], 1, seed=seed) * (-((torch.arange(SHAPE[1]) - latency) ** 2) / 8).exp()


def separation(signal):
    """The Mahalanobis length of a difference of class means, under the true noise."""
    return multiply(signal, [M.inverse() for M in mixing()]).norm()


def planted(n, distance=2.0, seed=0, signal=None, every=2):
    signal = source() if signal is None else signal
    y = (torch.arange(n) % every == 0).long()
    noise = multiply(draw(n, *SHAPE, seed=seed), mixing(), start=1)
    return noise + y[:, None, None] * signal * distance / separation(signal), y


def auc(head, X, y):
    return roc_auc_score(y, head(X).diff()[:, 0])


def test_the_evidence_is_the_gaussian_density_of_the_contrasts():
    noise = whiten(as_trials(*planted(40))).modes[1]
    kernels, variances = prior.kernels(noise, True), torch.tensor([[2.0, 0.5, 0.1]]).double()
    z, scales = draw(20, 3), torch.tensor([0.1, 3.0]).double()
    fibres = z[None, :, None]
    found = prior._log_evidence(fibres, variances, *prior.spectrum(kernels), scales)[0]
    for s, scale in enumerate(scales):
        for c, kernel in enumerate(kernels):
            covariance = torch.eye(60) + scale * kronecker([kernel, variances[0].diag()])
            expected = multivariate_normal(cov=covariance).logpdf(z.flatten())
            assert found[s, c] == pytest.approx(expected + 30 * np.log(2 * np.pi))


def test_pooling_the_fibres_by_variance_barely_changes_the_evidence():
    variances = (2 * draw(1, 3000)).exp()
    variances /= variances.mean()
    z, scales = draw(1, 5, 2, 3000, seed=1) * (1 + variances).sqrt(), torch.tensor([0.3, 1.0, 3.0])
    found = prior._log_evidence(z, variances, *prior.spectrum(torch.eye(5).double()[None]), scales)
    exact = [norm.logpdf(z, scale=(1 + s * variances).sqrt()).sum() for s in scales]
    np.testing.assert_allclose(np.diff(found.flatten()), np.diff(exact), rtol=0.03)


def test_the_whitening_inverts_the_true_covariance():
    data = whiten(as_trials(*planted(2000, distance=0)))
    whitened = kronecker([M @ L for M, L in zip(mixing(), data.whitening, strict=True)])
    variances = torch.linalg.eigvalsh(whitened.T @ whitened)
    assert variances.mean() == pytest.approx(1, abs=0.1)
    assert variances.min() > 0.6 and variances.max() < 1.3


def test_three_modes_reach_the_fixed_point_of_the_flip_flop_algorithm():
    """There each mode is white after whitening, even if the noise is no Kronecker product."""
    shape = (5, 6, 7)
    terms = [[torch.eye(D) + 0.3 * draw(D, D, seed=D + 9 * n) for D in shape] for n in (1, 2)]
    X = sum(multiply(draw(3000, *shape, seed=n), M, start=1) for n, M in enumerate(terms))
    data = whiten(as_trials(X, torch.arange(3000) % 2))
    E = multiply(X - data.mean, data.whitening, start=1)
    for axis in (1, 2, 3):
        covariance = E.movedim(axis, 0).flatten(1).cov()
        np.testing.assert_allclose(covariance, torch.eye(len(covariance)), atol=0.12)


def test_time_looks_ordered_unless_it_is_shuffled():
    X, y = planted(200)
    shuffled = X[:, :, draw(20).argsort()]
    for trials, expected in ((X, [False, True]), (shuffled, [False, False])):
        assert list(map(prior.looks_ordered, whiten(as_trials(trials, y)).modes)) == expected


def test_calibration_is_logistic_regression_on_many_trials():
    y = (torch.arange(20_000) % 4 == 0).long()
    score = draw(20_000) + 1.5 * y
    scores, priors = torch.stack([0 * score, score], 1), score.new_tensor([0.75, 0.25])
    slope, bias = calibrate(scores, y, priors, torch.ones_like(score))
    expected = LogisticRegression(C=1e9, tol=1e-9).fit(score[:, None], y)
    found = [float(slope), float(bias.diff())]
    assert found == pytest.approx([expected.coef_[0, 0], expected.intercept_[0]], rel=5e-3)


def test_calibration_reflects_the_priors_even_of_a_class_that_was_not_held_out():
    y, priors = torch.arange(300) % 2, torch.tensor([0.2, 0.79, 0.01]).double()
    scores = draw(300, 3)
    slope, bias = calibrate(scores, y, priors, torch.ones(300).double())
    torch.testing.assert_close(
        (slope * scores + bias).softmax(1).mean(0), priors, atol=0, rtol=0.02
    )


def test_few_trials_come_near_the_bayes_classifier():
    head = BTTDAHead().fit(*planted(150))
    assert auc(head, *planted(4000, seed=1)) > norm.cdf(2 / 2**0.5) - 0.05


def test_a_planted_source_is_the_first_block():
    layer = BTTDALayer("auto").fit(*planted(3000, distance=4))
    spatial, temporal = (A[:, 0] for A in layer.blocks[0].patterns)
    assert len(layer.blocks) == 1 and layer.blocks[0].ranks == (1, 1)
    cosine = torch.cosine_similarity(spatial.outer(temporal).flatten(), source().flatten(), 0)
    assert cosine.abs() > 0.97


def test_two_sources_get_two_blocks():
    signal = source(latency=4) + source(seed=12, latency=15)
    layer = BTTDALayer("auto").fit(*planted(1000, distance=5, signal=signal))
    assert [block.ranks for block in layer.blocks] == [(1, 1), (1, 1)]


@pytest.mark.parametrize("ordered", [None, (-1,)])
def test_smoothing_pays_for_a_smooth_signal_in_white_noise(ordered):
    y, wave = torch.arange(2060) % 2, torch.linspace(0, 6, 120).sin()
    X = draw(2060, 2, 120) + 0.13 * y[:, None, None] * wave
    smooth, rough = (BTTDAHead(ordered=o).fit(X[:60], y[:60]) for o in (ordered, ()))
    assert auc(smooth, X[60:], y[60:]) > auc(rough, X[60:], y[60:]) + 0.04


@pytest.mark.parametrize("shape", [(1,), (12,), (200,), (1, 9), (4, 1, 9), (3, 4, 2, 5)], ids=str)
@pytest.mark.parametrize("n_classes", [2, 7])
def test_any_order_and_number_of_classes(shape, n_classes):
    y, means = torch.arange(1400) % n_classes, draw(n_classes, *shape, seed=1)
    X = draw(1400, *shape) + means[y] * 3 / means[0].numel() ** 0.5
    flat, labels = X.flatten(1).numpy(), y.numpy()
    lda = LinearDiscriminantAnalysis("lsqr", "auto").fit(flat[:280], labels[:280])
    found = (BTTDAHead().fit(X[:280], y[:280])(X[280:]).argmax(1) == y[280:]).double().mean()
    assert found > lda.score(flat[280:], labels[280:]) - 0.04


def test_many_trials_overrule_both_kronecker_products():
    y = torch.arange(8000) % 2
    noise = draw(8000, 24) @ (torch.eye(24) + 0.15 * draw(24, 24, seed=1))
    X = (noise + 0.1 * draw(2, 24, seed=2)[y]).view(-1, 4, 6)
    lda = LinearDiscriminantAnalysis().fit(X[:6000].flatten(1), y[:6000])
    best = roc_auc_score(y[6000:], lda.decision_function(X[6000:].flatten(1)))
    assert auc(BTTDAHead().fit(X[:6000], y[:6000]), X[6000:], y[6000:]) > best - 0.02


@pytest.mark.parametrize("shape", [(300,), (16, 24), (6, 5, 8)], ids=str)
def test_pure_noise_gives_about_the_priors(shape):
    y, errors = (torch.arange(200) % 4 == 0).long(), []
    for seed in range(4):
        head = BTTDAHead().fit(draw(200, *shape, seed=seed), y)
        errors.append((head(draw(500, *shape, seed=9)).softmax(1)[:, 1] - 0.25).abs().mean())
    # That is two standard errors of a class's share among 200 trials.
    assert np.mean(errors) < 0.06


@pytest.mark.parametrize("distance", [1.5, 3.0])
def test_probabilities_are_calibrated(distance):
    head = BTTDAHead().fit(*planted(600, distance, every=4))
    X, y = planted(8000, distance, seed=1, every=4)
    refit = LogisticRegression(C=1e9).fit(head(X).diff(), y)
    assert refit.coef_[0, 0] == pytest.approx(1, abs=0.25)
    assert head(X).softmax(1)[:, 1].mean() == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("size", [30, 1e3, 1e6])
@pytest.mark.parametrize("where", [np.s_[3], np.s_[3, 2], np.s_[3, 2, 7]], ids=str)
def test_one_artefact_does_not_hurt(size, where):
    (X, y), (X_test, y_test) = planted(150), planted(2000, seed=1)
    X, X_test = X.float(), X_test.float()
    clean = BTTDAHead().fit(X, y)
    X[where] += size * (1 + draw(150, *SHAPE, seed=2).abs().float()[where])
    head = BTTDAHead().fit(X, y)
    assert auc(head, X_test, y_test) > auc(clean, X_test, y_test) - 0.01
    assert (head(X_test).softmax(1) - clean(X_test).softmax(1)).abs().mean() < 0.05


def test_flat_trials_and_dead_channels_do_not_hurt():
    (X, y), (X_test, y_test) = planted(150), planted(2000, seed=1)
    clean = auc(BTTDAHead().fit(X, y), X_test, y_test)
    X[:3] = 0
    head = BTTDAHead().fit(torch.cat([X, torch.full_like(X[:, :1], 0.3)], 1), y)
    assert auc(head, torch.cat([X_test, 100 * X_test[:, :1]], 1), y_test) > clean - 0.02


def shuffled_loader(X, y):
    order = torch.Generator().manual_seed(0)
    return BTTDAHead().fit(DataLoader(TensorDataset(X, y), 7, shuffle=True, generator=order))(X)


def transformed(change):
    return lambda X, y: BTTDAHead().fit(change(X), y)(change(X))


SAME_MODEL = {
    "trials reversed": lambda X, y: BTTDAHead().fit(X.flip(0), y.flip(0))(X),
    "a loader that shuffles": shuffled_loader,
    "channels permuted": transformed(lambda X: X[:, [3, 0, 5, 1, 4, 2]]),
    "a unit for each channel": transformed(lambda X: X * torch.logspace(-13, 4, 6)[:, None]),
    "the sign": transformed(torch.neg),
    "the names of the classes": lambda X, y: BTTDAHead().fit(X, 1 - y)(X).flip(1),
}


@pytest.mark.parametrize("case", SAME_MODEL)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 2e-3)])
def test_the_model_does_not_depend_on(case, dtype, tolerance, monkeypatch):
    X, y = planted(92, every=3)
    expected = BTTDAHead().fit(X, y)(X)
    monkeypatch.setattr(devices, "HOST_CHUNK", 2000)
    found = SAME_MODEL[case](X.to(dtype), y)
    torch.testing.assert_close(found.double(), expected, atol=tolerance, rtol=tolerance)


def test_a_large_tensor_does_not_depend_on_the_order_of_the_trials():
    X, y = draw(40, 12, 7, 9), torch.arange(40) % 3
    heads = BTTDAHead(ordered=()).fit(X, y), BTTDAHead(ordered=()).fit(X.flip(0), y.flip(0))
    torch.testing.assert_close(heads[0](X), heads[1](X))


def test_offsets_need_no_standardize():
    (X, y), (X_test, y_test) = planted(150), planted(2000, seed=1)
    offsets = 1000 * draw(*SHAPE, seed=3)
    head = BTTDAHead().fit((X + offsets).float(), y)
    expected = auc(BTTDAHead().fit(X, y), X_test, y_test)
    assert auc(head, (X_test + offsets).float(), y_test) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("size", [10, 300])
@pytest.mark.parametrize("kind", ["offsets", "offsets and slopes", "common mode", "both"])
def test_drift_and_common_mode_noise_do_not_bury_the_signal(kind, size):
    """The peer is the same head on trials from which that noise has been projected out."""
    y, time = torch.arange(2300) % 2, torch.linspace(-1, 1, 32).double()
    X = draw(2300, 12, 32).cumsum(1) / 2
    X += 0.12 * y[:, None, None] * draw(12, 1, seed=1) * (8 * time).cos()
    if kind == "common mode":
        noise, cleaned = draw(2300, 1, 32, seed=2), X - X.mean(1, keepdim=True)
    elif kind == "both":
        noise = draw(2300, 1, 32, seed=2) + draw(2300, 12, 1, seed=3)
        cleaned = (
            X - X.mean(1, keepdim=True) - X.mean(2, keepdim=True) + X.mean((1, 2), keepdim=True)
        )
    else:
        basis = torch.stack([time**0, time / 10])[: 1 if kind == "offsets" else 2]
        noise, cleaned = (
            draw(2300, 12, len(basis), seed=2) @ basis,
            X - X @ basis.pinverse() @ basis,
        )
    found, peer = (
        auc(BTTDAHead().fit(trials[:300], y[:300]), trials[300:], y[300:])
        for trials in ((X + size * noise).float(), cleaned)
    )
    assert found > peer - 0.03 > 0.8


def test_an_easy_class_leaves_the_others_their_blocks():
    X, y = planted(3600, distance=1.5)
    y[(is_easy := torch.arange(3600) % 3 == 0)] = 2
    X[is_easy] += 5 * source(seed=12, latency=3)
    head, hard = BTTDAHead().fit(X[:600], y[:600]), ~is_easy[600:]
    logits = head(X[600:])
    assert (logits.argmax(1) == 2).equal(~hard)
    assert roc_auc_score(y[600:][hard], logits[hard].diff()[:, 0]) > norm.cdf(1.5 / 2**0.5) - 0.08


def test_many_phases_of_one_rhythm_need_two_features_and_get_confident_probabilities():
    y = torch.arange(960) % 16
    X = draw(960, 8, 32) + (2 * np.pi * (torch.arange(32) / 8 + y[:, None, None] / 16)).sin()
    head = BTTDAHead().fit(X[:320], y[:320])
    confidence, predicted = head(X[320:]).softmax(1).max(1)
    assert head.layer.output_shape == (2,)
    assert (predicted == y[320:]).double().mean() > 0.93 and confidence.mean() > 0.8


def test_class_weights_move_only_the_odds():
    X, y = planted(150, every=6)
    weighted = BTTDAHead().fit(X, y, sample_weight=torch.tensor([0.6, 3.0]).double()[y])
    torch.testing.assert_close(weighted(X).diff(), BTTDAHead().fit(X, y)(X).diff() + np.log(5))


def test_weights_count_as_repeats():
    (X, y), repeats = planted(80), torch.arange(80) % 3 + torch.arange(80) % 5 // 3
    weighted = BTTDAHead().fit(X, y, sample_weight=repeats)
    repeated = BTTDAHead().fit(X.repeat_interleave(repeats, 0), y.repeat_interleave(repeats))
    torch.testing.assert_close(weighted.state_dict(), repeated.state_dict())


def test_groups_are_held_out_together():
    """Near copies of a trial would otherwise vouch for each other's random labels."""
    groups = torch.arange(200) // 5
    X, y = draw(40, *SHAPE)[groups] + 0.1 * draw(200, *SHAPE, seed=1), groups % 2
    together, apart = (BTTDAHead().fit(X, y, groups=g) for g in (groups, None))
    new = draw(500, *SHAPE, seed=2)
    assert together(new).diff().std() < apart(new).diff().std() / 3


@pytest.mark.parametrize(("shape", "drift"), [(SHAPE, 0), (SHAPE, 30), ((6, 4, 5), 0)], ids=str)
def test_a_loader_is_read_at_most_six_times_and_gives_the_model_of_its_arrays(shape, drift):
    X, y = planted(60)
    X = (X + drift * draw(60, 6, 1, seed=1)).view(-1, *shape)

    class Counting(DataLoader):
        passes = 0

        def __iter__(self):
            self.passes += 1
            return super().__iter__()

    head = BTTDAHead().fit(loader := Counting(TensorDataset(X, y), 16, shuffle=True))
    assert loader.passes <= 6
    torch.testing.assert_close(head(X), BTTDAHead().fit(X, y)(X), atol=1e-6, rtol=1e-6)


def test_the_patterns_and_the_error_are_those_of_the_centred_trials():
    X, y = planted(300, distance=4, signal=source(latency=4) + source(seed=12, latency=15))
    layer, data = BTTDALayer("auto").fit(X + 50, y), whiten(as_trials(X + 50, y))
    roots = torch.cat(
        [data.robust_weights[c.indices] for c in data.locator.read(data.trials)]
    ).sqrt()
    E = (X + 50 - data.mean) * roots[:, None, None]
    nmse = (E - layer.reconstruct(E)).square().sum() / E.square().sum()
    assert layer.blocks[-1].nmse == pytest.approx(float(nmse))
    # With rank 1, the best pattern is the leading singular pair of the regression on the core.
    core = layer.cores(E)[0].flatten()
    U, S, Vh = torch.linalg.svd(torch.tensordot(core, E, 1) / core.dot(core))
    best, (A_0, A_1) = S[0] * U[:, :1] @ Vh[:1], layer.blocks[0].patterns
    assert (A_0 @ A_1.T - best).norm() < 0.02 * best.norm()


HARD = {
    "two trials": lambda: (draw(2, 3, 8), [0, 1]),
    "a class of one trial": lambda: (draw(20, 3, 8), [0] * 10 + [1] * 9 + [2]),
    "no noise": lambda: (draw(2, 3, 8).repeat(10, 1, 1), [0, 1] * 10),
    "equal class means": lambda: (draw(10, 3, 8).repeat(2, 1, 1), [0] * 10 + [1] * 10),
    "binary": lambda: ((draw(30, 2) > 0).double(), [0, 1] * 15),
    "rank deficient": lambda: (draw(30, 1, 8).expand(-1, 4, -1), [0, 1] * 15),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degenerate_data_give_a_finite_model(case, dtype):
    X, y = HARD[case]()
    head = BTTDAHead().fit(X.to(dtype), y)
    assert all(tensor.isfinite().all() for tensor in head.state_dict().values())
    assert head(X).isfinite().all()
    if case == "no noise":
        assert head(X).argmax(1).tolist() == y


@pytest.mark.parametrize("value", [0.0, 0.1])
def test_trials_that_never_vary_are_refused(value):
    with pytest.raises(ValueError, match="X must vary between trials"):
        BTTDAHead().fit(torch.full((9, 3, 8), value), [0, 1, 1] * 3)
