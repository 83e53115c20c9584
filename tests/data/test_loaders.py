"""Fitting from a DataLoader gives the fit in memory."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import data

from torch_bttda import BTTDALayer, LDAHead, Standardize, fit_layers


def decoder(**options):
    return nn.Sequential(Standardize(), BTTDALayer(3, theta=0.5, **options), LDAHead())


@pytest.fixture
def dataset(erp):
    order = erp.y.argsort()  # so that most batches lack a class
    return data.TensorDataset(torch.tensor(erp.X[order]), torch.tensor(erp.y[order]))


def assert_fits_as_in_memory(loader, X, y, tolerance=1e-7, **options):
    found, expected = fit_layers(decoder(**options), loader), fit_layers(decoder(**options), X, y)
    assert (found(X) - expected(X)).abs().max() < tolerance * expected(X).std()


def test_a_stream_may_refill_one_buffer(dataset):
    class Refilled:
        def __iter__(self):
            buffer = torch.empty_like(dataset[:20][0])
            for X, y in data.DataLoader(dataset, 20):
                yield buffer[: len(X)].copy_(X), y

    assert_fits_as_in_memory(Refilled(), *dataset.tensors)


class Stream(data.IterableDataset):
    def __init__(self, trials):
        self.trials = trials

    def __iter__(self):
        return iter(self.trials)


LOADERS = {
    "one by one": lambda d: data.DataLoader(d),
    "all at once": lambda d: data.DataLoader(d, 1000),
    "shuffled": lambda d: data.DataLoader(d, 37, shuffle=True),
    "last batch dropped": lambda d: data.DataLoader(d, 64, shuffle=True, drop_last=True),
    "balanced": lambda d: data.DataLoader(
        d, 50, sampler=data.WeightedRandomSampler(1.0 + d.tensors[1], 500)
    ),
    "batch sampler": lambda d: data.DataLoader(d, batch_sampler=np.array_split(range(300), 7)),
    "indexed by batches": lambda d: data.DataLoader(
        d, None, sampler=data.BatchSampler(data.RandomSampler(d), 64, drop_last=True)
    ),
    "iterable dataset": lambda d: data.DataLoader(Stream(d), 64, drop_last=True),
    "batched by the dataset": lambda d: data.DataLoader(Stream(data.DataLoader(d, 64)), None),
    "list of batches": lambda d: [[part.numpy() for part in b] for b in data.DataLoader(d, 64)],
    "more than X and y": lambda d: data.DataLoader([(*trial, "subject 1") for trial in d], 64),
    "dictionaries": lambda d: data.DataLoader([{"label": y, "epoch": X} for X, y in d], 64),
    "one-hot": lambda d: data.DataLoader([(X, torch.eye(2)[y]) for X, y in d], 299),
    "smoothed": lambda d: data.DataLoader([(X, 0.1 + 0.8 * np.eye(2)[y]) for X, y in d], 64),
    "a label for each time": lambda d: data.DataLoader([(X, y.expand(1, 24)) for X, y in d], 299),
    "text labels": lambda d: data.DataLoader([(X, "ab"[y]) for X, y in d], 64),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_batching_does_not_matter(dataset, kind):
    assert_fits_as_in_memory(LOADERS[kind](dataset), *dataset.tensors)


@pytest.mark.parametrize("options", [{"shrinkage": "oas"}, {"toeplitz": (-1,)}])
def test_float32_agrees_within_its_tolerance(dataset, options):
    X, y = dataset.tensors[0].float(), dataset.tensors[1]
    loader = data.DataLoader(data.TensorDataset(X, y), 32, shuffle=True)
    assert_fits_as_in_memory(loader, X, y, 1e-2, **options)


@pytest.mark.parametrize("kind", [Standardize, BTTDALayer, LDAHead, lambda: LDAHead(whiten=False)])
@pytest.mark.parametrize("step", [1, 5])
def test_each_layer_fits_from_a_loader(dataset, kind, step):
    X, y = dataset[::step]
    loader = data.DataLoader(data.TensorDataset(X, y), 32)
    torch.testing.assert_close(kind().fit(loader)(X), kind().fit(X, y)(X))


def test_only_a_samplers_subset_is_read(dataset):
    loader = data.DataLoader(dataset, 32, sampler=data.SubsetRandomSampler(range(0, 300, 2)))
    assert_fits_as_in_memory(loader, *dataset[::2])


@pytest.mark.parametrize(
    "kind",
    [data.SequentialSampler, data.RandomSampler, data.SubsetRandomSampler],
)
def test_a_subclass_of_a_sampler_picks_its_own_trials(dataset, kind):
    class Even(kind):
        epoch = 0

        def __iter__(self):
            self.epoch += 1
            return (index for index in super().__iter__() if index % 2 == 0)

    sampler = Even(range(300))
    assert_fits_as_in_memory(data.DataLoader(dataset, 32, sampler=sampler), *dataset[::2])
    assert sampler.epoch == 0


def test_one_shard_of_a_distributed_sampler_is_the_one_that_it_draws(dataset):
    sampler = data.DistributedSampler(dataset, num_replicas=2, rank=1)
    assert_fits_as_in_memory(data.DataLoader(dataset, 32, sampler=sampler), *dataset[list(sampler)])


def test_labels_that_change_between_passes_warn(dataset):
    def flip(trials):
        X, y = data.default_collate(trials)
        return X, y ^ (torch.rand(len(y)) < 0.1)

    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="other labels on each pass"):
        Standardize().fit(data.DataLoader(dataset, 64, collate_fn=flip))


def test_a_loader_subclass_keeps_its_own_steps(dataset):
    class Cropping(data.DataLoader):
        def __iter__(self):
            return ((X[..., 4:], y) for X, y in super().__iter__())

    X, y = dataset.tensors
    assert_fits_as_in_memory(Cropping(dataset, 64, drop_last=True), X[..., 4:], y)


def test_the_loader_and_the_random_state_stay_as_they_were(dataset):
    loader, before = LOADERS["last batch dropped"](dataset), torch.get_rng_state()
    BTTDALayer(1).fit(loader)
    assert torch.equal(torch.get_rng_state(), before)
    assert [len(y) for _, y in loader] == [64] * 4


def test_braindecode_windows(erp):
    create_from_X_y = pytest.importorskip("braindecode.datasets").create_from_X_y

    X, y = torch.tensor(erp.X[:60]).float(), erp.y[:60]
    windows = create_from_X_y(X.numpy(), y, drop_last_window=False, sfreq=48)
    assert len(windows[0]) == 3
    assert_fits_as_in_memory(data.DataLoader(windows, 16, shuffle=True), X, y, 1e-2)


def with_nan(dataset):
    dataset.tensors[0][70, 1, 2] = torch.nan
    return data.DataLoader(dataset, 32, shuffle=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: iter(data.DataLoader(d, 64)), "one-shot"),
        (lambda d: (batch for batch in data.DataLoader(d, 64)), "one-shot"),
        (lambda d: data.DataLoader(Stream(iter(d)), 64), "one-shot"),
        (lambda d: d, r"DataLoader\(dataset"),
        (lambda d: data.DataLoader(d.tensors[0], 64), r"must be \(X, y, ...\)"),
        (lambda d: data.DataLoader([{"X": X, "z": y} for X, y in d], 64), r"entries \['X', 'z'\]"),
        (lambda d: data.DataLoader([(X, (y, y, 0.3)) for X, y in d], 64), "Mixup"),
        (lambda d: [(d[:][0], torch.rand(300, 2).softmax(1))], "soft"),
        (lambda d: data.DataLoader(d, 64, sampler=(i for i in range(300))), "one-shot"),
        (lambda d: [d[:9], (d[9:][0][..., 1:], d[9:][1])], r"trial 9 has \(6, 23\)"),
        (lambda d: [d[:200], (d[200:][0], ["a"] * 100)], "all text or all numbers"),
        (lambda d: data.DataLoader(data.Subset(d, range(100)), 64), "one class"),
        (lambda d: data.DataLoader(data.Subset(d, []), 64), "0 trials"),
        (with_nan, r"trial 70 has NaN at index \(1, 2\)"),
    ],
)
def test_a_loader_that_cannot_serve_is_refused(dataset, make, message):
    layer = BTTDALayer()
    with pytest.raises((TypeError, ValueError), match=message):
        layer.fit(make(dataset))
    assert not layer.is_fitted


def test_labels_beside_a_loader_are_refused(dataset):
    with pytest.raises(ValueError, match="y must be left out"):
        BTTDALayer().fit(data.DataLoader(dataset), dataset.tensors[1])


def test_a_loader_that_augments_at_random_gives_a_sound_fit(dataset):
    def jitter(trials):
        X, y = data.default_collate(trials)
        return X + 5 * torch.randn_like(X), y

    torch.manual_seed(0)
    X, y = dataset.tensors
    model = fit_layers(decoder(), data.DataLoader(dataset, 64, collate_fn=jitter))
    assert (model(X).argmax(1) == y).double().mean() > 0.85
