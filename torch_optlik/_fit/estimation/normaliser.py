"""Centring rows, and scaling them to length 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.numerics import unit_rows
from ..store.columns import Columns


class Normaliser(NamedTuple):
    center: Tensor  # (n,)
    weights: Tensor  # (n,), of the columns: 0 if ignored, and not 1 if in other units

    @classmethod
    def of(cls, columns: Columns, dtype: torch.dtype) -> "Normaliser":
        """Rounded as a model of this dtype will hold it."""
        weights = columns.unit_correction.clamp(max=torch.finfo(dtype).max) * ~columns.ignored()
        return cls(columns.center.to(dtype).double(), weights.to(dtype).double())

    def apply(self, x: Tensor) -> Tensor:
        return torch.cat([unit_rows((b - self.center) * self.weights).to(x) for b in x.split(256)])
