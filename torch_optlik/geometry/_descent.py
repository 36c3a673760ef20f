"""Algorithm 1 of the paper: projected geodesic gradient descent."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.spectral import SpectralOptimum
from .._support.checks import (
    as_count,
    as_number,
    as_radius,
    check_choice,
    checked_cholesky,
    is_symmetric,
    max_radius,
    warn,
)
from .._support.decompositions import narrowed, widened
from .._support.matrix_functions import unwhiten, whiten
from .._support.numerics import SQRT2, from_spectrum, symmetrise, working_dtype
from ._geoopt import SymmetricPositiveDefinite
from ._spd import check_square, clip_to_ball, with_radii

_MANIFOLD = SymmetricPositiveDefinite()  # geoopt supplies the exponential and logarithmic maps.
_CHUNK_ELEMENTS = 2**19  # A head hands the descent matrices of about this many entries at a time.


class DescentResult(NamedTuple):
    """What `projected_geodesic_descent` found, for problems of batch shape (...).

    Attributes:
        covariance: (..., n, n).
        value: L at that covariance, (...).
        iterations: the steps that each problem took, (...).
        converged: whether it met the stopping rule, (...).
        history: L at the centre and after each step, (steps + 1, ...).
    """

    covariance: Tensor
    value: Tensor
    iterations: Tensor
    converged: Tensor
    history: Tensor


class DescentConstants(NamedTuple):
    """The constants of Theorem 2.7 and Lemma 2.8, each of batch shape (...).

    Attributes:
        gradient_bound: Γ.
        step_size: the theorem's constant step.
        gap_bound: the bound on L(average) - L* after the given number of steps.
        smoothness: β.
        strong_convexity: σ, which is 0 for a singular scatter.
    """

    gradient_bound: Tensor
    step_size: Tensor
    gap_bound: Tensor
    smoothness: Tensor
    strong_convexity: Tensor


@torch.no_grad()
def descent_constants(
    scatter: Tensor, center: Tensor, radius: float | Tensor, *, max_iter: int
) -> DescentConstants:
    """Return the constants for a run of `max_iter` steps, which makes K = max_iter + 1 iterates.

    All come from the whitened scatter, so they do not depend on units. The paper's Γ does, and is
    not a bound; this one is `√(2n) max(1, exp(√2 ρ) s_max - 1)`.
    """
    white, _, radii = _whitened_problem(scatter, center, radius)
    constants = _constants(white, radii, as_count("max_iter", max_iter))
    dtype = working_dtype(scatter, center)
    return DescentConstants._make(narrowed(value, dtype, center.device) for value in constants)


@torch.no_grad()
def projected_geodesic_descent(
    scatter: Tensor,
    center: Tensor,
    radius: float | Tensor,
    *,
    max_iter: int = 2000,
    step_size: str | float = "adaptive",
    tol: float = 1e-9,
    stop: str = "gap",
    average: bool | None = None,
) -> DescentResult:
    r"""Minimise :math:`L(\Sigma) = \langle S, \Sigma^{-1} \rangle + \log\det\Sigma` over a ball.

    The result carries no gradient. A `RuntimeWarning` says if a problem did not converge.

    Args:
        scatter: the second moment S about the mean, (..., n, n), of any rank.
        center: the nominal covariance, (..., n, n).
        radius: the Fisher-Rao radius, a number or (...).
        max_iter: the most steps to take.
        step_size: "adaptive", the inverse of the curvature at each iterate; "theorem", the
            constant step of Theorem 2.7; or a constant of your own.
        tol: the threshold of the stopping rule. With 0, all steps are taken and nothing warns.
        stop: "gap" bounds L - L* by `tol`, relative to `max(1, |L|)` in whitened units.
            "improvement" is the paper's rule, `|ΔL / L| < tol`, which depends on units.
        average: report the geodesic average of the iterates, as the paper does, or the last
            iterate, which converges much faster. By default a constant step is averaged.

    Example:
        >>> scatter = torch.diag(torch.tensor([9.0, 0.0]))
        >>> result = projected_geodesic_descent(scatter, torch.eye(2), 0.5)
        >>> round(result.value.item(), 4), result.converged.item()
        (5.0456, True)
    """
    white, factor, radii = _whitened_problem(scatter, center, radius)
    max_iter = as_count("max_iter", max_iter)
    tol = as_number("tol", tol)
    check_choice("stop", stop, ("gap", "improvement"))
    constant_step = _constant_step(step_size, white, radii, max_iter)
    if average is None:
        average = constant_step is not None

    # The descent runs in whitened coordinates, where the centre is the identity.
    log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    identity = torch.eye(white.shape[-1], dtype=white.dtype, device=white.device).expand_as(white)
    iterate = _Point(identity, white)
    reported = iterate
    history = [reported.loss + log_det]
    iterations = torch.zeros_like(radii, dtype=torch.long)
    converged = torch.zeros_like(radii, dtype=torch.bool)
    for k in range(1, max_iter + 1):
        iterate = _Point(_step(iterate, white, radii, constant_step, converged), white)
        if average:
            towards = _MANIFOLD.logmap(reported.covariance, iterate.covariance)
            moved = _MANIFOLD.expmap(reported.covariance, towards / (k + 1))
            reported = _Point(_keep(converged, reported.covariance, moved), white)
        else:
            reported = iterate
        history.append(reported.loss + log_det)
        iterations += ~converged
        if stop == "gap":
            converged |= reported.gap(radii) < tol * reported.loss.abs().clamp(min=1)
        else:
            converged |= (history[-1] - history[-2]).abs() < tol * history[-1].abs()
        if converged.all():
            break

    if tol > 0 and not converged.all():
        warn(
            f"geodesic descent did not converge on {int((~converged).sum())} of "
            f"{converged.numel()} problems in {max_iter} steps. Raise max_iter or tol, or use the "
            "exact solver.",
            RuntimeWarning,
        )
    dtype = working_dtype(scatter, center)
    device = center.device
    values = narrowed(torch.stack(history), dtype, device)
    return DescentResult(
        covariance=narrowed(unwhiten(reported.covariance, factor), dtype, device),
        value=values[-1],
        iterations=iterations.to(device),
        converged=converged.to(device),
        history=values,
    )


def geodesic_spectral_solver(s: Tensor, n: int, radius: Tensor) -> SpectralOptimum:
    """Return what `spectral.fisher_rao` does, but by Algorithm 1, on a bounded batch at a time."""
    k = s.shape[-1]
    # A row that is not finite gets NaN or infinity later, from s itself.
    spectra = torch.nn.functional.pad(s.nan_to_num(0.0, 0.0), (0, n - k)).reshape(-1, n)
    radii = radius.expand(s.shape[:-1]).reshape(-1)
    identity = torch.eye(n, dtype=s.dtype, device=s.device)
    variances = torch.empty_like(spectra)
    size = max(_CHUNK_ELEMENTS // n**2, 1)
    for start in range(0, len(spectra), size):
        chunk = slice(start, start + size)
        result = projected_geodesic_descent(
            torch.diag_embed(spectra[chunk]), identity, radii[chunk]
        )
        variances[chunk] = result.covariance.diagonal(dim1=-2, dim2=-1)
    radius_slope = -SQRT2 * (1 - spectra / variances).norm(dim=-1).reshape(s.shape[:-1])
    t = variances.log().reshape(*s.shape[:-1], n)
    return SpectralOptimum(t[..., :k], t[..., -1], radius_slope)


class _Point:
    """An iterate of the descent, in coordinates whitened by the ball's centre.

    Attributes:
        covariance: the iterate, (..., n, n).
        log_variances: the logarithms of its eigenvalues, (..., n).
        white_scatter: the scatter in its eigenvectors, whitened by the iterate itself.
        loss: L at the iterate, (...).
    """

    def __init__(self, covariance: Tensor, scatter: Tensor) -> None:
        self.covariance = covariance
        variances, axes = torch.linalg.eigh(covariance)
        if not (variances > 0).all():
            raise _too_ill_conditioned()
        self.log_variances = variances.log()
        root = axes * variances.rsqrt().unsqueeze(-2)
        self.white_scatter = root.mT @ scatter @ root
        self.loss = (self.white_scatter.diagonal(dim1=-2, dim2=-1) + self.log_variances).sum(-1)

    def gap(self, radius: Tensor) -> Tensor:
        """Return how far the linearised loss can fall in the ball, which bounds L - L*."""
        gradient = torch.diag_embed(torch.ones_like(self.log_variances)) - self.white_scatter
        outward = (gradient.diagonal(dim1=-2, dim2=-1) * self.log_variances).sum(-1)
        return (outward + SQRT2 * radius * torch.linalg.matrix_norm(gradient)).clamp(min=0)


def _constant_step(
    step_size: str | float, white: Tensor, radius: Tensor, max_iter: int
) -> Tensor | None:
    """Return each problem's constant step for a user's `step_size`, or None if it adapts."""
    if not isinstance(step_size, str):
        return torch.full_like(radius, as_number("step_size", step_size, positive=True))
    check_choice("step_size", step_size, ("adaptive", "theorem"))
    if step_size == "theorem":
        return _constants(white, radius, max_iter).step_size
    return None


def _step(
    point: _Point, scatter: Tensor, radius: Tensor, step: Tensor | None, converged: Tensor
) -> Tensor:
    """Return the next iterate: down the gradient along a geodesic, and then back to the ball."""
    if step is None:  # The curvature is at most twice the largest eigenvalue.
        step = 0.5 / torch.linalg.eigvalsh(point.white_scatter)[..., -1].clamp(min=1)
    gradient = 2 * (point.covariance - scatter)
    moved = _MANIFOLD.expmap(point.covariance, -step[..., None, None] * gradient)
    if not moved.isfinite().all():
        raise _too_ill_conditioned()
    variances, axes = torch.linalg.eigh(symmetrise(moved))
    if not (variances > 0).all():
        raise _too_ill_conditioned()
    log_variances, _ = clip_to_ball(variances.log().unsqueeze(-2), radius)
    projected = from_spectrum(log_variances[..., 0, :].exp(), axes)
    return _keep(converged, point.covariance, projected)


def _keep(converged: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """Return the old covariances where a problem has converged, and the new ones elsewhere."""
    return torch.where(converged[..., None, None], old, symmetrise(new))


def _too_ill_conditioned() -> ValueError:
    return ValueError(
        "an iterate of geodesic descent overflowed or lost positive definiteness: step_size or "
        'radius is too large. Use step_size="adaptive", or the exact solver.'
    )


def _constants(white: Tensor, radius: Tensor, max_iter: int) -> DescentConstants:
    """Return `descent_constants` for a whitened scatter."""
    spectrum = torch.linalg.eigvalsh(white).clamp(min=0)
    smallest = spectrum[..., 0]
    largest = spectrum[..., -1]
    iterates = max_iter + 1
    growth = (SQRT2 * radius).exp()  # the most by which a variance can change within the ball
    gamma = math.sqrt(2 * white.shape[-1]) * (growth * largest - 1).clamp(min=1)
    tanh = (2 * SQRT2 * radius).tanh().clamp(min=torch.finfo(white.dtype).tiny)
    return DescentConstants(
        gradient_bound=gamma,
        step_size=2**0.25 * (radius * tanh / iterates).sqrt() / gamma,
        gap_bound=2**1.75 * radius**1.5 * gamma / (iterates * tanh).sqrt(),
        smoothness=2 * largest * growth,
        strong_convexity=2 * smallest / growth,
    )


def _whitened_problem(
    scatter: Tensor, center: Tensor, radius: float | Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Check a problem, and return the whitened scatter, the centre's factor and the radii.

    All are in float64, and the scatter and the radii have one batch shape.
    """
    check_square(scatter=scatter, center=center)
    factor = checked_cholesky("center", widened(center))
    scatter = widened(scatter)
    _check_scatter(scatter)
    if isinstance(radius, Tensor):
        radius = widened(radius)
    radii = as_radius(radius, factor.dtype, factor.device, max_radius("fisher_rao", "covariance"))
    white, radii = with_radii(whiten(scatter, factor), radii)
    return white, factor, radii


def _check_scatter(scatter: Tensor) -> None:
    """Raise unless the scatter is positive semi-definite, up to rounding."""
    if not (scatter.isfinite().all() and is_symmetric(scatter).all()):
        raise ValueError("scatter must be finite and symmetric, but it is not")
    # The correlations are judged, so that units do not matter.
    deviation = scatter.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    deviation = torch.where(deviation > 0, deviation, 1)
    spectrum = torch.linalg.eigvalsh(scatter / deviation.unsqueeze(-1) / deviation.unsqueeze(-2))
    if (spectrum[..., 0] < -1e-5 * spectrum[..., -1]).any():
        raise ValueError("scatter must be positive semi-definite, but it has a negative eigenvalue")
