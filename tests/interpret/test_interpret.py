import inspect

import mne
import numpy as np
import pytest
import torch
from lazy_device import start_lazy_backend
from processes import run_in_new_process
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import nn

from torch_bttda import (
    BTTDA,
    BTTDAClassifier,
    BTTDAClassifierCV,
    BTTDALayer,
    HODALayer,
    LDAHead,
    Morlet,
    MorletTransformer,
    Standardize,
    fit_layers,
    interpret,
    plot,
    simulate,
)
from torch_bttda.interpret import block_curves, class_contrasts


def difference(X, y, first=1, second=0):
    return X[y == first].mean(0) - X[y == second].mean(0)


def as_epochs(data, tmin=0.0):
    info = mne.create_info(data.ch_names, data.sfreq, "eeg")
    numbers = np.unique(data.y, return_inverse=True)[1]
    events = np.c_[np.arange(len(numbers)), 0 * numbers, numbers]
    return mne.EpochsArray(1e-6 * data.X, info, events, tmin, verbose="error")


def test_signatures():
    def names(function):
        parameters = inspect.signature(function).parameters.values()
        return " ".join(f"{'*' * (p.kind == p.KEYWORD_ONLY)}{p.name}" for p in parameters)

    public = {n: names(getattr(m, n)) for m in (interpret, plot) for n in m.__all__}
    assert public == {
        "BlockCurves": "*thetas *scores *nmse *scoring",
        "Contrasts": "*blocks *grand_average *classes *ch_names *sfreq *tmin *freqs *unit *info",
        "Patterns": "*power *bands *periods *waveform *classes *sfreq *ch_names *tmin *unit *info",
        "decoder_patterns": "decoder X *classes *sfreq *tmin *ch_names *unit *groups *group_key",
        "plot_patterns": "patterns",
        "block_curves": "search X y groups",
        "class_contrasts": "model X y *classes *sfreq *tmin *ch_names *freqs *unit *groups",
        "plot_block_curves": "curves *axes",
        "plot_contrasts": "contrasts *max_blocks",
    }


def test_contrasts_need_neither_mne_nor_matplotlib():
    code = """
import sys
sys.modules.update(mne=None, matplotlib=None)
from torch_bttda import HODA, simulate
from torch_bttda.interpret import class_contrasts
data = simulate.erp(60, 3, 8)
class_contrasts(HODA().fit(data.X, data.y), data.X, data.y, sfreq=48).to_mne()
"""
    with pytest.raises(ImportError, match=r'pip install "torch-bttda\[mne\]"') as error:
        run_in_new_process(code)
    assert "in to_mne" in str(error.value.__cause__)  # the other process's traceback


def test_planted_waves_come_back_at_their_place_time_and_sign():
    data = simulate.erp(1500, amplitude=15.0)
    model = BTTDAClassifier(2, theta=0, toeplitz=(-1,)).fit(data.X, data.y)
    contrasts = class_contrasts(model, data.X, data.y, sfreq=data.sfreq, ch_names=data.ch_names)
    found = {}
    for block in contrasts.blocks:
        channel, time = np.unravel_index(np.abs(block).argmax(), block.shape)
        found[np.sign(block[channel, time])] = data.ch_names[channel], contrasts.times[time]
    assert found[1] == ("Pz", pytest.approx(0.38, abs=0.03))
    assert found[-1][0] in ("PO7", "PO8") and found[-1][1] == pytest.approx(0.2, abs=0.03)
    planted = data.patterns.T @ data.courses
    assert np.linalg.norm(contrasts.blocks.sum(0) - planted) < 0.3 * np.linalg.norm(planted)


def test_planted_desynchronisation_comes_back():
    data = simulate.motor_imagery(200, 5, 256, depth=0.8, n_classes=3)
    model = make_pipeline(MorletTransformer(data.sfreq), BTTDAClassifier(3, theta=0))
    model.fit(data.X, data.y)
    contrasts = class_contrasts(model, data.X, data.y, classes=("right_hand", "left_hand"))
    total = contrasts.blocks.sum(0)
    for extreme, name in ((total.argmin(), "C3"), (total.argmax(), "C4")):
        channel, frequency, time = np.unravel_index(extreme, total.shape)
        assert data.ch_names[channel] == name
        assert contrasts.freqs[frequency] == pytest.approx(11, abs=1.5)
        assert contrasts.times[time] > 0.5
    magnitudes = Morlet(data.sfreq)(data.X).numpy()
    expected = difference(magnitudes, data.y, "right_hand", "left_hand")
    np.testing.assert_allclose(contrasts.grand_average, expected, atol=1e-9)
    with pytest.raises(ValueError, match="classes must be two of.*'feet'"):
        class_contrasts(model, data.X, data.y)


def test_each_block_follows_the_papers_formula(erp):
    layer = BTTDALayer(3, ranks=2).fit(erp.X, erp.y)
    contrasts = class_contrasts(layer, erp.X, erp.y, classes=(0, 1))
    for found, G, block in zip(contrasts.blocks, layer.cores(erp.X), layer.blocks, strict=True):
        space, time = (A.numpy() for A in block.patterns)
        np.testing.assert_allclose(found, space @ difference(G.numpy(), erp.y, 0, 1) @ time.T)


def test_a_full_rank_block_is_the_grand_average_in_the_datas_units(erp):
    X = erp.X * np.geomspace(1e-3, 1e3, 6)[:, None] + 5
    model = fit_layers(nn.Sequential(Standardize(), HODALayer(theta=1), LDAHead()), X, erp.y)
    contrasts = class_contrasts(model, X, erp.y)
    assert contrasts.classes == (1, 0) and contrasts.times is None
    np.testing.assert_allclose(contrasts.grand_average, difference(X, erp.y), rtol=1e-6)
    np.testing.assert_allclose(contrasts.blocks[0], difference(X, erp.y), rtol=1e-5)


def test_every_kind_of_model_gives_the_same(erp):
    class Wrapped(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale, self.drop, self.layer = Standardize(), nn.Dropout(), BTTDALayer(2)

        def forward(self, X):
            return self.layer(self.drop(self.scale(X))).relu()

    expected = class_contrasts(BTTDAClassifier(2).fit(erp.X, erp.y), erp.X, erp.y).blocks
    wrapped = fit_layers(Wrapped(), erp.X, erp.y)
    np.testing.assert_allclose(class_contrasts(wrapped, erp.X, erp.y).blocks, expected, atol=1e-8)
    assert wrapped.training
    pipeline = make_pipeline(BTTDA(2), LinearDiscriminantAnalysis()).fit(erp.X, erp.y)
    np.testing.assert_allclose(
        class_contrasts(pipeline, erp.X, erp.y).blocks,
        class_contrasts(BTTDALayer(2).fit(erp.X, erp.y), erp.X, erp.y).blocks,
    )


def test_a_model_on_another_device(erp):
    start_lazy_backend()
    model = fit_layers(nn.Sequential(Standardize(), BTTDALayer(2)), erp.X, erp.y)
    expected = class_contrasts(model, erp.X, erp.y).blocks
    found = class_contrasts(model.to("lazy"), erp.X, erp.y).blocks
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_axes_are_not_named_behind_an_unknown_module(erp):
    model = fit_layers(nn.Sequential(nn.Conv1d(6, 6, 3), BTTDALayer(1)), erp.X, erp.y)
    contrasts = class_contrasts(model, erp.X, erp.y, ch_names=erp.ch_names, sfreq=48)
    assert contrasts.blocks.shape == (1, 6, 22)
    assert contrasts.ch_names is None and contrasts.times is None


def test_evoked_objects_equal_mnes_own_difference(erp):
    epochs = as_epochs(erp, tmin=-0.125)
    epochs.info["bads"] = ["Fz"]
    model = BTTDAClassifier(2).fit(epochs)
    evokeds = class_contrasts(model, epochs.copy().reorder_channels(erp.ch_names[::-1])).to_mne()
    expected = mne.combine_evoked([epochs["1"].average(), epochs["0"].average()], [1, -1])
    expected.drop_channels("Fz")
    assert list(evokeds) == ["grand average", "block 1", "block 2"]
    found = evokeds["grand average"]
    assert found.ch_names == expected.ch_names and found.get_montage() is not None
    np.testing.assert_allclose(found.times, expected.times)
    np.testing.assert_allclose(found.data, expected.data, atol=1e-15)
    assert epochs.get_montage() is None


def test_microvolts_become_volts_and_magnitudes_an_average_tfr():
    data = simulate.motor_imagery(30, 3, 128)
    epochs = as_epochs(data)
    model = fit_layers(nn.Sequential(Morlet(128), Standardize(), HODALayer()), data.X, data.y)
    of_arrays = class_contrasts(model, data.X, data.y, unit="µV").to_mne()["grand average"]
    of_epochs = class_contrasts(model, epochs).to_mne()["grand average"]
    assert isinstance(of_epochs, mne.time_frequency.AverageTFR) and of_epochs.info["sfreq"] == 32
    np.testing.assert_allclose(of_epochs.freqs, np.geomspace(8, 32, 17))
    np.testing.assert_allclose(of_epochs.times, np.arange(32) / 32)
    np.testing.assert_allclose(of_arrays.data, of_epochs.data, atol=1e-15)


def test_refusals(erp):
    layer = HODALayer().fit(erp.X, erp.y)
    for options, message in [
        ({"classes": (1, 7)}, "two of the trials' labels"),
        ({"classes": (1, 1)}, "two of the trials' labels"),
        ({"ch_names": ["Cz"]}, "6 names"),
        ({"freqs": [10]}, "freqs must be"),
        ({"sfreq": 0}, "sfreq must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            class_contrasts(layer, erp.X, erp.y, **options)
    with pytest.raises(ValueError, match="sfreq=None"):
        class_contrasts(layer, erp.X, erp.y).to_mne()
    with pytest.raises(ValueError, match="swapped"):
        class_contrasts(layer, erp.X.swapaxes(1, 2), erp.y)
    with pytest.raises(ValueError, match="holds 0"):
        class_contrasts(nn.Flatten(), erp.X, erp.y)
    with pytest.raises(TypeError, match="FunctionTransformer"):
        class_contrasts(make_pipeline(FunctionTransformer(), BTTDA()), erp.X, erp.y)
    for unfitted in (BTTDA(), BTTDALayer()):
        with pytest.raises(NotFittedError):
            class_contrasts(unfitted, erp.X, erp.y)


def test_curves_equal_a_plain_cross_validation(erp):
    search = BTTDAClassifierCV(thetas=(1, 0.3), max_blocks=2, cv=3)
    curves = block_curves(search, erp.X, erp.y)
    scores, errors = [], []
    for train, test in StratifiedKFold(3).split(erp.X, erp.y):
        model = BTTDAClassifier(2, theta=0.3).fit(erp.X[train], erp.y[train])
        scores.append(roc_auc_score(erp.y[test], model.decision_function(erp.X[test])))
        Z = model.module_[0](torch.from_numpy(erp.X[test]))
        errors.append(float((Z - model.module_[1].reconstruct(Z)).norm() / Z.norm()) ** 2)
    assert curves.thetas.tolist() == [0.3, 1] and curves.scoring == "roc_auc"
    assert curves.scores[0, 1] == pytest.approx(np.mean(scores), abs=1e-3)
    assert curves.nmse[0, 1] == pytest.approx(np.mean(errors), abs=1e-3)
    np.testing.assert_allclose(curves.nmse[1], 0, atol=1e-12)
    assert not hasattr(search, "module_")
