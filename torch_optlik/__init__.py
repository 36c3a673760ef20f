"""Optimistic Gaussian likelihoods for PyTorch."""

from . import estimators, functional, geometry
from ._fit.store.statistics import ClassStatistics
from ._modules.heads import FisherRaoHead, KLHead
from ._modules.moved import register_old_names as _register_old_names
from ._modules.qda import FlexibleQDA

_register_old_names()

__version__ = "0.3.0"

__all__ = [
    "ClassStatistics",
    "FisherRaoHead",
    "FlexibleQDA",
    "KLHead",
    "estimators",
    "functional",
    "geometry",
]
