"""The model that the options of `BTTDAModule` describe."""

import pkgutil
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import nn

from torch_bttda.checks import check_rate, plain, require
from torch_bttda.data.devices import raise_if_out_of_memory
from torch_bttda.data.info import DataInfo
from torch_bttda.fitting.groups import call_with_groups, takes_groups
from torch_bttda.frontends.alignment import Alignment
from torch_bttda.lightning.callback import FitLayers
from torch_bttda.lightning.checkpoint import EXTRA_STATE, check_state
from torch_bttda.lightning.options import (
    CALLBACK_OPTIONS,
    LAYER_OPTIONS,
    MODEL_OPTIONS,
    NET_OPTIONS,
    listed,
)
from torch_bttda.models.erp import ERPNet
from torch_bttda.models.imagery import ImageryNet
from torch_bttda.nn.base import fitted_layers
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer
from torch_bttda.nn.standardize import Standardize
from torch_bttda.nn.state import LoadError

PARADIGMS = {"erp": ERPNet, "imagery": ImageryNet}
# Lightning hands a checkpoint's options to the constructor as if the user had given them.
_given_beside_checkpoint: ContextVar[Mapping[str, Any] | None] = ContextVar("given", default=None)
# The packages whose classes a checkpoint may name by itself.
TRUSTED = ("torch.nn.", "braindecode.")


def checked(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options in plain values, or refuse a bad one before any data are read."""
    options = {name: plain(name, value) for name, value in options.items()}
    for name, choices in (("paradigm", (*PARADIGMS, None)), ("class_weight", ("balanced", None))):
        require(options[name] in choices, name, f"one of {choices}", options[name])
    is_used = options["backbone"] is not None or not options["backbone_kwargs"]
    require(is_used, "backbone_kwargs", "given with a backbone", options["backbone_kwargs"])
    if (given := _given_beside_checkpoint.get()) is not None:
        require_named(options, given)
    _imported(options["backbone"])
    BTTDALayer(**_set(options, LAYER_OPTIONS))
    FitLayers(**_set(options, CALLBACK_OPTIONS))
    sfreq = None if options["sfreq"] is None else check_rate(options["sfreq"])
    return {**options, "sfreq": sfreq, "backbone_kwargs": options["backbone_kwargs"] or None}


def build_model(
    options: Mapping[str, Any], info: DataInfo, aligns: bool
) -> tuple[nn.Module, dict[str, Any]]:
    """Return the unfitted model, and the defaults that it chose, for a checkpoint to keep.

    If it `aligns` groups, it gets an `Alignment`, unless its paradigm brings one.
    """
    first: dict[str, nn.Module] = {"alignment": Alignment(whiten=False)} if aligns else {}
    paradigm, backbone = options["paradigm"], options["backbone"]
    if paradigm is None and backbone is None:
        layer = BTTDALayer(**_set(options, LAYER_OPTIONS))
        parts = OrderedDict(first, standardize=Standardize(), layer=layer, head=LDAHead())
        return nn.Sequential(parts), {}
    rule = "(channels, times) for a backbone or a paradigm"
    require(len(info.shape) == 2, "A trial's shape", rule, tuple(info.shape))
    if paradigm is not None and info.sfreq is None:
        raise ValueError(
            f"paradigm={paradigm!r} needs the sampling rate, which these data do not tell. Give "
            "sfreq, in Hz, to TrialsDataModule (--data.sfreq), or with your own loaders to "
            "BTTDAModule."
        )
    if backbone is None:
        assert info.sfreq is not None
        return PARADIGMS[paradigm](info.sfreq), {}

    from torch_bttda.braindecode import BTTDANet

    (n_chans, n_times), n_classes = info.shape, len(info.classes)
    given = _set(options, (*NET_OPTIONS, *(("paradigm",) if paradigm else LAYER_OPTIONS)))
    given["backbone"] = _imported(backbone)
    try:
        net = BTTDANet(n_chans, n_classes, n_times, sfreq=info.sfreq, **given)
    except TypeError as error:
        raise ValueError(f"backbone_kwargs do not suit {backbone}: {error}") from error
    chosen = {"backbone_input": net.backbone_input, "lda_weight": net.lda_weight}
    if paradigm:
        return net, chosen
    model = nn.Sequential(OrderedDict(first, net=net)) if aligns else net
    return model, {**chosen, "n_blocks": net.layer.n_blocks}


def alignment_of(model: nn.Module) -> Alignment | None:
    """Return the layer that aligns a model's groups, if it has one."""
    return next((layer for layer in model.modules() if isinstance(layer, Alignment)), None)


def run(model: nn.Module, X: torch.Tensor, groups: Any) -> Any:
    """Return the logits of a model from `build_model`."""
    if groups is not None and not takes_groups(model):
        raise ValueError("This module was fitted without groups, so it cannot align them.")
    return call_with_groups(model, X, groups)


def trains_by_itself(module: nn.Module) -> bool:
    """Whether a module has anything to train while its frozen layers stay frozen."""
    # The callback may show frozen parameters as trainable, but leaves the layers' own flag.
    layers = [layer for layer in fitted_layers(module) if not layer.trainable]
    frozen = {p for layer in layers for p in layer.parameters()}
    return any(p.requires_grad and p not in frozen for p in module.parameters())


def build_loss(n_classes: int) -> nn.Module:
    """Return the loss of each trial, with a weight for each class."""
    # torch's own mean divides by the batch's weight, which undoes the weights in small batches.
    return nn.CrossEntropyLoss(torch.ones(n_classes), reduction="none")


def rehearse_load(options: Mapping[str, Any], state: Mapping[str, Any], strict: bool) -> None:
    """Load a module's state into a spare model, so that a bad one is refused before any change."""
    check_state(state, "This state")
    try:
        with torch.random.fork_rng(devices=[]):
            spare = nn.ModuleDict()
            if saved := state[EXTRA_STATE]["description"]:
                info = DataInfo(**saved)
                spare["model"] = build_model(
                    options, info, state[EXTRA_STATE].get("aligns", False)
                )[0]
                spare["loss"] = build_loss(len(info.classes))
            ours = {k: v for k, v in state.items() if k.partition(".")[0] in ("model", "loss")}
            spare.load_state_dict(ours, strict)
    except (RuntimeError, KeyError, TypeError) as error:
        raise_if_out_of_memory()
        kind = listed(_set(options, MODEL_OPTIONS)) or "no paradigm and no backbone"
        cause = str(error) if isinstance(error, LoadError) else f"{error!s:.300}"
        raise LoadError(
            "This state is damaged, or is that of a BTTDAModule with another backbone, paradigm or "
            f"other settings than this one, which has {kind}: {cause}"
        ) from error


def require_named(saved: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Refuse a checkpoint's options if they name code to import, and the user has not given any.

    braindecode imports a dotted string among a model's arguments, as in `activation="my.Class"`.
    """
    arguments = [a for a in (saved["backbone_kwargs"] or {}).values() if isinstance(a, str)]
    foreign = [a for a in arguments if "." in a and not a.startswith(TRUSTED)]
    is_path = {"backbone": _is_import_path(saved["backbone"]), "backbone_kwargs": bool(foreign)}
    for name in (name for name in is_path if is_path[name] and given.get(name) is None):
        raise LoadError(
            f"The checkpoint's {name} names code, and nothing is imported on a file's word. If you "
            f"trust that code, name it again: {name}={saved[name]!r}, or with --model.{name}."
        )


@contextmanager
def loading_with(given: Mapping[str, Any]) -> Iterator[None]:
    """Apply `require_named` to a module that is built from a checkpoint and some given options."""
    token = _given_beside_checkpoint.set(given)
    try:
        yield
    finally:
        _given_beside_checkpoint.reset(token)


def _is_import_path(backbone: Any) -> bool:
    return isinstance(backbone, str) and "." in backbone and not backbone.startswith("braindecode.")


def _imported(backbone: Any) -> Any:
    """Return the class that an import path names, and any other backbone as it is."""
    if not _is_import_path(backbone):
        return backbone
    try:
        kind = pkgutil.resolve_name(backbone)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"backbone={backbone!r} cannot be imported: {error}. Its package must be installed, or "
            "in a folder of PYTHONPATH."
        ) from error
    is_model = isinstance(kind, type) and issubclass(kind, nn.Module)
    require(is_model, "backbone", "the import path of a subclass of nn.Module", backbone)
    return kind


def _set(options: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """Return the named options that are set; the others are left to the model's defaults."""
    return {name: options[name] for name in names if options[name] is not None}
