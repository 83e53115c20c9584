"""Fitting copies of one model, each on its own trials, with their BTTDA layers as one batch."""

from collections.abc import Sequence

from torch import nn

from torch_bttda.core.bttda import fit_blocks
from torch_bttda.core.settings import Settings
from torch_bttda.data.trials import Trials
from torch_bttda.fitting.driver import fit_unfitted
from torch_bttda.nn.base import set_state
from torch_bttda.nn.block import blocks_state
from torch_bttda.nn.layers import BTTDALayer


def fit_together(copies: Sequence[nn.Module], sources: Sequence[Trials]) -> list[Trials]:
    """Fit copies of a layer or of a sequence of layers. Call it under `full_precision`.

    Parameters
    ----------
    copies : sequence of nn.Module
        Unfitted models with the same structure and settings.
    sources : sequence of Trials
        The trials for each copy.

    Returns
    -------
    outputs : list of Trials
        The output of each fitted copy for its own trials.
    """
    if isinstance(copies[0], nn.Sequential):
        for modules in zip(*(copy.children() for copy in copies), strict=True):
            sources = fit_together(modules, sources)
        return list(sources)
    pairs = list(zip(copies, sources, strict=True))
    if isinstance(copies[0], BTTDALayer) and len({trials.shape for trials in sources}) == 1:
        fits = fit_blocks(sources, Settings.of(copies[0]))
        for (layer, trials), blocks in zip(pairs, fits, strict=True):
            assert isinstance(layer, BTTDALayer)
            set_state(layer, blocks_state(blocks), trials.shape, trials.example)
    for module, trials in pairs:
        fit_unfitted(module, trials)
    return [trials.map(module) for module, trials in pairs]
