"""Between a model and the fit: read, fit on one process or many, and turn the result to state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fit.noisy_labels import steps as noisy_labels
from .._fit.noisy_labels.audit import LabelAudit
from .._fit.noisy_labels.read_order import ReadOrder
from .._fit.request import Request
from .._fit.steps import Fit, fit
from .._fit.store.cleaning import cleaned
from .._fit.store.distributed import fit_on_all_ranks
from .._fit.store.gathering import Gathered, Source, gather
from .._gaussians import DEFAULT_RANK
from .._held_out.folds import check_one_way_to_hold_out
from .._held_out.report import Report
from .._reading.progress import progress_bar
from .._support.checks import warn
from .._support.numerics import fitting_on_cpu
from .fitted_state import state_of

# The ranks of a distributed fit must agree in these options, which decide the shapes in a state.
_SHAPING_OPTIONS = (
    *("divergence", "ambiguity", "covariance_type", "rank"),
    *("normalize", "linear", "kernel", "rule"),
)
_SEARCH_SHARE = 0.8  # of the progress bar; the rest is for fitting all rows


class Fitted(NamedTuple):
    """A fit's result, in the form that a model takes in."""

    options: dict[str, Any]  # the sizes, and the choices that shape the model
    state: dict[str, Tensor]  # buffers that it leaves out take their initial values
    report: Report
    audit: LabelAudit | None
    warnings: list[str]


def run(
    source: Source,
    request: Request,
    dtype: torch.dtype,
    order: ReadOrder | None = None,
    check: Callable[[], None] = lambda: None,
) -> Fitted:
    """Read the data and fit them, for a model of this dtype. Then issue the fit's warnings.

    Args:
        order: given if the labels may be wrong. It has the rows' order once they have been read.
        check: it may refuse the fit, on any one rank, before a row is read.
    """

    def read() -> Gathered:
        check()
        if order is None:
            check_one_way_to_hold_out(source.groups, source.validation)
        else:
            noisy_labels.check_request(request)
        return gather(source, request)

    def finish(gathered: Gathered) -> Fitted:
        return _fit_gathered(gathered, source, request, dtype, order)

    if source.distributed or source.group is not None:
        options = {name: getattr(request, name) for name in _SHAPING_OPTIONS}
        options["n_classes"] = source.reader.n_classes
        fitted = fit_on_all_ranks(read, finish, options, source.group)
    else:
        fitted = finish(read())
    for note in fitted.warnings:
        warn(note)
    return fitted


def _fit_gathered(
    gathered: Gathered,
    source: Source,
    request: Request,
    dtype: torch.dtype,
    order: ReadOrder | None,
) -> Fitted:
    """Fit the rows that were read, on the CPU and under a progress bar."""
    with fitting_on_cpu(), progress_bar("Fitting", 1, source.reader.progress) as bar:

        def announce(step: str, done: float) -> None:
            bar.set_postfix_str(step, refresh=False)
            bar.update(_SEARCH_SHARE * done - bar.n)

        if order is None:
            found = fit(cleaned(gathered, request, source.class_names), dtype, announce)
            audit = None
        else:
            found, audit = noisy_labels.fit_and_audit(
                gathered, order, source, request, dtype, announce
            )
        state = state_of(found, dtype)
        bar.update(1 - bar.n)
    return Fitted(_options_of(found), state, found.report, audit, found.warnings)


def _options_of(found: Fit) -> dict[str, Any]:
    """Return the constructor's arguments for a model that has room for this fit."""
    settings = found.model.settings
    return {
        "in_features": found.data.training.n,
        "n_classes": len(found.data.present),
        "covariance_type": settings.structure,
        "rank": found.model.training.rank if settings.structure == "lowrank" else DEFAULT_RANK,
        "normalize": settings.normalize,
        "linear": settings.linear is not None,
        "kernel": settings.kernel is not None,
    }
