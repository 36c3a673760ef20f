"""What the search compares: a way to make Gaussians from rows, and how it scored."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from torch import Tensor

from .._estimation.covariances import Blend
from .._estimation.spectrum import Spectrum
from .._gaussians.base import Gaussians
from .._reading.request import Request
from .._store.training import Training
from .calibration import Calibration, Calibrator
from .folds import Distances, Fold, Folds

_MANY_PAIRS = 2**16  # of held-out rows and classes


class Model(Protocol):
    """Fitted Gaussians, in whatever form scores many rows cheaply. Their means can be replaced."""

    @property
    def loc(self) -> Tensor: ...

    def embed(self, x: Tensor) -> Tensor:
        """The work on the rows (m, n) that does not depend on the means."""

    def distances(self, embedded: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
        """Squared distances (C, m), and log determinants (C,) up to a shared constant."""

    def solve(self, rows: Tensor) -> Tensor:
        """The rows (m, n) times the inverse of the pooled covariance."""

    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        """The classes in order, a few at a time."""


class Trial(NamedTuple):
    """The training rows in one form, raw or normalised, with all that judges a fit on them."""

    training: Training
    deal: Folds
    folds: list[Fold]
    calibrator: Calibrator | None  # None if too few rows can be held out
    request: Request


class Candidate(NamedTuple):
    structure: type[Gaussians]
    blend: Blend
    fit: Callable[[Training], Model]  # on all rows, or on those of a fold
    penalty: float  # how implausible the blend was before any row was scored
    distances: Distances | None = None
    calibration: Calibration | None = None
    bolder: "Candidate | None" = None  # with the next larger share of the classes' own shapes
    spectrum: Callable[[Training], Spectrum] | None = None  # which `fit` builds on, if any
    embedded: list[Tensor] | None = None  # each fold's held-out rows, if a tied model judged them

    @property
    def judged(self) -> Calibration:
        assert self.calibration is not None
        return self.calibration

    @property
    def total(self) -> float:
        return self.judged.verdict.total + self.penalty


def with_verdict(
    candidate: Candidate, distances: Distances, trial: Trial, lengths: tuple[float, ...] = (0.0,)
) -> Candidate:
    assert trial.calibrator is not None
    calibration = trial.calibrator.with_common_radius(distances, lengths)
    return candidate._replace(distances=distances, calibration=calibration)


def better(lead: Candidate | None, rival: Candidate) -> Candidate:
    """A tie, up to rounding, goes to the lead, so that units cannot decide it."""
    return rival if lead is None or rival.total < lead.total - 1e-3 else lead


def unless_beaten(
    incumbent: Candidate, rival: Candidate, nats: float = 1.0, errors: float = 1.0
) -> Candidate:
    """Where the evidence is thin, the simpler or likelier model stays."""
    if rival.calibration is None:
        return incumbent
    handicap = rival.penalty - incumbent.penalty
    handicap += rival.judged.verdict.penalty - incumbent.judged.verdict.penalty
    wins = rival.judged.verdict.beats(incumbent.judged.verdict, nats + handicap, errors)
    return rival if wins else incumbent


def best_along(options: list[Candidate], judged: Callable[[int], Candidate]) -> Candidate:
    """The best of an ordered list, from its likeliest outwards. `judged` scores one of them.

    The loss may have a second valley, so the walk turns back only where steps are costly and the
    loss has clearly risen.
    """
    start = min(range(len(options)), key=lambda index: options[index].penalty)
    best = judged(start)
    for indices in range(start + 1, len(options)), range(start - 1, -1, -1):
        for index in indices:
            best = better(best, rival := judged(index))
            is_costly = rival.distances is not None and rival.distances.q.numel() > _MANY_PAIRS
            if is_costly and best.judged.verdict.beats(rival.judged.verdict, errors=2):
                break
    return best


def implausibility(share: float, expected: float, floor: float) -> float:
    """A normal prior on the log odds of a share, which does not tell apart those below `floor`."""
    gap = math.log((share + floor) / (1 - share + floor))
    gap -= math.log((expected + floor) / (1 - expected + floor))
    return (gap / 1.5) ** 2 / 2
