"""The covariance that all classes share: the pooled one, shrunk towards a diagonal target."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussians import Tied
from ..._support.decompositions import invert_lower, principal_axes
from ..._support.memory import LruCache
from ..request import Estimator
from ..store.columns import Columns
from ..store.fit_rows import FitRows
from .dense import Estimates

_WELL_CONDITIONED = 0.03  # from this shrinkage on, float32 is enough


class Pooled:
    """The pooled covariance, in the units in which the target is I."""

    def __init__(
        self, source: Tensor, scale: Tensor, columns: Columns, intensity: float = 0.0
    ) -> None:
        self.source = source  # the matrix (n, n), or fewer rows whose outer products sum to it
        self.scale = scale  # (n,), to those units; 0 for a column that is ignored
        self.columns, self.intensity, self._cache = columns, intensity, LruCache()

    @classmethod
    def of_rows(cls, training: FitRows, columns: Columns, target: str, thin: bool) -> "Pooled":
        scale = columns.target_variances(target).rsqrt() * ~columns.ignored()
        unit = scale / (training.weight.sum() * columns.freedom).sqrt()
        if thin:
            return cls(training.residuals(training.rows.weights > 0).mul_(unit), scale, columns)
        return cls((training.pooled.scatter[0] * unit).mul_(unit.unsqueeze(1)), scale, columns)

    @classmethod
    def of_estimate(cls, training: FitRows, columns: Columns, estimator: Estimator) -> "Pooled":
        """What a given estimator makes of the pooled covariance."""
        estimates = Estimates(training, columns, Tied, estimator)
        covariance = estimates.pooled_gaussian(estimates.shared()).covariance()
        scale = covariance.diagonal().rsqrt()
        return cls(covariance * scale * scale.unsqueeze(1), scale, columns, estimates.intensity)

    def shrunk(self, shrinkage: float, dtype: torch.dtype) -> "Shared":
        """It whitens in `dtype`, unless the shrinkage leaves it too ill-conditioned for that."""
        dtype = dtype if shrinkage >= _WELL_CONDITIONED else torch.float64
        if len(self.source) < len(self.scale):
            values, axes = self._cache.get_or_compute(_real_axes, self.source, dtype, key=dtype)
            gains = ((1 - shrinkage) * values + shrinkage).rsqrt() - shrinkage**-0.5
            return InSpan(self, axes, gains, shrinkage**-0.5)
        matrix = self.source.to(dtype) * (1 - shrinkage)
        matrix.diagonal().add_(shrinkage)
        return Factorised(self, torch.linalg.cholesky(matrix))


def _real_axes(rows: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    return principal_axes(rows.to(dtype), only_real=True)


class Factorised(NamedTuple):
    pooled: Pooled
    factor: Tensor  # Cholesky's, (n, n)

    def whiten(self, differences: Tensor) -> Tensor:
        """(m, n) -> (m, n)."""
        scaled = (differences * self.pooled.scale).to(self.factor)
        return torch.linalg.solve_triangular(self.factor.T, scaled, upper=True, left=False)

    def solve(self, rows: Tensor) -> Tensor:
        """The rows (m, n) times the inverse of the covariance."""
        white = self.whiten(rows)
        solved = torch.linalg.solve_triangular(self.factor, white, upper=False, left=False)
        return solved * self.pooled.scale

    def gaussians(self, loc: Tensor) -> Tied:
        """They whiten rows just as `whiten` does."""
        whitener = invert_lower(self.factor) * self.pooled.scale
        ignored = self.pooled.scale == 0
        whitener.diagonal()[ignored] = self.pooled.columns.overwhelming_variance() ** -0.5
        return Tied.from_whitener(loc, whitener)


class InSpan(NamedTuple):
    """With few rows, the covariance differs from the target only along the axes that they span."""

    pooled: Pooled
    axes: Tensor  # (k, n)
    gains: Tensor  # (k,), what the inverse deviation along each exceeds `across` by
    across: float

    def whiten(self, differences: Tensor) -> Tensor:
        return self._root((differences * self.pooled.scale).to(self.axes))

    def solve(self, rows: Tensor) -> Tensor:
        return self._root(self.whiten(rows)) * self.pooled.scale

    def _root(self, scaled: Tensor) -> Tensor:
        return torch.addmm(scaled, scaled @ self.axes.T * self.gains, self.axes, beta=self.across)


Shared = Factorised | InSpan
