"""Checks of arguments. Each error names the argument, what was expected and what came.

A `check_*` function only raises. An `as_*` function also returns the value in a standard type.
"""

import math
import os
import sys
import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from .numerics import is_traced, symmetrise, unit_rows

# A saved header stores the position in these lists, so only ever append to them.
DIVERGENCES = ("fisher_rao", "kl")
AMBIGUITIES = ("covariance", "mean", "joint")

Radius = float | Sequence[float] | Tensor

# These two remedies end several error messages.
LIGHTER_STRUCTURES = 'Use covariance_type="lowrank", "tied" or "diag"'
SHRINK_IT = (
    ". It is singular, or would be but for rounding, as when a column is constant or a combination "
    "of others. Add shrinkage, as functional.class_moments(shrinkage=0.01) does."
)
# Work that would need more memory than this is refused, unless the variable sets another limit.
_MEMORY_VARIABLE = "TORCH_OPTLIK_MAX_BYTES"
_DEFAULT_MAX_BYTES = 8 * 2**30


def first_failure(passed: Tensor) -> list[int] | None:
    """Return the index of the first False, or None if there is none or it cannot be read.

    Values cannot be read under a compiler, under vmap or on the meta device. No error can be raised
    there, so callers also turn the failures into NaN.
    """
    if is_traced():
        return None
    try:
        if passed.all():
            return None
        return (~passed).nonzero()[0].tolist()
    except RuntimeError:
        return None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in this package or in torch the cause lies."""
    libraries = ("torch.", "torch_optlik.")
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(libraries):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Raise unless the value is one of these strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_ball(divergence: str, ambiguity: str) -> None:
    """Raise unless the two options name a kind of ball that exists."""
    check_choice("divergence", divergence, DIVERGENCES)
    check_choice("ambiguity", ambiguity, AMBIGUITIES)


def is_auto(setting: Any) -> bool:
    """Return whether a setting is "auto". A plain `==` would compare an array entry by entry."""
    return isinstance(setting, str) and setting == "auto"


def as_flag(name: str, value: Any) -> bool:
    """Return the value as a bool. It must equal True or False."""
    if value not in (False, True):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def as_count(name: str, value: Any) -> int:
    """Return the value as an int. It must be a positive integer, and no bool."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}")
    return int(value)


def as_number(name: str, value: Any, *, high: float = math.inf, positive: bool = False) -> float:
    """Return the value as a finite float from 0 to `high`. With `positive`, 0 is refused."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    number = float(value) if isinstance(value, Real) else math.nan
    is_large_enough = number > 0 if positive else number >= 0
    if is_large_enough and number <= high and number < math.inf:
        return number
    if high < math.inf:
        expected = f"a number from 0 to {high:g}"
    elif positive:
        expected = "a finite number above 0"
    else:
        expected = "a finite number of at least 0"
    raise ValueError(f"{name} must be {expected}; got {value!r}")


def check_tensor(name: str, value: Any) -> None:
    """Raise unless the value is a real, dense tensor."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor; got {type(value).__name__}")
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be real and dense; got {value.dtype} in {value.layout}")


def check_rows(name: str, x: Any, n: int, *, is_set: bool = False) -> None:
    """Raise unless `x` is a tensor of rows (..., n), or with `is_set` of sets (..., M, n)."""
    check_tensor(name, x)
    least_axes = 2 if is_set else 1
    if x.ndim < least_axes or x.shape[-1] != n:
        expected = f"(..., M, {n})" if is_set else f"(..., {n})"
        raise ValueError(
            f"{name} must have shape {expected}, for {n} features; got {tuple(x.shape)}"
        )


def check_no_overflow(dtype: torch.dtype, *rounded: Tensor) -> None:
    """Raise if values that a fit found in float64 overflowed when they were rounded to `dtype`."""
    if not all(value.isfinite().all() for value in rounded):
        raise ValueError(
            f"the means and deviations must fit in {dtype}, but they overflow it. "
            "Rescale the data, or use dtype=torch.float64."
        )


def max_radius(divergence: str, ambiguity: str) -> float:
    """Return the largest radius that this kind of ball may have.

    A Fisher-Rao ball of radius ρ holds variances up to e^(√2 ρ), which soon overflow float32.
    """
    return 50.0 if divergence == "fisher_rao" and ambiguity != "mean" else 1e6


def refuse_robust(radius: Any) -> None:
    """Raise if the radius is "robust", which withstands wrong labels only in a `KLHead`.

    The other models that take a radius have not been shown to do so, and call this.
    """
    if isinstance(radius, str) and radius == "robust":
        raise ValueError(
            'only KLHead takes radius="robust", with ambiguity="covariance" or "joint". '
            "Use that head, or give a number."
        )


def in_label_order(values: Any) -> Any:
    """Return a Series or dict whose keys are the labels 0 to C - 1 as a list in that order.

    `value_counts`, for one, sorts by count and not by label. Anything else is returned as it is.
    """
    if not hasattr(values, "items"):
        return values
    by_label = dict(values.items())
    labels = range(len(values))
    if by_label.keys() != set(labels):
        return values
    return [by_label[label] for label in labels]


def as_radius(
    radius: Radius | str, dtype: torch.dtype, device: torch.device, high: float
) -> Tensor:
    """Return the radius as a tensor of any shape, whose entries must lie from 0 to `high`."""
    refuse_robust(radius)
    if isinstance(radius, (int, float)):
        if not 0 <= radius <= high:
            raise ValueError(f"radius must be from 0 to {high:g}; got {radius}")
        return torch.full((), radius, dtype=dtype, device=device)
    if isinstance(radius, Tensor) and device.type == "cpu":
        radius = radius.cpu()  # MPS cannot move a tensor and widen it in one step.
    try:
        radii = torch.as_tensor(in_label_order(radius), dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"radius must be a number or a tensor of them; got {radius!r}") from error
    valid = (radii >= 0) & (radii <= high)
    if (index := first_failure(valid)) is not None:
        raise ValueError(f"radius must be from 0 to {high:g}; got {radii[tuple(index)].item():g}")
    return torch.where(valid, radii, math.nan)


def as_class_radii(radius: Radius | str, loc: Tensor, high: float) -> Tensor:
    """Return one radius for each class mean in `loc`, in its dtype and on its device."""
    radii = as_radius(radius, loc.dtype, loc.device, high)
    n_classes = loc.shape[0]
    if radii.shape not in ((), (n_classes,)):
        raise ValueError(
            f"radius must be a number or have shape ({n_classes},), one for each class; "
            f"got shape {tuple(radii.shape)}"
        )
    return radii.expand(n_classes)


def is_symmetric(matrix: Tensor) -> Tensor:
    """Return whether each matrix is symmetric, up to rounding.

    The test is on the correlations, so that the columns' units do not matter.
    """
    matrix = matrix.detach()
    deviation = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    tolerance = 1e-3 * deviation.unsqueeze(-1) * deviation.unsqueeze(-2)
    return ((matrix - matrix.mT).abs() <= tolerance).flatten(-2).all(-1)


def checked_cholesky(name: str, matrix: Tensor, item: str = "matrix", least: float = 0) -> Tensor:
    """Return the lower Cholesky factor of each matrix, or raise and name one that has none.

    The error calls the whole argument `name`, and one of its matrices an `item`, such as "class".
    A matrix also counts as singular if its correlations have an eigenvalue below `least`.
    """
    factor, info = torch.linalg.cholesky_ex(symmetrise(matrix))
    is_definite = info == 0
    if least:
        is_definite = is_definite & (_least_eigenvalue(factor) > least)
    conditions = {
        "finite": matrix.isfinite().flatten(-2).all(-1),
        "symmetric": is_symmetric(matrix),
        "positive definite": is_definite,
    }
    for condition, passed in conditions.items():
        if (index := first_failure(passed)) is not None:
            which = f"{item} {', '.join(map(str, index))}" if index else "it"
            remedy = SHRINK_IT if least and passed is is_definite else ""
            raise ValueError(f"{name} must be {condition}, but {which} is not{remedy}")
    valid = torch.stack(list(conditions.values())).all(0)
    return torch.where(valid[..., None, None], factor, math.nan)


def _least_eigenvalue(factor: Tensor) -> Tensor:
    """Estimate the least eigenvalue of a correlation matrix from the covariance's Cholesky factor.

    The estimate comes from two rounds of inverse iteration, and errs upwards.
    """
    root = unit_rows(factor.detach())
    # The start points in no special direction, and yet takes no random numbers.
    steps = torch.arange(1, root.shape[-1] + 1, dtype=root.dtype, device=root.device)
    vector = steps.square().sin().unsqueeze(-1).expand(*root.shape[:-1], 1)
    for _ in range(2):
        vector = torch.linalg.solve_triangular(root, vector, upper=False)
        vector = vector / torch.linalg.vector_norm(vector, dim=-2, keepdim=True)
        vector = torch.linalg.solve_triangular(root.mT, vector, upper=True)
    return vector.square().sum((-2, -1)).reciprocal()


def check_memory(subject: str, needed: int, remedy: str = LIGHTER_STRUCTURES) -> None:
    """Raise a `MemoryError` if the `needed` bytes exceed the limit, before they are allocated.

    The message starts with `subject`, which says what needs them, and suggests the `remedy`.
    """
    setting = os.environ.get(_MEMORY_VARIABLE, _DEFAULT_MAX_BYTES)
    try:
        limit = int(float(setting))
    except (ValueError, OverflowError):
        raise ValueError(f"{_MEMORY_VARIABLE} must be a number of bytes; got {setting!r}") from None
    if needed > limit:
        raise MemoryError(
            f"{subject} would need {needed:,} bytes ({needed / 1e9:.1f} GB), above the limit of "
            f"{limit:,}. {remedy}, or raise the limit in the environment variable "
            f"{_MEMORY_VARIABLE}."
        )
