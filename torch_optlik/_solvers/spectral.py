"""The optimistic loss L* of a set, from the spectrum s of its whitened second moment.

`s` has shape (..., k) with k ≤ n; the other n - k eigenvalues are zero. Nothing here is
differentiable: `with_envelope_gradient` adds the first derivatives afterwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.derivatives import may_branch
from .._support.numerics import SQRT2


class SpectralOptimum(NamedTuple):
    log_variances: Tensor  # (..., k), along the eigenvectors
    log_variance_rest: Tensor  # (...), shared by the other n - k directions
    radius_slope: Tensor  # (...), dL*/dρ


SpectralSolver = Callable[[Tensor, int, Tensor], SpectralOptimum]
_MOST_STEPS = 16  # 12 reach float64's precision on spectra that span 35 orders of magnitude


def with_envelope_gradient(solver: SpectralSolver, s: Tensor, n: int, radius: Tensor) -> Tensor:
    """L at the solver's optimum. Holding the optimum fixed gives the right first derivatives."""
    t, rest, radius_slope = solver(s.detach(), n, radius.detach())
    loss = torch.addcmul(t, s, t.neg().exp()).sum(-1).add(rest, alpha=n - s.shape[-1])
    return torch.addcmul(loss, radius_slope, radius - radius.detach())


def fisher_rao(s: Tensor, n: int, radius: Tensor) -> SpectralOptimum:
    """Find the μ = 1/λ at which t = μ (s e^-t - 1) lies on the sphere."""
    limits = torch.finfo(s.dtype)
    zeros = n - s.shape[-1]
    log_s, one = s.clamp(min=limits.tiny).log(), s.new_ones(())
    r = (SQRT2 * radius).clamp(min=limits.eps)

    def log_ratios(log_mu: Tensor) -> Tensor:
        """x = log s - t solves x + μ expm1(x) = log s. It is convex, so start above the root."""
        mu = log_mu.exp().unsqueeze(-1)
        x = torch.minimum(log_s / (1 + mu), log_s + mu)
        x = torch.minimum(x, (log_s.clamp(min=0) / mu).log1p())
        for _ in range(8):
            excess = torch.addcmul(x - log_s, mu, x.expm1())
            x = torch.addcdiv(x, excess, torch.addcmul(one, mu, x.exp()), value=-1)
        return x

    def spending(log_mu: Tensor) -> tuple[Tensor, Tensor]:
        mu = log_mu.exp()
        x, mu_column = log_ratios(log_mu), mu.unsqueeze(-1)
        squares, rest = (mu_column * x.expm1()).square(), zeros * mu.square()
        slope = 2 * ((squares / (1 + mu_column * x.exp())).sum(-1) + rest)
        return squares.sum(-1) + rest, slope

    start = r / (torch.linalg.vector_norm(s - 1, dim=-1) + math.sqrt(zeros)) + r / math.sqrt(n)
    log_mu = _find_log_multiplier(spending, r.square(), start, s)
    mu, gradient = log_mu.exp(), log_ratios(log_mu).expm1()
    length = ((mu.unsqueeze(-1) * gradient).square().sum(-1) + zeros * mu.square()).sqrt()
    radius_slope = -SQRT2 * length / mu
    # An optimum on the sphere is put exactly there, which removes the first-order rounding error.
    mu = torch.where(length > r * (1 - limits.eps**0.5), mu * r / length, mu)
    return SpectralOptimum(mu.unsqueeze(-1) * gradient, -mu, radius_slope)


def kl(s: Tensor, n: int, radius: Tensor) -> SpectralOptimum:
    """Find the y = 1/γ at which the variances (1 + s y) / (1 + y) spend the radius."""
    limits, zeros = torch.finfo(s.dtype), n - s.shape[-1]
    budget = (2 * radius).clamp(min=limits.eps**2)
    # One more column stands for all the zero eigenvalues.
    padded = pad(s, (0, 1)) if zeros else s
    deviations = padded - 1
    # In a small ball the variances stay near 1, where log(v) and 1 / v - 1 + log(v) lose digits.
    may_cancel = not (may_branch(s) and (budget > 0.1 * n).all())

    def total(values: Tensor) -> Tensor:
        summed = values.sum(-1)
        return summed.add(values[..., -1], alpha=zeros - 1) if zeros > 1 else summed

    def log_variances(log_y: Tensor) -> tuple[Tensor, Tensor]:
        """With 1 / (1 + y)."""
        shift, stay = log_y.sigmoid().unsqueeze(-1), log_y.neg().sigmoid()
        t = torch.addcmul(stay.unsqueeze(-1), padded, shift).log()
        if may_cancel:
            excess = deviations * shift
            t = torch.where(excess > -0.5, excess.log1p(), t)
        return t, stay

    def spending(log_y: Tensor) -> tuple[Tensor, Tensor]:
        t, stay = log_variances(log_y)
        fall = t.neg().expm1()
        divergence = fall + t
        if may_cancel:
            series = t * t * (0.5 - t * (1 / 6 - t / 24))
            divergence = torch.where(t.abs() < limits.eps**0.25, series, divergence)
        return total(divergence), total(fall * fall) * stay

    # About right for a small ball, and for a large one with a set of few rows
    start = (2 * budget / total(deviations * deviations)).sqrt() + budget / n
    log_y = _find_log_multiplier(spending, budget, start, s)
    t = log_variances(log_y)[0]
    return SpectralOptimum(t[..., : s.shape[-1]], t[..., -1], -2 * torch.exp(-log_y))


def _find_log_multiplier(
    spending: Callable[[Tensor], tuple[Tensor, Tensor]], budget: Tensor, start: Tensor, s: Tensor
) -> Tensor:
    """Where `spending`, which rises with it and also gives its slope, meets the budget.

    Both logarithms make that nearly a line, so Newton's steps are few. One that would leave the
    bracket bisects it. If S is inside the ball there is no root. The search then ends at the top of
    the bracket, where the variances equal s to working precision.
    """
    eps = torch.finfo(s.dtype).eps
    top = -1.5 * math.log(eps)
    low = budget.log().clamp(max=0) / 2 - s.amax(-1).log1p() - 12
    root = start.log().clamp(max=top)
    high, may_stop = torch.full_like(root, top + 1), may_branch(s)
    zero, highest, tolerance = s.new_tensor([0, top, eps**0.5])
    for _ in range(_MOST_STEPS):
        spent, slope = spending(root)
        gap = (budget / spent).log()
        is_short = gap > zero
        low, high = torch.where(is_short, root, low), torch.where(is_short, high, root)
        newton = torch.addcdiv(root, gap * spent, slope).minimum(highest)
        is_done = (gap.abs() < tolerance) | (low == highest)
        is_inside = newton.clamp(low, high) == newton
        if may_stop and is_done.all():
            return torch.where(is_inside, newton, root)
        if not (may_stop and is_inside.all()):
            middle = low.lerp(high, 0.5).minimum(highest)
            newton = torch.where(is_inside, newton, torch.where(is_done, root, middle))
        root = newton
    return root
