"""Recordings and text in files, written by the tools that users have."""

import codecs
import sys
from pathlib import Path

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from recordings import as_epochs

from torch_bttda import simulate
from torch_bttda.checks import needs_extra
from torch_bttda.io.files import read_recording, read_text

mne.set_log_level("error")
DATA = simulate.erp(30, 4, 12, target_share=0.5)
X, Y = DATA.X, DATA.y
NAMES = np.array(["standard", "target"])[Y]


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "mes données [1]").mkdir()
    return folder


def save(path, **variables):
    if path.suffix == ".npz":
        np.savez(path, **variables)
    else:
        scipy.io.savemat(path, variables)
    return path


def save_epochs(path):
    epochs = as_epochs(X, Y, tmin=-0.125).drop_channels(["STI", "broken", "EOG"])
    if path.suffix == ".set":
        epochs.export(path)
    else:
        epochs.save(path)
    return path


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "variables",
    [
        {"X": X, "y": Y},
        {"eeg": X, "codes": Y[:, None], "onsets": np.arange(30), "times": np.arange(12)},
        {"X": np.moveaxis(X, 0, -1), "y": Y.astype(float)},
        {"X": X.astype(">f8"), "y": Y == 1},
    ],
)
def test_arrays_are_found_where_the_file_is_clear(folder, suffix, variables):
    path = save(folder / f"é 1{suffix}", **variables, sfreq=48, ch_names=DATA.ch_names)
    recording = read_recording(str(path))
    np.testing.assert_array_equal(recording.X, X)
    np.testing.assert_array_equal(recording.y, Y)
    assert (recording.sfreq, recording.ch_names) == (48, DATA.ch_names)


@pytest.mark.parametrize("labels", [NAMES, NAMES.astype(object)], ids=["char matrix", "cell array"])
def test_matlab_structs_and_text_labels(folder, labels):
    struct = {"trials": X.T, "labels": labels, "run": np.arange(30) // 10, "fs": 48}
    path = save(folder / "a.mat", eeg=struct)
    recording = read_recording(path, y_key="eeg.labels", groups_key="eeg.run", channel_axis=1)
    np.testing.assert_array_equal(recording.X, X)
    assert recording.y.tolist() == NAMES.tolist() and recording.sfreq == 48
    assert recording.groups.tolist() == struct["run"].tolist()


def test_a_matlab_cell_array_of_trials(folder):
    cells = np.fromiter(X, object)
    np.testing.assert_array_equal(read_recording(save(folder / "a.mat", X=cells, y=Y)).X, X)
    cells[7] = X[7, :, 1:]
    with pytest.raises(ValueError, match=r"trial 7 has \(4, 11\)"):
        read_recording(save(folder / "b.mat", X=cells, y=Y))


def test_matlab_version_7_3(folder):
    with h5py.File(folder / "a.mat", "w", userblock_size=512) as file:
        for name, array in {"X": X, "y": Y[:, None].astype(float)}.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    with (folder / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    np.testing.assert_array_equal(read_recording(folder / "a.mat").X, X)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("variables", "message", "option"),
    [
        ({"a": X, "b": -X, "y": Y}, r"set x_key. It holds: a \(30, 4, 12\), b", {"x_key": "a"}),
        ({"X": X, "run": 1 - Y, "code": Y}, r"set y_key.*run \(30,\)", {"y_key": "code"}),
        (
            {"X": np.moveaxis(X[:12], 0, 1), "y": Y[:12]},
            r"axes \[1, 2\]: set trial_axis",
            {"trial_axis": 1},
        ),
        (
            {"X": X.swapaxes(1, 2), "y": Y, "ch_names": DATA.ch_names},
            "set channel_axis",
            {"channel_axis": -1},
        ),
    ],
)
def test_an_ambiguous_file_says_what_settles_it(folder, suffix, variables, message, option):
    path = save(folder / f"a{suffix}", **variables)
    with pytest.raises(ValueError, match=message):
        read_recording(path)
    recording = read_recording(path, **option)
    np.testing.assert_array_equal(recording.X, X[: len(recording.X)])
    np.testing.assert_array_equal(recording.y, Y[: len(recording.X)])


def test_wrong_options_are_named(folder):
    path = save(folder / "a.npz", X=X, y=Y, short=Y[1:])
    for option, message in [
        ({"x_key": "data"}, "no variable 'data'"),
        ({"y_key": "short"}, "29 labels"),
        ({"trial_axis": 3}, "trial_axis"),
        ({"channel_axis": 0}, "channel_axis"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_recording(path, **option)


def test_a_file_without_labels_serves_for_prediction(folder):
    recording = read_recording(save(folder / "a.npz", X=X), labelled=False)
    assert recording.y is None and recording.X.shape == X.shape
    with pytest.raises(ValueError, match="set trial_axis"):
        read_recording(save(folder / "a.mat", X=X), labelled=False)


@pytest.mark.parametrize("name", ["é 1-epo.fif", "a-epo.fif.gz", "é 1.set"])
def test_epochs_files(folder, name):
    recording = read_recording(save_epochs(folder / name))
    np.testing.assert_allclose(recording.X, 1e-6 * X, rtol=1e-5)
    assert recording.y.tolist() == NAMES.tolist()
    assert (recording.sfreq, recording.tmin) == (48, -0.125)
    assert recording.ch_names == ["EEG0", "EEG1", "EEG2", "EEG3"]


def test_labels_and_groups_from_the_metadata_of_epochs(folder):
    epochs = as_epochs(X, Y)
    epochs.metadata = pd.DataFrame({"answer": 1 - Y, "run": np.arange(30) // 10})
    epochs.save(path := folder / "a-epo.fif")
    recording = read_recording(path, y_key="answer", groups_key="run")
    assert recording.X.shape == X.shape and recording.y.tolist() == (1 - Y).tolist()
    assert recording.groups[-1] == 2
    with pytest.raises(ValueError, match=r"no column 'x', only \['answer', 'run'\]"):
        read_recording(path, y_key="x")


@pytest.mark.parametrize("name", ["a_raw.fif", "a.set"])
def test_continuous_recordings_are_refused(folder, name):
    raw = mne.io.RawArray(np.hstack(X), mne.create_info(4, 48.0, "eeg"))
    (raw.export if name.endswith(".set") else raw.save)(folder / name)
    with pytest.raises(ValueError, match="continuous"):
        read_recording(folder / name)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a-epo.fif", "a.set"])
@pytest.mark.parametrize("share", [0, 0.1, 0.7])
def test_a_truncated_file_is_named(folder, name, share):
    path = folder / name
    whole = (
        save(path, X=X, y=Y) if name[-3:] in ("npz", "mat") else save_epochs(path)
    ).read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match=f"{name}' cannot be read.*truncated"):
        read_recording(path)


def test_missing_and_unknown_files(folder):
    with pytest.raises(FileNotFoundError, match=r"a\.npz"):
        read_recording(folder / "a.npz")
    with pytest.raises(ValueError, match=r"must end in .*a\.pkl"):
        read_recording(folder / "a.pkl")


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_data_file_is_never_unpickled(folder):
    objects = np.array([LeavesAMark(folder / "mark")] * 30)
    assert read_recording(save(folder / "a.npz", X=X, y=Y, notes=objects)).X.shape == X.shape
    with pytest.raises(ValueError, match="'y' as pickled objects"):
        read_recording(save(folder / "b.npz", X=X, y=objects))
    objects.dump(folder / "c.npz")
    with pytest.raises(ValueError, match="cannot be read"):
        read_recording(folder / "c.npz")
    assert not (folder / "mark").exists()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        *((b"", name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-32"),
    ],
)
def test_text_from_any_editor(folder, mark, encoding, newline):
    text = "path: données\nseed: 1\n"
    (folder / "a.yaml").write_bytes(mark + text.replace("\n", newline).encode(encoding))
    assert read_text(folder / "a.yaml") == text


def test_text_in_a_legacy_encoding_is_located(folder):
    (folder / "a.yaml").write_bytes("a: 1\nb: é".encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 2 .*Save it as UTF-8"):
        read_text(folder / "a.yaml")


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymatreader", None)
    with pytest.raises(ImportError, match=r'pip install "torch-bttda\[mne\]"'), needs_extra("mne"):
        import pymatreader  # noqa: F401


def test_the_axes_are_described_by_the_struct_that_holds_the_trials(folder):
    names = np.array(["Fz", "Cz", "Pz", "Oz"], object)
    eeg = {"x": X, "Fs": 48, "clab": names, "times": 1000 * (np.arange(12) - 6) / 48}
    path = save(folder / "a.mat", emg={"fs": 1000}, eeg=eeg, y=Y)
    recording = read_recording(path)
    assert (recording.sfreq, recording.tmin, recording.ch_names) == (48, -0.125, list(names))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"sfreq": 48, "srate": 256}, "contradicts itself with {'sfreq': 48.0, 'srate': 256.0}"),
        ({"sfreq": 256, "times": np.arange(12) / 48}, "256 Hz, but times in steps of 0.0208"),
        ({"X": X.swapaxes(1, 2), "times": np.arange(12) / 48}, "12 times, .* set channel_axis"),
        ({"X": X.swapaxes(1, 2), "channels": list("abcd")}, "4 channels .* set channel_axis"),
    ],
)
def test_a_file_that_contradicts_itself_is_named(folder, suffix, variables, message):
    if suffix == ".mat" and "channels" in variables:
        variables = {**variables, "channels": np.array(variables["channels"], object)}
    with pytest.warns(UserWarning, match=message):
        read_recording(save(folder / f"a{suffix}", **{"X": X, "y": Y, **variables}))


def test_options_for_arrays_are_named_if_the_file_holds_epochs(folder):
    with pytest.warns(UserWarning, match=r"\['channel_axis'\] have no effect"):
        read_recording(save_epochs(folder / "a-epo.fif"), channel_axis=2)
