"""Distances by matrix products, mended where those cancel.

‖z - m‖² = ‖z‖² - 2 z·m + ‖m‖² needs no tensor of rows × classes × features. But its rounding
error follows its terms, which are large for a row near a class that lies far from the centre.
Those few pairs are computed again from their differences.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from .._support.numerics import is_traced
from .base import Gaussians

# Terms this many times the distance cost float32 about 1e-5 of it.
_MOST_CANCELLATION = 16


@dataclass
class ExpandedGaussians(Gaussians):
    center: Tensor  # (n,), from which rows and means are measured
    # How many classes to mend for each row, where the pairs that need it cannot be looked up
    mended_classes: int = field(default=8, kw_only=True)

    @abstractmethod
    def _expanded_distances(self, centred: Tensor) -> tuple[Tensor, Tensor]:
        """The distances (C, b), and the size of the terms that cancelled in them."""

    @abstractmethod
    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        """Whiten each of the differences (p, n) under its own class (p,)."""

    def squared_distances(self, x: Tensor) -> Tensor:
        q, terms = self._expanded_distances(x - self.center)
        if (pairs := _doubtful_pairs(q, terms)) is None:
            return self._mend_nearest(x, q, terms)
        if pairs.numel() == 0:
            return q
        # Pieces as large as the block bound the memory, however many classes crowd together.
        exact = [self._exact(x[p[:, 1]], p[:, 0]) for p in pairs.split(max(len(x), 64))]
        return q.index_put(pairs.unbind(1), torch.cat(exact))

    def for_serving(self) -> Self:
        """Two classes can cancel for one row only if each nearly does at the other's mean."""
        q, terms = self._expanded_distances(self.loc - self.center)
        crowd = int((5 * terms > _MOST_CANCELLATION * q).sum(0).max())
        return replace(self, mended_classes=max(crowd, 1))

    def _mend_nearest(self, x: Tensor, q: Tensor, terms: Tensor) -> Tensor:
        doubt = (terms / q.abs()).detach().nan_to_num(0.0)
        nearest = doubt.topk(min(self.mended_classes, q.shape[0]), dim=0).indices
        exact = torch.stack([self._exact(x, classes) for classes in nearest.unbind()])
        return _overflow_as_infinity(q, x).clamp_min(0).scatter(0, nearest, exact)

    def _exact(self, x: Tensor, classes: Tensor) -> Tensor:
        white = self._whiten_pairs(x - self.loc[classes], classes)
        return _overflow_as_infinity((white * white).sum(-1), x)


def _doubtful_pairs(q: Tensor, terms: Tensor) -> Tensor | None:
    """(p, 2) classes and rows, or None where looking would stall a device or break a graph."""
    if is_traced() or not q.is_cpu:
        return None
    # NaN, from a row that overflows or is not finite, counts as doubtful too.
    shortfall = torch.sub(terms, q, alpha=_MOST_CANCELLATION).relu_()
    try:
        return shortfall.nonzero()
    except RuntimeError:  # under vmap
        return None


def _overflow_as_infinity(q: Tensor, x: Tensor) -> Tensor:
    """An overflow can give NaN on its way. Only rows that are not finite should."""
    return torch.where(q > -math.inf, q, math.inf) + (x.detach() * 0).sum(-1)
