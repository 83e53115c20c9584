"""Discriminants of covariance matrices, at full rank and as sums of terms with tied modes.

A regression on the logarithms of whitened covariances `C` gives each class a symmetric matrix `W`,
and the score `<W, log C>`. With many channels most of `W` is noise, while a rhythm that changes
its power adds one term `w u u'` to it, with the same filter `u` in both channel modes. So each
band also gives scores `sum of w log(u' C u)` over the leading terms, at several ranks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.core.tensor import eigh
from torch_bttda.data.devices import chunk_size, split
from torch_bttda.frontends.covariances import matrix_log, symmetric_matrices, upper_triangles
from torch_bttda.models.ridge import fit_ridge


class Discriminant(NamedTuple):
    """`W`, the filters `u` from the strongest on, and each class's `w = u' W u`."""

    weight: Tensor  # (bands, classes, rows, rows)
    sources: Tensor  # (bands, rows, sources)
    loadings: Tensor  # (bands, classes, sources)


def tied_scores(C: Tensor, model: Discriminant, ranks: Sequence[int]) -> Tensor:
    """Return (trials, classes, bands, 1 + ranks) for (trials, bands, rows, rows): full rank first.

    A rank counts the terms for each class but one.
    """
    weight, sources, loadings = (part.to(C.dtype) for part in model)
    full = torch.einsum("nbij,bcij->ncb", matrix_log(C), weight)
    return _with_ranks(full, _log_powers(C, sources), loadings.transpose(0, 1), ranks)


def fit_tied(
    C: Tensor, ranks: Sequence[int], targets: Tensor, kept: Tensor, fits: Tensor, weights: Tensor
) -> tuple[Discriminant, Tensor, Tensor]:
    """Return the discriminant of all trials, its mean scores, and centred held-out scores.

    `targets`, `kept` and `weights` are as for `fit_ridge`, and the last fit must keep all trials.
    `fits` tells for each trial which fit scores it.
    """
    n_fits, n_classes, shares = len(kept), targets.shape[1], weights / weights.sum()
    chunks = split(C, chunk_size(C[0]))
    logs = torch.cat([upper_triangles(matrix_log(chunk)) for chunk in chunks]).double()
    mean_log = torch.tensordot(shares, logs, 1)
    logs = logs.sub_(mean_log).transpose(0, 1)
    flat = fit_ridge(logs, targets, kept, weights)
    W = symmetric_matrices(flat, C.shape[-1])  # (bands, fits, classes, rows, rows)
    n_sources = max(ranks, default=1) * (n_classes - 1)
    sources = eigh((W @ W).sum(2))[1].flip(-1)[..., :n_sources]
    loadings = (W @ sources[:, :, None] * sources[:, :, None]).sum(3)

    of_all_fits = sources.transpose(1, 2).flatten(2).to(C.dtype)
    powers = torch.cat([_log_powers(chunk, of_all_fits) for chunk in chunks]).double()
    powers = powers.unflatten(2, (n_fits, -1))
    mean_power = torch.tensordot(shares, powers, 1)
    full = (logs @ flat.flatten(1, 2).mT).transpose(0, 1).unflatten(2, (n_fits, -1))

    def own(values: Tensor) -> Tensor:
        """Pick each trial's fit from (trials, bands, fits, values)."""
        index = fits[:, None, None, None].expand(-1, values.shape[1], 1, values.shape[3])
        return values.gather(2, index)[:, :, 0]

    own_loadings = loadings.permute(1, 2, 0, 3).index_select(0, fits)
    held_out = _with_ranks(own(full).mT, own(powers - mean_power), own_loadings, ranks)
    model = Discriminant(W[:, -1], sources[:, -1], loadings[:, -1])
    mean_full = (flat[:, -1] * mean_log[:, None]).sum(2).T
    mean = _with_ranks(
        mean_full[None], mean_power[None, :, -1], model.loadings.transpose(0, 1), ranks
    )
    return model, mean[0], held_out


def _log_powers(C: Tensor, sources: Tensor) -> Tensor:
    powers = (torch.einsum("nbij,bjs->nbis", C, sources) * sources).sum(2)
    return powers.clamp(min=1e-12).log()


def _with_ranks(full: Tensor, log_powers: Tensor, loadings: Tensor, ranks: Sequence[int]) -> Tensor:
    terms = log_powers[:, None] * loadings
    sums = [terms[..., : rank * (full.shape[1] - 1)].sum(3) for rank in ranks]
    return torch.stack([full, *sums], 3)
