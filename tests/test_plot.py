import io
import re

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from matplotlib.text import Text
from torch import nn

from torch_bttda import BTTDAClassifier, BTTDALayer, SourcePower, fit_layers, simulate
from torch_bttda.interpret import (
    BlockCurves,
    Contrasts,
    Patterns,
    class_contrasts,
    decoder_patterns,
)
from torch_bttda.plot import plot_block_curves, plot_contrasts, plot_patterns

NAMES = ["C3", "C4", "Cz", "Pz", "Fz", "Oz"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def spike(shape, place, **axes):
    values = np.zeros(shape)
    values[place] = -4.0
    blocks = np.stack([values / 2, values / 4])
    return Contrasts(blocks=blocks, grand_average=values, **{"classes": ("a", "b"), **axes})


def rendered(figure):
    figure.savefig(io.BytesIO(), dpi=30)
    return figure.axes


def test_scalp_maps_and_courses_show_the_peak_on_one_centred_scale():
    contrasts = spike((6, 10), (3, 4), ch_names=NAMES, sfreq=10, tmin=-0.1, unit="µV")
    *rows, bar = rendered(plot_contrasts(contrasts))
    assert [ax.images[0].get_clim() for ax in rows[::2]] == [(-4, 4)] * 3
    assert rows[0].get_title() == "Peak: 0.30 s" and rows[-1].get_xlabel() == "Time (s)"
    assert [ax.get_title("left") for ax in rows[1::2]] == ["Grand average", "Block 1", "Block 2"]
    assert rows[3].get_legend().get_texts()[0].get_text() == "Pz"
    np.testing.assert_array_equal(rows[3].lines[5].get_ydata(), contrasts.blocks[0, 3])
    assert "µV" in bar.get_ylabel()
    assert len(plot_contrasts(contrasts, max_blocks=1).axes) == 5


@pytest.mark.parametrize("waveform", [None, np.outer(np.arange(6), np.arange(10) == 4) * 1e-6])
def test_patterns_have_a_map_for_each_band_on_one_scale(waveform):
    maps = {"power": np.eye(6)[:2] * [[-2], [1]], "bands": [(8, 11), (6, 38)]}
    axes = {"periods": [(0.5, 3), (0, 0.5)], "sfreq": 10, "ch_names": NAMES, "unit": "V"}
    patterns = Patterns(waveform=waveform, classes=(1, 0), **maps, **axes)
    *above, first, second, _ = rendered(plot_patterns(patterns))
    assert [ax.images[0].get_clim() for ax in (first, second)] == [(-2, 2)] * 2
    assert second.get_title() == "6-38 Hz\n0 to 0.5 s"
    assert len(above) == (0 if waveform is None else 2)
    if above:
        assert above[0].get_title() == "Peak: 0.40 s" and above[1].get_ylabel() == "µV"
        assert above[0].images[0].get_clim() == pytest.approx((-5, 5))
    with pytest.raises(TypeError, match="decoder_patterns"):
        plot_patterns(patterns.power)


def test_time_frequency_maps():
    axes = {"ch_names": NAMES, "sfreq": 4, "freqs": np.array([8, 12, 20])}
    scalp, spectrogram, *_ = rendered(plot_contrasts(spike((6, 3, 8), (1, 2, 6), **axes)))
    assert scalp.get_title() == "Peak: 20 Hz, 1.50 s"
    assert spectrogram.get_title("left") == "Grand average at C4"
    (mesh,) = spectrogram.collections
    assert mesh.get_clim() == (-4, 4) and mesh.get_array()[2, 6] == -4


@pytest.mark.parametrize("names", [None, NAMES[:3], ["only"], [f"$\\bad{n}$" for n in range(6)]])
def test_without_positions_channels_are_drawn_by_name(names):
    labels = names or list("012345")
    text = {"classes": ("$\\x$", "$\\y$"), "unit": "$\\z$"}
    bars, *_ = rendered(plot_contrasts(spike((len(labels), 5), (0, 2), ch_names=names, **text)))
    assert [label.get_text() for label in bars.get_yticklabels()] == labels
    assert bars.patches[0].get_width() == -4


def test_epochs_in_volts_are_drawn_in_microvolts():
    data = simulate.erp(120, 6, 24)
    info = mne.create_info(data.ch_names, data.sfreq, "eeg")
    epochs = mne.EpochsArray(1e-6 * data.X, info, verbose="error")
    contrasts = class_contrasts(BTTDAClassifier(1).fit(epochs, data.y), epochs, data.y)
    scalp, courses, *_ = rendered(plot_contrasts(contrasts))
    assert courses.get_ylabel() == "µV" and 5 < scalp.images[0].get_clim()[1] < 30


def test_block_curves_have_a_line_for_each_theta():
    scores, nmse = np.array([[0.7, 0.8], [0.75, 0.75]]), np.array([[0.95, 0.9], [0, 0]])
    curves = BlockCurves(thetas=np.array([0, 1]), scores=scores, nmse=nmse, scoring="roc_auc")
    figure, axes = plt.subplots(1, 2)
    assert plot_block_curves(curves, axes=axes) is figure
    for ax, expected in zip(rendered(plot_block_curves(curves)), (scores, nmse), strict=True):
        np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], expected)
    assert axes[0].get_ylabel() == "Held-out ROC-AUC" and axes[1].get_ylim()[0] > 0.8
    with pytest.raises(ValueError, match="two Axes"):
        plot_block_curves(curves, axes=axes[0])


def test_refusals():
    with pytest.raises(TypeError, match="class_contrasts"):
        plot_contrasts(BTTDAClassifier())
    with pytest.raises(ValueError, match=r"\(channels, times\)"):
        plot_contrasts(spike((6,), 0))


def test_few_channels_are_mapped_over_the_whole_head_as_mne_does():
    contrasts = spike((6, 10), (3, 4), ch_names=NAMES, sfreq=10)
    evoked = contrasts.to_mne()["grand average"]
    expected, _ = mne.viz.plot_topomap(evoked.data[:, 4], evoked.info, show=False)
    found = plot_contrasts(contrasts).axes[0].images[0].get_array()
    np.testing.assert_allclose(found.filled(np.nan), expected.get_array().filled(np.nan))


def test_axes_of_unknown_meaning_get_neutral_labels():
    data = simulate.motor_imagery(40, 6, 256)
    model = fit_layers(nn.Sequential(SourcePower(data.sfreq), BTTDALayer(1)), data.X, data.y)
    contrasts = class_contrasts(model, data.X, data.y, sfreq=data.sfreq, ch_names=data.ch_names)
    linear = nn.Sequential(nn.Flatten(), nn.Linear(6 * 256, 2))
    for figure in (plot_contrasts(contrasts), plot_patterns(decoder_patterns(linear, data.X))):
        texts = " ".join(text.get_text() for text in figure.findobj(Text)).lower()
        assert "index in the last mode" in texts
        assert not re.search("freq|hz|time|sample|channel|amplitude|magnitude|c3", texts)
