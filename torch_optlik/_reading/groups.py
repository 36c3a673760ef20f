"""From the ids of rows' groups to numbers that are the same in every process."""

import hashlib
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

NO_GROUP = 0


def is_key(groups: Any) -> bool:
    """Whether it says where a batch holds the ids, and is not the ids themselves."""
    return isinstance(groups, str | Integral)


def group_codes(ids: Any, shape: tuple[int, ...]) -> Tensor:
    """One for each row of features (*shape, n). An id may stand for all tokens of its text."""
    values = np.asarray(ids.detach().cpu().tolist() if isinstance(ids, Tensor) else ids, object)
    if values.shape == (*shape, 1):
        values = values[..., 0]
    if values.ndim == 0 or values.shape != shape[: values.ndim]:
        raise ValueError(
            f"groups must have one id for each row, shape {tuple(shape)}; got shape {values.shape}"
        )
    flat = [value.item() if hasattr(value, "item") else value for value in values.flat]
    known = {value: _code(value) for value in set(flat)}
    codes = torch.tensor([known[value] for value in flat], dtype=torch.long, device="cpu")
    return codes.view(*values.shape, *[1] * (len(shape) - values.ndim)).expand(shape).flatten()


def _code(value: Any) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    elif value is None or repr(value) in ("nan", "<NA>", "NaT"):
        raise ValueError(f"groups must not have missing ids; got {value!r}")
    digest = hashlib.sha256(repr(value).encode()).digest()
    return int.from_bytes(digest[:8], "little", signed=True) | 1  # odd, so never NO_GROUP
