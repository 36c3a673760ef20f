"""Unlabelled rows move the class means by EM, each within a ball around its labelled estimate."""

import math

import torch
from torch import Tensor

from ..._reading.rows import Rows
from ..._solvers.scalar import mean_shift
from ..._support.numerics import quick_dtype
from ..request import Request
from ..store.columns import SEPARATION
from .settings import Settings, radius_of_length
from .shapes import ShapeEstimator, Shapes

_MOST_PAIRS = 2**22  # of pool rows and classes


def moved_means(
    estimator: ShapeEstimator,
    shapes: Shapes,
    pool: Rows,
    sizes: Tensor,
    settings: Settings,
    request: Request,
    steps: int,
) -> Tensor:
    """(C, n), for classes of `sizes` independent labelled rows."""
    start, assigner = estimator.loc, _Pool(pool, estimator, shapes, settings.own_weight > 0.1)
    assigned = assigner.assignments(start)
    # 1 if the pool falls into the classes as labelled rows do; 0 if half of it falls elsewhere
    reach = 2 * torch.minimum(assigned.sum(1) / assigned.sum(), assigner.priors).sum() - 1
    if not reach > 0:
        return start
    # The mean of N rows is off by about √(n / N) deviations.
    lengths = settings.move * reach * (assigner.inflation * start.shape[1] / sizes).sqrt()
    radii, loc = radius_of_length(lengths, request.divergence), start
    for done in range(steps):
        assigned = assigner.assignments(loc) if done else assigned
        # The labelled rows count too. For a weighted set, the best mean in a ball lies on the way
        # to the set's own mean.
        step = assigner.pull(assigned, start) / (assigned.sum(1) + sizes).unsqueeze(1)
        q = distances_moved(shapes, start, start + step).square()
        loc = start + step * mean_shift(q, radii, request.divergence).unsqueeze(1)
    return loc


def distances_moved(shapes: Shapes, start: Tensor, loc: Tensor) -> Tensor:
    """(C,), in each class's own deviations."""
    return shapes.distances(shapes.embed(loc), start)[0].diagonal().sqrt() * (loc != start).any(1)


class _Pool:
    def __init__(
        self, pool: Rows, estimator: ShapeEstimator, shapes: Shapes, shapes_differ: bool
    ) -> None:
        columns, weight = estimator.columns, estimator.training.weight
        self.priors, self._shapes, self._center = weight / weight.sum(), shapes, columns.center
        # With one row a class, the variances are a guess, and too small for this.
        self.inflation = 1 if columns.freedom < 1 else SEPARATION
        # The pool is sorted by a hash of its rows, so its first ones are a fair sample.
        count = max(_MOST_PAIRS // len(weight), 1)
        x, weights = pool.x[:count], pool.weights[:count]
        self._deviation = columns.variance.sqrt() * ~columns.ignored()
        scaled = (x - self._center).mul_(columns.variance.rsqrt() * ~columns.ignored())
        self._scaled = scaled.to(quick_dtype(scaled.numel()))
        self._weights = (weights * _are_within_reason(scaled)).to(self._scaled)
        self._embedded = shapes.embed(x) if shapes_differ else None

    def assignments(self, loc: Tensor) -> Tensor:
        """The weight of each row in each class, (C, m)."""
        logits = self._log_likelihoods(loc).div_(self.inflation)
        logits = logits.add_(self.priors.log().unsqueeze(1).to(logits)).to(self._scaled)
        # The floor keeps denormal numbers, which are slow, out of the products.
        logits = logits.sub_(logits.amax(0)).nan_to_num_(-40).clamp_(min=-40)
        return logits.softmax(0).mul_(self._weights)

    def pull(self, assigned: Tensor, loc: Tensor) -> Tensor:
        """The weighted sum of (row - mean) for each class, (C, n)."""
        offsets = (loc - self._center) * (self._deviation > 0)
        return assigned @ self._scaled * self._deviation - assigned.sum(1, keepdim=True) * offsets

    def _log_likelihoods(self, loc: Tensor) -> Tensor:
        if self._embedded is not None:
            q, log_det = self._shapes.distances(self._embedded, loc)
            return (q + log_det.unsqueeze(1)) / -2
        # Under the shared covariance they are linear, and the pool need not be whitened.
        solved = self._shapes.solve(loc - self._center)
        offsets = torch.linalg.vecdot(solved, loc - self._center).unsqueeze(1) / -2
        slopes = (solved * self._deviation).to(self._scaled)
        return torch.addmm(offsets.to(slopes), slopes, self._scaled.T)


def _are_within_reason(scaled: Tensor) -> Tensor:
    """A corrupt row would drag a mean to the edge of its ball, wherever the others point."""
    lengths = torch.linalg.vector_norm(scaled, dim=1)
    return lengths <= 10 * lengths.median().clamp(min=math.sqrt(scaled.shape[1]))
