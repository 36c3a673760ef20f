"""From the ids of rows' groups to codes, which are numbers that are the same in every process.

A group is a set of rows that must be held out together, such as the rows of one patient.
"""

import hashlib
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

NO_GROUP = 0  # This is the code of a row that was given no group.


def is_key(groups: Any) -> bool:
    """Return whether the argument is a key or a position in a batch, and not the ids themselves."""
    return isinstance(groups, str | Integral)


def group_codes(ids: Any, shape: tuple[int, ...]) -> Tensor:
    """Return a code for each row of features (*shape, n), in flattened order.

    The ids may lack the last axes of `shape`. So one id can stand for all the tokens of a text.
    """
    if isinstance(ids, Tensor):
        ids = ids.detach().cpu().tolist()
    values = np.asarray(ids, object)
    if values.shape == (*shape, 1):
        values = values[..., 0]
    if values.ndim == 0 or values.shape != shape[: values.ndim]:
        raise ValueError(
            f"groups must have one id for each row, shape {tuple(shape)}; got shape {values.shape}"
        )
    flat = [value.item() if hasattr(value, "item") else value for value in values.flat]
    known = {value: _code(value) for value in set(flat)}
    codes = torch.tensor([known[value] for value in flat], dtype=torch.long, device="cpu")
    lacking_axes = (1,) * (len(shape) - values.ndim)
    return codes.view(values.shape + lacking_axes).expand(shape).flatten()


def _code(value: Any) -> int:
    """Return a 64-bit hash of one id. Python's own `hash` of a string differs between processes."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # The ids 3.0 and 3 name the same group.
    elif value is None or repr(value) in ("nan", "<NA>", "NaT"):
        raise ValueError(f"groups must not have missing ids; got {value!r}")
    digest = hashlib.sha256(repr(value).encode()).digest()
    # An odd code can never be NO_GROUP.
    return int.from_bytes(digest[:8], "little", signed=True) | 1
