"""The search over dense covariances: a walk on a grid of poolings, shrinkages and targets.

Each step factorises every class, so it serves few features, diagonals, and given estimators.
"""

import math
from collections.abc import Iterator
from itertools import product

from torch import Tensor

from .._estimation.covariances import TARGETS, Blend, DenseModel, Estimates, SingularCovariance
from .._gaussians.base import Gaussians
from .._store.training import Training
from .calibration import rows_per_class
from .candidates import Candidate, Model, Trial, better, implausibility, with_verdict
from .folds import Distances

_POOLINGS = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
_SHRINKAGES = (1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95)
_ROUNDS = 3
_MOST_WORK_FOR_A_BROAD_WALK = 3e8  # multiplications for one blend


def walk(trial: Trial, structure: type[Gaussians]) -> list[Candidate]:
    """The best blends, or the likeliest one if none can be judged.

    Class radii can mend what makes a little-pooled blend lose here, so a broad walk keeps one lead
    for low, for middling and for high pooling.
    """
    grid = _Grid(trial, structure)
    leads: dict[int, Candidate] = {}
    if trial.calibrator is not None:
        broad = grid.work <= _MOST_WORK_FOR_A_BROAD_WALK
        blends, tried = grid.starts(broad), set()
        for _ in range(_ROUNDS):
            for blend, distances in _held_out_distances(trial, structure, blends):
                lengths = (0.0, 0.5, 2.0) if broad else (0.0,)
                found = with_verdict(grid.candidate(blend), distances, trial, lengths)
                band = (blend.pooling > 0.25) + (blend.pooling >= 0.9) if broad else 0
                leads[band] = better(leads.get(band), found)
            tried.update(blends)
            nearby = (b for lead in leads.values() for b in grid.neighbours(lead.blend))
            if not (blends := [b for b in dict.fromkeys(nearby) if b not in tried]):
                break
    if leads:
        return list(leads.values())
    target = trial.training.columns.likelier_target()
    return [grid.candidate(min(grid.blends, key=lambda b: (grid.penalty(b), b.target != target)))]


def _held_out_distances(
    trial: Trial, structure: type[Gaussians], blends: list[Blend]
) -> Iterator[tuple[Blend, Distances]]:
    """For each blend under which no fold has a singular covariance."""
    found: dict[Blend, list[tuple[Tensor, Tensor]]] = {blend: [] for blend in blends}
    for training, held_out in trial.folds:
        try:
            estimates = Estimates(training, structure, trial.request.estimator)
        except SingularCovariance:
            return
        for blend in list(found):
            try:
                found[blend].append(DenseModel(estimates, blend).distances(held_out, estimates.loc))
            except SingularCovariance:
                del found[blend]
        del estimates  # before the next are made
    while found:
        blend = next(iter(found))
        yield blend, Distances.joined(found.pop(blend))


class _Grid:
    """The blends that a request allows, and how plausible each is before any row is scored."""

    def __init__(self, trial: Trial, structure: type[Gaussians]) -> None:
        self._structure, self._estimator = structure, trial.request.estimator
        self._n = n = trial.training.n
        self._rows, self._class_rows = (
            trial.deal.class_sizes.sum().item(),
            rows_per_class(trial.deal),
        )
        given = 1.0 if structure.is_shared else trial.request.pooling
        self._poolings = _POOLINGS if given is None else (given,)
        auto = self._estimator == "auto"
        self._shrinkages = _SHRINKAGES if auto else (0.0,)
        axes = self._poolings, self._shrinkages, TARGETS if auto else TARGETS[:1]
        self.blends = [Blend(p, s, target, given is None) for p, s, target in product(*axes)]

        n_classes, held = trial.training.n_classes, len(trial.deal.labels)
        stack = math.prod(structure.stack_shape(n_classes, n))
        # Scoring, factorising, and the solver and the softmax, which cost about 2000 a pair
        self.work = stack * (held + len(trial.folds) * n) + n_classes * held * (2000 + n)

    def candidate(self, blend: Blend) -> Candidate:
        def fit(training: Training) -> Model:
            return DenseModel(Estimates(training, self._structure, self._estimator), blend)

        return Candidate(self._structure, blend, fit, self.penalty(blend))

    def penalty(self, blend: Blend) -> float:
        """An estimate from N rows deserves the weight N / (N + n), give or take."""
        n, own_share = self._n, (1 - blend.pooling) ** 2
        rows = 1 / (own_share / self._class_rows + (1 - own_share) / self._rows)
        pooling = implausibility(blend.pooling, n / (n + self._class_rows), 0.05)
        shrinkage = implausibility(blend.shrinkage, n / (n + rows), 0.01)
        return pooling * (len(self._poolings) > 1) + shrinkage * (len(self._shrinkages) > 1)

    def starts(self, broad: bool) -> list[Blend]:
        poolings = self._poolings if len(self._poolings) == 1 else (0.0, 0.5, 0.9)
        lines = [[b for b in self.blends if b.pooling == pooling] for pooling in poolings]
        likeliest = [min(line, key=self.penalty) for line in lines]
        if not broad:
            return likeliest
        # The loss often has a second valley at the other end of the shrinkages.
        coarse = {"diagonal": (1e-6, 1e-3, 0.1, 0.8), "spherical": (1e-3, 0.1)}
        others = [b for line in lines for b in line if b.shrinkage in coarse[b.target]]
        return list(dict.fromkeys(likeliest + others))

    def neighbours(self, blend: Blend) -> list[Blend]:
        def steps_to(other: Blend) -> int:
            axes = self._poolings, self._shrinkages, TARGETS
            triples = zip(axes, blend, other, strict=False)
            return sum(abs(axis.index(a) - axis.index(b)) for axis, a, b in triples)

        return [other for other in self.blends if steps_to(other) == 1]
