"""Plot what a start from other subjects is worth to a new one, on simulated ERPs."""

import sys

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score

from torch_bttda import ERPDecoder, simulate

SIZES = (30, 60, 120, 240, 480)


def subject(seed):
    """Return trials and labels. Subjects differ in their noise, latency and channel gains."""
    data, rng = simulate.erp(1000, 8, amplitude=11.0, seed=seed), np.random.default_rng(seed)
    gains = np.exp(0.3 * rng.normal(size=(8, 1)))
    return gains * np.roll(data.X, rng.integers(-3, 4), axis=2), data.y


(X, y), *others = map(subject, range(4))
groups = np.repeat(range(len(others)), 1000)
pooled = ERPDecoder(48.0).fit(*map(np.concatenate, zip(*others, strict=True)), groups=groups)


def auc(decoder):
    return roc_auc_score(y[SIZES[-1] :], decoder.decision_function(X[SIZES[-1] :]))


curves = {
    "Adapted, with labels": [auc(pooled.adapt(X[:n], y[:n])) for n in SIZES],
    "Adapted, without labels": [auc(pooled.adapt(X[:n])) for n in SIZES],
    "Own trials alone": [auc(ERPDecoder(48.0).fit(X[:n], y[:n])) for n in SIZES],
}
figure = Figure(figsize=(5.5, 3.5), layout="constrained")
axes = figure.add_subplot(xscale="log", xlabel="The new subject's trials", ylabel="ROC-AUC")
for name, curve in curves.items():
    axes.plot(SIZES, curve, "o-", label=name)
    print(f"{name:24}", *(f"{value:.3f}" for value in curve))
axes.set_xticks(SIZES, SIZES)
axes.minorticks_off()
axes.legend()
path = sys.argv[1] if sys.argv[1:] else "calibration.png"
figure.savefig(path, dpi=130)
print(f"The figure is {path}")
