"""The prior on the whitened class contrasts: a Kronecker product, fitted by empirical Bayes.

Tensors here have a batch axis first, with one problem for all trials and one for each fold.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.auto.noise import ModeNoise
from torch_bttda.core.batch import contract
from torch_bttda.core.regularization import Toeplitz
from torch_bttda.core.tensor import Factors, gram, spectrum

N_SWEEPS = 2
# The length scales of an ordered mode's Matérn kernels, in samples, beside no smoothing at all.
LENGTH_SCALES = (1, 3, 9)
# The share of a mode's prior that stays with its kernel. The rest follows the contrasts.
KERNEL_SHARE = 0.3
# In a shorter mode, almost any correlations look stationary.
MIN_ORDERED = 5
# The grid of the prior's scale, as powers of 10. A signal of scale 1 is as large as the standard
# deviation of the noise's energy. A much weaker one cannot be learnt, so it is left out.
SCALES = (-0.5, 4.0, 10)
# The evidence pools the fibres by their prior variance, in so many bins over so many decades.
N_BINS, N_DECADES = 48, 8


class Prior(NamedTuple):
    """A prior in its eigenbasis.

    Attributes
    ----------
    bases : list of Tensor, shape (batch, D_k, D_k)
        Each mode's eigenvectors, with the strongest first.
    gains : Tensor, shape (batch, entries)
        The posterior mean of a contrast is its coordinates in those bases times these gains.
    """

    bases: list[Tensor]
    gains: Tensor


def looks_ordered(noise: ModeNoise) -> bool:
    """Whether a mode's noise is about stationary, as it is along time and not along channels.

    That is so if the lag explains most of the variance of the partial correlations, or if the
    correlations are Toeplitz up to sampling error, as those of white noise are.
    """
    size = len(noise.values)
    if size < MIN_ORDERED:
        return False
    precision = noise.shrunk(-1)
    deviations = precision.diagonal().sqrt()
    both = torch.stack([noise.correlations, precision / deviations / deviations[:, None]])
    rows, columns = torch.triu_indices(size, size, 1)
    misfit, partial_misfit = (both - Toeplitz(both)(both))[:, rows, columns].square().sum(1)
    freedom = len(rows) - (size - 1)
    is_explained = partial_misfit / freedom < both[1, rows, columns].var() / 2
    return bool(is_explained or misfit / freedom < 2 / noise.n_fibres)


def kernels(noise: ModeNoise, is_ordered: bool) -> Tensor:
    """Return the candidates for a mode's prior covariance after whitening, (candidates, D, D).

    In a mode without an order, the signal is expected to be correlated as the noise is. In an
    ordered one it may be smoother, and it tends to lie where the noise is strong.
    """
    size = len(noise.values)
    identity = torch.eye(size, dtype=torch.float64)
    if not is_ordered:
        return identity[None]
    steps = torch.arange(size, dtype=torch.float64)
    lags = math.sqrt(3) * (steps[:, None] - steps).abs()
    smooth = [(1 + lags / n) * (-lags / n).exp() for n in LENGTH_SCALES if n <= size]
    root = noise.shrunk(1 / 4)
    return _unit_diagonal(root @ torch.stack([identity, *smooth]) @ root)


def fit_prior(Z: Tensor, candidates: Sequence[Tensor]) -> Prior:
    """Fit the prior of whitened contrasts, one mode at a time.

    Parameters
    ----------
    Z : Tensor, shape (batch, D1, ..., DK, classes - 1)
        Signal plus independent noise of variance 1. Products of its size are taken in its type,
        and everything else in float64.
    candidates : sequence of Tensor, shape (candidates, D_k, D_k)
        Each mode's `kernels`.

    Returns
    -------
    Prior
    """
    n_problems, n_contrasts = len(Z), Z.shape[-1]
    spectra = [spectrum(K) for K in candidates]
    start = [
        spectrum(K.mean(0, keepdim=True)) if len(K) > 1 else own
        for K, own in zip(candidates, spectra, strict=True)
    ]
    values = [values_k.expand(n_problems, -1) for values_k, _ in start]
    bases = [V.expand(n_problems, -1, -1) for _, V in start]
    scales = torch.logspace(*SCALES, dtype=torch.float64) / math.sqrt(Z[0, ..., 0].numel())
    n_sweeps = N_SWEEPS if len(candidates) > 1 else 1  # a single mode has no others to learn from
    for k in list(reversed(range(len(candidates)))) * n_sweeps:
        others = [j for j in range(len(candidates)) if j != k]
        fibres = contract(Z.movedim(k + 1, -2), [bases[j].to(Z.dtype) for j in others])
        fibres = fibres.reshape(n_problems, Z.shape[k + 1], n_contrasts, -1)
        variances = _outer([scales.new_ones(n_problems, 1), *(values[j] for j in others)])

        evidence = _log_evidence(fibres, variances, *spectra[k], scales)
        posterior = evidence.flatten(1).softmax(1).view_as(evidence)
        scale = (posterior.sum(2) @ scales.log()).exp()[:, None]
        kernel_values, V = start[k]
        if len(candidates[k]) > 1:
            kernel_values, V = spectrum(torch.tensordot(posterior.sum(1), candidates[k], 1))

        gains = _gain(
            (scale * kernel_values).to(Z.dtype)[..., None] * variances.to(Z.dtype)[:, None]
        )
        coordinates = (V.mT.to(Z.dtype) @ fibres.flatten(2)).view_as(fibres)
        learnt = _contrast_covariance(coordinates, gains)
        values[k], rotation = spectrum(learnt.lerp(kernel_values.diag_embed(), KERNEL_SHARE))
        bases[k] = V @ rotation
    return Prior(bases, _gain(scale * _outer(values)))


def _log_evidence(
    fibres: Tensor, variances: Tensor, values: Tensor, vectors: Tensor, scales: Tensor
) -> Tensor:
    """Return the log marginal likelihood of each scale and kernel, (batch, scales, candidates).

    `fibres` is (batch, D, contrasts, rest) in the other modes' eigenbases, where their prior has
    the `variances` (batch, rest). `values` and `vectors` are those of the kernels.
    """
    counts, shares = torch.ones_like(variances), None
    if variances.shape[1] > N_BINS:
        variances, shares = _binned(variances, fibres.dtype)
        counts = shares.sum(1)
    energies, buffer = [], torch.empty_like(fibres.flatten(2))
    for V in vectors.to(fibres.dtype):
        squares = torch.matmul(V.T, fibres.flatten(2), out=buffer).square_().view_as(fibres)
        energy = reduce(Tensor.add_, squares.unbind(2))
        energies.append(energy.clone() if shares is None else energy @ shares)
    # The axes are (batch, scales, candidates, D, rest).
    total = (scales.view(-1, 1, 1, 1) * values[..., None] * variances[:, None, None, None]).add_(1)
    misfit = (torch.stack(energies, 1)[:, None] / total).sum((3, 4))
    volume = (total.log_().sum(3) * counts[:, None, None]).sum(3)
    return (misfit + fibres.shape[2] * volume) / -2


def _binned(variances: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return a logarithmic grid (batch, bins), and each variance's shares (batch, rest, bins).

    A variance is shared between its two nearest bins, so the result is continuous in the data.
    """
    step, largest = N_DECADES / (N_BINS - 1), variances.amax(1, keepdim=True)
    bins = torch.arange(N_BINS, dtype=variances.dtype)
    positions = ((largest / variances).log10() / step).clamp(max=N_BINS - 1).to(dtype)
    shares = (positions[..., None] - bins.to(dtype)).abs_().neg_().add_(1).clamp_(min=0)
    return largest * 10 ** (-step * bins), shares


def _contrast_covariance(coordinates: Tensor, gains: Tensor) -> Tensor:
    """Return the covariance that the contrasts suggest for a mode, in its kernel's eigenbasis.

    Squaring the scatter favours its leading eigenvectors, which makes the ranks low.
    """
    filtered = (coordinates * gains.sqrt()[:, :, None]).flatten(2)
    S, smoothing = _unit_diagonal(gram(filtered).double()), gains.mean(2).double().sqrt()
    return _unit_diagonal(S @ S * smoothing[:, None] * smoothing[:, :, None])


def _gain(signal: Tensor) -> Tensor:
    """Return the Wiener gain for a signal of some variance in noise of variance 1."""
    return signal / (signal + 1)


def _outer(vectors: Factors) -> Tensor:
    """Return the flattened outer product of (batch, D_k) vectors."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), vectors)


def _unit_diagonal(S: Tensor) -> Tensor:
    """Scale each matrix so that the mean of its diagonal is 1, unless it is zero."""
    return S / S.diagonal(dim1=-2, dim2=-1).mean(-1).clamp(min=1e-100)[..., None, None]
