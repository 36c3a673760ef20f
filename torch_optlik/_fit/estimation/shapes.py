"""From rows and settings to a Gaussian for each class, in whichever form scores rows cheaply."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from ..._gaussians import STRUCTURES, Full, LowRank
from ..._gaussians.base import Gaussians
from ..._gaussians.factored import multiplied_out
from ..._support.memory import LruCache
from ..._support.numerics import quick_dtype
from ..request import Request
from ..store.columns import Columns
from ..store.fit_rows import FitRows
from .class_axes import OwnAxes
from .dense import Estimates, trust_in_classes
from .settings import Settings
from .shared import Factorised, Pooled, Shared

# Up to this many classes × features³, a factorisation for each class costs next to nothing.
_CHEAP_FACTORISATIONS = 2**23

Distances = tuple[Tensor, Tensor]  # squared, (C, m); and log determinants (C,) up to a constant


class Shapes(Protocol):
    """The classes' covariances. Their means are passed in, since unlabelled rows may move them."""

    def intensity(self) -> float:
        """How far Ledoit-Wolf shrank them, in the mean over the rows; 0 for other estimators."""

    def embed(self, x: Tensor) -> Tensor:
        """The work on the rows (m, n) that does not depend on the means."""

    def distances(self, embedded: Tensor, loc: Tensor) -> Distances: ...

    def solve(self, rows: Tensor) -> Tensor:
        """The rows (m, n) times the inverse of the shared covariance."""

    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        """The classes in order, a few at a time."""


class ShapeEstimator:
    """For one set of rows. It remembers the costly steps, which most settings have in common."""

    def __init__(
        self,
        training: FitRows,
        whole: FitRows,
        request: Request,
        most_rank: int,
        dtype: torch.dtype | None,
    ) -> None:
        """`training` is some or all of `whole`. With a model's `dtype`, shapes give `gaussians`."""
        self.training, self._whole, self._request = training, whole, request
        self._most_rank, self._is_final, self._cache = most_rank, dtype is not None, LruCache()
        self._dtype = torch.float64 if dtype == torch.float64 else quick_dtype(training.n**2)

    @cached_property
    def columns(self) -> Columns:
        """With one row a class, these rows show no spread, but the whole may."""
        return (self.training if self.training.has_spread else self._whole).columns

    @cached_property
    def loc(self) -> Tensor:
        return self.training.summary.mean

    def shapes(self, settings: Settings) -> Shapes:
        structure, own_weight = STRUCTURES[settings.structure], settings.own_weight
        if self._needs_matrices(structure, own_weight):
            arguments = self.training, self.columns, structure, self._request.estimator
            estimates = self._cache.get_or_compute(Estimates, *arguments, key=structure, size=1)
            shared = estimates.shared(settings.target, settings.shrinkage)
            return _DenseShapes(estimates, shared, self._own_weights(own_weight), self._is_final)
        covariance = self.shared(settings.target, settings.shrinkage)
        rank = self._most_rank if structure is LowRank else self.training.n
        key = settings.target, settings.shrinkage, rank

        def own() -> OwnAxes:
            return self._cache.get_or_compute(
                OwnAxes.of, self.training, covariance, rank, key=key, size=2
            )

        if structure is Full and own_weight > 0:
            return _FullShapes(covariance, own(), self._own_weights(own_weight).unsqueeze(1))
        axes = own().leading(settings.rank) if own_weight > 0 else None
        return _LowRankShapes(covariance, axes, own_weight, settings.rank, structure)

    def shared(self, target: str, shrinkage: float) -> Shared:
        pooled, key = self._pooled(target), (target, shrinkage)
        return self._cache.get_or_compute(pooled.shrunk, shrinkage, self._dtype, key=key, size=4)

    def _pooled(self, target: str) -> Pooled:
        training, estimator = self.training, self._request.estimator
        cached = self._cache.get_or_compute
        if estimator != "auto":
            return cached(Pooled.of_estimate, training, self.columns, estimator, key=None)
        few = training.summed is None and training.rows.weights.count_nonzero() < training.n / 2
        thin = bool(few) and not self._is_final
        return cached(Pooled.of_rows, training, self.columns, target, thin, key=target)

    def _needs_matrices(self, structure: type[Gaussians], own_weight: float) -> bool:
        """Whether each class's covariance is formed and factorised."""
        if structure is not Full or self._request.estimator != "auto":
            return not structure.is_shared
        n, n_classes = self.training.n, self.training.n_classes
        is_cheaper = self.training.summary.rows.mean() >= n
        is_cheap = n_classes * n**3 <= _CHEAP_FACTORISATIONS
        return own_weight > 0 and bool(self._is_final or is_cheap or is_cheaper)

    def _own_weights(self, own_weight: float) -> Tensor:
        """(C,). Unless the pooling is given, small classes are pooled further."""
        freedom = (self.training.summary.size - 1).clamp(min=0)
        if self._request.pooling is not None:
            return torch.full_like(freedom, own_weight)
        return own_weight * trust_in_classes(freedom, self.training.n)


@dataclass
class _DenseShapes:
    estimates: Estimates
    shared: Tensor
    own_weights: Tensor
    keeps_factors: bool  # which take C n² of memory
    _cache: LruCache = field(default_factory=LruCache)

    def intensity(self) -> float:
        return self.estimates.intensity

    def embed(self, x: Tensor) -> Tensor:
        return x.double()

    def distances(self, embedded: Tensor, loc: Tensor) -> Distances:
        return distances_under(self.gaussians(loc), embedded)

    def solve(self, rows: Tensor) -> Tensor:
        return self._pooled.solve_pooled(rows, rows.new_ones(1))

    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        found = self.estimates.gaussians(self.shared, self.own_weights, loc)
        if self.keeps_factors:
            return iter(self._cache.get_or_compute(list, found, key=loc, size=1))
        return found

    @cached_property
    def _pooled(self) -> Gaussians:
        return self.estimates.pooled_gaussian(self.shared)


@dataclass
class _WhitenedShapes:
    shared: Shared

    def intensity(self) -> float:
        return self.shared.pooled.intensity

    def embed(self, x: Tensor) -> Tensor:
        return self.shared.whiten(x - self.shared.pooled.columns.center)

    def solve(self, rows: Tensor) -> Tensor:
        return self.shared.solve(rows)


@dataclass
class _LowRankShapes(_WhitenedShapes):
    """Without axes of their own, they are the shared covariance, held in any `structure`."""

    own: OwnAxes | None
    own_weight: float
    rank: int
    structure: type[Gaussians]

    def distances(self, embedded: Tensor, loc: Tensor) -> Distances:
        means = self.embed(loc)
        q = _squared_distances(means, embedded)
        if self.own is None:
            return q, q.new_zeros(len(q))
        excess = self.own.excess(self.own_weight)
        q -= self.own.weighted_squares(excess / (1 + excess), means, embedded)
        return q.clamp_(min=0), excess.log1p().sum(1)

    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        assert isinstance(self.shared, Factorised)
        tied = self.shared.gaussians(loc)
        if self.structure is Full:
            pooled = Full(loc[:1], tied.log_det, multiplied_out(tied.matrix)[None])
            yield from (replace(pooled, loc=mean) for mean in loc.split(1))
        elif self.structure is LowRank:
            directions = loc.new_zeros(len(loc), self.rank, loc.shape[1])
            if self.own is not None:
                lengths = self.own.excess(self.own_weight).sqrt().unsqueeze(2)
                directions[:, : lengths.shape[1]] = self.own.axes * lengths
            yield LowRank.from_shared(tied, directions)
        else:
            yield tied


@dataclass
class _FullShapes(_WhitenedShapes):
    own: OwnAxes
    own_weights: Tensor  # (C, 1)

    def distances(self, embedded: Tensor, loc: Tensor) -> Distances:
        means, across = self.embed(loc), 1 - self.own_weights
        along = across + self.own_weights * self.own.values
        q = _squared_distances(means, embedded) / across
        q -= self.own.weighted_squares(1 / across - 1 / along, means, embedded)
        used = self.shared.pooled.scale.count_nonzero()
        return q.clamp_(min=0), (along / across).log().sum(1) + used * across[:, 0].log()

    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        raise AssertionError("final shapes are dense")


def distances_under(gaussians: Iterable[Gaussians], x: Tensor) -> Distances:
    """For successive groups of classes."""
    found = [(group.squared_distances(x), group.log_det) for group in gaussians]
    q, log_det = map(torch.cat, zip(*found, strict=True))
    return q, log_det.expand(len(q))


def _squared_distances(means: Tensor, rows: Tensor) -> Tensor:
    """(C, n) and (m, n) -> (C, m). A fit can bear the digits that the expansion costs."""
    norms = means.square().sum(1, keepdim=True) + torch.linalg.vector_norm(rows, dim=1).square()
    return norms.addmm_(means, rows.T, alpha=-2).clamp_(min=0).double()
