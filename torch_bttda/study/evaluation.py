"""The within-session evaluation, a subject and a decoder at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from moabb.evaluations.splitters import WithinSessionSplitter
from sklearn.model_selection import cross_validate
from tqdm import tqdm

from torch_bttda.io.files import RecordingFile
from torch_bttda.study.config import Study
from torch_bttda.study.decoders import make_decoder
from torch_bttda.study.store import Score, Store
from torch_bttda.study.subjects import Subject


class Failure(NamedTuple):
    """What went wrong with a subject: for one decoder, or for "all" if it could not be read."""

    dataset: str
    subject: str
    decoder: str
    error: str


def evaluate(
    study: Study, subjects: Sequence[Subject], decoders: Sequence[str], store: Store
) -> tuple[list[Score], list[Failure]]:
    """Score whatever the store does not hold yet. A failure is noted, and the rest goes on."""
    outcomes = []
    for subject in tqdm(subjects, "Study", unit="subject", disable=None):
        try:
            for outcome in _evaluate_subject(study, subject, decoders, store):
                outcomes.append(outcome)
        except Exception as error:
            outcomes.append(_failure(subject, "all", error))
    scores = [outcome for outcome in outcomes if isinstance(outcome, Score)]
    return scores, [outcome for outcome in outcomes if isinstance(outcome, Failure)]


def _evaluate_subject(
    study: Study, subject: Subject, decoders: Sequence[str], store: Store
) -> Iterator[Score | Failure]:
    origin, recording = subject.origin(), None
    for decoder in decoders:
        path, note = store.path(subject, origin, decoder), " (finished earlier)"
        if (scores := store.read(path)) is None:
            recording = recording or subject.load()
            is_stale = store.has_others(path)
            note = " (scored anew: the settings, data or version changed)" if is_stale else ""
            try:
                scores = _cross_validate(study, subject, decoder, recording)
                store.write(path, scores)
            except Exception as error:
                yield _failure(subject, decoder, error)
                continue
        _say(subject, decoder, f"{100 * np.mean([row.score for row in scores]):.2f}{note}")
        yield from scores


def _cross_validate(
    study: Study, subject: Subject, decoder: str, recording: RecordingFile
) -> list[Score]:
    X = recording.X
    classes, y = np.unique(recording.y, return_inverse=True)
    sessions = np.full(len(y), "0") if recording.groups is None else recording.groups.astype(str)
    for session in np.unique(sessions).tolist():
        counts = np.bincount(y[sessions == session], minlength=len(classes))
        if len(classes) < 2 or counts.min() < study.n_folds:
            found = dict(zip(classes.tolist(), counts.tolist(), strict=True))
            raise ValueError(
                f"A session needs at least 2 classes with {study.n_folds} trials each, but "
                f"session {session!r} has {found!s:.200}."
            )
    if study.metric == "roc_auc" and len(classes) > 2:
        raise ValueError(f"roc_auc needs 2 classes, got {len(classes)}: set scoring to accuracy.")

    metadata = pd.DataFrame({"subject": subject.name, "session": sessions})
    folds = list(WithinSessionSplitter(study.n_folds, random_state=study.seed).split(y, metadata))
    model = make_decoder(decoder, study, recording.sfreq, X.shape[1])
    results = cross_validate(
        model, X, y, cv=folds, scoring=study.metric, n_jobs=study.n_jobs, error_score="raise"
    )
    if not np.isfinite(results["test_score"]).all():
        raise ValueError(f"Every fold needs a finite score, got {results['test_score']}.")
    means = pd.DataFrame(results).groupby(np.array([sessions[test[0]] for _, test in folds])).mean()
    return [
        Score(
            subject.dataset,
            subject.name,
            str(session),
            decoder,
            float(row["test_score"]),
            int((sessions == session).sum()),
            X.shape[1],
            round(float(row["fit_time"]), 3),
        )
        for session, row in means.iterrows()
    ]


def _failure(subject: Subject, decoder: str, error: Exception) -> Failure:
    message = f"{type(error).__name__}: {error}"
    _say(subject, decoder, f"FAILED. {message}")
    return Failure(subject.dataset, subject.name, decoder, message)


def _say(subject: Subject, decoder: str, news: str) -> None:
    with tqdm.external_write_mode():
        print(f"{subject.dataset}  {subject.name}  {decoder}  {news}", flush=True)
