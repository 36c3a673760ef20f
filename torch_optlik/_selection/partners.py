"""Choosing the Gaussians that go best with the linear term."""

from collections.abc import Iterator
from typing import NamedTuple

from . import spectral_search
from .calibration import Calibration
from .candidates import Candidate, Trial
from .contrasts import Contrasts
from .linear import LinearTerm, with_contrasts, with_linear_term


class Partners(NamedTuple):
    candidate: Candidate
    term: LinearTerm | None  # with any contrasts that suit these Gaussians
    calibration: Calibration | None


def best_partners(trial: Trial, candidate: Candidate, term: LinearTerm | None) -> Partners:
    if term is None or candidate.calibration is None:
        return Partners(candidate, term, candidate.calibration)
    contrasts = Contrasts.of(trial, candidate)

    def joined(option: Candidate) -> tuple[LinearTerm, Calibration]:
        assert option.distances is not None
        alone = option.judged._replace(radius=candidate.judged.radius)
        whole = term
        if contrasts is not None:
            whole = with_contrasts(trial, option.distances, alone, term, contrasts)
        return whole, with_linear_term(trial, option.distances, alone, whole)

    best, (whole, calibration) = candidate, joined(candidate)
    if calibration.linear_weight > 0:
        for rival in _rivals(trial, candidate, contrasts is not None):
            its_term, found = joined(rival)
            if found.linear_weight > 0 and found.verdict.beats(calibration.verdict, 0):
                best, whole, calibration = rival, its_term, found
    return Partners(best, whole, calibration)


def _rivals(trial: Trial, candidate: Candidate, has_contrasts: bool) -> Iterator[Candidate]:
    """The term steadies the Gaussians, so they may be bolder than alone."""
    if candidate.bolder:
        yield candidate.bolder
    # Contrasts make up for a strong shrinkage, under which the classes' own axes are less noisy.
    if has_contrasts and (shrunk := spectral_search.shrunk_further(trial, candidate)):
        yield shrunk.bolder or shrunk
