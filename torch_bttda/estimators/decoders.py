"""The decoders that we recommend: nothing to tune."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from torch_bttda.estimators.base import ModuleClassifier, draft_of, fit_module, read_for_fit
from torch_bttda.inputs.arrays import peek_shape, signal_shape
from torch_bttda.inputs.containers import peek_layout
from torch_bttda.inputs.devices import Device
from torch_bttda.inputs.layout import Layout, sampling_rate
from torch_bttda.models.erp import ERPNet
from torch_bttda.models.imagery import ImageryNet
from torch_bttda.nn.fit import check_sizes


@dataclass(repr=False, eq=False)
class _Decoder(ModuleClassifier):
    sfreq: float | None = None
    _: KW_ONLY
    class_weight: Any = None
    device: Device = None

    def fit(self, X: Any, y: Any = None, *, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit on (trials, channels, times) or Epochs, whose event codes `y` is by default."""
        with draft_of(self) as draft:
            if shape := peek_shape(X)[1:]:
                draft.sfreq_ = self._rate(shape, peek_layout(X))
                check_sizes(draft.build_module(), X)
            data = read_for_fit(draft, X, y, sample_weight=sample_weight, groups=groups)
            draft.sfreq_ = self._rate(draft.input_shape_, draft.layout_)
            fit_module(draft, data)
        return self

    def _rate(self, shape: tuple[int, ...], layout: Layout | None) -> float:
        guess = signal_shape(shape)[1] if isinstance(self, ERPDecoder) else 0
        return sampling_rate(self.sfreq, layout, guess)


class ERPDecoder(_Decoder):
    """Decode event-related potentials, such as the P300, from (trials, channels, times).

    It is `ERPNet` with labels, channel names and scikit-learn's interface.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz. Epochs bring their own; without it, an array's trials are taken
        to last one second.
    device : str or torch.device, optional
        Where to keep the model and to predict. By default, where the data are.

    Attributes
    ----------
    module_ : ERPNet
    classes_ : ndarray, shape (classes,)
    sfreq_ : float

    Examples
    --------
    >>> from torch_bttda import ERPDecoder, simulate
    >>> data = simulate.erp(100, 8)
    >>> ERPDecoder(data.sfreq).fit(data.X, data.y).predict_proba(data.X[:3]).shape
    (3, 2)
    """

    def build_module(self) -> ERPNet:
        return ERPNet(self.sfreq_)


class MotorImageryDecoder(_Decoder):
    """Decode motor imagery from (trials, channels, times), with trials that start at the cue.

    It is `ImageryNet` with labels, channel names and scikit-learn's interface. Once fitted, it
    also decodes shorter or longer windows, which may start anywhere.

    Parameters
    ----------
    sfreq : float, optional
        The sampling rate in Hz, above 40. Arrays need it; Epochs bring their own.
    device : str or torch.device, optional
        Where to keep the model and to predict. By default, where the data are.

    Attributes
    ----------
    module_ : ImageryNet
    classes_ : ndarray, shape (classes,)
    sfreq_ : float
    """

    _takes_any_length = True

    def build_module(self) -> ImageryNet:
        return ImageryNet(self.sfreq_)
