"""Models and statistics as NumPy arrays and plain values. skops cannot load tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._fit.request import Request
from .._fit.store.statistics import ClassStatistics
from .._sets.qda import SetQDA
from .qda import FlexibleQDA

_KIND = "torch_optlik.packed"  # A packed dictionary says under this key what it holds.
_OF_SETS = "_report", "_given_priors", "_has_auto_radius"  # what a SetQDA's state leaves out


def packed(value: Any) -> Any:
    """Return statistics or a plain model as a dictionary without tensors, and all else as it is."""
    if type(value) is ClassStatistics:
        return {_KIND: "statistics", "state": _arrays(value.state_dict())}
    if type(value) is SetQDA and _is_plain(value):
        others = {name: getattr(value, name) for name in _OF_SETS}
        return {_KIND: "sets", "state": _arrays(value.state_dict()), "others": others}
    if type(value) is FlexibleQDA and _is_plain(value):
        return {
            _KIND: "model",
            "state": _arrays(value.state_dict()),
            "request": value._request.to_plain(),
            "report": value._report,
            "audit": None if value._audit is None else _arrays(value._audit),
        }
    return value


def unpacked(value: Any) -> Any:
    """Undo `packed`. Older pickles lack the entries "others" and "audit"."""
    if not isinstance(value, dict) or _KIND not in value:
        return value
    state = _tensors(value["state"])
    if value[_KIND] == "statistics":
        return ClassStatistics.from_state_dict(state)
    if value[_KIND] == "sets":
        of_sets = SetQDA.from_state_dict(state)
        vars(of_sets).update(value.get("others", {}))
        return of_sets
    model = FlexibleQDA.from_state_dict(state)
    model._request = Request.from_plain(value["request"])
    model._report = value["report"]
    if value.get("audit") is not None:
        model._audit = _tensors(value["audit"])
    return model


def _is_plain(model: FlexibleQDA | SetQDA) -> bool:
    """Return whether the model is as a fit made it: not moved, cast, hooked or partly frozen."""
    trained = {name for name, parameter in model.named_parameters() if parameter.requires_grad}
    return (
        trained == {*model._parameter_names()}
        and all(t.is_cpu and t.dtype == torch.float64 for t in model.state_dict().values())
        and all(m.training and not m._forward_hooks | m._forward_pre_hooks for m in model.modules())
    )


def _arrays(values: dict[str, Any]) -> dict[str, Any]:
    return {k: v.numpy() if isinstance(v, Tensor) else v for k, v in values.items()}


def _tensors(values: dict[str, Any]) -> dict[str, Any]:
    """Return the values with arrays as tensors. They are copied, as joblib may map a file."""
    return {
        k: torch.from_numpy(np.array(v)) if isinstance(v, np.ndarray) else v
        for k, v in values.items()
    }
