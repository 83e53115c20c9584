"""Random orders, shapes, ranks, classes, types and scales."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_bttda import BTTDA, BTTDAClassifier, BTTDAClassifierCV, BTTDALayer

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)

FLAWS = {
    "none": lambda X, y: X,
    "dead": lambda X, y: np.concatenate([X[:, :1] * 0 + 3, X], 1),
    "referenced": lambda X, y: np.concatenate([X, -X.sum(1, keepdims=True)], 1),
    "repeated": lambda X, y: np.repeat(X, 2, -1),
    "noiseless": lambda X, y: X[np.unique(y, return_index=True)[1]][y],
    "equal means": lambda X, y: X - np.stack([X[y == c].mean(0) for c in np.unique(y)])[y],
    "one outlier": lambda X, y: np.concatenate([1e6 * X[:1], X[1:]]),
    "offset": lambda X, y: X + 1e3,
    "drift": lambda X, y: X + 1e3 * X[..., :1],
    "two values": lambda X, y: np.sign(X - X.mean(0)),
}


class Problem(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    options: dict


@st.composite
def problems(draw, *, hostile):
    """Hostile problems are tiny and degenerate; the others have one best answer."""
    shape = draw(st.lists(st.integers(1, 4), min_size=1, max_size=5 if hostile else 3))
    n_classes = draw(st.integers(2, 5))
    n_trials = n_classes + draw(st.integers(1, 20) if hostile else st.integers(80, 120))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    y = rng.permutation(np.arange(n_trials) % n_classes)
    X = rng.normal(size=(n_trials, *shape)) + 0.5 * rng.normal(size=(n_classes, *shape))[y]
    X = FLAWS[draw(st.sampled_from(list(FLAWS) if hostile else ["none", "dead"]))](X, y)
    if hostile:
        dtype = draw(st.sampled_from(["f8", "f4", ">f4", "i8"]))
        X = (X * (1e3 if dtype == "i8" else 10.0 ** draw(st.integers(-25, 25)))).astype(dtype)
    ranks = st.tuples(*(st.integers(1, size) for size in X.shape[1:]))
    sizes = st.fixed_dictionaries({"ranks": ranks})
    options = draw(sizes | st.fixed_dictionaries({"theta": st.sampled_from([0, 0.35, 0.85, 1])}))
    options["n_blocks"] = draw(st.integers(1, 6 if hostile else 2))
    options["shrinkage"] = draw(st.sampled_from(["lw", "oas", 0.2, *([0, 1] if hostile else [])]))
    options["toeplitz"] = draw(st.sampled_from([(), (-1,), (0, -1)]))
    return Problem(X, y, {**options, "max_iter": 20})


@settings(seeded, max_examples=100)
@given(problems(hostile=True), st.booleans())
def test_no_nan_and_no_library_error(problem, whiten):
    X, y, options = problem
    probabilities = BTTDAClassifier(**options, whiten=whiten).fit(X, y).predict_proba(X)
    np.testing.assert_allclose(probabilities.sum(1), 1)
    transformer = BTTDA(**options).fit(X, y)
    assert np.isfinite(transformer.inverse_transform(transformer.transform(X))).all()
    errors = [1.0] + [block.nmse for block in transformer.module_.blocks]
    assert np.all(np.diff(errors) < 1e-5)


@settings(seeded, max_examples=20)
@given(problems(hostile=True), st.booleans())
def test_the_search_gives_no_nan(problem, whiten):
    X, y, options = problem
    shared = {name: options[name] for name in ("shrinkage", "toeplitz", "max_iter")}
    fold = [(np.arange(len(y)),) * 2]
    search = BTTDAClassifierCV(thetas=[0, 0.6, 1], max_blocks=3, cv=fold, whiten=whiten, **shared)
    assert np.isfinite(search.fit(X, y).cv_results_["mean_test_score"]).all()


def probabilities(X, y, options, test):
    return BTTDAClassifier(**options).fit(X, y).predict_proba(test)


@seeded
@given(problems(hostile=False))
def test_trial_order_does_not_matter(problem):
    X, y, options = problem
    order = np.random.default_rng(0).permutation(len(y))
    expected = probabilities(X, y, options, X)
    np.testing.assert_allclose(probabilities(X[order], y[order], options, X), expected, atol=1e-4)


@seeded
@given(problems(hostile=False), st.permutations(["a", "B", "ü", "10", "9"]))
def test_label_names_do_not_matter(problem, names):
    X, y, options = problem
    names = np.array(names[: y.max() + 1])
    expected = probabilities(X, y, options, X)[:, names.argsort()]
    np.testing.assert_allclose(probabilities(X, names[y], options, X), expected, atol=1e-4)


@seeded
@given(problems(hostile=False), st.lists(st.integers(-15, 9), min_size=5, max_size=5))
def test_units_do_not_matter(problem, exponents):
    X, y, options = problem
    units = 10.0 ** np.resize(exponents, X.shape[1])
    converted = (X.T * units[:, None]).T
    expected = probabilities(X, y, options, X)
    np.testing.assert_allclose(probabilities(converted, y, options, converted), expected, atol=1e-4)
    plain, scaled = (BTTDALayer(**options).fit(X * unit, y) for unit in (1, units[0]))
    rebuilt = plain.reconstruct(torch.tensor(X))
    np.testing.assert_allclose(scaled.reconstruct(torch.tensor(X)), rebuilt, atol=1e-4)


def test_single_and_double_precision_find_the_same_late_blocks():
    # Noise of very unequal variances needs little shrinkage, so that any ridge would show.
    generator = torch.Generator().manual_seed(0)
    X, y = torch.randn(400, 24, 6, 10, generator=generator), torch.arange(400) % 2
    mixing = torch.linalg.qr(torch.randn(24, 24, generator=generator)).Q * torch.logspace(0, -2, 24)
    X = torch.einsum("dc,ncft->ndft", mixing, X + 0.1 * y.view(-1, 1, 1, 1) * X[0])
    single, double = (BTTDALayer(6, ranks=1).fit(Z, y)(Z).double() for Z in (X, X.double()))
    assert ((single - double).norm(dim=0) / double.norm(dim=0)).max() < 3e-4
