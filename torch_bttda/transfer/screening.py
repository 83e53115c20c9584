"""Finding the dead channels and the faulty trials among those that adapt a model."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bttda.data.devices import to_host
from torch_bttda.data.info import OTHER_UNIT, DataInfo
from torch_bttda.data.recording import Recording
from torch_bttda.models.folds import MIN_TRIALS

# A channel is saturated in a trial if it stays at its highest or lowest value for this share of it.
SATURATED = 0.25
FAULTS = "flat, saturated or far out of the usual range"


class Screened(NamedTuple):
    """The result of `screen`.

    Attributes
    ----------
    trials : Recording
        The trials that can be used, with zeros wherever a dead channel is faulty.
    skipped : ndarray of bool, shape (all trials,)
    dead : list of int
        The channels that a model has to do without.
    history : Tensor of bool, shape (at most MIN_TRIALS, channels), or None
        The faults of the last trials, for the next call.
    """

    trials: Recording
    skipped: np.ndarray
    dead: list[int]
    history: Tensor | None = None

    def warn(self, model: DataInfo, n_new: int | None = None) -> None:
        """Name the newly dead channels, and count the skipped trials among the last `n_new`."""
        lost = [index for index in self.dead if index not in (model.dead_channels or ())]
        if lost and len(self.trials):
            warnings.warn(
                f"The channels {model.name_channels(lost)} are missing, marked bad, {FAULTS}, so "
                "the model does without them.",
                stacklevel=4,
            )
        if (skipped := self.skipped[-(n_new or 0) :]).any():
            warnings.warn(
                f"{skipped.sum()} of the {len(skipped)} trials are skipped, first trial "
                f"{skipped.argmax()}, since they are {FAULTS}. Only adapting a model gives it "
                "another unit.",
                stacklevel=4,
            )

    def require_trials(self, model: DataInfo) -> None:
        """Refuse trials of which none can be used."""
        if self.skipped.all():
            raise ValueError(
                "No trial can be used. Adapting needs at least half of the channels, but "
                f"{model.name_channels(self.dead) or 'too many'} are missing, marked bad, {FAULTS}."
            )


def screen(
    recording: Recording,
    profile: Tensor | None = None,
    model: DataInfo | None = None,
    history: Tensor | None = None,
) -> Screened:
    """Find the channels that are faulty in most trials, and skip the trials with any other fault.

    Parameters
    ----------
    recording : Recording
        Only trials of shape (channels, times) are screened.
    profile : Tensor of shape (channels,), optional
        The channels' relative sizes in the model's fit, and 0 for those that were flat. By default
        each channel is compared with its own median.
    model : DataInfo, optional
        For trials that continue a session: they must have the model's unit, and the vote on each
        channel starts from the model's dead channels, so that one faulty trial cannot decide it.
    history : Tensor, optional
        The `history` of the session's last call.
    """
    if recording.X.ndim != 3 or recording.X.shape[2] < 2:
        return Screened(recording, np.zeros(len(recording), bool), [])
    faults = _find_faults(recording.X, profile, model.amplitude if model else None)
    was_dead = faults.new_zeros(faults.shape[1])
    was_dead[(model and model.dead_channels) or []] = True
    was_fitted = torch.ones_like(was_dead) if profile is None else profile > 0
    # A trial that would leave less than half of the channels says nothing about any one of them.
    has_vote = 2 * ((faults | was_dead) & was_fitted).sum(1) <= was_fitted.sum()
    has_vote |= ~(faults & ~was_dead).any(1)
    votes = faults[has_vote] if model or has_vote.any() else faults
    if model is not None:
        earlier = was_dead.expand(MIN_TRIALS, -1) if history is None else history
        votes = torch.cat([earlier, votes])[-max(MIN_TRIALS, len(votes)) :]
    is_dead = 2 * votes.sum(0) > len(votes)
    is_kept = has_vote & ~(faults & ~is_dead).any(1)
    if faults.any():
        X = recording.X.masked_fill(faults[..., None].to(recording.X.device), 0)
        recording = replace(recording, X=X).select(np.flatnonzero(is_kept.numpy()))
    dead = is_dead.nonzero()[:, 0].tolist()
    return Screened(recording, ~is_kept.numpy(), dead, votes[-MIN_TRIALS:].clone())


def without_channels(recording: Recording, channels: list[int]) -> Recording:
    """Return trials with zeros in some channels, which is how every model knows to ignore them."""
    if not channels:
        return recording
    indices = torch.tensor(channels, device=recording.X.device)
    return replace(recording, X=recording.X.index_fill(1, indices, 0))


def zeroed_channels(recording: Recording) -> list[int]:
    """Return the channels that `screen` has set to zero in any of some trials."""
    if recording.X.ndim != 3:
        return []
    return recording.X.eq(0).all(2).any(0).nonzero()[:, 0].tolist()


def _find_faults(X: Tensor, profile: Tensor | None, amplitude: float | None) -> Tensor:
    """Return whether each channel of each trial is faulty, (trials, channels), on the host.

    Sizes are steps between neighbouring samples, which offsets and drift leave alone.
    """
    steps = X.diff().abs()
    # Zero is no limit of an amplifier, but it is the floor of rectified signals.
    is_extreme = (X.eq(X.amax(2, keepdim=True)) | X.eq(X.amin(2, keepdim=True))) & (X != 0)
    is_saturated = (is_extreme[..., 1:] & (steps == 0)).sum(2).cpu() > SATURATED * X.shape[2]
    mean, peak = to_host(steps.mean(2)), to_host(steps.amax(2))
    usual = torch.where(mean > 0, mean, torch.nan).nanmedian(0).values
    if profile is not None:
        profile = torch.where(profile > 0, profile, torch.nan)
        unit = amplitude / profile.nanmedian() if amplitude else (usual / profile).nanmedian()
        usual = torch.where(profile > 0, unit * profile, usual)
    return is_saturated | ~((OTHER_UNIT * mean > usual) & (peak < OTHER_UNIT * usual))
