"""Differences between two classes, block by block."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bttda.checks import needs_extra, require
from torch_bttda.core.precision import full_precision
from torch_bttda.core.tensor import expand
from torch_bttda.data.devices import chunk_size, to_device, to_host
from torch_bttda.data.info import typical_amplitude
from torch_bttda.estimators.base import read_labelled
from torch_bttda.fitting.tracing import evaluating
from torch_bttda.interpret.axes import channel_info, describe_axes
from torch_bttda.interpret.subjects import aligning_layers, by_subject
from torch_bttda.interpret.tracing import Model, open_model, trace
from torch_bttda.io.epochs import mne_parts
from torch_bttda.io.reading import as_recording, named_channels
from torch_bttda.io.windows import each_chunk, is_windows, window_subjects
from torch_bttda.nn.base import require_fit
from torch_bttda.nn.standardize import in_input_units

_VOLTS = {"mV": 1e-3, "µV": 1e-6, "\N{GREEK SMALL LETTER MU}V": 1e-6, "uV": 1e-6}


@dataclass(frozen=True, kw_only=True, eq=False)
class Contrasts:
    """The mean of `classes[0]` minus that of `classes[1]`, and each block's part in it.

    Attributes
    ----------
    blocks : ndarray, shape (blocks, D1, ..., DK)
    grand_average : ndarray, shape (D1, ..., DK)
    classes : tuple of two labels
    ch_names : list of str, or None
    sfreq : float or None
        The rate of the last axis, which starts at `tmin` seconds.
    tmin : float
    freqs : ndarray or None
        In Hz, for tensors of shape (channels, frequencies, times).
    unit : str or None
    info : mne.Info or None
        That of the Epochs, for the channels in use.
    """

    blocks: np.ndarray
    grand_average: np.ndarray
    classes: tuple[Any, Any]
    ch_names: list[str] | None = None
    sfreq: float | None = None
    tmin: float = 0.0
    freqs: np.ndarray | None = None
    unit: str | None = None
    info: Any = None

    @property
    def times(self) -> np.ndarray | None:
        """The last axis in seconds, if its rate is known."""
        if self.sfreq is None:
            return None
        return self.tmin + np.arange(self.grand_average.shape[-1]) / self.sfreq

    def to_mne(self) -> dict[str, Any]:
        """Convert the contrasts to MNE's objects, in volts if their `unit` is "µV" or "mV".

        Returns
        -------
        objects : dict
            An `Evoked`, or an `AverageTFR`, under "grand average", "block 1" and so on.
        """
        with needs_extra("mne"):
            import mne
        if self.sfreq is None or self.grand_average.ndim != (2 if self.freqs is None else 3):
            raise ValueError(
                "MNE needs (channels, times) with sfreq, or (channels, frequencies, times) with "
                f"freqs too; got shape {self.grand_average.shape}, sfreq={self.sfreq} and "
                f"freqs={self.freqs}. Give them to class_contrasts."
            )
        info, scale = channel_info(self, len(self.grand_average)), _VOLTS.get(self.unit or "", 1.0)

        def convert(name: str, values: np.ndarray) -> Any:
            if self.freqs is None:
                return mne.EvokedArray(scale * values, info, self.tmin, name, verbose="error")
            return mne.time_frequency.AverageTFRArray(
                info.copy(), scale * values, self.times, self.freqs, nave=1, comment=name
            )

        return {name: convert(name, values) for name, values in by_name(self).items()}


def class_contrasts(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    classes: Sequence[Any] | None = None,
    sfreq: float | None = None,
    tmin: float | None = None,
    ch_names: Sequence[str] | None = None,
    freqs: Sequence[float] | None = None,
    unit: str | None = None,
    groups: Any = None,
) -> Contrasts:
    """Send the difference of two classes' mean cores through each block's patterns.

    A `Standardize` in front of the blocks is undone, so the result is in the data's own units.
    Other modules are not: after `Morlet`, the contrasts are those of its magnitudes.

    Parameters
    ----------
    model : nn.Module, estimator or Pipeline
        Fitted, with one `BTTDALayer` or `HODALayer` in it.
    X : array of shape (trials, D1, ..., DK), Epochs, or braindecode dataset
        Of the shape that the model was fitted on, but not necessarily the same trials.
    y : array of shape (trials,)
        Labels. For Epochs, by default the event codes, numbered as in an estimator's fit.
    classes : pair of labels, optional
        The first minus the second. With two classes, by default the higher label minus the lower.
        Without `y`, they may be the names of events.
    sfreq, tmin, ch_names, unit : optional
        What the axes and values of `X` mean, such as `unit="µV"`. Epochs bring their own.
    freqs : sequence of float, optional
        For an `X` of shape (trials, channels, frequencies, times).
    groups : array of shape (trials,), optional
        Each trial's subject, for a model that was fitted on aligned subjects. By default, those of
        a dataset. A subject that the fit has not seen is aligned by its trials in `X`.

    Returns
    -------
    contrasts : Contrasts
        Its `blocks` have shape (blocks, D1, ..., DK).
    """
    opened = open_model(model)
    if aligning_layers(opened.module):
        groups = window_subjects(X) if groups is None else groups
    elif groups is not None:
        warnings.warn("This model aligns no subjects, so groups have no effect.", stacklevel=2)
    if opened.reader is None:
        named = named_channels(getattr(model, "input_info", None), X)
        recording = as_recording(X, y, groups=groups, fitted=named, lazy=True)
        fitted = recording.info
    else:
        recording, fitted = read_labelled(opened.reader, X, y, groups=groups)
        fitted.warn_if_other_unit(typical_amplitude(recording.X))
    trials, labels = recording.X, recording.codes_of(fitted)
    if recording.labels_are_events and np.asarray(classes).dtype.kind == "U":
        labels = recording.event_names()
    pair = class_pair(labels, classes)
    with full_precision(), evaluating(opened.module):
        path = trace(opened, trials[:1])
        reaching, grand_average = _differences(opened, trials, labels, pair, recording.groups)
        layer = opened.layer
        cores = layer.cores(to_device(reaching, path.reaching.device, path.reaching.dtype)[None])
        blocks = [
            expand(to_host(G[0]), [to_host(A) for A in block.patterns])
            for G, block in zip(cores, layer.blocks, strict=True)
        ]
        parts = torch.stack(blocks)
        for scaling in path.scalings:
            parts = in_input_units(scaling, parts)

    given = {"sfreq": sfreq, "tmin": tmin, "ch_names": ch_names, "freqs": freqs, "unit": unit}
    told = recording.info if mne_parts(X) or is_windows(X) else fitted
    axes = describe_axes(X, told, given, trials.shape[1:])
    if not path.keeps_axes:
        axes = {}  # a module of the user's own may have made anything of them
    elif path.morlet is not None:
        axes |= {"sfreq": path.morlet.output_sfreq, "freqs": np.array(path.morlet.freqs)}
    return Contrasts(
        blocks=parts.numpy(),
        grand_average=grand_average.numpy(),
        classes=pair,
        **axes,
    )


def by_name(contrasts: Contrasts) -> dict[str, np.ndarray]:
    """Return the grand average and then the blocks, counted from 1 as in the paper."""
    blocks = {f"block {number}": block for number, block in enumerate(contrasts.blocks, 1)}
    return {"grand average": contrasts.grand_average, **blocks}


def class_pair(labels: np.ndarray, classes: Sequence[Any] | None) -> tuple[Any, Any]:
    """Return the two labels to compare: those asked for, or of two the higher and the lower."""
    present = np.unique(labels).tolist()
    pair = present[::-1] if classes is None else list(classes) if np.iterable(classes) else []
    holds = len(pair) == 2 and pair[0] != pair[1] and all(label in present for label in pair)
    require(holds, "classes", f"two of the trials' labels, {present}", classes)
    return present[present.index(pair[0])], present[present.index(pair[1])]


def _differences(
    model: Model, X: Tensor, labels: np.ndarray, pair: tuple[Any, Any], groups: np.ndarray | None
) -> tuple[Tensor, Tensor]:
    """Return the difference of two classes' means at the layer, and before standardisation."""
    first, second = (labels == label for label in pair)
    weights = torch.from_numpy(first / first.sum() - second / second.sum())
    size = chunk_size(X[:1].new_empty(require_fit(model.layer)))

    def weighted_sum(trials: Tensor, rows: Tensor) -> Tensor:
        total = torch.zeros((), dtype=torch.float64)
        chunks = each_chunk(trials, size), each_chunk(weights[rows], size)
        for chunk, shares in zip(*chunks, strict=True):
            path = trace(model, chunk)
            both = torch.stack([to_host(path.reaching), to_host(path.unscaled)], 1)
            total = total + torch.tensordot(shares, both, 1)
        return total

    total = torch.stack(by_subject(weighted_sum, model.module, X, groups)).sum(0)
    return total[0], total[1]
