"""The optimistic loss L* of a set, from the spectrum s of its whitened second moment.

`s` has shape (..., k) with k ≤ n; the other n - k eigenvalues are zero. The best covariance has the
same eigenvectors, so only its log variances t are sought. Nothing here is differentiable:
`with_envelope_gradient` adds the first derivatives afterwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.derivatives import may_branch
from .._support.numerics import SQRT2

# The search for a multiplier takes at most this many steps. Twelve reach float64's precision on
# spectra that span 35 orders of magnitude.
_MOST_STEPS = 16
# Within each of those, the Fisher-Rao solver finds the log variances by this many Newton steps.
_INNER_STEPS = 8


class SpectralOptimum(NamedTuple):
    """The best covariance for a set, in the eigenvectors of the set's second moment."""

    log_variances: Tensor  # (..., k), along the eigenvectors
    log_variance_rest: Tensor  # (...), shared by the other n - k directions
    radius_slope: Tensor  # (...), the derivative of L* in the radius


# A solver takes the spectrum s, the number of features n, and the radius.
SpectralSolver = Callable[[Tensor, int, Tensor], SpectralOptimum]


def with_envelope_gradient(solver: SpectralSolver, s: Tensor, n: int, radius: Tensor) -> Tensor:
    """Return the loss at the solver's optimum, with first derivatives in `s` and `radius`.

    By the envelope theorem, holding the optimum fixed gives the right ones.
    """
    optimum = solver(s.detach(), n, radius.detach())
    t = optimum.log_variances
    loss = torch.addcmul(t, s, t.neg().exp()).sum(-1)
    loss = loss.add(optimum.log_variance_rest, alpha=n - s.shape[-1])
    # The last term is zero, and serves only to carry the radius's gradient.
    return torch.addcmul(loss, optimum.radius_slope, radius - radius.detach())


def fisher_rao(s: Tensor, n: int, radius: Tensor) -> SpectralOptimum:
    """Return the optimum in a Fisher-Rao ball, which holds the log variances t with ‖t‖ ≤ r.

    It finds the multiplier μ at which t = μ (s e^-t - 1) lies on the ball's sphere.
    """
    limits = torch.finfo(s.dtype)
    n_zeros = n - s.shape[-1]
    log_s = s.clamp(min=limits.tiny).log()
    one = s.new_ones(())
    r = (SQRT2 * radius).clamp(min=limits.eps)

    def log_ratios(log_mu: Tensor) -> Tensor:
        """Return x = log s - t, which solves x + μ expm1(x) = log s."""
        mu = log_mu.exp().unsqueeze(-1)
        # The equation is convex, so Newton's method starts from bounds above the root.
        x = torch.minimum(log_s / (1 + mu), log_s + mu)
        x = torch.minimum(x, (log_s.clamp(min=0) / mu).log1p())
        for _ in range(_INNER_STEPS):
            residual = torch.addcmul(x - log_s, mu, x.expm1())
            slope = torch.addcmul(one, mu, x.exp())
            x = torch.addcdiv(x, residual, slope, value=-1)
        return x

    def spending(log_mu: Tensor) -> tuple[Tensor, Tensor]:
        """Return ‖t‖², and its slope in log μ."""
        mu = log_mu.exp()
        x = log_ratios(log_mu)
        mu_column = mu.unsqueeze(-1)
        squares = (mu_column * x.expm1()).square()
        on_zeros = n_zeros * mu.square()
        slope = 2 * ((squares / (1 + mu_column * x.exp())).sum(-1) + on_zeros)
        return squares.sum(-1) + on_zeros, slope

    start = r / (torch.linalg.vector_norm(s - 1, dim=-1) + math.sqrt(n_zeros)) + r / math.sqrt(n)
    log_mu = _find_log_multiplier(spending, r.square(), start, s)
    mu = log_mu.exp()
    direction = log_ratios(log_mu).expm1()  # This is t / μ.
    length = ((mu.unsqueeze(-1) * direction).square().sum(-1) + n_zeros * mu.square()).sqrt()
    radius_slope = -SQRT2 * length / mu
    # An optimum on the sphere is put exactly there, which removes the first-order rounding error.
    is_on_sphere = length > r * (1 - limits.eps**0.5)
    mu = torch.where(is_on_sphere, mu * r / length, mu)
    return SpectralOptimum(mu.unsqueeze(-1) * direction, -mu, radius_slope)


def kl(s: Tensor, n: int, radius: Tensor) -> SpectralOptimum:
    """Return the optimum in a KL ball.

    It finds the y at which the variances (1 + s y) / (1 + y) spend the budget of twice the radius.
    """
    limits = torch.finfo(s.dtype)
    n_zeros = n - s.shape[-1]
    budget = (2 * radius).clamp(min=limits.eps**2)
    # One more column stands for all the zero eigenvalues.
    padded = pad(s, (0, 1)) if n_zeros else s
    deviations = padded - 1
    # In a small ball the variances stay near 1, where log(v) and 1 / v - 1 + log(v) lose digits.
    may_cancel = not (may_branch(s) and (budget > 0.1 * n).all())

    def total(values: Tensor) -> Tensor:
        """Return the sum over all n directions."""
        summed = values.sum(-1)
        return summed.add(values[..., -1], alpha=n_zeros - 1) if n_zeros > 1 else summed

    def log_variances(log_y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log variances, and the nominal covariance's share 1 / (1 + y) in them."""
        data_share = log_y.sigmoid().unsqueeze(-1)
        nominal_share = log_y.neg().sigmoid()
        t = torch.addcmul(nominal_share.unsqueeze(-1), padded, data_share).log()
        if may_cancel:
            excess = deviations * data_share
            t = torch.where(excess > -0.5, excess.log1p(), t)
        return t, nominal_share

    def spending(log_y: Tensor) -> tuple[Tensor, Tensor]:
        """Return twice the divergence, and its slope in log y."""
        t, nominal_share = log_variances(log_y)
        precision_excess = t.neg().expm1()
        divergence = precision_excess + t
        if may_cancel:
            series = t * t * (0.5 - t * (1 / 6 - t / 24))
            divergence = torch.where(t.abs() < limits.eps**0.25, series, divergence)
        return total(divergence), total(precision_excess * precision_excess) * nominal_share

    # This start is about right for a small ball, and for a large one with a set of few rows.
    start = (2 * budget / total(deviations * deviations)).sqrt() + budget / n
    log_y = _find_log_multiplier(spending, budget, start, s)
    t, _ = log_variances(log_y)
    return SpectralOptimum(t[..., : s.shape[-1]], t[..., -1], -2 * torch.exp(-log_y))


def _find_log_multiplier(
    spending: Callable[[Tensor], tuple[Tensor, Tensor]], budget: Tensor, start: Tensor, s: Tensor
) -> Tensor:
    """Return the logarithm of the multiplier at which `spending` meets the budget.

    `spending` takes that logarithm, and gives a rising value and its slope. The value's logarithm
    is nearly a line, so Newton's steps are few. A step that would leave the bracket bisects it.

    If the set's second moment is inside the ball, there is no root. The search then ends at the top
    of the bracket, where the variances equal `s` to working precision.
    """
    eps = torch.finfo(s.dtype).eps
    top = -1.5 * math.log(eps)
    low = budget.log().clamp(max=0) / 2 - s.amax(-1).log1p() - 12
    root = start.log().clamp(max=top)
    high = torch.full_like(root, top + 1)
    may_look = may_branch(s)  # Otherwise every step and both kinds of step must be taken.
    zero, highest, tolerance = s.new_tensor([0, top, eps**0.5])
    for _ in range(_MOST_STEPS):
        spent, slope = spending(root)
        gap = (budget / spent).log()
        is_short = gap > zero
        low = torch.where(is_short, root, low)
        high = torch.where(is_short, high, root)
        newton = torch.addcdiv(root, gap * spent, slope).minimum(highest)
        is_done = (gap.abs() < tolerance) | (low == highest)
        is_inside = newton.clamp(low, high) == newton
        if may_look and is_done.all():
            return torch.where(is_inside, newton, root)
        if may_look and is_inside.all():
            root = newton
        else:
            middle = low.lerp(high, 0.5).minimum(highest)
            root = torch.where(is_inside, newton, torch.where(is_done, root, middle))
    return root
