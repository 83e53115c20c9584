"""EEGLAB epochs with several events each."""

import numpy as np
import pytest
from scipy.io import savemat

from torch_bttda import read_recording

X = np.random.default_rng(0).normal(size=(6, 2, 20))
TYPES = ["standard", "target"] * 3
EMPTY = np.empty(0)


def event(kind, milliseconds, side=EMPTY, correct=EMPTY):
    return {"type": kind, "latency": milliseconds, "side": side, "correct": correct}


def oddball():
    """The press after an earlier trial may precede the stimulus."""
    return [
        [event("press", -40.0)] * (n in (2, 3))
        + [event(kind, 0.0, side=n // 3)]
        + [event("press", 100.0, correct=float(n < 4))] * (n > 0)
        for n, kind in enumerate(TYPES)
    ]


def save(path, epochs, *, with_epoch_table=True, nested=True):
    fields, table, rows = list(epochs[0][0]), [], []
    for n, events in enumerate(epochs):
        cells = [np.fromiter((e[field] for e in events), object) for field in fields]
        rows.append((len(table) + 1.0 + np.arange(len(events)), *cells))
        for e in events:
            table.append((*{**e, "latency": 20 * n + 6 + e["latency"] / 10}.values(), n + 1.0))
    eeg = {"data": X.transpose(1, 2, 0), "nbchan": 2.0, "pnts": 20.0, "trials": 6.0}
    eeg |= {"srate": 100.0, "xmin": -0.05, "xmax": 0.14}
    eeg["chanlocs"] = np.array([("Cz",), ("Pz",)], [("labels", object)])
    eeg["event"] = np.array(table, [(field, object) for field in (*fields, "epoch")])
    if with_epoch_table:
        eeg["epoch"] = np.array(rows, [(f"event{field}", object) for field in ("", *fields)])
    savemat(path, {"EEG": eeg} if nested else eeg, appendmat=False)
    return path


@pytest.mark.parametrize("form", [{}, {"with_epoch_table": False}, {"nested": False}])
def test_labels_are_those_of_the_event_at_time_zero(tmp_path, form):
    path = save(tmp_path / "a.set", oddball(), **form)
    recording = read_recording(path, groups_key="side")
    np.testing.assert_allclose(recording.X, 1e-6 * X)
    assert (recording.y.tolist(), recording.groups.tolist()) == (TYPES, [0, 0, 0, 1, 1, 1])
    assert read_recording(path, y_key="eventside").y.tolist() == [0, 0, 0, 1, 1, 1]
    with pytest.raises(ValueError, match=r"no field 'hand', only .*'side'"):
        read_recording(path, y_key="hand")


def test_a_field_of_the_response(tmp_path):
    epochs = oddball()
    with pytest.raises(ValueError, match=r"'correct'.*trial 0 is missing"):
        read_recording(save(tmp_path / "a.set", epochs), y_key="correct")
    epochs[0].append(event("press", 90.0, correct=0.0))
    recording = read_recording(save(tmp_path / "a.set", epochs), y_key="correct")
    assert recording.y.tolist() == [0, 1, 1, 1, 0, 0]
    epochs[0].append(event("press", 120.0, correct=1.0))
    with pytest.raises(ValueError, match=r"trial 0 have \[0.0, 1.0\]"):
        read_recording(save(tmp_path / "a.set", epochs), y_key="correct")


def test_types_that_are_numbers(tmp_path):
    epochs = [[event(1 + n % 2, 0.0), event(99, 50.0)][: 1 + n // 3] for n in range(6)]
    assert read_recording(save(tmp_path / "a.set", epochs)).y.tolist() == ["1", "2"] * 3


def test_an_epoch_without_its_own_event_is_named(tmp_path):
    epochs = oddball()
    del epochs[4][0]
    with pytest.warns(UserWarning, match="no event at time 0, first trial 4"):
        read_recording(save(tmp_path / "a.set", epochs))
