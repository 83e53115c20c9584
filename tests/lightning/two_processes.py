"""Trains several modules on two processes, and saves what each rank ends with."""

import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning_kit import Users, decoder, lazy_network, loader, trainer, trials
from torch import nn
from torch.utils.data import SubsetRandomSampler

from torch_bttda import BTTDAHead, BTTDALayer, LDAHead
from torch_bttda.fitting import selection
from torch_bttda.lightning import BTTDAModule, FitLayers, TrialsDataModule

# An odd number, so that Lightning's sampler pads one shard.
X, y = trials(151)


def in_the_middle():
    return nn.Sequential(nn.Conv1d(5, 4, 3), BTTDALayer(2), LDAHead())


class Halt(Callback):
    """Lets the second epoch change nothing."""

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch:
            trainer.optimizers[0].param_groups[0]["lr"] = 0.0


def ddp():
    results = {}

    def train(name, net, data, *callbacks, ckpt_path=None, **options):
        run = trainer(*callbacks, devices=2, strategy="ddp", **options)
        run.fit(Users(net), data, ckpt_path=ckpt_path)
        results[name] = net.state_dict()
        return run.global_rank

    rank = train("frozen", decoder(), loader(X, y), FitLayers())
    train("automatic", BTTDAHead(), loader(X, y), FitLayers())
    torch.manual_seed(rank)
    train("middle", in_the_middle(), loader(X, y), FitLayers(), max_epochs=0)
    own = (y == 0) & (torch.arange(151) < 60)
    own = own if rank else ~own
    options = {"max_epochs": 0, "use_distributed_sampler": False}
    train("own shards", decoder(), loader(X[own], y[own]), FitLayers(), **options)
    # One rank could keep its inputs, and the other could not.
    limit, selection.CACHED_VALUES = selection.CACHED_VALUES, 61 * X[0].numel()
    train("streamed", decoder(), loader(X[own], y[own]), FitLayers(), **options)
    selection.CACHED_VALUES = limit
    train("overfit", decoder(), loader(X, y), FitLayers(), overfit_batches=1)
    sampled = loader(X, y, sampler=SubsetRandomSampler(range(100)))
    net = nn.Sequential(nn.Conv1d(5, 4, 3), nn.BatchNorm1d(4), BTTDALayer(2), LDAHead())
    train("refit", net, sampled, FitLayers(refit_every=1, unfreeze_at=0), max_epochs=2)
    del results["refit"]["1.running_mean"], results["refit"]["1.running_var"]  # each rank's own
    net = decoder(trainable=True)
    train("last refit", net, sampled, FitLayers(refit_every=1), Halt(), max_epochs=2)
    train("trainable", decoder(trainable=True), loader(X, y), FitLayers())
    train("unfrozen", decoder(), loader(X[:128], y[:128]), FitLayers(unfreeze_at=1), max_epochs=2)
    for name, path in {"unbroken": None, "resumed": "epoch=1.ckpt"}.items():
        callbacks = FitLayers(unfreeze_at=1), ModelCheckpoint(".", "{epoch}", save_top_k=-1)
        options = {"max_epochs": 3, "enable_checkpointing": True, "ckpt_path": path}
        train(name, lazy_network(), loader(X, y), *callbacks, **options)

    subjects, module = torch.arange(151) // 40, BTTDAModule(group_key=2)
    parts = (loader(X[rows], y[rows], subjects[rows]) for rows in (slice(119), slice(120, None)))
    trainer(devices=2, strategy="ddp").fit(module, *parts)
    results["groups"] = module(X, subjects).detach()

    run, data = trainer(devices=2, strategy="ddp"), TrialsDataModule(X, y, val_share=0.21)
    run.fit(BTTDAModule(), data)
    results["scores"] = dict(run.callback_metrics)
    torch.save(results, f"rank{rank}.pt")


if __name__ == "__main__":
    ddp()
