"""What a model's trials and logits mean, in plain values that a checkpoint can keep."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_bttda.data.arrays import check_shape
from torch_bttda.data.info import (
    EventId,
    common_numbering,
    event_names,
    match_layout,
    renamed,
    translate,
)
from torch_bttda.lightning.options import warn


@dataclass(frozen=True)
class Description:
    """The sorted labels, one trial's shape, and what else the training data told.

    `event_id` names the labels if they are event codes, and `amplitude` stands for the unit.
    """

    classes: list[Any]
    shape: list[int]
    ch_names: list[str] | None = None
    sfreq: float | None = None
    tmin: float | None = None
    freqs: list[float] | None = None
    event_id: dict[str, int] | None = None
    amplitude: float | None = None

    def numbers(self, labels: np.ndarray, event_id: EventId | None = None) -> Tensor:
        """Return each label's place among the classes. `event_id` names labels that are codes."""
        places = {label: place for place, label in enumerate(self.classes)}
        # A file's labels are the events' names, where epochs in memory give their codes.
        places |= {k: places[code] for k, code in (self.event_id or {}).items() if code in places}
        if event_id and isinstance(self.classes[0], str):
            labels = event_names(labels, event_id)
        elif event_id and self.event_id:
            if clashes := renamed([self.event_id, event_id]):
                warn(f"The model and the data give one event code different names, {clashes}.")
            labels = translate(labels, event_id, common_numbering([self.event_id, event_id]))
        try:
            return torch.tensor([places[label] for label in plain_labels(labels)], dtype=torch.long)
        except KeyError as error:
            events = f" Its events are {self.event_id}." if self.event_id else ""
            events += f" Those of the data are {event_id}." if event_id else ""
            raise ValueError(
                f"The model knows the labels {self.classes}, but the data have "
                f"{error.args[0]!r}.{events}"
            ) from None

    def picks(self, found: "Description") -> list[int] | None:
        """Return where these channels are in other trials; None if those are right as they are.

        Trials that cannot be matched are refused with the cause.
        """
        picks = match_layout(*({**vars(d), "n_times": d.shape[-1]} for d in (self, found)))
        n_channels = found.shape[0] if picks is None else len(picks)
        check_shape((1, n_channels, *found.shape[1:]), tuple(self.shape), "The model")
        return None if picks == list(range(found.shape[0])) else picks


def plain_labels(labels: np.ndarray) -> list[Any]:
    """Return labels as Python's own text, booleans or numbers."""
    return [
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else label
        for label in labels.tolist()
    ]
