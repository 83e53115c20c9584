"""Fine-tuning BTTDA + LDA on a new P300 subject.

    python benchmarks/finetuning.py [DATA]

DATA, or else TORCH_BTTDA_DATA, is a folder with erp/<dataset>/<subject>.npz: `X` at about 48 Hz
and `y` (1 for targets), in recording order. Prints ROC-AUC in percent.
"""

import argparse
import copy
import os
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_bttda import BTTDALayer, LDAHead, Standardize, fit_layers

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


def report(title: str, runs: dict[Path, list[Scores]]) -> None:
    """Print each model's mean and its score on each recording."""
    rows = defaultdict(list)
    for repeats in runs.values():
        for name in repeats[0]:
            rows[name].append(np.mean([scores[name] for scores in repeats]))
    print(f"\n{title}: mean |", *(f"{path.parent.name}/{path.stem}" for path in runs))
    for name, row in rows.items():
        print(f"{name:54} {np.mean(row):5.1f} |", *(f"{score:5.1f}" for score in row), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=os.environ.get("TORCH_BTTDA_DATA"))
    options = parser.parse_args()
    paths = sorted(options.data.glob("erp/*/*.npz")) if options.data else []
    if not paths:
        parser.error("Give a folder with erp/<dataset>/<subject>.npz, or set TORCH_BTTDA_DATA.")
    transfer(paths)


if __name__ == "__main__":
    main()
