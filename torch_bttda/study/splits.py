"""The trials that are evaluated together, and their folds, which are those of MOABB's splitters."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from moabb.evaluations.splitters import (
    CrossSessionSplitter,
    CrossSubjectSplitter,
    WithinSessionSplitter,
)
from sklearn.model_selection import GroupKFold

from torch_bttda.data.info import DataInfo
from torch_bttda.data.labels import plain_labels
from torch_bttda.data.recording import Recording
from torch_bttda.study.config import Study


class PooledTrials(NamedTuple):
    """The trials of one subject, or of all subjects of a dataset, each in recording order.

    Attributes
    ----------
    X : ndarray, shape (trials, channels, times)
    y : ndarray, shape (trials,)
        Each trial's index in `classes`.
    classes : list
        The sorted labels.
    metadata : DataFrame
        Each trial's `subject` and `session`, and as `trial` its index among its subject's.
    sfreq : float or None
        The sampling rate in Hz, if it is known.
    """

    X: np.ndarray
    y: np.ndarray
    classes: list[Any]
    metadata: pd.DataFrame
    sfreq: float | None


class Target(NamedTuple):
    """One subject's held-out rows: those that a model may adapt on, and those that score it."""

    subject: str
    adaptation: np.ndarray
    test: np.ndarray


class Fold(NamedTuple):
    """The rows that train a model, and the subjects or sessions on which it is then tested."""

    number: int
    train: np.ndarray
    targets: list[Target]


def pool_trials(recordings: Mapping[str, Recording]) -> PooledTrials:
    """Join the recordings of some subjects, on the channels that all of them have."""
    first, *others = recordings.values()
    X, info = first.X.numpy(), first.info
    if others:
        _refuse_other_labels(recordings)
        info = DataInfo.common({name: recording.info for name, recording in recordings.items()})
        X = np.concatenate([recording.matched_to(info) for recording in recordings.values()])
    labels = np.concatenate([recording.labels for recording in recordings.values()])
    classes, y = np.unique(labels, return_inverse=True)
    tables = [
        pd.DataFrame(
            {
                "subject": name,
                "session": "0" if recording.groups is None else recording.groups.astype(str),
                "trial": np.arange(len(recording)),
            }
        )
        for name, recording in recordings.items()
    ]
    metadata = pd.concat(tables, ignore_index=True)
    return PooledTrials(X, y, plain_labels(classes), metadata, info.sfreq)


def _refuse_shared_trials(X: np.ndarray, groups: list[str], kind: str) -> None:
    """A copy of a held-out trial would be among the training trials. Flat trials tell nothing."""
    seen: dict[bytes, str] = {}
    for trial, group in zip(X, groups, strict=True):
        digest = hashlib.sha256(trial.astype(np.float32).tobytes()).digest()
        if np.ptp(trial, axis=-1).any() and (other := seen.setdefault(digest, group)) != group:
            raise ValueError(
                f"The {kind}s {other!r} and {group!r} have the same trials, or some of them, which "
                "would be both trained on and scored. Remove the copies."
            )


def _refuse_other_labels(recordings: Mapping[str, Recording]) -> None:
    """A subject may lack a class, but labels 0 and 1 beside 1 and 2 are no three classes."""
    labels = {name: plain_labels(np.unique(one.labels)) for name, one in recordings.items()}
    fullest = max(labels, key=lambda name: len(labels[name]))
    for name, own in labels.items():
        if not set(own) <= set(labels[fullest]):
            raise ValueError(
                f"The subjects of a dataset must name their classes alike, but {fullest!r} has the "
                f"labels {labels[fullest]!s:.200} and {name!r} has {own!s:.200}."
            )


def make_folds(study: Study, trials: PooledTrials) -> list[Fold]:
    """Return the folds of a study's evaluation, for a single seed."""
    if study.held_out is None:
        return _within_sessions(study, trials)
    groups = trials.metadata[study.held_out].to_numpy(str)
    if (n_groups := len(np.unique(groups))) < 2:
        hint = " In a folder, folder.session_key names them." if study.held_out == "session" else ""
        raise ValueError(f"{study.evaluation} needs at least 2 {study.held_out}s, got 1.{hint}")
    _refuse_shared_trials(trials.X, groups.tolist(), study.held_out)
    splitter = CrossSubjectSplitter if study.held_out == "subject" else CrossSessionSplitter
    is_grouped = study.n_folds is not None and study.n_folds < n_groups
    options = {"cv_class": GroupKFold, "n_splits": study.n_folds} if is_grouped else {}
    folds, subjects = [], trials.metadata["subject"].to_numpy(str)
    for number, (train, test) in enumerate(splitter(**options).split(trials.y, trials.metadata)):
        # MOABB can set aside only a share of the trials, and only of a new subject.
        each = [np.sort(test[groups[test] == group]) for group in np.unique(groups[test])]
        targets = [
            Target(str(subjects[rows[0]]), *np.split(rows, [study.adapt.n_trials])) for rows in each
        ]
        folds.append(Fold(number, train, targets))
    return folds


def _within_sessions(study: Study, trials: PooledTrials) -> list[Fold]:
    """Return the stratified folds of one subject's sessions, numbered from 0 in each session."""
    assert study.n_folds is not None
    sessions = trials.metadata["session"].to_numpy(str)
    for session in np.unique(sessions).tolist():
        counts = np.bincount(trials.y[sessions == session], minlength=len(trials.classes))
        if len(counts) < 2 or counts.min() < study.n_folds:
            found = dict(zip(trials.classes, counts.tolist(), strict=True))
            raise ValueError(
                f"A session needs at least 2 classes with {study.n_folds} trials each, but "
                f"session {session!r} has {found!s:.200}."
            )
    splitter = WithinSessionSplitter(study.n_folds, random_state=study.seed)
    return [
        Fold(number % study.n_folds, train, [Target(trials.metadata["subject"][0], test[:0], test)])
        for number, (train, test) in enumerate(splitter.split(trials.y, trials.metadata))
    ]
