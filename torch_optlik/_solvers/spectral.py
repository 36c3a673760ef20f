"""The optimistic loss L* of a set, from the spectrum s of its whitened second moment.

`s` has shape (..., k) with k ≤ n; the other n - k eigenvalues are zero. Nothing here is
differentiable: `with_envelope_gradient` adds the first derivatives afterwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.numerics import SQRT2, bisect


class SpectralOptimum(NamedTuple):
    log_variances: Tensor  # (..., k), along the eigenvectors
    log_variance_rest: Tensor  # (...), shared by the other n - k directions
    radius_slope: Tensor  # (...), dL*/dρ


SpectralSolver = Callable[[Tensor, int, Tensor], SpectralOptimum]
_Mismatch = tuple[Tensor, Callable[[], Tensor]]  # a value, and its slope if that is needed


def with_envelope_gradient(solver: SpectralSolver, s: Tensor, n: int, radius: Tensor) -> Tensor:
    """L at the solver's optimum. Holding the optimum fixed gives the right first derivatives."""
    t, rest, radius_slope = solver(s.detach(), n, radius.detach())
    loss = (s * torch.exp(-t) + t).sum(-1) + (n - s.shape[-1]) * rest
    return loss + radius_slope * (radius - radius.detach())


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

    def mismatch(log_mu: Tensor) -> _Mismatch:
        mu = log_mu.exp()
        x, mu_column = log_ratios(log_mu), mu.unsqueeze(-1)
        squares, rest = (mu_column * x.expm1()).square(), zeros * mu.square()
        value = squares.sum(-1) + rest - r.square()
        return value, lambda: 2 * ((squares / (1 + mu_column * x.exp())).sum(-1) + rest)

    log_mu = _find_log_multiplier(mismatch, r.log(), s)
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
    padded = torch.nn.functional.pad(s, (0, 1), value=0 if zeros else 1)
    counts = torch.cat([s.new_ones(s.shape[-1]), s.new_full((1,), zeros)])
    # An operation with a Python number takes twice as long as one with a tensor.
    one, half, sixth, small = (s.new_full((), v) for v in (1, 0.5, 1 / 6, limits.eps**0.25))
    deviations = padded - one

    def log_variances(log_y: Tensor) -> Tensor:
        y = log_y.exp().unsqueeze(-1)
        stay = (one + y).reciprocal()
        excess = deviations * (shift := y * stay)
        return torch.where(excess > -half, excess.log1p(), torch.addcmul(stay, padded, shift).log())

    def mismatch(log_y: Tensor) -> _Mismatch:
        t = log_variances(log_y)
        fall = (-t).expm1()
        # e^-t - 1 + t cancels at small t.
        series = t * t * torch.addcmul(half, t, torch.add(sixth, t, alpha=-1 / 24), value=-1)
        divergence = torch.where(t.abs() < small, series, fall + t)
        value = (divergence * counts).sum(-1) - budget
        return value, lambda: (fall * fall * counts).sum(-1) / (one + log_y.exp())

    log_y = _find_log_multiplier(mismatch, budget.log() / 2, s)
    t = log_variances(log_y)
    return SpectralOptimum(t[..., :-1], t[..., -1], -2 * torch.exp(-log_y))


def _find_log_multiplier(
    mismatch: Callable[[Tensor], _Mismatch], log_size: Tensor, s: Tensor
) -> Tensor:
    """The root of an increasing function of the multiplier's logarithm.

    If S is inside the ball there is none. The search then ends at the top of its bracket, where
    the variances equal s to working precision.
    """
    low = log_size.clamp(max=0) - (1 + s.amax(-1)).log() - 12
    high = -1.5 * math.log(torch.finfo(s.dtype).eps)
    span = high - low
    bisections = 12
    fraction = bisect(
        lambda f: mismatch(torch.addcmul(low, f, span))[0],
        torch.full_like(span, 0.5),
        0.5,
        bisections,
    )
    root = low + fraction * span
    margin = span / 2**bisections
    bracket = root - margin, root + margin
    for _ in range(4):
        value, slope = mismatch(root)
        root = (root - (value / slope()).nan_to_num(0.0)).clamp(*bracket)
    return root
