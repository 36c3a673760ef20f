"""A head's first parameters: fresh ones, or those of fitted Gaussians.

The covariances' parameters are stored divided by a small scale, which slows their training. A step
in their n² entries adds up, and would diverge at the rates that suit `nn.Linear`. Saved states hold
that scale as `_pace`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

import torch
from torch import Tensor

from .._gaussians.base import Parameters
from .._solvers.scalar import optimistic_loss
from .._support.checks import check_no_overflow, warn
from .._support.numerics import working_dtype

_LEAST_VARIANCE = 0.01  # of a fresh head, however large its ball
_STRONGEST_BRAKE = 12  # the most by which `fresh_scales` slows the covariances of a narrow head
# Fewer classes get the robust radius of this many. Their own would flatten the scores so much that
# no probability of two classes could exceed about 0.8.
_LEAST_ROBUST_CLASSES = 10


def fresh_scales(n: int, is_shared: bool) -> tuple[float, float]:
    """A fresh head's bound on its means, and the scale of its covariances' parameters.

    With a covariance for each class, logits are quadratic in the features. An early step that
    overshoots is then magnified, and can switch off a narrow layer of ReLUs for good. So such a
    head brakes its covariances under 64 features, and starts its means a little smaller. A wider
    start would prevent that too, but slows the means and the body as much as the covariances.
    There is no brake on 4 features or fewer, as so few ReLUs die under `nn.Linear` too.
    The constants come from trials: about the least brake that ties `nn.Linear` under SGD at 0.1.
    """
    brake = 1 if is_shared else max(min((n / 4) ** 4, _STRONGEST_BRAKE, (64 / n) ** 2), 1)
    return n**-0.5 / brake**0.25, n**-0.5 / brake


def fitted_parameter_scale(n: int) -> float:
    """Fitted covariances need smaller steps than wide fresh ones. A power of two rounds nothing."""
    return 2.0 ** -round(0.75 * math.log2(n))


def robust_radius(n: int, n_classes: int) -> float:
    """The KL radius for labels that may be wrong. docs/mathematics.md explains its two terms."""
    return 2 + n / (8 * math.log(max(n_classes, _LEAST_ROBUST_CLASSES)) ** 2)


@lru_cache(maxsize=64)
def fresh_variance(n: int, radius: float, divergence: str, ambiguity: str) -> float:
    """The variance at which a fresh head is as sensitive to its rows as `nn.Linear` is.

    A ball flattens the score: it grows with the squared distance q at a slope below 1, and SGD
    slows with that slope's square. A variance equal to the slope undoes that. A row of standardised
    features then lies at q = n / variance, so a few rounds find the two together.
    """
    variance = 1.0
    for _ in range(4 if radius > 0 else 0):
        q = torch.tensor([0.999, 1.001], dtype=torch.float64, device="cpu") * n / variance
        losses = optimistic_loss(q, n, q.new_tensor(radius), divergence, ambiguity)
        variance = min(max((losses.diff() / q.diff()).item(), _LEAST_VARIANCE), 1.0)
    return variance


def rounded_parameters(
    chunks: Iterable[Parameters], n: int, dtype: torch.dtype
) -> dict[str, Tensor]:
    """Join successive groups of classes, and say so if `dtype` cannot hold them."""
    unit = fitted_parameter_scale(n)
    parts: dict[str, list[Tensor]] = defaultdict(list)
    worst_rounding = 0.0
    for parameters in chunks:
        rounding = (parameters.loc.to(dtype) - parameters.loc).abs().nan_to_num(posinf=0.0)
        worst_rounding = max(worst_rounding, (rounding / parameters.log_scale.exp()).max().item())
        for name, value in parameters._asdict().items():
            if isinstance(value, Tensor):
                parts[name].append((value if name == "loc" else value / unit).to(dtype))
    state = {name: torch.cat(values) for name, values in parts.items()}
    scale = (state["log_scale"].to(working_dtype(state["loc"])) * unit).abs().exp()
    check_no_overflow(dtype, scale, *state.values())
    if worst_rounding > 0.1:
        warn(
            f"rounding to {dtype} moves a mean by {worst_rounding:.2g} deviations. "
            "Centre the data, or use dtype=torch.float64."
        )
    return state | {"_pace": scale.new_tensor(unit, dtype=dtype)}
