"""The search behind the "auto" settings: from statistics to Gaussians, radii and a temperature."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussians.base import Gaussians
from .calibration import Calibration, Calibrator, expected_temperature
from .covariances import TARGETS, Blend, Estimates, Estimator, ledoit_wolf_intensity
from .folds import Distances, Folds
from .moments import Moments
from .sample import Sample

_POOLINGS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
_SHRINKAGES = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95)
_PRIOR_DEVIATION = 1.5  # of the log odds of the pooling and of the shrinkage
_FEWEST_ROWS = 10


class _Effort(NamedTuple):
    cost: float  # the most multiplications for one blend at which this effort is made
    broad: bool  # start from many blends and follow three leads, or from few and follow one
    rounds: int
    lengths: tuple[float, ...]  # the common radii at which a blend is screened


_EFFORTS = (
    _Effort(3e8, True, 3, (0, 0.5, 2)),
    _Effort(4e9, True, 2, (0,)),
    _Effort(math.inf, False, 3, (0,)),
)


class Request(NamedTuple):
    """The user's settings, with None for "auto"."""

    divergence: str
    ambiguity: str
    estimator: Estimator
    radius: Tensor | None
    pooling: float | None
    temperature: float | None

    @property
    def is_open(self) -> bool:
        """Whether any setting is "auto"."""
        numbers = self.radius, self.pooling, self.temperature
        return self.estimator == "auto" or any(number is None for number in numbers)


class Selection(NamedTuple):
    gaussians: Iterator[Gaussians]  # the classes in order, a few at a time
    blend: Blend
    radius: Tensor
    temperature: float


def select(
    moments: Moments, sample: Sample, request: Request, tick: Callable[[], object]
) -> Selection:
    """Fill in the settings that `request` leaves open. `tick` is called as the work goes on."""
    estimator = request.estimator
    intensity = ledoit_wolf_intensity(moments, sample) if estimator == "ledoit_wolf" else None
    if estimator == "empirical" and request.pooling is None:
        # Pooling would hide a singular class from someone who asked for no regularisation.
        for _ in Estimates(moments, estimator, None).gaussians(Blend(0.0)):
            pass

    grid = _Grid(moments, request)
    found = None
    if len(grid.blends) > 1 or request.radius is None or request.temperature is None:
        folds = Folds(moments, sample, estimator, intensity)
        if folds.size >= _FEWEST_ROWS and len(folds.labels.unique()) > 1:
            found = _search(grid, folds, moments, request, tick)
    if found is None:
        # No optimism, and what the priors expect
        radius = torch.zeros_like(moments.weight) if request.radius is None else request.radius
        shape = moments.size.sum().item(), int((moments.weight > 0).sum()), moments.mean.shape[1]
        temperature = request.temperature or expected_temperature(*shape)
        found = min(grid.blends, key=grid.penalty), Calibration(math.nan, radius, temperature)
    blend, (_, radius, temperature) = found
    gaussians = Estimates(moments, estimator, intensity).gaussians(blend)
    return Selection(gaussians, blend, radius, temperature)


class _Grid:
    """The blends that a request allows, and how plausible each is before any row is scored."""

    def __init__(self, moments: Moments, request: Request) -> None:
        self._n, self._rows = moments.mean.shape[1], moments.size.sum().item()
        self._rows_per_class = self._rows / int((moments.weight > 0).sum())
        given = 1.0 if moments.covariance_type == "tied" else request.pooling
        self._poolings = _POOLINGS if given is None else (given,)
        auto = request.estimator == "auto"
        self._shrinkages = _SHRINKAGES if auto else (0.0,)
        axes = self._poolings, self._shrinkages, TARGETS if auto else TARGETS[:1]
        self.blends = [Blend(p, s, target, given is None) for p, s, target in product(*axes)]

    def penalty(self, blend: Blend) -> float:
        """An estimate from N rows deserves the weight N / (N + n), give or take."""
        own_share = (1 - blend.pooling) ** 2
        rows = 1 / (own_share / self._rows_per_class + (1 - own_share) / self._rows)
        expected = (self._n / (self._n + count) for count in (self._rows_per_class, rows))
        pairs = zip((blend.pooling, blend.shrinkage), expected, (0.05, 0.01), strict=True)
        gaps = [_log_odds(value, floor) - _log_odds(mean, floor) for value, mean, floor in pairs]
        free = len(self._poolings) > 1, len(self._shrinkages) > 1
        squares = (gap**2 for gap, counts in zip(gaps, free, strict=True) if counts)
        return sum(squares) / (2 * _PRIOR_DEVIATION**2)

    def starts(self, broad: bool) -> list[Blend]:
        poolings = self._poolings if len(self._poolings) == 1 else (0.0, 0.5, 0.9)
        lines = [[b for b in self.blends if b.pooling == pooling] for pooling in poolings]
        likeliest = [min(line, key=self.penalty) for line in lines]
        if not broad:
            return likeliest
        # The loss often has a second valley at the other end of the shrinkages.
        coarse = {"diagonal": (1e-3, 0.1, 0.8), "spherical": (1e-3, 0.1)}
        others = [b for line in lines for b in line if b.shrinkage in coarse[b.target]]
        return list(dict.fromkeys(likeliest + others))

    def neighbours(self, blend: Blend) -> list[Blend]:
        def steps_to(other: Blend) -> int:
            axes = self._poolings, self._shrinkages, TARGETS
            triples = zip(axes, blend, other, strict=False)
            return sum(abs(axis.index(a) - axis.index(b)) for axis, a, b in triples)

        return [other for other in self.blends if steps_to(other) == 1]


def _log_odds(share: float, floor: float) -> float:
    return math.log((share + floor) / (1 - share + floor))


class _Lead(NamedTuple):
    loss: float
    blend: Blend
    distances: Distances


def _search(
    grid: _Grid, folds: Folds, moments: Moments, request: Request, tick: Callable[[], object]
) -> tuple[Blend, Calibration] | None:
    """Walk the grid with common radii, then give the best blends a radius for each class.

    Class radii can mend what makes a little-pooled blend lose the first stage, so one lead is kept
    for low, for middling and for high pooling.
    """
    n_classes, n = moments.mean.shape
    geometry = request.divergence, request.ambiguity
    calibrator = Calibrator(folds, moments.weight, n, geometry, request.radius, request.temperature)
    rows = len(folds.labels)
    # Scoring, factorising, and the solver and the softmax, which cost about 2000 a pair
    cost = moments.scatter.numel() * (rows + folds.count * n) + n_classes * rows * (2000 + n)
    effort = next(effort for effort in _EFFORTS if cost <= effort.cost)

    leads: dict[int, _Lead] = {}
    tried: set[Blend] = set()
    blends = grid.starts(effort.broad)
    for _ in range(effort.rounds):
        for blend, distances in folds.distances(blends, tick).items():
            screened = calibrator.with_common_radius(distances, effort.lengths)
            loss = screened.loss + grid.penalty(blend)
            band = (blend.pooling > 0.25) + (blend.pooling >= 0.9) if effort.broad else 0
            # A tie, up to rounding, goes to the earlier blend, so that units cannot decide it.
            if loss < (leads[band].loss - 1e-3 if band in leads else math.inf):
                leads[band] = _Lead(loss, blend, distances)
        tried.update(blends)
        nearby = (b for lead in leads.values() for b in grid.neighbours(lead.blend))
        blends = [b for b in dict.fromkeys(nearby) if b not in tried]
        if not blends:
            break

    finalists = []
    for _, blend, distances in leads.values():
        start = calibrator.with_common_radius(distances, (0, 0.5, 2, 6))
        finalists.append((blend, calibrator.with_class_radii(distances, start)))
        tick()
    return min(finalists, key=lambda pair: pair[1].loss + grid.penalty(pair[0]), default=None)
