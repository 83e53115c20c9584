"""The decoders that we recommend: nothing to tune."""

from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_bttda.estimators.base import ModuleClassifier
from torch_bttda.estimators.rates import known_rate, sampling_rate
from torch_bttda.frontends.base import signal_shape
from torch_bttda.inputs.devices import Device
from torch_bttda.models.erp import erp_network
from torch_bttda.models.imagery import imagery_network


class _Decoder(ModuleClassifier):
    def __init__(self, sfreq: float | None = None, *, device: Device = None) -> None:
        self.sfreq = sfreq
        self.device = device


class ERPDecoder(_Decoder):
    """Decode event-related potentials, such as the P300, from (trials, channels, times).

    Three small decoders read the same whitened sources: an LDA for stationary noise, BTTDA on
    the waveforms, and BTTDA on their power. Inner folds weigh them and calibrate the result.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz. Epochs bring their own; without it, an array's trials are taken
        to last one second.
    device : str or torch.device, optional
        Where to keep the model and to predict. By default, where the data are.

    Attributes
    ----------
    module_ : nn.Module
        From trials to calibrated logits, (trials, classes).
    classes_ : ndarray, shape (classes,)
    sfreq_ : float
    """

    def _read_for_fit(self, X: Any, y: Any) -> tuple[Tensor, np.ndarray]:
        trials, labels = super()._read_for_fit(X, y)
        _, n_times = signal_shape(self.input_shape_)
        self.sfreq_ = known_rate(self.sfreq, self.layout_) or float(n_times)
        return trials, labels

    def _build(self) -> nn.Module:
        return erp_network(signal_shape(self.input_shape_)[1] / self.sfreq_)


class MotorImageryDecoder(_Decoder):
    """Decode motor imagery from (trials, channels, times), with trials that start at the cue.

    A Gaussian process weighs log covariances in the mu and beta bands, and BTTDA adds the time
    course of their sources' power. Leave-one-out decisions calibrate the result.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz, above 40. Arrays need it; Epochs bring their own.
    device : str or torch.device, optional
        Where to keep the model and to predict. By default, where the data are.

    Attributes
    ----------
    module_ : nn.Module
        From trials to calibrated logits, (trials, classes).
    classes_ : ndarray, shape (classes,)
    sfreq_ : float
    """

    def _read_for_fit(self, X: Any, y: Any) -> tuple[Tensor, np.ndarray]:
        trials, labels = super()._read_for_fit(X, y)
        self.sfreq_ = sampling_rate(self.sfreq, self.layout_)
        return trials, labels

    def _build(self) -> nn.Module:
        return imagery_network(self.sfreq_)
