"""The terms of a set's logit, and the floor under each."""

import torch
from torch import Tensor

from .bands import Bands
from .course import Course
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
FLOOR = 0.01  # of a term's probabilities, over all classes together


def linear_terms(ordered: bool) -> list[str]:
    return list(TERMS) if ordered else ["tangent"]


def layer_path(term: str) -> str:
    return term if term == "tangent" else f"_views.{term}"


def reference_key(term: str) -> str:
    return "_reference" if term == "tangent" else f"_{term}_reference"


def floored(scores: Tensor, floor: Tensor) -> Tensor:
    """Scores (..., C) as the logarithms of their softmax plus `floor` / C, if that is above 0.

    A term can then be sure only so far, and one that fails on a strange set cannot veto the rest.
    """
    lowest = (floor / scores.shape[-1]).log()
    return torch.where(floor > 0, scores.log_softmax(-1).logaddexp(lowest), scores)
