"""The optimistic loss L* of one observation, from its squared Mahalanobis distance q.

The nominal Gaussian is N(0, I) in n dimensions; docs/mathematics.md derives each formula. Every
solver takes a fixed number of branch-free steps. The loss is stationary in the root, so its first
derivatives need no derivative of the root. Each Newton step that autograd records adds two orders.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._support.derivatives import quick_or_thorough
from .._support.numerics import SQRT2, bisect, is_traced, log1p


def optimistic_loss(q: Tensor, n: int, radius: Tensor, divergence: str, ambiguity: str) -> Tensor:
    """min L over the ball. `radius` broadcasts against `q`."""
    if ambiguity == "mean":
        return q * (1 - mean_shift(q, radius, divergence)).square()
    if divergence == "kl" and ambiguity == "joint":
        # A mean is the cross-covariance with one more coordinate that is always 1.
        return optimistic_loss(q + 1, n + 1, radius, "kl", "covariance") - 1
    solver = _kl if divergence == "kl" else _joint_loss if ambiguity == "joint" else _fisher_rao
    thorough = partial(solver, n=n, recorded=1 if is_traced() else 2)
    return quick_or_thorough(partial(solver, n=n, recorded=0), thorough, q, radius)


def mean_shift(q: Tensor, radius: Tensor, divergence: str) -> Tensor:
    """The fraction of the way to the observation that the mean may move."""
    limits = torch.finfo(q.dtype)
    reach = (2 * radius).clamp(min=limits.tiny).sqrt() if divergence == "kl" else radius
    return (reach / q.clamp(min=limits.eps**2).sqrt()).clamp(max=1)


def _newton_steps(q: Tensor) -> int:
    """Enough for the worst case of a dense grid over (q, n, radius), which the tests repeat."""
    return 5 if q.dtype == torch.float64 else 3


def _inputs_of_steps(count: int, recorded: int, *inputs: Tensor) -> list[tuple[Tensor, ...]]:
    """For each Newton step, the inputs: detached, except in the last `recorded` steps."""
    return [tuple(t.detach() for t in inputs)] * (count - recorded) + [inputs] * recorded


def _fisher_rao(q: Tensor, radius: Tensor, n: int, recorded: int) -> Tensor:
    """Solve v + a = log q, where a = r (e^v - 1) / hypot(e^v - 1, √(n-1)) is the log variance."""
    limits = torch.finfo(q.dtype)
    r = radius * SQRT2
    log_q = q.clamp(limits.tiny * 1e4, limits.max / 4).log()
    if n == 1:
        a = torch.where(log_q > r, r, torch.where(log_q < -r, -r, log_q))
        return q * torch.exp(-a) + a

    # An operation with a Python number takes twice as long as one with a tensor.
    one, rest = q.new_ones(()), q.new_full((), n - 1)
    v = _fisher_rao_start(log_q.detach(), r.detach(), n, rest)
    # The slope in q is only as exact as the root, and with few features the start is further off.
    for target, reach in _inputs_of_steps(_newton_steps(q) + (n < 8), recorded, log_q, r):
        w = v.exp()
        excess = w - one
        norm_squared = torch.addcmul(rest, excess, excess)
        multiplier = reach * norm_squared.rsqrt()
        slope = torch.addcmul(one, multiplier.detach(), w / norm_squared, value=n - 1)
        v = torch.addcdiv(v, torch.addcmul(v - target, multiplier, excess), slope, value=-1)

    # Past e^20 the whole radius goes to the first axis, and the backward pass would underflow.
    excess = v.clamp(max=20).exp() - one
    multiplier = r * torch.addcmul(rest, excess, excess).rsqrt()
    a = multiplier * excess
    return torch.addcdiv(torch.add(a, multiplier, alpha=1 - n), q, a.exp())


def _fisher_rao_start(log_q: Tensor, r: Tensor, n: int, rest: Tensor) -> Tensor:
    """Within 0.4 of the root: a is either nearly linear in e^v, or nearly r.

    Both regimes are solved by Lambert's W(e^x), for which softplus(x) is close enough.
    """
    r = r.clamp(min=1e-7)
    slope = r / math.sqrt(n)
    linear = softplus(log_q + (slope.log() + slope)) / slope
    gap = softplus(torch.add(torch.add((r * rest).log(), r, alpha=2), log_q, alpha=-2))
    saturated = (gap / r).rsqrt() * linear.clamp(1e-30, math.sqrt(n - 1))
    return torch.maximum(linear, saturated).clamp(1e-30, 1e15).log()


def _kl(q: Tensor, radius: Tensor, n: int, recorded: int) -> Tensor:
    """Solve for y = 1/γ at which the divergence is the radius, and return the dual value."""
    eps = torch.finfo(q.dtype).eps
    true_budget = radius + radius
    # Below this budget rounding swamps the divergence, but the root grows as its square root.
    budget = true_budget.clamp_min(16 * eps)
    rescale = (true_budget.clamp_min(eps**2) / budget).sqrt()
    if n == 1:
        return _kl_one_feature(q, budget, rescale)

    one = q.new_ones(())
    finite_q = q.nan_to_num(0.0, 0.0)  # q itself carries infinity and NaN into the value
    y = _kl_start(finite_q.detach(), budget.detach(), n, one)
    *earlier, last = _inputs_of_steps(_newton_steps(q), recorded, finite_q, budget)
    for step_q, step_budget in earlier:
        y = y * _kl_newton_factor(y, step_q, step_budget, n, one)
    # The factor stays apart from y, whose square underflows in the backward pass of a far row.
    factor = _kl_newton_factor(y, last[0], last[1], n, one) * rescale
    log_ratio = torch.add(log1p(q * y * factor), log1p(y * factor), alpha=-n)
    return (log_ratio + (log_ratio - true_budget) / factor / y).add(one, alpha=n)


def _kl_newton_factor(y: Tensor, q: Tensor, budget: Tensor, n: int, one: Tensor) -> Tensor:
    """What one Newton step multiplies y by."""
    z = q * y
    along = (z - y) / (one + z)  # 1 - 1/e₁
    excess = (log1p(z) - along - budget).add(y, alpha=n - 1).sub(log1p(y), alpha=n)
    along = along.detach()
    slope = torch.addcmul(along * along, y, y, value=n - 1)  # times 1 + y
    return torch.addcdiv(one, torch.addcmul(excess, excess, y), slope, value=-1)


def _kl_start(q: Tensor, budget: Tensor, n: int, one: Tensor) -> Tensor:
    """Within a factor 2 of the root: blend what either kind of axis allows if it spends alone."""
    across_alone, widest = _kl_extremes(budget, n - 1)
    room = widest.expm1() / (q - one).abs() / across_alone
    fraction = room.tanh()
    # ONNX may round the logarithm to zero.
    share_left = (room.log1p().maximum(fraction) if is_traced() else room.log1p()) / (one + budget)
    return across_alone * torch.minimum(fraction, share_left.sqrt())


def _kl_extremes(budget: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Roughly what spends the budget: variance 1 / (1 + y) on `axes` axes, or e^t on one: y, t."""
    root = (budget + budget).sqrt()
    return torch.add(budget / axes, root, alpha=axes**-0.5), budget + root.tanh()


def _kl_one_feature(q: Tensor, budget: Tensor, rescale: Tensor) -> Tensor:
    """The ball is an interval of log variances, whose ends solve e^-t + t - 1 = budget."""
    narrowest, widest = _kl_extremes(budget.detach(), 1)
    ends = torch.stack([-narrowest.log1p(), widest])
    # The loss is not stationary in the ends, but three recorded steps give seven orders.
    for (target,) in _inputs_of_steps(_newton_steps(q), 3, budget):
        slope = -(-ends).expm1()
        ends = ends - (ends - slope - target) / slope
    low, high = (ends * rescale).unbind()
    log_q = q.clamp(min=torch.finfo(q.dtype).tiny).log()
    t = torch.where(log_q > high, high, torch.where(log_q < low, low, log_q))
    return q * torch.exp(-t) + t


class JointOptimum(NamedTuple):
    loss: Tensor
    shift: Tensor  # the fraction of the way to the observation that the mean moves
    log_variance_along: Tensor
    log_variance_across: Tensor


class _JointCurve:
    """The point y = e^v of the curve on which the joint Fisher-Rao optima of all radii lie."""

    def __init__(self, v: Tensor, half_q: Tensor, n: int) -> None:
        y = v.exp()
        self.stay = (1 + y).reciprocal()
        self.shift = y * self.stay
        self.pull = half_q * self.shift
        spread = self.pull * (1 + self.stay)
        self.stretch = 1 + spread
        self.sigma = (self.stay * self.stretch).sqrt()
        # σ - 1 and cosh h - 1, written so that neither cancels near the nominal Gaussian
        self.growth = (self.stay * spread - self.shift) / (self.sigma + 1)
        self.cosh_excess = (self.pull * self.shift + self.growth.square()) / (2 * self.sigma)
        self.sinh = self.cosh_excess.sqrt() * (self.cosh_excess + 2).sqrt()
        self.h = log1p(self.cosh_excess + self.sinh)
        # The inverse of -dL/dh / 2, by which the radius is split between the two directions
        self.inverse_gain = y * self.sigma / self.sinh
        self.across = self.inverse_gain.square() * ((n - 1) / 2)
        self.radius_per_h = (2 + self.across).sqrt()
        self.radius = self.h * self.radius_per_h

    def log_slope(self) -> Tensor:
        """d log(radius) / dv."""
        d_log_sigma = self.pull * self.stay.square() / self.stretch - self.shift / 2
        d_cosh = self.pull * self.shift * self.stay / self.sigma
        d_h = (d_cosh + d_log_sigma * (self.growth - self.cosh_excess)) / self.sinh
        d_log_gain = d_h * (self.cosh_excess + 1) / self.sinh - 1 - d_log_sigma
        return d_h / self.h - d_log_gain * self.across / (2 + self.across)


def _joint_loss(q: Tensor, radius: Tensor, n: int, recorded: int) -> Tensor:
    return torch.where(q == math.inf, q, fisher_rao_joint(q, n, radius, recorded).loss)


def fisher_rao_joint(q: Tensor, n: int, radius: Tensor, recorded: int = 0) -> JointOptimum:
    """Follow the curve of optima to the given radius, and return the dual value there."""
    half_q = q / 2
    # The dual value is off by only the square of this floor.
    reach = radius.clamp(min=torch.finfo(q.dtype).eps ** 0.5 / 4)
    fixed_q, fixed_reach = half_q.detach(), reach.detach()

    # The root lies between 30 below and 1.5 above this estimate, for radii up to 50.
    along, across = (fixed_reach * SQRT2).expm1(), (fixed_reach * math.sqrt(2 / n)).expm1()
    estimate = along.log() - (2 * fixed_q + 1 + along / across).log()

    def overshoot(v: Tensor) -> Tensor:
        return _JointCurve(v, fixed_q, n).radius.nan_to_num(0.0) - fixed_reach  # e^v may underflow

    v = bisect(overshoot, estimate - 14, 16, 7)
    for step_q, step_reach in _inputs_of_steps(_newton_steps(q) - 1, recorded, half_q, reach):
        point = _JointCurve(v, step_q, n)
        v = v - (point.radius / step_reach).log() / point.log_slope().detach()

    point = _JointCurve(v, half_q, n)
    log_variance = 2 * point.sigma.log()
    slack = (2 * point.h - point.radius_per_h * radius) * 2 / point.inverse_gain
    loss = q * (point.stay / point.stretch) + log_variance + slack
    moves = point.shift, log_variance, -point.h * point.inverse_gain
    return JointOptimum(loss, *(move * (radius / reach) for move in moves))
