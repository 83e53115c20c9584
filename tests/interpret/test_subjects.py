"""Patterns and contrasts of several subjects, against models that are given the groups by hand."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import (
    Alignment,
    BTTDAHead,
    BTTDALayer,
    ERPDecoder,
    adapt_layers,
    fit_layers,
    simulate,
)
from torch_bttda.interpret import class_contrasts, decoder_patterns

N_TRIALS = 80


def cohort(seeds):
    """Return subjects with other gains in their channels, in shuffled order."""
    parts = [simulate.erp(N_TRIALS, 6, 32, amplitude=20.0, target_share=0.5, seed=s) for s in seeds]
    gains = [np.exp(np.random.default_rng(seed).normal(size=(6, 1))) for seed in seeds]
    X = np.concatenate([gain * part.X for gain, part in zip(gains, parts, strict=True)])
    y, groups = np.concatenate([part.y for part in parts]), np.repeat(seeds, N_TRIALS)
    order = np.random.default_rng(0).permutation(len(y))
    return torch.tensor(X[order]).float(), y[order], groups[order]


@pytest.fixture(scope="module")
def model():
    X, y, groups = cohort([1, 2, 3])
    return fit_layers(nn.Sequential(Alignment(), BTTDAHead()), X, y, groups=groups)


class Replay(nn.Module):
    """Returns the logits that were computed beforehand for each of some trials."""

    def __init__(self, X, logits):
        super().__init__()
        self.keys, self.logits = X[:, 0, :4].double(), logits

    def forward(self, X):
        return self.logits[torch.cdist(X[:, 0, :4].double(), self.keys).argmin(1)]


def aligned_by_hand(X, groups):
    training, _, subjects = cohort([1, 2, 3])
    return Alignment().fit(training, groups=subjects).add_groups(X, groups=groups)(X, groups)


@pytest.mark.parametrize("seeds", [[1, 2, 3], [2, 7, 8]])
def test_each_subject_is_read_by_its_own_map(model, seeds):
    X, _, groups = cohort(seeds)
    replay = Replay(X, model[1](aligned_by_hand(X, groups)))
    expected = decoder_patterns(replay, X, groups=groups, sfreq=48)
    found = decoder_patterns(model, X, groups=groups, sfreq=48)
    np.testing.assert_allclose(found.waveform, expected.waveform, atol=1e-3)
    np.testing.assert_allclose(found.power, expected.power, atol=1e-3)
    assert np.abs(decoder_patterns(model, X).waveform - expected.waveform).max() > 0.5
    with pytest.raises(ValueError, match="no alignment for the groups"):  # the model keeps none
        model[0](X[:1], [7])


def test_what_sets_a_subject_apart_stays_out_of_the_pattern():
    generator = torch.Generator().manual_seed(0)
    X, groups = torch.randn(400, 3, 48, generator=generator), np.repeat([0, 1], 200)
    X[200:, 0, 5] += 4  # the second subject's odds are higher,
    X[200:, 2] *= 3  # and it has more power in a channel that the model does not read
    odds = nn.Sequential(nn.Flatten(), nn.Linear(3 * 48, 1))
    odds[1].weight.data = nn.functional.one_hot(torch.tensor([5]), 3 * 48).float()
    assert decoder_patterns(odds, X, sfreq=48).power[:, 2].min() > 2
    within = decoder_patterns(odds, X, sfreq=48, groups=groups)
    assert np.abs(within.power[:, 2]).max() < 0.4
    assert within.waveform[0, 5] == pytest.approx(1, abs=0.1)


def test_groups_come_from_loaders_data_modules_and_datasets(model):
    datasets = pytest.importorskip("braindecode.datasets")
    lightning = pytest.importorskip("torch_bttda.lightning")
    X, y, groups = cohort([1, 7])
    expected = decoder_patterns(model, X, groups=groups).waveform
    loader = DataLoader(TensorDataset(X, torch.tensor(y), torch.tensor(groups)), 50, shuffle=True)
    data = lightning.TrialsDataModule(X, y, groups=groups, return_groups=True)
    data.setup("predict")
    parts = [
        datasets.create_from_X_y(X[groups == g].numpy(), y[groups == g], False, 48) for g in (1, 7)
    ]
    for group, part in zip((1, 7), parts, strict=True):
        part.set_description({"subject": [group] * N_TRIALS})
    for found in (
        decoder_patterns(model, loader, group_key=2),
        decoder_patterns(model, data.predict_dataloader()),
        decoder_patterns(model, datasets.BaseConcatDataset(parts)),
    ):
        np.testing.assert_allclose(found.waveform, expected, atol=1e-3)
    with pytest.raises(ValueError, match="takes group_key"):
        decoder_patterns(model, loader, groups=groups)
    with pytest.raises(ValueError, match="take groups"):
        decoder_patterns(model, X, group_key=2)


def test_a_decoder_aligns_unless_it_was_adapted():
    X, y, groups = cohort([1, 2, 3])
    decoder = ERPDecoder(48).fit(X, y, groups=groups)
    adapted = decoder.adapt(X[groups == 1])
    for estimator, logits in [
        (decoder, decoder.module_(X, groups)),
        (adapted, adapted.module_(X)),
    ]:
        expected = decoder_patterns(Replay(X, logits), X, groups=groups).waveform
        found = decoder_patterns(estimator, X, groups=groups).waveform
        np.testing.assert_allclose(found, expected - expected.mean(1, keepdims=True), atol=1e-3)


def test_contrasts_are_those_of_the_aligned_trials(model):
    X, y, groups = cohort([2, 7, 8])
    expected = class_contrasts(model[1], aligned_by_hand(X, groups), y)
    found = class_contrasts(model, X, y, groups=groups)
    np.testing.assert_allclose(found.grand_average, expected.grand_average, atol=1e-4)
    np.testing.assert_allclose(found.blocks, expected.blocks, atol=1e-4)
    for other in (BTTDALayer(1).fit(X, y), adapt_layers(model, X[groups == 7])):
        with pytest.warns(UserWarning, match="groups have no effect"):
            class_contrasts(other, X, y, groups=groups)


def test_a_loader_may_refill_one_buffer(model):
    X, _, _ = cohort([1])

    class Refilling:
        def __iter__(self):
            buffer = torch.empty_like(X[:20])
            return ((buffer.copy_(part), torch.zeros(20)) for part in X.split(20))

    found = decoder_patterns(model, Refilling()).waveform
    np.testing.assert_allclose(found, decoder_patterns(model, X).waveform, atol=1e-6)
