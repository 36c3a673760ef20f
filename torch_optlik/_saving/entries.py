"""Checks of a state's entries, before any of them is loaded."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._support.checks import first_failure, warn

_ABOVE_ZERO = "finite and above 0", lambda value: value.isfinite() & (value > 0)
_NOT_NEGATIVE = "finite and not negative", lambda value: value.isfinite() & (value >= 0)
_RULES: dict[str, tuple[str, Callable[[Tensor], Tensor]]] = {
    "temperature": _ABOVE_ZERO,
    "_pace": _ABOVE_ZERO,
    "base_radius": _NOT_NEGATIVE,
    "radius": _NOT_NEGATIVE,
    "priors": ("finite, not negative and not all 0", lambda p: _NOT_NEGATIVE[1](p) & p.any()),
}
_ANY_OTHER = "free of NaN", lambda value: value == value


def check_buffers(module: nn.Module, state: Mapping[str, Any], prefix: str = "") -> None:
    """Parameters may hold any value, as in any layer: NaN there gives NaN scores."""
    for name, _ in module.named_buffers():
        value = state.get(prefix + name)
        if isinstance(value, Tensor) and value.is_floating_point():
            rule, holds = _RULES.get(name.rpartition(".")[2], _ANY_OTHER)
            if (index := first_failure(torch.atleast_1d(holds(value)))) is not None:
                found = torch.atleast_1d(value)[tuple(index)].item()
                raise ValueError(
                    f"the state is damaged: {prefix + name!r} must be {rule}, but holds {found:g}"
                )


def warn_of_missing_buffers(module: nn.Module, state: Mapping[str, Any], prefix: str) -> None:
    """The covariances' parameters mean nothing without the buffers that scale them."""
    own = module.named_buffers(recurse=False)
    missing = [prefix + name for name, _ in own if prefix + name not in state and name != "_header"]
    if missing and {prefix + "log_scale", prefix + "head.log_scale"} & state.keys():
        warn(
            f"the state has the parameters of a {type(module).__name__}, but not its buffers "
            f"{', '.join(missing)}. A fit and from_moments set those too, so the scores are wrong "
            "unless this module already holds the same ones. Save and load the whole state_dict(), "
            "or load dict(named_buffers()) once, before the parameters. If version 0.3.0 or 0.4.0 "
            "trained this head from a fresh start, load its _pace as 1 / sqrt(in_features)."
        )
