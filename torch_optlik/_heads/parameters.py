"""From fitted Gaussians in float64 to the parameters of a head."""

import math
from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

from .._gaussians.base import Parameters
from .._support.checks import warn
from .._support.numerics import working_dtype


def rounded_parameters(
    chunks: Iterable[Parameters], n: int, dtype: torch.dtype
) -> dict[str, Tensor]:
    """Join successive groups of classes, and say so if `dtype` cannot hold them."""
    # Fitted covariances need even smaller steps than a fresh head's. A power of two rounds nothing.
    pace = 2.0 ** -round(0.75 * math.log2(n))
    parts: dict[str, list[Tensor]] = defaultdict(list)
    worst_rounding = 0.0
    for parameters in chunks:
        rounding = (parameters.loc.to(dtype) - parameters.loc).abs().nan_to_num(posinf=0.0)
        worst_rounding = max(worst_rounding, (rounding / parameters.log_scale.exp()).max().item())
        for name, value in parameters._asdict().items():
            if isinstance(value, Tensor):
                parts[name].append((value if name == "loc" else value / pace).to(dtype))
    state = {name: torch.cat(values) for name, values in parts.items()}
    scale = (state["log_scale"].to(working_dtype(state["loc"])) * pace).abs().exp()
    if not all(value.isfinite().all() for value in [scale, *state.values()]):
        raise ValueError(
            f"the means and deviations must fit in {dtype}, but they overflow it. "
            "Rescale the data, or use dtype=torch.float64."
        )
    if worst_rounding > 0.1:
        warn(
            f"rounding to {dtype} moves a mean by {worst_rounding:.2g} deviations. "
            "Centre the data, or use dtype=torch.float64."
        )
    return state | {"_pace": scale.new_tensor(pace, dtype=dtype)}
