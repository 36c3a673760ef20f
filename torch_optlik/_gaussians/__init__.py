"""The classes' Gaussians, in four covariance structures, and the optimistic scores on top of them.

Start at `base.py`, which has the interface, and `full.py`, the simplest structure. A structure
turns rows into squared Mahalanobis distances, and `scoring.py` turns those into scores. The other
three structures share the quicker distances of `expanded.py`. `set_scoring.py` scores sets of rows,
and `maximiser.py` returns the Gaussian that attains a score.

In shapes, C counts the classes, n the features, b the rows or sets of a block, and M the rows of a
set. To *whiten* a difference from a mean is to map it so that its covariance becomes the identity.

This file finds a structure by its name, and checks the means and covariances that users give.
"""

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

DEFAULT_RANK = 8  # how many directions of its own a low-rank class has

# A saved header stores the position in this list, so only ever append to it.
STRUCTURES: dict[str, type[Gaussians]] = {
    "full": Full,
    "tied": Tied,
    "diag": Diagonal,
    "lowrank": LowRank,
}


def structure_of(covariance_type: str) -> type[Gaussians]:
    """Return the structure of this name, or raise an error that lists the names."""
    check_choice("covariance_type", covariance_type, list(STRUCTURES))
    return STRUCTURES[covariance_type]


def structure_of_moments(covariance_type: str) -> type[Gaussians]:
    """Return the structure of this name, if plain covariances can describe it.

    They cannot describe "lowrank", since they do not say which part all classes share.
    """
    structure = structure_of(covariance_type)
    if structure.has_rank:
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
    n_classes, n = loc.shape
    expected = structure.stack_shape(n_classes, n)
    if structure.is_shared:
        expected = expected[1:]
    if covariance.shape != expected:
        raise ValueError(
            f"covariance must have shape {expected}, to match loc and "
            f"covariance_type={covariance_type!r}; got {tuple(covariance.shape)}"
        )
    return working_dtype(loc, covariance)


def from_moments(
    loc: Tensor, covariance: Tensor, covariance_type: str, dtype: torch.dtype
) -> Gaussians:
    """Return the Gaussians with a user's moments, whose shapes `check_moments` has passed."""
    structure = STRUCTURES[covariance_type]
    loc = loc.to(dtype)
    index = first_failure(loc.isfinite())
    if index is not None:
        raise ValueError(f"loc must be finite, but class {index[0]} is not")
    return structure.from_scale(loc, structure.checked_scale(covariance, dtype))
