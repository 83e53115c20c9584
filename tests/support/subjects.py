"""Simulated subjects for the tests of adaptation, and decoders that are pooled from them."""

from functools import cache

import numpy as np
from sklearn.metrics import roc_auc_score

from torch_bttda import ERPDecoder, MotorImageryDecoder, simulate

RATES = {ERPDecoder: 48.0, MotorImageryDecoder: 80.0}


@cache
def subject(kind, seed):
    """Return trials in a unit and with channel gains of the subject's own, and labels 0 and 1."""
    if kind is ERPDecoder:
        data = simulate.erp(450, 5, 24, sfreq=48.0, amplitude=10.0, target_share=0.3, seed=seed)
    else:
        data = simulate.motor_imagery(260, 5, 160, sfreq=80.0, seed=seed)
    gains = np.exp(np.random.default_rng(seed).normal(size=(5, 1)))
    return gains * data.X, np.unique(data.y, return_inverse=True)[1]


@cache
def pooled(kind):
    X, y = (np.concatenate([subject(kind, s)[k][:120] for s in (1, 2, 3)]) for k in (0, 1))
    return kind(RATES[kind]).fit(X, y, groups=np.repeat(list("abc"), 120))


@cache
def cohort(n_subjects=4, n_trials=60):
    """Return ERPs, labels and subjects. Each subject has its own mixing of the same sources."""
    data = simulate.erp(n_subjects * n_trials, 4, 24, amplitude=15.0, target_share=0.5)
    subjects = np.arange(len(data.y)) % n_subjects
    random = np.random.default_rng(0)
    gains = np.exp(1.2 * random.normal(size=(n_subjects, 4, 1)))
    mixing = gains * (np.eye(4) + 0.05 * random.normal(size=(n_subjects, 4, 4)))
    return (mixing[subjects] @ data.X).astype(np.float32), data.y, subjects


def auc(decoder, X, y):
    return roc_auc_score(y[-200:], decoder.decision_function(X[-200:]))
