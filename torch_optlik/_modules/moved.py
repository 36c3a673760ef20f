"""The module names that old pickles ask for, and where their classes live now."""

import sys
from types import ModuleType

from .._fitting.moments import Moments
from .._fitting.sample import Sample
from .._fitting.selection import Request
from .._fitting.statistics import ClassStatistics
from ..geometry import DescentConstants, DescentResult, FisherRaoBall
from .heads import FisherRaoHead, KLHead
from .qda import Evaluation, FlexibleQDA

_MOVED: dict[str, list[type]] = {
    "_ball": [FisherRaoBall],
    "_descent": [DescentConstants, DescentResult],
    "_heads": [FisherRaoHead, KLHead],
    "_moments": [Moments],
    "_qda": [Evaluation, FlexibleQDA],
    "_sample": [Sample],
    "_selection": [Request],
    "_statistics": [ClassStatistics],
}


def register_old_names() -> None:
    for name, classes in _MOVED.items():
        module = ModuleType(f"torch_optlik.{name}")
        vars(module).update({kind.__name__: kind for kind in classes})
        sys.modules[module.__name__] = module
