"""Batch normalisation in front of a layer that is about to be fitted.

A fit runs in eval mode, where a new BatchNorm does nothing, while in training it standardises.
The layer would be fitted on one scale and trained on another.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torch_bttda.inputs.devices import widen
from torch_bttda.inputs.trials import Trials

NORMS = (
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
    *(nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d),
)


def is_new_norm(module: Any) -> bool:
    """Whether a module is a BatchNorm whose running statistics were never updated or loaded."""
    if not isinstance(module, NORMS) or (mean := module.running_mean) is None:
        return False
    norm: Any = module
    return nn.parameter.is_lazy(mean) or not (
        norm.num_batches_tracked or mean.any() or (norm.running_var != 1).any()
    )


def by_trial(X: Tensor, n_trials: int) -> Tensor:
    """Return a BatchNorm's input as (trials, features, values): its rows may be parts of trials."""
    return X.transpose(0, 1).reshape(X.shape[1], n_trials, -1).transpose(0, 1)


def set_statistics(norm: Any, trials: Trials) -> None:
    """Give a BatchNorm the mean and the variance of trials of shape (features, values)."""
    mean = trials.mean.mean(1)

    def squares(X: Tensor, _: Tensor) -> list[Tensor]:
        X = widen(X)
        return [(X - mean.to(X.device)[:, None]).square().sum((0, 2))]

    variance = trials.sum(squares)[0] / (trials.n_trials * trials.shape[1])
    with torch.no_grad():
        norm.running_mean.copy_(mean.to(norm.running_mean.dtype))
        norm.running_var.copy_(variance.to(norm.running_var.dtype))
