"""Warnings about data in units, or at a rate, that a model does not expect."""

import warnings
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_bttda.inputs.containers import data_channels, mne_parts
from torch_bttda.inputs.epochs import Recording
from torch_bttda.inputs.layout import warn_if_other_rate

# Units are a factor of 1,000 or more apart; sessions, subjects and artefacts much less.
OTHER_UNIT = 300
# A channel type that is so many times weaker has a hundredth of the variance.
OTHER_SCALE = 10
_N_SAMPLED = 9


def amplitude(X: Tensor) -> float:
    """Return the typical step between neighbouring values, which offsets and drift leave alone."""
    return float(np.median(_steps(X))) if len(X) else 0.0


def warn_if_other_unit(X: Tensor, fitted: float | None) -> None:
    """Say if trials are of another order of magnitude than those of a `fitted` amplitude."""
    if fitted and (ratio := amplitude(X) / fitted) and not 1 / OTHER_UNIT < ratio < OTHER_UNIT:
        warnings.warn(
            f"X is about {ratio:.0e} times as large as the trials of the fit, so it seems to be "
            "in another unit, and the output would be wrong. MNE's epochs are in volts, and "
            "arrays often in microvolts.",
            stacklevel=5,
        )


def warn_if_unsuited(model: nn.Module | None, X: Any, recording: Recording) -> None:
    """Compare the channel types and the rate that epochs tell with what a model can take.

    A module that brings all channels to one scale has a true `scales_channels`.
    """
    if recording.layout is None or not len(recording.X):
        return
    modules = [] if model is None else list(model.modules())
    if not any(map(_scales_channels, modules)):
        _warn_if_mixed(recording.X, list(data_channels(mne_parts(X)[0]).values()))
    for module in modules:
        if rate := vars(module).get("sfreq"):
            warn_if_other_rate(rate, recording.layout)
        if rate or not (_scales_channels(module) or list(module.children())):
            break  # later modules may get another rate


def _scales_channels(module: nn.Module) -> bool:
    return getattr(type(module), "scales_channels", False)


def _warn_if_mixed(X: Tensor, kinds: list[str]) -> None:
    steps = _steps(X)
    sizes = {kind: np.median(steps[np.equal(kinds, kind)]) for kind in dict.fromkeys(kinds)}
    if max(sizes.values()) > OTHER_SCALE * min(sizes.values()) > 0:
        found = ", ".join(f"{kind} {size:.0e}" for kind, size in sizes.items())
        warnings.warn(
            f"The channel types differ in unit or scale ({found}), so the fit would all but "
            "ignore the smaller ones. Scale them first, with Standardize or mne.decoding.Scaler, "
            "or use BTTDAClassifier, which does.",
            stacklevel=5,
        )


def _steps(X: Tensor) -> np.ndarray:
    """Return each channel's mean absolute step, as the median over a few trials."""
    few = X[:: -(-len(X) // _N_SAMPLED)].cpu().numpy().astype(float)
    few = few.reshape(len(few), few.shape[1] if few.ndim > 2 else 1, -1)
    steps = np.diff(few) if few.shape[2] > 1 else few
    medians: np.ndarray = np.median(np.abs(steps).mean(2), 0)
    return medians
