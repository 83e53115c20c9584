"""HODA's forward model: the activation patterns that reconstruct the data from their cores."""

import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchSubset, inner
from torch_bttda.core.centred import SweepProjector
from torch_bttda.core.residual import ForwardFit, Residual
from torch_bttda.core.scatter import MAX_MOMENTS
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import Factors, multiply, pair_modes, reduce_pairs, unfold

# Takes a mode `k`, all patterns and the active problems. Returns `H H'` and `X_k H'`.
NormalEquations = Callable[[int, Factors, BatchSubset], list[Tensor]]


def hoda_forward(X: Residual, U: Factors, settings: Settings) -> ForwardFit:
    """Algorithm 2 of the paper: the patterns that minimise `||X - G x {A'}||`, for `G = X x {U}`.

    Each step solves the normal equations `A_k H H' = X_k H'`. `H` is the paper's `X_{-k}`: the
    cores, multiplied by the other modes' patterns and unfolded. Each problem stops on its own.

    Parameters
    ----------
    X : Residual
        The data of each problem.
    U : sequence of Tensor, shape (batch, D_k, R_k)
        Each mode's weights.
    settings : Settings
        The stopping rule.

    Returns
    -------
    ForwardFit
        Patterns of the same shapes as `U`.
    """
    cross = _cross_products(X, U)
    products = _by_passes(X, U) if cross is None else _from_products(X, U, cross)
    solvers = [_damped_solver(U_k, X.rounding, X.floors[k]) for k, U_k in enumerate(U)]
    A = list(U)
    active = whole_batch = BatchSubset(list(range(len(X.problems))), None)
    for _ in range(settings.max_iter):
        norms = []
        for k in X.modes:
            (HH, XH), A_k = products(k, A, active), active.take(A[k])
            step = solvers[k](HH, XH.baddbmm(A_k, HH, alpha=-1), active)
            A_k = A_k + step
            A[k] = active.put(A[k], A_k)
            norms += [torch.linalg.vector_norm(M, dim=(1, 2)) for M in (step, A_k)]
        moving = [
            b
            for b, row in zip(active.indices, torch.stack(norms, 1).tolist(), strict=True)
            if any(row[2 * k] >= settings.tol * max(row[2 * k + 1], 1e-150) for k in X.modes)
        ]
        active = active if moving == active.indices else BatchSubset.of(moving, X.means)
        if not moving:
            break
    totals = [_error_scatter(X.totals[k], A[k], *products(k, A, whole_batch)) for k in X.modes]
    return ForwardFit(A, totals, [b not in active.indices for b in whole_batch.indices], cross)


def _error_scatter(S_t: Tensor, A_k: Tensor, HH: Tensor, XH: Tensor) -> Tensor:
    """Return `(X_k - A_k H)(X_k - A_k H)'`, given `S_t = X_k X_k'`."""
    half = XH.baddbmm(A_k, HH, alpha=-0.5).bmm(A_k.mT)
    return (S_t - half).sub_(half.mT)


def _damped_solver(
    U_k: Tensor, rounding: float, floor: Tensor
) -> Callable[[Tensor, Tensor, BatchSubset], Tensor]:
    """Return the function of `HH` and `right` that gives `right @ inv(HH + damping I)`.

    Damping the step, not the solution, is exact at convergence, and leaves alone the patterns of
    cores that are zero throughout.
    """
    identity, least = torch.eye(U_k.shape[2], dtype=U_k.dtype, device=U_k.device), floor * 1e-6

    def solve(HH: Tensor, right: Tensor, active: BatchSubset) -> Tensor:
        if U_k.shape[2] == 1:  # the commonest rank, where a solver's overhead would dominate
            return right / active.take(least).add(HH, alpha=1 + rounding)
        damped = HH.addcmul(active.take(least).add(inner(HH, identity), alpha=rounding), identity)
        solution: Tensor = torch.linalg.solve_ex(damped, right.mT)[0].mT
        return solution

    return solve


def _cross_products(X: Residual, U: Factors) -> Tensor | None:
    """Return the products of the centred trials and their cores, unless they are too large."""
    n_features = math.prod(U_k.shape[2] for U_k in U)
    n_values = len(X.problems) * n_features * math.prod(X.shape)
    if n_values > MAX_MOMENTS or n_features > 4 * X.within.trials.n_trials:
        return None
    return X.within.cross_products(U)


def _from_products(X: Residual, U: Factors, within: Tensor) -> NormalEquations:
    """Build the normal equations from the trials' products with their cores, without a pass."""
    ranks, cores = [U_k.shape[2] for U_k in U], multiply(X.means, U, start=1).flatten(1, -2)
    XG = within.to(cores.device).baddbmm((X.means * X.counts).flatten(1, -2), cores.mT)
    GG = multiply(XG.reshape(len(XG), *X.shape, -1), U, start=1).flatten(1, -2)
    XG, GG = pair_modes(XG, X.shape, ranks), pair_modes(GG, ranks, ranks)

    def equations(k: int, A: Factors, active: BatchSubset) -> list[Tensor]:
        A = [A_j if j == k else active.take(A_j) for j, A_j in enumerate(A)]
        grams = [A_j if j == k else A_j.mT.bmm(A_j) for j, A_j in enumerate(A)]
        return [reduce_pairs(active.take(GG), grams, k), reduce_pairs(active.take(XG), A, k)]

    return equations


def _by_passes(X: Residual, U: Factors) -> NormalEquations:
    """Build the normal equations by one pass over the trials for each step."""
    centred, means = X.within.centred, X.means * X.counts.sqrt()
    projector, weights = SweepProjector(centred), centred.on_device(U)
    mean_cores, is_resident = multiply(means, U, start=1), centred.trials.resident
    cores = [multiply(E, weights, start=1) for E in centred] if is_resident else []

    def products(k: int, projected: Tensor, G: Tensor, grams: Factors) -> Tensor:
        """Return `H H'` above `X_k H'`."""
        fibres = unfold(G, k + 1, start=1).mT
        parts = multiply(G, grams, skip=[k], start=1), projected
        return torch.cat([unfold(part, k + 1, start=1).bmm(fibres) for part in parts], 1)

    def equations(k: int, A: Factors, active: BatchSubset) -> list[Tensor]:
        grams = [A_j.mT.bmm(A_j) for A_j in A]
        on_device = centred.on_device(grams)

        def total(pairs: Iterable[tuple[Tensor, Tensor]], rows: slice) -> Tensor:
            own = [gram[rows] for gram in on_device]
            return centred.trials.total([products(k, Z, G[rows], own)] for Z, G in pairs)[0]

        def of_run(_: int, chunks: Iterator[Tensor], rows: slice) -> Tensor:
            return total(zip(chunks, cores, strict=True), rows)

        if is_resident:
            within = projector.apply(of_run, k, A, active).to(means.device)
        else:  # a loader may shuffle, so a chunk and its cores must come from the same pass
            patterns = centred.on_device(A)
            pairs = (
                (multiply(E, patterns, skip=[k], start=1), multiply(E, weights, start=1))
                for E in centred
            )
            within = active.take(total(pairs, slice(None)).to(means.device))
        of_means = products(k, multiply(means, A, skip=[k], start=1), mean_cores, grams)
        both, rank = within + active.take(of_means), A[k].shape[2]
        return [both[:, :rank], both[:, rank:]]

    return equations
