"""Distances by matrix products, computed again where those cancel.

‖z - m‖² = ‖z‖² - 2 z·m + ‖m‖² needs no tensor of rows × classes × features. But its rounding
error follows its terms, which are large for a row near a class that lies far from the centre.
Those few pairs are computed again from their differences. Eager mode looks them up. A graph or
`vmap` cannot branch on values, so it takes a fixed number of the worst pairs of each row.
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

# Terms this many times the distance cost float32 about 1e-5 of it.
_MOST_CANCELLATION = 16
_RECOMPUTED_CLASSES = 8  # for each row, where the pairs that need it cannot be looked up
_TINY = 2**10  # rows × classes × features, for which a device takes every pair rather than wait


class Expansion(NamedTuple):
    distances: Tensor  # (C, b)
    terms: Tensor  # the size of those that cancelled in them
    # Each row's distance to some classes (k, b), with no further matrix product. Its error grows
    # as the distance from the centre, where that of `distances` grows as the square.
    remeasure: Callable[[Tensor], Tensor]
    log_det: Tensor


@dataclass(frozen=True)
class ExpandedGaussians(Gaussians):
    center: Tensor  # (n,), from which rows and means are measured
    mean_norms: Tensor  # (C, 1), the squared lengths of the centred and whitened means
    # The most classes that can cancel for one row, from `for_serving`. Pickles fix this name.
    mended_classes: int | None = field(default=None, kw_only=True)

    @abstractmethod
    def _expand(self, x: Tensor) -> Expansion: ...

    @abstractmethod
    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        """Whiten each of the differences (p, n) under its own class (p,)."""

    def distances_and_log_det(self, x: Tensor) -> tuple[Tensor, Tensor]:
        q, terms, _, log_det = expansion = self._expand(x)
        if (pairs := cancelling_pairs(q, terms, x)) is None:
            q = self._with_overflows(self._recompute_worst(x, expansion), x)
        elif pairs.numel() > 0:
            # Pieces as large as the block bound the memory, however many classes crowd together.
            pieces = pairs.split(max(len(x), 64, 2**16 // x.shape[1]))
            exact = torch.cat([self._exact(x[piece[:, 1]], piece[:, 0]) for piece in pieces])
            q = self._with_overflows(q.index_put(pairs.unbind(1), exact), x)
        return q, log_det

    def for_serving(self) -> Self:
        """Two classes can cancel for one row only if each nearly does at the other's mean."""
        q, terms, *_ = self._expand(self.loc)
        crowd = int((5 * terms > _MOST_CANCELLATION * q).sum(0).max())
        return replace(self, mended_classes=max(crowd, 1))

    def _recompute_worst(self, x: Tensor, expansion: Expansion) -> Tensor:
        q, terms, remeasure, _ = expansion
        count = min(self.mended_classes or _RECOMPUTED_CLASSES, q.shape[0])
        worst = (terms / q.abs()).detach().nan_to_num(0.0).topk(count, dim=0).indices
        if self.mended_classes or is_transformed():
            better = torch.stack([self._exact(x, classes) for classes in worst.unbind()])
        else:  # a training step, which can afford neither eight whitenings nor their memory
            better = _without_keeping(remeasure, worst)
            with torch.no_grad():
                correction = self._exact(x, worst[0]) - better[0]
            better = torch.cat([better[:1] + correction, better[1:]])
        return q.scatter(0, worst, better)

    def _exact(self, x: Tensor, classes: Tensor) -> Tensor:
        white = self._whiten_pairs(x - self.loc[classes], classes)
        return (white * white).sum(-1)

    def _with_overflows(self, q: Tensor, x: Tensor) -> Tensor:
        """An overflow can give NaN on its way. Only NaN in a row or a parameter should."""
        is_plain = (q > -math.inf) | self.mean_norms.isnan()
        q = torch.where(is_plain, q, math.inf)
        # This is no clamp, whose gradient at a row on a class's mean would be 0 from torch 2.14 on.
        return q.masked_fill(q < 0, 0) + (x.detach() * 0).sum(-1)


def center_of(loc: Tensor) -> Tensor:
    """The median of up to nine classes. One far class would drag a mean away."""
    if loc.shape[0] < 3:
        return loc.detach().mean(0)
    sample = loc.detach()[:: max(loc.shape[0] // 9, 1)][:9]
    return sample.sort(0).values[sample.shape[0] // 2]  # ONNX has no median


def cancelling_pairs(q: Tensor, terms: Tensor, x: Tensor) -> Tensor | None:
    """(p, 2) classes and rows, or None where they cannot be looked up."""
    if not may_read_back(q):
        return None
    if not q.is_cpu and q.numel() * x.shape[1] <= _TINY:
        return torch.cartesian_prod(*(torch.arange(size, device=q.device) for size in q.shape))
    # NaN, from a row that overflows or is not finite, is found too.
    shortfall = torch.sub(terms, q, alpha=_MOST_CANCELLATION).relu_()
    try:
        return shortfall.nonzero()
    except RuntimeError:  # under vmap
        return None


def _without_keeping(function: Callable[[Tensor], Tensor], classes: Tensor) -> Tensor:
    """A backward pass runs it again, in place of storing what it made."""
    # Exporters refuse that. torch 2.6 cannot tell them from the compiler, so there both do without.
    is_exported = is_traced() and getattr(torch.compiler, "is_exporting", lambda: True)()
    if is_exported or torch.jit.is_tracing() or not torch.is_grad_enabled():
        return function(classes)
    result: Tensor = checkpoint(function, classes, use_reentrant=False, preserve_rng_state=False)
    return result
