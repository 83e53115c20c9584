"""Every way to get the sums leads to the same model, alone or in a batch."""

import numpy as np
import pytest
import torch
from sklearn.covariance import ledoit_wolf_shrinkage
from sklearn.covariance import oas as sklearn_oas
from torch.overrides import TorchFunctionMode

from torch_bttda import BTTDALayer, simulate
from torch_bttda.core import batch, hoda_forward, regularization, scatter
from torch_bttda.core.bttda import bttda, fit_blocks
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import gram
from torch_bttda.data import devices
from torch_bttda.io.reading import as_trials


def make(shape, n_classes=3, n_trials=150):
    rng = np.random.default_rng(0)
    y = np.arange(n_trials) % n_classes
    X = rng.standard_t(5, (n_trials, *shape)) * rng.uniform(0.5, 2, shape)
    return torch.from_numpy(X + rng.normal(size=(n_classes, *shape))[y] + 1), y


def force(monkeypatch, strategy):
    monkeypatch.setattr(
        scatter, "_moments_are_cheaper", lambda *_: strategy is scatter.SecondMoments
    )


def fit_with(monkeypatch, strategy, X, y, **options):
    force(monkeypatch, strategy)
    return BTTDALayer(3, **options).fit(X, y)


def assert_same_model(layer, other):
    for name, tensor in layer.state_dict().items():
        torch.testing.assert_close(other.state_dict()[name], tensor, rtol=1e-7, atol=1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(7,), (5, 9), (3, 4, 5), (2, 3, 1, 4)])
@pytest.mark.parametrize(
    "options",
    [{"theta": 0}, {"theta": 0.5, "toeplitz": (-1,)}, {"theta": 0.4, "tol": 1e-5, "max_iter": 20}],
)
def test_second_moments_and_passes_agree(monkeypatch, shape, options):
    X, y = make(shape)
    cached = fit_with(monkeypatch, scatter.SecondMoments, X, y, **options)
    assert_same_model(cached, fit_with(monkeypatch, scatter.WithinClassStatistics, X, y, **options))


def test_forward_fit_by_passes_agrees_with_the_one_from_products(monkeypatch):
    X, y = make((3, 4, 5))
    expected = BTTDALayer(3, theta=0.6).fit(X, y)
    monkeypatch.setattr(hoda_forward, "MAX_MOMENTS", 0)
    assert_same_model(expected, BTTDALayer(3, theta=0.6).fit(X, y))


@pytest.mark.parametrize("strategy", [scatter.WithinClassStatistics, scatter.SecondMoments])
@pytest.mark.parametrize("size", [1, 3, 17])  # small chunks are joined again
def test_chunk_size_changes_nothing(monkeypatch, strategy, size):
    X, y = make((5, 9))
    whole = fit_with(monkeypatch, strategy, X, y, theta=0.5)
    monkeypatch.setattr(devices, "HOST_CHUNK", 45 * size)
    assert_same_model(whole, fit_with(monkeypatch, strategy, X, y, theta=0.5))


@pytest.mark.parametrize(
    ("shape", "strategy"),
    [((8, 20), scatter.SecondMoments), ((64, 48), scatter.WithinClassStatistics)],
)
def test_strategy_follows_the_sizes(shape, strategy):
    assert scatter.statistics_type(as_trials(*make(shape)), 4) is strategy


def test_passes_do_not_grow_with_the_blocks_when_moments_are_cached():
    class Counted(list):
        passes = 0

        def __iter__(self):
            self.passes += 1
            return super().__iter__()

    data = simulate.erp(200, 4, 12)
    passes = []
    for n_blocks in (2, 8):
        batches = Counted([(data.X, data.y)])
        BTTDALayer(n_blocks).fit(batches)
        passes.append(batches.passes)
    assert passes[0] == passes[1] <= 9


def test_shrinkage_weights_are_scikit_learns():
    Z = make((6,))[0]
    S = Z.T @ Z
    trace, norm2, fourth = S.trace(), S.square().sum(), Z.square().sum(1).square().sum()
    expected = ledoit_wolf_shrinkage(Z.numpy(), assume_centered=True)
    n, size = Z.new_tensor(Z.shape)
    assert regularization.ledoit_wolf(trace, norm2, fourth, n, size) == pytest.approx(expected)
    expected = sklearn_oas(Z.numpy(), assume_centered=True)[1]
    assert regularization.oas(trace, norm2, n, size) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(401, 7), (800, 3), (2, 150, 7)])
def test_a_gram_matrix_in_strips_is_the_plain_product(shape):
    X = make(shape[1:], n_trials=shape[0])[0]
    torch.testing.assert_close(gram(X), X @ X.mT)


def test_a_small_fit_gives_the_threads_back(erp):
    torch.set_num_threads(2)
    try:
        BTTDALayer(2).fit(erp.X, erp.y)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("strategy", [scatter.WithinClassStatistics, scatter.SecondMoments])
def test_branches_of_a_search_do_not_disturb_each_other(monkeypatch, strategy):
    force(monkeypatch, strategy)
    source = as_trials(*make((5, 9)))
    thetas = [step / 20 for step in range(20)]
    paths = bttda([source], thetas, Settings(4))
    assert sorted(theta for path in paths for theta in path.thetas) == thetas
    for _, group, blocks in paths:
        (alone,) = fit_blocks([source], Settings(4, theta=group[-1]))
        assert [block.nmse for block in blocks] == pytest.approx([block.nmse for block in alone])


@pytest.mark.parametrize("strategy", [scatter.WithinClassStatistics, scatter.SecondMoments])
@pytest.mark.parametrize("shape", [(7,), (5, 9), (3, 4, 5)])
@pytest.mark.parametrize(("by_passes", "n_classes"), [(False, 2), (False, 3), (True, 3)])
def test_each_problem_of_a_batch_ends_as_it_would_alone(
    monkeypatch, strategy, shape, by_passes, n_classes
):
    force(monkeypatch, strategy)
    # Converged problems are either skipped, or computed along with the others and dropped.
    monkeypatch.setattr(batch, "HOST_OVERHEAD", 2**30 if n_classes == 2 else 0)
    # Two classes bring in the direct step, but leave some directions to a faint tiebreak.
    tolerance = 1e-4 if n_classes == 2 else 1e-6
    monkeypatch.setattr(hoda_forward, "MAX_MOMENTS", 0 if by_passes else 2**24)
    X, y = make(shape, n_classes)
    edges = X.clone()
    edges[..., 0] *= 30  # refutes Toeplitz
    # Other sizes, units and ranks, and data of lower rank, so that all masks are at work.
    parts = [(X, y), (1e-6 * X[:80], y[:80]), (X - X.mean(1, keepdim=True), y), (edges, y)]
    sources, options = [as_trials(*part) for part in parts], {"toeplitz": (-1,), "tol": 0.02}
    sources.append(as_trials(X[:100], y[:100], sample_weight=1 + np.arange(100) % 4))
    for source, thetas, blocks in bttda(sources, [0, 0.6, 0.95, 1], Settings(3, **options)):
        (alone,) = fit_blocks([sources[source]], Settings(3, thetas[0], **options))
        torch.testing.assert_close(blocks, alone, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("capacity", [1, 3])
def test_a_search_that_exceeds_one_batch_finds_the_same_blocks(monkeypatch, capacity):
    X, y = make((3, 4, 9))
    sources, thetas = [as_trials(X, y), as_trials(X[:90], y[:90])], [n / 10 for n in range(11)]

    def search():
        fits = bttda(sources, thetas, Settings(4))
        return {(fit.source, theta): fit.blocks for fit in fits for theta in fit.thetas}

    force(monkeypatch, scatter.WithinClassStatistics)
    expected = search()
    monkeypatch.setattr(scatter.WithinClassStatistics, "batch_capacity", lambda *_: capacity)
    torch.testing.assert_close(search(), expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("strategy", [scatter.WithinClassStatistics, scatter.SecondMoments])
def test_a_batch_takes_no_more_products_than_one_of_its_problems(monkeypatch, strategy):
    class Products(TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.count += function.__name__ in ("bmm", "mm", "mv", "matmul", "linalg_eigh")
            return function(*args, **(kwargs or {}))

    force(monkeypatch, strategy)
    source, counts = as_trials(*make((5, 9))), []
    for size in (1, 12):
        with Products() as products:
            fit_blocks([source] * size, Settings(2, theta=0.5))
        counts.append(products.count)
    assert 50 < counts[1] <= counts[0]
