"""Models that a user might name in a study. The spies note what they are given."""

import numpy as np
import torch
from lightning.pytorch import LightningModule
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import nn

from torch_bttda import Alignment, BTTDALayer, LDAHead, Standardize
from torch_bttda.lightning import BTTDAModule

CALLS = []


def ids(X):
    """Return the number that a test has written into each trial's first value."""
    return None if X is None else X[:, 0, 0].round().astype(int).tolist()


class Spy(ClassifierMixin, BaseEstimator):
    def fit(self, X, y, groups=None):
        self.classes_ = np.unique(y)
        self.seen_ = {"fit": ids(X), "y": y.tolist(), "groups": groups, "new": [], "new_y": None}
        return self

    def predict_proba(self, X):
        CALLS.append(self.seen_ | {"test": ids(X)})
        return np.full((len(X), len(self.classes_)), 1 / len(self.classes_))

    def predict(self, X):
        return np.zeros(len(X), int)


class AdaptingSpy(Spy):
    def adapt(self, X, y=None):
        """Change the model in place, and return nothing."""
        self.seen_["new"] += ids(X)
        self.seen_["new_y"] = y


class MoabbSpy(Spy):
    def fit(
        self, X, y, subjects, X_target_unlabeled=None, X_target_labeled=None, y_target_labeled=None
    ):
        super().fit(X, y, subjects)
        new = ids(X_target_unlabeled) or ids(X_target_labeled) or []
        self.seen_ |= {"new": new, "new_y": y_target_labeled}
        return self


def flatten(X):
    return X.reshape(len(X), -1)


def nearest():
    """A model that is always right about a trial that it has seen."""
    return make_pipeline(FunctionTransformer(flatten), KNeighborsClassifier(1))


def logistic(C=1.0):
    return make_pipeline(FunctionTransformer(flatten), LogisticRegression(C=C, max_iter=1000))


class Linear(nn.Sequential):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__(nn.Flatten(), nn.Linear(n_chans * n_times, n_outputs))


class Lit(LightningModule):
    def __init__(self, n_chans, n_times, n_outputs, interrupt_after=None):
        super().__init__()
        self.net, self.interrupt_after = Linear(n_chans, n_times, n_outputs), interrupt_after

    def forward(self, X):
        return self.net(X)

    def training_step(self, batch, batch_idx):
        X, y = batch
        if self.global_step == self.interrupt_after:
            raise KeyboardInterrupt
        return nn.functional.cross_entropy(self(X), y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


class AlignedLit(Lit):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__(n_chans, n_times, n_outputs)
        self.align = Alignment()

    def forward(self, X, groups=None):
        return self.net(self.align(X, groups))

    def training_step(self, batch, batch_idx):
        X, y, groups = batch
        return nn.functional.cross_entropy(self(X, groups), y)


def aligned_linear(n_chans, n_times, n_outputs):
    return nn.Sequential(Alignment(), Linear(n_chans, n_times, n_outputs))


class Unaware(nn.Module):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.net = aligned_linear(n_chans, n_times, n_outputs)

    def forward(self, X):
        return self.net(X)


def layers():
    return nn.Sequential(Standardize(), BTTDALayer(2, ranks=1), LDAHead())


def made_module(sfreq):
    return BTTDAModule(paradigm="erp", sfreq=sfreq)
