"""Seeded, simulated recordings with known sources, for examples and tests."""

from dataclasses import dataclass

import numpy as np

from torch_bttda.checks import is_count, is_share, require

__all__ = ["Simulation", "erp", "motor_imagery"]

# 10-20 electrodes seen from above: x to the right, y to the front, the head's radius near 1.
# Any leading part of the list covers the motor strip and the midline.
_ELECTRODES = {
    "C3": (-0.4, 0.0), "C4": (0.4, 0.0), "Cz": (0.0, 0.0), "Pz": (0.0, -0.4),
    "Fz": (0.0, 0.4), "Oz": (0.0, -0.8), "PO7": (-0.47, -0.65), "PO8": (0.47, -0.65),
    "P3": (-0.33, -0.42), "P4": (0.33, -0.42), "F3": (-0.33, 0.42), "F4": (0.33, 0.42),
    "T7": (-0.8, 0.0), "T8": (0.8, 0.0), "Fp1": (-0.25, 0.76), "Fp2": (0.25, 0.76),
    "FC1": (-0.19, 0.2), "FC2": (0.19, 0.2), "CP1": (-0.19, -0.2), "CP2": (0.19, -0.2),
    "FC5": (-0.57, 0.22), "FC6": (0.57, 0.22), "CP5": (-0.57, -0.22), "CP6": (0.57, -0.22),
    "F7": (-0.65, 0.47), "F8": (0.65, 0.47), "P7": (-0.65, -0.47), "P8": (0.65, -0.47),
    "O1": (-0.25, -0.76), "O2": (0.25, -0.76), "AFz": (0.0, 0.6), "POz": (0.0, -0.6),
}  # fmt: skip
_MOTOR_SITES = {"right_hand": "C3", "left_hand": "C4", "feet": "Cz"}
_NOISE_MICROVOLTS = 10.0


@dataclass(frozen=True)
class Simulation:
    """A simulated recording, and the sources that were planted in it.

    Attributes
    ----------
    X : ndarray, shape (trials, channels, times)
        In microvolts; the first sample is at time 0.
    y : ndarray, shape (trials,)
        The class labels.
    sfreq : float
        The sampling rate in Hz.
    ch_names : list of str
        10-20 names; channels past the 32nd are numbered.
    patterns : ndarray, shape (sources, channels)
        Each source's scalp map.
    courses : ndarray, shape (sources, times)
        The time courses: each ERP source's waveform in targets, or each rhythm's amplitude during
        its imagery.
    """

    X: np.ndarray
    y: np.ndarray
    sfreq: float
    ch_names: list[str]
    patterns: np.ndarray
    courses: np.ndarray


def erp(
    n_trials: int = 1200,
    n_channels: int = 16,
    n_times: int = 40,
    *,
    sfreq: float = 48.0,
    target_share: float = 1 / 6,
    amplitude: float = 12.0,
    seed: int = 0,
) -> Simulation:
    """Simulate an oddball task in noise that is correlated over space and time.

    Targets (`y` is 1) carry a positive wave at Pz near 380 ms and a negative one at PO7 and PO8
    near 200 ms.

    Parameters
    ----------
    n_trials, n_channels, n_times : int
        The shape of `X`.
    sfreq : float
        The sampling rate in Hz.
    target_share : float in [0, 1]
        The share of the trials that are targets.
    amplitude : float
        The positive wave's peak in microvolts. The noise has a standard deviation of about 10.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    Simulation
        With `X` of shape (n_trials, n_channels, n_times), and the planted sources.
    """
    _check_sizes(sfreq, n_trials=n_trials, n_channels=n_channels, n_times=n_times)
    require(is_share(target_share), "target_share", "in [0, 1]", target_share)
    rng = np.random.default_rng(seed)
    names, positions = _montage(n_channels)
    times = np.arange(n_times) / sfreq
    occipital = _blob(positions, "PO7") + _blob(positions, "PO8")
    patterns = np.stack([_blob(positions, "Pz"), occipital])
    courses = amplitude * np.stack([_bump(times, 0.38, 0.07), -0.7 * _bump(times, 0.2, 0.03)])
    y = rng.permutation(np.arange(n_trials) < round(n_trials * target_share)).astype(np.int64)
    X = _noise(rng, n_trials, positions, n_times, sfreq)
    X[y == 1] += patterns.T @ courses
    return Simulation(X, y, sfreq, names, patterns, courses)


def motor_imagery(
    n_trials: int = 120,
    n_channels: int = 8,
    n_times: int = 384,
    *,
    sfreq: float = 128.0,
    n_classes: int = 2,
    depth: float = 0.4,
    seed: int = 0,
) -> Simulation:
    """Simulate motor imagery: an 11 Hz rhythm fades from 0.5 s on, over the limb's cortex.

    `y` is "right_hand" (source 0, at C3), "left_hand" (source 1, at C4) or, with three classes,
    "feet" (source 2, at Cz).

    Parameters
    ----------
    n_trials, n_channels, n_times : int
        The shape of `X`.
    sfreq : float
        The sampling rate in Hz.
    n_classes : 2 or 3
        The number of imagined movements.
    depth : float in [0, 1]
        The share of its amplitude that a rhythm loses during its imagery.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    Simulation
        With `X` of shape (n_trials, n_channels, n_times), and the planted sources.
    """
    _check_sizes(sfreq, n_trials=n_trials, n_channels=n_channels, n_times=n_times)
    require(n_classes in (2, 3), "n_classes", "2 or 3", n_classes)
    require(is_share(depth), "depth", "in [0, 1]", depth)
    rng = np.random.default_rng(seed)
    names, positions = _montage(n_channels)
    times = np.arange(n_times) / sfreq
    classes = list(_MOTOR_SITES)[:n_classes]
    patterns = np.stack([_blob(positions, _MOTOR_SITES[name]) for name in classes])
    course = 1 - depth * (1 + np.tanh((times - 0.5) / 0.15)) / 2
    indices = rng.permutation(np.arange(n_trials) % n_classes)
    spectrum = _bump(np.fft.rfftfreq(n_times, 1 / sfreq), 11.0, 1.2)
    rhythms = 0.6 * _NOISE_MICROVOLTS * _coloured(rng, (n_trials, n_classes, n_times), spectrum)
    rhythms[np.arange(n_trials), indices] *= course
    X = _noise(rng, n_trials, positions, n_times, sfreq) + patterns.T @ rhythms
    courses = np.tile(course, (n_classes, 1))
    return Simulation(X, np.array(classes)[indices], sfreq, names, patterns, courses)


def _check_sizes(sfreq: float, **counts: int) -> None:
    require(sfreq > 0, "sfreq", "positive", sfreq)
    for name, count in counts.items():
        require(is_count(count), name, "an integer >= 1", count)


def _montage(n_channels: int) -> tuple[list[str], np.ndarray]:
    """Return the channels' names, and their positions as complex numbers `x + iy`."""
    named = list(_ELECTRODES)[:n_channels]
    rest = np.arange(len(named), n_channels)
    # A sunflower spiral spreads any number of further electrodes evenly.
    spiral = 0.8 * np.sqrt((rest - len(named) + 0.5) / max(len(rest), 1)) * np.exp(2.4j * rest)
    positions = np.concatenate([[complex(*_ELECTRODES[name]) for name in named], spiral])
    return named + [f"E{number + 1}" for number in rest], positions


def _bump(x: np.ndarray, centre: float, width: float) -> np.ndarray:
    """Return a Gaussian with a peak of 1."""
    return np.asarray(np.exp(-0.5 * ((x - centre) / width) ** 2))


def _blob(positions: np.ndarray, electrode: str) -> np.ndarray:
    """Return a Gaussian scalp map around an electrode."""
    return _bump(np.abs(positions - complex(*_ELECTRODES[electrode])), 0.0, 0.3)


def _coloured(rng: np.random.Generator, shape: tuple[int, ...], spectrum: np.ndarray) -> np.ndarray:
    """Return unit-variance noise with an amplitude spectrum along its last axis."""
    n_samples = 2 * len(spectrum) - 2 + shape[-1] % 2
    white = np.fft.rfft(rng.standard_normal((*shape[:-1], n_samples)))
    noise = np.fft.irfft(white * spectrum, n_samples)[..., : shape[-1]]
    return np.asarray(noise / np.sqrt(np.mean(spectrum**2)))


def _noise(
    rng: np.random.Generator, n_trials: int, positions: np.ndarray, n_times: int, sfreq: float
) -> np.ndarray:
    """Return 1/f noise that neighbouring electrodes share."""
    # Twice the length is drawn, so that a trial's end is not correlated with its start.
    frequencies = np.fft.rfftfreq(2 * n_times + n_times % 2, 1 / sfreq)
    sources = _coloured(rng, (n_trials, len(positions), n_times), (1 + frequencies) ** -0.5)
    mixing = np.linalg.cholesky(np.exp(-np.abs(positions[:, None] - positions) / 0.6))
    return np.asarray(_NOISE_MICROVOLTS * mixing @ sources)
