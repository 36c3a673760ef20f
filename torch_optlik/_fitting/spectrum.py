"""The pooled covariance in its eigenbasis, where every shrinkage is just a scaling."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._gaussians import Tied
from .columns import Columns
from .covariances import Blend, Estimates, Estimator
from .training import Training


@dataclass
class Spectrum:
    """In the units in which the target of shrinkage is I."""

    loc: Tensor  # (C, n)
    columns: Columns
    scale: Tensor  # (n,), to those units; 0 for a column that is ignored
    values: Tensor  # (k,)
    basis: Tensor  # (n, k). With fewer rows than features it covers just their span.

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
            values, axes = principal_axes(training.residuals(slice(None), moments.mean).mul_(unit))
            real = values > 1e-11 * values.max()
            values, basis = values[real], axes[real].T
        else:
            values, basis = torch.linalg.eigh(moments.scatter[0] * unit * unit.unsqueeze(1))
        return cls(columns.class_means(moments), columns, scale, values.clamp(min=0), basis)

    @classmethod
    def of_estimate(cls, training: Training, estimator: Estimator) -> "Spectrum":
        """Of the tied covariance that a given estimator makes."""
        estimates = Estimates(training, Tied, estimator)
        (tied,) = estimates.gaussians(Blend(1.0), estimates.loc)
        covariance = tied.covariance()
        scale = covariance.diagonal().rsqrt()
        values, basis = torch.linalg.eigh(covariance * scale * scale.unsqueeze(1))
        return cls(estimates.loc, training.columns, scale, values, basis)

    def coordinates(self, x: Tensor) -> Tensor:
        """Along the basis, followed by any remainder: (m, n) -> (m, k) or (m, k + n)."""
        return self._turned((x - self.columns.center).mul_(self.scale))

    def variances(self, shrinkage: float) -> Tensor:
        """Of those coordinates."""
        n, k = self.basis.shape
        return (1 - shrinkage) * torch.nn.functional.pad(self.values, (0, n * (k < n))) + shrinkage

    def solve(self, rows: Tensor, shrinkage: float) -> Tensor:
        """The rows (m, n) times the inverse of the shrunk covariance."""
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
        root = self.basis * deviation.unsqueeze(1) * ((1 - shrinkage) * self.values).sqrt()
        own = torch.where(ignored, self.columns.overwhelming_variance(), shrinkage * deviation**2)
        return torch.addmm(own.diag(), root, root.T)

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
