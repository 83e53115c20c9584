"""Figures of what a model has learnt. They need the `mne` extra, and no screen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_bttda.checks import is_count, needs_extra, require
from torch_bttda.interpret.axes import channel_info, has_positions
from torch_bttda.interpret.contrasts import Contrasts, by_name
from torch_bttda.interpret.curves import BlockCurves
from torch_bttda.interpret.patterns import Patterns

with needs_extra("mne"):
    import matplotlib.pyplot as plt
    import mne
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

__all__ = ["plot_block_curves", "plot_contrasts", "plot_patterns"]

_DISPLAY_UNITS = {"V": ("µV", 1e6), "T": ("fT", 1e15), "T/m": ("fT/cm", 1e13)}
_SCORES = {"roc_auc": "ROC-AUC"}
_MIN_TOPOMAP_CHANNELS = 5  # a map through fewer electrodes would be mostly invention
_MAX_TICK_LABELS = 16


def plot_contrasts(contrasts: Contrasts, *, max_blocks: int | None = None) -> Figure:
    """Draw the grand-average contrast and each block's, a row each, all on one scale.

    A row shows the scalp at the contrast's peak, and beside it the channels' time courses or the
    peak channel's time-frequency map. With no positions, or fewer than five channels, bars by
    name take the place of the scalp.

    Parameters
    ----------
    contrasts : Contrasts
        Of shape (channels, times) or (channels, frequencies, times), from `class_contrasts`.
    max_blocks : int, optional
        Draw only this many blocks. By default, all.

    Returns
    -------
    matplotlib.figure.Figure
        With one row of two axes for the grand average, and one for each block.
    """
    if not isinstance(contrasts, Contrasts):
        raise TypeError(
            f"contrasts must come from class_contrasts, got {type(contrasts).__name__}."
        )
    shape = contrasts.grand_average.shape
    rule = "(channels, times) or (channels, frequencies, times)"
    require(len(shape) in (2, 3), "The shape of a contrast", rule, shape)
    require(max_blocks is None or is_count(max_blocks), "max_blocks", "at least 1", max_blocks)
    unit, scale = _display_unit(contrasts.unit)
    rows = [(name, scale * values) for name, values in by_name(contrasts).items()]
    rows = rows if max_blocks is None else rows[: 1 + max_blocks]
    limit = max(np.abs(values).max() for _, values in rows) or 1.0
    colours = ScalarMappable(Normalize(-limit, limit), "RdBu_r")
    info = channel_info(contrasts, shape[0])
    # Amplitude, magnitude or power: the values may be any of them.
    quantity = f"Difference ({unit})"

    size = (8.5, 0.8 + 2 * len(rows))
    figure, axes = plt.subplots(
        len(rows), 2, figsize=size, width_ratios=(1, 2.4), squeeze=False, layout="constrained"
    )
    for (name, values), (left, right) in zip(rows, axes, strict=True):
        peak = np.unravel_index(np.abs(values).argmax(), shape)
        channel = info["ch_names"][peak[0]]
        _draw_channels(left, values[:, *peak[1:]], int(peak[0]), info, colours, unit)
        if len(shape) == 2:
            place = _draw_time_courses(right, values, peak, contrasts.times, channel, limit)
            right.set_ylabel(unit, parse_math=False)
            right.set_title(name.capitalize(), loc="left")
        else:
            place = _draw_spectrogram(right, values[peak[0]], peak[1:], contrasts, colours)
            right.set_title(f"{name.capitalize()} at {channel}", loc="left", parse_math=False)
        left.set_title(f"Peak: {place}", size=10)
    axes[-1, 1].set_xlabel(_time_label(contrasts.sfreq))
    bar = figure.colorbar(colours, ax=axes, shrink=min(1, 2 / len(rows)), aspect=30, pad=0.02)
    bar.set_label(quantity, parse_math=False)
    figure.suptitle("Class {} minus class {}".format(*contrasts.classes), parse_math=False)
    return figure


def plot_patterns(patterns: Patterns) -> Figure:
    """Draw a scalp map for each band, on one scale, and above them the waveform.

    Parameters
    ----------
    patterns : Patterns
        From `decoder_patterns`.

    Returns
    -------
    matplotlib.figure.Figure
        With a row for the waveform if there is one, and a row of scalp maps of band power.
    """
    if not isinstance(patterns, Patterns):
        raise TypeError(f"patterns must come from decoder_patterns, got {type(patterns).__name__}.")
    power, waveform = patterns.power, patterns.waveform
    if waveform is not None:
        require(waveform.ndim == 2, "The shape of a pattern", "(channels, times)", waveform.shape)
    info, n_rows = channel_info(patterns, power.shape[1]), (waveform is not None) + (len(power) > 0)
    figure = plt.figure(figsize=(9.5, 0.4 + 2.3 * n_rows), layout="constrained")
    rows = figure.subfigures(n_rows, squeeze=False)[:, 0]
    if waveform is not None:
        unit, scale = _display_unit(patterns.unit)
        values = scale * waveform
        limit = np.abs(values).max() or 1.0
        peak = np.unravel_index(np.abs(values).argmax(), values.shape)
        left, right = rows[0].subplots(1, 2, width_ratios=(1, 2.4))
        colours = ScalarMappable(Normalize(-limit, limit), "RdBu_r")
        _draw_channels(left, values[:, peak[1]], int(peak[0]), info, colours, unit)
        rate = patterns.sfreq
        times = None if rate is None else patterns.tmin + np.arange(values.shape[1]) / rate
        when = _draw_time_courses(right, values, peak, times, info["ch_names"][peak[0]], limit)
        left.set_title(f"Peak: {when}", size=10)
        right.set_xlabel(_time_label(rate))
        right.set_ylabel(unit, parse_math=False)
    if len(power):
        limit = np.abs(power).max() or 1.0
        colours = ScalarMappable(Normalize(-limit, limit), "RdBu_r")
        axes = rows[-1].subplots(1, len(power), squeeze=False)[0]
        for ax, values, band, period in zip(
            axes, power, patterns.bands, patterns.periods, strict=True
        ):
            _draw_channels(ax, values, int(np.abs(values).argmax()), info, colours, "dB")
            ax.set_title("{:g}-{:g} Hz\n{:.3g} to {:.3g} s".format(*band, *period), size=10)
        rows[-1].colorbar(colours, ax=axes, shrink=0.8, label="Power (dB)")
    figure.suptitle("Towards class {}, from class {}".format(*patterns.classes), parse_math=False)
    return figure


def plot_block_curves(curves: BlockCurves, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Draw the held-out score and NMSE against the number of blocks, a line for each `theta`.

    Parameters
    ----------
    curves : BlockCurves
        From `block_curves`.
    axes : two Axes, optional
        For the score and for the NMSE. By default, those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that holds the two axes.
    """
    if not isinstance(curves, BlockCurves):
        raise TypeError(f"curves must come from block_curves, got {type(curves).__name__}.")
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]
    require(np.shape(np.array(axes, object)) == (2,), "axes", "two Axes", axes)
    counts = np.arange(1, curves.scores.shape[1] + 1)
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(curves.thetas)))
    names = _SCORES.get(curves.scoring, curves.scoring), "NMSE"
    for ax, lines, name in zip(axes, (curves.scores, curves.nmse), names, strict=True):
        for theta, line, colour in zip(curves.thetas, lines, colours, strict=True):
            ax.plot(counts, line, "o-", color=colour, markersize=3, label=f"{theta:g}")
        ax.set(xlabel="Number of blocks", ylabel=f"Held-out {name}")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    partial = curves.nmse[curves.thetas < 1]
    if 0 < len(partial) < len(curves.nmse):
        # Full rank leaves nothing, and its line at 0 would squeeze the others together.
        margin = 0.05 * np.ptp(partial) + 1e-4
        axes[1].set_ylim(partial.min() - margin, partial.max() + margin)
        axes[1].set_title("At theta 1 the NMSE is 0", size=9)
    axes[1].legend(title="theta", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    return figure


def _draw_channels(
    ax: Axes, values: np.ndarray, peak: int, info: Any, colours: ScalarMappable, unit: str
) -> None:
    """Draw one value for each channel: on the scalp if that can be done, or else by name."""
    limits = colours.get_clim()
    is_one_kind = set(info.get_channel_types()) in ({"eeg"}, {"mag"})
    if is_one_kind and len(values) >= _MIN_TOPOMAP_CHANNELS and has_positions(info):
        mne.viz.plot_topomap(
            values,
            info,
            axes=ax,
            cmap=colours.get_cmap(),
            vlim=limits,
            contours=0,
            mask=np.arange(len(values)) == peak,
            show=False,
        )
        return
    places = np.arange(len(values))
    ax.barh(places, values, color=colours.to_rgba(values), edgecolor="0.3", linewidth=0.4)
    ax.axvline(0, color="0.3", linewidth=0.6)
    step = -(-len(values) // _MAX_TICK_LABELS)
    named = places[peak % step :: step]
    ax.set_yticks(named, [info["ch_names"][n] for n in named], size=7, parse_math=False)
    ax.set(xlim=np.multiply(1.05, limits), ylim=(len(values) - 0.4, -0.6))
    ax.set_xlabel(unit, parse_math=False)


def _draw_time_courses(
    ax: Axes, values: np.ndarray, peak: Any, times: np.ndarray | None, channel: str, limit: float
) -> str:
    """Draw every channel's time course. Returns the peak's time in words."""
    times, when = _time_axis(times, values.shape[-1], peak[1])
    others = ax.plot(times, np.delete(values, peak[0], 0).T, color="0.7", linewidth=0.7)
    lines = ax.plot(times, values[peak[0]], color="k", linewidth=1.6) + others[:1]
    ax.axhline(0, color="0.3", linewidth=0.6)
    ax.axvline(times[peak[1]], color="0.3", linewidth=0.8, linestyle=":")
    ax.set_ylim(-1.1 * limit, 1.1 * limit)
    ax.margins(x=0)
    names = [channel, "others"][: len(lines)]
    legend = ax.legend(
        lines, names, loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False
    )
    legend.get_texts()[0].set_parse_math(False)
    return when


def _draw_spectrogram(
    ax: Axes, values: np.ndarray, peak: Any, contrasts: Contrasts, colours: ScalarMappable
) -> str:
    """Draw one channel's time-frequency map. Returns the peak's place in words."""
    times, when = _time_axis(contrasts.times, values.shape[-1], peak[1])
    freqs = np.arange(len(values)) if contrasts.freqs is None else contrasts.freqs
    # A row for each frequency suits any spacing and order.
    rows = np.arange(len(freqs))
    low, high = colours.get_clim()
    ax.pcolormesh(times, rows, values, cmap=colours.cmap, vmin=low, vmax=high, rasterized=True)
    ax.plot(times[peak[1]], peak[0], "o", color="w", markeredgecolor="k", markersize=5)
    ticks = rows[:: -(-len(rows) // 5)]
    ax.set_yticks(ticks, [f"{freq:.3g}" for freq in freqs[ticks]])
    if contrasts.freqs is None:
        ax.set_ylabel("Index in mode 1")
        return f"index {peak[0]}, {when}"
    ax.set_ylabel("Frequency (Hz)")
    return f"{freqs[peak[0]]:.3g} Hz, {when}"


def _display_unit(unit: str | None) -> tuple[str, float]:
    """Return the unit to show, and the factor that converts to it."""
    return _DISPLAY_UNITS.get(unit or "", (unit or "arbitrary units", 1.0))


def _time_label(sfreq: float | None) -> str:
    """Without a rate, nothing says that the last mode is time."""
    return "Index in the last mode" if sfreq is None else "Time (s)"


def _time_axis(times: np.ndarray | None, n_times: int, peak: int) -> tuple[np.ndarray, str]:
    """Return the horizontal axis, in seconds or else as indices, and the peak's label."""
    if times is None:
        return np.arange(n_times), f"index {peak}"
    return times, f"{times[peak]:.2f} s"
