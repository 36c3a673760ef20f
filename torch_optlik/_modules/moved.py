"""The module names that older pickles ask for, and what stands for their classes now."""

import sys
from types import ModuleType, SimpleNamespace

from .._fit.request import Request
from .._fit.selection.report import Report
from .._fit.store.statistics import ClassStatistics
from ..geometry import DescentConstants, DescentResult, FisherRaoBall
from .evaluation import Evaluation
from .heads import FisherRaoHead, KLHead
from .qda import FlexibleQDA

_MOVED: dict[str, dict[str, type]] = {
    "_ball": {"FisherRaoBall": FisherRaoBall},
    "_descent": {"DescentConstants": DescentConstants, "DescentResult": DescentResult},
    "_fitting.statistics": {"ClassStatistics": ClassStatistics},
    "_heads": {"FisherRaoHead": FisherRaoHead, "KLHead": KLHead},
    "_moments": {"Moments": SimpleNamespace},
    "_qda": {"Evaluation": Evaluation, "FlexibleQDA": FlexibleQDA},
    "_sample": {"Sample": SimpleNamespace},
    "_selection": {"Request": Request},
    "_selection.report": {"Report": Report},
    "_statistics": {"ClassStatistics": ClassStatistics},
    "_store.statistics": {"ClassStatistics": ClassStatistics},
}


def register_old_names() -> None:
    for name, classes in _MOVED.items():
        path = f"torch_optlik.{name}"
        vars(sys.modules.setdefault(path, ModuleType(path))).update(classes)
