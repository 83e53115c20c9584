"""What a model's trials and logits mean, in plain values that a checkpoint can keep."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bttda.inputs.arrays import check_shape
from torch_bttda.inputs.files import RecordingFile


@dataclass(frozen=True)
class Description:
    """The sorted labels, one trial's shape, and what else the training data told."""

    classes: list[Any]
    shape: list[int]
    ch_names: list[str] | None = None
    sfreq: float | None = None
    tmin: float | None = None

    def numbers(self, labels: np.ndarray) -> Tensor:
        """Return each label's place among the classes."""
        places = {label: place for place, label in enumerate(self.classes)}
        try:
            return torch.tensor([places[label] for label in plain_labels(labels)], dtype=torch.long)
        except KeyError as error:
            raise ValueError(
                f"The model knows the labels {self.classes}, but the data have {error.args[0]!r}."
            ) from None

    def trials(self, recording: RecordingFile) -> np.ndarray:
        """Return a recording's trials with these channels, or say why they do not match."""
        X, names, sfreq, tmin = recording.X, recording.ch_names, recording.sfreq, recording.tmin
        if self.ch_names and names and names != self.ch_names:
            if missing := [name for name in self.ch_names if name not in names]:
                raise ValueError(
                    f"The data need every fitted channel, but {missing} are missing or marked bad."
                )
            if twice := [name for name in self.ch_names if names.count(name) > 1]:
                raise ValueError(f"Channels are matched by name, but {twice} occur twice.")
            X = X[:, [names.index(name) for name in self.ch_names]]
        if self.sfreq and sfreq and not math.isclose(sfreq, self.sfreq, rel_tol=1e-5):
            raise ValueError(
                f"The data must have the fitted sampling rate, {self.sfreq:g} Hz, "
                f"got {sfreq:g} Hz. Resample them."
            )
        half_sample = 0.5 / (self.sfreq or sfreq or 1000.0)
        if self.tmin is not None and tmin is not None and abs(tmin - self.tmin) > half_sample:
            raise ValueError(
                f"The trials must have the fitted time window, which starts at {self.tmin:g} s, "
                f"but start at {tmin:g} s."
            )
        check_shape(X.shape, tuple(self.shape), "The model")
        return X


def plain_labels(labels: np.ndarray) -> list[Any]:
    """Return labels as Python's own text, booleans or numbers."""
    return [
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
        for label in labels.tolist()
    ]
