"""From a finished fit to the entries of a `state_dict`."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._estimation.covariances import TARGETS
from .._estimation.discriminants import Discriminants
from .._fit import Fit
from .._gaussians.base import Parameters
from .inspection import Condition, as_buffers
from .rounding import rounded_parameters

# A class without rows starts as a copy of another, at this share of the least prior.
_RESERVE = 1e-3


def state_of(fit: Fit, dtype: torch.dtype, standardise: bool) -> dict[str, Tensor]:
    """With `standardise`, the parameters are in units in which ordinary steps are small."""
    n, columns = fit.training.n, fit.training.columns
    origin = torch.zeros_like(columns.center)
    if standardise and fit.normaliser is None:
        origin = columns.center.to(dtype).double()
    chunks: Iterable[Parameters] = (gaussians.parameters() for gaussians in fit.gaussians)
    gain, pace = torch.ones_like(origin), 1.0
    if standardise:
        chunks = list(chunks)
        # A step in n² entries adds up, so the covariances train at a pace that falls with n.
        gain, pace = _gain(chunks).log2().round().exp2(), 2.0 ** -round(0.75 * math.log2(n))
    head = rounded_parameters(_in_units(chunks, origin, gain), dtype, pace)
    head |= {"base_radius": fit.radius.clone(), "_pace": origin.new_tensor(pace)}

    state = {f"head.{name}": value for name, value in head.items()}
    state |= {"_center": origin, "_log2_gain": gain.log2(), "priors": fit.priors}
    if fit.normaliser is not None:
        state |= {"_center": fit.normaliser.center, "_used_columns": fit.normaliser.used}
    if fit.linear is not None:
        weight, bias = fit.linear
        length = (columns.variance.maximum(columns.total_variance) @ gain.square()).sqrt()
        unit = (1 / length).to(dtype).double() if standardise else length.new_ones(())
        state |= {"linear.weight": weight / gain / unit, "linear.bias": bias + weight @ origin}
        state["_linear_gain"] = unit
    center, projection, *others = fit.discriminants
    in_units = Discriminants((center - origin) * gain, projection / gain.unsqueeze(1), *others)
    state |= as_buffers(in_units) | as_buffers(fit.fixed_columns) | {"moved": fit.moved}
    if fit.yardstick is not None:
        state |= as_buffers(fit.yardstick)
    numbers = {
        "_condition": Condition.UNCALIBRATED if fit.yardstick is None else Condition.FITTED,
        "temperature": fit.temperature,
        "pooling": fit.blend.pooling,
        "shrinkage": fit.blend.shrinkage,
        "_target_index": TARGETS.index(fit.blend.target),
    }
    state |= {name: origin.new_tensor(value) for name, value in numbers.items()}
    return _with_stand_ins(state, fit.training.weight)


def _gain(chunks: list[Parameters]) -> Tensor:
    """For each column, so that a step of the same size in every column is small when whitened."""
    squares = []
    for _, log_scale, coupling, *_ in chunks:
        spread = 1 if coupling is None else 1 + torch.linalg.vector_norm(coupling, dim=1).square()
        squares.append(spread * (-2 * log_scale).exp())
    mean = torch.cat(squares).mean(0)
    return mean.sqrt() * math.sqrt(len(mean))


def _in_units(chunks: Iterable[Parameters], origin: Tensor, gain: Tensor) -> Iterator[Parameters]:
    for chunk in chunks:
        yield chunk._replace(
            loc=(chunk.loc - origin) * gain, log_scale=chunk.log_scale + gain.log()
        )


def _with_stand_ins(state: dict[str, Tensor], weight: Tensor) -> dict[str, Tensor]:
    """Such a class is behind its original everywhere, yet near enough to be trained."""
    empty, original, priors = weight == 0, int(weight.nonzero()[0]), state["priors"]
    for name, value in state.items():
        if name.startswith(("head.", "linear.")) and value.shape[:1] == empty.shape:
            value[empty] = value[original].clone()
    reserve = empty * priors[priors > 0].min() * _RESERVE
    return state | {"_reserve_priors": reserve, "_row_shares": weight / weight.sum()}
