"""Centring rows, and scaling them to length 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.numerics import unit_rows
from ..store.columns import Columns

_BLOCK_ROWS = 256  # The work is in float64, so only a few rows are widened at a time.


class Normaliser(NamedTuple):
    """The map that `normalize=True` applies to each row before the model sees it."""

    center: Tensor  # (n,)
    weights: Tensor  # (n,), of the columns: 0 if ignored, and not 1 if in other units

    @classmethod
    def of(cls, columns: Columns, dtype: torch.dtype) -> "Normaliser":
        """Return the map for these columns, rounded as a model of this dtype will hold it."""
        weights = columns.unit_correction.clamp(max=torch.finfo(dtype).max) * ~columns.ignored()
        return cls(columns.center.to(dtype).double(), weights.to(dtype).double())

    def apply(self, x: Tensor) -> Tensor:
        """Return the rows (m, n) normalised, in their own dtype."""
        blocks = x.split(_BLOCK_ROWS)
        return torch.cat([unit_rows((b - self.center) * self.weights).to(x) for b in blocks])
