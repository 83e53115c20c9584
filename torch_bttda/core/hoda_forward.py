"""HODA's forward model: the activation patterns that reconstruct the data from their cores."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, BatchSubset, contract, inner, stack, unpadded_factors
from torch_bttda.core.residual import ForwardFit, ResidualBatch
from torch_bttda.core.scatter import MAX_MOMENTS, CentredTrials, Projection, SweepProjector
from torch_bttda.core.settings import Settings
from torch_bttda.core.tensor import Factors, multiply, pair_modes, unfold

# Takes a mode `k`, all patterns and the active problems. Returns `H H'` and `X_k H'`.
NormalEquations = Callable[[int, Factors, BatchSubset], list[Tensor]]


def hoda_forward(X: ResidualBatch, R: BatchRanks, U: Factors, settings: Settings) -> ForwardFit:
    """Algorithm 2 of the paper: the patterns that minimise `||X - G x {A'}||`, for `G = X x {U}`.

    Each step solves the normal equations `A_k H H' = X_k H'`. `H` is the paper's `X_{-k}`: the
    cores, multiplied by the other modes' patterns and unfolded. Each problem stops on its own.

    Parameters
    ----------
    X : ResidualBatch
        The data of each problem.
    R : sequence of sequence of int
        For each problem, the rank of each mode.
    U : sequence of Tensor, shape (batch, D_k, R_k)
        Each mode's weights.
    settings : Settings
        The stopping rule.

    Returns
    -------
    ForwardFit
        Patterns of the same shapes as `U`.
    """
    cross = _cross_products(X, R, U)
    products = _by_passes(X, R, U) if cross is None else _from_products(X, U, cross)
    A = list(U)
    active = whole_batch = BatchSubset.of(list(range(len(R))), X.means)
    for _ in range(settings.max_iter):
        changes = []
        for k in X.modes:
            (HH, XH), A_k = products(k, A, active), active.take(A[k])
            step = _damped_solve(
                HH, XH.baddbmm(A_k, HH, alpha=-1), X.rounding, active.take(X.floors[k])
            )
            A_k = A_k + step
            A[k] = active.put(A[k], A_k)
            changes.append(inner(step, step) / inner(A_k, A_k).clamp_(min=1e-300))
        is_moving = (torch.cat(changes, 1).amax((1, 2)) >= settings.tol**2).tolist()
        active = BatchSubset.of(
            [b for b, moves in zip(active.indices, is_moving, strict=True) if moves], X.means
        )
        if not active.indices:
            break
    totals = [_error_scatter(X.totals[k], A[k], *products(k, A, whole_batch)) for k in X.modes]
    return ForwardFit(A, totals, [b not in active.indices for b in whole_batch.indices], cross)


def _error_scatter(S_t: Tensor, A_k: Tensor, HH: Tensor, XH: Tensor) -> Tensor:
    """Return `(X_k - A_k H)(X_k - A_k H)'`, given `S_t = X_k X_k'`."""
    half = XH.baddbmm(A_k, HH, alpha=-0.5).bmm(A_k.mT)
    return (S_t - half).sub_(half.mT)


def _damped_solve(HH: Tensor, right: Tensor, rounding: float, floor: Tensor) -> Tensor:
    """Return `right @ inv(HH + damping I)`.

    Damping the step, not the solution, is exact at convergence, and leaves alone the patterns of
    cores that are zero throughout.
    """
    identity = torch.eye(HH.shape[1], dtype=HH.dtype, device=HH.device)
    damped = HH.addcmul((floor * 1e-6).add_(inner(HH, identity), alpha=rounding), identity)
    if HH.shape[1] == 1:  # the commonest rank, where a solver's overhead would dominate
        return right / damped
    solution: Tensor = torch.linalg.solve_ex(damped, right.mT)[0].mT
    return solution


def _cross_products(X: ResidualBatch, R: BatchRanks, U: Factors) -> list[Tensor] | None:
    """Return each problem's products of centred trials and cores, unless they are too large."""
    n_features = math.prod(U_k.shape[2] for U_k in U)
    n_values = len(R) * n_features * math.prod(X.shape)
    if n_values > MAX_MOMENTS or n_features > 4 * X.items[0].within.trials.n_trials:
        return None
    return [E.within.cross_products(unpadded_factors(U, b, R[b])) for b, E in enumerate(X.items)]


def _from_products(X: ResidualBatch, U: Factors, within: list[Tensor]) -> NormalEquations:
    """Build the normal equations from the trials' products with their cores, without a pass."""
    n_problems, n_classes, ranks = len(within), X.means.shape[-1], [U_k.shape[2] for U_k in U]
    pairs = [size for pair in zip(X.shape, ranks, strict=True) for size in pair]
    cores = contract(X.means, U).reshape(n_problems, n_classes, -1)
    of_means = (X.means * X.counts).reshape(n_problems, -1, n_classes).bmm(cores)
    cross = pair_modes(of_means, X.shape, ranks).add_(_padded(within, pairs, X.device))
    gram = cross
    for k, U_k in enumerate(U):
        before = gram.shape[1 : 2 * k + 1]
        gram = U_k.mT[:, None] @ gram.reshape(n_problems, math.prod(before), X.shape[k], -1)
        gram = gram.reshape(n_problems, *before, ranks[k], *pairs[2 * k + 1 :])

    # With a mode's pair of axes last, the others are summed over by one product each.
    def with_last(T: Tensor, k: int) -> Tensor:
        return T.movedim((2 * k + 1, 2 * k + 2), (-2, -1)).contiguous()

    grams, crosses = ([with_last(T, k) for k in X.modes] for T in (gram, cross))

    def equations(k: int, A: Factors, active: BatchSubset) -> list[Tensor]:
        HH, XH = active.take(grams[k]), active.take(crosses[k])
        count = HH.shape[0]
        for A_j in (active.take(A[j]) for j in X.modes if j != k):
            HH = A_j.mT.bmm(A_j).view(count, 1, -1).bmm(HH.view(count, A_j.shape[2] ** 2, -1))
            XH = A_j.reshape(count, 1, -1).bmm(XH.view(count, A_j.shape[1] * A_j.shape[2], -1))
        return [HH.view(count, ranks[k], ranks[k]), XH.view(count, X.shape[k], ranks[k])]

    return equations


def _by_passes(X: ResidualBatch, R: BatchRanks, U: Factors) -> NormalEquations:
    """Build the normal equations by one pass over the trials for each step."""
    means = X.means * X.counts.sqrt()

    def products(projected: Tensor, G: Tensor, grams: Factors, k: int) -> list[Tensor]:
        fibres = unfold(G, k).T
        return [unfold(multiply(G, grams, skip=[k]), k) @ fibres, unfold(projected, k) @ fibres]

    weights = [unpadded_factors(U, b, R[b]) for b in range(len(R))]
    mean_cores = [multiply(means[b], weights[b]) for b in range(len(R))]
    readers = [_trials_and_cores(E.within.centred, weights[b]) for b, E in enumerate(X.items)]

    def of_problem(b: int, k: int, A: Factors) -> list[Tensor]:
        centred, patterns = X.items[b].within.centred, unpadded_factors(A, b, R[b])
        grams = [A_j.T @ A_j for A_j in patterns]
        pairs, on_device = readers[b](k, Projection(A, [], b, R[b])), centred.on_device(grams)
        within = centred.trials.total(products(*pair, on_device, k) for pair in pairs)
        of_means = products(multiply(means[b], patterns, skip=[k]), mean_cores[b], grams, k)
        return [w.to(X.device) + m for w, m in zip(within, of_means, strict=True)]

    def equations(k: int, A: Factors, active: BatchSubset) -> list[Tensor]:
        HH, XH = zip(*(of_problem(b, k, A) for b in active.indices), strict=True)
        size, rank = U[k].shape[1:]
        return [_padded(HH, (rank, rank), X.device), _padded(XH, (size, rank), X.device)]

    return equations


def _trials_and_cores(
    centred: CentredTrials, weights: Factors
) -> Callable[[int, Projection], Iterator[tuple[Tensor, Tensor]]]:
    """Return a function that yields each chunk times the other modes' patterns, and its cores."""
    weights = centred.on_device(weights)
    if centred.trials.resident:
        projector, cores = SweepProjector(centred), [multiply(E, weights) for E in centred]
        return lambda k, A: zip(projector.project(k, A), cores, strict=True)

    def in_one_pass(k: int, A: Projection) -> Iterator[tuple[Tensor, Tensor]]:
        # A loader may shuffle, so a chunk and its cores must come from the same pass.
        patterns = centred.on_device([A.basis(j) for j in range(len(weights))])
        return ((multiply(E, patterns, skip=[k]), multiply(E, weights)) for E in centred)

    return in_one_pass


def _padded(tensors: Sequence[Tensor], shape: Sequence[int], device: torch.device) -> Tensor:
    """Stack tensors, with zeros at the start of each axis that is shorter than `shape` says."""

    def pad(T: Tensor) -> Tensor:
        gaps = [gap for n, size in zip(shape, T.shape, strict=True) for gap in (0, n - size)]
        return torch.constant_pad_nd(T, gaps[::-1]) if any(gaps) else T

    return stack(list(map(pad, tensors)), device)
