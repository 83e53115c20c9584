"""Scoring the search's whole grid on one fold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.metrics import get_scorer
from torch import Tensor

from torch_bttda.core.grid import Cell, fit_grid
from torch_bttda.core.precision import full_precision, untracked
from torch_bttda.core.settings import Settings
from torch_bttda.estimators.base import describe, draft_of
from torch_bttda.estimators.classifier import BTTDAClassifier
from torch_bttda.estimators.solver import solver_options
from torch_bttda.inputs.arrays import as_tensor
from torch_bttda.inputs.devices import chunk_size, split
from torch_bttda.inputs.trials import Trials, as_trials
from torch_bttda.nn.base import fit_layer, set_state
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.head import head_state
from torch_bttda.nn.standardize import Standardize


def score_fold(
    template: BTTDAClassifier,
    X: Any,
    y: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
    thetas: Sequence[float],
    scoring: Any,
) -> np.ndarray:
    """Return the validation scores of 1 to `template.n_blocks` blocks, (thetas, blocks)."""
    scores = np.empty((len(thetas), template.n_blocks))
    with full_precision():
        trials = as_trials(X[train], y[train], template.device)
        standardize = Standardize()
        fit_layer(standardize, trials)
        trials = trials.map(standardize)
        X_test, y_test = X[test], y[test]
        chunks = split(as_tensor(X_test), chunk_size(trials.example))
        held_out = [standardize(chunk.to(trials.example)) for chunk in chunks]
        numbers = torch.from_numpy(np.searchsorted(trials.classes, y_test))
        settings = Settings(template.n_blocks, **solver_options(template))

        with untracked(trials.example):
            cells = list(fit_grid(trials, held_out, thetas, settings, whiten=template.whiten))
        for cell in cells:
            # scikit-learn's scorers would take longer than the fits.
            if scoring == "roc_auc" and len(trials.classes) == 2:
                score = _roc_auc(cell.logits[:, 1] - cell.logits[:, 0], numbers == 1)
            elif scoring == "accuracy":
                score = float((cell.logits.argmax(1) == numbers).double().mean())
            else:
                classifier = _assemble(template, standardize, cell, trials)
                score = get_scorer(scoring)(classifier, X_test, y_test)
            for theta in cell.thetas:
                # A fit that ends early also stands for every larger count.
                scores[thetas.index(theta), len(cell.blocks) - 1 :] = score
    return scores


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
