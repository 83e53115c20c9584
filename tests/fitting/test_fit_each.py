"""`fit_each` gives what fits on their own give, with fewer solves and uploads."""

import copy
import io
import pickle
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from lazy_device import start_lazy_backend
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import (
    BTTDA,
    Alignment,
    BTTDAClassifier,
    BTTDAClassifierCV,
    BTTDAHead,
    BTTDALayer,
    HODALayer,
    LDAHead,
    Standardize,
    fit_each,
    fit_layers,
    simulate,
)
from torch_bttda.fitting import batched


def make(n_trials, n_channels=4):
    data = simulate.erp(n_trials, n_channels, 12, amplitude=25, target_share=0.4, seed=n_trials)
    return data.X, data.y


SETS = [make(60), make(90), make(75)]


class Branches(nn.Module):
    """Two layers with different settings, behind modules whose eval mode matters."""

    def __init__(self):
        super().__init__()
        self.front = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.5)).double()
        self.first, self.second, self.head = BTTDALayer(2), HODALayer(ranks=2), LDAHead()

    def forward(self, X):
        X = self.front(X)
        return self.head(torch.cat([self.first(X), self.second(X.square()).flatten(1)], 1))


MODELS = {
    "layer": lambda: BTTDALayer(3, theta=0.5, toeplitz=(-1,)),
    "rank one": lambda: BTTDALayer(3, ranks=1),
    "unprojected": lambda: BTTDALayer(2, ranks=(2, None)),
    "fixed shape": lambda: BTTDALayer(2, ranks=2, input_shape=(4, 12)).double(),
    "automatic layer": lambda: BTTDALayer("auto"),
    "automatic head": BTTDAHead,
    "sequence": lambda: nn.Sequential(Standardize(), BTTDALayer(2), LDAHead()),
    "branches": Branches,
}


def assert_like_alone(fitted, model, sets):
    assert len(fitted) == len(sets)
    for ours, (X, y, *options) in zip(fitted, sets, strict=True):
        alone = fit_layers(copy.deepcopy(model), X, y, **dict(*options))
        state = {name: tensor.cpu() for name, tensor in ours.state_dict().items()}
        torch.testing.assert_close(state, dict(alone.state_dict()), rtol=1e-6, atol=1e-6)
        assert [m.training for m in ours.modules()] == [m.training for m in alone.modules()]


@pytest.fixture
def batch_sizes(monkeypatch):
    sizes, solve = [], batched.fit_blocks
    monkeypatch.setattr(batched, "fit_blocks", lambda X, s: sizes.append(len(X)) or solve(X, s))
    return sizes


@pytest.mark.parametrize("name", MODELS)
def test_each_copy_equals_a_fit_on_its_own_and_the_model_is_untouched(name):
    model = MODELS[name]()
    before = copy.deepcopy(model.state_dict())
    assert_like_alone(fit_each(model, SETS), model, SETS)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_sets_may_differ_in_shape_type_classes_weights_and_source():
    (X, y), model = SETS[1], MODELS["sequence"]()
    loader = DataLoader(TensorDataset(torch.from_numpy(X), torch.from_numpy(y)), 32)
    weights = {"sample_weight": np.arange(90) % 3}
    sets = [(X, y), make(50, 6), (X, np.arange(90) % 3), (X, y, weights), (loader, None)]
    sets += [(X.astype(np.float32), np.array(["a", "b"])[y]), (X[:, :, 2:], y)]
    assert_like_alone(fit_each(model, sets), model, sets)


def test_groups_reach_the_layers_that_align_them():
    model = nn.Sequential(Alignment(), BTTDALayer(2), LDAHead())
    sets = [(X, y, {"groups": np.arange(len(y)) % 2}) for X, y in SETS]
    assert_like_alone(fit_each(model, sets), model, sets)
    with pytest.warns(UserWarning, match="No layer of this model uses groups"):
        fit_each(BTTDALayer(1), sets)


def test_each_layer_is_solved_once_for_all_sets(batch_sizes):
    fit_each(Branches(), SETS)
    fit_each(BTTDAClassifier(), SETS)
    assert batch_sizes == [3, 3, 3]


def test_a_generator_is_read_one_group_at_a_time(monkeypatch, batch_sizes):
    X, y = SETS[0]
    monkeypatch.setattr(batched, "batch_bytes", lambda device: 2 * batched.COPIES * X.nbytes)
    solved = []
    fit_each(BTTDALayer(1), (solved.append(sum(batch_sizes)) or (X, y) for _ in range(7)))
    assert batch_sizes == [2, 2, 2, 1] and solved == [0, 0, 0, 2, 2, 4, 4]


def test_a_generator_may_fill_the_same_arrays_again():
    X, y = (part.copy() for part in SETS[0])
    rng, sets, model = np.random.default_rng(0), [], BTTDALayer(2)

    def shuffled_in_place():
        for part in (y, X, y, X):
            rng.shuffle(part)
            sets.append((X.copy(), y.copy()))
            yield X, y

    assert_like_alone(fit_each(model, shuffled_in_place()), model, sets)


@pytest.mark.parametrize("as_given", [list, iter])
def test_shared_trials_are_uploaded_once_even_across_groups(monkeypatch, as_given):
    start_lazy_backend()
    X, y = SETS[0]
    uploads, upload = [], batched.uploaded
    monkeypatch.setattr(batched, "uploaded", lambda X, d: uploads.append(len(X)) or upload(X, d))
    monkeypatch.setattr(batched, "MAX_GROUP", 2)
    sets = [(X, y), (X, y[::-1]), (X[:], np.roll(y, 1)), (torch.from_numpy(X), y), SETS[1]]
    sets.insert(1, (X, y, {"sample_weight": np.arange(60) % 3}))
    model = BTTDALayer(1, theta=0.5)
    fitted = fit_each(model, as_given(sets), "lazy")
    assert uploads == [60, 90]
    assert {t.device.type for layer in fitted for t in layer.state_dict().values()} == {"lazy"}
    assert_like_alone(fitted, model, sets)


def test_a_group_that_runs_out_of_memory_is_fitted_again(monkeypatch):
    errors, solve = [torch.OutOfMemoryError()], batched.fit_blocks

    def failing_once(*arguments):
        if errors:
            raise errors.pop()
        return solve(*arguments)

    monkeypatch.setattr(batched, "fit_blocks", failing_once)
    model = MODELS["sequence"]()
    assert_like_alone(fit_each(model, SETS), model, SETS)
    assert not errors


def test_fitted_layers_keep_their_fit_unless_all_are_fitted():
    partly = nn.Sequential(Standardize().fit(*make(40)), BTTDALayer(2))
    assert_like_alone(fit_each(partly, SETS), partly, SETS)
    whole = fit_layers(MODELS["sequence"](), *make(40))
    assert_like_alone(fit_each(whole, SETS), MODELS["sequence"](), SETS)


@pytest.mark.parametrize(
    "estimator",
    [
        BTTDAClassifier(2, class_weight="balanced"),
        BTTDAClassifier("auto"),
        BTTDAClassifierCV(thetas=(0, 0.5), max_blocks=2, cv=2),
        make_pipeline(BTTDA(2), LogisticRegression()),
    ],
    ids=["classifier", "automatic", "search", "pipeline"],
)
def test_estimators_are_cloned_and_fitted(estimator):
    for fitted, (X, y) in zip(fit_each(estimator, SETS), SETS, strict=True):
        alone, fitted = clone(estimator).fit(X, y), pickle.loads(pickle.dumps(fitted))
        assert vars(fitted).keys() == vars(pickle.loads(pickle.dumps(alone))).keys()
        np.testing.assert_allclose(fitted.predict_proba(X), alone.predict_proba(X), atol=1e-6)
    assert not hasattr(estimator, "classes_")


@pytest.mark.parametrize("model", [BTTDALayer(2), BTTDAClassifier(2)], ids=["layer", "estimator"])
@pytest.mark.parametrize(
    ("bad", "error", "cause"),
    [
        ((SETS[0][0] * np.nan, SETS[0][1]), ValueError, "finite"),
        ((SETS[0][0], SETS[1][1]), ValueError, "one label per trial"),
        ((SETS[0][0], SETS[0][1] * 0), ValueError, "class"),
        ((SETS[0][0] * 0, SETS[0][1]), ValueError, "must vary"),
        ((*SETS[0], {"weights": 1}), TypeError, "weights"),
        (SETS[0][0], TypeError, r"tuple \(X, y\)"),
    ],
)
def test_an_error_names_the_set_at_fault(model, bad, error, cause):
    with pytest.raises(error, match=f"^In set 2: .*{cause}"):
        fit_each(model, [*SETS[:2], bad, SETS[2]])


def test_a_model_is_required_but_no_set():
    assert fit_each(BTTDALayer(), []) == []
    with pytest.raises(TypeError, match="model must be"):
        fit_each(BTTDALayer, SETS)


def test_one_warning_names_the_sets_that_did_not_converge():
    with pytest.warns(ConvergenceWarning, match=r"sets \[0, 1, 2\]") as caught:
        fit_each(BTTDALayer(1, max_iter=1, tol=1e-9), SETS)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(("delay", "is_shown"), [(3600, False), (0, True)])
def test_only_long_work_shows_its_progress(monkeypatch, delay, is_shown):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(batched, "PROGRESS_DELAY", delay)
    fit_each(BTTDALayer(1), SETS)
    assert ("/3" in terminal.getvalue()) == bool(terminal.getvalue()) == is_shown


def test_the_permutation_test_finds_the_simulated_effect(tmp_path, monkeypatch, capsys):
    example = Path(__file__).parents[2] / "examples" / "permutation_test.py"
    monkeypatch.setattr(sys, "argv", [str(example), str(tmp_path / "null.png")])
    runpy.run_path(str(example))
    observed, chance, p_value = map(float, re.findall(r"\d\.\d{3}\b", capsys.readouterr().out)[:3])
    assert observed > 0.65 and abs(chance - 0.5) < 0.02 and p_value < 0.02
    assert plt.imread(tmp_path / "null.png").std() > 0
