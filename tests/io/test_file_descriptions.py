"""What a file says about its trials is used, and what it leaves open is not guessed silently."""

import mne
import numpy as np
import pytest
from scipy.io import savemat

from torch_bttda import read_recording
from torch_bttda.lightning import TrialsDataModule

mne.set_log_level("error")
X, Y = np.random.default_rng(0).normal(size=(30, 4, 20)), 1 + np.arange(30) % 2
TIMES = np.arange(20) / 50


def fieldtrip(path, starts, trialinfo=Y, **fields):
    cells = np.empty((2, 1, len(X)), object)
    for k, start in enumerate(np.broadcast_to(starts, len(X))):
        cells[0, 0, k], cells[1, 0, k] = X[k], start + TIMES[None]
    savemat(path, {"ft": {"trial": cells[0], "time": cells[1], "trialinfo": trialinfo, **fields}})
    return path


@pytest.mark.parametrize("fields", [{"fsample": 50.0}, {}])
def test_fieldtrips_times_give_the_window_and_the_rate(tmp_path, fields):
    found = read_recording(fieldtrip(tmp_path / "a.mat", -0.1, **fields))
    assert (found.tmin, found.sfreq) == pytest.approx((-0.1, 50))
    with pytest.warns(UserWarning, match="start anywhere from 0 to 0.29"):
        assert read_recording(fieldtrip(tmp_path / "a.mat", np.arange(30) / 100)).tmin is None


def test_the_frequencies_of_a_file_are_compared(tmp_path):
    for name, freqs in (("a", [8, 12]), ("b", [8, 16])):
        np.savez(tmp_path / name, X=freqs[1] * X.reshape(30, 4, 2, 10), y=Y, freqs=freqs)
    assert read_recording(tmp_path / "a.npz").freqs == [8, 12]
    with pytest.raises(ValueError, match=r"b\.npz.*fitted frequencies"):
        TrialsDataModule(path=tmp_path).train_dataloader()


def test_a_column_of_a_table_can_be_chosen(tmp_path):
    table = np.c_[np.linspace(0.2, 0.9, 30), Y, np.arange(30) // 10]
    for stored in (table, table.T):
        path = fieldtrip(tmp_path / "a.mat", 0.0, stored)
        found = read_recording(path, y_key="ft.trialinfo[1]", groups_key="ft.trialinfo[-1]")
        np.testing.assert_array_equal([found.y, found.groups], table.T[1:])
    for key in ("ft.trialinfo", "ft.trialinfo[3]"):
        with pytest.raises(ValueError, match=r"y_key='ft.trialinfo\[0\]' to 'ft.trialinfo\[2\]'"):
            read_recording(path, y_key=key)
    np.savez(tmp_path / "b.npz", X=X, y=np.eye(2)[Y - 1].T)
    np.testing.assert_array_equal(read_recording(tmp_path / "b.npz").y, Y - 1)


@pytest.mark.parametrize("name", ["ch_types", "bads", "channel_kind"])
def test_a_vector_about_the_channels_is_never_taken_for_labels(tmp_path, name):
    np.savez(path := tmp_path / "a.npz", X=X, **{name: [0, 0, 0, 1]})
    np.testing.assert_array_equal(read_recording(path, labelled=False).X, X)
    with pytest.raises(ValueError, match="set y_key"):
        read_recording(path)


def test_an_axis_that_only_an_unknown_vector_suggests_is_announced(tmp_path):
    np.savez(path := tmp_path / "a.npz", X=X, kinds=list("aaab"))
    with pytest.warns(UserWarning, match="'kinds'.*on axis 0: set trial_axis"):
        assert read_recording(path, labelled=False).X.shape == X.shape
    np.savez(path, X=X.transpose(1, 2, 0), kinds=Y)
    with pytest.warns(UserWarning, match="on axis 2"):
        np.testing.assert_array_equal(read_recording(path).X, X)
    np.savez(path, X=X.transpose(1, 2, 0), labels=Y)
    np.testing.assert_array_equal(read_recording(path, labelled=False).X, X)


def test_continuous_data_and_averages_in_a_folder_are_passed_over(tmp_path):
    info = mne.create_info(["C3", "Cz", "C4", "Pz"], 50.0, "eeg")
    epochs = mne.EpochsArray(X, info, np.c_[30 * np.arange(30), 0 * Y, Y])
    epochs.save(tmp_path / "first-epo.fif")
    (tmp_path / "first-epo.fif").rename(tmp_path / "cut.fif")
    epochs[:20].export(tmp_path / "cut.set")
    epochs.average().save(tmp_path / "mean-ave.fif")
    raw = mne.io.RawArray(np.hstack(X), info)
    raw.save(tmp_path / "raw.fif")
    raw.export(tmp_path / "whole.set")
    assert list(TrialsDataModule(path=tmp_path).files_.values()) == [30, 20]
    (tmp_path / "damaged.fif").write_bytes(b"FIF")
    with pytest.raises(ValueError, match=r"damaged\.fif' cannot be read"):
        TrialsDataModule(path=tmp_path).setup("fit")


@pytest.mark.parametrize(
    "held", [{"X": np.where(X > 3, np.nan, X)}, {"y": Y + 0.5}, {"X": X.astype(complex)}]
)
def test_every_error_about_a_file_names_it(tmp_path, held):
    np.savez(tmp_path / "day2.npz", **{"X": X, "y": Y} | held)
    with pytest.raises(ValueError, match=r"day2\.npz"):
        read_recording(tmp_path / "day2.npz")
