"""The pooled covariance in its eigenbasis, where every shrinkage is just a scaling."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._gaussians import Tied
from .._store.columns import Columns
from .._store.training import Training
from .covariances import Blend, Estimates, Estimator


@dataclass
class Spectrum:
    """In the units in which the target of shrinkage is I.

    It is decomposed on demand, since a fit at one shrinkage may do without.
    """

    loc: Tensor  # (C, n)
    columns: Columns
    scale: Tensor  # (n,), to those units; 0 for a column that is ignored
    source: Tensor  # the covariance (n, n), or fewer than n rows whose outer products sum to it

    @classmethod
    def of_rows(cls, training: Training, target: str, fallback: Columns) -> "Spectrum":
        """`fallback` gives the scale if each class has just one row, as in a fold of two."""
        moments = training.summary if training.is_thin else training.pooled
        has_spread = moments.structure.variances(moments.scatter).any()
        columns = Columns.of(moments) if has_spread else fallback
        used, variance = ~columns.ignored(), columns.variance
        if target == "spherical":
            variance = variance[used].mean()
        scale = used * (variance / columns.freedom).rsqrt()
        unit = scale / (moments.weight.sum() * columns.freedom).sqrt()
        if training.is_thin:
            source = training.residuals(slice(None), moments.mean).mul_(unit)
        else:
            source = moments.scatter[0] * unit * unit.unsqueeze(1)
        return cls(columns.class_means(moments), columns, scale, source)

    @classmethod
    def of_estimate(cls, training: Training, estimator: Estimator) -> "Spectrum":
        """Of the tied covariance that a given estimator makes."""
        estimates = Estimates(training, Tied, estimator)
        (tied,) = estimates.gaussians(Blend(1.0), estimates.loc)
        covariance = tied.covariance()
        scale = covariance.diagonal().rsqrt()
        return cls(estimates.loc, training.columns, scale, covariance * scale * scale.unsqueeze(1))

    @property
    def values(self) -> Tensor:
        """(k,)."""
        return self._eigenpairs[0]

    @property
    def basis(self) -> Tensor:
        """(n, k). With fewer rows than features it covers just their span."""
        return self._eigenpairs[1]

    def coordinates(self, x: Tensor) -> Tensor:
        """Along the basis, followed by any remainder: (m, n) -> (m, k) or (m, k + n)."""
        return self._turned((x - self.columns.center).mul_(self.scale))

    def variances(self, shrinkage: float) -> Tensor:
        """Of those coordinates."""
        n, k = self.basis.shape
        return (1 - shrinkage) * torch.nn.functional.pad(self.values, (0, n * (k < n))) + shrinkage

    def solve(self, rows: Tensor, shrinkage: float) -> Tensor:
        """The rows (m, n) times the inverse of the shrunk covariance."""
        if not self._is_thin and "_eigenpairs" not in vars(self):
            factor = torch.linalg.cholesky(self._shrunk(shrinkage))
            return torch.cholesky_solve((rows * self.scale).T, factor).T * self.scale
        k = len(self.values)
        along, rest = (self._turned(rows * self.scale) / self.variances(shrinkage)).tensor_split(
            [k], 1
        )
        solved = along @ self.basis.T
        return (solved + rest if rest.numel() else solved) * self.scale

    def covariance(self, shrinkage: float) -> Tensor:
        """(n, n), in the units of the data."""
        ignored = self.scale == 0
        deviation = torch.where(ignored, 0, 1 / self.scale)
        covariance = self._shrunk(shrinkage).mul_(deviation).mul_(deviation.unsqueeze(1))
        covariance.diagonal()[ignored] = self.columns.overwhelming_variance()
        return covariance

    @property
    def _is_thin(self) -> bool:
        return len(self.source) < len(self.scale)

    @cached_property
    def _eigenpairs(self) -> tuple[Tensor, Tensor]:
        if not self._is_thin:
            values, basis = torch.linalg.eigh(self.source)
            return values.clamp(min=0), basis
        values, axes = principal_axes(self.source)
        real = values > 1e-11 * values.max()
        return values[real], axes[real].T

    def _shrunk(self, shrinkage: float) -> Tensor:
        shrunk = (1 - shrinkage) * (self.source.T @ self.source if self._is_thin else self.source)
        shrunk.diagonal().add_(shrinkage)
        return shrunk

    def _turned(self, scaled: Tensor) -> Tensor:
        along = scaled @ self.basis
        if along.shape == scaled.shape:
            return along
        return torch.cat([along, scaled.addmm_(along, self.basis.T, alpha=-1)], 1)


def principal_axes(rows: Tensor, most: int | None = None) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues (r,) of rowsᵀ rows, and their axes (r, n), by the smaller product."""
    few = rows.shape[0] < rows.shape[1]
    product = rows @ rows.T if few else rows.T @ rows
    if most is not None and (size := len(product)) > max(4 * most, 200):
        from scipy.linalg import eigh  # torch's own finds all of them; slow to import

        leading = eigh(product.numpy(), subset_by_index=(size - most, size - 1))
        values, vectors = map(torch.from_numpy, leading)
    else:
        values, vectors = torch.linalg.eigh(product)
    values, vectors = values.flip(0)[:most].clamp(min=0), vectors.T.flip(0)[:most]
    if few:
        vectors = torch.nn.functional.normalize(vectors @ rows, dim=1, eps=1e-30)
    return values, vectors
