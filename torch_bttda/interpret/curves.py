"""What each further block adds on held-out trials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.base import clone

from torch_bttda.data.devices import to_host
from torch_bttda.estimators.base import read_unlabelled, run_module
from torch_bttda.estimators.classifier import BTTDAClassifier
from torch_bttda.estimators.search import BTTDAClassifierCV


@dataclass(frozen=True, kw_only=True, eq=False)
class BlockCurves:
    """Means over the held-out folds, for each `theta` and for 1, 2, ... blocks.

    Attributes
    ----------
    thetas : ndarray, shape (thetas,)
    scores, nmse : ndarray, shape (thetas, blocks)
        NMSE is the share of the standardised trials' energy that the blocks leave unexplained.
    scoring : str
        The score's name.
    """

    thetas: np.ndarray
    scores: np.ndarray
    nmse: np.ndarray
    scoring: str


def block_curves(
    search: BTTDAClassifierCV, X: Any, y: Any = None, groups: Any = None
) -> BlockCurves:
    """Cross-validate the score and the NMSE over a search's grid. It takes two searches' time.

    Parameters
    ----------
    search : BTTDAClassifierCV
        Gives the grid, the folds and the score. It need not be fitted, and stays as it is.
    X, y, groups
        As for its `fit`: trials of shape (trials, D1, ..., DK), their labels and their groups.

    Returns
    -------
    curves : BlockCurves
        Its `scores` and `nmse` have shape (thetas, blocks).
    """
    if not isinstance(search, BTTDAClassifierCV):
        raise TypeError(f"search must be a BTTDAClassifierCV, got {type(search).__name__}.")
    scored = clone(search).fit(X, y, groups)
    errors = clone(search).set_params(scoring=_nmse).fit(X, y, groups)
    scoring = search.scoring or ("roc_auc" if len(scored.classes_) == 2 else "accuracy")
    thetas = np.unique(scored.cv_results_["param_theta"])
    scores, nmse = (
        np.reshape(fitted.cv_results_["mean_test_score"], (len(thetas), -1))
        for fitted in (scored, errors)
    )
    name = scoring if isinstance(scoring, str) else "score"
    return BlockCurves(thetas=thetas, scores=scores, nmse=nmse, scoring=name)


def _nmse(classifier: BTTDAClassifier, X: Any, y: Any) -> float:
    standardize, layer = classifier.module_[0], classifier.module_[1]

    def energies(chunk: torch.Tensor) -> torch.Tensor:
        Z = standardize(chunk)
        residual = Z - layer.reconstruct(Z)
        return torch.stack([residual, Z], 1).flatten(2).square().sum(2)

    residual, total = to_host(run_module(classifier, read_unlabelled(classifier, X), energies)).sum(
        0
    )
    return float(residual / total)
