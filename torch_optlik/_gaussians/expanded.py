"""Distances by matrix products, computed again where those cancel.

The expansion ‖z - m‖² = ‖z‖² - 2 z·m + ‖m‖² needs no tensor of rows × classes × features. But its
rounding error follows its terms, which are large for a row near a class that lies far from the
centre. Such a pair of a row and a class is said to *cancel*, and is computed again from its
difference. Eager mode looks those few pairs up. A graph or `vmap` cannot branch on values, so it
takes a fixed number of the worst pairs of each row.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._support.derivatives import is_transformed
from .._support.numerics import is_traced, may_read_back
from .base import Gaussians

# A pair cancels if its terms exceed this many times its distance. That costs float32 about 1e-5.
_MOST_CANCELLATION = 16
# Where the pairs cannot be looked up, each row is measured again against this many classes.
_RECOMPUTED_CLASSES = 8
# Up to this many rows × classes × features, a GPU takes every pair rather than wait for a look-up.
_TINY = 2**10


class Expansion(NamedTuple):
    """Squared distances by matrix products, with what it takes to mend those that cancel."""

    distances: Tensor  # (C, b)
    terms: Tensor  # the size of the terms that were subtracted, which broadcasts to (C, b)
    # This takes classes (k, b), and gives each row's distances to its k classes with no further
    # matrix product. Its error grows as the distance from the centre, where that of `distances`
    # grows as the square.
    remeasure: Callable[[Tensor], Tensor]
    log_det: Tensor  # as from `distances_and_log_det`


@dataclass(frozen=True)
class ExpandedGaussians(Gaussians):
    """The base of the structures whose distances come from an `Expansion`."""

    center: Tensor  # the point (n,) from which rows and means are measured
    mean_norms: Tensor  # the squared lengths (C, 1) of the centred and whitened means
    # The most classes that can cancel for one row, from `for_serving`. Pickles fix this name.
    mended_classes: int | None = field(default=None, kw_only=True)

    @abstractmethod
    def _expand(self, x: Tensor) -> Expansion:
        """Return the expanded distances of the rows (b, n)."""

    @abstractmethod
    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        """Whiten each of the differences (p, n) under its own class (p,)."""

    def distances_and_log_det(self, x: Tensor) -> tuple[Tensor, Tensor]:
        expansion = self._expand(x)
        pairs = cancelling_pairs(expansion.distances, expansion.terms, x)
        if pairs is None:
            distances = self._recompute_worst(x, expansion)
        elif pairs.numel() > 0:
            distances = self._recompute_pairs(x, expansion.distances, pairs)
        else:
            return expansion.distances, expansion.log_det
        return self._with_overflows(distances, x), expansion.log_det

    def for_serving(self) -> Self:
        """Return these Gaussians with a count of the classes that can cancel for one row.

        Two classes can cancel for one row only if each nearly does at the other's mean.
        """
        at_means = self._expand(self.loc)
        nearly_cancels = 5 * at_means.terms > _MOST_CANCELLATION * at_means.distances
        largest_crowd = int(nearly_cancels.sum(0).max())
        return replace(self, mended_classes=max(largest_crowd, 1))

    def _recompute_pairs(self, x: Tensor, distances: Tensor, pairs: Tensor) -> Tensor:
        """Return the distances, with exact values for the pairs (p, 2) of a class and a row."""
        # Pieces as large as the block bound the memory, however many classes crowd together.
        pieces = pairs.split(max(len(x), 64, 2**16 // x.shape[1]))
        exact = torch.cat([self._exact(x[piece[:, 1]], piece[:, 0]) for piece in pieces])
        return distances.index_put(pairs.unbind(1), exact)

    def _recompute_worst(self, x: Tensor, expansion: Expansion) -> Tensor:
        """Return the distances, with better values for the classes that cancel most in each row."""
        distances = expansion.distances
        count = min(self.mended_classes or _RECOMPUTED_CLASSES, distances.shape[0])
        cancellation = (expansion.terms / distances.abs()).detach().nan_to_num(0.0)
        worst = cancellation.topk(count, dim=0).indices
        if self.mended_classes or is_transformed():
            better = torch.stack([self._exact(x, classes) for classes in worst.unbind()])
        else:
            # A training step can afford neither eight whitenings nor their memory. So it takes the
            # cheaper `remeasure`, and corrects only the value of each row's very worst class.
            better = _checkpointed(expansion.remeasure, worst)
            with torch.no_grad():
                correction = self._exact(x, worst[0]) - better[0]
            better = torch.cat([better[:1] + correction, better[1:]])
        return distances.scatter(0, worst, better)

    def _exact(self, x: Tensor, classes: Tensor) -> Tensor:
        """Return each row's squared distance to its class (p,), from their difference."""
        white = self._whiten_pairs(x - self.loc[classes], classes)
        return (white * white).sum(-1)

    def _with_overflows(self, distances: Tensor, x: Tensor) -> Tensor:
        """Return the distances with infinity for an overflow, and 0 for a negative rounding error.

        An overflow can give NaN on its way, but only a broken row or parameter should score NaN.
        """
        is_no_overflow = (distances > -math.inf) | self.mean_norms.isnan()
        distances = torch.where(is_no_overflow, distances, math.inf)
        # This is no clamp, whose gradient at a row on a class's mean would be 0 from torch 2.14 on.
        distances = distances.masked_fill(distances < 0, 0)
        nan_if_row_is_broken = (x.detach() * 0).sum(-1)
        return distances + nan_if_row_is_broken


def center_of(loc: Tensor) -> Tensor:
    """Return a point amid the means (C, n): the median of up to nine of them.

    One far class would drag their mean away, and every other class would then cancel.
    """
    n_classes = loc.shape[0]
    if n_classes < 3:
        return loc.detach().mean(0)
    stride = max(n_classes // 9, 1)
    sample = loc.detach()[::stride][:9]
    return sample.sort(0).values[sample.shape[0] // 2]  # ONNX has no median.


def cancelling_pairs(distances: Tensor, terms: Tensor, x: Tensor) -> Tensor | None:
    """Return the class and the row (p, 2) of each pair that cancels, or None if none can tell."""
    if not may_read_back(distances):
        return None
    if not distances.is_cpu and distances.numel() * x.shape[1] <= _TINY:
        classes, rows = (torch.arange(size, device=distances.device) for size in distances.shape)
        return torch.cartesian_prod(classes, rows)
    # This also finds NaN, from a row that overflows or is not finite.
    excess = torch.sub(terms, distances, alpha=_MOST_CANCELLATION).relu_()
    try:
        return excess.nonzero()
    except RuntimeError:  # vmap refuses a shape that depends on the values.
        return None


def _checkpointed(function: Callable[[Tensor], Tensor], classes: Tensor) -> Tensor:
    """Call the function so that a backward pass runs it again, in place of storing what it made."""
    # Exporters refuse that. torch 2.6 cannot tell them from the compiler, so there both do without.
    is_exporting = getattr(torch.compiler, "is_exporting", lambda: True)
    is_exported = (is_traced() and is_exporting()) or torch.jit.is_tracing()
    if is_exported or not torch.is_grad_enabled():
        return function(classes)
    result: Tensor = checkpoint(function, classes, use_reentrant=False, preserve_rng_state=False)
    return result
