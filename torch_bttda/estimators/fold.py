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
from torch_bttda.inputs.devices import chunk_size, free_bytes, keep_on_device, split, upload
from torch_bttda.inputs.trials import COPIES, Trials, as_trials
from torch_bttda.inputs.weights import Labelled
from torch_bttda.nn.base import fit_layer, set_state
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.head import head_state
from torch_bttda.nn.standardize import Standardize

Fold = tuple[np.ndarray, np.ndarray]


def score_folds(
    template: BTTDAClassifier,
    data: Labelled,
    folds: Sequence[Fold],
    thetas: Sequence[float],
    scoring: Any,
    is_kept: bool,
) -> np.ndarray:
    """Return the validation scores of 1 to `template.n_blocks` blocks, (folds, thetas, blocks).

    `data.X` may be a NumPy array. Its weights count in the scores too, and the template's
    `class_weight` only in the fits. `is_kept` carries `keep_on_device` into joblib's workers.
    """
    scores = np.empty((len(folds), len(thetas), template.n_blocks))
    settings = Settings(template.n_blocks, **solver_options(template))
    data = data._replace(X=as_floats(data.X))
    with full_precision(), keep_on_device(is_kept):
        scalers, parts = zip(*(_standardized(data, fold, template) for fold in folds), strict=True)
        with untracked(parts[0][0].example):
            cells = list(fit_grid(parts, thetas, settings, whiten=template.whiten))
        for cell in cells:
            train, test = parts[cell.fold][0], folds[cell.fold][1]
            numbers = torch.from_numpy(np.searchsorted(train.classes, data.y[test]))
            given = {} if data.weights is None else {"sample_weight": data.weights[test]}
            weights = torch.from_numpy(given.get("sample_weight", np.ones(len(test))))
            # scikit-learn's scorers would take longer than the fits.
            if scoring == "roc_auc" and len(train.classes) == 2:
                score = _roc_auc(cell.logits[:, 1] - cell.logits[:, 0], numbers == 1, weights)
            elif scoring == "accuracy":
                score = float(weights[cell.logits.argmax(1) == numbers].sum() / weights.sum())
            else:
                classifier = _assemble(template, scalers[cell.fold], cell, train)
                X, y, *_ = data.rows(test)
                score = get_scorer(scoring)(classifier, X.cpu().numpy(), y, **given)
            for theta in cell.thetas:
                # A fit that ends early also stands for every larger count.
                scores[cell.fold, thetas.index(theta), len(cell.blocks) - 1 :] = score
    return scores


def folds_at_once(X: Tensor) -> int:
    """Return how many folds to fit as one batch. Each holds a few copies of the trials."""
    room = HOST_MEMORY if X.is_cpu else min(free_bytes(X.device) / 2, DEVICE_MEMORY)
    return max(1, int(room // (COPIES * X.nbytes)))


def _standardized(data: Labelled, fold: Fold, template: BTTDAClassifier) -> tuple[Standardize, Any]:
    """Return a fold's own scaling, and under it the training trials and the held-out chunks."""
    train, test = map(data.rows, fold)
    X, y, weights, _ = train.with_class_weight(template.class_weight)
    trials = as_trials(X, y, template.device, False, sample_weight=weights)
    standardize = Standardize()
    fit_layer(standardize, trials)
    chunks = split(test.X, chunk_size(trials.example))
    held_out = [standardize(upload(chunk, trials.example)).to(chunk.device) for chunk in chunks]
    return standardize, (trials.map(standardize), held_out)


def _roc_auc(decisions: Tensor, is_target: Tensor, weights: Tensor) -> float:
    """Return the weighted share of pairs in which the target scores higher; a tie counts half."""
    targets, (others, order) = decisions[is_target], decisions[~is_target].sort()
    running = torch.cat([weights.new_zeros(1), weights[~is_target][order].cumsum(0)])
    below, up_to = (running[torch.searchsorted(others, targets, right=r)] for r in (False, True))
    return float(
        weights[is_target] @ (below + up_to) / (2 * weights[is_target].sum() * running[-1])
    )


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
