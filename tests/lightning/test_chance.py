"""A fit that ends at chance says so, and a paradigm mends it."""

import itertools
import re
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from lightning_kit import assert_same_function, loader, trainer
from recordings import recording_path
from scipy.stats import mannwhitneyu, norm
from sklearn.metrics import roc_auc_score

from torch_bttda import ERPNet, ImageryNet, fit_layers, simulate
from torch_bttda.data.info import DataInfo
from torch_bttda.lightning import BTTDAModule, TrialsDataModule
from torch_bttda.lightning.metrics import ChanceTest, rank_test

IMAGERY = simulate.motor_imagery(100, 4, 160, sfreq=80.0, depth=0.7, seed=1)


def test_two_classes_get_mann_and_whitneys_test():
    rng = np.random.default_rng(0)
    y = (rng.random(80) < 0.2).astype(int)
    score = (rng.normal(size=80) + 0.5 * y).round(1)  # with ties
    test = mannwhitneyu(score[y == 1], score[y == 0], False, "greater", method="asymptotic")
    expected = roc_auc_score(y, score), test.pvalue
    assert rank_test(np.c_[-score, score], y) == pytest.approx(expected)


def test_more_classes_get_the_variance_of_all_shuffles():
    P, y = np.random.default_rng(0).dirichlet([1, 1, 1], 5), np.array([0, 0, 1, 1, 2])
    shuffled = [roc_auc_score(s, P, multi_class="ovr") for s in set(itertools.permutations(y))]
    auc = roc_auc_score(y, P, multi_class="ovr")
    assert rank_test(P, y) == pytest.approx((auc, norm.sf(auc, 0.5, np.std(shuffled))))
    assert rank_test(0 * P, y) == (0.5, 1.0)


@pytest.mark.parametrize(
    ("leads", "n_trials", "n_times", "paradigm", "cause"),
    [
        ([0.0], 200, 300, None, "paradigm='imagery'"),
        ([0.0], 200, 100, "imagery", "paradigm='erp'"),
        ([0.0], 200, 100, "erp", "rank test). Check that the labels"),
        ([0.2], 20, 100, "erp", "only 10 validation trials"),
        ([1.0, 0.0], 200, 100, "erp", "training has likely spoiled"),
        ([0.2], 2000, 100, "erp", None),  # the same lead as before, which more trials can show
    ],
)
def test_the_verdict(leads, n_trials, n_times, paradigm, cause):
    watch, y = ChanceTest(), torch.arange(n_trials) % 2
    noise = torch.randn(n_trials // 2, generator=torch.Generator().manual_seed(0))
    for lead in leads:
        score = noise.repeat_interleave(2) + lead * y
        watch.batches.append((torch.stack([0 * score, score], 1), y))
        watch.finish_epoch()
    with pytest.warns(UserWarning, match=re.escape(cause)) if cause else nullcontext():
        watch.report(DataInfo(shape=[4, n_times], sfreq=100.0), paradigm)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_imagery_without_its_paradigm():
    with pytest.warns(UserWarning, match="ends at chance.* 20 validation.*paradigm='imagery'"):
        trainer().fit(BTTDAModule(), TrialsDataModule(IMAGERY.X, IMAGERY.y))


@pytest.mark.parametrize(("paradigm", "kind"), [("erp", ERPNet), ("imagery", ImageryNet)])
def test_a_paradigm_is_the_public_network(paradigm, kind):
    made = IMAGERY if paradigm == "imagery" else simulate.erp(150, 4, 24, amplitude=40.0)
    data, X = TrialsDataModule(made.X, made.y, sfreq=made.sfreq), torch.from_numpy(made.X).float()
    module, run = BTTDAModule(paradigm=paradigm), trainer()
    run.fit(module, data)
    run.save_checkpoint("a.ckpt")
    seen, numbers = map(torch.stack, zip(*data.train_dataloader().dataset, strict=True))
    assert_same_function(module, fit_layers(kind(made.sfreq), seen, numbers), X)
    assert_same_function(module, BTTDAModule.load_from_checkpoint("a.ckpt"), X, 0)
    assert trainer().test(BTTDAModule(), data, "a.ckpt", verbose=False)[0]["test_auc"] > 0.85


def test_a_paradigm_needs_one_rate():
    with pytest.raises(ValueError, match="needs the sampling rate.*--data.sfreq"):
        trainer().fit(BTTDAModule(paradigm="erp"), loader(), loader())
    with pytest.raises(ValueError, match="sfreq is 50 Hz, but the trials have a rate of 48 Hz"):
        trainer().fit(BTTDAModule(sfreq=50), TrialsDataModule())
    with pytest.raises(ValueError, match="sfreq is 50 Hz, but the trials have a rate of 48 Hz"):
        TrialsDataModule(sfreq=50).train_dataloader()


def test_real_imagery():
    data, run = TrialsDataModule(path=recording_path("mi/bciciv2b/B04")), trainer()
    run.fit(BTTDAModule(paradigm="imagery"), data)
    assert run.test(run.lightning_module, data, verbose=False)[0]["test_accuracy"] > 0.8
