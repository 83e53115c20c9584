"""The Riemannian decoders that ours are compared with, at fixed settings."""

from typing import Any

from moabb.pipelines.features import AugmentedDataset
from pyriemann.classification import MDM, FgMDM
from pyriemann.estimation import Covariances, ERPCovariances, XdawnCovariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC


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
