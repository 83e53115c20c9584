"""The simulated recordings hold what they say."""

import mne
import numpy as np
import pytest
from scipy import signal

from torch_bttda import simulate


@pytest.mark.parametrize("make", [simulate.erp, simulate.motor_imagery])
@pytest.mark.parametrize("shape", [(12, 1, 1), (12, 3, 7), (12, 40, 64)])
def test_shapes_and_seeds(make, shape):
    data = make(*shape, seed=1)
    assert data.X.shape == shape and data.y.shape == (12,) and np.isfinite(data.X).all()
    assert len(set(data.ch_names)) == shape[1]
    assert (data.patterns.T @ data.courses).shape == shape[1:]
    np.testing.assert_array_equal(data.X, make(*shape, seed=1).X)
    assert not np.allclose(data.X, make(*shape, seed=2).X)


def test_channel_names_are_those_of_the_10_20_system():
    montage = mne.channels.make_standard_montage("biosemi64")
    assert set(simulate.erp(2, 32).ch_names) <= set(montage.ch_names)


def test_targets_differ_by_the_planted_sources():
    data = simulate.erp(4000, 8, target_share=0.25)
    assert data.y.sum() == 1000
    contrast = data.X[data.y == 1].mean(0) - data.X[data.y == 0].mean(0)
    np.testing.assert_allclose(contrast, data.patterns.T @ data.courses, atol=1.6)
    channel, sample = np.unravel_index(contrast.argmax(), contrast.shape)
    assert data.ch_names[channel] == "Pz" and abs(sample / data.sfreq - 0.38) < 0.05


def test_noise_is_correlated_over_space_and_time():
    X = simulate.erp(1000, 4, amplitude=0.0).X
    assert X.std() == pytest.approx(10, rel=0.05)
    C3, C4, Cz = (X[:, channel].ravel() for channel in range(3))
    assert np.corrcoef(C3, Cz)[0, 1] > np.corrcoef(C3, C4)[0, 1] > 0.1
    assert np.corrcoef(X[..., 1:].ravel(), X[..., :-1].ravel())[0, 1] > 0.3


def test_imagery_weakens_the_rhythm_over_the_limbs_cortex():
    data = simulate.motor_imagery(150, n_classes=3)
    frequencies, power = signal.welch(data.X[..., 128:], data.sfreq, nperseg=128)
    rhythm = power[..., (frequencies >= 10) & (frequencies <= 12)].mean(-1)
    names = ["right_hand", "left_hand", "feet"]
    by_class = np.stack([rhythm[data.y == name].mean(0) for name in names])
    assert data.ch_names[:3] == ["C3", "C4", "Cz"]
    assert by_class[:, :3].argmin(0).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (simulate.motor_imagery, "n_classes", 4),
        (simulate.motor_imagery, "depth", 2),
        (simulate.motor_imagery, "sfreq", 0),
        (simulate.erp, "target_share", 17),
        (simulate.erp, "n_channels", 0),
        (simulate.erp, "n_times", 2.5),
    ],
)
def test_bad_settings_are_named(make, name, value):
    with pytest.raises(ValueError, match=f"{name} must be .*, got {value}"):
        make(**{name: value})
