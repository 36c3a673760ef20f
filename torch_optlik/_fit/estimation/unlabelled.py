"""The fourth stage: the class means, which unlabelled rows may move.

They move by expectation-maximisation (EM), each within a ball around its labelled estimate.
"""

import math

import torch
from torch import Tensor

from ..._reading.rows import Rows
from ..._solvers.scalar import mean_shift
from ..._support.numerics import quick_dtype
from ..store.columns import SEPARATION
from .settings import Settings, radius_of_length
from .shapes import Shapes
from .training_set import TrainingSet

_EM_STEPS = 10
_EM_STEPS_TO_COMPARE = 5  # A fold's model takes fewer, which still show the best setting.
_MOST_PAIRS = 2**22  # of unlabelled rows and classes
_NEARLY_SHARED = 0.1  # Up to this own weight, the shared covariance can assign the rows.
_LEAST_LOGIT = -40  # It keeps denormal numbers, which are slow, out of the products.


def moved_means(training: TrainingSet, shapes: Shapes, settings: Settings) -> Tensor:
    """Return the class means (C, n), moved towards the unlabelled rows if the settings allow it."""
    start = training.means
    if settings.move == 0 or training.unlabelled is None:
        return start
    shapes_differ = settings.own_weight > _NEARLY_SHARED
    unlabelled = _UnlabelledRows(training.unlabelled, training, shapes, shapes_differ)
    responsibilities = unlabelled.responsibilities(start)

    # The trust is 1 if these rows fall into the classes as the labelled ones do, and 0 if half of
    # them fall elsewhere.
    shares = responsibilities.sum(1) / responsibilities.sum()
    trust = 2 * torch.minimum(shares, unlabelled.priors).sum() - 1
    if not trust > 0:
        return start
    # The mean of N rows is off by about √(n / N) deviations.
    expected_error = (unlabelled.inflation * training.rows.n / training.sizes).sqrt()
    divergence = training.request.divergence
    radii = radius_of_length(settings.move * trust * expected_error, divergence)

    loc = start
    for iteration in range(_EM_STEPS if training.is_final else _EM_STEPS_TO_COMPARE):
        if iteration > 0:
            responsibilities = unlabelled.responsibilities(loc)
        total_weight = responsibilities.sum(1) + training.sizes
        step = unlabelled.summed_offsets(responsibilities, start) / total_weight.unsqueeze(1)
        # The best mean in a ball lies on the way to the mean of all the class's rows.
        squared_length = distances_moved(shapes, start, start + step).square()
        loc = start + step * mean_shift(squared_length, radii, divergence).unsqueeze(1)
    return loc


def distances_moved(shapes: Shapes, start: Tensor, loc: Tensor) -> Tensor:
    """Return how far each mean lies from its start, in its class's own deviations, (C,)."""
    distances = shapes.distances(loc, start).squared.diagonal().sqrt()
    has_moved = (loc != start).any(1)  # Rounding would leave a small distance otherwise.
    return distances * has_moved


class _UnlabelledRows:
    """The unlabelled rows, standardised once for all steps of EM."""

    def __init__(
        self, rows: Rows, training: TrainingSet, shapes: Shapes, shapes_differ: bool
    ) -> None:
        columns = training.columns
        self.priors = training.rows.weight / training.rows.weight.sum()
        # With one row a class, the variances are a guess, and too small for assigning rows.
        self.inflation = 1 if columns.freedom < 1 else SEPARATION
        self._shapes = shapes
        self._shapes_differ = shapes_differ
        self._center = columns.center
        self._deviation = columns.variance.sqrt() * ~columns.ignored()

        # The rows are sorted by a hash of their values, so the first ones are a fair sample.
        count = max(_MOST_PAIRS // len(self.priors), 1)
        self._x = rows.x[:count]
        standardised = (self._x - self._center).mul_(columns.variance.rsqrt() * ~columns.ignored())
        self._standardised = standardised.to(quick_dtype(standardised.numel()))
        weights = rows.weights[:count] * _are_within_reason(standardised)
        self._weights = weights.to(self._standardised)

    def responsibilities(self, loc: Tensor) -> Tensor:
        """Return the weight of each row in each class, (C, m)."""
        logits = self._log_likelihoods(loc).div_(self.inflation)
        logits += self.priors.log().unsqueeze(1).to(logits)
        logits = logits.to(self._standardised)
        logits -= logits.amax(0)
        logits.nan_to_num_(_LEAST_LOGIT).clamp_(min=_LEAST_LOGIT)
        return logits.softmax(0).mul_(self._weights)

    def summed_offsets(self, responsibilities: Tensor, loc: Tensor) -> Tensor:
        """Return the weighted sum of (row - mean) for each class, (C, n)."""
        of_rows = responsibilities @ self._standardised * self._deviation
        of_means = (loc - self._center) * (self._deviation > 0)
        return of_rows - responsibilities.sum(1, keepdim=True) * of_means

    def _log_likelihoods(self, loc: Tensor) -> Tensor:
        """Return the log-likelihoods (C, m) under the means `loc`, up to each row's constant."""
        if self._shapes_differ:
            distances = self._shapes.distances(self._x, loc)
            return (distances.squared + distances.log_det.unsqueeze(1)) / -2
        # Under the shared covariance they are linear, and the rows need not be whitened.
        solved = self._shapes.solve(loc - self._center)
        biases = torch.linalg.vecdot(solved, loc - self._center).unsqueeze(1) / -2
        slopes = (solved * self._deviation).to(self._standardised)
        return torch.addmm(biases.to(slopes), slopes, self._standardised.T)


def _are_within_reason(standardised: Tensor) -> Tensor:
    """Return a mask of the rows that are at most ten times as long as is usual.

    A corrupt row would drag a mean to the edge of its ball, wherever the other rows point.
    """
    lengths: Tensor = torch.linalg.vector_norm(standardised, dim=1)
    usual = lengths.median().clamp(min=math.sqrt(standardised.shape[1]))
    return lengths <= 10 * usual
