"""Each private part of Lightning and jsonargparse that `lightning/_compat.py` stands on."""

import inspect
from operator import attrgetter

import pytest
from jsonargparse.typing import Path as ConfigPath
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.strategies import DDPStrategy
from lightning_kit import Users, loader, trainer
from torch import nn
from torch.utils.data import SubsetRandomSampler

from torch_bttda.lightning import _compat

MOVED = "has moved; mend torch_bttda/lightning/_compat.py"


def module():
    return Users(nn.Sequential(nn.Flatten(), nn.Linear(120, 2)))


@pytest.mark.parametrize(
    ("make", "hook", "parameters"),
    [
        (trainer, "fit_loop._data_source.dataloader", []),
        (trainer, "fit_loop.epoch_progress.current.processed", None),
        (trainer, "_data_connector._requires_distributed_sampler", ["dataloader"]),
        (trainer, "strategy.setup", ["trainer"]),
        (module, "_on_before_batch_transfer", ["batch", "dataloader_idx"]),
        (DDPStrategy, "_ddp_kwargs", None),
        (lambda: LightningCLI, "_parser", ["self", "subcommand"]),
        (lambda: LightningCLI, "_parse_ckpt_path", ["self"]),
        (lambda: ConfigPath, "read_text", ["self"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_hook_is_where_it_was(make, hook, parameters):
    try:
        found = attrgetter(hook)(make())
    except AttributeError:
        pytest.fail(f"{hook} {MOVED}")
    if parameters is not None:
        assert list(inspect.signature(found).parameters) == parameters, f"{hook} {MOVED}"


def test_the_strategys_setup_comes_after_the_data_and_before_the_optimizers():
    seen = []

    def wrapper(setup, run):
        seen.extend([_compat.given_training_data(run), len(run.optimizers)])
        setup(run)
        seen.append(len(run.optimizers))

    run, data = trainer(), loader()
    with _compat.around_strategy_setup(run, wrapper):
        run.fit(module(), data)
    assert seen == [data, 0, 1], f"Strategy.setup {MOVED}"
    assert _compat.epochs_done(run) == 1, f"epoch_progress {MOVED}"


def test_a_sharded_sampler_gives_back_the_users():
    own = SubsetRandomSampler([3, 1])
    assert _compat.own_sampler(own) is own
    sharded = DistributedSamplerWrapper(own, num_replicas=2, rank=0)
    assert _compat.own_sampler(sharded) is own, f"DistributedSamplerWrapper {MOVED}"


def test_the_helpers_on_hooks_answer_as_they_did():
    assert _compat.has_own(module(), "training_step"), f"is_overridden {MOVED}"
    assert not _compat.has_own(module(), "setup"), f"is_overridden {MOVED}"
    takes = [
        _compat.takes_batch_index(f) for f in (lambda self, batch, n: 0, lambda self, batch: 0)
    ]
    assert takes == [True, False], f"is_param_in_hook_signature {MOVED}"


def test_a_module_keeps_its_trainer_where_it_did():
    own, run = module(), trainer()
    assert _compat.attached_trainer(own) is None
    own.trainer = run
    assert _compat.attached_trainer(own) is run, f"LightningModule._trainer {MOVED}"
