"""Tensor discriminant layers for EEG: HODA, PARAFACDA and BTTDA in PyTorch."""

from torch_bttda.estimators.classifier import BTTDAClassifier
from torch_bttda.estimators.decoders import ERPDecoder, MotorImageryDecoder
from torch_bttda.estimators.morlet import MorletTransformer
from torch_bttda.estimators.search import BTTDAClassifierCV
from torch_bttda.estimators.transformers import BTTDA, HODA, PARAFACDA
from torch_bttda.frontends.bands import LogCovariances, SourcePower
from torch_bttda.frontends.morlet import Morlet
from torch_bttda.nn.affine import to_affine
from torch_bttda.nn.fit import fit_layers
from torch_bttda.nn.head import LDAHead
from torch_bttda.nn.layers import BTTDALayer, HODALayer
from torch_bttda.nn.standardize import Standardize

__version__ = "0.1.0"

__all__ = [
    "BTTDA",
    "HODA",
    "PARAFACDA",
    "BTTDAClassifier",
    "BTTDAClassifierCV",
    "BTTDALayer",
    "ERPDecoder",
    "HODALayer",
    "LDAHead",
    "LogCovariances",
    "Morlet",
    "MorletTransformer",
    "MotorImageryDecoder",
    "SourcePower",
    "Standardize",
    "fit_layers",
    "to_affine",
]
