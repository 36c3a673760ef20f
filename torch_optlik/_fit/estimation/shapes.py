"""The third stage: each class's covariance, in whichever of two forms scores rows more cheaply.

`SpectralShapes` hold the shared covariance and a few axes for each class. `DenseShapes` hold a
matrix or a diagonal for each class. Neither holds the means, which unlabelled rows may still move.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussians import Diagonal, Full, LowRank
from ..._gaussians.base import Gaussians
from .class_axes import ClassAxes
from .dense import ClassCovariances
from .settings import Settings
from .shared import Shared
from .training_set import TrainingSet

# Up to this many classes × features³, a factorisation for each class costs next to nothing.
_CHEAP_FACTORISATIONS = 2**23


class Distances(NamedTuple):
    """All that the scores of some rows need to know of the Gaussians."""

    squared: Tensor  # (C, m), the squared Mahalanobis distances
    log_det: Tensor  # (C,), of the covariances, up to a constant that all classes share


class SpectralShapes(NamedTuple):
    """Covariances that differ from the shared one by a few axes of each class's own.

    After whitening, a class has the variances `along` on its axes, and `across` in all other
    directions. So one decomposition of each class serves every amount of pooling.
    """

    shared: Shared
    own: ClassAxes | None  # None if all classes have the shared covariance
    along: Tensor  # (C, r)
    across: Tensor  # (C, 1)

    @property
    def ledoit_wolf_shrinkage(self) -> float:
        return self.shared.pooled.ledoit_wolf_shrinkage

    def distances(self, x: Tensor, loc: Tensor) -> Distances:
        """Measure the rows (m, n) from classes with the means `loc`."""
        center = self.shared.training.columns.center
        rows = self.shared.whiten(x - center)
        means = self.shared.whiten(loc - center)
        squared = _squared_euclidean_distances(means, rows)
        if self.own is None:
            return Distances(squared, squared.new_zeros(len(loc)))
        squared /= self.across
        squared -= self.own.weighted_squares(1 / self.across - 1 / self.along, means, rows)
        used_columns = self.shared.pooled.scale.count_nonzero()
        log_det = (self.along / self.across).log().sum(1) + used_columns * self.across[:, 0].log()
        return Distances(squared.clamp_(min=0), log_det)

    def solve(self, rows: Tensor) -> Tensor:
        """Multiply the rows (m, n) by the inverse of the shared covariance."""
        return self.shared.solve(rows)


class DenseShapes(NamedTuple):
    """Covariances that blend each class's own estimate with the shared one."""

    own: ClassCovariances
    shared: Tensor  # a stack of one matrix or diagonal
    own_weights: Tensor  # (C,)

    @property
    def ledoit_wolf_shrinkage(self) -> float:
        return self.own.ledoit_wolf_shrinkage

    def distances(self, x: Tensor, loc: Tensor) -> Distances:
        """Measure the rows (m, n) from classes with the means `loc`."""
        squared, log_dets = [], []
        for group in self.gaussians(loc):
            squared.append(group.squared_distances(x.double()))
            log_dets.append(group.log_det)
        return Distances(torch.cat(squared), torch.cat(log_dets))

    def solve(self, rows: Tensor) -> Tensor:
        """Multiply the rows (m, n) by the inverse of the shared covariance."""
        return self.own.shared_gaussian(self.shared).solve_pooled(rows, rows.new_ones(1))

    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        """Yield the classes in order, a few at a time."""
        return self.own.blended(self.shared, self.own_weights, loc)


Shapes = SpectralShapes | DenseShapes


def class_shapes(shared: Shared, settings: Settings) -> Shapes:
    """Give each class its covariance, in the cheaper form."""
    training = shared.training
    if has_own_matrices(training, settings) and not _are_axes_cheaper(training):
        return dense_shapes(training, settings)

    ones = torch.ones(training.rows.n_classes, 1, dtype=torch.float64)
    if settings.own_weight == 0:
        return SpectralShapes(shared, None, along=ones[:, :0], across=ones)
    if settings.structure == LowRank.name:
        # A low-rank class only ever adds variance to the shared covariance.
        own = shared.leading_axes
        along = 1 + settings.own_weight * (own.variances - 1).clamp(min=0)
        return SpectralShapes(shared, own, along, across=ones)
    own_weights = _own_weights(training, settings).unsqueeze(1)
    across = 1 - own_weights
    along = across + own_weights * shared.all_axes.variances
    return SpectralShapes(shared, shared.all_axes, along, across)


def dense_shapes(training: TrainingSet, settings: Settings) -> DenseShapes:
    """Give each class its covariance as a matrix or a diagonal."""
    own = training.class_covariances
    shared = own.shared(settings.target, settings.shrinkage)
    return DenseShapes(own, shared, _own_weights(training, settings))


def has_own_matrices(training: TrainingSet, settings: Settings) -> bool:
    """Return whether the covariances are blends of an estimate for each class."""
    if settings.structure != Full.name:
        return settings.structure == Diagonal.name
    return settings.own_weight > 0 or training.request.estimator != "auto"


def _are_axes_cheaper(training: TrainingSet) -> bool:
    """Return whether the classes' axes can stand for their matrices, and cost less."""
    request = training.request
    if request.estimator != "auto" or request.covariance_type == Diagonal.name:
        return False
    rows = training.rows
    has_few_rows = bool(rows.summary.rows.mean() < rows.n)
    return has_few_rows and rows.n_classes * rows.n**3 > _CHEAP_FACTORISATIONS


def _own_weights(training: TrainingSet, settings: Settings) -> Tensor:
    """Return the weight of each class's own covariance, (C,).

    Unless the user gave the pooling, a class is pooled further if it has fewer rows than both the
    average class and the features.
    """
    freedom = (training.rows.summary.size - 1).clamp(min=0)
    if training.request.pooling is not None:
        return torch.full_like(freedom, settings.own_weight)
    enough = freedom[freedom > 0].mean().clamp(max=training.rows.n)
    trust = (freedom / enough).nan_to_num(0.0).clamp(max=1)
    return settings.own_weight * trust


def _squared_euclidean_distances(means: Tensor, rows: Tensor) -> Tensor:
    """Return (C, m) for means (C, n) and rows (m, n). A fit can bear the digits that this loses."""
    norms = means.square().sum(1, keepdim=True) + torch.linalg.vector_norm(rows, dim=1).square()
    squared: Tensor = norms.addmm_(means, rows.T, alpha=-2)
    return squared.clamp_(min=0).double()
