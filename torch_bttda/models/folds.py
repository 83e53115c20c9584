"""Inner cross-validation, with folds that do not depend on trial order, batches or processes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_bttda.checks import require
from torch_bttda.core.auto.folds import FoldAssignment, is_in_order
from torch_bttda.data.devices import to_host
from torch_bttda.data.trials import Chunk, Step, Trials

# Fits one model on each of several sets of trials, and returns their functions to scores.
FitEach = Callable[[Sequence[Trials]], Sequence[Step]]

N_FOLDS = 4
MIN_TRIALS = 8


def has_spare_trials(trials: Trials) -> bool:
    """Whether there are enough trials to hold some out."""
    return trials.n_trials >= max(MIN_TRIALS, 2 * len(trials.classes) + 1)


def require_spare_trials(trials: Trials) -> None:
    """Refuse trials that are too few to hold some out."""
    rule = f"at least {MIN_TRIALS}, and more than twice the number of classes"
    require(has_spare_trials(trials), "The number of trials", rule, trials.n_trials)


class HeldOut(NamedTuple):
    """Cross-validated scores, with their class indices and weights, on the host."""

    scores: Tensor
    y: Tensor
    weights: Tensor


def held_out_scores(trials: Trials, fit: FitEach, transform: Step) -> HeldOut:
    """Score each trial by a model that `fit` has fitted on the other folds.

    The key that assigns a trial to its fold is the energy of `transform(trial)`.
    """

    def energy(X: Tensor) -> Tensor:
        return transform(X).flatten(1).square().sum(1)

    keys, y = trials.map(energy).gather()
    assignment = FoldAssignment.of(keys, y, trials.gather_groups(), N_FOLDS)
    folds = assignment.folds

    def with_folds() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        if is_in_order(trials):
            return trials.alongside(folds)
        return ((X, n, folds[assignment.find(energy(X).cpu(), n.cpu())]) for X, n in trials.read())

    cached = list(with_folds()) if trials.resident else None

    def part(selects: Step) -> Trials:
        def read() -> Iterator[Chunk]:
            for X, index, chunk_folds in cached or with_folds():
                if len(rows := selects(chunk_folds).nonzero()[:, 0].to(X.device)):
                    yield X.index_select(0, rows), index.index_select(0, rows)

        weights = trials.weights
        if weights is not None:
            weights = weights[
                selects(torch.cat([chunk_folds for *_, chunk_folds in cached or with_folds()]))
            ]
        sizes = y[selects(folds)].bincount(minlength=len(trials.classes)).tolist()
        return replace(trials, read=read, sizes=sizes, weights=weights, groups=None)

    # If no class has two distinct trials, held-out ones would be copies of the others anyway.
    pairs = [(part(f.ne), part(f.eq)) for f in folds.unique() if f >= 0] or [(trials, trials)]
    trains, tests = zip(*pairs, strict=True)
    results = [test.map(model).gather() for test, model in zip(tests, fit(trains), strict=True)]
    scores, labels = zip(*results, strict=True)
    weights = torch.cat([test.gather_weights() for test in tests])
    return HeldOut(to_host(torch.cat(scores)), torch.cat(labels), weights)
