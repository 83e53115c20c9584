"""The within-session evaluation, which keeps finished scores so that it can be resumed."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from moabb.evaluations.splitters import WithinSessionSplitter
from sklearn.model_selection import cross_validate
from tqdm import tqdm

import torch_bttda
from torch_bttda.io.files import RecordingFile
from torch_bttda.io.writing import atomic_write
from torch_bttda.study.config import Study
from torch_bttda.study.decoders import make_decoder, search_options
from torch_bttda.study.subjects import Subject

_LIBRARIES = ("torch", "numpy", "scikit-learn", "mne", "moabb", "pyriemann")


class Score(NamedTuple):
    """A decoder's mean over the folds of one session."""

    dataset: str
    subject: str
    session: str
    decoder: str
    score: float
    n_trials: int
    n_channels: int
    fit_seconds: float


class Store:
    """A file for each subject and decoder, named after everything that its scores depend on."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._folder = Path(study.output).expanduser() / "finished"
        self._folder.mkdir(parents=True, exist_ok=True)
        # An edited checkout keeps its version number, so the code itself counts too.
        sources = sorted(Path(torch_bttda.__file__).parent.rglob("*.py"))
        self.versions = {
            "torch-bttda": torch_bttda.__version__,
            "torch-bttda source": _digest([path.read_text("utf-8") for path in sources]),
            **{name: version(name) for name in _LIBRARIES},
        }

    def path(self, subject: Subject, origin: dict[str, Any], decoder: str) -> Path:
        """Return the place of a decoder's scores for the trials that `origin` describes."""
        study = self._study
        search = search_options(decoder, study)
        settings = [study.paradigm, study.metric, study.n_folds, study.seed, study.device, search]
        whose = _digest([subject.dataset, subject.name, decoder])
        return self._folder / f"{whose}-{_digest([origin, settings, self.versions])}.json"

    def read(self, path: Path) -> list[Score] | None:
        """Return finished scores, or None if there are none or their file is damaged."""
        try:
            return [Score(**row) for row in json.loads(path.read_bytes())] or None
        except (FileNotFoundError, ValueError, TypeError):
            return None

    def has_others(self, path: Path) -> bool:
        """Whether the same subject and decoder were scored with anything different."""
        return any(other != path for other in self._folder.glob(f"{path.name.split('-')[0]}-*"))

    def write(self, path: Path, scores: list[Score]) -> None:
        """Keep scores, whole or not at all."""
        write_json(path, [score._asdict() for score in scores])


def write_json(path: Path, value: Any) -> None:
    """Write a value, whole or not at all."""
    with atomic_write(path) as draft:
        draft.write_text(json.dumps(value, indent=1, default=str) + "\n", encoding="utf-8")


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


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
