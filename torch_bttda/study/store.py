"""Finished scores on disk, so that a study that was stopped goes on where it was."""

import hashlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch_bttda
from torch_bttda.io.writing import atomic_write
from torch_bttda.study.config import Study
from torch_bttda.study.decoders import search_options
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
