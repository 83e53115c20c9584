"""Every option takes effect, or is named in a warning; and a checkpoint records what ran."""

import inspect
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import seed_everything
from lightning_kit import trainer

from torch_bttda import simulate
from torch_bttda.cli import main
from torch_bttda.lightning import BTTDAModule, FitLayers, TrialsDataModule

ERP = simulate.erp(90, 4, 32, amplitude=40.0, target_share=1 / 3)
X = torch.from_numpy(ERP.X).float()
BASES = {
    "tuned": {"unfreeze_at": 0},
    "deep": {"backbone": "EEGNet", "n_blocks": 1},
    "erp": {"paradigm": "erp", "sfreq": 48.0},
}
# For each option: a module in which it counts, another value, and what that does on a resume.
MODULE = {
    "paradigm": ("erp", None, "left out"),
    "sfreq": ("erp", 100.0, "named"),
    "n_blocks": ("tuned", 1, "named"),
    "theta": ("tuned", 0.9, "named"),
    "ranks": ("tuned", 2, "named"),
    "shrinkage": ("tuned", 0.9, "named"),
    "toeplitz": ("tuned", [-1], "named"),
    "backbone": ("deep", "EEGITNet", "refused"),
    "backbone_kwargs": ("deep", {"drop_prob": 0.6}, "applied"),
    "backbone_input": ("deep", "reconstruction", "applied"),
    "lda_weight": ("deep", 0.1, "applied"),
    "lr": ("tuned", 0.05, "applied"),
    "weight_decay": ("tuned", 50.0, "applied"),
    "class_weight": ("tuned", None, "applied"),
    "unfreeze_at": ("deep", 0, "applied"),
    "lr_factor": ("tuned", 1.0, "applied"),
    "refit_every": ("tuned", 1, "applied"),
}
# For each option: another value, and whether a checkpoint's split overrules it.
DATA = {
    "path": (["a.npz", "b.npz", "c.npz", "d.npz"], False),
    "test_path": ("b.npz", True),
    "sfreq": (50.0, False),
    "x_key": ("other", False),
    "y_key": ("side", False),
    "groups_key": ("run", True),
    "return_groups": (True, False),
    "trial_axis": (2, False),
    "channel_axis": (2, False),
    "val_share": (0.5, True),
    "test_share": (0.5, True),
    "batch_size": (7, False),
    "num_workers": (1, False),
    "seed": (1, True),
}
OWN_LOADERS = {"group_key"}  # test_groups.py trains with it
IN_MEMORY = {"X", "y", "groups"}  # test_data.py splits by these
# For each of the command's own options, the test of what it does.
COMMAND = {
    "config": "test_configs_saved_on_windows",
    "print_config": "test_configs_saved_on_windows",
    "seed_everything": "test_options_that_a_command_does_not_use",
    "optimizer": "test_optimizer_and_scheduler_flags",
    "lr_scheduler": "test_optimizer_and_scheduler_flags",
    "ckpt_path": "test_a_resume_takes_the_checkpoints_options_unless_others_are_given",
    "init_from": "test_a_new_run_starts_from_a_checkpoints_weights",
    "weights_only": "test_options_that_a_command_does_not_use",
    "return_predictions": "test_options_that_a_command_does_not_use",
    "verbose": "test_scoring_needs_only_the_checkpoint",
    "output": "test_predict_on_a_new_file_without_labels",
}


def run(options, *callbacks, max_epochs=2, **fit):
    """Return the fitted module's logits, and its trainer."""
    seed_everything(0, verbose=False)
    module, used = BTTDAModule(**options), trainer(*callbacks, max_epochs=max_epochs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit ends at chance")
        used.fit(module, TrialsDataModule(X, ERP.y, batch_size=32), **fit)
    return module.eval()(X).detach(), used


def recorded(used):
    used.save_checkpoint("recorded.ckpt")
    return torch.load("recorded.ckpt", weights_only=True)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    @cache
    def of(base):
        """Return a checkpoint after one epoch, and the logits after two."""
        path = tmp_path_factory.mktemp(base) / "a.ckpt"
        run(BASES[base], max_epochs=1)[1].save_checkpoint(path)
        return path, run(BASES[base], ckpt_path=path)[0]

    return of


def test_the_tables_have_every_option(capsys):
    assert {*MODULE, *OWN_LOADERS} == set(inspect.signature(BTTDAModule).parameters)
    assert {*DATA, *IN_MEMORY} == set(inspect.signature(TrialsDataModule).parameters)
    for command in ("fit", "validate", "test", "predict"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flags = set(re.findall(r"^  (?:-\w+(?: \w+)?, )?--([\w.]+)", capsys.readouterr().out, re.M))
    own = {f for f in flags if not f.startswith("trainer") and not f.endswith("help")}
    groups = {"model", "data", *(f"model.{k}" for k in MODULE), *(f"data.{k}" for k in DATA)}
    groups |= {f"model.{k}" for k in OWN_LOADERS}
    assert own - groups == set(COMMAND) and groups <= own
    tests = "".join(p.read_text("utf-8") for p in Path(__file__).parents[1].rglob("test_*.py"))
    assert all(f"def {name}(" in tests for name in COMMAND.values())


@pytest.mark.parametrize("name", MODULE)
@pytest.mark.filterwarnings("ignore:Using padding=.same. with even kernel")  # EEGITNet does
def test_a_modules_option_changes_the_model_and_is_recorded(name, reference):
    base, value, _ = MODULE[name]
    logits, used = run({**BASES[base], name: value})
    assert not torch.allclose(logits, reference(base)[1], atol=1e-6, rtol=0)
    assert recorded(used)["hyper_parameters"][name] == value


@pytest.mark.parametrize("name", MODULE)
def test_a_modules_option_beside_a_checkpoint(name, reference):
    base, value, outcome = MODULE[name]
    options, (path, unchanged) = {**BASES[base], name: value}, reference(base)
    if outcome == "refused":
        with pytest.raises(ValueError, match=f"{name}={value!r}"):
            run(options, ckpt_path=path)
        return
    if outcome == "named":
        with pytest.warns(UserWarning, match=f"{name}=.* has no effect: the checkpoint's layers"):
            logits, used = run(options, ckpt_path=path)
        with pytest.warns(UserWarning, match=f"{name}=.* has no effect"):
            assert BTTDAModule.load_from_checkpoint(path, **{name: value}).hparams[name] != value
    else:
        logits, used = run(options, ckpt_path=path)
    assert torch.equal(logits, unchanged) == (outcome != "applied")
    expected = value if outcome == "applied" else torch.load(path)["hyper_parameters"][name]
    assert recorded(used)["hyper_parameters"][name] == expected


@pytest.mark.parametrize(
    ("others", "names"),
    [
        ({}, ["backbone_input", "lda_weight"]),
        ({"paradigm": "erp"}, ["n_blocks", "theta", "ranks", "shrinkage", "toeplitz"]),
    ],
)
def test_options_that_a_kind_of_model_lacks(others, names):
    for name in names:
        with pytest.warns(UserWarning, match=f"^{name}=.* has no effect"):
            module = BTTDAModule(**others, **{name: MODULE[name][1]})
        assert module.hparams == BTTDAModule(**others).hparams


@pytest.mark.parametrize(
    "options",
    [{"lr": 0.1}, {"weight_decay": 0}, {"lr_factor": 1}, {"unfreeze_at": 2}, {"refit_every": 2}],
    ids=str,
)
def test_options_that_a_run_leaves_idle(options, reference):
    with pytest.warns(UserWarning, match=f"^{next(iter(options))}=.* has no effect"):
        logits, _ = run(options)
    assert torch.equal(logits, run({}, max_epochs=1)[0])


def test_the_trainers_callback_is_named_and_recorded():
    with pytest.warns(UserWarning, match="^unfreeze_at=1 has no effect: the trainer's own"):
        _, used = run({"unfreeze_at": 1, "lr": 0.1}, FitLayers(unfreeze_at=0, lr_factor=0.5))
    ran = recorded(used)["hyper_parameters"]
    assert (ran["unfreeze_at"], ran["lr_factor"]) == (0, 0.5)


def test_a_trainer_does_not_keep_the_options_of_its_last_module():
    used, module = run({}, max_epochs=1)[1], BTTDAModule(unfreeze_at=1)
    used.fit_loop.max_epochs = 2
    used.fit(module, TrialsDataModule(X, ERP.y))
    assert module.model.layer.trainable and len(used.callbacks) == 1


def test_a_rate_that_is_left_out_is_the_checkpoints_and_the_default_can_be_asked_for():
    run({"unfreeze_at": 0, "lr": 0.05}, max_epochs=1)[1].save_checkpoint("a.ckpt")
    for options, lr in [({}, 0.05), ({"lr": 0.001}, 0.001)]:
        saved = recorded(run({"unfreeze_at": 0, **options}, ckpt_path="a.ckpt")[1])
        assert saved["optimizer_states"][0]["param_groups"][0]["lr"] == lr
        assert saved["hyper_parameters"]["lr"] == lr


def test_a_misspelt_option_beside_a_checkpoint(reference):
    with pytest.warns(UserWarning, match="learning_rate=0.1 has no effect"):
        BTTDAModule.load_from_checkpoint(reference("tuned")[0], learning_rate=0.1)


@pytest.fixture
def files():
    for seed, name in enumerate("abcd"):
        erp = simulate.erp(24, 3, 24, amplitude=80.0, target_share=1 / 2, seed=seed)
        np.savez(name, X=erp.X, other=-erp.X, y=erp.y, side=1 - erp.y, run=np.arange(24) // 8)
    return {"path": ["a.npz", "b.npz", "c.npz"]}


@pytest.mark.parametrize("name", DATA)
def test_a_data_modules_option_changes_its_loaders(name, files):
    def loaders(**options):
        data = TrialsDataModule(**files | options)
        made = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
        return [
            (
                np.asarray([trial.numpy() for trial, *_ in loader.dataset]).tobytes(),
                [(int(number), *group) for _, number, *group in loader.dataset],
                (loader.batch_size, loader.num_workers, loader.dataset.info.sfreq),
            )
            for loader in made
        ]

    base = {"path": "a.npz"} if name.endswith("share") else {}
    assert loaders(**base | {name: DATA[name][0]}) != loaders(**base) == loaders(**base)


@pytest.mark.filterwarnings("ignore:The fit ends at chance")
def test_a_data_modules_options_beside_a_checkpoint(files):
    first = trainer()
    first.fit(BTTDAModule(), TrialsDataModule(**files))
    first.save_checkpoint("a.ckpt")
    before = torch.load("a.ckpt")["TrialsDataModule"]
    for name, (value, is_overruled) in DATA.items():
        if is_overruled:
            used, data = trainer(max_epochs=2), TrialsDataModule(**files, **{name: value})
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                used.fit(BTTDAModule(), data, ckpt_path="a.ckpt")
            assert any(re.match(f"{name}=.* has no effect", str(w.message)) for w in caught), name
            after = recorded(used)["TrialsDataModule"]
            assert after["options"] == before["options"]
            assert torch.equal(after["parts"], before["parts"])
    with pytest.warns(UserWarning, match="test_share=0.5 has no effect: a checkpoint is scored"):
        data = TrialsDataModule(path="d.npz", test_share=0.5)
        trainer().test(BTTDAModule(), data, ckpt_path="a.ckpt", verbose=False)
    with pytest.warns(UserWarning, match="test_share=0.5 has no effect: test_path"):
        TrialsDataModule(**files, test_path="d.npz", test_share=0.5)


def test_a_subclass_keeps_its_own_options():
    class Mine(BTTDAModule):
        def __init__(self, note="none", **options):
            super().__init__(**options)

    used = trainer()
    used.fit(Mine(note="mine", n_blocks=1), TrialsDataModule(X, ERP.y))
    used.save_checkpoint("a.ckpt")
    assert Mine.load_from_checkpoint("a.ckpt").hparams == {
        **BTTDAModule(n_blocks=1).hparams,
        "note": "mine",
    }
