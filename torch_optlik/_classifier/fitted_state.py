"""From a finished fit to the entries of a `state_dict`."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.staleness import Condition
from .._fit.estimation.head_form import head_gaussians
from .._fit.estimation.settings import TARGETS
from .._fit.estimation.terms import weighted_kernel_term, weighted_linear_term
from .._fit.estimation.unlabelled import distances_moved
from .._fit.steps import Fit
from .._gaussians import STRUCTURES
from .._gaussians.base import Parameters
from .._heads.parameters import rounded_parameters
from .._saving import records
from .._saving.records import as_buffers

State = dict[str, Tensor]

# The prior of a class without rows, as a fraction of the smallest other prior
_RESERVE = 1e-3


class _HeadUnits(NamedTuple):
    """The head and the terms see (row - origin) × gain, in place of the row that the fit saw."""

    origin: Tensor  # (n,)
    gain: Tensor  # (n,), powers of 2


def state_of(fit: Fit, dtype: torch.dtype) -> State:
    """Return the entries that the fit sets in a module of this dtype."""
    head, units = _head_state(fit, dtype)
    state = {
        **head,
        **_input_state(fit, units),
        **_linear_state(fit, units, dtype),
        **_kernel_state(fit, units),
        **_familiarity_state(fit, units),
    }
    numbers = fit.in_use | {"_target_index": TARGETS.index(fit.model.settings.target)}
    state |= {name: units.origin.new_tensor(value) for name, value in numbers.items()}
    return _for_all_classes(state, fit)


def _head_state(fit: Fit, dtype: torch.dtype) -> tuple[State, _HeadUnits]:
    """Return the head's entries, and the units that they are in.

    If the request says to `standardise`, those are units in which an optimiser's steps are small.
    """
    model = fit.model
    center = model.training.rows.columns.center
    origin = torch.zeros_like(center)
    gain = torch.ones_like(center)
    chunks: Iterable[Parameters] = (group.parameters() for group in head_gaussians(model))
    if fit.data.request.standardise:
        chunks = list(chunks)
        gain = _gain(chunks).log2().round().exp2()
        if fit.normaliser is None:
            origin = center.to(dtype).double()

    in_units = (
        chunk._replace(loc=(chunk.loc - origin) * gain, log_scale=chunk.log_scale + gain.log())
        for chunk in chunks
    )
    head = rounded_parameters(in_units, len(center), dtype)
    head["base_radius"] = model.ball.radius.clone()
    return {f"head.{name}": value for name, value in head.items()}, _HeadUnits(origin, gain)


def _gain(chunks: list[Parameters]) -> Tensor:
    """Return a factor for each column, so that an optimiser's step moves whitened rows a little."""
    precisions = []
    for chunk in chunks:
        precision = (-2 * chunk.log_scale).exp()
        if chunk.coupling is not None:
            precision = precision * (1 + torch.linalg.vector_norm(chunk.coupling, dim=1).square())
        precisions.append(precision)
    mean_precision = torch.cat(precisions).mean(0)
    return mean_precision.sqrt() * math.sqrt(len(mean_precision))


def _input_state(fit: Fit, units: _HeadUnits) -> State:
    """Return the entries that say how a row is prepared for the head."""
    state = {"_center": units.origin, "_log2_gain": units.gain.log2()}
    if fit.normaliser is not None:
        state |= {"_center": fit.normaliser.center, "_used_columns": fit.normaliser.weights}
    return state


def _linear_state(fit: Fit, units: _HeadUnits, dtype: torch.dtype) -> State:
    """Return the linear term's entries in the head's units, or none if the fit lacks it."""
    linear = weighted_linear_term(fit.terms, fit.weights)
    if linear is None:
        return {}
    # A further factor gives the linear layer rows of about length 1.
    linear_gain = units.gain.new_ones(())
    if fit.data.request.standardise:
        columns = fit.model.training.rows.columns
        length = (columns.variance.maximum(columns.total_variance) @ units.gain.square()).sqrt()
        linear_gain = (1 / length).to(dtype).double()
    return {
        "linear.weight": linear.weight / units.gain / linear_gain,
        "linear.bias": linear.bias + linear.weight @ units.origin,
        "_linear_gain": linear_gain,
    }


def _kernel_state(fit: Fit, units: _HeadUnits) -> State:
    """Return the kernel step's entries in the head's units, or none if the fit lacks it."""
    kernel = weighted_kernel_term(fit.terms, fit.weights)
    if kernel is None:
        return {}
    features = kernel.features._replace(
        center=(kernel.features.center - units.origin) * units.gain,
        scale=kernel.features.scale / units.gain,
    )
    state = {f"kernel.{name}": value for name, value in features._asdict().items()}
    state["kernel.linear.weight"] = kernel.affine.weight
    state["kernel.linear.bias"] = kernel.affine.bias
    return state


def _familiarity_state(fit: Fit, units: _HeadUnits) -> State:
    """Return the entries that `familiarity` and `transform` need."""
    discriminants = fit.model.discriminants()
    discriminants = discriminants._replace(
        center=(discriminants.center - units.origin) * units.gain,
        projection=discriminants.projection / units.gain.unsqueeze(1),
    )
    state = as_buffers(records.DISCRIMINANTS, discriminants.for_all(fit.data.present))
    state |= as_buffers(records.FIXED_COLUMNS, fit.fixed_columns)
    if fit.novelty is None:
        return state | {"_condition": units.origin.new_tensor(Condition.UNCALIBRATED)}
    state |= as_buffers(records.NOVELTY, fit.novelty)
    return state | {"_condition": units.origin.new_tensor(Condition.FITTED)}


def _for_all_classes(state: State, fit: Fit) -> State:
    """Add the entries that have a value for each class, and make room for classes without rows.

    Such a class copies the first class that has rows, with a far smaller prior. So it never wins,
    but its loss is finite and it can be trained.
    """
    model = fit.model
    present = fit.data.present
    source = (present.cumsum(0) - 1) * present  # the fitted class whose values each class takes
    shared = {"head._pace"}
    if STRUCTURES[model.settings.structure].is_shared:
        shared |= {"head.log_scale", "head.coupling"}
    if not present.all():
        for name in state.keys() - shared:
            if name.startswith(("head.", "linear.", "kernel.linear.")):
                state[name] = state[name][source]

    priors = fit.data.priors
    weight = model.training.rows.weight
    by_class = {"priors": priors, "_row_shares": weight / weight.sum()}
    if model.settings.move > 0:
        by_class["moved"] = distances_moved(model.shapes, model.training.means, model.loc)
    state |= {name: values[source] * present for name, values in by_class.items()}
    state["_reserve_priors"] = ~present * priors[priors > 0].min() * _RESERVE
    return state
