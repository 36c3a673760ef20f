"""Optimistic Gaussian likelihoods for PyTorch."""

import importlib as _importlib
import typing as _typing

from . import estimators, functional
from ._classifier.frozen import FrozenQDA
from ._classifier.qda import FlexibleQDA
from ._fit.noisy_labels.audit import LabelAudit
from ._fit.store.statistics import ClassStatistics
from ._heads.ball import GaussianBall
from ._heads.frozen import FrozenHead
from ._heads.log_odds import FrozenLogOdds, LogOddsHead
from ._heads.trainable import FisherRaoHead, KLHead
from ._held_out.report import Report
from ._old_names import register_old_names as _register_old_names
from ._reading.evaluation import Evaluation
from ._sets.frozen import FrozenSetQDA
from ._sets.qda import SetQDA

_register_old_names()

__version__ = "0.6.0"

__all__ = [
    "ClassStatistics",
    "Evaluation",
    "FisherRaoHead",
    "FlexibleQDA",
    "FrozenHead",
    "FrozenLogOdds",
    "FrozenQDA",
    "FrozenSetQDA",
    "GaussianBall",
    "KLHead",
    "LabelAudit",
    "LogOddsHead",
    "Report",
    "SetQDA",
    "estimators",
    "functional",
    "geometry",
]

if _typing.TYPE_CHECKING:
    from . import geometry
else:

    def __getattr__(name: str) -> object:
        """Import `geometry` at its first use. It loads geoopt, which takes about a second."""
        if name != "geometry":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _importlib.import_module(".geometry", __name__)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
