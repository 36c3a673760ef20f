"""Distances, geodesics and projections between covariance matrices, with safe gradients."""

import torch
from torch import Tensor

from .._support.checks import as_radius, check_tensor, checked_cholesky
from .._support.decompositions import solve_lower
from .._support.matrix_functions import relative_log, sym_exp, unwhiten
from .._support.numerics import SQRT2, ignores_autocast, symmetrise, working_dtype

MAX_BALL_RADIUS = 1e6  # This is far beyond the distance between any two floating-point covariances.


@ignores_autocast
def fisher_rao_distance(a: Tensor, b: Tensor) -> Tensor:
    r"""Return the Fisher-Rao distance :math:`\|\log(b^{-1/2} a b^{-1/2})\|_F / \sqrt2`.

    Shape:
        `a` and `b` are covariances (..., n, n) that broadcast. The result is (...).

    Example:
        >>> round(fisher_rao_distance(torch.eye(2), torch.eye(2) * torch.e).item(), 4)
        1.0
    """
    factor_a, factor_b = checked_factors(a=a, b=b)
    return torch.linalg.matrix_norm(relative_log(factor_a, factor_b)) / SQRT2


def kl_divergence(a: Tensor, b: Tensor) -> Tensor:
    r"""Return :math:`KL(N(0, a) \| N(0, b))`, for covariances (..., n, n) that broadcast.

    The KL ball holds every `b` with `kl_divergence(nominal, b) <= radius`.
    """
    factor_a, factor_b = checked_factors(a=a, b=b)
    ratio = solve_lower(factor_b, factor_a)
    log_variance = 2 * ratio.diagonal(dim1=-2, dim2=-1).log()
    diagonal_part = (log_variance.expm1() - log_variance).sum(-1)
    return (ratio.tril(-1).square().sum((-2, -1)) + diagonal_part) / 2


@ignores_autocast
def geodesic(a: Tensor, b: Tensor, t: float | Tensor) -> Tensor:
    r"""Return the point of the shortest path that is `a` at t = 0 and `b` at t = 1.

    That is :math:`a^{1/2} (a^{-1/2} b a^{-1/2})^t a^{1/2}`.

    Shape:
        `a` and `b` are (..., n, n) and `t` is a number or (...); they broadcast.
    """
    factor_a, factor_b = checked_factors(a=a, b=b)
    t = torch.as_tensor(t, dtype=factor_a.dtype, device=factor_a.device)
    if not t.isfinite().all():
        raise ValueError("t must be finite; got NaN or infinity")
    log = t[..., None, None] * relative_log(factor_b, factor_a)
    return unwhiten(sym_exp(log), factor_a)


@ignores_autocast
def project_to_ball(covariance: Tensor, center: Tensor, radius: float | Tensor) -> Tensor:
    """Return the point nearest to `covariance` within Fisher-Rao distance `radius` of `center`.

    This is Lemma 2.6: a point outside moves along its geodesic to the centre.

    Shape:
        `covariance` and `center` are (..., n, n) and `radius` is a number or (...); they broadcast.
    """
    factor, center_factor = checked_factors(covariance=covariance, center=center)
    radii = as_radius(radius, factor.dtype, factor.device, MAX_BALL_RADIUS)
    log, radii = with_radii(relative_log(factor, center_factor), radii)
    log, was_outside = clip_to_ball(log, radii)
    return torch.where(was_outside, unwhiten(sym_exp(log), center_factor), symmetrise(covariance))


def clip_to_ball(log: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """Shorten the logarithm of a whitened covariance to the ball. Also say if it was outside."""
    distance = torch.linalg.matrix_norm(log, keepdim=True) / SQRT2
    radius = radius[..., None, None]
    is_outside = distance > radius
    # A division by a distance of 0 would give a NaN gradient, even where its result is not taken.
    divisor = torch.where(is_outside, distance, 1)
    return log * torch.where(is_outside, radius / divisor, 1), is_outside


def with_radii(matrices: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
    """Return the matrices (..., n, n) and the radii (...), broadcast to one batch shape."""
    try:
        matrices, expanded = torch.broadcast_tensors(matrices, radii[..., None, None])
    except RuntimeError:
        raise ValueError(
            f"radius must broadcast with the batch shape {tuple(matrices.shape[:-2])}; "
            f"got shape {tuple(radii.shape)}"
        ) from None
    return matrices, expanded[..., 0, 0]


def check_square(**matrices: Tensor) -> None:
    """Raise unless these are square matrices of one size, with batch shapes that broadcast."""
    for name, matrix in matrices.items():
        check_tensor(name, matrix)
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"{name} must have shape (..., n, n); got {tuple(matrix.shape)}")
    shapes = [tuple(matrix.shape) for matrix in matrices.values()]
    is_one_size = len({shape[-1] for shape in shapes}) == 1
    batch_axes = zip(*(reversed(shape[:-2]) for shape in shapes), strict=False)
    do_broadcast = all(len(set(lengths) - {1}) <= 1 for lengths in batch_axes)
    if not (is_one_size and do_broadcast):
        raise ValueError(
            f"{' and '.join(matrices)} must have the same size and batch shapes that broadcast; "
            f"got {' and '.join(map(str, shapes))}"
        )


def checked_factors(**matrices: Tensor) -> list[Tensor]:
    """Return the covariances' Cholesky factors in one dtype, or name the one that has none."""
    check_square(**matrices)
    dtype = working_dtype(*matrices.values())
    return [checked_cholesky(name, matrix.to(dtype)) for name, matrix in matrices.items()]
