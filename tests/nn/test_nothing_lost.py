"""A fit, a load or a write that fails leaves things as they were."""

import copy
import csv
import inspect
import pickle
import signal
import sys

import numpy as np
import pytest
import torch
from sklearn.exceptions import NotFittedError
from torch import nn
from torch.utils.data import DataLoader

from torch_bttda import (
    BTTDA,
    BTTDAClassifier,
    BTTDAClassifierCV,
    BTTDALayer,
    ERPNet,
    HODALayer,
    LDAHead,
    Standardize,
    fit_layers,
)
from torch_bttda.io.writing import atomic_write, write_csv


def decoder(**options):
    return nn.Sequential(Standardize(), BTTDALayer(2, **options), LDAHead(), nn.Linear(2, 2))


def picture(model):
    """All that a caller can see of a model, tensors' identities included."""
    return (
        repr(model),
        {name: tensor.tolist() for name, tensor in model.state_dict().items()},
        [(id(p), p.requires_grad) for p in model.parameters()],
        [(m.training, len(m._forward_pre_hooks)) for m in model.modules()],
        [len(m._load_state_dict_post_hooks) for m in model.modules()],
        torch.is_grad_enabled(),
    )


class CtrlC:
    """Sends SIGINT at a given call of a Python function within the package."""

    def __init__(self, at=None):
        self.at, self.calls = at, 0

    def run(self, work):
        def count(frame, event, _):
            if frame.f_code.co_flags & inspect.CO_GENERATOR:
                return  # it may be closing, and then Python ignores what is raised
            if event == "call" and frame.f_globals["__name__"].startswith("torch_bttda"):
                self.calls += 1
                if self.calls == self.at:
                    signal.raise_signal(signal.SIGINT)

        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.setprofile(count)
        try:
            work()
        finally:
            sys.setprofile(None)
            signal.signal(signal.SIGINT, handler)
        return self.calls


@pytest.mark.parametrize("share", [0.02, 0.1, 0.3, 0.6, 0.9, 0.97])
def test_ctrl_c_leaves_everything_as_it_was(erp, share):
    X, y = erp.X[:60], erp.y[:60]
    layer, classifier = BTTDALayer(2).fit(erp.X, erp.y), BTTDAClassifier(2).fit(erp.X, erp.y)
    for target, fit, look in [
        (decoder(), lambda model: fit_layers(model, X, y), picture),
        (layer, lambda layer: layer.fit(X[:, :3], y), picture),
        (classifier, lambda c: c.fit(X[:, :3], y + 1), lambda c: c.predict(X).tolist()),
    ]:
        before, twin = look(target), copy.deepcopy(target)
        n_calls = CtrlC().run(lambda fit=fit, twin=twin: fit(twin))
        with pytest.raises(KeyboardInterrupt):
            CtrlC(int(share * n_calls)).run(lambda fit=fit, target=target: fit(target))
        assert look(target) == before


def test_a_late_layer_that_fails_undoes_the_earlier_ones(erp):
    model = nn.Sequential(Standardize(), HODALayer(ranks=2), HODALayer(ranks=3))
    before = picture(model)
    with pytest.raises(ValueError, match="rank"):
        fit_layers(model, erp.X, erp.y)
    assert picture(model) == before


def test_a_loader_that_fails_on_a_later_pass(erp):
    reads = iter(range(12))

    def collate(numbers):
        if next(reads, None) is None:
            raise OSError("The disk is gone.")
        return erp.X[numbers], erp.y[numbers]

    model = decoder()
    before = picture(model)
    with pytest.raises(OSError, match="disk"):
        fit_layers(model, DataLoader(range(300), 100, collate_fn=collate))
    assert picture(model) == before


@pytest.mark.parametrize(
    "make", [BTTDA, BTTDAClassifier, lambda: BTTDAClassifierCV(thetas=[0], max_blocks=1)]
)
def test_a_failed_fit_leaves_an_estimator_as_it_was(erp, make):
    fitted, unfitted = make().fit(erp.X, erp.y), make()
    for estimator in (fitted, unfitted):
        before = dict(vars(estimator))
        with pytest.raises(ValueError, match="must vary"):
            estimator.fit(0 * erp.X[:, :3], erp.y + 5)
        assert vars(estimator).keys() == before.keys()
        assert all(vars(estimator)[name] is value for name, value in before.items())
    with pytest.raises(NotFittedError):
        (unfitted.transform if make is BTTDA else unfitted.predict)(erp.X)


def without(state, start):
    return {name: tensor for name, tensor in state.items() if not name.startswith(start)}


DAMAGE = {
    "a factor is missing": (
        lambda s: without(s, "1.blocks.1.patterns.0"),
        "patterns.0' is missing",
    ),
    "a block is missing": (lambda s: without(s, "1.blocks.1"), "blocks.1.*missing"),
    "the ranks are missing": (lambda s: without(s, "1.block_ranks"), "block_ranks' is missing"),
    "a layer is missing": (lambda s: without(s, "2."), "Missing key"),
    "a later module is missing": (lambda s: without(s, "3."), "Missing key"),
    "a key too many": (lambda s: {**s, "4.weight": torch.ones(1)}, "Unexpected key"),
    "a later module differs": (lambda s: {**s, "3.bias": torch.ones(9)}, "size mismatch"),
    "a factor is cut": (lambda s: {**s, "2.weight": s["2.weight"][:, 1:]}, "weight' has shape"),
    "the labels are cut": (lambda s: {**s, "2.labels": s["2.labels"][:-3]}, "damaged"),
    "no ranks": (lambda s: {**s, "1.block_ranks": s["1.block_ranks"][:0]}, "truncated"),
    "no tensor": (lambda s: {**s, "2.bias": [0, 0]}, "not a tensor"),
    "newer": (lambda s: {**s, "2.format_version": torch.tensor(99)}, "version 99.*Upgrade"),
    "foreign": (lambda s: nn.Sequential(nn.Linear(2, 2)).state_dict(), "another kind of model"),
    "other layers": (lambda s: {**without(s, "2."), **moved(s, "0.", "2.")}, "another kind"),
}


def moved(state, old, new):
    return {new + k.removeprefix(old): v for k, v in state.items() if k.startswith(old)}


# The first layer that a damaged state fails in; 3 if every layer's own part is whole.
FAILING = {
    **dict.fromkeys(DAMAGE, 2),
    **dict.fromkeys(["a factor is missing", "a block is missing", "the ranks are missing"], 1),
    **dict.fromkeys(["a later module is missing", "a key too many", "a later module differs"], 3),
    "no ranks": 1,
    "foreign": 0,
}


@pytest.mark.parametrize("target", ["unfitted", "the same shapes", "other shapes"])
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_failed_load_leaves_the_failing_layer_as_it_was(erp, kind, target):
    (damage, message), failing = DAMAGE[kind], FAILING[kind]
    source = fit_layers(decoder(ranks=2), erp.X[:100], erp.y[:100])
    model = decoder(ranks=2 if target == "the same shapes" else 1)
    if target != "unfitted":
        fit_layers(model, erp.X, erp.y)
    before = picture(model[failing:3])
    with pytest.raises(RuntimeError, match=message):
        model.load_state_dict(damage(source.state_dict()))
    assert picture(model[failing:3]) == before
    torch.testing.assert_close(model[:failing].state_dict(), source[:failing].state_dict())
    pickle.loads(pickle.dumps(model)).load_state_dict(source.state_dict())


def test_a_network_inside_a_model_takes_all_of_its_state_or_none(erp):
    state = fit_layers(nn.Sequential(ERPNet(erp.sfreq)), erp.X[:40], erp.y[:40]).state_dict()
    model = nn.Sequential(ERPNet(erp.sfreq))
    before = picture(model)
    with pytest.raises(RuntimeError, match="'0.power.2.bias' is missing"):
        model.load_state_dict(without(state, "0.power.2.bias"))
    assert picture(model) == before


def test_loading_needs_no_frame_of_torchs_and_leaves_no_hook(erp, monkeypatch):
    load = nn.Module.load_state_dict
    monkeypatch.setattr(nn.Module, "load_state_dict", lambda *a, **k: load(*a, **k))
    source, model = fit_layers(decoder(), erp.X, erp.y), decoder()
    with (
        model[3].register_load_state_dict_pre_hook(lambda *_: 1 / 0),
        pytest.raises(ArithmeticError),
    ):
        model.load_state_dict(source.state_dict())
    model = pickle.loads(pickle.dumps(model))
    model.load_state_dict(source.state_dict())
    torch.testing.assert_close(model.state_dict(), source.state_dict())


def test_a_partial_load_works_where_it_is_asked_for(erp):
    source, model = fit_layers(decoder(), erp.X, erp.y), decoder()
    model.load_state_dict(without(source.state_dict(), "2."), strict=False)
    assert [layer.is_fitted for layer in model[:3]] == [True, True, False]


@pytest.mark.parametrize("state", [{}, {"weight": torch.ones(2)}, BTTDALayer().state_dict()])
def test_a_fitted_layer_refuses_a_state_without_a_fit(erp, state):
    layer = BTTDALayer().fit(erp.X, erp.y)
    before = picture(layer)
    with pytest.raises(RuntimeError, match=r"(?i)missing"):
        layer.load_state_dict(state)
    assert picture(layer) == before


def test_a_newer_pickle_is_refused(erp):
    fitted = BTTDAClassifier().fit(erp.X, erp.y)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        BTTDAClassifier().__setstate__({**fitted.__getstate__(), "format_version": 99})


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_file_appears_whole_or_not_at_all(tmp_path, failure):
    def rows():
        yield [1]
        raise failure

    (tmp_path / "old.csv").write_text("kept")
    for name in ("old.csv", "new.csv"):
        with pytest.raises(failure):
            write_csv(tmp_path / name, ["a"], rows())
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.csv": "kept"}


@pytest.mark.skipif(sys.platform == "win32", reason="links and modes are POSIX's")
def test_a_replaced_file_keeps_its_links_and_permissions(tmp_path):
    target, link = tmp_path / "données privées.txt", tmp_path / "link.txt"
    target.touch(0o600)
    link.symlink_to(target)
    with atomic_write(link) as draft:
        draft.write_text("new")
    assert link.is_symlink() and target.read_text() == "new"
    assert target.stat().st_mode & 0o777 == 0o600


def test_labels_stay_text_in_a_csv(tmp_path):
    labels = ["=A1", "+1", "@x", "\t=B2", np.str_("-cmd"), 'a,"b"\nc', "é", -1, np.float64(-0.5)]
    write_csv(tmp_path / "new folder" / "out.csv", ["=label"], ([label] for label in labels))
    with (tmp_path / "new folder" / "out.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell for (cell,) in csv.reader(file)]
    assert cells[:6] == ["'=label", "'=A1", "'+1", "'@x", "'\t=B2", "'-cmd"]
    assert cells[6:] == ['a,"b"\nc', "é", "-1", "-0.5"]
