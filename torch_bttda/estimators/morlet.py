"""The Morlet transform as a scikit-learn transformer."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from torch_bttda.checks import require
from torch_bttda.core.precision import full_precision
from torch_bttda.data.devices import Device, check_device, to_device, usable_device
from torch_bttda.data.info import sampling_rate
from torch_bttda.estimators.base import ModuleEstimator, describe, draft_of, note_events, read_new
from torch_bttda.frontends.morlet import Morlet
from torch_bttda.io.epochs import read_trials


@dataclass(repr=False, eq=False)
class MorletTransformer(
    OneToOneFeatureMixin,
    TransformerMixin,
    ModuleEstimator,
    auto_wrap_output_keys=None,  # type: ignore[call-arg]
):
    """Time-frequency tensors. In front of `BTTDAClassifierCV`, the paper's imagery decoder.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz. Arrays need it; Epochs bring their own.
    freqs, n_cycles, output_sfreq
        As for `Morlet`.
    device : str or torch.device, optional
        Where to compute. By default, where the data are.

    Attributes
    ----------
    module_ : Morlet
    sfreq_ : float
    """

    sfreq: float | None = None
    _: KW_ONLY
    freqs: Sequence[float] | None = None
    n_cycles: float | Sequence[float] | None = None
    output_sfreq: float | None = 32.0
    device: Device = None

    def fit(self, X: Any, y: Any = None) -> Self:  # type: ignore[override]
        """Note the trials' shape, and the channels and times of Epochs. Nothing is learnt.

        Parameters
        ----------
        X : array of shape (trials, channels, times), or Epochs
        y : ignored
        """
        with draft_of(self) as draft:
            trials, _, layout = read_trials(X)
            require(len(trials) > 0, "The number of trials", "at least 1", len(trials))
            describe(draft, trials.shape[1:], layout, None)
            note_events(draft, X, np.ravel(y) if layout else None)
            draft.sfreq_ = sampling_rate(self.sfreq, layout)
            draft.module_ = draft.build_module()
            check_device(self.device or "cpu")
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return magnitudes, (trials, channels, frequencies, output times)."""
        trials = read_new(self, X)
        device = trials.device if self.device is None else usable_device(self.device)
        with full_precision():
            return self.module_(to_device(trials, device)).cpu().numpy()

    def set_output(self, *, transform: str | None = None) -> Self:
        """Let a pipeline choose the output of its other steps. Tensors fit no data frame."""
        return self

    def build_module(self) -> Morlet:
        return Morlet(
            self.sfreq_, freqs=self.freqs, n_cycles=self.n_cycles, output_sfreq=self.output_sfreq
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
