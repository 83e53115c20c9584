"""Tensor discriminant layers for EEG: HODA, PARAFACDA and BTTDA in PyTorch."""

from torch_bttda import _released_paths
from torch_bttda.data.devices import keep_on_device
from torch_bttda.estimators.classifier import BTTDAClassifier
from torch_bttda.estimators.decoders import ERPDecoder, MotorImageryDecoder
from torch_bttda.estimators.morlet import MorletTransformer
from torch_bttda.estimators.search import BTTDAClassifierCV
from torch_bttda.estimators.transformers import BTTDA, HODA, PARAFACDA
from torch_bttda.fitting.driver import fit_layers
from torch_bttda.frontends.alignment import Alignment
from torch_bttda.frontends.bands import LogCovariances, SourcePower
from torch_bttda.frontends.covariances import BandCovariances
from torch_bttda.frontends.evoked import EvokedSources, Resampling, Waveforms, WaveletPower
from torch_bttda.frontends.morlet import Morlet
from torch_bttda.frontends.whitening import TrialWhitening
from torch_bttda.io.files import RecordingFile, read_recording
from torch_bttda.models.erp import ERPNet
from torch_bttda.models.imagery import ImageryNet
from torch_bttda.models.stationary import StationaryLDA
from torch_bttda.nn.affine import to_affine
from torch_bttda.nn.base import FittedLayer
from torch_bttda.nn.head import BTTDAHead, LDAHead
from torch_bttda.nn.layers import BTTDALayer, HODALayer
from torch_bttda.nn.standardize import Standardize
from torch_bttda.transfer.layers import adapt_layers

_released_paths.install()

__version__ = "0.1.0"

__all__ = [
    "BTTDA",
    "HODA",
    "PARAFACDA",
    "Alignment",
    "BTTDAClassifier",
    "BTTDAClassifierCV",
    "BTTDAHead",
    "BTTDALayer",
    "BandCovariances",
    "ERPDecoder",
    "ERPNet",
    "EvokedSources",
    "FittedLayer",
    "HODALayer",
    "ImageryNet",
    "LDAHead",
    "LogCovariances",
    "Morlet",
    "MorletTransformer",
    "MotorImageryDecoder",
    "RecordingFile",
    "Resampling",
    "SourcePower",
    "Standardize",
    "StationaryLDA",
    "TrialWhitening",
    "Waveforms",
    "WaveletPower",
    "adapt_layers",
    "fit_layers",
    "keep_on_device",
    "read_recording",
    "to_affine",
]
