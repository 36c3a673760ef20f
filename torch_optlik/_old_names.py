"""The module names that older pickles ask for, and what stands for their classes now."""

import sys
from types import ModuleType, SimpleNamespace

from ._classifier.frozen import FrozenQDA
from ._classifier.qda import FlexibleQDA
from ._classifier.terms import Kernel
from ._fit.request import Request
from ._fit.store.statistics import ClassStatistics
from ._heads.frozen import FrozenHead
from ._heads.trainable import FisherRaoHead, KLHead
from ._held_out.report import Report
from ._reading.evaluation import Evaluation
from ._saving.linear_layers import FrozenLinear
from .geometry import DescentConstants, DescentResult, FisherRaoBall

_MOVED: dict[str, dict[str, type]] = {
    "_ball": {"FisherRaoBall": FisherRaoBall},
    "_descent": {"DescentConstants": DescentConstants, "DescentResult": DescentResult},
    "_fit.selection.report": {"Report": Report},
    "_fitting.statistics": {"ClassStatistics": ClassStatistics},
    "_heads": {"FisherRaoHead": FisherRaoHead, "KLHead": KLHead},
    "_modules.evaluation": {"Evaluation": Evaluation},
    "_modules.frozen": {"FrozenHead": FrozenHead, "FrozenQDA": FrozenQDA},
    "_modules.heads": {"FisherRaoHead": FisherRaoHead, "KLHead": KLHead},
    "_modules.qda": {"FlexibleQDA": FlexibleQDA},
    "_modules.steps": {"FrozenLinear": FrozenLinear, "Kernel": Kernel},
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
        # `_heads` names a package today.
        path = f"torch_optlik.{name}"
        vars(sys.modules.setdefault(path, ModuleType(path))).update(classes)
