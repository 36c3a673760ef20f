"""The first two stages: the pooled covariance, and from it the one that all classes share.

The shared covariance is the pooled one, shrunk towards a diagonal target. Both stages compute a
matrix only when it is first asked for, since a diagonal model needs none.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussians import Tied
from ..._support.decompositions import invert_lower, principal_axes
from .class_axes import ClassAxes
from .dense import ClassCovariances
from .training_set import TrainingSet

_WELL_CONDITIONED = 0.03  # From this shrinkage on, float32 is precise enough.


@dataclass(frozen=True, eq=False)
class Pooled:
    """The pooled covariance, in the units in which the target of its shrinkage is the identity."""

    training: TrainingSet
    target: str

    @cached_property
    def scale(self) -> Tensor:
        """The factor that takes each column to those units, (n,); 0 for a column to ignore."""
        if self._given_estimate is not None:
            return self._given_estimate.covariance.diagonal().rsqrt()
        columns = self.training.columns
        return columns.target_variances(self.target).rsqrt() * ~columns.ignored()

    @cached_property
    def matrix(self) -> Tensor:
        """The covariance, (n, n)."""
        if self._given_estimate is not None:
            return self._given_estimate.covariance * self.scale * self.scale.unsqueeze(1)
        scatter = self.training.rows.pooled.scatter[0]
        return (scatter * self._residual_scale).mul_(self._residual_scale.unsqueeze(1))

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The nonzero eigenvalues (k,) and their axes (k, n), found without forming the matrix."""
        rows = self.training.rows
        residuals = rows.residuals(rows.rows.weights > 0).mul_(self._residual_scale)
        return principal_axes(residuals.to(self.training.dtype), only_real=True)

    @property
    def has_low_rank(self) -> bool:
        """Whether the rows are so few that `spectrum` costs less than factorising `matrix`."""
        rows = self.training.rows
        if self._given_estimate is not None or not rows.keeps_all_rows:
            return False
        return bool(rows.rows.weights.count_nonzero() < rows.n / 2)

    @property
    def ledoit_wolf_shrinkage(self) -> float:
        """How far Ledoit-Wolf has shrunk the covariance already; 0 for other estimators."""
        return self._given_estimate.shrinkage if self._given_estimate else 0.0

    @property
    def _residual_scale(self) -> Tensor:
        """The factor (n,) on residuals that makes their outer products sum to `matrix`."""
        freedom = self.training.rows.weight.sum() * self.training.columns.freedom
        return self.scale / freedom.sqrt()

    @cached_property
    def _given_estimate(self) -> "_Estimate | None":
        """What the user's own choice of estimator makes of the pooled covariance, if any."""
        training = self.training
        estimator = training.request.estimator
        if estimator == "auto":
            return None
        tied = ClassCovariances(training.rows, training.columns, Tied, estimator)
        covariance = tied.shared_gaussian(tied.shared()).covariance()
        return _Estimate(covariance, tied.ledoit_wolf_shrinkage)


class _Estimate(NamedTuple):
    covariance: Tensor
    shrinkage: float


@dataclass(frozen=True, eq=False)
class Shared:
    """The covariance (1 - shrinkage) × pooled + shrinkage × target."""

    pooled: Pooled
    shrinkage: float

    @property
    def training(self) -> TrainingSet:
        return self.pooled.training

    def whiten(self, differences: Tensor) -> Tensor:
        """Map differences of rows (m, n) to coordinates in which the covariance is the identity."""
        return self._inverse_root.apply(differences * self.pooled.scale)

    def solve(self, rows: Tensor) -> Tensor:
        """Multiply the rows (m, n) by the inverse of the covariance."""
        return self._inverse_root.apply_transposed(self.whiten(rows)) * self.pooled.scale

    @cached_property
    def leading_axes(self) -> ClassAxes:
        """Each class's strongest axes after whitening: as many as a low-rank shape uses."""
        return ClassAxes.of(self.training.rows, self.whiten, self.training.rank)

    @cached_property
    def all_axes(self) -> ClassAxes:
        """All the axes along which each class's rows vary, after whitening."""
        return ClassAxes.of(self.training.rows, self.whiten, self.training.rows.n)

    def gaussians(self, loc: Tensor) -> Tied:
        """Return Gaussians with this covariance. In a final model, they whiten as `whiten` does."""
        whitener = invert_lower(self._cholesky.factor) * self.pooled.scale
        ignored = self.pooled.scale == 0
        whitener.diagonal()[ignored] = self.training.columns.overwhelming_variance() ** -0.5
        return Tied.from_whitener(loc, whitener)

    @cached_property
    def _inverse_root(self) -> "_Cholesky | _IdentityPlusLowRank":
        """The map that whitens rows in the pooled covariance's units, in its cheaper form."""
        # A head holds a triangular factor, so the final model must whiten by one.
        may_take_shortcut = not self.training.is_final and self.shrinkage >= _WELL_CONDITIONED
        if not (may_take_shortcut and self.pooled.has_low_rank):
            return self._cholesky
        values, axes = self.pooled.spectrum
        across = self.shrinkage**-0.5
        along = ((1 - self.shrinkage) * values + self.shrinkage).rsqrt()
        return _IdentityPlusLowRank(axes, along - across, across)

    @cached_property
    def _cholesky(self) -> "_Cholesky":
        dtype = self.training.dtype if self.shrinkage >= _WELL_CONDITIONED else torch.float64
        matrix = self.pooled.matrix.to(dtype) * (1 - self.shrinkage)
        matrix.diagonal().add_(self.shrinkage)
        return _Cholesky(torch.linalg.cholesky(matrix))


class _Cholesky(NamedTuple):
    """An inverse square root of a covariance, by solving with its Cholesky factor."""

    factor: Tensor  # (n, n)

    def apply(self, rows: Tensor) -> Tensor:
        rows = rows.to(self.factor)
        solved: Tensor = torch.linalg.solve_triangular(self.factor.T, rows, upper=True, left=False)
        return solved

    def apply_transposed(self, rows: Tensor) -> Tensor:
        solved: Tensor = torch.linalg.solve_triangular(self.factor, rows, upper=False, left=False)
        return solved


class _IdentityPlusLowRank(NamedTuple):
    """An inverse square root of a covariance that is isotropic across a few axes."""

    axes: Tensor  # (k, n)
    gains: Tensor  # (k,), by how much the inverse deviation along each axis exceeds `across`
    across: float  # the inverse deviation in all other directions

    def apply(self, rows: Tensor) -> Tensor:
        rows = rows.to(self.axes)
        along = rows @ self.axes.T * self.gains
        return torch.addmm(rows, along, self.axes, beta=self.across)

    def apply_transposed(self, rows: Tensor) -> Tensor:
        return self.apply(rows)  # This root is symmetric.
