"""Scores on trials that a model was not fitted on, whatever the trials' order, batches or ranks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_bttda.inputs.devices import to_host
from torch_bttda.inputs.trials import Chunk, Step, Trials
from torch_bttda.rules import require

# Fits one model on each of several sets of trials, and returns their functions to scores.
FitEach = Callable[[Sequence[Trials]], Sequence[Step]]

N_FOLDS = 4
MIN_TRIALS = 8


def require_spare_trials(trials: Trials) -> None:
    """Refuse trials that are too few to hold some out."""
    enough = trials.n_trials >= max(MIN_TRIALS, 2 * len(trials.classes) + 1)
    rule = f"at least {MIN_TRIALS}, and more than twice the number of classes"
    require(enough, "The number of trials", rule, trials.n_trials)


def deal_folds(
    known: Tensor, known_y: Tensor, keys: Tensor, y: Tensor, n_folds: int = N_FOLDS
) -> Tensor:
    """Return the folds of some trials, dealt within each class by rank among all `known` keys.

    Equal trials share a fold. A class with only one distinct trial gets -1: it is never held out.
    """
    folds = torch.full_like(y, -1)
    for label in y.unique():
        if len(own := known[known_y == label].unique()) > 1:
            folds[y == label] = (
                torch.bucketize(keys[y == label], (own[1:] + own[:-1]) / 2) % n_folds
            )
    return folds


def held_out_scores(trials: Trials, fit: FitEach, view: Step) -> Chunk:
    """Return each trial's scores by a model of the other folds, and its class number, on the host.

    Folds are dealt by the energy of `view(trial)`.
    """

    def energy(X: Tensor) -> Tensor:
        return view(X).flatten(1).square().sum(1)

    known, y = trials.map(energy).gather()
    folds = deal_folds(known, y, known, y)

    def dealt() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for X, index in trials.read():
            yield X, index, deal_folds(known, y, energy(X).cpu(), index.cpu())

    kept = list(dealt()) if trials.resident else None

    def part(is_in: Step) -> Trials:
        def read() -> Iterator[Chunk]:
            for X, index, numbers in dealt() if kept is None else kept:
                if len(rows := is_in(numbers).nonzero()[:, 0].to(X.device)):
                    yield X.index_select(0, rows), index.index_select(0, rows)

        counts = y[is_in(folds)].bincount(minlength=len(trials.classes))
        return replace(trials, read=read, counts=counts.double())

    # If no class has two distinct trials, held-out ones would be copies of the others anyway.
    pairs = [(part(f.ne), part(f.eq)) for f in folds.unique() if f >= 0] or [(trials, trials)]
    trains, tests = zip(*pairs, strict=True)
    results = [test.map(model).gather() for test, model in zip(tests, fit(trains), strict=True)]
    scores, labels = zip(*results, strict=True)
    return to_host(torch.cat(scores)), torch.cat(labels)
