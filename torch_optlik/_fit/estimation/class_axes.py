"""Each class's own shape as a few axes, so that no class needs a matrix of n × n.

Whitened by the shared covariance, a class's sample covariance has eigenvalues λ. With the own
weight o, a full covariance gets the variances 1 - o + o λ, and a low-rank one 1 + o max(λ - 1, 0)
on its leading axes. So one decomposition of each class, in the span of its rows, serves every o.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussians import Full
from ..._support.decompositions import eigh, principal_axes
from ..._support.numerics import quick_dtype
from ..store.fit_rows import FitRows
from .shared import Shared

_CHUNK_ELEMENTS = 2**21
_ENOUGH_KEPT = 512  # rows of a class: they show its axes, for less work than its sums may need


class OwnAxes(NamedTuple):
    values: Tensor  # (C, r), the λ; padded with zeros, as are the axes
    axes: Tensor  # (C, r, n), whitened

    @classmethod
    def of(cls, training: FitRows, shared: Shared, rank: int) -> "OwnAxes":
        """From the kept rows, or from a class's whole scatter if few are kept and it has one."""
        rows, n, summed = training.rows, training.n, training.summed
        size = torch.maximum(training.kept_weight, rows.totals(rows.copies, training.n_classes))
        divisor = _divisor(training.kept_weight, size).sqrt()
        used, dtype = rows.weights > 0, quick_dtype(rows.x.numel())
        counts = rows.totals(used.long(), training.n_classes)
        unkept = summed.rows if summed and summed.structure is Full else torch.zeros_like(size)
        from_sums = (unkept > 0) & (counts < _ENOUGH_KEPT)
        rank = max(min(rank, n, int((counts + unkept * from_sums).max())), 1)
        values = torch.zeros(len(size), rank, dtype=torch.float64)
        axes = torch.zeros(len(size), rank, n, dtype=dtype)
        if from_sums.any():
            moments, unit = training.moments(Full), shared.pooled.columns.variance.sqrt()
            whitener = shared.whiten(unit.diag()) / unit.unsqueeze(1)
            for c in from_sums.nonzero()[:, 0].tolist():
                covariance = moments.scatter[c] / _divisor(moments.weight[c], moments.size[c])
                found, along = eigh((whitener.T @ covariance @ whitener).to(quick_dtype(n * n)))
                values[c], axes[c] = found.flip(0)[:rank].clamp(min=0), along.T.flip(0)[:rank]
            counts[from_sums] = 0
        for count in counts[counts > 1].unique().tolist():  # classes of one size go together
            alike = (counts == count).nonzero()[:, 0]
            for classes in alike.split(max(_CHUNK_ELEMENTS // (count * n), 1)):
                residuals = training.residuals(used & torch.isin(rows.labels, classes))
                residuals /= divisor[classes].repeat_interleave(count).unsqueeze(1)
                white = shared.whiten(residuals).to(dtype).reshape(len(classes), count, n)
                found, along = principal_axes(white, rank)
                values[classes, :count], axes[classes, :count] = found.double(), along
        return cls(values, axes)

    def leading(self, rank: int) -> "OwnAxes":
        return OwnAxes(self.values[:, :rank], self.axes[:, :rank])

    def excess(self, own_weight: float) -> Tensor:
        """The variance that a low-rank covariance adds along each axis, (C, r)."""
        return own_weight * (self.values - 1).clamp(min=0)

    def weighted_squares(self, weights: Tensor, means: Tensor, rows: Tensor) -> Tensor:
        """(C, m): the squares of (row - mean) along each class's axes, with weights (C, r)."""
        weights, means, rows = (tensor.to(self.axes) for tensor in (weights, means, rows))
        count = max(_CHUNK_ELEMENTS // max(self.axes.shape[1] * len(rows), 1), 1)
        sums = []
        for axes, weight, mean in zip(*(t.split(count) for t in (self.axes, weights, means))):  # noqa: B905
            projections = (axes.flatten(0, 1) @ rows.T).view(*weight.shape, len(rows))
            projections.sub_(axes @ mean.unsqueeze(2)).square_()
            sums.append((weight.unsqueeze(1) @ projections)[:, 0])
        return torch.cat(sums)


def _divisor(weight: Tensor, size: Tensor) -> Tensor:
    """From the scatter of so many rows to their sample covariance."""
    return weight * (size - 1).clamp(min=0.5) / size
