"""Checks of a state's entries, before any of them is loaded."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.checks import first_failure, warn


class _BufferRule(NamedTuple):
    """What a buffer's values must be: in words, and as a test of each entry."""

    text: str
    holds: Callable[[Tensor], Tensor]


_ABOVE_ZERO = _BufferRule("finite and above 0", lambda value: value.isfinite() & (value > 0))
_NOT_NEGATIVE = _BufferRule(
    "finite and not negative", lambda value: value.isfinite() & (value >= 0)
)
_SHARES = _BufferRule(
    "finite, not negative and not all 0", lambda value: _NOT_NEGATIVE.holds(value) & value.any()
)
_NO_NAN = _BufferRule("free of NaN", lambda value: ~value.isnan())
# A buffer whose name is not listed must only be free of NaN.
_RULES = {
    "temperature": _ABOVE_ZERO,
    "_pace": _ABOVE_ZERO,
    "base_radius": _NOT_NEGATIVE,
    "radius": _NOT_NEGATIVE,
    "priors": _SHARES,
}


def check_buffers(module: nn.Module, state: Mapping[str, Any], prefix: str = "") -> None:
    """Raise if the state holds an impossible value for one of the module's buffers.

    Parameters may hold any value, as in any layer. A NaN in one of them gives NaN scores.
    """
    for name, _ in module.named_buffers():
        key = prefix + name
        value = state.get(key)
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            continue
        value = torch.atleast_1d(value)
        rule = _RULES.get(name.split(".")[-1], _NO_NAN)
        index = first_failure(rule.holds(value))
        if index is not None:
            found = value[tuple(index)].item()
            raise ValueError(
                f"the state is damaged: {key!r} must be {rule.text}, but holds {found:g}"
            )


def warn_of_missing_buffers(module: nn.Module, state: Mapping[str, Any], prefix: str) -> None:
    """Warn if the state has the covariances' parameters, but not the buffers that scale them."""
    keys = [prefix + name for name, _ in module.named_buffers(recurse=False) if name != "_header"]
    missing = [key for key in keys if key not in state]
    has_covariances = prefix + "log_scale" in state or prefix + "head.log_scale" in state
    if missing and has_covariances:
        warn(
            f"the state has the parameters of a {type(module).__name__}, but not its buffers "
            f"{', '.join(missing)}. A fit and from_moments set those too, so the scores are wrong "
            "unless this module already holds the same ones. Save and load the whole state_dict(), "
            "or load dict(named_buffers()) once, before the parameters. If version 0.3.0 or 0.4.0 "
            "trained this head from a fresh start, load its _pace as 1 / sqrt(in_features)."
        )
