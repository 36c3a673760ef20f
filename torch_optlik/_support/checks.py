"""Argument checks. Each error names the argument, what was expected and what came."""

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

LIGHTER_STRUCTURES = 'Use covariance_type="lowrank", "tied" or "diag"'
SHRINK_IT = (
    ". It is singular, or would be but for rounding, as when a column is constant or a combination "
    "of others. Add shrinkage, as functional.class_moments(shrinkage=0.01) does."
)
_MEMORY_VARIABLE = "TORCH_OPTLIK_MAX_BYTES"
_DEFAULT_MAX_BYTES = 8 * 2**30


def first_failure(passed: Tensor) -> list[int] | None:
    """The index of the first False, or None if there is none or the values cannot be read.

    They cannot under a compiler, vmap or the meta device, so callers also turn failures into NaN.
    """
    if is_traced():
        return None
    try:
        return None if passed.all() else (~passed).nonzero()[0].tolist()
    except RuntimeError:
        return None


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's line, however deep in this package or torch it arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("torch.", "torch_optlik.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_ball(divergence: str, ambiguity: str) -> None:
    check_choice("divergence", divergence, DIVERGENCES)
    check_choice("ambiguity", ambiguity, AMBIGUITIES)


def is_auto(setting: Any) -> bool:
    return isinstance(setting, str) and setting == "auto"


def as_flag(name: str, value: Any) -> bool:
    if value not in (False, True):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def as_count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}")
    return int(value)


def as_number(name: str, value: Any, *, high: float = math.inf, positive: bool = False) -> float:
    """A finite number from 0 to `high`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 <= number <= high and number < math.inf) or (positive and number == 0):
        lower = "above 0" if positive else "of at least 0"
        expected = (
            f"a finite number {lower}" if high == math.inf else f"a number from 0 to {high:g}"
        )
        raise ValueError(f"{name} must be {expected}; got {value!r}")
    return number


def check_tensor(name: str, value: Any) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor; got {type(value).__name__}")
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be real and dense; got {value.dtype} in {value.layout}")


def check_rows(name: str, x: Any, n: int, *, is_set: bool = False) -> None:
    check_tensor(name, x)
    if x.ndim < 1 + is_set or x.shape[-1] != n:
        expected = f"(..., M, {n})" if is_set else f"(..., {n})"
        raise ValueError(
            f"{name} must have shape {expected}, for {n} features; got {tuple(x.shape)}"
        )


def check_no_overflow(dtype: torch.dtype, *rounded: Tensor) -> None:
    """For what a fit found in float64, once it is in the model's dtype."""
    if not all(value.isfinite().all() for value in rounded):
        raise ValueError(
            f"the means and deviations must fit in {dtype}, but they overflow it. "
            "Rescale the data, or use dtype=torch.float64."
        )


def max_radius(divergence: str, ambiguity: str) -> float:
    """A Fisher-Rao ball holds variances up to e^(√2 ρ), which float32 soon cannot."""
    return 50.0 if divergence == "fisher_rao" and ambiguity != "mean" else 1e6


def refuse_robust(radius: Any) -> None:
    """For whatever takes a radius, but has not been shown to withstand wrong labels with it."""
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
    """A tensor of radii from 0 to `high`, of any shape."""
    refuse_robust(radius)
    if isinstance(radius, (int, float)):
        if not 0 <= radius <= high:
            raise ValueError(f"radius must be from 0 to {high:g}; got {radius}")
        return torch.full((), radius, dtype=dtype, device=device)
    if isinstance(radius, Tensor) and device.type == "cpu":
        radius = radius.cpu()  # MPS cannot move and widen in one step
    try:
        radii = torch.as_tensor(in_label_order(radius), dtype=dtype, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"radius must be a number or a tensor of them; got {radius!r}") from error
    valid = (radii >= 0) & (radii <= high)
    if (index := first_failure(valid)) is not None:
        raise ValueError(f"radius must be from 0 to {high:g}; got {radii[tuple(index)].item():g}")
    return torch.where(valid, radii, math.nan)


def as_class_radii(radius: Radius | str, loc: Tensor, high: float) -> Tensor:
    """One radius for each row of `loc`, in its dtype and on its device."""
    radii, n_classes = as_radius(radius, loc.dtype, loc.device, high), loc.shape[0]
    if radii.shape not in ((), (n_classes,)):
        raise ValueError(
            f"radius must be a number or have shape ({n_classes},), one for each class; "
            f"got shape {tuple(radii.shape)}"
        )
    return radii.expand(n_classes)


def is_symmetric(matrix: Tensor) -> Tensor:
    """Up to rounding, judged on the correlations so that units do not matter."""
    matrix = matrix.detach()
    deviation = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    tolerance = 1e-3 * deviation.unsqueeze(-1) * deviation.unsqueeze(-2)
    return ((matrix - matrix.mT).abs() <= tolerance).flatten(-2).all(-1)


def checked_cholesky(name: str, matrix: Tensor, item: str = "matrix", least: float = 0) -> Tensor:
    """The lower Cholesky factor of each matrix, or an error that names the one without.

    A matrix also counts as singular if its correlations have an eigenvalue below `least`.
    """
    factor, info = torch.linalg.cholesky_ex(symmetrise(matrix))
    is_definite = (info == 0) & (_least_eigenvalue(factor) > least) if least else info == 0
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
    """Of the correlations, by inverse iteration from no special direction. It errs upwards."""
    root = unit_rows(factor.detach())
    steps = torch.arange(1, root.shape[-1] + 1, dtype=root.dtype, device=root.device)
    vector = steps.square().sin().unsqueeze(-1).expand(*root.shape[:-1], 1)
    for _ in range(2):
        vector = torch.linalg.solve_triangular(root, vector, upper=False)
        vector = vector / torch.linalg.vector_norm(vector, dim=-2, keepdim=True)
        vector = torch.linalg.solve_triangular(root.mT, vector, upper=True)
    return vector.square().sum((-2, -1)).reciprocal()


def check_memory(subject: str, needed: int, remedy: str = LIGHTER_STRUCTURES) -> None:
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
