"""Between a model and the fit: gather, fit on one process or many, and turn the result to state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._fit.request import Request
from .._fit.steps import fit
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


class Fitted(NamedTuple):
    options: dict[str, Any]  # the sizes, and the choices that shape the model
    state: dict[str, Tensor]  # buffers that it leaves out take their initial values
    report: Report
    warnings: list[str]


def run(
    source: Source, request: Request, dtype: torch.dtype, check: Callable[[], None] = lambda: None
) -> Fitted:
    """`check` may refuse the fit, on any one rank, before a row is read."""

    def read() -> Gathered:
        check()
        check_one_way_to_hold_out(source.groups, source.validation)
        return gather(source, request)

    def finish(gathered: Gathered) -> Fitted:
        return _finish(gathered, request, dtype, source)

    if source.distributed or source.group is not None:
        shaping = "divergence", "ambiguity", "covariance_type", "rank", "normalize", "linear"
        options = {key: getattr(request, key) for key in (*shaping, "kernel", "rule")}
        options["n_classes"] = source.reader.n_classes
        fitted = fit_on_all_ranks(read, finish, options, source.group)
    else:
        fitted = finish(read())
    for note in fitted.warnings:
        warn(note)
    return fitted


def _finish(gathered: Gathered, request: Request, dtype: torch.dtype, source: Source) -> Fitted:
    with fitting_on_cpu(), progress_bar("Fitting", 1, source.reader.progress) as bar:

        def announce(step: str, done: float) -> None:
            bar.set_postfix_str(step, refresh=False)
            bar.update(0.8 * done - bar.n)  # the rest is for fitting all rows

        data = cleaned(gathered, request, source.class_names)
        found = fit(data, dtype, announce)
        state = state_of(found, dtype)
        bar.update(1 - bar.n)
    settings = found.model.settings
    options = {
        "in_features": data.training.n,
        "n_classes": len(data.present),
        "covariance_type": settings.structure,
        "rank": found.model.training.rank if settings.structure == "lowrank" else DEFAULT_RANK,
        "normalize": settings.normalize,
        "linear": settings.linear is not None,
        "kernel": settings.kernel is not None,
    }
    return Fitted(options, state, found.report, found.warnings)
