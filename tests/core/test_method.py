"""The mathematics, against formulas, scikit-learn and planted sources."""

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn.covariance import ledoit_wolf, oas
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import f_classif
from sklearn.model_selection import cross_val_score

from torch_bttda import (
    BTTDAClassifier,
    BTTDALayer,
    ERPNet,
    HODALayer,
    LDAHead,
    Standardize,
    fit_layers,
    simulate,
)

SHAPES = [(7,), (5, 6), (4, 3, 5), (3, 2, 4, 3), (2, 3, 2, 3, 2)]


def classes_in_noise(shape, n_classes=2, n_trials=150, seed=0):
    """Gaussian classes of unequal sizes, in noise that is correlated along every mode."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.arange(n_trials) % (n_classes + 1) % n_classes)
    X = rng.normal(size=(n_trials, *shape))
    for axis in range(1, X.ndim):
        X = X + 0.6 * np.roll(X, 1, axis)
    return X + 0.7 * rng.normal(size=(n_classes, *shape))[y], y


def arrays(factors):
    return [factor.detach().numpy() for factor in factors]


def project(X, factors, skip=None):
    for mode, U in enumerate(factors):
        if mode != skip:
            X = np.moveaxis(np.tensordot(X, U, (mode + 1, 0)), -1, mode + 1)
    return X


def fibres(X, mode):
    return np.moveaxis(X, mode + 1, -1).reshape(-1, X.shape[mode + 1])


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("shape", SHAPES)
def test_features_and_nmse_equal_an_explicit_deflation(shape, n_classes):
    X, y = classes_in_noise(shape, n_classes)
    layer = BTTDALayer(3, theta=0.3).fit(X, y)
    residual, features, errors = X, [], [1.0]
    for block in layer.blocks:
        core = project(residual, arrays(block.weights))
        residual = residual - project(core, [A.T for A in arrays(block.patterns)])
        features.append(core.reshape(len(X), -1))
        errors.append(np.sum(residual**2) / np.sum(X**2))
        assert block.nmse == pytest.approx(errors[-1], abs=1e-9)
        for U in arrays(block.weights):
            np.testing.assert_allclose(U.T @ U, np.eye(U.shape[1]), atol=1e-12)
    np.testing.assert_allclose(layer(torch.tensor(X)), np.hstack(features), atol=1e-10)
    np.testing.assert_allclose(layer.reconstruct(torch.tensor(X)), X - residual, atol=1e-10)
    assert np.all(np.diff(errors) < 0)


@pytest.mark.parametrize("toeplitz", [(), (-1,)])
@pytest.mark.parametrize("shrinkage", [0.0, 0.3, "lw", "oas"])
def test_weights_are_a_fixed_point_of_the_trace_ratio_step(shrinkage, toeplitz):
    X, y = classes_in_noise((5, 6), n_classes=3)
    layer = HODALayer(ranks=2, shrinkage=shrinkage, toeplitz=toeplitz, tol=1e-9, max_iter=2000)
    weights = arrays(layer.fit(X, y).blocks[0].weights)
    for mode, U in enumerate(weights):
        partial = project(X, weights, skip=mode)
        means = np.stack([partial[y == c].mean(0) for c in range(3)])
        noise = fibres(partial - means[y], mode)
        signal = fibres((means - means.mean(0))[y], mode)
        Sw, Sb = noise.T @ noise, signal.T @ signal
        estimate = {"lw": ledoit_wolf, "oas": oas}.get(shrinkage)
        weight = estimate(noise, assume_centered=True)[1] if estimate else shrinkage
        if toeplitz and mode == 1:
            Sw = scipy.linalg.toeplitz([np.diagonal(Sw, lag).mean() for lag in range(6)])
        Sw = (1 - weight) * Sw + weight * np.trace(Sw) / len(Sw) * np.eye(len(Sw))
        phi = np.trace(U.T @ Sb @ U) / np.trace(U.T @ Sw @ U)
        leading = np.linalg.eigh(Sb - phi * Sw)[1][:, -2:]
        assert scipy.linalg.subspace_angles(U, leading).max() < 1e-5


def test_order_one_is_fishers_discriminant():
    X, y = classes_in_noise((7,))
    layer = HODALayer(ranks=1, shrinkage=0.0, tol=1e-9).fit(X, y)
    fisher = LinearDiscriminantAnalysis().fit(X, y).coef_.T
    assert scipy.linalg.subspace_angles(*arrays(layer.blocks[0].weights), fisher)[0] < 1e-5


def test_patterns_solve_least_squares():
    X, y = classes_in_noise((4, 3, 5))
    block = HODALayer(ranks=2, tol=1e-9, max_iter=2000).fit(X, y).blocks[0]
    core, patterns = project(X, arrays(block.weights)), arrays(block.patterns)
    for mode, A in enumerate(patterns):
        design = fibres(project(core, [B.T for B in patterns], skip=mode), mode)
        expected = np.linalg.lstsq(design, fibres(X, mode), rcond=None)[0]
        np.testing.assert_allclose(A.T, expected, atol=1e-6)


def test_a_planted_pattern_is_recovered():
    data = simulate.erp(1000, 12, 32, amplitude=0.0, target_share=0.5)
    truth = simulate.erp(2, 12, 32, amplitude=40.0)
    planted = truth.patterns[0], truth.courses[0]
    X = data.X + (data.y - 0.5)[:, None, None] * np.outer(*planted)
    block = HODALayer(ranks=1).fit(X, data.y).blocks[0]
    for A, source in zip(arrays(block.patterns), planted, strict=True):
        assert scipy.linalg.subspace_angles(A, source[:, None])[0] < 0.25


@pytest.mark.parametrize("theta", [0.0, 0.3, 0.6, 0.9])
def test_theta_picks_the_smallest_sufficient_ranks_of_each_residual(theta):
    X, y = classes_in_noise((5, 8))
    first = BTTDALayer(1, theta).fit(X, y).reconstruct(torch.tensor(X)).numpy()
    blocks = BTTDALayer(2, theta).fit(X, y).blocks
    for block, residual in zip(blocks, [X, X - first], strict=True):
        for mode, rank in enumerate(block.ranks):
            energy = np.linalg.svd(fibres(residual, mode), compute_uv=False) ** 2
            assert rank == 1 + np.argmax(energy.cumsum() / energy.sum() > theta)


@pytest.mark.parametrize(
    ("ranks", "expected"),
    [(2, [(2, 2)] * 2), ([1, 3], [(1, 3)] * 2), ([[2, 1], (1, 4)], [(2, 1), (1, 4)])],
)
def test_ranks_can_be_given_outright(ranks, expected):
    layer = BTTDALayer(2, ranks=ranks).fit(*classes_in_noise((5, 6)))
    assert [block.ranks for block in layer.blocks] == expected


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.parametrize("shape", SHAPES[:3])
def test_one_full_rank_block_reconstructs_exactly_and_ends_the_fit(shape, dtype, error):
    X, y = classes_in_noise(shape)
    X = torch.tensor(X.astype(dtype))
    for layer in (BTTDALayer(4, theta=1).fit(X, y), BTTDALayer(4, ranks=shape).fit(X, y)):
        (block,) = layer.blocks
        assert block.ranks == shape and block.converged and block.nmse < error
        np.testing.assert_allclose(layer.reconstruct(X), X, atol=error)


def test_the_fit_stops_when_nothing_is_left():
    layer = BTTDALayer(20, ranks=1).fit(*classes_in_noise((4,)))
    assert len(layer.blocks) == 4
    assert layer.blocks[-1].nmse < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_training_nmse_never_rises(erp, dtype):
    layer = BTTDALayer(16, theta=0.5, toeplitz=(-1,)).fit(erp.X.astype(dtype), erp.y)
    assert np.all(np.diff([1.0] + [block.nmse for block in layer.blocks]) <= 0)


def test_the_same_data_give_the_same_model_and_use_no_random_numbers(erp):
    before = torch.get_rng_state()
    first = BTTDALayer(3, theta=0.5).fit(erp.X, erp.y).state_dict()
    assert torch.equal(torch.get_rng_state(), before)
    torch.rand(3)
    second = BTTDALayer(3, theta=0.5).fit(erp.X.copy(), erp.y).state_dict()
    torch.testing.assert_close(first, second, rtol=0, atol=1e-12)
    mirrored = BTTDALayer(3, theta=0.5).fit(-erp.X[::-1], erp.y[::-1]).state_dict()
    torch.testing.assert_close(first, mirrored, rtol=0, atol=1e-7)


def test_float32_finds_the_float64_model(erp):
    X = torch.tensor(erp.X)
    double, single = (BTTDALayer(3, ranks=1).fit(data, erp.y)(X) for data in (X, X.float()))
    assert (double - single).norm() < 0.01 * double.norm()


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("whiten", [True, False])
@pytest.mark.parametrize("n_features", [12, 80])
def test_the_head_matches_scikit_learn(n_features, whiten, n_classes):
    X, y = classes_in_noise((n_features,), n_classes, n_trials=160)
    X = X * np.linspace(1, 3, n_features) + 5
    train, test = X[:60], X[60:]
    head = LDAHead(whiten=whiten).fit(train, y[:60])
    found = head(torch.tensor(test)).log_softmax(1)
    if whiten:
        pca = PCA(min(n_features, 59), whiten=True).fit(train)
        kept = f_classif(pca.transform(train), y[:60])[0] > 1
        train, test = pca.transform(train)[:, kept], pca.transform(test)[:, kept]
    lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(train, y[:60])
    np.testing.assert_allclose(found.exp(), lda.predict_proba(test), atol=1e-6)


def test_collinear_features_add_nothing_to_the_head():
    X, y = classes_in_noise((6,))
    embedding = np.linalg.qr(np.random.default_rng(1).normal(size=(40, 6)))[0].T
    plain, collinear = (LDAHead().fit(F, y)(torch.tensor(F)) for F in (X, X @ embedding))
    torch.testing.assert_close(collinear, plain)


def test_shuffled_labels_score_at_chance_and_true_ones_do_not():
    data = simulate.erp(800, 6, 24, amplitude=20.0, target_share=0.5)
    shuffled = np.random.default_rng(0).permutation(data.y)
    chance, real = (
        cross_val_score(BTTDAClassifier(theta=0.5), data.X, y, cv=3, scoring="roc_auc").mean()
        for y in (shuffled, data.y)
    )
    assert abs(chance - 0.5) < 0.07 and real > 0.9


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((5,), 0), ((4, 9), (0, 2)), ((3, 4, 9), (0, 3)), ((4, 9, 1), (0, 2)), ((1, 9), 0)],
)
def test_standardize_is_a_z_score(shape, axes):
    X, y = classes_in_noise(shape)
    X = 3 * X + 7
    expected = (X - X.mean(axes, keepdims=True)) / X.std(axes, keepdims=True)
    for layer in (Standardize().fit(X, y), Standardize().fit(X)):
        np.testing.assert_allclose(layer(torch.tensor(X)), expected, atol=1e-12)


def test_standardize_is_a_z_score_on_spectrograms_and_on_class_offsets(erp):
    imagery = simulate.motor_imagery(40, 4)
    windows = np.lib.stride_tricks.sliding_window_view(imagery.X, 64, -1)[:, :, ::16]
    power = np.log(np.abs(np.fft.rfft(windows)[..., 4:17])).swapaxes(-1, -2)
    for X, y in [(power, imagery.y), (erp.X + 100 * erp.y[:, None, None], erp.y)]:
        expected = (X - X.mean((0, -1), keepdims=True)) / X.std((0, -1), keepdims=True)
        np.testing.assert_allclose(Standardize().fit(X, y)(torch.tensor(X)), expected, atol=1e-12)


def test_standardize_scales_drift_down_and_keeps_the_waveforms(erp):
    offsets = 1e4 * np.random.default_rng(0).normal(size=(300, 6, 1))
    X = torch.tensor(erp.X + offsets)
    Z = Standardize().fit(X, erp.y)(X).numpy()
    np.testing.assert_allclose(Z.std((0, 2)), 1)
    assert Z.mean(2).var() < 0.05
    assert np.corrcoef(Z[:, 0].mean(1), offsets[:, 0, 0])[0, 1] > 0.99
    assert np.corrcoef(Z[0, 0], erp.X[0, 0])[0, 1] == pytest.approx(1)


def with_a_noisy_edge(X):
    return X * np.r_[30.0, np.ones(X.shape[-1] - 1)]


@pytest.mark.parametrize("fixed_shape", [False, True])
def test_a_block_reports_the_modes_in_which_it_dropped_toeplitz(fixed_shape):
    X, y = classes_in_noise((5, 6))
    options = {"ranks": 1, "shrinkage": 0.1, "tol": 1e-8, "max_iter": 1000}
    layer = HODALayer(toeplitz=(0, -1), input_shape=(5, 6) if fixed_shape else None, **options)
    assert layer.fit(X, y).blocks[0].dropped_toeplitz == ()
    X = with_a_noisy_edge(X)
    assert layer.fit(X, y).blocks[0].dropped_toeplitz == (1,)
    without = HODALayer(toeplitz=(0,), **options).fit(X, y).blocks[0]
    assert without.dropped_toeplitz == ()
    torch.testing.assert_close(
        list(layer.blocks[0].weights), list(without.weights), check_dtype=False
    )


def test_the_report_is_saved_and_is_unknown_for_earlier_formats():
    X, y = classes_in_noise((5, 6))
    layer = BTTDALayer(1, ranks=1, toeplitz=(-1,), input_shape=(5, 6))
    assert layer.blocks[0].dropped_toeplitz is None
    state = BTTDALayer(1, ranks=1, toeplitz=(-1,)).fit(with_a_noisy_edge(X), y).state_dict()
    layer.load_state_dict(state)
    assert layer.blocks[0].dropped_toeplitz == (1,)
    del state["blocks.0.nonstationary"]
    layer.load_state_dict(state | {"format_version": torch.tensor(2)})
    assert layer.blocks[0].dropped_toeplitz is None
    layer.fit(with_a_noisy_edge(X), y).reset_parameters()
    assert layer.blocks[0].dropped_toeplitz is None


def test_blocks_inside_estimators_and_networks_report_too(erp):
    classifier = BTTDAClassifier(n_blocks=1, toeplitz=(-1,)).fit(with_a_noisy_edge(erp.X), erp.y)
    assert classifier.module_[1].blocks[0].dropped_toeplitz == (1,)
    net = ERPNet(erp.sfreq).fit(erp.X, erp.y)
    assert {block.dropped_toeplitz for block in net.power[1].blocks} == {()}


def test_a_failed_fit_leaves_the_report_of_the_fit_before_it():
    class Failing(LDAHead):
        def fit_state(self, trials):
            raise RuntimeError("no head")

    X, y = classes_in_noise((5, 6))
    layer = BTTDALayer(1, ranks=1, toeplitz=(-1,), input_shape=(5, 6))
    with pytest.raises(RuntimeError, match="no head"):
        fit_layers(torch.nn.Sequential(layer, Failing()), with_a_noisy_edge(X), y)
    assert not layer.is_fitted and layer.blocks[0].dropped_toeplitz is None
