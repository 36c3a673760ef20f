"""Models and statistics as NumPy arrays and plain values. skops cannot load tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._fit.request import Request
from .._fit.store.statistics import ClassStatistics
from .._sets.qda import SetQDA
from .qda import FlexibleQDA

_KIND = "torch_optlik.packed"
_OF_SETS = "_report", "_given_priors", "_has_auto_radius"  # what a state leaves out


def packed(value: Any) -> Any:
    """Anything but a plain model on the CPU, or statistics, stays as it is."""
    if type(value) is ClassStatistics:
        return {_KIND: "statistics", "state": _arrays(value.state_dict())}
    if type(value) is SetQDA and _is_plain(value):
        others = {name: getattr(value, name) for name in _OF_SETS}
        return {_KIND: "sets", "state": _arrays(value.state_dict()), "others": others}
    if type(value) is not FlexibleQDA or not _is_plain(value):
        return value
    state, request = _arrays(value.state_dict()), value._request.to_plain()
    audit = None if value._audit is None else _arrays(value._audit)
    return {
        _KIND: "model",
        "state": state,
        "request": request,
        "report": value._report,
        "audit": audit,
    }


def unpacked(value: Any) -> Any:
    if not isinstance(value, dict) or _KIND not in value:
        return value
    if value[_KIND] == "statistics":
        return ClassStatistics.from_state_dict(_tensors(value["state"]))
    if value[_KIND] == "sets":
        of_sets = SetQDA.from_state_dict(_tensors(value["state"]))
        vars(of_sets).update(value.get("others", {}))
        return of_sets
    model = FlexibleQDA.from_state_dict(_tensors(value["state"]))
    model._request, model._report = Request.from_plain(value["request"]), value["report"]
    if value.get("audit") is not None:
        model._audit = _tensors(value["audit"])
    return model


def _is_plain(model: FlexibleQDA | SetQDA) -> bool:
    """Whether its state is all that there is to it."""
    trained = {name for name, parameter in model.named_parameters() if parameter.requires_grad}
    return (
        trained == {*model._parameter_names()}
        and all(t.is_cpu and t.dtype == torch.float64 for t in model.state_dict().values())
        and all(m.training and not m._forward_hooks | m._forward_pre_hooks for m in model.modules())
    )


def _arrays(values: dict[str, Any]) -> dict[str, Any]:
    return {k: v.numpy() if isinstance(v, Tensor) else v for k, v in values.items()}


def _tensors(values: dict[str, Any]) -> dict[str, Any]:
    """Copies, since joblib may map the arrays from a file."""
    return {
        k: torch.from_numpy(np.array(v)) if isinstance(v, np.ndarray) else v
        for k, v in values.items()
    }
