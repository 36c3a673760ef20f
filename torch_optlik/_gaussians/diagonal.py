"""Independent features, with variances for each class."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._support.checks import SHRINK_IT, first_failure
from .base import Parameters, Shape
from .expanded import ExpandedGaussians, Expansion, center_of
from .sets import Sets


@dataclass(frozen=True)
class Diagonal(ExpandedGaussians):
    """Its stacks hold the diagonals alone, (C, n)."""

    name = "diag"
    correlates = False

    precision: Tensor  # (C, n), the inverse deviations
    unit: Tensor  # (n,), the largest of each column, so that no units overflow in the squares
    weights: Tensor  # (C, 2n), of the squares of a scaled row, and of the row itself

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        loc, log_scale, *_ = parameters
        center, precision = center_of(loc), log_scale.neg().exp()
        unit = precision.detach().amax(0)
        means, relative = (loc - center) * precision, precision / unit
        weights = torch.cat([relative * relative, -2 * relative * means], 1)
        norms = (means * means).sum(1, keepdim=True)
        return cls(loc, 2 * log_scale.sum(-1), center, norms, precision, unit, weights)

    @classmethod
    def from_scale(cls, loc: Tensor, scale: Tensor) -> Self:
        return cls.from_parameters(Parameters(loc, scale.log()))

    def parameters(self) -> Parameters:
        return Parameters(self.loc, -self.precision.log())

    def covariance(self) -> Tensor:
        return self.precision.pow(-2)

    def scale_tril(self) -> Tensor:
        return torch.diag_embed(self.precision.reciprocal())

    def whiten_sets(self, sets: Sets, groups: list[slice]) -> Iterator[Tensor]:
        return (sets.differences(self.loc[g]) * self.precision[g].unsqueeze(1) for g in groups)

    def elements_per_row(self) -> int:
        return max(self.weights.shape)

    def solve_pooled(self, rows: Tensor, shares: Tensor) -> Tensor:
        return rows / (shares @ self.covariance())

    def _expand(self, x: Tensor) -> Expansion:
        scaled = (x - self.center) * self.unit
        powers = torch.cat([scaled * scaled, scaled], 1)
        q = torch.addmm(self.mean_norms, self.weights, powers.T)
        return Expansion(q, self.mean_norms, lambda classes: self._exact(x, classes), self.log_det)

    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        return differences * self.precision[classes]

    @classmethod
    def stack_shape(cls, n_classes: int, n: int) -> Shape:
        return n_classes, n

    @staticmethod
    def variances(stack: Tensor) -> Tensor:
        return stack

    @staticmethod
    def to_matrices(stack: Tensor) -> Tensor:
        return stack.diag_embed()

    @staticmethod
    def from_matrices(matrices: Tensor) -> Tensor:
        return matrices.diagonal(dim1=-2, dim2=-1)

    @classmethod
    def class_scatters(cls, rows: Tensor, labels: Tensor, counts: Tensor) -> Tensor:
        return rows.new_zeros(len(counts), rows.shape[1]).index_add(0, labels, rows.square())

    @classmethod
    def add_scatter(cls, stack: Tensor, rows: Tensor, weights: Tensor, labels: Tensor) -> None:
        stack.index_add_(0, labels, rows.square() * weights.unsqueeze(1))

    @classmethod
    def factorise(cls, stack: Tensor) -> tuple[Tensor, Tensor]:
        return stack.sqrt(), ~(stack > 0).all(1)

    @classmethod
    def checked_scale(cls, covariance: Tensor, dtype: torch.dtype) -> Tensor:
        valid = (covariance > 0) & covariance.isfinite()
        if (index := first_failure(valid)) is not None:
            fault = f"covariance must be positive and finite, but class {index[0]} is not"
            raise ValueError(fault + SHRINK_IT * bool(covariance[tuple(index)] == 0))
        return torch.where(valid, covariance.to(dtype), math.nan).sqrt()
