"""The covariance structures, and the scoring on top of them."""

import torch
from torch import Tensor

from .._support.checks import check_choice, check_tensor, first_failure
from .._support.numerics import working_dtype
from .base import Gaussians
from .diagonal import Diagonal
from .full import Full
from .lowrank import LowRank
from .tied import Tied

__all__ = ["STRUCTURES", "Diagonal", "Full", "LowRank", "Tied"]

DEFAULT_RANK = 8

# A saved header stores the position in this list, so only ever append to it.
STRUCTURES: dict[str, type[Gaussians]] = {
    "full": Full,
    "tied": Tied,
    "diag": Diagonal,
    "lowrank": LowRank,
}


def structure_of(covariance_type: str) -> type[Gaussians]:
    check_choice("covariance_type", covariance_type, list(STRUCTURES))
    return STRUCTURES[covariance_type]


def structure_of_moments(covariance_type: str) -> type[Gaussians]:
    """A covariance alone does not say which part of it is shared, and which a class's own."""
    if (structure := structure_of(covariance_type)).has_rank:
        raise ValueError(
            'covariance_type="lowrank" has no form as plain covariances. Use "full" for those, '
            'or fit FlexibleQDA(covariance_type="lowrank") on the rows.'
        )
    return structure


def check_moments(loc: Tensor, covariance: Tensor, covariance_type: str) -> torch.dtype:
    """Check the types and shapes of a user's moments, and return the dtype to work in."""
    structure = structure_of_moments(covariance_type)
    check_tensor("loc", loc)
    check_tensor("covariance", covariance)
    if loc.ndim != 2 or 0 in loc.shape:
        raise ValueError(f"loc must have shape (classes, features); got {tuple(loc.shape)}")
    expected = structure.stack_shape(*loc.shape)[structure.is_shared :]
    if covariance.shape != expected:
        raise ValueError(
            f"covariance must have shape {expected}, to match loc and "
            f"covariance_type={covariance_type!r}; got {tuple(covariance.shape)}"
        )
    return working_dtype(loc, covariance)


def from_moments(
    loc: Tensor, covariance: Tensor, covariance_type: str, dtype: torch.dtype
) -> Gaussians:
    """From a user's moments, which `check_moments` has passed."""
    structure, loc = STRUCTURES[covariance_type], loc.to(dtype)
    if (index := first_failure(loc.isfinite())) is not None:
        raise ValueError(f"loc must be finite, but class {index[0]} is not")
    return structure.from_scale(loc, structure.checked_scale(covariance, dtype))
