"""The solver against `examples/from_scratch.py`, which shares no code with it."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import BTTDALayer
from torch_bttda import functional as F
from torch_bttda.core import hoda_backward, hoda_forward, scatter
from torch_bttda.core.bttda import bttda
from torch_bttda.core.settings import Settings
from torch_bttda.io.reading import as_trials

EXAMPLE = Path(__file__).parents[2] / "examples" / "from_scratch.py"
oracle = SimpleNamespace(**runpy.run_path(str(EXAMPLE)))
TIGHT = {"tol": 1e-8, "max_iter": 1000}


def make(shape, n_classes=3, n_trials=120):
    """Classes of unequal sizes, in noise that is correlated along every mode."""
    generator = torch.Generator().manual_seed(0)
    y = torch.arange(n_trials) % (n_classes + 1) % n_classes
    X = torch.randn(n_trials, *shape, generator=generator, dtype=torch.float64)
    for axis in range(1, X.ndim):
        X = X + 0.6 * X.roll(1, axis)
    return X + torch.randn(n_classes, *shape, generator=generator, dtype=torch.float64)[y], y


def assert_same_factors(weights, patterns, U, A):
    """A filter and its pattern may change sign together."""
    for ours, our_pattern, U_k, A_k in zip(weights, patterns, U, A, strict=True):
        signs = (ours * U_k).sum(0).sign()
        torch.testing.assert_close(ours * signs, U_k, atol=1e-5, rtol=0)
        torch.testing.assert_close(our_pattern * signs, A_k, atol=1e-5, rtol=0)


@pytest.mark.parametrize("sums", ["moments", "passes", "forward by passes"])
@pytest.mark.parametrize(
    ("shape", "n_classes", "theta"),
    [
        ((5, 6), 2, 0.0),
        ((5, 6), 3, 0.5),
        ((4, 3, 6), 3, 0.4),
        ((3, 4, 3, 4), 2, 0.0),
    ],
)
def test_a_layer_finds_the_blocks_of_the_plain_algorithms(
    monkeypatch, shape, n_classes, theta, sums
):
    monkeypatch.setattr(scatter, "_moments_are_cheaper", lambda *_: sums == "moments")
    if sums == "forward by passes":
        monkeypatch.setattr(hoda_forward, "MAX_MOMENTS", 0)
    X, y = make(shape, n_classes)
    layer = BTTDALayer(3, theta, shrinkage=0.2, **TIGHT).fit(X, y)
    expected = oracle.bttda(X, y, 3, theta, alpha=0.2)
    for block, core, (U, A, G) in zip(layer.blocks, layer.cores(X), expected, strict=True):
        assert_same_factors(block.weights, block.patterns, U, A)
        torch.testing.assert_close(core.abs(), G.abs(), atol=1e-4, rtol=0)


def test_at_order_one_later_blocks_leave_out_the_directions_that_earlier_ones_emptied():
    X, y = make((7,), n_classes=2)
    first, second = BTTDALayer(2, 0.0, shrinkage=0.1, **TIGHT).fit(X, y).blocks
    ((U, A, _),) = oracle.bttda(X, y, 1, 0.0)
    assert_same_factors(first.weights, first.patterns, U, A)
    assert abs(second.weights[0].T @ U[0]) < 1e-6


@pytest.mark.parametrize("n_sweeps", [1, 2, 5])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_every_sweep_is_the_papers_and_not_only_the_last(monkeypatch, n_sweeps):
    # At order 3 and low ranks, passes reuse a mode product from one update to the next.
    monkeypatch.setattr(scatter, "_moments_are_cheaper", lambda *_: False)
    monkeypatch.setattr(hoda_forward, "MAX_MOMENTS", 0)
    X, y = make((6, 7, 9))
    U = oracle.hoda_backward(X, y, (2, 1, 2), alpha=0.3, I_max=n_sweeps)
    weights = F.hoda_backward(X, y, (2, 1, 2), shrinkage=0.3, tol=0, max_iter=n_sweeps)
    patterns = F.hoda_forward(X, weights, tol=0, max_iter=n_sweeps)
    assert_same_factors(weights, patterns, U, oracle.hoda_forward(X, U, I_max=n_sweeps))


@pytest.mark.parametrize("shape", [(5, 6), (3, 4, 5)])
def test_the_direct_step_for_rank_one_ends_where_the_papers_does(monkeypatch, shape):
    monkeypatch.setattr(hoda_backward, "TIGHT_TOL", 0)
    X, y = make(shape, n_classes=2)
    (block,) = BTTDALayer(1, ranks=1, shrinkage=0.1, **TIGHT).fit(X, y).blocks
    ((U, A, _),) = oracle.bttda(X, y, 1, 0.0)
    assert_same_factors(block.weights, block.patterns, U, A)


@pytest.mark.parametrize("is_rereferenced", [False, True])
def test_at_order_one_the_direct_step_is_fishers_discriminant(is_rereferenced):
    X, y = make((7,), n_classes=2)
    X = X - is_rereferenced * X.mean(1, keepdim=True)
    means = torch.stack([X[y == c].mean(0) for c in (0, 1)])
    fisher = torch.linalg.pinv(oracle.scatter(X - means[y], 0), rtol=1e-10) @ (means[1] - means[0])
    (block,) = BTTDALayer(1, ranks=1, shrinkage=0).fit(X, y).blocks
    assert block.n_sweeps == 2  # the second only finds that nothing moves
    assert abs(fisher @ block.weights[0]) / fisher.norm() == pytest.approx(1, abs=1e-10)


def test_the_direct_step_gives_a_unit_vector_if_the_class_means_are_equal():
    X = make((5, 6))[0].round()
    layer = BTTDALayer(2, ranks=1).fit(torch.cat([X, X]), [0] * len(X) + [1] * len(X))
    norms = [float(U.norm()) for block in layer.blocks for U in block.weights]
    assert norms == pytest.approx([1] * 4)


def test_a_shuffling_loader_finds_them_too(monkeypatch):
    monkeypatch.setattr(scatter, "MAX_MOMENTS", 0)
    monkeypatch.setattr(hoda_forward, "MAX_MOMENTS", 0)
    X, y = make((5, 6))
    loader = DataLoader(TensorDataset(X, y), 64, shuffle=True)
    layer = BTTDALayer(2, 0.0, shrinkage=0.1, **TIGHT).fit(loader)
    for block, (U, A, _) in zip(layer.blocks, oracle.bttda(X, y, 2, 0.0), strict=True):
        assert_same_factors(block.weights, block.patterns, U, A)


def test_so_does_each_problem_of_a_batched_search():
    X, y = make((5, 6))
    sets, thetas = [(X, y), (X[:80], y[:80])], [0.0, 0.1, 0.4, 0.6]
    fits = bttda([as_trials(*part) for part in sets], thetas, Settings(2, shrinkage=0.1, **TIGHT))
    found = {(fit.source, theta): fit.blocks for fit in fits for theta in fit.thetas}
    assert len(found) == len(sets) * len(thetas)
    for (source, theta), blocks in found.items():
        for block, (U, A, _) in zip(blocks, oracle.bttda(*sets[source], 2, theta), strict=True):
            assert_same_factors(block.weights, block.patterns, U, A)


def test_the_example_runs_and_agrees_with_the_layer(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) < 1e-3
