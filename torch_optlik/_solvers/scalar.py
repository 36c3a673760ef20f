"""The optimistic loss L* of one observation, from its squared Mahalanobis distance q.

The nominal Gaussian is N(0, I) in n dimensions; docs/mathematics.md derives each formula. The best
Gaussian has one variance along the axis through the observation, and another across that axis. One
scalar root fixes both.

Every solver takes a fixed number of Newton steps without branches, so that it can be compiled. The
loss is stationary in the root, so its first derivatives need no derivative of the root. Higher
derivatives do: each Newton step that autograd records makes two more orders right. The argument
`recorded` says how many of the last steps are recorded.

The solvers use fused operations such as `addcmul`, because their time is mostly the overhead of
each operation. For the same reason they hold constants as tensors: an operation with a Python
number takes twice as long.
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
    """Return the least loss L over the ball. `radius` broadcasts against `q`."""
    if ambiguity == "mean":
        return q * (1 - mean_shift(q, radius, divergence)).square()
    if divergence == "kl" and ambiguity == "joint":
        # A mean is the cross-covariance with one more coordinate that is always 1.
        return optimistic_loss(q + 1, n + 1, radius, "kl", "covariance") - 1

    if divergence == "kl":
        solver = _kl
    elif ambiguity == "joint":
        solver = _joint_loss
    else:
        solver = _fisher_rao
    quick = partial(solver, n=n, recorded=0)
    thorough = partial(solver, n=n, recorded=1 if is_traced() else 2)
    return quick_or_thorough(quick, thorough, q, radius)


def mean_shift(q: Tensor, radius: Tensor, divergence: str) -> Tensor:
    """Return the fraction of the way to the observation that the mean may move."""
    limits = torch.finfo(q.dtype)
    reach = (2 * radius).clamp(min=limits.tiny).sqrt() if divergence == "kl" else radius
    distance = q.clamp(min=limits.eps**2).sqrt()
    return (reach / distance).clamp(max=1)


def _newton_steps(q: Tensor) -> int:
    """Return how many Newton steps the dtype of `q` needs.

    They suffice for the worst case of a dense grid over (q, n, radius), which the tests repeat.
    """
    return 5 if q.dtype == torch.float64 else 3


def _inputs_of_steps(count: int, recorded: int, *inputs: Tensor) -> list[tuple[Tensor, ...]]:
    """Return the inputs of each Newton step. They are detached, except in the last `recorded`."""
    detached = tuple(tensor.detach() for tensor in inputs)
    return [detached] * (count - recorded) + [inputs] * recorded


def _fisher_rao(q: Tensor, radius: Tensor, n: int, recorded: int) -> Tensor:
    """Return L* for a Fisher-Rao ball of covariances.

    The root v solves v + a = log q. Here a = r (e^v - 1) / hypot(e^v - 1, √(n-1)) is the log
    variance along the axis, and r is the ball's radius in log variances.
    """
    limits = torch.finfo(q.dtype)
    r = radius * SQRT2
    log_q = q.clamp(limits.tiny * 1e4, limits.max / 4).log()
    if n == 1:
        return _loss_in_interval(q, log_q, -r, r)

    one = q.new_ones(())
    other_axes = q.new_full((), n - 1)
    v = _fisher_rao_start(log_q.detach(), r.detach(), n, other_axes)
    steps = _newton_steps(q)
    if n < 8:
        # With few features the start is further off, and the slope in q is only as exact as v.
        steps += 1
    for step_log_q, step_r in _inputs_of_steps(steps, recorded, log_q, r):
        w = v.exp()
        excess = w - one
        norm_squared = torch.addcmul(other_axes, excess, excess)
        multiplier = step_r * norm_squared.rsqrt()
        slope = torch.addcmul(one, multiplier.detach(), w / norm_squared, value=n - 1)
        residual = torch.addcmul(v - step_log_q, multiplier, excess)
        v = torch.addcdiv(v, residual, slope, value=-1)

    # Past e^20 the whole radius goes to the first axis, and the backward pass would underflow.
    excess = v.clamp(max=20).exp() - one
    multiplier = r * torch.addcmul(other_axes, excess, excess).rsqrt()
    a = multiplier * excess
    log_det = torch.add(a, multiplier, alpha=1 - n)  # The other log variances are -multiplier.
    return torch.addcdiv(log_det, q, a.exp())


def _fisher_rao_start(log_q: Tensor, r: Tensor, n: int, other_axes: Tensor) -> Tensor:
    """Return a start for v that is within 0.4 of the root.

    The log variance a is either nearly linear in e^v, or saturated near r. Lambert's function
    W(e^x) solves both cases, and softplus(x) is close enough to that.
    """
    r = r.clamp(min=1e-7)
    slope = r / math.sqrt(n)
    if_linear = softplus(log_q + (slope.log() + slope)) / slope
    exponent = torch.add((r * other_axes).log(), r, alpha=2)
    gap = softplus(torch.add(exponent, log_q, alpha=-2))
    if_saturated = (gap / r).rsqrt() * if_linear.clamp(1e-30, math.sqrt(n - 1))
    return torch.maximum(if_linear, if_saturated).clamp(1e-30, 1e15).log()


def _loss_in_interval(q: Tensor, log_q: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return L* for one feature, whose ball is the log variances from `low` to `high`."""
    log_variance = torch.where(log_q > high, high, torch.where(log_q < low, low, log_q))
    return q * torch.exp(-log_variance) + log_variance


def _kl(q: Tensor, radius: Tensor, n: int, recorded: int) -> Tensor:
    """Return L* for a KL ball of covariances, as the value of the dual problem.

    The root y is the inverse of the paper's multiplier γ. The *budget* is twice the radius, and at
    the root, twice the divergence spends it.
    """
    eps = torch.finfo(q.dtype).eps
    true_budget = radius + radius
    # Below this budget rounding swamps the divergence. The root then grows as the budget's square
    # root, so it is found for a larger budget and scaled down.
    budget = true_budget.clamp_min(16 * eps)
    rescale = (true_budget.clamp_min(eps**2) / budget).sqrt()
    if n == 1:
        return _kl_one_feature(q, budget, rescale)

    one = q.new_ones(())
    finite_q = q.nan_to_num(0.0, 0.0)  # Below, q itself carries infinity and NaN into the value.
    y = _kl_start(finite_q.detach(), budget.detach(), n, one)
    inputs = _inputs_of_steps(_newton_steps(q), recorded, finite_q, budget)
    for step_q, step_budget in inputs[:-1]:
        y = y * _kl_newton_factor(y, step_q, step_budget, n, one)
    # The last factor stays apart from y, whose square underflows in the backward pass of a far row.
    step_q, step_budget = inputs[-1]
    factor = _kl_newton_factor(y, step_q, step_budget, n, one) * rescale

    log_det = torch.add(log1p(q * y * factor), log1p(y * factor), alpha=-n)
    return (log_det + (log_det - true_budget) / factor / y).add(one, alpha=n)


def _kl_newton_factor(y: Tensor, q: Tensor, budget: Tensor, n: int, one: Tensor) -> Tensor:
    """Return what one Newton step multiplies y by."""
    qy = q * y
    lost_precision = (qy - y) / (one + qy)  # This is 1 - 1 / variance, along the axis.
    overspent = log1p(qy) - lost_precision - budget
    overspent = overspent.add(y, alpha=n - 1).sub(log1p(y), alpha=n)
    lost_precision = lost_precision.detach()
    # This is the slope of `overspent` in log y, times 1 + y.
    slope = torch.addcmul(lost_precision * lost_precision, y, y, value=n - 1)
    return torch.addcdiv(one, torch.addcmul(overspent, overspent, y), slope, value=-1)


def _kl_start(q: Tensor, budget: Tensor, n: int, one: Tensor) -> Tensor:
    """Return a start for y that is within a factor 2 of the root.

    It blends two values of y: that at which the axis alone would spend the budget, and that at
    which the directions across it would.
    """
    across_alone, widest = _kl_extremes(budget, n - 1)
    ratio = widest.expm1() / (q - one).abs() / across_alone  # The first value, over the second.
    fraction = ratio.tanh()
    log_ratio = ratio.log1p()
    if is_traced():
        log_ratio = log_ratio.maximum(fraction)  # ONNX may round the logarithm to zero.
    share_left = log_ratio / (one + budget)
    return across_alone * torch.minimum(fraction, share_left.sqrt())


def _kl_extremes(budget: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Return y and t for two ways that each roughly spend the whole budget.

    One narrows `axes` axes to the variance 1 / (1 + y). The other widens one axis to e^t.
    """
    root = (budget + budget).sqrt()
    y = torch.add(budget / axes, root, alpha=axes**-0.5)
    t = budget + root.tanh()
    return y, t


def _kl_one_feature(q: Tensor, budget: Tensor, rescale: Tensor) -> Tensor:
    """Return L* for one feature. The ends t of its interval solve e^-t + t - 1 = budget."""
    narrowest, widest = _kl_extremes(budget.detach(), 1)
    ends = torch.stack([-narrowest.log1p(), widest])
    # The loss is not stationary in the ends, but three recorded steps give seven orders.
    for (step_budget,) in _inputs_of_steps(_newton_steps(q), 3, budget):
        slope = -(-ends).expm1()
        ends = ends - (ends - slope - step_budget) / slope
    low, high = (ends * rescale).unbind()
    log_q = q.clamp(min=torch.finfo(q.dtype).tiny).log()
    return _loss_in_interval(q, log_q, low, high)


class JointOptimum(NamedTuple):
    """The best Gaussian for one observation, when both the mean and the covariance may move."""

    loss: Tensor
    shift: Tensor  # the fraction of the way to the observation that the mean moves
    log_variance_along: Tensor  # on the axis through the observation
    log_variance_across: Tensor  # in each other direction


class _JointCurve:
    """One point of the curve on which the joint Fisher-Rao optima of all radii lie.

    The parameter v is the logit of the fraction of the way that the mean has moved. The mean and
    the deviation σ along the axis form a hyperbolic plane, in which the point has gone the distance
    h. The rest of its radius narrows the directions across the axis.

    Attributes:
        shift, stay: the fraction of the way that the mean has moved, and the fraction that is left.
        sigma: σ, whose square is `stay * stretch`.
        h: the distance in the plane.
        inverse_gain: the inverse of -dL/dh / 2, by which the radius is split between the two moves.
        radius: the radius for which this point is the optimum.
    """

    def __init__(self, v: Tensor, half_q: Tensor, n: int) -> None:
        odds = v.exp()
        self.stay = (1 + odds).reciprocal()
        self.shift = odds * self.stay
        self.pull = half_q * self.shift
        widening = self.pull * (1 + self.stay)
        self.stretch = 1 + widening
        self.sigma = (self.stay * self.stretch).sqrt()
        # These are σ - 1 and cosh h - 1, written so that neither cancels near the nominal Gaussian.
        self.sigma_excess = (self.stay * widening - self.shift) / (self.sigma + 1)
        self.cosh_excess = (self.pull * self.shift + self.sigma_excess.square()) / (2 * self.sigma)
        self.sinh = self.cosh_excess.sqrt() * (self.cosh_excess + 2).sqrt()
        self.h = log1p(self.cosh_excess + self.sinh)
        self.inverse_gain = odds * self.sigma / self.sinh
        # This is the squared distance gone across the axis, over h².
        self.across = self.inverse_gain.square() * ((n - 1) / 2)
        self.radius_per_h = (2 + self.across).sqrt()
        self.radius = self.h * self.radius_per_h

    def log_slope(self) -> Tensor:
        """Return the derivative of log(radius) in v."""
        d_log_sigma = self.pull * self.stay.square() / self.stretch - self.shift / 2
        d_cosh = self.pull * self.shift * self.stay / self.sigma
        d_h = (d_cosh + d_log_sigma * (self.sigma_excess - self.cosh_excess)) / self.sinh
        d_log_gain = d_h * (self.cosh_excess + 1) / self.sinh - 1 - d_log_sigma
        return d_h / self.h - d_log_gain * self.across / (2 + self.across)


def _joint_loss(q: Tensor, radius: Tensor, n: int, recorded: int) -> Tensor:
    """Return L* for a joint Fisher-Rao ball. An infinite distance gives infinity, not NaN."""
    return torch.where(q == math.inf, q, fisher_rao_joint(q, n, radius, recorded).loss)


def fisher_rao_joint(q: Tensor, n: int, radius: Tensor, recorded: int = 0) -> JointOptimum:
    """Return the optimum of a joint Fisher-Rao ball, by following `_JointCurve` to its radius."""
    half_q = q / 2
    # The loss is a dual value, which this floor changes by only its square.
    floored = radius.clamp(min=torch.finfo(q.dtype).eps ** 0.5 / 4)
    v = _joint_start(half_q.detach(), floored.detach(), n)
    for step_q, step_radius in _inputs_of_steps(_newton_steps(q) - 1, recorded, half_q, floored):
        point = _JointCurve(v, step_q, n)
        v = v - (point.radius / step_radius).log() / point.log_slope().detach()

    point = _JointCurve(v, half_q, n)
    log_variance_along = 2 * point.sigma.log()
    log_variance_across = -point.h * point.inverse_gain
    # This is the log determinant across the axis, plus the price of any radius that is left over.
    loss_across = (2 * point.h - point.radius_per_h * radius) * 2 / point.inverse_gain
    share = radius / floored  # Below the floor, every move is in proportion to the radius.
    return JointOptimum(
        loss=q * (point.stay / point.stretch) + log_variance_along + loss_across,
        shift=point.shift * share,
        log_variance_along=log_variance_along * share,
        log_variance_across=log_variance_across * share,
    )


def _joint_start(half_q: Tensor, radius: Tensor, n: int) -> Tensor:
    """Return a start for the parameter v of `_JointCurve`, by bisection."""
    along = (radius * SQRT2).expm1()
    across = (radius * math.sqrt(2 / n)).expm1()
    estimate = along.log() - (2 * half_q + 1 + along / across).log()

    def overshoot(v: Tensor) -> Tensor:
        # The curve's radius is NaN where e^v underflows.
        return _JointCurve(v, half_q, n).radius.nan_to_num(0.0) - radius

    # The root lies between 30 below and 1.5 above the estimate, for radii up to 50.
    return bisect(overshoot, middle=estimate - 14, half_width=16, steps=7)
