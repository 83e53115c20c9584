"""What a model's trials and logits mean, in plain values that a checkpoint can keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bttda.inputs.arrays import check_shape
from torch_bttda.inputs.files import RecordingFile
from torch_bttda.inputs.layout import match_layout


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
        X = recording.X
        fitted = {**vars(self), "n_times": self.shape[-1]}
        picks = match_layout(fitted, {**vars(recording), "n_times": X.shape[-1]})
        if picks not in (None, list(range(X.shape[1]))):
            X = X[:, picks]
        check_shape(X.shape, tuple(self.shape), "The model")
        return X


def plain_labels(labels: np.ndarray) -> list[Any]:
    """Return labels as Python's own text, booleans or numbers."""
    return [
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
        for label in labels.tolist()
    ]
