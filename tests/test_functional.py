"""The paper's algorithms on plain tensors."""

import numpy as np
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import f_classif
from torch.autograd import gradcheck

from torch_bttda import BTTDALayer, HODALayer
from torch_bttda import functional as F


@pytest.fixture
def data(erp):
    return torch.from_numpy(erp.X), torch.from_numpy(erp.y)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_three_algorithms_give_the_layers_factors(data, dtype):
    X, y = data[0].to(dtype), data[1]
    (block,) = HODALayer(ranks=(2, 3), toeplitz=(-1,)).fit(X, y).blocks
    weights = F.hoda_backward(X, y, (2, 3), toeplitz=(-1,))
    torch.testing.assert_close(weights, list(block.weights))
    torch.testing.assert_close(F.hoda_forward(X, weights), list(block.patterns))

    layer = BTTDALayer(3, theta=0.4).fit(X, y)
    weights, patterns = F.bttda_fit(X, y, 3, theta=0.4)
    torch.testing.assert_close(weights, [list(block.weights) for block in layer.blocks])
    torch.testing.assert_close(F.bttda_cores(X, weights, patterns), layer.cores(X))


def test_at_order_one_the_patterns_are_ordinary_least_squares(data):
    X, U = data[0][:, 0], torch.randn(24, 3, generator=torch.manual_seed(0)).double()
    (A,) = F.hoda_forward(X, [U], tol=1e-10)
    np.testing.assert_allclose(A.T, np.linalg.lstsq(X @ U, X, rcond=None)[0], atol=1e-8)


def test_cores_follow_the_deflation_and_pass_gradcheck(data):
    X = data[0][:3, :3, :4].clone().requires_grad_()
    weights, patterns = F.bttda_fit(data[0][:, :3, :4], data[1], 2, ranks=(1, 2))
    factors = [f.requires_grad_() for block in (*weights, *patterns) for f in block]
    first, second = F.bttda_cores(X, weights, patterns)
    E = X - patterns[0][0] @ first @ patterns[0][1].T
    torch.testing.assert_close(second, weights[1][0].T @ E @ weights[1][1])
    assert gradcheck(
        lambda X, *f: tuple(F.bttda_cores(X, [f[:2], f[2:4]], [f[4:6], f[6:]])), (X, *factors)
    )


def test_fisher_ratio_is_anovas_f_for_balanced_classes():
    y = np.arange(60) % 3
    features = np.random.default_rng(0).normal(size=(60, 1)) + y[:, None]
    expected = f_classif(features, y)[0][0] * 2 / 57
    assert F.fisher_ratio(features, np.array(["a", "b", "c"])[y]) == pytest.approx(expected)
    tiny = torch.tensor(1e-25 * features).float()
    assert F.fisher_ratio(tiny, torch.tensor(5 * y)) == pytest.approx(expected, rel=1e-5)


def test_fisher_ratio_centres_on_the_plain_mean_of_the_class_means():
    features = torch.tensor([[-1.0], [0], [1], [3], [5]])
    assert F.fisher_ratio(features, [0, 0, 0, 1, 1]) == pytest.approx((3 * 4 + 2 * 4) / 4)


def test_fisher_ratio_passes_gradcheck_and_survives_poor_batches(data):
    G = data[0][:9, :2, :2].clone().requires_grad_()
    assert gradcheck(lambda G: F.fisher_ratio(G, torch.arange(9) % 2), G)
    for y in ([1] * 9, [0, 1], [0]):
        ratio = F.fisher_ratio(G[: len(y)], y)
        assert ratio == 0 and not torch.autograd.grad(ratio, G)[0].any()


def test_the_backward_fit_raises_the_ratio_above_that_of_random_weights(data):
    X, y = data
    fitted = F.hoda_backward(X, y, 1, shrinkage=0, tol=1e-6)
    torch.manual_seed(0)
    others = [[U + 0.05 * torch.randn_like(U) for U in fitted] for _ in range(20)]
    best, *rest = (F.fisher_ratio(F.bttda_cores(X, [U], [U])[0], y) for U in (fitted, *others))
    assert best > max(rest)


def test_bad_arguments_are_named(data):
    X, y = data
    weights, patterns = F.bttda_fit(X, y, 2, ranks=2)
    with pytest.raises(ValueError, match="weights must be a .* tensor for each mode"):
        F.hoda_forward(X, weights)
    with pytest.raises(ValueError, match=r"each mode of trials \(24, 6\)"):
        F.bttda_cores(X.mT, weights, patterns)
    with pytest.raises(ValueError, match="equally many"):
        F.bttda_cores(X, weights, patterns[:1])
    with pytest.raises(ValueError, match="rank of mode 0"):
        F.hoda_backward(X, y, 7)
    with pytest.raises(ValueError, match="one label per trial"):
        F.fisher_ratio(X, y[1:])
    with pytest.warns(ConvergenceWarning, match="1 sweeps"):
        F.hoda_backward(X, y, 1, max_iter=1)
