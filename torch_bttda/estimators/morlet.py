"""The Morlet transform as a scikit-learn transformer."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from torch_bttda.checks import require
from torch_bttda.core.precision import full_precision
from torch_bttda.data.devices import Device, check_device, to_device, usable_device
from torch_bttda.estimators.base import (
    ModuleEstimator,
    read_unlabelled,
)
from torch_bttda.frontends.morlet import Morlet
from torch_bttda.io.reading import as_recording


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
    freqs : sequence of float, optional
        In Hz. By default 17, log-spaced from 8 to 32.
    n_cycles : float, or one for each frequency, optional
        By default `freqs / 2`.
    output_sfreq : float or None
        The output's rate in Hz. None keeps `sfreq`.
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
        X : array of shape (trials, channels, times), Epochs, or braindecode dataset
            Trials like those to transform.
        y : ignored

        Returns
        -------
        self : MorletTransformer
        """
        with self._draft() as draft:
            recording = as_recording(X, labelled=False, lazy=True)
            require(len(recording) > 0, "The number of trials", "at least 1", 0)
            info = recording.info
            if recording.y is not None and not np.array_equal(np.ravel(y), recording.y):
                info = replace(info, event_id={})  # the pipeline does not answer in event codes
            draft._set_info(info, None)
            draft.sfreq_ = info.sampling_rate(self.sfreq)
            draft.module_ = draft.build_module()
            check_device(self.device or "cpu")
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Compute the magnitudes of the Morlet transform.

        Parameters
        ----------
        X : array of shape (trials, channels, times), Epochs, or braindecode dataset

        Returns
        -------
        magnitudes : ndarray, shape (trials, channels, frequencies, output times)
        """
        trials = read_unlabelled(self, X)[:]  # the result is larger than a dataset's trials
        device = trials.device if self.device is None else usable_device(self.device)
        with full_precision():
            return self.module_(to_device(trials, device)).cpu().numpy()

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept a pipeline's choice of output and ignore it, since a data frame holds no tensor.

        Parameters
        ----------
        transform : str, optional
            As in scikit-learn.

        Returns
        -------
        self : MorletTransformer
        """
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
