"""One covariance matrix for all classes, plus a few directions for each.

Whitened by the shared part, class c has the covariance I + DᵀD, for its directions D (r, n).
With L Lᵀ = I + D Dᵀ and A = L⁻¹ D, its inverse is I - AᵀA. So only r × r matrices are factorised.
"""

import math
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import torch
from torch import Tensor

from .._support.derivatives import gram
from .._support.numerics import product, sum_of_squares
from . import triangular
from .base import Parameters, Shape
from .tied import Tied


@dataclass
class LowRank(Tied):
    name = "lowrank"
    has_rank = True

    root: Tensor  # L, (C, r, r)
    mixing: Tensor  # M = (I + L)⁻¹ L, with which I - Aᵀ M A whitens a row
    # A = unmixing @ axes. Unmixing the projections of a batch costs less than unmixing the axes,
    # so `axes` is D / pace until `for_serving` multiplies the two out and leaves None.
    unmixing: Tensor | None
    axes: Tensor  # (C, r, n)
    mean_projections: Tensor  # of the whitened means on the axes, (C, r, 1)

    @classmethod
    def parameter_shapes(cls, n_classes: int, n: int, rank: int) -> dict[str, Shape]:
        return super().parameter_shapes(n_classes, n, rank) | {"directions": (n_classes, rank, n)}

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        directions, pace = parameters.directions, parameters.pace
        assert directions is not None
        return cls.from_shared(Tied.from_parameters(parameters), directions, pace)

    @classmethod
    def from_shared(cls, shared: Tied, directions: Tensor, pace: Tensor | float = 1.0) -> Self:
        rank = directions.shape[1]
        # One product gives D Dᵀ and D m, and passes over D the fewest times.
        products = gram(torch.cat([directions, shared.means.unsqueeze(1)], 1))[:, :rank]
        identity = torch.eye(rank, dtype=directions.dtype, device=directions.device)
        root, info = torch.linalg.cholesky_ex(identity + products[..., :rank] * pace**2)
        root = torch.where(info[:, None, None] == 0, root, math.nan)
        log_det = shared.log_det + 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return cls(
            loc=shared.loc,
            log_det=log_det,
            center=shared.center,
            matrix=shared.matrix,
            precision=shared.precision,
            means=shared.means,
            mean_norms=shared.mean_norms,
            root=root,
            mixing=torch.linalg.solve_triangular(identity + root, root, upper=False),
            unmixing=triangular.invert_lower(root) * pace,
            axes=directions,
            mean_projections=products[..., rank:],
        )

    @classmethod
    def check_takes_moments(cls) -> NoReturn:
        raise ValueError(
            'covariance_type="lowrank" has no form as plain covariances. Use "full" for those, '
            'or fit FlexibleQDA(covariance_type="lowrank") on the rows.'
        )

    def parameters(self) -> Parameters:
        return super().parameters()._replace(directions=self._directions())

    def covariance(self) -> Tensor:
        scale = self._shared_scale()
        directions = self._directions() @ scale.mT
        return torch.baddbmm(scale @ scale.mT, directions.mT, directions)

    def scale_tril(self) -> Tensor:
        directions, n = self._directions(), self.loc.shape[1]
        identity = torch.eye(n, dtype=directions.dtype, device=directions.device)
        own = torch.linalg.cholesky(torch.baddbmm(identity, directions.mT, directions))
        return super().scale_tril() @ own

    def whiten_sets(self, xs: Tensor) -> Tensor:
        white, axes = super().whiten_sets(xs), self._unmixed(self.axes)
        along = torch.einsum("...cmj,crj->...cmr", white, axes)
        return white - torch.einsum("...cmr,crj->...cmj", along, self.mixing @ axes)

    def elements_per_row(self) -> int:
        n_classes, rank, n = self.axes.shape
        return max(n_classes * rank, n)

    def for_serving(self) -> Self:
        axes, projections = self._unmixed(self.axes), self._unmixed(self.mean_projections)
        return replace(
            super().for_serving(), unmixing=None, axes=axes, mean_projections=projections
        )

    def _directions(self) -> Tensor:
        return self.root @ self._unmixed(self.axes)

    def _unmixed(self, values: Tensor, classes: Tensor | slice = slice(None)) -> Tensor:
        return values if self.unmixing is None else self.unmixing[classes] @ values

    def _expanded_distances(self, centred: Tensor) -> tuple[Tensor, Tensor]:
        white = self._whitener.columns(centred)
        shared, terms = self._shared_distances(white)
        along = product(self.axes.flatten(0, 1), white, *self.root.shape[:2]).sub_(
            self.mean_projections
        )
        return shared - sum_of_squares(self._unmixed(along)), terms

    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        white = super()._whiten_pairs(differences, classes).unsqueeze(1)
        axes = self._unmixed(self.axes[classes], classes)
        return (white - white @ axes.mT @ self.mixing[classes] @ axes).squeeze(1)
