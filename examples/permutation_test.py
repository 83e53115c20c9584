"""Test whether a decoder's held-out score is above chance, by fitting it on shuffled labels."""

import sys

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score

from torch_bttda import BTTDAClassifier, fit_each, simulate

N_SHUFFLES = 199

data = simulate.erp(600, 8, 24, amplitude=8.0)
X_train, X_test, y_train, y_test = data.X[:400], data.X[400:], data.y[:400], data.y[400:]

# Shuffling assumes that trials are exchangeable. If they come in runs, shuffle within each run.
rng = np.random.default_rng(0)
labels = [(y_train, y_test)]
labels += [(rng.permutation(y_train), rng.permutation(y_test)) for _ in range(N_SHUFFLES)]

# With device="cuda", the trials are uploaded once, since all sets have the same array.
decoder = BTTDAClassifier(2, ranks=1, toeplitz=(-1,))
decoders = fit_each(decoder, [(X_train, y) for y, _ in labels])
observed, *null = (
    roc_auc_score(y, fitted.decision_function(X_test))
    for fitted, (_, y) in zip(decoders, labels, strict=True)
)
# The true labels count as one of the permutations, so that the p-value is never 0.
p_value = (1 + sum(score >= observed for score in null)) / (1 + N_SHUFFLES)
print(f"True labels: AUC {observed:.3f}. Shuffled: mean AUC {np.mean(null):.3f}. p {p_value:.3f}")

figure = Figure(figsize=(5.5, 3.5), layout="constrained")
axes = figure.add_subplot(xlabel="ROC-AUC on held-out trials", ylabel="Number of shuffles")
axes.hist(null, bins=20, color="0.7", label=f"{N_SHUFFLES} shuffles of the labels")
axes.axvline(observed, color="C3", label=f"True labels, p = {p_value:.3f}")
axes.locator_params(axis="y", integer=True)
figure.legend(loc="outside upper center", ncols=2, frameon=False)
path = sys.argv[1] if sys.argv[1:] else "permutation_test.png"
figure.savefig(path, dpi=130)
print(f"The figure is {path}")
