"""Ledoit-Wolf's fourth moments, without a pass over the trials at every update.

A mode's kurtosis is its fibres' fourth moment over that of Gaussian fibres with the same scatter.
It changes slowly, so it is measured now and then, and taken to hold in between.
"""

import math
from collections.abc import Sequence

from torch_bttda.core.residual import Residual
from torch_bttda.core.scatter import Subspaces
from torch_bttda.core.settings import Settings

# Under this tolerance, the kurtosis is followed through every block.
TIGHT = 1e-2


class Kurtosis:
    """Each mode's kurtosis during one block's fit, and the schedule for measuring it.

    At a loose tolerance it is measured as each of the first two blocks settles, and the second's
    serves the later ones. At a tight one, each block ends where it was measured, and it is
    followed on the way there too, since the path decides which of several optima is found.
    """

    def __init__(self, X: Residual, modes: Sequence[int], settings: Settings) -> None:
        tight = settings.tol < TIGHT
        is_inherited = X.n_blocks >= 2 and all(k in X.kurtosis for k in modes)
        self._X, self._tol = X, settings.tol
        self._needed = settings.shrinkage == "lw" and (tight or not is_inherited)
        self._stride = math.sqrt(settings.tol) if tight else math.inf
        self._turned = math.inf  # the subspaces' angle since the last measurement
        self.known = dict(X.kurtosis)
        self.is_due = self._needed and tight

    def fourth_moment(self, k: int, U: Subspaces, gaussian: float) -> float:
        """Return the fourth moment of mode `k`, given what it would be for Gaussian fibres."""
        if self.is_due:
            # Fibres, unlike their scatter, depend on the basis within each subspace.
            self.known[k] = self._X.noise.fourth_moment(k, self._X.principal_bases(U)) / gaussian
        return gaussian * self.known.get(k, 1.0)

    def end_sweep(self, n_sweeps: int, change: float) -> None:
        """Take note of a sweep's angle, and decide whether the next sweep measures."""
        self._turned = change if self.is_due else self._turned + change
        settling = change < 2 * self._tol or n_sweeps % 32 == 0
        self.is_due = self._needed and self._turned > (10 * self._tol if settling else self._stride)
