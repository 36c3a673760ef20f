"""Unlabelled rows move the class means by EM, each within a ball around its labelled estimate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._reading.rows import Rows
from .._solvers.scalar import mean_shift
from .._store.columns import SEPARATION
from .._store.training import Training
from . import linear
from .calibration import Calibration, radius_of_length
from .candidates import Candidate, Model, Trial
from .folds import Distances
from .loss import Prior

_MOST_PAIRS = 2**22  # of pool rows and classes
_STEPS, _FOLD_STEPS = 10, 5  # a fold has only to show which size is best
_SIZES = (0.5, 1.0)  # of the balls, as shares of the expected error of a mean
# Few held-out rows can hardly show a gain, so the largest ball starts this many nats ahead.
_HEAD_START = 2.0


class Moved(NamedTuple):
    loc: Tensor  # (C, n), of the fit on all rows
    fold_locs: list[Tensor] | None  # None if no fold could judge the move
    calibration: Calibration | None


def move_means(
    trial: Trial,
    candidate: Candidate,
    final: Model,
    term: linear.LinearTerm | None,
    start: Calibration | None,
    pool: Rows,
) -> Moved | None:
    """In the balls that do best on held-out labelled rows; None if those have size 0."""
    em = _EM(trial, candidate, pool)
    if (reach := em.reach(final)) <= 0:
        return None
    if start is None or trial.calibrator is None:
        return Moved(em.run(final, trial.training, [reach])[0], None, None)

    locs, distances = [], []
    for training, held_out in trial.folds:
        model = candidate.fit(training)
        locs.append(em.run(model, training, [reach * size for size in _SIZES], _FOLD_STEPS))
        embedded = model.embed(held_out)
        distances.append([model.distances(embedded, loc) for loc in locs[-1]])
    prior = Prior(1 / candidate.judged.temperature, 1.0, 1.0)
    best, lowest = None, start.verdict.losses.sum().item()
    for index, size in enumerate(_SIZES):
        joined = Distances.joined(fold[index] for fold in distances)
        found = trial.calibrator.at_radius(joined, start.radius, prior)
        # The linear term has not seen the pool, so now it has to earn its place.
        found = linear.with_linear_term(trial, joined, found, term, nats=1)
        if (loss := found.verdict.losses.sum().item() - _HEAD_START * size) < lowest:
            best, lowest = (index, found), loss
    if best is None:
        return None
    (loc,) = em.run(final, trial.training, [reach * _SIZES[best[0]]])
    return Moved(loc, [fold[best[0]] for fold in locs], best[1])


def distances_moved(model: Model, loc: Tensor) -> Tensor:
    """(C,), from each labelled estimate, in its own deviations."""
    q = model.distances(model.embed(loc), model.loc)[0].diagonal()
    return q.sqrt() * (loc != model.loc).any(1)


class _EM:
    def __init__(self, trial: Trial, candidate: Candidate, pool: Rows) -> None:
        self._divergence, self._shapes_matter = (
            trial.request.divergence,
            candidate.blend.pooling < 0.9,
        )
        weight, columns = trial.training.weight, trial.training.columns
        self._shares = weight / weight.sum()
        self._sizes = weight.masked_scatter(weight > 0, trial.deal.class_sizes) / weight
        # With one row a class, the model's variances are a guess, and too small for this.
        self._inflation = 1 if trial.deal.class_sizes.max() > 1.5 else SEPARATION
        # The pool is sorted by a hash of its rows, so its first ones are a fair sample.
        x, _, weights, _ = (field[: max(_MOST_PAIRS // len(weight), 1)] for field in pool)
        self._center, self._unit = columns.center, columns.variance.rsqrt() * ~columns.ignored()
        self._x, scaled = x, (x - self._center).mul_(self._unit)
        self._scaled = scaled.float() if scaled.numel() > 2**16 else scaled
        self._weights = (weights * _are_within_reason(scaled)).to(self._scaled)

    def reach(self, model: Model) -> float:
        """1 if the pool falls into the classes as labelled rows do; 0 if half falls elsewhere."""
        found = self._assigner(model)(model.loc[None])[0].sum(1)
        return 2 * torch.minimum(found / found.sum(), self._shares).sum().item() - 1

    def run(
        self, model: Model, training: Training, sizes: list[float], steps: int = _STEPS
    ) -> Tensor:
        """The means (K, C, n) in balls of K sizes."""
        assign, start = self._assigner(model), model.loc
        counts = (training.weight * self._sizes).nan_to_num(math.inf).unsqueeze(1)
        # The mean of N rows is off by about √(n / N) deviations.
        lengths = (
            start.new_tensor(sizes)[:, None] * (self._inflation * training.n / counts.T).sqrt()
        )
        radii, loc = radius_of_length(lengths, self._divergence), start[None]
        deviation = torch.where(self._unit > 0, 1 / self._unit, 0)
        for _ in range(steps):
            shares = assign(loc)
            support, sums = shares.sum(2, keepdim=True), (shares @ self._scaled) * deviation
            # The labelled rows count too. For a weighted set, the best mean in a ball lies on the
            # way to the set's own mean.
            step = (sums - support * (start - self._center) * (deviation > 0)) / (support + counts)
            q = torch.stack([distances_moved(model, start + s).square() for s in step])
            loc = start + step * mean_shift(q, radii, self._divergence).unsqueeze(2)
        return loc

    def _assigner(self, model: Model) -> Callable[[Tensor], Tensor]:
        """From means (K, C, n) to the weight of each pool row in each class, (K, C, m)."""
        embedded = model.embed(self._x) if self._shapes_matter else None

        def log_likelihoods(loc: Tensor) -> Tensor:
            if embedded is not None:
                found = (model.distances(embedded, means) for means in loc)
                return torch.stack([(q + log_det.unsqueeze(1)) / -2 for q, log_det in found])
            # Under the shared covariance they are linear, and the pool need not be whitened.
            centred = loc - self._center
            solved = model.solve(centred.flatten(0, 1)).view_as(loc)
            slopes = torch.where(self._unit > 0, solved / self._unit, 0).to(self._scaled)
            offsets = torch.linalg.vecdot(solved, centred).unsqueeze(2) / -2
            return (slopes @ self._scaled.T).add_(offsets.to(slopes))

        def assign(loc: Tensor) -> Tensor:
            logits = log_likelihoods(loc).div_(self._inflation)
            logits = logits.add_(self._shares.log().unsqueeze(1).to(logits)).to(self._scaled)
            # The floor keeps denormal numbers, which are slow, out of the products.
            logits = logits.sub_(logits.amax(1, keepdim=True)).nan_to_num_(-40).clamp_(min=-40)
            return logits.softmax(1).mul_(self._weights)

        return assign


def _are_within_reason(scaled: Tensor) -> Tensor:
    """A corrupt row would drag a mean to the edge of its ball, wherever the others point."""
    lengths = torch.linalg.vector_norm(scaled, dim=1)
    return lengths <= 10 * lengths.median().clamp(min=math.sqrt(scaled.shape[1]))
