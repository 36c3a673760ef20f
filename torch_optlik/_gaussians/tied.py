"""One covariance matrix for all classes."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._support.numerics import product
from . import triangular
from .base import Parameters, Shape
from .expanded import ExpandedGaussians


class _Whitener(NamedTuple):
    """The map (I + matrix) diag(precision), or `matrix` itself once it is multiplied out.

    In training, scaling the rows costs less than scaling the matrix.
    """

    matrix: Tensor  # (n, n), lower triangular
    precision: Tensor | None  # (n,)

    def columns(self, rows: Tensor) -> Tensor:
        """(b, n) -> (n, b)."""
        if self.precision is None:
            return product(self.matrix, rows.T, rows.shape[1])
        scaled = (rows * self.precision).T
        return torch.addmm(scaled, self.matrix, scaled)

    def rows(self, rows: Tensor) -> Tensor:
        """(..., n) -> (..., n)."""
        if self.precision is None:
            return rows @ self.matrix.T
        scaled = rows * self.precision
        return scaled + scaled @ self.matrix.T

    def multiplied_out(self) -> Tensor:
        if self.precision is None:
            return self.matrix
        return triangular.multiplied_out(self.matrix, self.precision)


@dataclass
class Tied(ExpandedGaussians):
    name = "tied"
    is_shared = True

    matrix: Tensor  # these two make the `_Whitener`
    precision: Tensor | None
    means: Tensor  # (C, n), centred and whitened
    mean_norms: Tensor  # (C, 1), squared

    @classmethod
    def parameter_shapes(cls, n_classes: int, n: int, rank: int) -> dict[str, Shape]:
        return {"loc": (n_classes, n), "log_scale": (1, n), "coupling": (1, n, n)}

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        lower, precision, log_det = triangular.factors_of_parameters(parameters)
        whitener = _Whitener(lower.squeeze(0), precision.squeeze(0))
        return cls._from_whitener(parameters.loc, whitener, log_det)

    @classmethod
    def from_scale(cls, loc: Tensor, scale: Tensor) -> Self:
        return cls.from_whitener(loc, triangular.invert_lower(scale.squeeze(0)))

    @classmethod
    def from_whitener(cls, loc: Tensor, whitener: Tensor) -> Self:
        """From the inverse (n, n) of the covariance's Cholesky factor."""
        log_det = -2 * whitener.diagonal().log().sum(0, keepdim=True)
        return cls._from_whitener(loc, _Whitener(whitener, None), log_det)

    def parameters(self) -> Parameters:
        return triangular.parameters_of_whitener(self.loc, self._whitener.multiplied_out()[None])

    def covariance(self) -> Tensor:
        scale = self._shared_scale()
        return scale @ scale.mT

    def scale_tril(self) -> Tensor:
        return self._shared_scale().unsqueeze(0)

    def whiten_sets(self, xs: Tensor) -> Tensor:
        return self._whitener.rows(xs - self.center).unsqueeze(-3) - self.means.unsqueeze(-2)

    def elements_per_row(self) -> int:
        return max(self.loc.shape)

    def solve_pooled(self, rows: Tensor, shares: Tensor) -> Tensor:
        return self._whitener.rows(rows) @ self._whitener.multiplied_out()

    def for_serving(self) -> Self:
        matrix = self._whitener.multiplied_out()
        return replace(super().for_serving(), matrix=matrix, precision=None)

    @property
    def _whitener(self) -> _Whitener:
        return _Whitener(self.matrix, self.precision)

    @classmethod
    def _from_whitener(cls, loc: Tensor, whitener: _Whitener, log_det: Tensor) -> Self:
        center = loc.detach().mean(0)
        means = whitener.rows(loc - center)
        return cls(loc, log_det, center, *whitener, means, (means * means).sum(1, keepdim=True))

    def _shared_scale(self) -> Tensor:
        return triangular.invert_lower(self._whitener.multiplied_out())

    def _expanded_distances(self, centred: Tensor) -> tuple[Tensor, Tensor]:
        return self._shared_distances(self._whitener.columns(centred))

    def _shared_distances(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """For whitened rows as columns, (n, b)."""
        norms = self.mean_norms + torch.linalg.vecdot(white, white, dim=0)
        return torch.addmm(norms, self.means, white, alpha=-2), norms

    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        return self._whitener.rows(differences)
