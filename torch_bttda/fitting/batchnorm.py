"""Batch normalisation in front of a layer that is about to be fitted.

A fit runs in eval mode, where a new BatchNorm does nothing, while in training it standardises.
The layer would be fitted on one scale and trained on another.
"""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_bttda.data.devices import widen
from torch_bttda.data.trials import Trials

NORMS = (
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm),
    *(nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d),
)


def is_new_norm(module: Any) -> bool:
    """Whether a module is a BatchNorm whose running statistics have never met data.

    braindecode's models run on zeros as they are built, which only shrinks the initial variance.
    """
    if not isinstance(module, NORMS) or (mean := module.running_mean) is None:
        return False
    norm: Any = module
    if nn.parameter.is_lazy(mean):
        return True
    if not norm.num_batches_tracked:
        return not (mean.any() or (norm.running_var != 1).any())
    left = _initial_share(norm)
    return left > 1 / 2 and bool(((norm.running_var - left).abs() <= 1e-6 * (1 - left)).all())


def is_lagging_norm(module: Any) -> bool:
    """Whether a module is a BatchNorm that has met data, but is still mostly as it started."""
    tracked = getattr(module, "num_batches_tracked", None) if isinstance(module, NORMS) else None
    return bool(tracked) and _initial_share(module) > 0.7 and not is_new_norm(module)


def warn_lagging(norm: Any) -> None:
    """Say that a layer is about to be fitted behind statistics that training will not see."""
    warnings.warn(
        f"A {type(norm).__name__} in front of a layer has seen {int(norm.num_batches_tracked)} "
        "batches, so its running statistics are mostly the initial ones, and training will feed "
        "the layer another scale. Call torch.optim.swa_utils.update_bn before the fit, or the "
        "BatchNorm's reset_running_stats() to let the fit set them.",
        stacklevel=2,
    )


def _initial_share(norm: Any) -> float:
    return 0.0 if norm.momentum is None else (1 - norm.momentum) ** int(norm.num_batches_tracked)


def by_trial(X: Tensor, n_trials: int) -> Tensor:
    """Return a BatchNorm's input as (trials, features, values): its rows may be parts of trials."""
    return X.transpose(0, 1).reshape(X.shape[1], n_trials, -1).transpose(0, 1)


def set_statistics(norm: Any, trials: Trials) -> None:
    """Give a BatchNorm the mean and the variance of trials of shape (features, values)."""
    mean = trials.mean.mean(1)
    weigh = trials.weigher()

    def squares(X: Tensor, _: Tensor) -> list[Tensor]:
        X = widen(X)
        return [weigh((X - mean.to(X.device)[:, None]).square()).sum((0, 2))]

    variance = trials.sum(squares)[0] / (trials.counts.sum() * trials.shape[1])
    with torch.no_grad():
        norm.num_batches_tracked.zero_()
        norm.running_mean.copy_(mean.to(norm.running_mean.dtype))
        norm.running_var.copy_(variance.to(norm.running_var.dtype))
