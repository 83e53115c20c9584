"""The decoders' parts, each against a formula or another library."""

import numpy as np
import pytest
import scipy
import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda.core.auto.folds import FoldAssignment
from torch_bttda.frontends import covariances, signals, whitening
from torch_bttda.io.reading import as_trials
from torch_bttda.models import folds, stationary


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def test_resampling_keeps_slow_waves_and_drops_fast_ones_and_offsets():
    def wave(hertz, size):
        return torch.cos(2 * np.pi * hertz * (signals.steps(size) + 0.5) / size)

    found = (5 + wave(3, 256) + wave(50, 256)) @ signals.resampling(256, 48)
    torch.testing.assert_close(found, wave(3, 48) * (256 / 48) ** 0.5)


def test_band_gain_is_butterworths_run_twice():
    freqs = torch.linspace(4, 40, 50, dtype=torch.float64)
    design = scipy.signal.butter(4, (8, 13), "bandpass", analog=True)
    gains = signals.band_responses(freqs, [(8, 13)], signals.steps(1))[0, 0, :, 0]
    np.testing.assert_allclose(gains, np.abs(scipy.signal.freqs(*design, freqs.numpy())[1]) ** 2)


@pytest.mark.parametrize("size", [1, 2, 16])
def test_trial_whitening_solves_with_each_trials_covariance(size):
    X = normal(5, size, 30) * normal(5, size, 1, seed=1).exp()
    expected = torch.linalg.solve((X @ X.mT / 30 + 3 * torch.eye(size)) / 4, X)
    torch.testing.assert_close(whitening.whiten_each_trial(X, 3.0), expected)


def test_trial_whitening_bounds_a_huge_artefact_in_float32():
    X = (normal(20, 16, 48) + 1e6 * normal(20, 16, 1, seed=1) * normal(48, seed=2)).float()
    assert whitening.whiten_each_trial(X, 3.0).abs().max() < 10


def test_stationary_covariance_entry_by_entry():
    noise = normal(7, 2, 5)
    found = stationary.block_toeplitz(stationary.lagged_covariances(noise)).reshape(2, 5, 2, 5)
    for a, s, b, t in np.ndindex(found.shape):
        pairs = [(u + s - t, u) for u in range(5) if 0 <= u + s - t < 5]
        total = sum(noise[:, a, i] @ noise[:, b, j] for i, j in pairs)
        assert found[a, s, b, t] == pytest.approx(total / 35 * (1 - abs(s - t) / 5))


def test_whitened_logarithms_are_pyriemanns_tangent_vectors():
    pyriemann = pytest.importorskip("pyriemann")
    C = covariances.covariances(normal(30, 4, 20))
    filters = covariances.reference_filters(C)
    ours = covariances.upper_triangles(covariances.whitened_log(C, filters)).numpy()
    space = pyriemann.tangentspace.TangentSpace().fit((filters @ filters.T).inverse()[None].numpy())
    theirs = space.transform(C.numpy())
    # Whitening is defined up to a rotation, which inner products do not see.
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-8)


@pytest.mark.parametrize("values", [(1, 1, 1), (1, 1, 3), (1, 1 + 1e-9, 2), (0.1, 2, 30)])
def test_the_logarithms_gradient_is_right_when_eigenvalues_repeat(values):
    def logarithm(A):
        return covariances.whitened_log(A @ A.T, torch.eye(3).double())

    A = torch.linalg.qr(normal(3, 3)).Q * torch.tensor(values, dtype=torch.float64).sqrt()
    assert torch.autograd.gradcheck(logarithm, A.requires_grad_())


def test_unmixing_finds_sources_whose_power_varies_on_its_own():
    mixing = normal(4, 4) + 2 * torch.eye(4)
    powers = (0.5 * normal(300, 1, 4, seed=1)).exp()
    filters, _ = covariances.unmix((mixing * powers @ mixing.T)[None])
    found = torch.nn.functional.normalize(filters[0].T @ mixing).abs()
    assert found.amax(0).min() > 0.99


def test_folds_are_stratified_and_keep_a_classes_only_trial():
    y = torch.tensor([0] * 8 + [1] * 4 + [2])
    assigned = FoldAssignment.of(normal(13), y, None, 4).folds
    assert assigned[:8].bincount().tolist() == [2] * 4
    assert sorted(assigned[8:].tolist()) == [-1, 0, 1, 2, 3]


def test_trials_are_found_again_by_keys_that_differ_in_the_last_bit():
    keys, y = (
        1 + torch.finfo(torch.float32).eps * torch.arange(9),
        torch.zeros(9, dtype=torch.int64),
    )
    assert FoldAssignment.of(keys, y, None, 4).find(keys, y).tolist() == list(range(9))


@pytest.mark.parametrize("streamed", [False, True])
def test_each_trial_is_held_out_once_and_never_with_its_copy(streamed):
    X, y = normal(30, 2).repeat(2, 1), torch.arange(60) % 3
    loader = DataLoader(TensorDataset(X, y), 7, shuffle=True)

    def fit(others):
        seen, labels = others.gather()
        assert labels.bincount().tolist() == others.counts.tolist()
        return lambda new: torch.cat([new, torch.cdist(new, seen).amin(1, keepdim=True)], 1)

    trials = as_trials(loader) if streamed else as_trials(X, y)
    scores, labels, _ = folds.held_out_scores(
        trials, lambda parts: list(map(fit, parts)), lambda X: X
    )
    assert scores[:, 2].min() > 1e-3
    assert sorted(zip(scores[:, 0].tolist(), labels.tolist(), strict=True)) == sorted(
        zip(X[:, 0].tolist(), y.tolist(), strict=True)
    )


def test_inner_folds_keep_groups_whole():
    groups, y = torch.arange(60) % 6, torch.arange(60) // 30
    X = torch.stack([groups.double(), normal(60)], 1)

    def fit(others):
        seen = others.gather()[0][:, 0]
        return lambda new: torch.isin(new[:, :1], seen).double()

    trials = as_trials(X, y, groups=groups)
    was_seen = folds.held_out_scores(trials, lambda parts: list(map(fit, parts)), lambda X: X)[0]
    assert was_seen.flatten().tolist() == [0] * 60


def test_groups_that_cannot_be_held_out_give_stratified_folds():
    y = torch.arange(20) % 2
    expected = FoldAssignment.of(normal(20), y, None, 4).folds
    for groups in (y, 0 * y):
        assert torch.equal(FoldAssignment.of(normal(20), y, groups, 4).folds, expected)
