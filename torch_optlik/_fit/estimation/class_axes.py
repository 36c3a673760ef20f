"""The principal axes of each class, which describe its shape without a matrix of n × n."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.decompositions import principal_axes
from ..._support.numerics import quick_dtype
from ..store.fit_rows import FitRows

_CHUNK_ELEMENTS = 2**21


class ClassAxes(NamedTuple):
    """The eigenvalues and axes of each class's sample covariance, in whitened coordinates.

    The largest come first. A class with fewer than the others is padded with zeros.
    """

    variances: Tensor  # (C, r)
    axes: Tensor  # (C, r, n)

    @classmethod
    def of(cls, rows: FitRows, whiten: Callable[[Tensor], Tensor], rank: int) -> "ClassAxes":
        """Find at most `rank` axes for each class."""
        longest_root = int(rows.root_lengths.max())
        rank = max(min(rank, rows.n, longest_root), 1)
        dtype = quick_dtype(rows.rows.x.numel())
        variances = torch.zeros(rows.n_classes, rank, dtype=torch.float64)
        axes = torch.zeros(rows.n_classes, rank, rows.n, dtype=dtype)
        for classes, roots in rows.covariance_roots():
            white = whiten(roots.flatten(0, 1)).to(dtype).reshape(roots.shape)
            values, vectors = principal_axes(white, rank)
            found = values.shape[1]
            variances[classes, :found] = values.double()
            axes[classes, :found] = vectors
        return cls(variances, axes)

    def weighted_squares(self, weights: Tensor, means: Tensor, rows: Tensor) -> Tensor:
        """Sum the squares of (row - mean) along each class's axes, under weights (C, r).

        The means (C, n) and the rows (m, n) are whitened, and the result is (C, m).
        """
        weights, means, rows = (tensor.to(self.axes) for tensor in (weights, means, rows))
        n_classes, rank, _ = self.axes.shape
        step = max(_CHUNK_ELEMENTS // max(rank * len(rows), 1), 1)
        sums = []
        for start in range(0, n_classes, step):
            classes = slice(start, start + step)
            axes = self.axes[classes]
            projections = (axes.flatten(0, 1) @ rows.T).view(len(axes), rank, len(rows))
            projections -= axes @ means[classes].unsqueeze(2)
            sums.append((weights[classes].unsqueeze(1) @ projections.square_())[:, 0])
        return torch.cat(sums)
