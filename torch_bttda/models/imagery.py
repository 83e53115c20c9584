"""The network of `MotorImageryDecoder`."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torch_bttda.core.precision import single_or_better
from torch_bttda.frontends.bands import LogCovariances, SourcePower, fit_on_same_sources
from torch_bttda.frontends.covariances import upper_triangles
from torch_bttda.frontends.whitening import identity_like, inverse_root
from torch_bttda.inputs.arrays import signal_shape
from torch_bttda.inputs.devices import split
from torch_bttda.inputs.trials import Trials
from torch_bttda.models.calibration import calibrate
from torch_bttda.models.folds import require_spare_trials
from torch_bttda.models.kernels import fit_kernels, gaussian_kernel
from torch_bttda.nn.base import FittedLayer, require_fit
from torch_bttda.nn.fit import fit_model, unfitted_copy
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer, last_mode_courses
from torch_bttda.nn.state import State

BROAD_BAND, N_DELAYS = (6.0, 38.0), 6
# The Gaussian kernel's squared width, over the mean squared distance of a trial from the centre.
WIDTH = 1 / 0.3
BTTDA_SHARE = 0.2
MAX_TRIALS = 6000
POWER_RATE = 8.0  # Hz


class ImageryNet(FittedLayer):
    """From motor imagery, (trials, channels, times) from the cue on, to calibrated logits.

    A Gaussian process is linear in each band's log covariance, once more in its diagonal, and
    Gaussian in the distances between lagged covariances, for which it keeps the training trials'
    own. BTTDA adds the time course of the sources' power.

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

    axes = {
        "band_weight": ("classes", "bands", "rank", "rank"),
        "lagged_weight": ("classes", "trials"),
        "score_weight": (),
        "bias": ("classes",),
        "anchors": ("trials", "features"),
        "width": (),
    }
    parameter_names = ("band_weight", "lagged_weight", "score_weight", "bias")

    def __init__(self, sfreq: float) -> None:
        super().__init__()
        self.bands = LogCovariances(sfreq)
        self.lagged = LogCovariances(sfreq, bands=[BROAD_BAND], n_delays=N_DELAYS)
        self.power: Any = nn.Sequential(SourcePower(sfreq), BTTDALayer(2, ranks=1), LDAHead())

    @single_or_better
    def forward(self, X: Tensor) -> Tensor:
        bands, lagged, scores = self._views(self.check_input(X))
        dtype = bands.dtype
        similarities = gaussian_kernel(lagged, self.anchors.to(dtype), self.width.to(dtype))
        logits: Tensor = (
            bands.flatten(1) @ self.band_weight.to(dtype).flatten(1).T
            + similarities @ self.lagged_weight.to(dtype).T
            + scores * self.score_weight.to(dtype)
        )
        return logits + self.bias.to(dtype)

    @single_or_better
    def time_courses(self, X: Tensor) -> Tensor:
        """Return log band power in steps of about 1/8 s, (trials, rows, steps).

        The first rows have passed through the filters of BTTDA's blocks over bands and sources.
        Each band's own sources follow.
        """
        power, layer, _ = self.power
        n_steps = n_power_steps(signal_shape(require_fit(self))[1], power.sfreq)
        rows = power.log_power(self.check_input(X), n_steps)
        return torch.cat([last_mode_courses(layer, rows), rows.flatten(1, 2)], 1)

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        self.bands.check_sizes(trial_shape)

    def fit_state(self, trials: Trials) -> State:
        require_spare_trials(trials)
        if trials.n_trials > MAX_TRIALS:
            raise ValueError(
                f"The imagery decoder compares all pairs of trials, so it takes at most "
                f"{MAX_TRIALS:,}, got {trials.n_trials:,}. Use fewer, or fit SourcePower, "
                "BTTDALayer and LDAHead with fit_layers."
            )
        net = unfitted_copy(self)
        sources = next(net.power.children(), None)
        if isinstance(net.bands, LogCovariances) and isinstance(sources, SourcePower):
            fit_on_same_sources(net.bands, sources, trials)
        for view in net.children():
            fit_model(view, trials)
        # All views come from one pass, since a loader may shuffle.
        shapes = [view.shape[1:] for view in net._views(trials.example)]
        joined, y = trials.map(
            lambda X: torch.cat([v.flatten(1) for v in net._views(X)], 1)
        ).gather_wide()
        ends = pairwise(accumulate((shape.numel() for shape in shapes), initial=0))
        bands, lagged, scores = (joined[:, start:stop] for start, stop in ends)
        return {**net.state_dict(), **_fit_stack(bands.unflatten(1, shapes[0]), lagged, scores, y)}

    def upgrade_state(self, state: State) -> State:
        return {name.removeprefix("members."): tensor for name, tensor in state.items()}  # format 1

    def _views(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return (trials, bands, rank, rank), (trials, features) and (trials, classes)."""
        scores = self.power(X)
        lagged = upper_triangles(self.lagged(X)).flatten(1)
        return self.bands(X).flatten(1, 2), lagged, scores - scores.mean(1, keepdim=True)


def n_power_steps(n_times: int, sfreq: float) -> int:
    """Return the length of `ImageryNet.time_courses`."""
    return max(1, round(POWER_RATE * n_times / sfreq))


def _fit_stack(bands: Tensor, lagged: Tensor, scores: Tensor, y: Tensor) -> State:
    n_bands, targets = bands.shape[1], one_hot(y).double()
    priors, centre = targets.mean(0), bands.mean(0)
    logs = (bands - centre).transpose(0, 1)
    whole, diagonals = logs.flatten(2), logs.diagonal(dim1=2, dim2=3)
    width = WIDTH * lagged.var(0, correction=0).sum().clamp(min=1e-6)
    K = gaussian_kernel(lagged, lagged, width)
    centred = K - K.mean(0) - K.mean(1, keepdim=True) + K.mean()
    kernels = torch.cat([whole @ whole.mT, diagonals @ diagonals.mT, centred[None]])
    fit = fit_kernels(kernels, K.new_tensor([1] * 2 * n_bands + [n_bands]), targets - priors)

    # Regression on one-hot targets gives about a logit over twice the number of classes.
    to_logits = 2 * len(priors)
    calibration = calibrate(
        to_logits * fit.held_out.cpu(), y.cpu(), priors.cpu(), torch.ones(len(y)).double()
    )
    slope, bias = (part.to(K.device) for part in calibration)
    # BTTDA was fitted on these trials, so its scores are too confident. They are scaled by
    # ||held-out scores|| / ||centred BTTDA scores|| before they get their share.
    scale = fit.held_out.norm() * inverse_root((scores - scores.mean(0)).square().sum())
    score_weight = slope * to_logits * BTTDA_SHARE * scale
    dual = slope * to_logits * (1 - BTTDA_SHARE) * fit.dual.T

    weights = fit.weights[:, None, None]
    on_whole, on_diagonals, on_lagged = split(weights, n_bands)
    gains = on_whole + on_diagonals * identity_like(logs)
    band_weight = torch.einsum("cn,bnij->cbij", dual, logs) * gains
    lagged_weight = on_lagged[0] * (dual - dual.mean(1, keepdim=True))
    offset = (band_weight * centre).sum((1, 2, 3)) + lagged_weight @ K.mean(0)
    return {
        "band_weight": band_weight,
        "lagged_weight": lagged_weight,
        "score_weight": score_weight,
        "bias": bias - offset - score_weight * scores.mean(0),
        "anchors": lagged,
        "width": width,
    }
