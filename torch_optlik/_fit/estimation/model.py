"""Estimating a model from rows and fixed settings. The folds and the final fit both do it here.

`estimate` runs every stage. A model keeps each stage's result, so a caller that changes only a late
setting can start again from `from_pooled` or `from_shared`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussians.scoring import Ball, log_prob_of_distances
from ..._support.numerics import quick_dtype
from .discriminants import Discriminants
from .settings import Settings
from .shapes import Distances, Shapes, class_shapes
from .shared import Pooled, Shared
from .training_set import TrainingSet
from .unlabelled import moved_means

_LARGEST_DISTANCE = 1e30  # squared. It leaves room for the solver's products in float32.
_BLOCK_ELEMENTS = 2**16  # The solver makes many passes, which are quick while they stay in cache.


class Model(NamedTuple):
    """A Gaussian and a ball for each class.

    Its methods take rows that are already normalised, if the settings say so.
    """

    settings: Settings
    shared: Shared
    shapes: Shapes
    loc: Tensor  # (C, n)
    ball: Ball

    @property
    def training(self) -> TrainingSet:
        return self.shared.training

    def distances(self, x: Tensor) -> Distances:
        """Measure the rows (m, n) from each class."""
        return self.shapes.distances(x, self.loc)

    def scores(self, distances: Distances) -> Tensor:
        """Return the optimistic log-densities (C, m), up to a constant that all classes share."""
        squared = distances.squared.nan_to_num(_LARGEST_DISTANCE).clamp_(0, _LARGEST_DISTANCE)
        log_det = distances.log_det.unsqueeze(1)
        if not self.ball.radius.any():
            return squared.add_(log_det).div_(-2)
        dtype = quick_dtype(squared.numel())
        ball = self.ball._replace(radius=self.ball.radius.to(dtype))
        log_det = (log_det - log_det.min()).to(dtype)
        n_classes, n = self.loc.shape
        blocks = squared.split(_BLOCK_ELEMENTS // n_classes + 1, 1)
        scores = [log_prob_of_distances(block.to(dtype), log_det, n, ball) for block in blocks]
        return torch.cat(scores, 1)

    def discriminants(self) -> Discriminants:
        """Return the axes along which the class means lie farthest apart."""
        weight = self.training.rows.weight
        return Discriminants.of(self.loc, weight / weight.sum(), self.shapes.solve)


def estimate(training: TrainingSet, settings: Settings) -> Model:
    """Estimate a Gaussian and a ball for each class."""
    pooled = Pooled(training, settings.target)
    return from_pooled(pooled, settings)


def from_pooled(pooled: Pooled, settings: Settings) -> Model:
    """Run the stages that follow the pooled covariance."""
    shared = Shared(pooled, settings.shrinkage)
    return from_shared(shared, settings)


def from_shared(shared: Shared, settings: Settings) -> Model:
    """Run the stages that follow the shared covariance."""
    training = shared.training
    shapes = class_shapes(shared, settings)
    loc = moved_means(training, shapes, settings)
    return Model(settings, shared, shapes, loc, balls(training, settings))


def balls(training: TrainingSet, settings: Settings) -> Ball:
    """Return the ball around each class. This is the last stage, and needs none of the others."""
    request = training.request
    radii = settings.radii(training.sizes, training.rows.n, request)
    return Ball(radii, request.divergence, request.ambiguity)
