"""The loop over subjects, decoders and seeds, which keeps finished results so as to resume."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import torch_bttda
from torch_bttda.io.writing import atomic_write
from torch_bttda.study.config import Study
from torch_bttda.study.decoders import decoder_settings
from torch_bttda.study.folds import Tested, describe_error, run_folds
from torch_bttda.study.splits import PooledTrials, make_folds, pool_trials
from torch_bttda.study.subjects import Subject

_LIBRARIES = (
    "torch",
    "numpy",
    "scikit-learn",
    "mne",
    "moabb",
    "pyriemann",
    "lightning",
    "braindecode",
)


class Score(NamedTuple):
    """A decoder's score on one session with one seed. Within a session it is a mean over folds."""

    dataset: str
    subject: str
    session: str
    decoder: str
    score: float
    n_trials: int
    n_channels: int
    fit_seconds: float
    seed: int = 42
    adaptation: str = "none"


class Result(NamedTuple):
    """What a decoder gave for one subject and seed. `predictions` are rows as in `Tested`."""

    scores: list[Score]
    classes: list[Any]
    predictions: list[list[Any]]


class Failure(NamedTuple):
    """What went wrong with a subject: for one decoder, or for "all" if it could not be read."""

    dataset: str
    subject: str
    decoder: str
    error: str


class Store:
    """A file for each subject, decoder and seed, named after all that its result depends on."""

    def __init__(self, study: Study, decoders: Sequence[str]) -> None:
        self._folder = Path(study.output).expanduser() / "finished"
        self._folder.mkdir(parents=True, exist_ok=True)
        # An edited checkout keeps its version number, so the code itself counts too.
        sources = sorted(Path(torch_bttda.__file__).parent.rglob("*.py"))
        self.versions = {
            "torch-bttda": torch_bttda.__version__,
            "torch-bttda source": _digest([path.read_text("utf-8") for path in sources]),
            **{name: _version(name) for name in _LIBRARIES},
        }
        shared = [study.paradigm, study.metric, study.evaluation, study.n_folds, vars(study.adapt)]
        self._settings = {
            name: _digest([shared, study.device, decoder_settings(name, study), self.versions])
            for name in decoders
        }

    def path(self, origin: str, subject: Subject, decoder: str, seed: int) -> Path:
        """Return the place of a result. `origin` stands for all trials that train and test."""
        whose = _digest([subject.dataset, subject.name, decoder])
        return self._folder / f"{whose}-{_digest([origin, seed, self._settings[decoder]])}.json"

    def has_others(self, path: Path, current: Collection[Path]) -> bool:
        """Whether the same subject and decoder have a result that this study does not ask for."""
        whose = path.name.split("-")[0]
        return any(other not in current for other in self._folder.glob(f"{whose}-*"))


def read_result(path: Path) -> Result | None:
    """Return a finished result, or None if there is none or its file is damaged."""
    try:
        result = Result(**json.loads(path.read_bytes()))
        scores = [Score(*row) for row in result.scores]
    except (FileNotFoundError, ValueError, TypeError):
        return None
    return result._replace(scores=scores) if scores else None


def write_json(path: Path, value: Any, indent: int | None = 1) -> None:
    """Write a value, whole or not at all."""
    with atomic_write(path) as draft:
        draft.write_text(json.dumps(value, indent=indent, default=str) + "\n", encoding="utf-8")


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _version(library: str) -> str | None:
    try:
        return version(library)
    except PackageNotFoundError:
        return None


def evaluate(
    study: Study, subjects: Sequence[Subject], decoders: Sequence[str], store: Store
) -> tuple[dict[Path, list[Score]], list[Failure]]:
    """Score whatever the store does not hold yet. A failure is noted, and the rest goes on.

    Returns the scores by the file that has their predictions too, and the failures.
    """
    is_pooled = study.held_out == "subject"
    pools = defaultdict(list)
    for subject in subjects:
        pools[subject.dataset, None if is_pooled else subject.name].append(subject)
    evaluation = _Evaluation(study, decoders, store)
    for pool in tqdm(
        pools.values(), "Study", unit="dataset" if is_pooled else "subject", disable=None
    ):
        evaluation.run(pool)
    return evaluation.scores, evaluation.failures


class _Evaluation:
    """Evaluates the decoders on one pool of subjects after another, and reports each outcome."""

    def __init__(self, study: Study, decoders: Sequence[str], store: Store) -> None:
        self._study, self._decoders, self._store = study, decoders, store
        self.scores: dict[Path, list[Score]] = {}
        self.failures: list[Failure] = []

    def run(self, subjects: Sequence[Subject]) -> None:
        """Evaluate one subject, or across subjects all those of a dataset."""
        origins = self._each(subjects, "origin")
        paths, trials = self._paths(origins), None
        if not all(map(read_result, paths.values())):
            # A subject that cannot be read is missing from the training trials of all others.
            recordings = self._each(list(origins), "load")
            paths = self._paths({subject: origins[subject] for subject in recordings})
            if not recordings:
                return
            try:
                trials = pool_trials({subject.name: one for subject, one in recordings.items()})
            except Exception as error:
                for subject in recordings:
                    self._fail(subject, "all", describe_error(error))
                return
            del recordings  # they have been copied, and may fill half of the memory

        scores: dict[Path, list[Score]] = {}
        for decoder, seed in product(self._decoders, self._study.seeds):
            own = {key[0]: path for key, path in paths.items() if key[1:] == (decoder, seed)}
            scores |= self._run_decoder(decoder, seed, trials, own, set(paths.values()))
        self.scores |= {path: scores[path] for path in paths.values() if path in scores}

    def _run_decoder(
        self,
        decoder: str,
        seed: int,
        trials: PooledTrials | None,
        paths: Mapping[Subject, Path],
        current: Collection[Path],
    ) -> dict[Path, list[Score]]:
        """Return a decoder's scores with one seed, after computing and keeping the missing ones."""
        scores, missing = {}, {}
        which = f" (seed {seed})" if len(self._study.seeds) > 1 else ""

        def finish(subject: Subject, result: Result, note: str) -> None:
            scores[paths[subject]] = result.scores
            mean = np.mean([row.score for row in result.scores])
            _say(subject, decoder, f"{100 * mean:.2f}{which}{note}")

        for subject, path in paths.items():
            if result := read_result(path):
                finish(subject, result, " (finished earlier)")
            else:
                missing[subject.name] = subject
        if not missing:
            return scores
        assert trials is not None
        study = replace(self._study, seed=seed)
        for name, outcomes in _cross_validate(study, decoder, trials, list(missing)):
            subject, tested = missing[name], [one for one in outcomes if isinstance(one, Tested)]
            if errors := [one for one in outcomes if isinstance(one, str)]:
                self._fail(subject, decoder, errors[0] + which)
                continue
            result = _joined(subject, decoder, seed, trials, tested)
            is_stale = self._store.has_others(paths[subject], current)
            write_json(paths[subject], result._asdict(), indent=None)
            note = " (scored anew: the settings, data or version changed)" if is_stale else ""
            finish(subject, result, note)
        return scores

    def _each(self, subjects: Sequence[Subject], step: str) -> dict[Subject, Any]:
        """Call each subject's `origin` or `load`, and leave out those for which it fails."""
        found = {}
        for subject in subjects:
            try:
                found[subject] = getattr(subject, step)()
            except Exception as error:
                self._fail(subject, "all", describe_error(error))
        return found

    def _paths(self, origins: Mapping[Subject, Any]) -> dict[tuple[Subject, str, int], Path]:
        """Return the file of each subject, decoder and seed, if just these subjects are pooled."""
        origin = _digest([[subject.name, one] for subject, one in origins.items()])
        keys = product(origins, self._decoders, self._study.seeds)
        return {key: self._store.path(origin, *key) for key in keys}

    def _fail(self, subject: Subject, decoder: str, message: str) -> None:
        _say(subject, decoder, f"FAILED. {message}")
        self.failures.append(Failure(subject.dataset, subject.name, decoder, message))


def _cross_validate(
    study: Study, decoder: str, trials: PooledTrials, subjects: Collection[str]
) -> Iterator[tuple[str, list[Tested | str]]]:
    """Yield each of some subjects with its outcomes, as soon as the last of its folds is done."""
    outcomes: dict[str, list[Tested | str]] = {subject: [] for subject in subjects}
    try:
        folds = [
            fold._replace(targets=targets)
            for fold in make_folds(study, trials)
            if (targets := [target for target in fold.targets if target.subject in subjects])
        ]
        n_targets = Counter(target.subject for fold in folds for target in fold.targets)
        for fold, done in zip(folds, run_folds(study, decoder, trials, folds), strict=True):
            for target, outcome in zip(fold.targets, done, strict=True):
                outcomes[target.subject].append(outcome)
                if len(outcomes[target.subject]) == n_targets[target.subject]:
                    yield target.subject, outcomes.pop(target.subject)
    except Exception as error:  # the trials allow no folds, or a worker has died
        for subject in outcomes:
            yield subject, [describe_error(error)]


def _joined(
    subject: Subject, decoder: str, seed: int, trials: PooledTrials, tested: Sequence[Tested]
) -> Result:
    """Join a subject's folds into a score for each session, and predictions in recording order."""
    predictions = sorted((row for one in tested for row in one.predictions), key=lambda row: row[2])
    scores = []
    for session, n_trials in sorted(Counter(row[0] for row in predictions).items()):
        folds = [(one.scores[session], one.fit_seconds) for one in tested if session in one.scores]
        score, seconds = np.mean(folds, 0).tolist()
        whose = subject.dataset, subject.name, session, decoder
        sizes = n_trials, trials.X.shape[1]
        scores.append(Score(*whose, score, *sizes, round(seconds, 3), seed, tested[0].adaptation))
    return Result(scores, trials.classes, predictions)


def _say(subject: Subject, decoder: str, news: str) -> None:
    with tqdm.external_write_mode():
        print(f"{subject.dataset}  {subject.name}  {decoder}  {news}", flush=True)
