"""The keys under which groups of tensors are saved. They are part of the format."""

from collections.abc import Iterable

from torch import Tensor, nn

Keys = tuple[str, ...]


def _keys(prefix: str, *names: str) -> Keys:
    return tuple(f"{prefix}_{name}" for name in names)


DISCRIMINANTS = _keys("_discriminants", "center", "projection", "means", "between")
FIXED_COLUMNS = _keys("_fixedcolumns", "fixed", "values", "rounding")
NOVELTY = _keys("_yardstick", "mean", "deviation", "blend", "surprise", "knots", "tails")
SCALING = _keys("_scaling", "log_limits", "head_map", "spread_map")
LOGIT_TERMS = _keys("_logitterms", "offset", "floor")
LIMITS = _keys("_limits", "farthest", "untrained")


def as_buffers(keys: Keys, record: Iterable[Tensor]) -> dict[str, Tensor]:
    return dict(zip(keys, record, strict=True))


def from_buffers(keys: Keys, module: nn.Module) -> list[Tensor]:
    return [getattr(module, key) for key in keys]
