"""The decoders that a study can name."""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

from moabb.pipelines.features import AugmentedDataset
from pyriemann.classification import MDM, FgMDM
from pyriemann.estimation import Covariances, ERPCovariances, XdawnCovariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from torch import nn

import torch_bttda
from torch_bttda.checks import require
from torch_bttda.estimators.morlet import MorletTransformer
from torch_bttda.study.config import Model, Study

# How each of the paper's decoders narrows the search.
SEARCHES: dict[str, dict[str, Any]] = {
    "BTTDA+LDA": {},
    "PARAFACDA+LDA": {"thetas": (0,)},
    "HODA+LDA": {"max_blocks": 1},
}
READY_MADE = {"erp": "ERPDecoder", "imagery": "MotorImageryDecoder"}
# In front of any decoder's name, this puts Euclidean alignment in front of the decoder.
ALIGNED = "EA+"
_QUOTED = re.compile(r"true|false|[-+]?\.?\d[-+.e\d]*", re.IGNORECASE)


def decoder_names(study: Study) -> list[str]:
    """Return the decoders that a study asks for; by default, all for its paradigm."""
    known = [READY_MADE[study.paradigm], *SEARCHES, *peer_steps(study.paradigm, 1)]
    for name in study.models:
        rule = f"no built-in decoder's name, and without {ALIGNED} in front"
        require(name not in known and not name.startswith(ALIGNED), "A key of models", rule, name)
    known += study.models
    names = list(dict.fromkeys(study.decoders)) or known
    bare = list(dict.fromkeys(name.removeprefix(ALIGNED) for name in names))
    for name in bare:
        if model := study.model(name):
            _check_model(name, model)
        else:
            rule = f"one of {known} or an import path, with or without {ALIGNED} in front"
            require(name in known, f"A decoder for {study.paradigm}", rule, name)
    if unused := [name for name in study.models if name not in bare]:
        print(f"The models {unused} are not used: they are not in decoders.", flush=True)
    return names


def _constructor(model: Model) -> Callable[..., Any]:
    """Import a model's class or function."""
    try:
        found: Callable[..., Any] = pkgutil.resolve_name(model.class_path)
    except Exception as error:
        raise ValueError(
            f"{model.class_path!r} cannot be imported ({type(error).__name__}: {error}). A module "
            "of your own must be installed, or in a folder on PYTHONPATH."
        ) from error
    require(callable(found), "A class_path", "that of a class or a function", model.class_path)
    return found


def _check_model(name: str, model: Model) -> None:
    """Refuse a model that cannot be imported, or that does not take its arguments."""
    constructor = _constructor(model)
    if isinstance(constructor, type) and issubclass(constructor, nn.Module):
        importlib.import_module("torch_bttda.study.networks")  # it needs an extra
    signature = _signature(constructor)
    try:
        signature.bind_partial(**model.init_args)
    except TypeError as error:
        raise ValueError(f"models.{name}.init_args do not suit its class: it {error}.") from error
    for key, parameter in signature.parameters.items():
        # A model would take "false" for true, and fail on "0.1" without naming the key.
        if isinstance(value := model.init_args.get(key), str) and _QUOTED.fullmatch(value):
            holds = not isinstance(parameter.default, int | float)
            require(holds, f"models.{name}.init_args.{key}", "written without quotes", value)


def _signature(constructor: Any) -> inspect.Signature:
    """Return the signature of a function, or of `__init__`, which a `__new__` would hide."""
    if not isinstance(constructor, type):
        return inspect.signature(constructor)
    return inspect.signature(constructor.__init__)  # type: ignore[misc]


def decoder_settings(name: str, study: Study) -> Any:
    """Return all that decides what a decoder is, besides its name and the libraries' versions."""
    name = name.removeprefix(ALIGNED)
    if (model := study.model(name)) is None:
        return search_options(name, study)
    # The user's code has no version, so its text counts.
    named = [_constructor(model)]
    if isinstance(backbone := model.init_args.get("backbone"), str) and "." in backbone:
        with suppress(ImportError, AttributeError, ValueError):  # which the fit reports
            named.append(pkgutil.resolve_name(backbone))
    modules = [inspect.getmodule(base) for one in named for base in getattr(one, "__mro__", [one])]
    files = [Path(getattr(module, "__file__", None) or "") for module in modules]
    code = [file.read_bytes() for file in dict.fromkeys(files) if file.suffix == ".py"]
    return [model.class_path, model.init_args, vars(model.training), code]


def make_model(model: Model, study: Study, known: dict[str, Any]) -> Any:
    """Return an unfitted classifier. It gets those `known` arguments that its class names."""
    constructor = _constructor(model)
    names = _signature(constructor).parameters
    given = {name: value for name, value in known.items() if name in names and value is not None}
    made = constructor(**given | deepcopy(model.init_args))
    if isinstance(made, nn.Module):
        from torch_bttda.study.networks import NetworkClassifier

        return NetworkClassifier(made, model.training, study.device)
    has_scores = hasattr(made, "predict_proba") or hasattr(made, "decision_function")
    if not (hasattr(made, "fit") and hasattr(made, "predict") and has_scores):
        raise ValueError(
            f"{model.class_path} must give an nn.Module, a LightningModule, or a classifier with "
            f"fit, predict, and predict_proba or decision_function, but gave {made!r:.200}."
        )
    return made


def make_decoder(name: str, study: Study, sfreq: float | None, n_channels: int) -> Any:
    """Return a built-in decoder as an unfitted scikit-learn classifier, for a single seed."""
    if name not in SEARCHES and name not in READY_MADE.values():
        return make_pipeline(*peer_steps(study.paradigm, n_channels)[name])
    if study.paradigm == "imagery" and sfreq is None:
        raise ValueError("The recording does not tell its sampling rate: set folder.sfreq.")
    if name in READY_MADE.values():
        return getattr(torch_bttda, name)(sfreq=sfreq, device=study.device)
    options = search_options(name, study)
    cv = StratifiedKFold(options.pop("n_folds"), shuffle=True, random_state=study.seed)
    search = torch_bttda.BTTDAClassifierCV(**options, cv=cv, device=study.device)
    if study.paradigm == "erp":
        return search
    return make_pipeline(MorletTransformer(sfreq, device=study.device), search)


def search_options(name: str, study: Study) -> dict[str, Any]:
    """Return the settings of a decoder's search; none if it does not search."""
    if name not in SEARCHES:
        return {}
    options = vars(study.search) | SEARCHES[name]
    if options["toeplitz"] is None:
        options["toeplitz"] = [-1] if study.paradigm == "erp" else []
    return options


def peer_steps(paradigm: str, n_channels: int) -> dict[str, list[Any]]:
    """Return the steps of each peer's pipeline, by its name."""
    if paradigm == "erp":
        xdawn = XdawnCovariances(4, estimator="oas", xdawn_estimator="oas")
        return {
            "XdawnCov+TS+SVM": [xdawn, TangentSpace(), SVC()],
            "XdawnCov+TS+LR": [xdawn, TangentSpace(), LogisticRegression()],
            "XdawnCov+MDM": [xdawn, MDM()],
            "ERPCov+MDM": [ERPCovariances(estimator="oas"), MDM()],
        }
    covariances = Covariances("oas")
    delays = AugmentedDataset(order=4 if n_channels < 20 else 2, lag=2)
    return {
        "ACM+TS+SVM": [delays, covariances, TangentSpace(), SVC(kernel="linear")],
        "TS+LR": [covariances, TangentSpace(), LogisticRegression()],
        "FgMDM": [covariances, FgMDM()],
        "CSP+LDA": [covariances, CSP(6), LinearDiscriminantAnalysis()],
    }
