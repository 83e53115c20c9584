"""Warnings and reports about a fit. Nothing here changes what is fitted."""

import logging
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch.utils import data

from torch_bttda.data.distributed import is_distributed
from torch_bttda.data.loaders import is_random, iterates_like

logger = logging.getLogger("torch_bttda")


def report_exclusions(n_fitted: int, n_trials: int) -> None:
    """Log how many of this process's `n_trials` training trials a fit has left out, if any.

    Exclusions are usually deliberate, so this is no Python warning. The level is WARNING because
    `logging` shows nothing lower by default.
    """
    if n_fitted < n_trials:
        logger.warning(
            "The layers are fitted on %d of the %d training trials%s. The other %d are left out "
            "by the loader, the training step or the loss.",
            n_fitted,
            n_trials,
            f" of process {torch.distributed.get_rank()}" if is_distributed() else "",
            n_trials - n_fitted,
        )


def warn_of_leak(cause: str) -> None:
    """Warn that a fit reads trials that training may not use, for a `cause` given as a clause."""
    warnings.warn(
        f"{cause}, so the layers are fitted on trials that training may never use, and scores on "
        "those trials will be too high. To keep trials out of the fit, keep them out of the "
        "loader, with a Subset or a SubsetRandomSampler.",
        stacklevel=2,
    )


def warn_if_undersampled(sampler: Any) -> None:
    """Warn if a `RandomSampler` draws only part of its dataset, all of which the fit reads."""
    if iterates_like(sampler, data.RandomSampler) and len(sampler) < len(sampler.data_source):
        warn_of_leak(
            f"RandomSampler(num_samples={len(sampler)}) draws other trials of its "
            f"{len(sampler.data_source)} in each epoch"
        )


def warn_if_augmented(batches: Iterable[Any]) -> bool:
    """Warn if batches in a fixed order differ between readings, and return whether they do."""
    if found := is_random(batches):
        warnings.warn(
            "The layers are fitted on randomly changed trials: the dataset, its collate_fn or a "
            "batch transfer hook augments or mixes them. To fit on the trials as they are, call "
            "fit_layers(model, X, y) before training.",
            stacklevel=2,
        )
    return found


def warn_of_undertrained_norm(norm: Any) -> None:
    """Warn that a layer is fitted behind a BatchNorm whose running statistics have hardly moved."""
    warnings.warn(
        f"A {type(norm).__name__} in front of a layer has seen {int(norm.num_batches_tracked)} "
        "batches, so its running statistics are mostly the initial ones, and training will feed "
        "the layer another scale. Call torch.optim.swa_utils.update_bn before the fit, or the "
        "BatchNorm's reset_running_stats() to let the fit set them.",
        stacklevel=2,
    )
