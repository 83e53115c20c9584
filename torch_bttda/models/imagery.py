"""The network of `MotorImageryDecoder`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import chunk_size, split, to_host, upload
from torch_bttda.data.trials import Chunk, Trials
from torch_bttda.frontends.base import check_window, varying_entries
from torch_bttda.frontends.covariances import BandCovariances, fit_covariances
from torch_bttda.frontends.whitening import mean_diagonal
from torch_bttda.models.calibration import least_squares_stacking
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.models.folds import assign_group_folds, assign_stratified_folds
from torch_bttda.models.legacy import Format1Imagery
from torch_bttda.models.tied import TiedDiscriminant, fit_tied, tied_scores
from torch_bttda.nn.state import FORMAT_VERSION, Axes, State

# Seconds. Until then the brain responds to the cue itself, and the rhythms have hardly changed.
CUE = 0.5
# Hz: mu and beta, and the upper part of each. With few trials, a wide band is estimated better.
RHYTHMS = [(8.0, 14.0), (10.0, 14.0), (14.0, 30.0), (20.0, 30.0)]
BROAD = [(6.0, 38.0)]
# A view is one `BandCovariances`: a period of the trial, and the bands that are read in it.
VIEWS: dict[str, dict[str, Any]] = {
    "whole": {"bands": BROAD},
    "cue": {"bands": BROAD, "period": (0.0, CUE)},
    "bands": {"bands": [*RHYTHMS, *BROAD], "period": (CUE, None)},
    "lagged": {"bands": BROAD, "period": (CUE, 2.5), "n_components": 16, "n_delays": 4},
}
# The prefixes of the stacking "weight" and "bias": for whole trials, and for other windows.
TRIAL, WINDOW = "", "window_"
RANKS = (2, 4, 8)
N_FOLDS = 10
POWER_RATE = 8.0  # Hz


class ImageryNet(DecoderNet):
    """From motor imagery, (trials, channels, times) from the cue on, to calibrated logits.

    It reads covariances in several bands and periods. Each has a linear discriminant on its
    logarithm, and that discriminant's leading rank-1 terms at three ranks. These are the base
    models. Their held-out scores on ten inner folds give their weights, and the probability
    calibration of the sum. Once fitted, it takes windows of any length from 0.25 s on; those of
    another length than its trials need not start at the cue.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz, above 40.

    Examples
    --------
    >>> from torch_bttda import ImageryNet, fit_layers, simulate
    >>> data = simulate.motor_imagery(40)
    >>> fit_layers(ImageryNet(data.sfreq), data.X, data.y)(data.X).shape
    torch.Size([40, 2])
    """

    parameter_names = (
        *(f"{view}_{part}" for view in VIEWS for part in TiedDiscriminant._fields),
        *("weight", "bias", "window_weight", "window_bias"),
    )
    band, prior_sample_size = (10.0, 24.0), 48

    def __init__(self, sfreq: float) -> None:
        super().__init__(sfreq)
        self.ranks: tuple[int, ...] = RANKS
        self.views: Any = _views(sfreq)
        self.format1: Format1Imagery | None = None

    def checked(self, X: Tensor) -> Tensor:
        return check_window(self, X, self.sfreq)

    def decode(self, X: Tensor) -> Tensor:
        if self.format1 is not None:
            legacy: Tensor = self.format1(X)
            return legacy
        X = self.checked(X)
        head = TRIAL if X.shape[1:] == self.input_shape else WINDOW
        scores = [
            tied_scores(self.views[view](X), self._discriminant(view), self.ranks).flatten(2)
            for view in self._views_of(head)
        ]
        weight, bias = (getattr(self, head + part).to(X.dtype) for part in ("weight", "bias"))
        logits: Tensor = torch.cat(scores, 2) @ weight + bias
        return logits

    def decoder_courses(self, X: Tensor) -> Tensor:
        """Return log power in steps of about 1/8 s, (trials, rows, steps).

        The rows are the two most discriminant sources of each band, the broad one last.
        """
        if self.format1 is not None:
            raise ValueError("A network of format 1 has no time courses. Fit it again.")
        n_steps = n_power_steps(signal_shape(X.shape[1:])[1], self.sfreq)
        rows: Tensor = self.views["bands"].log_power(X, self.bands_sources[..., :2], n_steps)
        return rows.flatten(1, 2)

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        BandCovariances(self.sfreq).check_sizes(trial_shape)

    def fit_decoder(self, trials: Trials, shift: Tensor) -> tuple[State, Tensor]:
        self._use_format1(False)
        trials, y = _read_once(trials)
        varies = varying_entries(trials)
        priors = trials.priors
        targets = one_hot(y) - priors
        state: State = {}
        by_view: State = {}
        for view, layer in self.views.items():
            view_state, C = fit_covariances(layer, trials, varies)
            if not by_view:  # all views share the folds of the first
                folds, weights = _folds_and_weights(C, y, trials)
                train_masks = (
                    folds != torch.arange(int(folds.max()) + 2, device="cpu")[:, None]
                ).double()
            arguments = (
                t.to(C.device) for t in (targets, train_masks, folds % len(train_masks), weights)
            )
            model, mean, held_out = fit_tied(C, self.ranks, *arguments)
            by_view[view] = to_host(torch.cat([mean[None], held_out]).flatten(2))
            view_state["format_version"] = torch.tensor(FORMAT_VERSION)
            view_state["trial_shape"] = torch.tensor(trials.shape)
            state |= {f"views.{view}.{name}": tensor for name, tensor in view_state.items()}
            state |= {f"{view}_{part}": tensor for part, tensor in model._asdict().items()}

        # If no class has two distinct trials, held-out ones would be copies of the others anyway.
        scored = folds >= min(int(folds.max()), 0)
        for head in (TRIAL, WINDOW):
            scores = torch.cat([by_view[view] for view in self._views_of(head)], 2)
            weight, bias = least_squares_stacking(
                scores[1:][scored], targets[scored], folds[scored], weights[scored], priors
            )
            state |= {f"{head}weight": weight, f"{head}bias": bias + shift - scores[0] @ weight}
        return state, priors.new_zeros(len(priors), 0, 0)

    def axes_of(self, state: State) -> Axes:
        axes: dict[str, tuple[int | str, ...]] = {}
        if self.format1 is not None:
            return axes
        for view, layer in self.views.items():
            n_bands, rows, sources = len(layer.bands), f"rows of {view}", f"sources of {view}"
            axes[f"{view}_weight"] = (n_bands, "classes", rows, rows)
            axes[f"{view}_sources"] = (n_bands, rows, sources)
            axes[f"{view}_loadings"] = (n_bands, "classes", sources)
        for head in (TRIAL, WINDOW):
            n_bands = sum(len(self.views[view].bands) for view in self._views_of(head))
            axes[f"{head}weight"] = (n_bands * (1 + len(self.ranks)),)
            axes[f"{head}bias"] = ("classes",)
        return axes

    def upgrade_state(self, state: State) -> State:
        if "anchors" in state:
            view_state = {name: state[name] for name in ("format_version", "trial_shape")}
            state = view_state | {f"format1.{name}": tensor for name, tensor in state.items()}
        self._use_format1("format1.anchors" in state)
        return super().upgrade_state(state)

    def _discriminant(self, view: str) -> TiedDiscriminant:
        """Return the parameters of one view's discriminant."""
        return TiedDiscriminant(
            *(getattr(self, f"{view}_{part}") for part in TiedDiscriminant._fields)
        )

    def _views_of(self, head: str) -> list[str]:
        """Return a head's views. A window may lie anywhere in a trial, so it has no cue period."""
        return [view for view in self.views if head == TRIAL or view != "cue"]

    def _use_format1(self, is_wanted: bool) -> None:
        """Replace the submodules by those of format 1, which cannot be converted, or back."""
        if is_wanted == (self.format1 is not None):
            return
        for name, _ in list(self.named_parameters(recurse=False)):
            delattr(self, name)
        device = self.format_version.device
        self.views = (nn.ModuleDict() if is_wanted else _views(self.sfreq)).to(device)
        self.format1 = Format1Imagery(self.sfreq).to(device) if is_wanted else None


def n_power_steps(n_times: int, sfreq: float) -> int:
    """Return the length of `ImageryNet.time_courses`."""
    return max(1, round(POWER_RATE * n_times / sfreq))


def _views(sfreq: float) -> nn.ModuleDict:
    return nn.ModuleDict({view: BandCovariances(sfreq, **VIEWS[view]) for view in VIEWS})


def _read_once(trials: Trials) -> tuple[Trials, Tensor]:
    """Return the trials of all processes in a fixed order, and their class indices.

    A loader may yield another order in every pass.
    """
    if not trials.resident or trials.distributed:
        X, y = trials.gather()
        size, example = chunk_size(trials.example), trials.example

        def read() -> Iterator[Chunk]:
            for part, index in zip(split(X, size), split(y, size), strict=True):
                yield upload(part, example), index.to(example.device)

        weights = None if trials.weights is None else trials.gather_weights()
        whole = replace(
            trials, read=read, weights=weights, groups=trials.gather_groups(), distributed=False
        )
        return replace(whole, resident=example.is_cpu), y
    return trials, torch.cat([index for _, index in trials.read()]).cpu()


def _folds_and_weights(C: Tensor, y: Tensor, trials: Trials) -> tuple[Tensor, Tensor]:
    """Assign folds by the trials' whitened power, and lower the weight of outliers in it.

    A trial's weight is multiplied by 1 within a factor of e of the median power, and by `1 /
    log(factor)^2` beyond.
    """
    log_power = to_host(mean_diagonal(C).mean(1).flatten()).log()
    weights = (log_power - log_power.median()).square().clamp(min=1).reciprocal()
    folds = assign_group_folds(trials.groups, y, log_power, N_FOLDS)
    if folds is None:
        folds = assign_stratified_folds(log_power, y, log_power, y, N_FOLDS)
    return folds, weights * trials.gather_weights()
