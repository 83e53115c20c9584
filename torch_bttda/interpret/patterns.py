"""What goes with a whole model's decision, channel by channel."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_bttda.checks import require
from torch_bttda.core.precision import full_precision
from torch_bttda.core.tensor import median
from torch_bttda.data.arrays import as_tensor, signal_shape
from torch_bttda.data.batches import groups_of, trials_of
from torch_bttda.data.devices import chunk_size, split, to_host
from torch_bttda.data.events import event_names
from torch_bttda.data.info import DataInfo
from torch_bttda.data.labels import as_groups
from torch_bttda.data.loaders import each_trial_once
from torch_bttda.data.recording import Recording
from torch_bttda.estimators.base import ModuleClassifier, fitted_info, run_module
from torch_bttda.fitting.tracing import evaluating
from torch_bttda.frontends.signals import Band, FilterBank
from torch_bttda.frontends.whitening import channel_gains, trial_weights
from torch_bttda.interpret.axes import describe_axes
from torch_bttda.interpret.contrasts import class_pair
from torch_bttda.interpret.subjects import batches, by_subject
from torch_bttda.io.reading import as_recording, gives_batches, named_channels
from torch_bttda.io.windows import window_subjects
from torch_bttda.models.decoder import DecoderNet
from torch_bttda.models.imagery import BROAD, CUE, RHYTHMS, ImageryNet
from torch_bttda.nn.base import fitted_layers

# Hz: theta, alpha and low beta, the range of the ERP decoder's base model of power.
ERP_BANDS = ((4.0, 8.0), (8.0, 13.0), (13.0, 20.0))
HIGH_BETA = (20.0, 30.0)
MIN_TRIALS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Patterns:
    """How trials change as the log odds of `classes[0]` over `classes[1]` rise by one deviation.

    Attributes
    ----------
    power : ndarray, shape (maps, channels)
        In dB. Map `k` is of `bands[k]`, in Hz, during `periods[k]`, in seconds.
    bands, periods : list of (start, stop)
    waveform : ndarray of shape (channels, times), or None
        In the data's unit. That of an ERP decoder is without each channel's mean over time, and an
        imagery decoder has none.
    classes : tuple of two labels
    ch_names, sfreq, tmin, unit, info
        As in `Contrasts`.
    """

    power: np.ndarray
    bands: list[Band]
    periods: list[tuple[float, float]]
    waveform: np.ndarray | None
    classes: tuple[Any, Any]
    sfreq: float | None = None
    ch_names: list[str] | None = None
    tmin: float = 0.0
    unit: str | None = None
    info: Any = None


def decoder_patterns(
    decoder: Any,
    X: Any,
    *,
    classes: Sequence[Any] | None = None,
    sfreq: float | None = None,
    tmin: float | None = None,
    ch_names: Sequence[str] | None = None,
    unit: str | None = None,
    groups: Any = None,
    group_key: int | str | None = None,
) -> Patterns:
    """Regress each channel's waveform and band power on a model's log odds.

    These are the activation patterns of the whole model. They need no labels.

    Parameters
    ----------
    decoder : classifier of this package, or nn.Module
        Fitted. A module is called in eval mode, and returns logits of shape (trials, classes), or
        log odds of shape (trials,). Dense predictions, on a third axis, are averaged.
    X : array of shape (trials, channels, times), Epochs, braindecode dataset, or DataLoader
        At least 8 trials like those of the fit, of both classes. Held-out ones show what holds up.
        Trials of another order give a `waveform` of their own shape, and no power.
    classes : pair of labels, optional
        The first over the second. With two classes, by default the higher label over the lower.
        A module that keeps no labels has those of its outputs: 0, 1 and so on. For labels that are
        event codes, they may be the names of the events.
    sfreq : float, optional
        The sampling rate in Hz, if neither the model nor `X` tells it. Band power needs it.
    tmin, ch_names, unit : optional
        What the axes and values of `X` mean. Epochs bring their own.
    groups : array of shape (trials,), optional
        Each trial's subject; by default, those of a dataset. The regression is within subjects. A
        model that was fitted on aligned subjects reads each by its own map, and a subject that the
        fit has not seen is aligned by its trials in `X`.
    group_key : int or str, optional
        For a loader, in place of `groups`: where a batch has them.

    Returns
    -------
    patterns : Patterns
        Its `power` has shape (maps, channels), and its `waveform` (channels, times).

    Examples
    --------
    >>> from torch_bttda import MotorImageryDecoder, simulate
    >>> data = simulate.motor_imagery(40, 8)
    >>> decoder = MotorImageryDecoder(data.sfreq).fit(data.X, data.y)
    >>> decoder_patterns(decoder, data.X).power.shape
    (5, 8)
    """
    if not isinstance(decoder, ModuleClassifier | nn.Module):
        raise TypeError(
            "decoder must be a classifier of this package or a module that returns logits, got "
            f"{type(decoder).__name__}. Of a skorch classifier, pass its module_."
        )
    recording, info = _read(X, decoder, groups, group_key)
    trials, module = recording.X, getattr(decoder, "module_", decoder)
    with full_precision():
        outputs = by_subject(
            lambda own, rows: (rows, _logits(decoder, own)), module, trials, recording.groups
        )
    subjects, parts = zip(*outputs, strict=True)
    logits = torch.cat(parts)[torch.cat(subjects).argsort()]
    labels = _labels(decoder, logits.shape[1])
    if np.asarray(classes).dtype.kind == "U" and labels.dtype.kind != "U":
        numbered = fitted_info(decoder) if isinstance(decoder, ModuleClassifier) else info
        labels = event_names(labels, numbered.event_id or {})
    pair = class_pair(labels, classes)
    first, second = map(labels.tolist().index, pair)
    net = next((m for m in module.modules() if isinstance(m, DecoderNet)), None)
    if net is not None and net.input_shape != trials.shape[1:]:
        net = None  # it reads something else than these trials
    rate: Any = info.with_rate(sfreq).sfreq or (net and net.sfreq)

    is_matrix = net is not None or sum(size > 1 for size in trials.shape[1:]) == 2
    shape = signal_shape(trials.shape[1:]) if is_matrix else tuple(trials.shape[1:])
    values = to_host(trials).reshape(len(trials), *shape)
    centred = values - values.mean(2, keepdim=True) if is_matrix else values
    # Our nets ignore each channel's mean. For another model the last axis need not even be time.
    values = values if net is None else centred
    by_channel = centred.reshape(len(values), shape[0], -1)
    slopes = _regression(logits[:, first] - logits[:, second], by_channel, subjects)
    maps = _maps(net, shape[1], rate) if is_matrix and rate else []
    power = values.new_zeros(len(maps), shape[0])
    for row, (band, start, stop) in enumerate(maps):
        for rows in subjects:
            power[row] += slopes[rows] @ _decibels(centred[rows, :, start:stop], band, rate)

    given = {"sfreq": rate, "tmin": tmin, "ch_names": ch_names, "unit": unit}
    axes = describe_axes(X, info, given, shape)
    axes.pop("freqs", None)
    onset, is_imagery = axes.get("tmin", 0.0), isinstance(net, ImageryNet)
    return Patterns(
        power=power.numpy(),
        bands=[band for band, _, _ in maps],
        periods=[(onset + start / rate, onset + stop / rate) for _, start, stop in maps],
        waveform=None if is_imagery else torch.tensordot(slopes, values, 1).numpy(),
        classes=pair,
        **axes,
    )


def _read(
    X: Any, model: Any, groups: Any, group_key: int | str | None
) -> tuple[Recording, DataInfo]:
    """Return trials that are matched to those of a model, and what is known of their axes."""
    fitted = fitted_info(model) if isinstance(model, ModuleClassifier) else None
    known = fitted or getattr(model, "input_info", None) or _braindecode_info(model)
    if gives_batches(X):
        require(
            groups is None, "groups", "left out for a loader, which takes group_key", "an array"
        )
        recording = _read_batches(X, group_key)
        if known is not None and all(known.shape):
            info = known if known.ch_names else recording.info
            recording = replace(recording, X=recording.matched_to(known), info=info)
    else:
        require(group_key is None, "group_key", "left out for arrays, which take groups", group_key)
        recording = as_recording(
            X,
            groups=window_subjects(X) if groups is None else groups,
            fitted=fitted or named_channels(known, X),
            owner=type(model).__name__,
            labelled=False,
        )
    rule = f"at least {MIN_TRIALS}"
    require(len(recording) >= MIN_TRIALS, "The number of trials", rule, len(recording))
    return recording, recording.info if recording.info.ch_names else known or recording.info


def _braindecode_info(model: Any) -> DataInfo | None:
    """Return the channels and the rate that one of braindecode's own models was built for."""
    told = {}
    for name in ("n_chans", "n_times", "chs_info", "sfreq"):
        with suppress(AttributeError, ValueError):  # braindecode's, if it is not known
            told[name] = getattr(model, name)
    if not hasattr(type(model), "chs_info") or not told.keys() & {"chs_info", "sfreq"}:
        return None
    names = [str(channel["ch_name"]) for channel in told.get("chs_info") or ()] or None
    shape = [int(told.get("n_chans") or 0), int(told.get("n_times") or 0)]
    return DataInfo(shape=shape, ch_names=names, sfreq=told.get("sfreq"))


def _read_batches(loader: Any, group_key: int | str | None) -> Recording:
    """Return all trials of a loader. That of a `TrialsDataModule` tells its axes and its groups."""
    dataset = getattr(loader, "dataset", None)
    told = getattr(dataset, "info", None)
    if group_key is None and isinstance(told, DataInfo):
        group_key = getattr(dataset, "group_key", None)
    parts, groups = [], []
    for batch in each_trial_once(loader) if isinstance(loader, DataLoader) else loader:
        parts.append(as_tensor(trials_of(batch)).to("cpu", copy=True))  # a buffer may be refilled
        if group_key is not None:
            groups += as_groups(groups_of(batch, group_key), len(parts[-1])).tolist()
    require(bool(parts), "The number of trials", f"at least {MIN_TRIALS}", 0)
    recording = as_recording(torch.cat(parts), groups=groups or None)
    if isinstance(told, DataInfo):
        return replace(recording, info=replace(told, shape=recording.info.shape))
    return recording


def _logits(model: Any, X: Tensor) -> Tensor:
    """Return (trials, classes) in float64 on the host."""
    if isinstance(model, ModuleClassifier):
        return run_module(model, X).double()
    like = next((p for p in model.parameters() if p.is_floating_point()), X)
    with evaluating(model):
        outputs = [model(batch) for batch in batches(X, like)]
    if not isinstance(outputs[0], Tensor) or outputs[0].ndim not in (1, 2, 3):
        found = getattr(outputs[0], "shape", type(outputs[0]).__name__)
        raise ValueError(f"The module must return logits, (trials, classes), got {found}.")
    logits = to_host(torch.cat(outputs))
    logits = logits.mean(2) if logits.ndim == 3 else logits.reshape(len(logits), -1)
    if not logits.isfinite().all():
        raise ValueError("The module's logits must be finite. Is X in the unit of its training?")
    return nn.functional.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


def _labels(model: Any, n_classes: int) -> np.ndarray:
    """Return the labels of the logits: the model's, or else those of its last layer with any."""
    if isinstance(model, ModuleClassifier):
        return model.classes_
    parts: tuple[Any, ...] = (model, *reversed(fitted_layers(model)))
    known = (part.classes_ for part in parts if hasattr(type(part), "classes_"))
    return next((own for own in known if len(own) == n_classes), np.arange(n_classes))


def _maps(net: DecoderNet | None, n_times: int, sfreq: float) -> list[tuple[Band, int, int]]:
    """Return the band, the first sample and the end of each map that such trials can resolve."""
    maps = [(band, 0, n_times) for band in (*ERP_BANDS, *([HIGH_BETA] if net is None else []))]
    if isinstance(net, ImageryNet):
        cue = min(round(CUE * sfreq), n_times // 2)
        maps = [*((band, cue, n_times) for band in RHYTHMS), (BROAD[0], 0, cue)]
    return [
        (b, start, stop)
        for b, start, stop in maps
        if FilterBank([b], stop - start, sfreq).is_resolved()
    ]


def _regression(odds: Tensor, X: Tensor, subjects: Sequence[Tensor]) -> Tensor:
    """Return the trials' shares in a slope on the z-scored odds. Loud trials count less.

    The odds are centred within each subject, whose rows are `subjects`. Otherwise whatever sets a
    subject apart would enter the pattern, along with that subject's mean odds.
    """
    weights, centred = torch.empty_like(odds), torch.empty_like(odds)
    for rows in subjects:
        own = X if len(subjects) == 1 else X[rows]
        shares = trial_weights(own * channel_gains(own)[:, None])
        weights[rows], centred[rows] = shares * len(rows) / len(X), odds[rows] - shares @ odds[rows]
    deviation = (weights @ centred.square()).sqrt()
    if not deviation > 1e-6 * odds.abs().max():
        raise ValueError(
            "The decoder's output must vary over X, but it is the same for all trials of a subject."
        )
    return weights * centred / deviation


def _decibels(X: Tensor, band: Band, sfreq: float) -> Tensor:
    """Return (trials, channels) of band power in dB over its median, and 0 for flat channels."""
    bank = FilterBank([band], X.shape[2], sfreq)
    power = torch.cat([bank.power(chunk)[:, 0] for chunk in split(X, chunk_size(X[0]))])
    usual = median(power, 0)
    return 10 * torch.where(usual > 0, power / usual, 1.0).clamp(min=1e-3).log10()
