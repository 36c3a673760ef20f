"""Independent features, with variances for each class."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from .._support.checks import SHRINK_IT, first_failure
from .base import Parameters, Shape
from .expanded import ExpandedGaussians, Expansion, center_of
from .sets import Sets


@dataclass(frozen=True)
class Diagonal(ExpandedGaussians):
    """Gaussians with diagonal covariances. Their stacks hold the diagonals alone, (C, n).

    A squared distance is linear in the row and in its squares, so one product gives them all.
    `Gaussians` documents the methods.
    """

    name = "diag"
    correlates = False

    precision: Tensor  # the inverse deviations, (C, n)
    # Rows are multiplied by this before they are squared, so that no units overflow. It is the
    # largest inverse deviation of each column, (n,).
    unit: Tensor
    weights: Tensor  # the coefficients (C, 2n) of such a row's squares, and then of the row itself

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        center = center_of(parameters.loc)
        precision = parameters.log_scale.neg().exp()
        unit = precision.detach().amax(0)
        white_means = (parameters.loc - center) * precision
        relative = precision / unit
        return cls(
            weights=torch.cat([relative * relative, -2 * relative * white_means], 1),
            mean_norms=(white_means * white_means).sum(1, keepdim=True),
            loc=parameters.loc,
            log_det=2 * parameters.log_scale.sum(-1),
            center=center,
            precision=precision,
            unit=unit,
        )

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
        for group in groups:
            yield sets.differences(self.loc[group]) * self.precision[group].unsqueeze(1)

    def elements_per_row(self) -> int:
        return max(self.weights.shape)

    def solve_pooled(self, rows: Tensor, shares: Tensor) -> Tensor:
        return rows / (shares @ self.covariance())

    def _expand(self, x: Tensor) -> Expansion:
        scaled = (x - self.center) * self.unit
        powers = torch.cat([scaled * scaled, scaled], 1)
        return Expansion(
            distances=torch.addmm(self.mean_norms, self.weights, powers.T),
            terms=self.mean_norms,
            remeasure=partial(self._exact, x),
            log_det=self.log_det,
        )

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
        index = first_failure(valid)
        if index is not None:
            message = f"covariance must be positive and finite, but class {index[0]} is not"
            if covariance[tuple(index)] == 0:
                message += SHRINK_IT
            raise ValueError(message)
        # Where the values could not be read, as in a graph, a bad variance gives NaN.
        return torch.where(valid, covariance.to(dtype), math.nan).sqrt()
