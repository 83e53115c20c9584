"""Finding a model's blocks, and following trials up to them."""

from contextlib import ExitStack
from typing import Any, NamedTuple

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from torch_bttda.data.devices import to_device
from torch_bttda.estimators.base import ModuleEstimator
from torch_bttda.fitting.tracing import first_call
from torch_bttda.frontends.morlet import Morlet
from torch_bttda.nn.base import require_fit
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize


class Model(NamedTuple):
    """Any fitted model as one module, with its decomposition and the estimator that reads data."""

    module: nn.Module
    layer: BTTDALayer
    reader: ModuleEstimator | None


class Trace(NamedTuple):
    """Trials as they reach the layer, and as they were before they were standardised."""

    reaching: Tensor
    unscaled: Tensor
    scalings: list[Standardize]  # between the two, the last first
    morlet: Morlet | None
    keeps_axes: bool  # whether nothing but `Standardize` and `Morlet` came before


def open_model(model: Any) -> Model:
    """Accept a module, an estimator, a pipeline of estimators, or a search over these."""
    model = getattr(model, "best_estimator_", model)
    module, reader = nn.Sequential(), None
    for step in [step for _, step in model.steps] if isinstance(model, Pipeline) else [model]:
        if step is None or isinstance(step, str):  # "passthrough"
            continue
        if isinstance(step, ModuleEstimator):
            check_is_fitted(step, "module_")
            reader, step = reader if len(module) else step, step.module_
        if not isinstance(step, nn.Module):
            raise TypeError(
                "model must be a module, an estimator of this package or a pipeline of them, but "
                f"it has a {type(step).__name__} before its blocks. Apply such steps to X "
                "yourself, and pass the rest."
            )
        module.append(step)
        if layers := [part for part in step.modules() if isinstance(part, BTTDALayer)]:
            break
    else:
        layers = []
    if len(layers) != 1:
        raise ValueError(
            f"model must hold one BTTDALayer or HODALayer, but it holds {len(layers)}. "
            "Pass the part with the layer in question, or fit a BTTDAClassifier to look at. "
            "For a ready-made decoder, use decoder_patterns."
        )
    require_fit(layers[0])
    return Model(module, layers[0], reader)


def trace(model: Model, X: Tensor) -> Trace:
    """Run trials as far as the layer, and note which known steps came right before it."""
    calls: list[tuple[nn.Module, Tensor, Tensor]] = []

    def note(module: nn.Module, args: tuple[Tensor, ...], output: Tensor) -> None:
        calls.append((module, args[0], output))

    # The copy keeps modules that work in place away from the caller's array.
    like = next(model.layer.parameters())
    X = to_device(X.clone(), like.device, like.dtype)
    with ExitStack() as hooks:
        for module in model.module.modules():
            if isinstance(module, Standardize | Morlet):
                hooks.enter_context(module.register_forward_hook(note))
        reaching = first_call(model.module, X, [model.layer])[1]

    source = unscaled = reaching
    scalings: list[Standardize] = []
    morlet = None
    for module, before, after in reversed(calls):
        if after is not source:
            continue
        source = before
        if isinstance(module, Morlet):
            morlet = module
        elif isinstance(module, Standardize) and morlet is None:
            unscaled = before
            scalings.append(module)
    return Trace(reaching, unscaled, scalings, morlet, source is X)
