"""Optimistic Gaussian likelihoods for PyTorch."""

from . import estimators, functional, geometry
from ._classifier.qda import FlexibleQDA
from ._fit.store.statistics import ClassStatistics
from ._heads.ball import GaussianBall
from ._heads.log_odds import LogOddsHead
from ._heads.trainable import FisherRaoHead, KLHead
from ._old_names import register_old_names as _register_old_names
from ._sets.qda import SetQDA

_register_old_names()

__version__ = "0.5.0"

__all__ = [
    "ClassStatistics",
    "FisherRaoHead",
    "FlexibleQDA",
    "GaussianBall",
    "KLHead",
    "LogOddsHead",
    "SetQDA",
    "estimators",
    "functional",
    "geometry",
]
