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
        r = min(n_classes - 1, n)
        return cls(*map(like.new_zeros, [(n,), (n, r), (n_classes, r), (r,)]))

    @classmethod
    def of(cls, loc: Tensor, shares: Tensor, solve: Callable[[Tensor], Tensor]) -> "Discriminants":
        """`solve` multiplies rows by the inverse of the pooled covariance."""
        (n_classes, n), center = loc.shape, shares @ loc
        spread = (loc - center) * shares.sqrt().unsqueeze(1)
        if n_classes > n:  # the same scatter from fewer rows
            spread = torch.linalg.qr(spread, mode="r").R
        solved = solve(spread)
        values, vectors = torch.linalg.eigh(spread @ solved.T)
        r = min(n_classes - 1, n)
        between, vectors = values.flip(0)[:r], vectors.flip(1)[:, :r]
        # Means that span fewer dimensions leave the last coordinates at 0.
        real = between > 1e-12 * values.max()
        projection = solved.T @ (vectors * torch.where(real, between.rsqrt(), 0))
        means = (loc - center) @ projection
        first = means.index_select(0, (shares > 0).byte().argmax()[None])[0]
        sign = torch.where(first > 0, -1, 1)  # that class on the left
        return cls(center, projection * sign, means * sign, between * real)

    def for_all(self, present: Tensor) -> "Discriminants":
        """With zeros for the classes that are not `present`, and for the coordinates they add."""
        wider, r = self.blank(len(self.center), len(present), self.center), len(self.between)
        wider.projection[:, :r], wider.means[present, :r], wider.between[:r] = self[1:]
        return wider._replace(center=self.center)

    def coordinates(self, rows: Tensor) -> Tensor:
        return (rows - self.center.to(rows)) @ self.projection.to(rows)
