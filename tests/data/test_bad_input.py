"""What is refused gets an error with the rule and the offending value."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from processes import run_in_new_process
from sklearn.exceptions import ConvergenceWarning
from torch import nn
from torch.utils.data import TensorDataset

from torch_bttda import (
    BTTDA,
    BTTDAClassifier,
    BTTDAClassifierCV,
    BTTDALayer,
    HODALayer,
    LDAHead,
    Standardize,
    fit_layers,
)

FITS = {
    "layer": lambda X, y: BTTDALayer().fit(X, y),
    "model": lambda X, y: fit_layers(nn.Sequential(Standardize(), BTTDALayer(), LDAHead()), X, y),
    "transformer": lambda X, y: BTTDA().fit(X, y).transform,
    "classifier": lambda X, y: BTTDAClassifier().fit(X, y).predict,
    "search": lambda X, y: BTTDAClassifierCV(thetas=[0], max_blocks=1, cv=2).fit(X, y).predict,
}


@pytest.fixture(params=FITS)
def fit(request):
    """Fits through one of the ways in, and returns what applies the result."""
    return FITS[request.param]


def put(array, index, value, dtype=None):
    array = np.array(array, dtype=dtype)
    array[index] = value
    return array


BAD_TRIALS = {
    "NaN": (lambda X: put(X, (7, 2, 5), np.nan), r"trial 7 has NaN at index \(2, 5\)"),
    "infinity": (lambda X: put(X, (9, 0, 1), -np.inf), r"trial 9 has infinity .*\(0, 1\)"),
    "None": (lambda X: put(X, (3, 1, 1), None, object), "trial 3 has NaN"),
    "pandas NA": (lambda X: put(X, (3, 1, 1), pd.NA, object), "trial 3 has NaN"),
    "masked": (lambda X: np.ma.masked_equal(put(X, (4, 1, 2), 0), 0), r"trial 4 .*\(1, 2\)"),
    "unequal": (lambda X: [*X[:-1], X[-1, :, 1:]], r"\(6, 24\) and trial 299 has \(6, 23\)"),
    "ragged": (lambda X: [*X[:-1], [*X[0, 1:], X[0, 0, 1:]]], "trial 299 differ in length"),
    "complex": (lambda X: X + 1j, "Complex data"),
    "complex tensor": (lambda X: torch.tensor(X + 1j), "Complex data"),
    "complex objects": (lambda X: (X + 1j).astype(object), "(?i)complex"),
    "text": (lambda X: X.astype("U3"), "real numbers"),
    "sparse": (lambda X: scipy.sparse.csr_array(X[:, 0]), "sparse"),
    "a vector": (lambda X: X[:, 0, 0], r"shape \(trials, D1, ..., DK\), got \(300,\)"),
    "an empty mode": (lambda X: X[:, :0], r"\(300, 0, 24\)"),
    "a path": (lambda X: "recording.npz", "array of trials, got str"),
    "a dataset": (lambda X: TensorDataset(torch.tensor(X)), "TensorDataset"),
}
BAD_LABELS = {
    "none": (lambda y: None, "y is None"),
    "one class": (lambda y: np.full(len(y), "rest"), "one class only: 'rest'"),
    "too few": (lambda y: y[1:], "300 trials and y has 299 labels"),
    "continuous": (lambda y: y + 0.25, r"continuous.*trial 0 has \d.25"),
    "trial numbers": (lambda y: np.arange(len(y)), "300 trials have 300 different labels"),
    "milliseconds": (lambda y: 400.0 + np.arange(300) % 240, "look continuous"),
    "NaN": (lambda y: put(y, 5, np.nan, float), "trial 5 is missing"),
    "None": (lambda y: put(y, 5, None, object), "trial 5 is missing"),
    "NaN among text": (lambda y: [*y[1:].astype(str), np.nan], "trial 299 is missing"),
    "pandas NA": (lambda y: pd.Series([*y[1:], None], dtype="boolean"), "trial 299 is missing"),
    "no category": (lambda y: pd.Categorical([*y[1:].astype(str), None]), "trial 299 is missing"),
    "masked": (lambda y: np.ma.masked_equal(put(y, 5, 9), 9), "trial 5 is missing"),
    "text and numbers": (lambda y: [*y[1:], "1"], "all text or all numbers"),
    "one-hot": (lambda y: np.eye(2)[y], r"\(300, 2\).*argmax"),
    "complex": (lambda y: y + 0j, "label type complex"),
}


@pytest.mark.parametrize("kind", BAD_TRIALS)
def test_bad_trials(erp, fit, kind):
    spoil, message = BAD_TRIALS[kind]
    with pytest.raises((ValueError, TypeError), match=message):
        fit(spoil(erp.X), erp.y)


@pytest.mark.parametrize("kind", BAD_TRIALS)
def test_bad_trials_at_predict(erp, kind):
    spoil, message = BAD_TRIALS[kind]
    with pytest.raises((ValueError, TypeError), match=message):
        BTTDAClassifier(1).fit(erp.X, erp.y).predict(spoil(erp.X))


@pytest.mark.parametrize("kind", BAD_LABELS)
def test_bad_labels(erp, fit, kind):
    spoil, message = BAD_LABELS[kind]
    with pytest.raises(ValueError, match=message):
        fit(erp.X, spoil(erp.y))


def test_no_trials_or_none_that_differ(erp, fit):
    with pytest.raises(ValueError, match="0 trials"):
        fit(erp.X[:0], erp.y[:0])
    for trial in (0.0, 0.1, erp.X[0]):
        with pytest.raises(ValueError, match="must vary between trials"):
            fit(np.broadcast_to(trial, erp.X.shape), erp.y)


def test_another_shape_than_the_fitted_one(erp, fit):
    apply, X = fit(erp.X, erp.y), torch.tensor(erp.X)
    for wrong, message in [
        (X[:, :5], r"shape \(6, 24\).*\(5, 24\)"),
        (X[:, :1], r"shape \(6, 24\).*\(1, 24\)"),
        (X.flatten(1), r"shape \(6, 24\).*\(144,\)"),
        (X.mT, "look swapped"),
        (X.permute(1, 2, 0), "look swapped"),
        (X.permute(2, 1, 0), "look swapped"),
        (X[0], r"X\[None\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            apply(wrong)


def test_trials_on_another_axis_at_fit(erp, fit):
    with pytest.raises(ValueError, match="6 trials and y has 300 labels.*first axis"):
        fit(np.moveaxis(erp.X, 0, -1), erp.y)


@pytest.mark.parametrize("kind", [BTTDALayer, BTTDA, BTTDAClassifier])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": (7, 2)}, "rank of mode 0 must be at most its size, 6, got 7"),
        ({"ranks": (1, 1, 1)}, r"ranks must be one for each of the 2 modes.*\(1, 1, 1\)"),
        ({"ranks": 0}, "ranks must be .*got 0"),
        ({"ranks": [(1, 1)] * 3}, "n_blocks=4"),
        ({"ranks": 1, "theta": 0.5}, "not both"),
        ({"theta": 10}, r"theta must be in \[0, 1\], got 10"),
        ({"theta": np.nan}, "got nan"),
        ({"n_blocks": 2.5}, "n_blocks must be an integer >= 1, got 2.5"),
        ({"shrinkage": "auto"}, "shrinkage must be 'lw', 'oas'.*'auto'"),
        ({"toeplitz": (2,)}, r"toeplitz must be modes from -2 to 1.*\(2,\)"),
        ({"toeplitz": True}, "toeplitz must be a sequence"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
    ],
)
def test_bad_settings(erp, kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(**options).fit(erp.X, erp.y)


def test_bad_output_and_device(erp):
    with pytest.raises(ValueError, match=r"output must be one of .*'cores'"):
        BTTDALayer(output="cores")
    with pytest.raises(ValueError, match=r"device must be .*'gpu'"):
        BTTDAClassifier(device="gpu").fit(erp.X, erp.y)


def test_an_overflow_at_predict_is_no_nan(erp):
    X = erp.X.astype(np.float32)
    with pytest.raises(ValueError, match="unit of the fit"):
        BTTDAClassifier().fit(1e-13 * X, erp.y).predict(1e30 * X)


def test_a_layer_refuses_complex_trials(erp):
    with pytest.raises(ValueError, match="Complex"):
        BTTDALayer().fit(erp.X, erp.y)(torch.tensor(erp.X + 1j))


CAPPED = """
import resource
import numpy as np, pytest, torch
from torch import nn
from torch_bttda import *

torch.set_num_threads(1)
y = np.arange(1000) % 2
BTTDAClassifier().fit(np.random.default_rng(0).normal(size=(20, 2, 3)), y[:20])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)

def fit_model(X, y):
    fit_layers(nn.Sequential(Standardize(), BTTDALayer(), LDAHead()), X, y)

real = np.random.default_rng(0).normal(size=(10, 2, 100_000))
for fit in (fit_model, *(k().fit for k in (BTTDALayer, HODA, BTTDAClassifier, BTTDAClassifierCV))):
    for X in (real, np.broadcast_to(np.int16(1), (1000, 32, 100_000)), [real[0]] * 1000):
        with pytest.raises(ValueError, match="at most 10,000 .*mode 1 has 100,000.*Downsample"):
            fit(X, y[: len(X)])
    with pytest.raises(ValueError, match="at most 4,294,967,296 values.*DataLoader"):
        fit(np.broadcast_to(1.0, (1000, 5000, 5000)), y)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
def test_sizes_past_the_limits_are_refused_before_allocating():
    run_in_new_process(CAPPED)


def test_running_out_of_sweeps_is_recorded_and_warns_once_per_call(erp):
    options = {"max_iter": 1, "tol": 1e-12}
    model = nn.Sequential(BTTDALayer(output="reconstruction", **options), HODALayer(**options))
    for fit in (
        BTTDALayer(**options).fit,
        BTTDAClassifier(**options).fit,
        lambda X, y: fit_layers(model, X, y),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit(erp.X, erp.y)
        assert [(w.category, w.filename) for w in caught] == [(ConvergenceWarning, __file__)]
    assert [(block.converged, block.n_sweeps) for block in model[0].blocks] == [(False, 1)] * 4


@pytest.mark.filterwarnings("error")
def test_an_ordinary_fit_converges_silently(erp):
    assert all(block.converged for block in BTTDALayer().fit(erp.X, erp.y).blocks)
