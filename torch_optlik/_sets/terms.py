"""The terms of a set's logit, and the floor under each."""

import torch
from torch import Tensor

from .bands import Bands
from .waveform import Course
from .reduction import BANDS, COURSE
from .tangent import Tangent

# The linear terms, by the names of their layers. Saved weights follow this order, after the head's.
TERMS: dict[str, Tangent | Bands | Course] = {
    "tangent": Tangent(),
    "bands_4": Bands(4),
    "bands_16": Bands(BANDS),
    "course_4": Course(4),
    "course_16": Course(COURSE),
}


def linear_terms(ordered: bool) -> list[str]:
    return list(TERMS) if ordered else ["tangent"]


def layer_path(term: str) -> str:
    return term if term == "tangent" else f"_views.{term}"


def reference_key(term: str) -> str:
    return "_reference" if term == "tangent" else f"_{term}_reference"


def floor_for(priors: Tensor) -> Tensor:
    """So low that a term can still overrule the priors."""
    return 0.01 * priors[priors > 0].min().clamp(min=1e-6)


def floored(scores: Tensor, floor: Tensor) -> Tensor:
    """Scores (..., C) as log(p + floor / (1 - log p)) of their softmax p, if `floor` is above 0.

    A term that fails on a strange set then cannot veto the rest. The floor sinks slowly, so that
    training can still learn from a mistake.
    """
    logs = scores.log_softmax(-1)
    return torch.where(floor > 0, logs.logaddexp(floor.log() - logs.neg().log1p()), scores)
