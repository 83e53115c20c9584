"""BTTDA and HODA as layers."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, Literal, Self, cast

import torch
from torch import Tensor, nn

from torch_bttda.checks import is_count, require
from torch_bttda.core.auto.fit import AutoFit, fit_auto, fit_auto_patterns
from torch_bttda.core.bttda import fit_blocks, fit_patterns, with_unprojected
from torch_bttda.core.precision import full_precision, is_autocast
from torch_bttda.core.residual import BlockFit
from torch_bttda.core.settings import MAX_ITER, TOL, AutoSettings, Ranks, Settings, settings_of
from torch_bttda.core.tensor import (
    FeatureIndex,
    expand,
    extract_cores,
    features_at_once,
    joined_cores,
    kronecker,
    mode_product,
)
from torch_bttda.data.arrays import check_modes, time_mode, with_length_of
from torch_bttda.data.devices import to_device, to_host
from torch_bttda.data.trials import Trials
from torch_bttda.io.epochs import peek_shape
from torch_bttda.io.reading import as_trials
from torch_bttda.nn.base import FittedLayer, require_fit, restored_on_failure, set_state
from torch_bttda.nn.block import Block, blocks_axes, blocks_state, orthonormal, random_block
from torch_bttda.nn.state import Axes, State, trial_shape

OUTPUTS = ("features", "reconstruction", "sources")


class BTTDALayer(FittedLayer):
    """Block-term tensor discriminant analysis: HODA, repeated on the residual.

    Parameters
    ----------
    n_blocks : int or "auto"
        The maximum number of blocks. The fit stops earlier when nothing is left to explain.
        "auto" replaces the paper's solver by the automatic fit, which takes the blocks, ranks,
        shrinkage and smoothness from the data. Then `theta`, `ranks`, `shrinkage`, `toeplitz`
        and `input_shape` must be left out, and `tol` and `max_iter` have no effect. To classify,
        use `BTTDAHead`.
    theta : float in [0, 1], optional
        Gives each block and mode the smallest rank whose share of the residual's scatter exceeds
        it. With neither `theta` nor `ranks`, it is 0.1.
    ranks : int, sequence of int, or one such sequence per block, optional
        Explicit ranks, for all modes or for each, in place of `theta`. None for a mode leaves it
        unprojected, so that `(2, None)` gives two time courses.
    shrinkage : "lw", "oas" or float in [0, 1]
        How far to shrink the within-class scatter towards the identity.
    toeplitz : sequence of int
        Modes whose within-class covariance is stationary, and so Toeplitz:
        `(-1,)` for the time of ERPs.
    output : "features", "reconstruction" or "sources"
        The cores, flattened and joined; the input as the blocks rebuild it; or the input
        through the blocks' first-mode filters, (trials, virtual channels, D2, ..., DK). Since
        "sources" only filters in space, it takes trials of any length.
    trainable : bool
        Let training change the factors.
    tol : float
        A block has converged when a sweep moves its subspaces by less than this angle, in radians.
    max_iter : int
        The maximum number of sweeps over the modes for each block.
    input_shape : sequence of int, optional
        The shape of one trial. With it and `ranks`, the layer has random orthonormal factors at
        once: it can be trained without a fit, a fit fills the same tensors, and
        `reset_parameters` draws them again.
    orthonormal : bool
        Orthonormalise the weights each time they are used, so that training keeps them so.
    ordered : sequence of int, optional
        For "auto", the modes along which the signal may be smooth, such as time and frequency.
        By default they are the modes whose noise is about stationary.

    Attributes
    ----------
    blocks : sequence of Block
        Each has `weights` and `patterns` of shape (D_k, R_k), `ranks`, `n_sweeps`, `converged`,
        `nmse` and `dropped_toeplitz`.

    References
    ----------
    A. Van Den Kerchove, H. Si-Mohammed, F. Cabestaing and M. M. Van Hulle, "BTTDA: Block-Term
    Tensor Discriminant Analysis for Brain-Computer Interfacing", Algorithms 1 to 3.

    Examples
    --------
    >>> from torch_bttda import BTTDALayer, simulate
    >>> data = simulate.erp(200, 8)
    >>> BTTDALayer(4, ranks=(2, 3), toeplitz=(-1,)).fit(data.X, data.y)(data.X).shape
    torch.Size([200, 24])
    """

    ordered: Sequence[int] | None = None  # for layers that an earlier release pickled
    _keeps_ranks = False  # whether an automatic refit must keep the present ranks

    def __init__(
        self,
        n_blocks: int | Literal["auto"] = 4,
        theta: float | None = None,
        ranks: Ranks | None = None,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (),
        output: str = "features",
        trainable: bool = False,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        *,
        input_shape: Sequence[int] | None = None,
        orthonormal: bool = False,
        ordered: Sequence[int] | None = None,
    ) -> None:
        super().__init__(trainable)
        self.n_blocks = n_blocks
        self.theta = theta
        self.ranks = ranks
        self.shrinkage = shrinkage
        self.toeplitz = toeplitz
        self.output = output
        self.tol = tol
        self.max_iter = max_iter
        self.blocks = cast("Sequence[Block]", nn.ModuleList())
        require(output in OUTPUTS, "output", f"one of {OUTPUTS}", output)
        self.orthonormal = orthonormal
        self.ordered = ordered
        settings = settings_of(self)
        if isinstance(settings, AutoSettings):
            require(input_shape is None, "input_shape", 'None with n_blocks="auto"', input_shape)
        elif input_shape is not None:
            require(ranks is not None, "ranks", "given with input_shape", ranks)
            is_shape = isinstance(input_shape, Sequence) and all(map(is_count, input_shape))
            require(is_shape and len(input_shape) > 0, "input_shape", "sizes >= 1", input_shape)
            self.input_shape, self.has_fixed_shape = tuple(map(int, input_shape)), True
            settings.toeplitz_modes(len(input_shape))
            self._forget_fit()

    @property
    def is_fitted(self) -> bool:
        """Whether the factors come from a fit. Random ones do not, even after training."""
        if self.input_shape is None or self.format_version.is_meta:
            return self.input_shape is not None and not self.has_fixed_shape
        first = self.blocks[0]
        return first.nmse < 1 or first.converged or first.n_sweeps > 0

    def factors(self) -> tuple[list[list[Tensor]], list[list[Tensor]]]:
        """Give the factors as the layer uses them. They are differentiable.

        Returns
        -------
        weights, patterns : list of list of Tensor
            For each block and each mode k, a matrix of shape (D_k, R_k).
        """
        require_fit(self)
        weights = [list(block.weights) for block in self.blocks]
        if self.orthonormal:
            weights = [list(map(orthonormal, block)) for block in weights]
        return weights, [list(block.patterns) for block in self.blocks]

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one trial's output."""
        shape = require_fit(self)
        if self.output == "reconstruction":
            return shape
        if self.output == "sources":
            return (sum(block.ranks[0] for block in self.blocks), *shape[1:])
        return self._features_shape()

    def forward(self, X: Tensor) -> Tensor:
        """Compute the chosen `output`.

        Parameters
        ----------
        X : Tensor of shape (trials, D1, ..., DK)
            Trials of the shape that the layer was fitted on.

        Returns
        -------
        output : Tensor of shape (trials, *output_shape)
        """
        if self.output == "reconstruction":
            return self.reconstruct(X)
        if self.output == "sources":
            fitted = require_fit(self)
            # If the first mode is the only one longer than 1, it is no time axis.
            shape = with_length_of(peek_shape(X)[1:], fitted) if time_mode(fitted) else fitted
            X = self._with_shape(X, shape if shape == tuple(peek_shape(X)[1:]) else fitted)
            filters = torch.cat([U[0] for U in self.factors()[0]], 1)
            return mode_product(X, filters.to(X.dtype), 1)
        return self._features(self.check_input(X))

    def cores(self, X: Tensor) -> list[Tensor]:
        """Project trials onto each block, after deflating by the blocks before it.

        Parameters
        ----------
        X : Tensor of shape (trials, D1, ..., DK)
            Trials of the shape that the layer was fitted on.

        Returns
        -------
        cores : list of Tensor of shape (trials, R1, ..., RK)
            One core tensor for each block.
        """
        return extract_cores(self.check_input(X), *self.factors(), start=1)

    def reconstruct(self, X: Tensor) -> Tensor:
        """Add up the blocks' reconstructions of trials.

        Parameters
        ----------
        X : Tensor of shape (trials, D1, ..., DK)
            Trials of the shape that the layer was fitted on.

        Returns
        -------
        reconstruction : Tensor of shape (trials, D1, ..., DK)
        """
        return sum_of_blocks(self, self.cores(X))

    def freeze(self, blocks: int | Iterable[int] | None = None) -> Self:
        """Keep some blocks, or all, as they are in training.

        Parameters
        ----------
        blocks : int or iterable of int, optional
            The indices of the blocks. By default, all.

        Returns
        -------
        self : BTTDALayer
        """
        return super().freeze() if blocks is None else self._train_blocks(blocks, False)

    def unfreeze(self, blocks: int | Iterable[int] | None = None) -> Self:
        """Let training change some blocks, or all, if the optimizer was built after the fit.

        Parameters
        ----------
        blocks : int or iterable of int, optional
            The indices of the blocks. By default, all.

        Returns
        -------
        self : BTTDALayer
        """
        return super().unfreeze() if blocks is None else self._train_blocks(blocks, True)

    def refit_patterns(self, X: Any, y: Any = None, *, distributed: bool | None = None) -> Self:
        """Make the patterns the least-squares ones again, after training has moved the factors.

        The weights stay. Later blocks see other residuals, so their features change: refit
        what follows the layer, or call this on a copy that is only there to be interpreted.

        Parameters
        ----------
        X : array or Tensor of shape (trials, D1, ..., DK), Epochs, or DataLoader
            The trials that reach this layer.
        y : array of shape (trials,), optional
            The labels. Left out for a loader; for Epochs, the event codes by default.
        distributed : bool, optional
            Whether the data are this process's shard, as for `fit`.

        Returns
        -------
        self : BTTDALayer
        """
        require_fit(self)
        with full_precision(), restored_on_failure([self], values=True):
            trials = as_trials(X, y, self.format_version.device, distributed)
            self.check_input(trials.example)
            weights = [list(map(to_host, U)) for U in self.factors()[0]]
            if isinstance(settings := settings_of(self), AutoSettings):
                fits = fit_auto_patterns(trials, weights)
            else:
                fits = fit_patterns(trials, weights, settings)
            for block, fit in zip(self.blocks, fits, strict=True):
                block.error.fill_(fit.nmse)
                for parameter, A in zip(block.patterns, fit.patterns, strict=True):
                    parameter.copy_(to_device(A, parameter.device, parameter.dtype))
        return self

    def extra_repr(self) -> str:
        if self.input_shape is None:
            given = {"n_blocks": self.n_blocks, "theta": self.theta, "ranks": self.ranks}
            settings = "".join(f"{k}={v}, " for k, v in given.items() if v is not None)
            return f"{settings}output={self.output!r}, unfitted"
        return (
            f"input_shape={self.input_shape}, ranks={[block.ranks for block in self.blocks]}, "
            f"n_features={math.prod(self._features_shape())}, output={self.output!r}"
        ) + ", unfitted" * (not self.is_fitted)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def check_sizes(self, trial_shape: Sequence[int]) -> None:
        check_modes(trial_shape)

    @property
    def reads_groups(self) -> bool:  # type: ignore[override]
        """Whether the fit has inner folds, which keep groups together."""
        return self.n_blocks == "auto"

    def fit_state(self, trials: Trials) -> State:
        settings = settings_of(self)
        if isinstance(settings, AutoSettings):
            return blocks_state(fit_auto_blocks(self, trials).blocks)
        if self.has_fixed_shape:
            self.check_input(trials.example)
        (blocks,) = fit_blocks([trials], settings)
        if not self.has_fixed_shape:
            return blocks_state(blocks)
        # Blocks for which nothing is left keep their place, and explain nothing.
        for R in settings.given_ranks(trials.shape)[len(blocks) :]:
            U = [torch.eye(*size) for size in zip(trials.shape, R, strict=True)]
            blocks.append(BlockFit(U, [0 * U_k for U_k in U], 0, True, blocks[-1].nmse))
        return blocks_state(blocks)

    def axes_of(self, state: State) -> Axes:
        return blocks_axes(trial_shape(state), state["block_ranks"].tolist())

    def register_state(self, state: State) -> None:
        count, order = state["block_ranks"].shape
        blocks = nn.ModuleList(Block(state, b, order, self.trainable) for b in range(count))
        self.blocks = cast("Sequence[Block]", blocks.train(self.training))
        self._index = FeatureIndex.of([block.ranks for block in self.blocks])
        super().register_state(state)

    def fit_warning(self) -> str | None:
        unconverged = [index for index, block in enumerate(self.blocks) if not block.converged]
        blocks = f"Blocks {unconverged} of a {type(self).__name__}"
        return Settings.of(self).unconverged(blocks) if unconverged else None

    def _forget_fit(self) -> None:
        if self.has_fixed_shape:  # draw random factors, into the same tensors
            shape, like = require_fit(self), torch.empty(0, device=self.format_version.device)
            with full_precision():
                blocks = [random_block(shape, R) for R in Settings.of(self).given_ranks(shape)]
                blocks = with_unprojected(blocks, Settings.of(self))
                set_state(self, blocks_state(blocks), shape, like)
        else:
            super()._forget_fit()
            self.blocks, self._index = cast("Sequence[Block]", nn.ModuleList()), None

    def _features(self, X: Tensor) -> Tensor:
        # Exported graphs and half precision have no triangular solve, and gain nothing by it.
        if not torch.compiler.is_compiling() and X.dtype.itemsize >= 4 and not is_autocast(X):
            index = self._index
            if index is not None and index.pays_for(X, len(self.blocks)):
                return features_at_once(X, *self.factors(), index)
        return joined_cores(X, *self.factors())

    def _features_shape(self) -> tuple[int, ...]:
        return (sum(math.prod(block.ranks) for block in self.blocks),)

    def _train_blocks(self, blocks: int | Iterable[int], trainable: bool) -> Self:
        require_fit(self)
        indices, count = (
            list(blocks) if isinstance(blocks, Iterable) else [blocks],
            len(self.blocks),
        )
        rule = f"indices from {-count} to {count - 1}"
        require(all(-count <= index < count for index in indices), "blocks", rule, indices)
        for index in indices:
            self.blocks[index].requires_grad_(trainable)
        return self


class HODALayer(BTTDALayer):
    """Higher-order discriminant analysis: one block, which returns its core tensor.

    With `output="features"`, trials of shape (trials, D1, ..., DK) give a core of shape
    (trials, R1, ..., RK).

    Parameters
    ----------
    theta : float in [0, 1], optional
        Gives each mode the smallest rank whose share of the scatter exceeds it. With neither
        `theta` nor `ranks`, it is 0.1.
    ranks : int or sequence of int, optional
        Explicit ranks, for all modes or for each, in place of `theta`. None for a mode leaves it
        unprojected, so that `(2, None)` gives two time courses.
    shrinkage : "lw", "oas" or float in [0, 1]
        How far to shrink the within-class scatter towards the identity.
    toeplitz : sequence of int
        Modes whose within-class covariance is stationary: `(-1,)` for the time of ERPs.
    output : "features", "reconstruction" or "sources"
        The core; the input as the block rebuilds it; or the input through its first-mode filters.
    trainable : bool
        Let training change the factors.
    tol : float
        The fit has converged when a sweep moves the subspaces by less than this angle, in radians.
    max_iter : int
        The maximum number of sweeps over the modes.
    input_shape : sequence of int, optional
        The shape of one trial. With it and `ranks`, the layer has random factors at once.
    orthonormal : bool
        Orthonormalise the weights each time they are used, so that training keeps them so.

    References
    ----------
    Algorithms 1 and 2 of the paper that `BTTDALayer` cites.

    Examples
    --------
    >>> from torch_bttda import HODALayer, simulate
    >>> data = simulate.erp(200, 8)
    >>> HODALayer(ranks=(2, 3)).fit(data.X, data.y)(data.X).shape
    torch.Size([200, 2, 3])
    """

    def __init__(
        self,
        theta: float | None = None,
        ranks: Ranks | None = None,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (),
        output: str = "features",
        trainable: bool = False,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        *,
        input_shape: Sequence[int] | None = None,
        orthonormal: bool = False,
    ) -> None:
        options = (theta, ranks, shrinkage, toeplitz, output, trainable, tol, max_iter)
        super().__init__(1, *options, input_shape=input_shape, orthonormal=orthonormal)

    def _features(self, X: Tensor) -> Tensor:
        return self.cores(X)[0]

    def _features_shape(self) -> tuple[int, ...]:
        return self.blocks[0].ranks

    def axes_of(self, state: State) -> Axes:
        return blocks_axes(trial_shape(state), state["block_ranks"].tolist()[:1])


def sum_of_blocks(layer: BTTDALayer, cores: Sequence[Tensor]) -> Tensor:
    """Send each block's cores through its patterns, and add them up."""
    pairs = zip(cores, layer.blocks, strict=True)
    return reduce(torch.add, (expand(G, list(block.patterns), start=1) for G, block in pairs))


def fit_auto_blocks(layer: BTTDALayer, trials: Trials, *, may_keep_ranks: bool = True) -> AutoFit:
    """Return the automatic fit that a layer's settings ask for. The layer is left as it is."""
    ordered = AutoSettings(layer.ordered).ordered_modes(len(trials.shape))
    is_kept = may_keep_ranks and layer._keeps_ranks and layer.input_shape == trials.shape
    return fit_auto(trials, ordered, [block.ranks for block in layer.blocks] if is_kept else ())


def last_mode_time_courses(layer: BTTDALayer, X: Tensor) -> Tensor:
    """Send trials through each block's weights on all modes but the last: (trials, rows, DK)."""
    filters = torch.cat([kronecker(U[:-1]) for U in layer.factors()[0]], 1)
    return filters.T.to(X.dtype) @ X.flatten(1, -2)
