"""Covariance matrices of single trials: the layer that computes them, and their logarithms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_bttda.checks import is_count, is_positive, require
from torch_bttda.core.precision import single_or_better
from torch_bttda.core.tensor import PrincipalAxes, eigh
from torch_bttda.data.arrays import signal_shape
from torch_bttda.data.devices import chunk_size, for_solver, split, to_device
from torch_bttda.data.trials import Trials
from torch_bttda.frontends.base import SignalLayer, check_window, varying_entries, without_offsets
from torch_bttda.frontends.signals import (
    BANDS,
    Band,
    FilterBank,
    band_signals,
    check_bands,
    filter_spatially,
    log_band_power,
)
from torch_bttda.frontends.whitening import (
    identity_like,
    mean_diagonal,
    spatial_basis,
    trial_weights,
)
from torch_bttda.nn.state import Axes, State

# The share of a trial's mean power that is added to its covariance's diagonal.
SHRINKAGE = 0.01
N_SWEEPS = 30
# The most values that one band's covariances may hold during a fit.
MAX_VALUES = 2**30


class BandCovariances(SignalLayer):
    """Each band's covariance in one period of the trial, whitened by the training trials' mean.

    A window of another length than those trials has no known onset, so all of it is read. The
    fit does not depend on the labels.

    Parameters
    ----------
    sfreq : float
        The sampling rate in Hz.
    bands : sequence of (low, high)
        In Hz. By default low and high mu, and low and high beta.
    period : (start, stop)
        In seconds from the first sample; a `stop` of None is the end. It starts at the middle
        of the trial at the latest.
    n_components : int, optional
        Keep only this many of the channels' principal components.
    n_delays : int
        Stack this many copies of them, 1/64 s apart, to describe the spectrum within a band too.

    Attributes
    ----------
    basis : Tensor, shape (rank, channels)
        The principal components of the channels.
    filters : Parameter, shape (bands, rows, rows)
        The whitening. `rows` is `rank * n_delays`.

    Examples
    --------
    >>> from torch_bttda import BandCovariances, simulate
    >>> data = simulate.motor_imagery(40, 8)
    >>> BandCovariances(data.sfreq).fit(data.X, data.y)(data.X[:, :, :128]).shape
    torch.Size([40, 4, 8, 8])
    """

    parameter_names = ("filters",)

    def __init__(
        self,
        sfreq: float,
        *,
        bands: Sequence[Band] = BANDS,
        period: tuple[float, float | None] = (0.0, None),
        n_components: int | None = None,
        n_delays: int = 1,
    ) -> None:
        super().__init__(sfreq)
        self.bands = check_bands(bands, sfreq)
        rule = "(start, stop) in seconds, with 0 <= start < stop, or a stop of None"
        require(_is_period(period), "period", rule, period)
        rule = "None or an integer >= 1"
        require(n_components is None or is_count(n_components), "n_components", rule, n_components)
        require(is_count(n_delays), "n_delays", "an integer >= 1", n_delays)
        self.period, self.n_components, self.n_delays = period, n_components, n_delays

    def extra_repr(self) -> str:
        state = "" if self.is_fitted else ", unfitted"
        return f"sfreq={self.sfreq:g}, bands={self.bands}, period={self.period}{state}"

    @single_or_better
    def forward(self, X: Tensor) -> Tensor:
        """Compute each band's whitened covariance.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of the fitted length, or windows of any other length from 0.25 s on.

        Returns
        -------
        Tensor, shape (trials, bands, rows, rows)
            Positive definite matrices.
        """
        X = check_window(self, X, self.sfreq)
        X = X.reshape(X.shape[0], *signal_shape(X.shape[1:]))
        if X.shape[2] == self.varies.shape[1]:
            span = self._span(X.shape[2])
            X = without_offsets(X[..., span], self.varies[:, span])
            taper, responses = self.taper.to(X.dtype), self.responses.to(X.dtype)
        else:
            taper, responses = self._taper_and_responses(X.shape[2], X)
        C = _from_spectra(self._spectra(X, taper), self.basis.to(X.dtype), responses)
        filters = self.filters.to(X.dtype)
        return filters.mT @ C @ filters

    @single_or_better
    def log_power(self, X: Tensor, sources: Tensor, n_steps: int) -> Tensor:
        """Compute the log power of some sources over whole trials. Needs `n_delays=1`.

        Parameters
        ----------
        X : Tensor, shape (trials, channels, times)
            Trials of the fitted shape.
        sources : Tensor, shape (bands, rows, sources)
            Spatial filters in the whitened space.
        n_steps : int
            The number of equal windows to cut each trial into.

        Returns
        -------
        Tensor, shape (trials, bands, sources, n_steps)
            The natural logarithm of each window's power.
        """
        require(self.n_delays == 1, "n_delays", "1 for log_power", self.n_delays)
        X = without_offsets(self.check_input(X), self.varies)
        taper, responses = self._taper_and_responses(X.shape[2], X)
        filters = (self.filters.to(X.dtype) @ sources.to(X.dtype)).mT @ self.basis.to(X.dtype)
        return log_band_power(
            filter_spatially(filters, self._spectra(X, taper)[:, None]), responses, n_steps
        )

    def fit_state(self, trials: Trials) -> State:
        return fit_covariances(self, trials, varying_entries(trials))[0]

    def axes_of(self, state: State) -> Axes:
        span = self._span(state["varies"].shape[1])
        n_times, n_rows = span.stop - span.start, len(state["basis"]) * self.n_delays
        n_bins = len(FilterBank(self.bands, n_times, self.sfreq).bins)
        return {
            "varies": ("channels", "times"),
            "taper": (n_times,),
            "basis": ("rank", "channels"),
            "responses": (len(self.bands), self.n_delays, n_bins, 2),
            "filters": (len(self.bands), n_rows, n_rows),
        }

    def _span(self, n_times: int) -> slice:
        """Return the samples of `period`, in a trial of `n_times` samples."""
        start, stop = self.period
        end = n_times if stop is None else min(round(stop * self.sfreq), n_times)
        return slice(min(round(start * self.sfreq), n_times // 2), end)

    def _taper_and_responses(self, n_times: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return both for signals of `n_times` samples, in the type and on the device of `like`."""
        bank = FilterBank(self.bands, n_times, self.sfreq)
        bank.require_resolved()
        taper, responses = bank.taper(), bank.responses(self.n_delays)
        # With this scale, a covariance is a power per sample whatever the length.
        taper = taper / (n_times * taper.square().sum()).sqrt()
        device, dtype = like.device, like.dtype
        return to_device(taper, device, dtype), to_device(responses, device, dtype)

    def _spectra(self, X: Tensor, taper: Tensor) -> Tensor:
        return FilterBank(self.bands, X.shape[2], self.sfreq).spectra(X, taper)


def fit_covariances(layer: BandCovariances, trials: Trials, varies: Tensor) -> tuple[State, Tensor]:
    """Return a layer's fitted state, and its output for the trials in the order they were read.

    `varies` is the result of `varying_entries`, which several layers may share.
    """
    span = layer._span(varies.shape[1])
    taper, responses = layer._taper_and_responses(span.stop - span.start, varies)

    def spectra(X: Tensor) -> Tensor:
        X = X.reshape(len(X), *varies.shape)[..., span]
        return layer._spectra(without_offsets(X, varies[:, span]), taper)

    mapped = replace(trials, resident=False).map(spectra)  # so that they are not kept twice
    Z = mapped.gather(mapped.wide_device())[0]
    basis = spatial_basis(Z)[-(layer.n_components or Z.shape[1]) :]
    check_room(len(Z), len(basis) * layer.n_delays)
    size = max(chunk_size(Z[0]) // (len(responses) * layer.n_delays), 1)
    in_data_type = [to_device(part, Z.device, varies.dtype) for part in (basis, responses)]
    C = torch.cat([_from_spectra(chunk, *in_data_type) for chunk in split(Z, size)])
    filters = reference_filters(C.transpose(0, 1).double()).to(C.dtype)
    state = {"varies": varies, "taper": taper, "basis": basis, "responses": responses}
    return {**state, "filters": filters}, filters.mT @ C @ filters


def _from_spectra(Z: Tensor, basis: Tensor, responses: Tensor) -> Tensor:
    """Return (trials, bands, rows, rows) covariances of spectra (trials, channels, bins, 2)."""
    return covariances(band_signals(filter_spatially(basis, Z[:, None]), responses, 1)[:, :, 0])


def _is_period(period: tuple[float, float | None]) -> bool:
    try:
        start, stop = period
        return (start == 0 or is_positive(start)) and (stop is None or is_positive(stop - start))
    except (TypeError, ValueError):
        return False


def covariances(signals: Tensor) -> Tensor:
    """Return the covariances of (..., rows, values) signals, regularised to be positive definite.

    The signals must be scaled to a power near 1, since the ridge has an absolute part.
    """
    C = signals @ signals.mT
    return C + (SHRINKAGE * mean_diagonal(C) + 1e-8) * identity_like(C)


def whitened_log(C: Tensor, filters: Tensor) -> Tensor:
    """Return the matrix logarithms of `filters' C filters`."""
    return matrix_log(filters.mT @ C @ filters)


def matrix_log(C: Tensor) -> Tensor:
    """Return the logarithms of positive definite matrices, with finite gradients."""
    log = _MatrixLog if torch.compiler.is_compiling() else _MatrixLogWithJvp
    logarithms: Tensor = log.apply(C)
    return logarithms


def reference_filters(C: Tensor) -> Tensor:
    """Return filters that whiten the mean of (..., count, size, size) covariances.

    Each covariance is normalised by its trace first, so that artefacts do not dominate the mean.
    """
    power = mean_diagonal(C)
    return PrincipalAxes.of((C / power).mean(-3) * power.log().mean(-3).exp()).whitening()


def unmix(C: Tensor) -> tuple[Tensor, Tensor]:
    """Return whitening filters for sources of independent power, and their log powers.

    Of all rotations of the whitened space, they take the one in which the centred logarithms of
    the (bands, count, size, size) covariances are most nearly diagonal. No labels are used. The
    log powers, (bands, count, size), are centred and weighted as those matrices are.
    """
    filters = reference_filters(C)
    L = whitened_log(C, filters[:, None])
    weights = trial_weights(L)[..., None, None]  # or a few artefacts would decide the rotation
    rows = ((L - (weights * L).sum(1, keepdim=True)) * weights.sqrt()).flatten(1, 2)
    rotation = eigh(rows.mT @ rows)[1]

    def rotate() -> tuple[Tensor, Tensor]:
        rotated = (rows @ rotation).reshape(C.shape)
        return rotated, (rotation[:, None] * rotated).sum(2, keepdim=True)

    for _ in range(N_SWEEPS):
        rotated, powers = rotate()
        # The gradient of the squared diagonals, damped, then the nearest rotation.
        ascent = (rotated * powers).mean(1) + 0.5 * rotation * powers.square().mean(1)
        left, _, right = torch.linalg.svd(for_solver(ascent))
        rotation = (left @ right).to(C.device)
    return filters @ rotation, rotate()[1][:, :, 0]


def upper_triangles(L: Tensor) -> Tensor:
    """Flatten symmetric matrices to their upper triangles, keeping the distances between them."""
    size = L.shape[-1]
    rows, columns = torch.triu_indices(size, size, device="cpu")
    weighted = L * (2 - identity_like(L)).sqrt()
    return weighted.flatten(-2).index_select(-1, (rows * size + columns).to(L.device))


def symmetric_matrices(triangles: Tensor, size: int) -> Tensor:
    """Undo `upper_triangles`."""
    indices = torch.arange(size, device=triangles.device)
    row, column = indices.minimum(indices[:, None]), indices.maximum(indices[:, None])
    positions = row * (2 * size - row - 1) // 2 + column
    L = triangles.index_select(-1, positions.flatten()).unflatten(-1, (size, size))
    return L * (2 - identity_like(L)).rsqrt()


class _MatrixLog(torch.autograd.Function):
    """The gradient that torch derives through `eigh` is infinite where eigenvalues repeat."""

    generate_vmap_rule = True

    @staticmethod
    def forward(C: Tensor) -> Tensor:
        values, vectors = _positive_eigh(C)
        return (vectors * values.log()[..., None, :]) @ vectors.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return _log_derivative(ctx.saved_tensors[0], grad)


class _MatrixLogWithJvp(_MatrixLog):
    """With forward-mode derivatives too, which `torch.compile` does not take."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return _log_derivative(ctx.saved_tensors[0], tangent)


def _positive_eigh(C: Tensor) -> tuple[Tensor, Tensor]:
    """Return an eigendecomposition whose eigenvalues are clamped above rounding error."""
    values, vectors = eigh(C)
    return values.maximum(torch.finfo(C.dtype).eps * values[..., -1:]), vectors


def _log_derivative(C: Tensor, direction: Tensor) -> Tensor:
    """Return the derivative of the logarithm at `C` (Daleckii and Krein). It is self-adjoint."""
    values, vectors = _positive_eigh(C)
    a, b = values[..., :, None], values[..., None, :]
    close = (a - b).abs() < 1e-3 * (a + b)
    slopes = torch.where(close, 2 / (a + b), (a / b).log() / torch.where(close, 1.0, a - b))
    return vectors @ (slopes * (vectors.mT @ direction @ vectors)) @ vectors.mT


def check_room(count: int, n_rows: int) -> None:
    """Refuse to hold `count` covariances of `n_rows` rows if they exceed `MAX_VALUES`."""
    if count * n_rows**2 > MAX_VALUES:
        raise ValueError(
            f"A band's covariances may hold at most {MAX_VALUES:,} values, but there are "
            f"{count:,} of {n_rows} x {n_rows}. Use fewer channels, trials or windows."
        )
