"""From a finished fit to the entries of a `state_dict`."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from .._base.staleness import Condition
from .._fit.estimation.discriminants import Discriminants
from .._fit.estimation.settings import TARGETS
from .._fit.estimation.unlabelled import distances_moved
from .._fit.steps import Fit
from .._fit.store.cleaning import CleanedData
from .._gaussians import STRUCTURES
from .._gaussians.base import Gaussians, Parameters
from .._heads.parameters import rounded_parameters
from .._saving import records
from .._saving.records import as_buffers

# The prior of a class without rows, as a fraction of the smallest other prior
_RESERVE = 1e-3


def state_of(fit: Fit, data: CleanedData, dtype: torch.dtype) -> dict[str, Tensor]:
    """With `standardise`, the parameters are in units in which ordinary steps are small."""
    model, standardise = fit.model, data.request.standardise
    n, columns, estimated = model.training.n, model.training.columns, model.training.summary.mean
    origin = torch.zeros_like(columns.center)
    if standardise and fit.normaliser is None:
        origin = columns.center.to(dtype).double()
    chunks: Iterable[Parameters] = (
        group.parameters() for group in model.shapes.gaussians(model.loc)
    )
    gain = torch.ones_like(origin)
    if standardise:
        chunks = list(chunks)
        gain = _gain(chunks).log2().round().exp2()
    head = rounded_parameters(_in_units(chunks, origin, gain), n, dtype)
    head["base_radius"] = model.ball.radius.clone()

    state = {f"head.{name}": value for name, value in head.items()}
    state |= {"_center": origin, "_log2_gain": gain.log2()}
    if fit.normaliser is not None:
        state |= {"_center": fit.normaliser.center, "_used_columns": fit.normaliser.weights}
    if (linear := model.linear_term(fit.weights)) is not None:
        weight, bias = linear
        length = (columns.variance.maximum(columns.total_variance) @ gain.square()).sqrt()
        unit = (1 / length).to(dtype).double() if standardise else length.new_ones(())
        state |= {"linear.weight": weight / gain / unit, "linear.bias": bias + weight @ origin}
        state["_linear_gain"] = unit
    if (kernel := model.kernel_term(fit.weights)) is not None:
        features = kernel.features
        moved = {"center": (features.center - origin) * gain, "scale": features.scale / gain}
        state |= {f"kernel.{name}": value for name, value in (features._asdict() | moved).items()}
        state |= {f"kernel.linear.{name}": value for name, value in kernel.affine._asdict().items()}
    center, projection, *others = model.discriminants()
    in_units = Discriminants((center - origin) * gain, projection / gain.unsqueeze(1), *others)
    state |= as_buffers(records.DISCRIMINANTS, in_units.for_all(data.present))
    state |= as_buffers(records.FIXED_COLUMNS, fit.fixed_columns)
    if fit.novelty is not None:
        state |= as_buffers(records.NOVELTY, fit.novelty)
    numbers = fit.in_use | {
        "_condition": Condition.UNCALIBRATED if fit.novelty is None else Condition.FITTED,
        "_target_index": TARGETS.index(fit.settings.target),
    }
    state |= {name: origin.new_tensor(value) for name, value in numbers.items()}
    shares = model.training.weight / model.training.weight.sum()
    by_class = {"priors": data.priors, "_row_shares": shares}
    if fit.settings.move > 0:
        by_class["moved"] = distances_moved(model.shapes, estimated, model.loc)
    return _for_all_classes(state, by_class, data.present, STRUCTURES[fit.settings.structure])


def _gain(chunks: list[Parameters]) -> Tensor:
    """A factor for each column, so that an optimiser's step moves the whitened rows a little."""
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


def _for_all_classes(
    state: dict[str, Tensor], by_class: dict[str, Tensor], present: Tensor, kind: type[Gaussians]
) -> dict[str, Tensor]:
    """A class without rows copies the first class that has some, with a far smaller prior.

    So it never wins, but its loss is finite and it can be trained.
    """
    position, priors = (present.cumsum(0) - 1) * present, by_class["priors"]
    shared = ["head._pace"] + ["head.log_scale", "head.coupling"] * kind.is_shared
    if not present.all():
        for name in state.keys() - shared:
            if name.startswith(("head.", "linear.", "kernel.linear.")):
                state[name] = state[name][position]
    state |= {name: values[position] * present for name, values in by_class.items()}
    return state | {"_reserve_priors": ~present * priors[priors > 0].min() * _RESERVE}
