"""Optimistic Gaussian likelihoods for PyTorch."""

from . import estimators, functional, geometry
from ._heads import FisherRaoHead, KLHead
from ._qda import FlexibleQDA
from ._statistics import ClassStatistics

__version__ = "0.1.0"

__all__ = [
    "ClassStatistics",
    "FisherRaoHead",
    "FlexibleQDA",
    "KLHead",
    "estimators",
    "functional",
    "geometry",
]
