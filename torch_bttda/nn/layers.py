"""BTTDA and HODA as layers."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torch_bttda.core.bttda import fit_blocks, refit_patterns
from torch_bttda.core.precision import full_precision
from torch_bttda.core.settings import MAX_ITER, TOL, Ranks, Settings
from torch_bttda.core.tensor import Factors, expand, extract_cores, mode_product
from torch_bttda.inputs.devices import to_host
from torch_bttda.inputs.trials import Trials, as_trials
from torch_bttda.nn.base import FittedLayer, Shapes, State, restored_on_failure
from torch_bttda.nn.block import Block, blocks_shapes, blocks_state
from torch_bttda.rules import require

OUTPUTS = ("features", "reconstruction", "sources")


class BTTDALayer(FittedLayer):
    """Block-term tensor discriminant analysis: HODA, repeated on the residual.

    Parameters
    ----------
    n_blocks : int
        The most blocks to fit. The fit stops earlier when nothing is left to explain.
    theta : float in [0, 1], optional
        Gives each block and mode the smallest rank whose share of the residual's scatter exceeds
        it. With neither `theta` nor `ranks`, it is 0.1.
    ranks : int, sequence of int, or one such sequence per block, optional
        The ranks outright: for all modes, or for each.
    shrinkage : "lw", "oas" or float in [0, 1]
        How far to shrink the within-class scatter towards the identity.
    toeplitz : sequence of int
        Modes whose noise is stationary: `(-1,)` for the time of ERPs.
    output : "features", "reconstruction" or "sources"
        The cores, flattened and joined; the input as the blocks rebuild it; or the input
        through the blocks' first-mode filters, (trials, virtual channels, D2, ..., DK).
    trainable : bool
        Let training change the factors.
    tol : float
        A block is done when a sweep turns its subspaces by less than this angle, in radians.
    max_iter : int
        The most sweeps for each block.

    Attributes
    ----------
    blocks : sequence of Block
        Each has `weights` and `patterns` of shape (D_k, R_k), `ranks`, `n_sweeps`, `converged`
        and `nmse`.
    """

    _limits_modes = True

    def __init__(
        self,
        n_blocks: int = 4,
        theta: float | None = None,
        ranks: Ranks | None = None,
        shrinkage: str | float = "lw",
        toeplitz: Sequence[int] = (),
        output: str = "features",
        trainable: bool = False,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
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
        self._settings()

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one trial's output."""
        shape = self._require_fit()
        if self.output == "reconstruction":
            return shape
        if self.output == "sources":
            return (sum(block.ranks[0] for block in self.blocks), *shape[1:])
        return self._features_shape()

    def forward(self, X: Tensor) -> Tensor:
        """Return the chosen `output` for trials of shape (trials, D1, ..., DK)."""
        if self.output == "reconstruction":
            return self.reconstruct(X)
        if self.output == "sources":
            X = self._check(X)
            filters = torch.cat([block.weights[0] for block in self.blocks], 1)
            return mode_product(X, filters.to(X.dtype), 1)
        return self._features(self.cores(X))

    def cores(self, X: Tensor) -> list[Tensor]:
        """Return one (trials, R1, ..., RK) core for each block."""
        X = self._check(X)
        weights = [_cast(block.weights, X) for block in self.blocks]
        patterns = [_cast(block.patterns, X) for block in self.blocks]
        return extract_cores(X, weights, patterns, start=1)

    def reconstruct(self, X: Tensor) -> Tensor:
        """Return the sum of the blocks' reconstructions, in the shape of `X`."""
        return sum_of_blocks(self, self.cores(X))

    def freeze(self, blocks: int | Iterable[int] | None = None) -> Self:
        """Keep some blocks, or all, as they are in training. Returns the layer."""
        return super().freeze() if blocks is None else self._set_trainable(blocks, False)

    def unfreeze(self, blocks: int | Iterable[int] | None = None) -> Self:
        """Let training change some blocks, or all. Returns the layer."""
        return super().unfreeze() if blocks is None else self._set_trainable(blocks, True)

    def refit_patterns(self, X: Any, y: Any = None, *, distributed: bool | None = None) -> Self:
        """Make the patterns the least-squares ones again, after training has moved the factors.

        The weights stay. Later blocks see other residuals, so their features change: refit
        what follows the layer, or call this on a copy that is only there to be interpreted.

        Parameters
        ----------
        X, y, distributed
            As for `fit`: the trials that reach this layer, with their labels.

        Returns
        -------
        self
        """
        self._require_fit()
        with full_precision(), restored_on_failure([self], values=True):
            trials = as_trials(X, y, self.format_version.device, distributed)
            self._check(trials.example)
            weights = [[to_host(U) for U in block.weights] for block in self.blocks]
            fits = refit_patterns(trials, weights, self._settings())
            for block, (patterns, nmse) in zip(self.blocks, fits, strict=True):
                block.error.fill_(nmse)
                for parameter, A in zip(block.patterns, patterns, strict=True):
                    parameter.copy_(A.to(parameter))
        return self

    def extra_repr(self) -> str:
        if not self.is_fitted:
            given = {"n_blocks": self.n_blocks, "theta": self.theta, "ranks": self.ranks}
            settings = "".join(f"{k}={v}, " for k, v in given.items() if v is not None)
            return f"{settings}output={self.output!r}, unfitted"
        return (
            f"input_shape={self.input_shape}, ranks={[block.ranks for block in self.blocks]}, "
            f"n_features={math.prod(self._features_shape())}, output={self.output!r}"
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _features(self, cores: list[Tensor]) -> Tensor:
        return torch.cat([G.flatten(1) for G in cores], 1)

    def _features_shape(self) -> tuple[int, ...]:
        return (sum(math.prod(block.ranks) for block in self.blocks),)

    def _settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def _set_trainable(self, blocks: int | Iterable[int], trainable: bool) -> Self:
        self._require_fit()
        numbers, count = (
            list(blocks) if isinstance(blocks, Iterable) else [blocks],
            len(self.blocks),
        )
        rule = f"numbers from {-count} to {count - 1}"
        require(all(-count <= number < count for number in numbers), "blocks", rule, numbers)
        for number in numbers:
            self.blocks[number].requires_grad_(trainable)
        return self

    def _fit(self, trials: Trials) -> State:
        return blocks_state(fit_blocks(trials, self._settings()))

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        return blocks_shapes(trial_shape, state["block_ranks"].tolist())

    def _register(self, state: State) -> None:
        count, order = state["block_ranks"].shape
        blocks = nn.ModuleList(Block(state, b, order, self.trainable) for b in range(count))
        self.blocks = cast("Sequence[Block]", blocks.train(self.training))
        super()._register({name: tensor for name, tensor in state.items() if "." not in name})

    def _concern(self) -> str | None:
        late = [number for number, block in enumerate(self.blocks) if not block.converged]
        if not late:
            return None
        return (
            f"Blocks {late} of a {type(self).__name__} did not converge in {self.max_iter} "
            f"sweeps at tol={self.tol:g}. The model is usable; raise max_iter or tol to be sure."
        )


class HODALayer(BTTDALayer):
    """Higher-order discriminant analysis: one block, which returns its core tensor.

    The parameters are those of `BTTDALayer`. With `output="features"`, trials of shape
    (trials, D1, ..., DK) give a core of shape (trials, R1, ..., RK).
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
    ) -> None:
        super().__init__(1, theta, ranks, shrinkage, toeplitz, output, trainable, tol, max_iter)

    def _features(self, cores: list[Tensor]) -> Tensor:
        return cores[0]

    def _features_shape(self) -> tuple[int, ...]:
        return self.blocks[0].ranks

    def _shapes(self, trial_shape: tuple[int, ...], state: State) -> Shapes:
        return blocks_shapes(trial_shape, state["block_ranks"].tolist()[:1])


def sum_of_blocks(layer: BTTDALayer, cores: Sequence[Tensor]) -> Tensor:
    """Send each block's cores through its patterns, and add them up."""
    parts = (
        expand(G, _cast(block.patterns, G), start=1)
        for G, block in zip(cores, layer.blocks, strict=True)
    )
    total = next(parts)
    for part in parts:
        total = total + part
    return total


def _cast(factors: nn.ParameterList, like: Tensor) -> Factors:
    return [factor.to(like.dtype) for factor in factors]
