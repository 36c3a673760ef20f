"""Fisher's discriminant coordinates: the axes along which the class means lie farthest apart."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Discriminants(NamedTuple):
    """r = min(C - 1, n) coordinates, the best first, each of variance 1 within the classes."""

    center: Tensor  # (n,)
    projection: Tensor  # (n, r)
    means: Tensor  # (C, r)
    between: Tensor  # (r,), the variance of the class means

    @classmethod
    def blank(cls, n: int, n_classes: int, like: Tensor) -> "Discriminants":
        """Return zeros in the shapes that so many features and classes need."""
        r = min(n_classes - 1, n)
        zeros = like.new_zeros
        return cls(zeros(n), zeros(n, r), zeros(n_classes, r), zeros(r))

    @classmethod
    def of(cls, loc: Tensor, shares: Tensor, solve: Callable[[Tensor], Tensor]) -> "Discriminants":
        """Find the coordinates for classes with these means (C, n) and shares (C,) of the rows.

        `solve` multiplies rows by the inverse of the pooled covariance.
        """
        n_classes, n = loc.shape
        center = shares @ loc
        # The outer products of these rows sum to the covariance between the classes.
        root = (loc - center) * shares.sqrt().unsqueeze(1)
        if n_classes > n:
            root = torch.linalg.qr(root, mode="r").R  # Fewer rows give the same sum.
        solved = solve(root)
        values, vectors = torch.linalg.eigh(root @ solved.T)
        r = min(n_classes - 1, n)
        between = values.flip(0)[:r]
        vectors = vectors.flip(1)[:, :r]
        # Means that span fewer dimensions leave the last coordinates at 0.
        is_real = between > 1e-12 * values.max()
        projection = solved.T @ (vectors * torch.where(is_real, between.rsqrt(), 0))
        means = (loc - center) @ projection
        # An axis has no sign of its own, so the first class that has rows is put on the left.
        first_class = (shares > 0).byte().argmax()
        sign = torch.where(means.index_select(0, first_class[None])[0] > 0, -1, 1)
        return cls(center, projection * sign, means * sign, between * is_real)

    def for_all(self, present: Tensor) -> "Discriminants":
        """Add zeros for the classes that are not `present`, and for the coordinates they add."""
        wider = self.blank(len(self.center), len(present), self.center)
        r = len(self.between)
        wider.projection[:, :r] = self.projection
        wider.means[present, :r] = self.means
        wider.between[:r] = self.between
        return wider._replace(center=self.center)

    def coordinates(self, rows: Tensor) -> Tensor:
        """Project the rows (..., n) to (..., r)."""
        return (rows - self.center.to(rows)) @ self.projection.to(rows)
