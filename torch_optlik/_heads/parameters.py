"""A head's first parameters: fresh ones, or those of fitted Gaussians.

The covariances' parameters are stored divided by a small scale, which slows their training. A step
in their n² entries adds up, and would diverge at the rates that suit `nn.Linear`. Saved states hold
that scale as `_pace`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussians.base import Parameters
from .._solvers.scalar import optimistic_loss
from .._support.checks import check_no_overflow, warn
from .._support.numerics import working_dtype

_LEAST_VARIANCE = 0.01  # A fresh head's variance is no smaller, however large its ball.
_STRONGEST_BRAKE = 12  # the most by which `fresh_scales` slows the covariances of a narrow head
# Fewer classes get the robust radius of this many. Their own would flatten the scores so much that
# no probability of two classes could exceed about 0.8.
_LEAST_ROBUST_CLASSES = 10
_MOST_ROUNDING = 0.1  # A cast that moves a mean by more deviations than this gets a warning.


class FreshScales(NamedTuple):
    """The sizes with which a head starts, unless it is fitted."""

    loc_bound: float  # The means are drawn uniformly within this bound.
    parameter_scale: float  # The covariances' parameters are stored divided by this.


def fresh_scales(n: int, is_shared: bool) -> FreshScales:
    """Return the scales of a fresh head on n features. Without a brake, both are 1 / √n.

    With a covariance for each class, logits are quadratic in the features. An early step that
    overshoots is then magnified, and can switch off a narrow layer of ReLUs for good. So under 64
    features such a head has a *brake*: it slows its covariances, and starts its means a little
    smaller. A wider start would prevent the overshoot too, but would slow the means and the body as
    much as the covariances. There is no brake on 4 features or fewer, as so few ReLUs die under
    `nn.Linear` too.

    The constants come from trials: about the least brake that ties `nn.Linear` under SGD at 0.1.
    """
    brake = 1.0
    if not is_shared:
        rising_from_4 = (n / 4) ** 4
        falling_to_64 = (64 / n) ** 2
        brake = max(min(rising_from_4, _STRONGEST_BRAKE, falling_to_64), 1)
    return FreshScales(loc_bound=n**-0.5 / brake**0.25, parameter_scale=n**-0.5 / brake)


def fitted_parameter_scale(n: int) -> float:
    """Return the parameters' scale for fitted covariances, which is about n^-0.75.

    They need smaller steps than wide fresh ones. The scale is a power of two, which rounds nothing.
    """
    return 2.0 ** -round(0.75 * math.log2(n))


def robust_radius(n: int, n_classes: int) -> float:
    """Return the KL radius for labels that may be wrong. docs/mathematics.md explains its terms."""
    return 2 + n / (8 * math.log(max(n_classes, _LEAST_ROBUST_CLASSES)) ** 2)


@lru_cache(maxsize=64)
def fresh_variance(n: int, radius: float, divergence: str, ambiguity: str) -> float:
    """Return the variance at which a fresh head is as sensitive to its rows as `nn.Linear` is.

    A ball flattens the score: it grows with the squared distance q at a slope below 1, and SGD
    slows with that slope's square. A variance equal to the slope undoes that. A row of standardised
    features then lies at q = n / variance, so a few rounds find the two together.
    """
    variance = 1.0
    if radius == 0:
        return variance
    for _ in range(4):
        q = torch.tensor([0.999, 1.001], dtype=torch.float64, device="cpu") * n / variance
        losses = optimistic_loss(q, n, q.new_tensor(radius), divergence, ambiguity)
        slope = (losses.diff() / q.diff()).item()
        variance = min(max(slope, _LEAST_VARIANCE), 1.0)
    return variance


def rounded_parameters(
    chunks: Iterable[Parameters], n: int, dtype: torch.dtype
) -> dict[str, Tensor]:
    """Return a head's state in `dtype`, from the fitted parameters of successive groups of classes.

    It raises if they overflow that dtype, and warns if its rounding moves a mean much.
    """
    parameter_scale = fitted_parameter_scale(n)
    parts: dict[str, list[Tensor]] = defaultdict(list)
    worst_rounding = 0.0
    for parameters in chunks:
        worst_rounding = max(worst_rounding, _rounding_in_deviations(parameters, dtype))
        for name, value in parameters._asdict().items():
            if isinstance(value, Tensor):
                stored = value if name == "loc" else value / parameter_scale
                parts[name].append(stored.to(dtype))
    state = {name: torch.cat(values) for name, values in parts.items()}

    # Both a deviation and its inverse must be finite.
    log_scale = state["log_scale"].to(working_dtype(state["loc"])) * parameter_scale
    check_no_overflow(dtype, log_scale.abs().exp(), *state.values())
    if worst_rounding > _MOST_ROUNDING:
        warn(
            f"rounding to {dtype} moves a mean by {worst_rounding:.2g} deviations. "
            "Centre the data, or use dtype=torch.float64."
        )
    return state | {"_pace": log_scale.new_tensor(parameter_scale, dtype=dtype)}


def _rounding_in_deviations(parameters: Parameters, dtype: torch.dtype) -> float:
    """Return the most by which a cast moves a mean. An overflow is left to another check."""
    rounding = (parameters.loc.to(dtype) - parameters.loc).abs().nan_to_num(posinf=0.0)
    return (rounding / parameters.log_scale.exp()).max().item()
