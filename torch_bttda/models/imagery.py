"""The network of `MotorImageryDecoder`."""

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torch_bttda.frontends.bands import LogCovariances, SourcePower
from torch_bttda.frontends.covariances import upper_triangles
from torch_bttda.frontends.whitening import identity_like, inverse_root
from torch_bttda.inputs.devices import to_host
from torch_bttda.inputs.trials import Trials
from torch_bttda.models.calibration import calibrate
from torch_bttda.models.ensemble import Ensemble
from torch_bttda.models.kernels import fit_kernels, gaussian_kernel
from torch_bttda.nn.base import Shapes, State
from torch_bttda.nn.fit import fit_model
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer

BROAD_BAND, N_DELAYS = (6.0, 38.0), 6
# The Gaussian kernel's squared width, over the mean squared distance of a trial from the centre.
WIDTH = 1 / 0.3
BTTDA_SHARE = 0.2
MAX_TRIALS = 6000


def imagery_network(sfreq: float) -> nn.Module:
    """Return the unfitted model, from trials to calibrated logits."""
    return KernelStack(Views(sfreq))


class Views(nn.Module):
    """Three views of a trial: band covariances, a lagged covariance, and BTTDA's class scores."""

    def __init__(self, sfreq: float) -> None:
        super().__init__()
        self.bands = LogCovariances(sfreq)
        self.lagged = LogCovariances(sfreq, bands=[BROAD_BAND], n_delays=N_DELAYS)
        self.power = nn.Sequential(SourcePower(sfreq), BTTDALayer(2, ranks=1), LDAHead())

    def forward(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return (trials, bands, rank, rank), (trials, features) and (trials, classes)."""
        scores = self.power(X)
        lagged = upper_triangles(self.lagged(X)).flatten(1)
        return self.bands(X).flatten(1, 2), lagged, scores - scores.mean(1, keepdim=True)


class KernelStack(Ensemble):
    """A Gaussian process on the covariances, joined with BTTDA's scores and calibrated.

    It is linear in each band's log covariance, and once more in its diagonal; and it is Gaussian
    in the distances between lagged covariances, for which it keeps the training trials' own.
    """

    _parameter_names = ("band_weight", "lagged_weight", "score_weight", "bias")

    band_weight: nn.Parameter
    lagged_weight: nn.Parameter
    score_weight: nn.Parameter
    bias: nn.Parameter
    anchors: Tensor
    width: Tensor

    def forward(self, X: Tensor) -> Tensor:
        bands, lagged, scores = self.members(self._check(X))
        dtype = bands.dtype
        similarities = gaussian_kernel(lagged, self.anchors.to(dtype), self.width.to(dtype))
        logits: Tensor = (
            bands.flatten(1) @ self.band_weight.to(dtype).flatten(1).T
            + similarities @ self.lagged_weight.to(dtype).T
            + scores * self.score_weight.to(dtype)
        )
        return logits + self.bias.to(dtype)

    def _fit(self, trials: Trials) -> State:
        if trials.n_trials > MAX_TRIALS:
            raise ValueError(
                f"The imagery decoder compares all pairs of trials, so it takes at most "
                f"{MAX_TRIALS:,}, got {trials.n_trials:,}. Use fewer, or fit SourcePower, "
                "BTTDALayer and LDAHead with fit_layers."
            )
        self.members = self._unfitted_members()
        for view in self.members.children():
            fit_model(view, trials)
        return _fit_stack(*self._gather_views(trials))

    def _gather_views(self, trials: Trials) -> list[Tensor]:
        """Return the views and the class numbers, from one pass: a loader may shuffle."""
        shapes = [view.shape[1:] for view in self.members(trials.example)]
        joined, y = trials.map(
            lambda X: torch.cat([view.flatten(1) for view in self.members(X)], 1)
        ).gather()
        views = to_host(joined).split([shape.numel() for shape in shapes], 1)
        return [*(view.unflatten(1, shape) for view, shape in zip(views, shapes, strict=True)), y]

    def _own_shapes(self, state: State) -> Shapes:
        n_classes, n_trials = state["lagged_weight"].shape
        n_rows = state["members.lagged.filters"].shape[1]
        return {
            "band_weight": (n_classes, *state["members.bands.filters"].shape),
            "lagged_weight": (n_classes, n_trials),
            "score_weight": (),
            "bias": (n_classes,),
            "anchors": (n_trials, n_rows * (n_rows + 1) // 2),
            "width": (),
        }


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
    slope, bias = calibrate(to_logits * fit.held_out, y, priors)
    # BTTDA has seen these trials, so it may speak only as loudly as the held-out scores do.
    loudness = fit.held_out.norm() * inverse_root((scores - scores.mean(0)).square().sum())
    score_weight = slope * to_logits * BTTDA_SHARE * loudness
    dual = slope * to_logits * (1 - BTTDA_SHARE) * fit.dual.T

    on_whole, on_diagonals, on_lagged = fit.weights[:, None, None].split(n_bands)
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
