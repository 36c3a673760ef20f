"""The keys under which records are saved. They are part of the format, and never change.

A *record* is a named tuple of tensors, which a module holds as one buffer for each field.
"""

from collections.abc import Iterable

from torch import Tensor, nn

Keys = tuple[str, ...]


def _keys(prefix: str, *names: str) -> Keys:
    """Return the keys of a record's fields, in their order."""
    return tuple(f"{prefix}_{name}" for name in names)


# The coordinates of `transform`
DISCRIMINANTS = _keys("_discriminants", "center", "projection", "means", "between")
# The columns that did not vary in a fit
FIXED_COLUMNS = _keys("_fixedcolumns", "fixed", "values", "rounding")
# The calibration of `familiarity`
NOVELTY = _keys("_yardstick", "mean", "deviation", "blend", "surprise", "knots", "tails")
# A SetQDA's limits on loud channels, and its maps of the channels
SCALING = _keys("_scaling", "log_limits", "head_map", "spread_map")
# What a frozen FlexibleQDA computes once for its logits
LOGIT_TERMS = _keys("_logitterms", "offset", "floor")
# What it computes once from its parameters: the farthest rows, and the untrained classes
LIMITS = _keys("_limits", "farthest", "untrained")


def as_buffers(keys: Keys, record: Iterable[Tensor]) -> dict[str, Tensor]:
    """Return a record's tensors by their keys, as a state holds them."""
    return dict(zip(keys, record, strict=True))


def from_buffers(keys: Keys, module: nn.Module) -> list[Tensor]:
    """Return the tensors of a record that the module holds, in the order of its fields."""
    return [getattr(module, key) for key in keys]
