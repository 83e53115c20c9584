"""Ledoit-Wolf's fourth moments, without a pass over the trials at every update.

A mode's kurtosis is its fibres' fourth moment over that of Gaussian fibres with the same scatter.
It changes slowly, so it is measured now and then, and taken to hold in between.
"""

import math

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, Rows, column, stack
from torch_bttda.core.residual import Residuals
from torch_bttda.core.scatter import Projection
from torch_bttda.core.settings import Settings
from torch_bttda.core.subspaces import Subspaces

# Under this tolerance, the kurtosis is followed through every block.
TIGHT = 1e-2


class Kurtosis:
    """Each mode's kurtosis during one block's fit, and the schedule for measuring it.

    At a loose tolerance it is measured as each of the first two blocks settles, and the second's
    serves the later ones. At a tight one, each block ends where it was measured, and it is
    followed on the way there too, since the path decides which of several optima is found.
    """

    def __init__(self, X: Residuals, R: BatchRanks, U: Subspaces, settings: Settings) -> None:
        tight = settings.tol < TIGHT
        self._X, self._R, self._tol = X, R, settings.tol
        self._stride = math.sqrt(settings.tol) if tight else math.inf
        self._values = [column([E.kurtosis.get(k, 1.0) for E in X.items], X.means) for k in X.modes]
        self._measured = [set(E.kurtosis) for E in X.items]
        self._needed = []
        for b, E in enumerate(X.items):
            modes = {k for k in X.modes if b in U.rows[k].numbers}
            is_inherited = len(E.blocks) >= 2 and modes <= self._measured[b]
            self._needed.append(settings.shrinkage == "lw" and (tight or not is_inherited))
        self._turned = [math.inf] * len(R)  # the subspaces' angle since the last measurement
        self.is_due = [needed and tight for needed in self._needed]

    def fourth_moment(self, k: int, U: Subspaces, gaussian: Tensor) -> Tensor:
        """Return the fourth moments of mode `k`, given what they would be for Gaussian fibres."""
        X, rows = self._X, U.rows[k]
        if due := [b for b in rows.numbers if self.is_due[b]]:
            # Fibres, unlike their scatter, depend on the basis within each subspace.
            bases = U.principal_bases(X.totals)
            sums = [
                X.items[b].noise.fourth_moment(k, Projection(bases, [], b, self._R[b])) for b in due
            ]
            expected = Rows.of([rows.numbers.index(b) for b in due], gaussian).take(gaussian)
            found = stack(sums, X.device).view(-1, 1, 1) / expected.clamp(min=1e-300)
            self._values[k] = Rows.of(due, X.means).put(self._values[k], found)
            for b in due:
                self._measured[b].add(k)
        return gaussian * rows.take(self._values[k])

    def end_sweep(self, b: int, n_sweeps: int, change: float) -> None:
        """Take note of the angle of a problem's sweep, and decide whether its next one measures."""
        self._turned[b] = change if self.is_due[b] else self._turned[b] + change
        settling = change < 2 * self._tol or n_sweeps % 32 == 0
        limit = 10 * self._tol if settling else self._stride
        self.is_due[b] = self._needed[b] and self._turned[b] > limit

    def known(self) -> list[dict[int, float]]:
        """Return each problem's kurtosis, for the modes in which it has been measured."""
        values = torch.cat(self._values, 1).flatten(1).tolist()
        return [
            {k: own[k] for k in modes} for own, modes in zip(values, self._measured, strict=True)
        ]
