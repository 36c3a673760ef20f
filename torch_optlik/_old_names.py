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

# Each key is a module of an earlier release, with the classes that pickles look for in it. A class
# that is gone opens as a plain namespace, which the upgrade of its owner then reads.
_MOVED: dict[str, dict[str, type]] = {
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

# These modules' classes are now in `geometry`. Importing that loads geoopt, so they are looked up
# only when a pickle asks for one.
_MOVED_TO_GEOMETRY = ("_ball", "_descent")
_GEOMETRY_CLASSES = ("DescentConstants", "DescentResult", "FisherRaoBall")


def register_old_names() -> None:
    """Put the old modules into `sys.modules`, where `pickle` looks for them."""
    for name, classes in _MOVED.items():
        vars(_old_module(name)).update(classes)
    for name in _MOVED_TO_GEOMETRY:
        vars(_old_module(name))["__getattr__"] = _geometry_class


def _old_module(name: str) -> ModuleType:
    """Return the module of this name. It is made anew unless, like `_heads`, it exists today."""
    path = f"torch_optlik.{name}"
    return sys.modules.setdefault(path, ModuleType(path))


def _geometry_class(name: str) -> type:
    """Return a class of `geometry`. This is the `__getattr__` of the modules that once held it."""
    if name not in _GEOMETRY_CLASSES:
        raise AttributeError(name)
    from . import geometry

    return getattr(geometry, name)
