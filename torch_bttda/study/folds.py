"""A decoder on each fold: its fit, its adaptation to each new subject, and its scores."""

import random
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import softmax
from sklearn.metrics import recall_score, roc_auc_score
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import has_fit_parameter

from torch_bttda import Alignment, adapt_layers, fit_each
from torch_bttda.estimators.base import ModuleClassifier
from torch_bttda.study.config import Study
from torch_bttda.study.decoders import ALIGNED, SEARCHES, make_decoder, make_model
from torch_bttda.study.splits import Fold, PooledTrials, Target

# A fitted classifier, and the seconds that its fit took.
_Fit = tuple[Any, float]


class Tested(NamedTuple):
    """A decoder's results on one target.

    Attributes
    ----------
    scores : dict
        The score of each session.
    predictions : list of list
        For each test trial: its session, the fold, its index, its true and its predicted label, and
        the probability of each class.
    adaptation : str
        What was done with the adaptation trials.
    fit_seconds : float
        The time of the fit and the adaptation.
    """

    scores: dict[str, float]
    predictions: list[list[Any]]
    adaptation: str
    fit_seconds: float


def describe_error(error: Exception) -> str:
    """Return an error as it stands in the table of failures."""
    return f"{type(error).__name__}: {error}"


def run_folds(
    study: Study, decoder: str, trials: PooledTrials, folds: Sequence[Fold]
) -> Iterable[list[Tested | str]]:
    """Yield each fold's results on its targets, or what went wrong. The study has one seed."""
    fits: list[_Fit | None] = [None] * len(folds)
    if study.held_out is None and study.n_jobs == 1:
        with suppress(Exception):  # then each fold is fitted on its own, and reports its error
            fits = _fit_all(study, decoder, trials, folds) or fits
    jobs = (
        delayed(_run_fold)(study, decoder, trials, *job) for job in zip(folds, fits, strict=True)
    )
    outcomes: Iterable[list[Tested | str]] = Parallel(study.n_jobs, return_as="generator")(jobs)
    return outcomes


def _fit_all(
    study: Study, decoder: str, trials: PooledTrials, folds: Sequence[Fold]
) -> list[_Fit | None]:
    """Fit one of our estimators on all folds with `fit_each`. Other models need a seed for each."""
    if not isinstance(model := _make(study, decoder, trials), ModuleClassifier):
        return []
    start = time.perf_counter()
    fitted = fit_each(model, ((trials.X[fold.train], trials.y[fold.train]) for fold in folds))
    return [(one, (time.perf_counter() - start) / len(folds)) for one in fitted]


def _run_fold(
    study: Study, decoder: str, trials: PooledTrials, fold: Fold, pooled: _Fit | None
) -> list[Tested | str]:
    model = _FoldModel(study, decoder, trials, fold.train, pooled)
    outcomes: list[Tested | str] = []
    for target in fold.targets:
        try:
            outcomes.append(_test(study, model, trials, fold.number, target))
        except Exception as error:
            outcomes.append(describe_error(error))
    return outcomes


def _test(
    study: Study, model: "_FoldModel", trials: PooledTrials, fold: int, target: Target
) -> Tested:
    """Adapt a model to a target, and score it on each of the target's sessions."""
    y, metadata = trials.y[target.test], trials.metadata.iloc[target.test]
    sessions = metadata["session"].to_numpy(str)
    left = f" after the first {study.adapt.n_trials}" if study.adapt.n_trials else ""
    if not len(y):
        raise ValueError(f"The held-out {study.held_out} has no trial to score{left}.")
    rows = {session: sessions == session for session in np.unique(sessions).tolist()}
    for session, mask in rows.items():
        if study.metric != "accuracy" and len(np.unique(y[mask])) < 2:
            raise ValueError(
                f"{study.metric} needs 2 classes, but the trials of session {session!r}{left} all "
                f"have the label {trials.classes[y[mask][0]]!r}."
            )

    labels = trials.y[target.adaptation] if study.adapt.labelled else None
    adapted = model.adapted(trials.X[target.adaptation], labels)
    predicted, probabilities, values = _predict(
        adapted.classifier, adapted.align(trials.X[target.test]), len(trials.classes)
    )
    scores = {
        session: _score(study.metric, y[mask], predicted[mask], values[mask])
        for session, mask in rows.items()
    }
    columns = sessions.tolist(), metadata["trial"].tolist(), y, predicted, probabilities.tolist()
    predictions = [
        [session, fold, trial, trials.classes[true], trials.classes[index], *each]
        for session, trial, true, index, each in zip(*columns, strict=True)
    ]
    return Tested(scores, predictions, adapted.method, adapted.seconds)


def _predict(classifier: Any, X: np.ndarray, n_classes: int) -> tuple[np.ndarray, ...]:
    """Return the class indices, the probabilities, and the values that rank the trials by class."""
    decisions = None
    if hasattr(classifier, "decision_function"):
        decisions = np.asarray(classifier.decision_function(X), float)
        if decisions.ndim == 1:
            decisions = np.stack([-decisions, decisions], 1) / 2
    has_own = hasattr(classifier, "predict_proba")
    probabilities = np.asarray(classifier.predict_proba(X) if has_own else softmax(decisions, 1))
    if probabilities.shape != (len(X), n_classes):
        raise ValueError(
            f"A decoder must give a value for each of {len(X)} trials and {n_classes} classes, but "
            f"gave the shape {probabilities.shape}."
        )
    if not np.isfinite(probabilities).all():
        raise ValueError("The decoder's output is not finite. A network may need a lower lr.")
    # scikit-learn's scorer prefers decision values too, since probabilities round to 0 or 1.
    values = decisions if decisions is not None and n_classes == 2 else probabilities
    return np.asarray(classifier.predict(X)).astype(int), probabilities, values


def _score(metric: str, y: np.ndarray, predicted: np.ndarray, values: np.ndarray) -> float:
    """Return a score over the classes that `y` has. ROC-AUC takes each against the rest."""
    if metric == "accuracy":
        return float((y == predicted).mean())
    if metric == "balanced_accuracy":
        return float(recall_score(y, predicted, labels=np.unique(y), average="macro"))
    classes = [1] if values.shape[1] == 2 else np.unique(y).tolist()
    return float(np.mean([roc_auc_score(y == index, values[:, index]) for index in classes]))


class _Adapted(NamedTuple):
    """A classifier for one target, the map in front of it, and how they came about."""

    classifier: Any
    align: Callable[[np.ndarray], np.ndarray]
    method: str
    seconds: float


class _FoldModel:
    """A decoder with one fold's training trials. It is given nothing else but adaptation trials."""

    def __init__(
        self,
        study: Study,
        decoder: str,
        trials: PooledTrials,
        train: np.ndarray,
        pooled: _Fit | None,
    ) -> None:
        self._study, self._name = study, decoder.removeprefix(ALIGNED)
        self._classes, self._pooled = trials.classes, pooled
        self._make = partial(_make, study, decoder, trials)
        self._X, self._y = trials.X[train], trials.y[train]
        self._groups = None
        if study.held_out:
            names = trials.metadata[study.held_out].to_numpy(str)[train]
            self._groups = np.unique(names, return_inverse=True)[1]
        # The trials of a single session are aligned with one another as they are.
        self._aligns = decoder != self._name and self._groups is not None

    def adapted(self, X: np.ndarray, y: np.ndarray | None) -> _Adapted:
        """Return the model for a new subject or session, given its first trials, if any."""
        if len(found := np.unique(self._y)) < max(len(self._classes), 2):
            raise ValueError(
                f"The training trials need at least 2 classes and all of {self._classes!s:.200}, "
                f"but have only {[self._classes[index] for index in found]!s:.200}."
            )
        alignment, train = self._aligned if self._aligns else (None, self._X)
        methods = []
        if alignment is not None and len(X):
            methods.append("aligned")
            alignment = adapt_layers(alignment, X)
            X = _apply(alignment, X)

        # These are the names under which MOABB hands an estimator a new subject's trials.
        target: dict[str, Any] = {"X_target_unlabeled": X}
        if y is not None:
            target = {"X_target_labeled": X, "y_target_labeled": y}
        unfitted = self._make()
        if len(X) and _can_adapt(unfitted, y is not None):
            (pooled, seconds), start = self._fit_pooled(train), time.perf_counter()
            _seed(self._study.seeds[0])
            classifier = _adapt(pooled, X, y)
            seconds += time.perf_counter() - start
            methods.append("adapted")
        elif len(X) and all(has_fit_parameter(unfitted, name) for name in target):
            classifier, seconds = self._fit(train, self._y, self._groups, **target)
            methods.append("adapted")
        elif y is not None:
            assert self._groups is not None
            groups = np.r_[self._groups, np.full(len(y), self._groups.max() + 1)]
            classifier, seconds = self._fit(np.concatenate([train, X]), np.r_[self._y, y], groups)
            methods.append("refitted")
            if _can_adapt(unfitted, False):  # its layers that need no labels follow the subject
                classifier = _adapt(classifier, X, None)
                methods.append("adapted")
        else:
            classifier, seconds = self._fit_pooled(train)
        method = " and ".join(methods) or "none"
        return _Adapted(classifier, lambda X: _apply(alignment, X), method, seconds)

    @cached_property
    def _aligned(self) -> tuple[Any, np.ndarray]:
        """The alignment of the training subjects or sessions, and their aligned trials."""
        alignment = Alignment().fit(self._X, self._y, groups=self._groups)
        return alignment, _apply(alignment, self._X, groups=self._groups)

    def _fit_pooled(self, X: np.ndarray) -> _Fit:
        """Fit on the training trials alone, once for all targets of the fold."""
        self._pooled = self._pooled or self._fit(X, self._y, self._groups)
        return self._pooled

    def _fit(self, X: np.ndarray, y: np.ndarray, groups: np.ndarray | None, **options: Any) -> _Fit:
        classifier, start = self._make(), time.perf_counter()
        # The inner folds of the paper's search are stratified, and have no use for groups.
        if groups is not None and self._name not in SEARCHES:
            names = [name for name in ("groups", "subjects") if has_fit_parameter(classifier, name)]
            options |= dict.fromkeys(names[:1], groups)
        classifier.fit(X, y, **options)
        return classifier, time.perf_counter() - start


def _make(study: Study, decoder: str, trials: PooledTrials) -> Any:
    """Return a new classifier. Every fit starts from the seed, so their order cannot matter."""
    _seed(study.seeds[0])
    name, shape = decoder.removeprefix(ALIGNED), trials.X.shape
    if (model := study.model(name)) is None:
        return make_decoder(name, study, trials.sfreq, shape[1])
    known = {"n_chans": shape[1], "n_times": shape[-1], "n_outputs": len(trials.classes)}
    group_key = 2 if study.held_out else None
    return make_model(model, study, known | {"sfreq": trials.sfreq, "group_key": group_key})


def _can_adapt(classifier: Any, labelled: bool) -> bool:
    """Return whether `adapt` learns from labels, or else from trials without them."""
    if hasattr(classifier, "can_adapt"):  # a network, which may have layers for only one of them
        return bool(classifier.can_adapt(labelled))
    return hasattr(classifier, "adapt")


def _adapt(pooled: Any, X: np.ndarray, y: np.ndarray | None) -> Any:
    """Adapt a copy, so that one held-out subject cannot reach the next through a user's model."""
    own = deepcopy(pooled)
    adapted = own.adapt(X) if y is None else own.adapt(X, y)
    return own if adapted is None else adapted


def _apply(alignment: Any, X: np.ndarray, **options: Any) -> np.ndarray:
    """Return trials after an alignment, or as they are if there is none."""
    if alignment is None:
        return X
    with torch.no_grad():
        return np.asarray(alignment(torch.from_numpy(X), **options))


def _seed(seed: int) -> None:
    """Seed the generators that a model draws from unless it has one of its own."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    torch.manual_seed(seed)
