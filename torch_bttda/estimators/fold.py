"""Scoring the search's whole grid on some folds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.metrics import get_scorer
from torch import Tensor

from torch_bttda.core.grid import Cell, fit_grid
from torch_bttda.core.precision import full_precision, untracked
from torch_bttda.core.scatter import DEVICE_MEMORY, HOST_MEMORY
from torch_bttda.core.settings import Settings
from torch_bttda.estimators.base import describe, draft_of
from torch_bttda.estimators.classifier import BTTDAClassifier
from torch_bttda.estimators.solver import solver_options
from torch_bttda.inputs.arrays import as_floats
from torch_bttda.inputs.devices import Device, chunk_size, free_bytes, keep_on_device, split, upload
from torch_bttda.inputs.trials import COPIES, Trials, as_trials
from torch_bttda.nn.base import fit_layer, set_state
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.head import head_state
from torch_bttda.nn.standardize import Standardize

Fold = tuple[np.ndarray, np.ndarray]


def score_folds(
    template: BTTDAClassifier,
    X: Any,
    y: np.ndarray,
    folds: Sequence[Fold],
    thetas: Sequence[float],
    scoring: Any,
    is_kept: bool,
) -> np.ndarray:
    """Return the validation scores of 1 to `template.n_blocks` blocks, (folds, thetas, blocks).

    `is_kept` carries `keep_on_device` into joblib's workers.
    """
    scores = np.empty((len(folds), len(thetas), template.n_blocks))
    settings, trials = Settings(template.n_blocks, **solver_options(template)), as_floats(X)
    with full_precision(), keep_on_device(is_kept):
        scalers, parts = zip(
            *(_standardized(trials, y, f, template.device) for f in folds), strict=True
        )
        with untracked(parts[0][0].example):
            cells = list(fit_grid(parts, thetas, settings, whiten=template.whiten))
        for cell in cells:
            train, test = parts[cell.fold][0], folds[cell.fold][1]
            numbers = torch.from_numpy(np.searchsorted(train.classes, y[test]))
            # scikit-learn's scorers would take longer than the fits.
            if scoring == "roc_auc" and len(train.classes) == 2:
                score = _roc_auc(cell.logits[:, 1] - cell.logits[:, 0], numbers == 1)
            elif scoring == "accuracy":
                score = float((cell.logits.argmax(1) == numbers).double().mean())
            else:
                classifier = _assemble(template, scalers[cell.fold], cell, train)
                score = get_scorer(scoring)(classifier, _rows(trials, test).cpu().numpy(), y[test])
            for theta in cell.thetas:
                # A fit that ends early also stands for every larger count.
                scores[cell.fold, thetas.index(theta), len(cell.blocks) - 1 :] = score
    return scores


def folds_at_once(X: Tensor) -> int:
    """Return how many folds to fit as one batch. Each holds a few copies of the trials."""
    room = HOST_MEMORY if X.is_cpu else min(free_bytes(X.device) / 2, DEVICE_MEMORY)
    return max(1, int(room // (COPIES * X.nbytes)))


def _standardized(X: Tensor, y: np.ndarray, fold: Fold, device: Device) -> tuple[Standardize, Any]:
    """Return a fold's own scaling, and under it the training trials and the held-out chunks."""
    train, test = fold
    trials, standardize = as_trials(_rows(X, train), y[train], device, False), Standardize()
    fit_layer(standardize, trials)
    chunks = split(_rows(X, test), chunk_size(trials.example))
    held_out = [standardize(upload(chunk, trials.example)).to(chunk.device) for chunk in chunks]
    return standardize, (trials.map(standardize), held_out)


def _rows(X: Tensor, numbers: np.ndarray) -> Tensor:
    return X.index_select(0, torch.from_numpy(numbers).to(X.device))


def _roc_auc(decisions: Tensor, is_target: Tensor) -> float:
    """Return the share of pairs in which the target scores higher; a tie counts half."""
    targets, others = decisions[is_target], decisions[~is_target].sort().values
    below = torch.searchsorted(others, targets) + torch.searchsorted(others, targets, right=True)
    return int(below.sum()) / (2 * len(targets) * len(others))


def _assemble(
    template: BTTDAClassifier, standardize: Standardize, cell: Cell, trials: Trials
) -> BTTDAClassifier:
    """Return the fitted classifier of one cell, for a user's scorer."""
    cell_params = {"theta": cell.thetas[0], "n_blocks": len(cell.blocks)}
    classifier: BTTDAClassifier = clone(template).set_params(**cell_params)
    with draft_of(classifier) as draft:
        describe(draft, trials.shape, None, trials.classes)
        draft.module_ = draft.build_module()
        draft.module_[0] = standardize
        set_state(draft.module_[1], blocks_state(cell.blocks), trials.shape, trials.example)
        state = head_state(cell.head, cell.mean, torch.ones_like(cell.mean), trials.classes)
        set_state(draft.module_[2], state, cell.mean.shape, trials.example)
    return classifier
