"""A study's settings. The docstrings are the command's help."""

from dataclasses import dataclass, field
from typing import Any, Literal

from torch_bttda.checks import is_count, is_share, require
from torch_bttda.core.settings import MAX_ITER, TOL, Settings
from torch_bttda.data.devices import check_device
from torch_bttda.estimators.search import THETAS


@dataclass
class Search:
    """The nested search of HODA+LDA, PARAFACDA+LDA and BTTDA+LDA.

    Parameters
    ----------
    thetas
        The values of theta to try.
    max_blocks
        Try 1 to this many blocks.
    n_folds
        The inner folds.
    toeplitz
        Stationary modes. By default time for ERPs, and none for imagery.
    tol
        The solver's tolerance.
    max_iter
        The most sweeps for each block.
    """

    thetas: list[float] = field(default_factory=lambda: list(THETAS))
    max_blocks: int = 16
    n_folds: int = 5
    toeplitz: list[int] | None = None
    tol: float = TOL
    max_iter: int = MAX_ITER

    def check(self) -> None:
        """Refuse values with which every fit would fail."""
        holds = bool(self.thetas) and all(map(is_share, self.thetas))
        require(holds, "search.thetas", "numbers in [0, 1]", self.thetas)
        require(is_count(self.max_blocks), "search.max_blocks", "at least 1", self.max_blocks)
        require(self.n_folds >= 2, "search.n_folds", "at least 2", self.n_folds)
        Settings(tol=self.tol, max_iter=self.max_iter)


@dataclass
class Moabb:
    """Datasets from MOABB, which downloads, filters and cuts them.

    Parameters
    ----------
    datasets
        Names of classes in moabb.datasets.
    options
        Arguments of those classes, by name, such as their subjects.
    fmin
        The pass band's lower edge in Hz. By default 1 for ERPs and 8 for imagery.
    fmax
        Its upper edge. By default 24 for ERPs and 32 for imagery.
    resample
        The trials' rate in Hz. By default the dataset's.
    n_classes
        Keep an imagery dataset's first few classes. By default all.
    """

    datasets: list[str] = field(default_factory=list)
    options: dict[str, dict[str, Any]] = field(default_factory=dict)
    fmin: float | None = None
    fmax: float | None = None
    resample: float | None = None
    n_classes: int | None = None


@dataclass
class Folder:
    """Recordings of your own, already filtered and cut: a file for each subject.

    Parameters
    ----------
    path
        A folder of files, or of one such folder for each dataset.
    sfreq
        The rate in Hz of files that do not tell theirs.
    x_key
        The variable with the trials, if that is ambiguous.
    y_key
        The variable or metadata column with the labels, if that is ambiguous.
    session_key
        The one with each trial's session. By default a file is one session.
    trial_axis
        The axis that counts the trials, if that is ambiguous.
    channel_axis
        The axis that counts the channels, if it is not the first of the others.
    """

    path: str | None = None
    sfreq: float | None = None
    x_key: str | None = None
    y_key: str | None = None
    session_key: str | None = None
    trial_axis: int | None = None
    channel_axis: int | None = None


@dataclass
class Study:
    """Score decoders within each session, and compare them over subjects and datasets.

    Parameters
    ----------
    paradigm
        The kind of data.
    decoders
        By default all for the paradigm. The figure compares the first with the others.
    scoring
        By default roc_auc for ERPs and accuracy for imagery.
    n_folds
        The outer folds.
    seed
        Shuffles the outer and the inner folds.
    output
        The folder for the results.
    n_jobs
        How many folds run at once.
    device
        Where this package's decoders compute.
    """

    paradigm: Literal["erp", "imagery"] = "erp"
    decoders: list[str] = field(default_factory=list)
    moabb: Moabb = field(default_factory=Moabb)
    folder: Folder = field(default_factory=Folder)
    search: Search = field(default_factory=Search)
    scoring: Literal["roc_auc", "accuracy", "balanced_accuracy"] | None = None
    n_folds: int = 5
    seed: int = 42
    output: str = "outputs/study"
    n_jobs: int = 1
    device: str = "cpu"

    @property
    def metric(self) -> str:
        """The scorer's name."""
        return self.scoring or ("roc_auc" if self.paradigm == "erp" else "accuracy")

    def check(self) -> None:
        """Refuse what can be refused before any data are read."""
        if not self.moabb.datasets and self.folder.path is None:
            raise ValueError("The study has no data: set moabb.datasets or folder.path.")
        require(self.n_folds >= 2, "n_folds", "at least 2", self.n_folds)
        require(0 <= self.seed < 2**32, "seed", "from 0 to 2**32 - 1", self.seed)
        require(self.n_jobs != 0, "n_jobs", "at least 1, or -1 for all cores", self.n_jobs)
        n_classes = self.moabb.n_classes
        holds = n_classes is None or (self.paradigm == "imagery" and n_classes >= 2)
        require(holds, "moabb.n_classes", "at least 2, and for imagery only", n_classes)
        check_device(self.device)
        self.search.check()
        order = 2 if self.paradigm == "erp" else 3
        Settings(toeplitz=self.search.toeplitz or ()).toeplitz_modes(order)
