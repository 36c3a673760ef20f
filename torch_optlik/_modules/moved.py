"""The module names that pickles of format 1 ask for, and what stands for their classes now."""

import sys
from types import ModuleType, SimpleNamespace

from .._fitting.request import Request
from .._fitting.statistics import ClassStatistics
from ..geometry import DescentConstants, DescentResult, FisherRaoBall
from .evaluation import Evaluation
from .heads import FisherRaoHead, KLHead
from .qda import FlexibleQDA

_MOVED: dict[str, dict[str, type]] = {
    "_ball": {"FisherRaoBall": FisherRaoBall},
    "_descent": {"DescentConstants": DescentConstants, "DescentResult": DescentResult},
    "_heads": {"FisherRaoHead": FisherRaoHead, "KLHead": KLHead},
    "_moments": {"Moments": SimpleNamespace},
    "_qda": {"Evaluation": Evaluation, "FlexibleQDA": FlexibleQDA},
    "_sample": {"Sample": SimpleNamespace},
    "_selection": {"Request": Request},
    "_statistics": {"ClassStatistics": ClassStatistics},
}


def register_old_names() -> None:
    for name, classes in _MOVED.items():
        module = ModuleType(f"torch_optlik.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
