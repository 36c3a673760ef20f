"""The list of a set's linear terms, and the floor under each term's log-probabilities."""

import torch
from torch import Tensor

from .bands import BandTerm
from .linear_term import LinearTerm
from .reduction import MOST_BANDS, SLOW_COSINES
from .tangent import TangentTerm
from .waveform import WaveformTerm

HEAD = "head"  # the name of the one term that is not linear
TANGENT = TangentTerm()
BAND_TERMS = BandTerm(4), BandTerm(MOST_BANDS)
WAVEFORM_TERMS = WaveformTerm(4), WaveformTerm(SLOW_COSINES + 1)


def linear_terms(ordered: bool) -> list[LinearTerm]:
    """Return a model's linear terms. Its saved weights follow this order, after the head's."""
    return [TANGENT, *BAND_TERMS, *WAVEFORM_TERMS] if ordered else [TANGENT]


def floor_for(priors: Tensor) -> Tensor:
    """Return a hundredth of the smallest prior, so that one term can still overrule the priors."""
    return 0.01 * priors[priors > 0].min().clamp(min=1e-6)


def floored(scores: Tensor, floor: Tensor) -> Tensor:
    """Return log(p + floor / (1 - log p)), where p is the softmax of the scores (..., C).

    A term that fails on a strange set then cannot veto the rest. The floor sinks slowly, so that
    training can still learn from a mistake. A `floor` of 0 leaves the scores as they are.
    """
    log_p = scores.log_softmax(-1)
    log_floor = floor.log() - log_p.neg().log1p()
    return torch.where(floor > 0, log_p.logaddexp(log_floor), scores)
