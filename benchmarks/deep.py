"""BTTDANet against EEGNet and BTTDA + LDA, and transfer to a new subject, on P300 recordings.

    python benchmarks/deep.py [DATA] [--parts networks transfer] [--inputs trials sources]

DATA, or else TORCH_BTTDA_DATA, is a folder with erp/<dataset>/<subject>.npz: `X` at about 48 Hz
and `y` (1 for targets), in recording order. Prints ROC-AUC in percent, and exits with 1 if the
default BTTDANet misses a bar.
"""

import argparse
import copy
import os
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_bttda import BTTDALayer, LDAHead, Standardize, fit_layers
from torch_bttda.braindecode import BTTDANet

# Training trials: the least lead of BTTDANet over EEGNet and over BTTDA + LDA.
BARS = {200: (4.0, 0.5), 600: (4.0, 0.0)}
# Half a second of kernel at 48 Hz, and statistics that keep up with a few batches per epoch.
EEGNET = {
    "kernel_length": 24,
    "depthwise_kernel_length": 8,
    "pool1_kernel_size": 2,
    "pool2_kernel_size": 4,
    "drop_prob": 0.5,
    "batch_norm_momentum": 0.1,
}
LR, BATCH_SIZE, MAX_EPOCHS, PATIENCE = 1e-2, 32, 50, 15
N_NEW, N_STRETCHES, TUNING_LR = 100, 3, 1e-3

Scores = dict[str, float]
Data = tuple[Tensor, Tensor]


def load(path: Path) -> Data:
    with np.load(path) as file:
        return torch.as_tensor(file["X"]).float(), torch.as_tensor(file["y"]).long()


def auc(logits: Tensor, y: Tensor) -> float:
    return 100 * float(roc_auc_score(y, logits.detach().diff()[:, 0]))


def bttda_lda(X: Tensor, y: Tensor) -> nn.Sequential:
    layer = BTTDALayer(4, ranks=(2, 3), toeplitz=(-1,))
    return fit_layers(nn.Sequential(Standardize(), layer, LDAHead()), X, y)


def train(net: BTTDANet, X: Tensor, y: Tensor, training: Tensor, validation: Tensor) -> None:
    """Train, and keep the epoch at which the backbone had its lowest validation loss."""
    optimizer = torch.optim.AdamW(net.parameters(), LR, fused=True)
    best_loss, best_epoch, best_state = torch.inf, 0, {}
    for epoch in range(MAX_EPOCHS):
        net.train()
        for batch in training[torch.randperm(len(training))].split(BATCH_SIZE):
            optimizer.zero_grad()
            cross_entropy(net(X[batch]), y[batch]).backward()
            optimizer.step()
        with torch.no_grad():
            loss = float(cross_entropy(net.eval().branches(X[validation])[0], y[validation]))
        if loss < best_loss:
            best_loss, best_epoch, best_state = loss, epoch, copy.deepcopy(net.state_dict())
        elif epoch - best_epoch >= PATIENCE:
            break
    net.load_state_dict(best_state)


def compare(data: Data, n_trials: int, seed: int, inputs: list[str]) -> Scores:
    """Learn from the first trials of a recording, and score on all later ones."""
    (X, X_test), (y, y_test) = (tensor.tensor_split([n_trials]) for tensor in data)
    split = train_test_split(torch.arange(n_trials), test_size=0.2, stratify=y, random_state=seed)
    sizes = (X.shape[1], 2, X.shape[2])
    logits = {"BTTDA + LDA": bttda_lda(X, y)(X_test)}
    for name in inputs:
        torch.manual_seed(seed)
        net = fit_layers(BTTDANet(*sizes, backbone_kwargs=EEGNET, backbone_input=name), X, y)
        train(net, X, y, *split)
        with torch.no_grad():
            # Fed the trials, the backbone is plain EEGNet on z-scores, and was trained alone.
            backbone = "EEGNet" if name == "trials" else f"EEGNet on the {name}"
            logits[backbone], logits["LDA branch"] = net.branches(X_test)
            logits[f"BTTDANet, {name}"] = net(X_test)
            if name == "trials":
                strict = BTTDANet(*sizes, backbone=net.backbone).eval()
                fit_layers(strict, X[split[0]], y[split[0]])
                logits["BTTDANet, trials, fitted without the validation split"] = strict(X_test)
    return {name: auc(values, y_test) for name, values in logits.items()}


def networks(paths: list[Path], n_seeds: int, inputs: list[str]) -> bool:
    """Print a table for each size, and return whether the bars are met."""
    passed = True
    for n_trials, bars in BARS.items():
        runs = {
            path: [compare(load(path), n_trials, seed, inputs) for seed in range(n_seeds)]
            for path in paths
        }
        means = report(f"{n_trials} training trials", runs)
        if "trials" in inputs:
            for rival, bar in zip(("EEGNet", "BTTDA + LDA"), bars, strict=True):
                lead = means["BTTDANet, trials"] - means[rival]
                print(f"BTTDANet's lead over {rival}: {lead:+.2f} (bar {bar:+.1f})", flush=True)
                passed &= lead >= bar
    return passed


def fine_tuned(
    model: nn.Sequential, X: Tensor, y: Tensor, *, layer: bool = True, steps: int = 10
) -> nn.Module:
    model = copy.deepcopy(model)
    model[1].requires_grad_(layer)
    model[2].unfreeze()
    optimizer = torch.optim.AdamW(model.parameters(), TUNING_LR)
    for _ in range(steps):
        optimizer.zero_grad()
        cross_entropy(model(X), y).backward()
        optimizer.step()
    return model


def adapt(general: nn.Sequential, data: Data, stretch: int) -> Scores:
    """Learn from one early stretch of a new subject's trials, and score on those after all."""
    rows, later = slice(stretch * N_NEW, (stretch + 1) * N_NEW), slice(N_STRETCHES * N_NEW, None)
    Z, labels = Standardize().fit(data[0][rows], data[1][rows])(data[0]), data[1]
    X, y = Z[rows], labels[rows]
    own = bttda_lda(X, y)
    models = {
        "Fitted on the others, frozen": general,
        "Fitted on the others, new LDA": fit_layers(nn.Sequential(*general[:2], LDAHead()), X, y),
        "Fitted on the others, head fine-tuned": fine_tuned(general, X, y, layer=False),
        "Fitted on the others, all fine-tuned": fine_tuned(general, X, y),
        "Fitted on the others, all fine-tuned, 200 steps": fine_tuned(general, X, y, steps=200),
        f"Fitted on the {N_NEW} alone": own,
        f"Fitted on the {N_NEW} alone, all fine-tuned": fine_tuned(own, X, y),
    }
    return {name: auc(model(Z[later]), labels[later]) for name, model in models.items()}


def transfer(paths: list[Path]) -> None:
    """Leave out each subject of the datasets that have several."""
    runs = {}
    for path in paths:
        if others := [load(p) for p in paths if p.parent == path.parent and p != path]:
            X = torch.cat([Standardize().fit(X, y)(X) for X, y in others])
            general = bttda_lda(X, torch.cat([y for _, y in others]))
            runs[path] = [adapt(general, load(path), stretch) for stretch in range(N_STRETCHES)]
    if runs:
        report(f"{N_NEW} trials of a new subject", runs)


def report(title: str, runs: dict[Path, list[Scores]]) -> Scores:
    """Print each model's mean and its score on each recording, and return the means."""
    rows = defaultdict(list)
    for repeats in runs.values():
        for name in repeats[0]:
            rows[name].append(np.mean([scores[name] for scores in repeats]))
    print(f"\n{title}: mean |", *(f"{path.parent.name}/{path.stem}" for path in runs))
    for name, row in rows.items():
        print(f"{name:54} {np.mean(row):5.1f} |", *(f"{score:5.1f}" for score in row), flush=True)
    return {name: float(np.mean(row)) for name, row in rows.items()}


def main() -> int:
    parts, inputs = ["networks", "transfer"], ["trials", "sources", "reconstruction"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("TORCH_BTTDA_DATA"))
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--inputs", nargs="+", choices=inputs, default=inputs)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    paths = sorted(options.data.glob("erp/*/*.npz")) if options.data else []
    if not paths:
        parser.error("Give a folder with erp/<dataset>/<subject>.npz, or set TORCH_BTTDA_DATA.")
    warnings.filterwarnings("ignore", "Parameter 'final_layer_with_constraint")
    passed = "networks" not in options.parts or networks(paths, options.seeds, options.inputs)
    if "transfer" in options.parts:
        transfer(paths)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
