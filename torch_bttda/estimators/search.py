"""The paper's search over theta and the number of blocks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self, cast

import numpy as np
import torch
from joblib import Parallel, delayed, effective_n_jobs
from sklearn.base import clone
from sklearn.metrics import check_scoring, get_scorer
from sklearn.model_selection import PredefinedSplit, StratifiedGroupKFold, check_cv
from torch import Tensor, nn
from tqdm import tqdm

from torch_bttda.checks import is_count, is_share, require
from torch_bttda.core.grid import Cell, fit_grid
from torch_bttda.core.precision import full_precision, untracked
from torch_bttda.core.scatter import batch_bytes
from torch_bttda.core.settings import Settings
from torch_bttda.data.arrays import as_floats, check_modes
from torch_bttda.data.devices import (
    chunk_size,
    is_kept_on_device,
    keep_on_device,
    split,
    streaming_if_short,
    upload,
)
from torch_bttda.data.info import DataInfo
from torch_bttda.data.labels import check_classes
from torch_bttda.data.recording import Recording
from torch_bttda.data.trials import COPIES, Trials, uploaded
from torch_bttda.estimators.classifier import (
    BTTDAClassifier,
    LinearClassifier,
    SolverEstimator,
    solver_options,
)
from torch_bttda.fitting.batched import PendingFit, start_copy
from torch_bttda.fitting.driver import check_sizes, fit_unfitted
from torch_bttda.io.epochs import peek_shape
from torch_bttda.io.reading import as_recording, as_recording_for, as_trials
from torch_bttda.io.windows import window_subjects
from torch_bttda.nn.base import set_state
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.head import head_state
from torch_bttda.nn.standardize import Standardize

Fold = tuple[np.ndarray, np.ndarray]

THETAS = tuple(tenths / 10 for tenths in range(11))


@dataclass(kw_only=True, repr=False, eq=False)
class BTTDAClassifierCV(LinearClassifier, SolverEstimator):
    """`BTTDAClassifier` with `theta` and `n_blocks` chosen by cross-validation, as in the paper.

    `max_blocks=1` is the paper's HODA+LDA, and `thetas=(0,)` its PARAFACDA+LDA. Of equal scores,
    the lowest `theta` and then the fewest blocks win. The winner is refitted on all the trials.

    Parameters
    ----------
    thetas : sequence of float
        The values of `theta` to try.
    max_blocks : int
        Try 1 to this many blocks.
    cv : int, splitter, or iterable of (train, test) indices
        An int gives stratified folds in the trials' order, which keep `groups` together.
    scoring : str or callable, optional
        A scikit-learn scorer. By default ROC-AUC for two classes and accuracy for more.
    n_jobs : int, optional
        How many folds joblib runs at once.
    shrinkage, toeplitz, whiten, class_weight, tol, max_iter, device
        As for `BTTDAClassifier`.

    Attributes
    ----------
    best_params_ : dict
        `theta` and `n_blocks`.
    best_score_ : float
    cv_results_ : dict
        As in `GridSearchCV`: `params`, `mean_test_score`, `std_test_score`, `rank_test_score`,
        and a column for each parameter and split.
    module_ : nn.Sequential
        `Standardize`, `BTTDALayer` and `LDAHead`.
    classes_ : ndarray, shape (classes,)

    References
    ----------
    "Model and feature selection" in the paper that `BTTDALayer` cites.
    """

    thetas: Sequence[float] = THETAS
    max_blocks: int = 16
    cv: Any = 5
    scoring: Any = None
    n_jobs: int | None = None
    whiten: bool = True
    class_weight: Any = None

    def fit(self, X: Any, y: Any = None, groups: Any = None, *, sample_weight: Any = None) -> Self:
        """Search the grid and refit. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : array of shape (trials, D1, ..., DK), or Epochs
        y : array of shape (trials,)
            Labels. For Epochs, the event codes by default.
        groups : array of shape (trials,), optional
            Runs, sessions or subjects, for the splitter.
        sample_weight : array of shape (trials,), optional
            A trial counts as that many repeats, in the fits and in the scores; 0 leaves it out.

        Returns
        -------
        self : BTTDAClassifierCV
        """
        with self._draft() as draft:
            check_modes(peek_shape(X)[1:])
            if groups is None and isinstance(self.cv, Integral):
                groups = window_subjects(X, at_least=int(self.cv))
            data = as_recording(X, y, sample_weight=sample_weight, groups=groups)
            draft._describe_input(X, y, data)

            def search_and_refit() -> None:
                there = replace(data, X=uploaded(data.X, self.device))  # once, for all fits
                draft._search(there)
                draft._fit_recording(there)

            streaming_if_short(search_and_refit)
        return self

    def build_module(self) -> nn.Sequential:
        return self._classifier(**self.best_params_).build_module()

    def _classifier(self, **cell: Any) -> BTTDAClassifier:
        options = {"whiten": self.whiten, "class_weight": self.class_weight, "device": self.device}
        return BTTDAClassifier(**cell, **solver_options(self), **options)

    def _search(self, data: Recording) -> None:
        X, y = data.X, data.labels
        thetas = list(self.thetas) if isinstance(self.thetas, Iterable) else []
        rule = "a sequence of numbers in [0, 1]"
        require(bool(thetas) and all(map(is_share, thetas)), "thetas", rule, self.thetas)
        require(is_count(self.max_blocks), "max_blocks", "an integer >= 1", self.max_blocks)
        thetas = sorted({float(theta) for theta in thetas})
        Settings(**solver_options(self)).toeplitz_modes(X.ndim - 1)
        check_classes(self.classes_, len(y))
        scoring = self.scoring or ("roc_auc" if len(self.classes_) == 2 else "accuracy")
        require(isinstance(scoring, str) or callable(scoring), "scoring", "one scorer", scoring)
        template = self._classifier(n_blocks=self.max_blocks)
        check_scoring(template, scoring)

        folds = self._folds(data, scoring)
        size = folds_at_once(X) if effective_n_jobs(self.n_jobs) == 1 else 1
        batches = [folds[start : start + size] for start in range(0, len(folds), size)]
        # joblib shares NumPy arrays with its workers instead of copying them.
        shared = replace(data, X=cast("Any", X.numpy() if X.is_cpu else X))
        options = thetas, scoring, is_kept_on_device()
        tasks = (delayed(score_folds)(template, shared, batch, *options) for batch in batches)
        results = Parallel(self.n_jobs, return_as="generator")(tasks)
        shown = tqdm(results, "Searching", len(batches), leave=False, unit="batch", disable=None)
        self._record(np.concatenate(list(shown)).reshape(len(folds), -1), thetas)

    def _folds(self, data: Recording, scoring: Any) -> list[Fold]:
        """Return the folds of the trials that count, as indices among all trials."""
        y, kept = data.labels, np.flatnonzero(self._with_class_weight(data).has_weight())
        # Folds that are given by position refer to all trials.
        is_positional = isinstance(self.cv, Iterable | PredefinedSplit)
        candidates = np.arange(len(y)) if is_positional else kept
        groups = None if data.groups is None else data.groups[candidates]
        classes, indices, counts = np.unique(y[candidates], return_inverse=True, return_counts=True)
        grouped = groups is not None and isinstance(self.cv, Integral)
        cv = (
            StratifiedGroupKFold(self.cv)
            if grouped
            else check_cv(self.cv, indices, classifier=True)
        )
        rarest = classes.tolist()[counts.argmin()]
        if type(cv).__name__.endswith("StratifiedKFold") and counts.min() < (n := _n_folds(cv)):
            raise ValueError(
                f"Each class needs a trial in each of the {n} folds, but class {rarest!r} has "
                f"{counts.min()} trials. Use fewer folds, or BTTDAClassifier."
            )
        splits = cv.split(np.empty((len(candidates), 1)), indices, groups)
        folds = [_indices(fold, candidates, kept) for fold in splits]
        require(bool(folds), "cv", "a splitter that gives at least one fold", self.cv)
        for number, (train, test) in enumerate(folds):
            parts = {"training": train, "validation": test if scoring == "roc_auc" else None}
            for name, part in parts.items():
                if part is not None and len(absent := np.setdiff1d(self.classes_, y[part])):
                    raise ValueError(
                        f"Each fold needs every class, but the {name} part of fold {number} has "
                        f"no trial of class {absent.tolist()[0]!r}. Use fewer or stratified folds."
                    )
        return folds

    def _record(self, scores: np.ndarray, thetas: list[float]) -> None:
        counts = range(1, self.max_blocks + 1)
        params = [{"theta": theta, "n_blocks": count} for theta in thetas for count in counts]
        means = scores.mean(0)
        if np.isnan(means).all():
            raise ValueError(f"scoring must give numbers, but {self.scoring!r} gave only NaN.")
        # Rounding must not choose between equal scores.
        level = np.nan_to_num(means.round(12), nan=-np.inf)
        self.cv_results_ = {
            "params": params,
            **{f"param_{name}": np.array([cell[name] for cell in params]) for name in params[0]},
            **{f"split{number}_test_score": row for number, row in enumerate(scores)},
            "mean_test_score": means,
            "std_test_score": scores.std(0),
            "rank_test_score": 1 + (level[:, None] < level).sum(1),
        }
        self.n_splits_ = len(scores)
        self.best_index_ = int(level.argmax())
        self.best_params_: dict[str, Any] = dict(params[self.best_index_])
        self.best_score_ = float(means[self.best_index_])


def _n_folds(cv: Any) -> int:
    return int(cv.get_n_splits() // getattr(cv, "n_repeats", 1))


def _indices(fold: Any, candidates: np.ndarray, kept: np.ndarray) -> Fold:
    train, test = (candidates[np.asarray(part)] for part in fold)
    return train[np.isin(train, kept)], test[np.isin(test, kept)]


def score_folds(
    template: BTTDAClassifier,
    data: Recording,
    folds: Sequence[Fold],
    thetas: Sequence[float],
    scoring: Any,
    is_kept: bool,
) -> np.ndarray:
    """Return the validation scores of 1 to `template.n_blocks` blocks, (folds, thetas, blocks).

    `data.X` may be a NumPy array. Its weights count in the scores too, and the template's
    `class_weight` only in the fits. `is_kept` carries `keep_on_device` into joblib's workers.
    """
    settings = Settings.of(template)
    scores = np.empty((len(folds), len(thetas), settings.n_blocks))
    data = replace(data, X=as_floats(data.X))
    with full_precision(), keep_on_device(is_kept):
        scalers, parts = zip(*(_standardized(data, fold, template) for fold in folds), strict=True)
        with untracked(parts[0][0].example):
            cells = list(fit_grid(parts, thetas, settings, whiten=template.whiten))
        for cell in cells:
            train, test = parts[cell.fold][0], folds[cell.fold][1]
            indices = torch.from_numpy(np.searchsorted(train.classes, data.labels[test]))
            given = {} if data.weights is None else {"sample_weight": data.weights[test]}
            weights = torch.from_numpy(given.get("sample_weight", np.ones(len(test))))
            # scikit-learn's scorers would take longer than the fits.
            if scoring == "roc_auc" and len(train.classes) == 2:
                score = _roc_auc(cell.logits[:, 1] - cell.logits[:, 0], indices == 1, weights)
            elif scoring == "accuracy":
                score = float(weights[cell.logits.argmax(1) == indices].sum() / weights.sum())
            else:
                classifier = _assemble(template, scalers[cell.fold], cell, train)
                X, y = data.select(test).X.cpu().numpy(), data.labels[test]
                score = get_scorer(scoring)(classifier, X, y, **given)
            for theta in cell.thetas:
                # A fit that ends early also stands for every larger count.
                scores[cell.fold, thetas.index(theta), len(cell.blocks) - 1 :] = score
    return scores


def folds_at_once(X: Tensor) -> int:
    """Return how many folds to fit as one batch. Each holds a few copies of the trials."""
    return max(1, int(batch_bytes(X.device) // (COPIES * X.nbytes)))


def _standardized(
    data: Recording, fold: Fold, template: BTTDAClassifier
) -> tuple[Standardize, Any]:
    """Return a fold's own scaling, and under it the training trials and the held-out chunks."""
    train, test = map(data.select, fold)
    weighted = replace(train.with_class_weight(template.class_weight), groups=None)
    trials = as_trials(weighted, device=template.device)
    standardize = Standardize()
    fit_unfitted(standardize, trials)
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
    with classifier._draft() as draft:
        draft._set_info(DataInfo(shape=list(trials.shape)), trials.classes)
        draft.module_ = draft.build_module()
        draft.module_[0] = standardize
        set_state(draft.module_[1], blocks_state(cell.blocks), trials.shape, trials.example)
        state = head_state(cell.head, cell.mean, torch.ones_like(cell.mean), trials.classes)
        set_state(draft.module_[2], state, cell.mean.shape, trials.example)
    return classifier


@start_copy.register
def _start_estimator(
    model: SolverEstimator, X: Any, y: Any, options: Mapping[str, Any], device: torch.device | None
) -> tuple[Any, PendingFit | None]:
    """Do all of an estimator's `fit` but the fit of its module, which `fit_each` batches."""
    if type(model).fit is not SolverEstimator.fit or options.keys() - {"sample_weight"}:
        return start_copy.dispatch(object)(model, X, y, options, device)
    estimator = clone(model).set_params(device=device or model.device)
    with estimator._draft() as draft:
        draft.module_ = draft.build_module()
        check_sizes(draft.module_, X)
        recording = as_recording_for(draft.module_, X, y, **options)
        draft._describe_input(X, y, recording)
    weighted = estimator._with_class_weight(recording)
    return estimator, PendingFit(estimator.module_, weighted, estimator.device)
