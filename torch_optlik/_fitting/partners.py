"""Choosing the Gaussians that go best with the linear term."""

from .calibration import Calibration
from .candidates import Candidate, Trial
from .linear import LinearTerm, with_linear_term


def best_partner(
    trial: Trial, candidate: Candidate, term: LinearTerm | None
) -> tuple[Candidate, Calibration | None]:
    """The Gaussians to go with the term. It steadies them, so they may be bolder than alone."""
    if candidate.calibration is None or candidate.distances is None:
        return candidate, candidate.calibration
    calibration = with_linear_term(trial, candidate.distances, candidate.calibration, term)
    if (bolder := candidate.bolder) and bolder.distances and calibration.linear_weight > 0:
        start = bolder.judged._replace(radius=calibration.radius)
        rival = with_linear_term(trial, bolder.distances, start, term)
        if rival.linear_weight > 0 and rival.verdict.beats(calibration.verdict, 0):
            return bolder, rival
    return candidate, calibration
