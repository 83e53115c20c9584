"""A study's settings. The docstrings are the command's help."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from torch_bttda.checks import is_count, is_positive, is_share, plain, require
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
class Adapt:
    """The first trials of a held-out subject or session. No decoder is scored on them.

    Parameters
    ----------
    n_trials
        How many trials the decoders may adapt on.
    labelled
        Whether the decoders get the labels of those trials too.
    """

    n_trials: int = 0
    labelled: bool = False


@dataclass
class Training:
    """How networks are trained.

    Parameters
    ----------
    max_epochs
        The number of epochs. The weights after the last one are scored.
    batch_size
        The number of trials in a batch.
    lr
        AdamW's learning rate for an nn.Module. A LightningModule has its own optimizer.
    weight_decay
        AdamW's weight decay for an nn.Module.
    """

    max_epochs: int = 30
    batch_size: int = 32
    lr: float = 1e-3
    weight_decay: float = 0.01

    def check(self, prefix: str) -> None:
        """Refuse values with which no network can be trained. `prefix` starts each key's name."""
        for name in ("max_epochs", "batch_size"):
            value = getattr(self, name)
            require(is_count(value), f"{prefix}.{name}", "an integer of at least 1", value)
        require(is_positive(self.lr), f"{prefix}.lr", "a number above 0", self.lr)
        decay = self.weight_decay
        require(decay == 0 or is_positive(decay), f"{prefix}.weight_decay", "at least 0", decay)


@dataclass(frozen=True)
class Model:
    """A scikit-learn classifier, an nn.Module or a LightningModule.

    Parameters
    ----------
    class_path
        The import path of its class, or of a function that returns it.
    init_args
        The arguments of that class or function.
    training
        The study's `training`, with this network's own keys in their place.
    """

    class_path: str
    init_args: dict[str, Any]
    training: Training


@dataclass
class Study:
    """Score decoders within or across sessions, or across subjects, and compare them.

    Parameters
    ----------
    paradigm
        The kind of data.
    evaluation
        What is held out: some trials of a session, a session of a subject, or a subject.
    decoders
        Built-in names, keys of models, or import paths. EA+ in front of one aligns its trials. By
        default all for the paradigm and all models. The first is compared with the others.
    models
        Networks and other models, each by a name with its class_path, init_args and training.
    scoring
        By default roc_auc for ERPs and accuracy for imagery.
    n_folds
        The outer folds. By default 5 within a session, and else one for each session or subject.
    seed
        Shuffles the folds within a session and the inner folds, and starts the networks. With a
        list, the study is repeated for each seed.
    output
        The folder for the results.
    n_jobs
        How many folds run at once.
    device
        Where this package's decoders and all networks compute.
    """

    paradigm: Literal["erp", "imagery"] = "erp"
    evaluation: Literal["within_session", "cross_session", "cross_subject"] = "within_session"
    decoders: list[str] = field(default_factory=list)
    # As a dict of `Model`, jsonargparse would take `class_path` for that of a subclass of `Model`.
    models: dict[str, dict[str, Any]] = field(default_factory=dict)
    moabb: Moabb = field(default_factory=Moabb)
    folder: Folder = field(default_factory=Folder)
    search: Search = field(default_factory=Search)
    adapt: Adapt = field(default_factory=Adapt)
    training: Training = field(default_factory=Training)
    scoring: Literal["roc_auc", "accuracy", "balanced_accuracy"] | None = None
    n_folds: int | None = None
    seed: int | list[int] = 42
    output: str = "outputs/study"
    n_jobs: int = 1
    device: str = "cpu"

    def __post_init__(self) -> None:
        if self.n_folds is None and self.evaluation == "within_session":
            self.n_folds = 5

    @property
    def seeds(self) -> list[int]:
        """Each seed once."""
        return list(dict.fromkeys(self.seed)) if isinstance(self.seed, list) else [self.seed]

    @property
    def held_out(self) -> str | None:
        """What is new to a model when it is tested: a "subject", a "session", or neither."""
        return {"cross_subject": "subject", "cross_session": "session"}.get(self.evaluation)

    @property
    def metric(self) -> str:
        """The scorer's name."""
        return self.scoring or ("roc_auc" if self.paradigm == "erp" else "accuracy")

    def model(self, name: str) -> Model | None:
        """Return the checked model for a key of `models` or an import path; else None."""
        if name not in self.models:
            return Model(name, {}, self.training) if "." in name else None
        own = _known_keys(self.models[name], f"models.{name}", Model)
        path, arguments = own.get("class_path"), own.get("init_args", {})
        require(isinstance(path, str), f"models.{name}.class_path", "an import path", path)
        require(isinstance(arguments, dict), f"models.{name}.init_args", "a mapping", arguments)
        changes = _known_keys(own.get("training", {}), f"models.{name}.training", Training)
        (training := replace(self.training, **changes)).check(f"models.{name}.training")
        return Model(str(path), plain(f"models.{name}.init_args", arguments), training)

    def check(self) -> None:
        """Refuse what can be refused before any data are read."""
        if not self.moabb.datasets and self.folder.path is None:
            raise ValueError("The study has no data: set moabb.datasets or folder.path.")
        require(self.n_folds is None or self.n_folds >= 2, "n_folds", "at least 2", self.n_folds)
        holds = bool(self.seeds) and all(0 <= seed < 2**32 for seed in self.seeds)
        require(holds, "seed", "from 0 to 2**32 - 1, or a list of such seeds", self.seed)
        n_trials = self.adapt.n_trials
        require(n_trials >= 0, "adapt.n_trials", "at least 0", n_trials)
        rule = "0 unless evaluation is cross_subject or cross_session"
        require(bool(self.held_out) or not n_trials, "adapt.n_trials", rule, n_trials)
        rule = "at least 1 if adapt.labelled is set"
        require(n_trials > 0 or not self.adapt.labelled, "adapt.n_trials", rule, n_trials)
        self.training.check("training")
        for name in self.models:
            self.model(name)
        require(self.n_jobs != 0, "n_jobs", "at least 1, or -1 for all cores", self.n_jobs)
        n_classes = self.moabb.n_classes
        holds = n_classes is None or (self.paradigm == "imagery" and n_classes >= 2)
        require(holds, "moabb.n_classes", "at least 2, and for imagery only", n_classes)
        check_device(self.device)
        self.search.check()
        order = 2 if self.paradigm == "erp" else 3
        Settings(toeplitz=self.search.toeplitz or ()).toeplitz_modes(order)


def _known_keys(given: Any, name: str, kind: type) -> dict[str, Any]:
    """Return a mapping, or refuse it if it has a key that is no field of a dataclass."""
    keys = [key.name for key in fields(kind)]
    holds = isinstance(given, dict) and set(given) <= set(keys)
    require(holds, name, f"a mapping with keys among {keys}", given)
    return dict(given)
