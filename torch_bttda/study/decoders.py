"""The decoders that a study can name."""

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

import torch_bttda
from torch_bttda.checks import require
from torch_bttda.estimators.morlet import MorletTransformer
from torch_bttda.study.config import Study

# How each of the paper's decoders narrows the search.
SEARCHES: dict[str, dict[str, Any]] = {
    "BTTDA+LDA": {},
    "PARAFACDA+LDA": {"thetas": (0,)},
    "HODA+LDA": {"max_blocks": 1},
}
READY_MADE = {"erp": "ERPDecoder", "imagery": "MotorImageryDecoder"}


def decoder_names(study: Study) -> list[str]:
    """Return the decoders that a study asks for; by default, all for its paradigm."""
    known = [READY_MADE[study.paradigm], *SEARCHES, *peer_steps(study.paradigm, 1)]
    for name in study.decoders:
        require(name in known, f"A decoder for {study.paradigm}", f"one of {known}", name)
    return list(dict.fromkeys(study.decoders)) or known


def make_decoder(name: str, study: Study, sfreq: float | None, n_channels: int) -> Any:
    """Return an unfitted scikit-learn classifier."""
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
