"""The weights during a backward fit: one subspace for each mode and each problem of a batch."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_bttda.core.batch import BatchRanks, Rows, column, inner, last_columns
from torch_bttda.core.scatter import Projection
from torch_bttda.core.shortcuts.spectrum import VaryingSubspace, principal_basis


class Subspaces:
    """Each mode's (batch, D, R) bases and projectors. They start at its total scatter's axes.

    Attributes
    ----------
    rows : list of Rows
        For each mode, the problems that still update it.
    """

    def __init__(self, varying: Sequence[VaryingSubspace], R: BatchRanks) -> None:
        self._varying, self._R = varying, R
        self._ranks = list(zip(*R, strict=True))
        self._kept = [last_columns(r, v.axes) for r, v in zip(self._ranks, varying, strict=True)]
        self._units = [
            column([1 / math.sqrt(2 * r) for r in own], varying[0].axes) for own in self._ranks
        ]
        whole = Rows(list(range(len(R))), None)
        self.bases = [self._leading(k, v.axes, whole) for k, v in enumerate(varying)]
        self.projectors = [U.bmm(U.mT) for U in self.bases]
        self._before = list(self.projectors)
        self.rows: list[Rows] = []
        self.keep_updating(whole.numbers)

    @property
    def open_modes(self) -> list[int]:
        """The modes that some problem still updates."""
        return [k for k, rows in enumerate(self.rows) if rows.numbers]

    def keep_updating(self, problems: list[int]) -> None:
        """Leave all other problems as they are. A mode that keeps all that varies has no choice."""
        numbers = [
            [b for b in problems if ranks[b] < varying.sizes[b]]
            for ranks, varying in zip(self._ranks, self._varying, strict=True)
        ]
        if numbers != [rows.numbers for rows in self.rows]:
            self.rows = [Rows.of(own, self.bases[0]) for own in numbers]

    def of_problem(self, b: int) -> Projection:
        """Return one problem's subspaces, as its noise needs them."""
        return Projection(self.bases, self.projectors, b, self._R[b])

    def trace(self, k: int, S: Tensor) -> Tensor:
        """Return `tr(U_k' S U_k)`."""
        return inner(self.rows[k].take(self.projectors[k]), S)

    def move_to_leading_eigenvectors(self, k: int, M: Tensor) -> None:
        """Replace `U_k` by the eigenvectors of the `R_k` largest signed eigenvalues of `M`."""
        rows = self.rows[k]
        V = self._leading(k, self._varying[k].eigenvectors(M, rows), rows)
        self.bases[k] = rows.put(self.bases[k], V)
        self.projectors[k] = rows.put(self.projectors[k], V.bmm(V.mT))

    def turned(self) -> list[float]:
        """Return each problem's largest angle since the last call, as a root mean square sine.

        It is the one thing in a sweep that waits for the device.
        """
        pairs = zip(self._before, self.projectors, self._units, strict=True)
        angles = [
            torch.linalg.vector_norm(a - b, dim=(1, 2), keepdim=True) * u for a, b, u in pairs
        ]
        self._before = list(self.projectors)
        return torch.cat(angles, 1).amax((1, 2)).tolist()

    def principal_bases(self, totals: Sequence[Tensor]) -> list[Tensor]:
        """Return the bases whose vectors have rising total scatter."""
        return [principal_basis(*own) for own in zip(self.bases, totals, self._kept, strict=True)]

    def _leading(self, k: int, axes: Tensor, rows: Rows) -> Tensor:
        most, kept = max(self._ranks[k]), self._kept[k]
        # Where a problem of the batch asks for more than varies, it is not among the rows.
        V = (
            axes[:, :, -most:]
            if axes.shape[2] >= most
            else torch.nn.functional.pad(axes, (most - axes.shape[2], 0))
        )
        return V if kept is None else V * rows.take(kept)
