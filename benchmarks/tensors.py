"""BTTDAHead, with no settings, beside other classifiers of the very same tensors.

    python benchmarks/tensors.py evoked|spectrograms|maps FOLDER [FOLDER ...]

Each FOLDER is one dataset, with a file for each subject. A subject's trials are split at random
three times, with two thirds for training, but at most 200. Scores are percent ROC-AUC of each class
against the rest.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.signal import ShortTimeFFT
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from torch import nn

from torch_bttda import (
    BTTDAClassifierCV,
    BTTDAHead,
    LDAHead,
    Standardize,
    fit_layers,
    read_recording,
)

N_SPLITS, MAX_TRAINING, MAX_TESTED = 3, 200, 1000
OURS = "BTTDAHead"


def spectrograms(X, sfreq):
    """Return log power as channels x frequencies (8 to 32 Hz) x half-second windows."""
    length = round(sfreq / 2)
    transform = ShortTimeFFT.from_window("hann", sfreq, length, length // 2)
    inside = {
        "p0": transform.lower_border_end[1],
        "p1": transform.upper_border_begin(X.shape[2])[1],
    }
    power = transform.spectrogram(X, **inside)[:, :, (transform.f >= 8) & (transform.f <= 32)]
    return np.log(power + power.mean() / 1000)


def maps(X, sfreq):
    """Return channels x 12 filters x steps, from a random network that reads each channel alone."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(1, 12, (1, 9)), nn.GELU(), nn.AvgPool2d((1, 4)))
    with torch.no_grad():
        return (
            network(torch.tensor(X / np.median(np.abs(X))).float()[:, None]).swapaxes(1, 2).numpy()
        )


TENSORS = {"evoked": lambda X, sfreq: X, "spectrograms": spectrograms, "maps": maps}


def classifiers(X, y):
    """Yield the name of each fitted classifier, and its function to (trials, classes) logits."""
    yield "Flat LDA", fit_layers(nn.Sequential(Standardize(), LDAHead(whiten=False)), X, y)
    flatten = FunctionTransformer(lambda X: X.reshape(len(X), -1).astype(float))
    regression = make_pipeline(flatten, StandardScaler(), LogisticRegression(C=0.01, max_iter=500))
    regression.fit(X, y)
    yield "Logistic regression", lambda X: np.log(regression.predict_proba(X) + 1e-300)
    stationary = (-1,) if X.ndim == 3 else ()
    search = BTTDAClassifierCV(thetas=(0, 0.2, 0.4), max_blocks=6, cv=3, toeplitz=stationary)
    yield "The paper's search", search.fit(X, y).module_
    yield OURS, BTTDAHead().fit(X, y)


def scores(kind, folder):
    for number, path in enumerate(sorted(folder.glob("*.npz"))):
        recording = read_recording(path)
        X = TENSORS[kind](np.asarray(recording.X, float), recording.sfreq).astype(np.float32)
        classes, y = np.unique(recording.y, return_inverse=True)
        for seed in range(N_SPLITS):
            size = min(MAX_TRAINING, 2 * len(y) // 3)
            rows = np.arange(len(y))
            train, test = train_test_split(rows, train_size=size, stratify=y, random_state=seed)
            test = test[:MAX_TESTED]
            for name, predict in classifiers(X[train], y[train]):
                logits = np.asarray(predict(X[test]))
                truth = y[test, None] == np.arange(len(classes))
                score = 100 * roc_auc_score(truth, logits - logits.mean(1, keepdims=True))
                yield folder.name, number, name, score


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=TENSORS)
    parser.add_argument("folders", type=Path, nargs="+")
    options = parser.parse_args()
    rows = [row for folder in options.folders for row in scores(options.kind, folder)]
    table = pd.DataFrame(rows, columns=["dataset", "subject", "model", "score"])
    table = table.pivot_table("score", ["dataset", "subject"], "model")
    means = table.groupby("dataset").mean()
    print(means.T.assign(mean=means.mean()).round(1).to_string())
    best = means.mean().drop(OURS).idxmax()
    leads = table[OURS] - table[best]
    # The head's constants were chosen without the second of every three subjects.
    set_aside = leads[leads.index.get_level_values("subject") % 3 == 1]
    for name, part in (("all subjects", leads), ("those set aside", set_aside)):
        print(f"Lead over {best}, {name} ({len(part)}): {part.mean():.1f} ± {part.sem():.1f}")


if __name__ == "__main__":
    main()
