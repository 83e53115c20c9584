"""Fit and score BTTDA and its relatives, on a simulated P300 recording or on your own."""

import argparse
import logging
import sys
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_bttda import (
    BTTDAClassifier,
    BTTDAClassifierCV,
    BTTDALayer,
    RecordingFile,
    Standardize,
    fit_layers,
    read_recording,
    simulate,
)
from torch_bttda.interpret import class_contrasts
from torch_bttda.io import atomic_write
from torch_bttda.plot import plot_contrasts

# A part of the paper's grid, to keep the demo short.
SEARCHES = {
    "HODA + LDA": {"thetas": (0, 0.2, 0.4, 0.6), "max_blocks": 1},
    "PARAFACDA + LDA": {"thetas": (0,), "max_blocks": 8},
    "BTTDA + LDA": {"thetas": (0, 0.2, 0.4), "max_blocks": 8},
}
N_FOLDS, N_STEPS = 3, 300


class Network(lightning.LightningModule):
    """Any classifier under cross-entropy; nothing here knows about BTTDA."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def training_step(self, batch):
        X, y = batch
        return nn.functional.cross_entropy(self.model(X), y)

    def configure_optimizers(self):
        return torch.optim.AdamW([p for p in self.parameters() if p.requires_grad], lr=3e-3)


def train_eegnet(X, y):
    """Return EEGNet behind a frozen BTTDALayer, which passes on only what its blocks explain."""
    from braindecode.models import EEGNet  # slow to import, so the first scores need not wait

    _, n_chans, n_times = X.shape
    torch.manual_seed(0)
    # EEGNet's defaults are made for 128 Hz; these suit the few samples of a resampled ERP.
    sizes = {"kernel_length": 16, "depthwise_kernel_length": 8, "pool2_kernel_size": 2}
    eegnet = EEGNet(n_chans, int(y.max()) + 1, n_times, pool1_kernel_size=2, **sizes)
    layer = BTTDALayer("auto", output="reconstruction")
    model = fit_layers(nn.Sequential(Standardize(), layer, eegnet), X, y)
    trainer = lightning.Trainer(max_steps=N_STEPS, max_epochs=-1, devices=1, barebones=True)
    trainer.fit(Network(model.train()), DataLoader(TensorDataset(X, y), 64, shuffle=True))
    return model.cpu().eval()


def report(name, probabilities, y, note):
    if probabilities.shape[1] == 2:
        score = f"AUC {roc_auc_score(y, probabilities[:, 1]):.3f}"
    else:
        score = f"accuracy {np.mean(probabilities.argmax(1) == y):.3f}"
    print(f"{name:22}{score}   {note}", flush=True)


def load(path, **options):
    """Return a recording, its description and its unit."""
    if path is None:
        data = simulate.erp(amplitude=9.0)
        labels = np.where(data.y == 1, "target", "non-target")
        recording = RecordingFile(data.X, labels, sfreq=data.sfreq, ch_names=data.ch_names)
        return recording, "Simulated P300 recording (not real EEG)", "µV"
    recording = read_recording(path, **options)
    if recording.X.ndim != 3 or recording.X.shape[2] < 4:
        raise ValueError(
            f"The demo needs (trials, channels, at least 4 times), got shape {recording.X.shape}."
        )
    classes, counts = np.unique(recording.y, return_counts=True)
    if len(classes) < 2 or counts.min() < 2 * N_FOLDS:
        raise ValueError(
            f"The demo needs at least 2 classes with {2 * N_FOLDS} trials each, but the trials per "
            f"class are {dict(zip(classes.tolist(), counts.tolist(), strict=True))!s:.200}."
        )
    return recording, path, None


def demonstrate(path, output, **options):
    recording, title, unit = load(path, **options)
    X = recording.X.astype(np.float32)
    classes, y = np.unique(recording.y, return_inverse=True)
    train, test = train_test_split(np.arange(len(y)), test_size=0.3, stratify=y, random_state=0)
    print(f"{title}: {X.shape[1]} channels x {X.shape[2]} samples, {len(classes)} classes")
    print(f"Fitting on {len(train)} trials, scoring on {len(test)} held-out ones\n", flush=True)

    automatic = BTTDAClassifier("auto").fit(X[train], y[train])
    report('BTTDA, "auto"', automatic.predict_proba(X[test]), y[test], "no settings, no search")

    for name, grid in SEARCHES.items():
        search = BTTDAClassifierCV(**grid, cv=N_FOLDS, toeplitz=(-1,)).fit(X[train], y[train])
        chosen = "theta={theta:g}, n_blocks={n_blocks}".format(**search.best_params_)
        report(name, search.predict_proba(X[test]), y[test], chosen)

    model = train_eegnet(torch.from_numpy(X[train]), torch.from_numpy(y[train]))
    with torch.no_grad():
        probabilities = model(torch.from_numpy(X[test])).softmax(1).numpy()
    report("BTTDALayer + EEGNet", probabilities, y[test], f"{N_STEPS} steps in Lightning")

    axes = {name: getattr(recording, name) for name in ("sfreq", "tmin", "ch_names")}
    contrasts = class_contrasts(search, X, recording.y, classes=classes[[1, 0]], unit=unit, **axes)
    figure = plot_contrasts(contrasts, max_blocks=3)
    figure.supxlabel(Path(title).name, size=9, parse_math=False)
    with atomic_write(output) as draft:
        figure.savefig(draft, dpi=120)
    print(f"\nWhat BTTDA's blocks found is drawn in {output}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a .npz, .mat, -epo.fif or .set file of trials")
    parser.add_argument("--x-key", help="the variable that holds the trials")
    parser.add_argument("--y-key", help="the variable or metadata column that holds the labels")
    parser.add_argument("--trial-axis", type=int, help="the axis that counts the trials")
    parser.add_argument("--channel-axis", type=int, help="the axis that counts the channels")
    parser.add_argument("--output", default="outputs/demo.png", help="where to save the figure")
    options = vars(parser.parse_args())
    # Other libraries' advice on hardware and loaders would bury the few lines that matter.
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning|braindecode")
    warnings.filterwarnings("ignore", "Montage name", FutureWarning)
    try:
        demonstrate(**options)
    except (ValueError, TypeError, OSError) as error:
        # The reader names its options as Python does.
        message = str(error)
        for name in ("x_key", "y_key", "trial_axis", "channel_axis"):
            message = message.replace(f"set {name}", f"set --{name.replace('_', '-')}")
        sys.exit(f"demo: {message}")


if __name__ == "__main__":
    main()
