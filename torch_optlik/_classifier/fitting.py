"""Between a model and the fit: gather, fit on one process or many, and turn the result to state."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._fit.request import Request
from .._fit.selection.report import Report
from .._fit.steps import fit
from .._fit.store.cleaning import cleaned
from .._fit.store.distributed import fit_on_all_ranks
from .._fit.store.gathering import Gathered, Source, gather
from .._gaussians import DEFAULT_RANK
from .._reading.progress import progress_bar
from .._support.checks import warn
from .._support.numerics import without_autocast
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


def check_writable(model: nn.Module, names: list[str]) -> None:
    """A fit writes into the tensors themselves, so they must be plain, whole and its own."""
    for name in names:
        owner, tensor = _find(model, name)
        stored = dict(owner.named_parameters(recurse=False)) | dict(
            owner.named_buffers(recurse=False)
        )
        if not any(tensor is other for other in stored.values()):
            state = "pruned or parametrised"
        elif type(tensor) not in (Tensor, nn.Parameter):
            state = "sharded"
        elif tensor.is_meta:
            state = "on the meta device"
        else:
            continue
        raise RuntimeError(
            f"fit cannot write {name}, which is {state}. Fit a plain FlexibleQDA first, and wrap "
            "or move it afterwards."
        )


@torch.no_grad()
def write(model: nn.Module, state: dict[str, Tensor]) -> None:
    """In place, so that an optimiser made earlier still holds the parameters."""
    pairs = [(_find(model, name)[1], value) for name, value in state.items()]
    if any(tensor.shape != value.shape for tensor, value in pairs):
        raise RuntimeError(
            "fit cannot write a sharded model. Fit a plain one, and wrap it afterwards."
        )
    for tensor, value in pairs:
        with torch.inference_mode(tensor.is_inference()), torch.no_grad():
            tensor.copy_(value)


def _find(model: nn.Module, name: str) -> tuple[nn.Module, Tensor]:
    *path, last = name.split(".")
    for step in path:
        model = getattr(model, step)
        model = getattr(model, "_orig_mod", model)  # what torch.compile wrapped
    return model, getattr(model, last)


@torch.inference_mode(False)
@torch.no_grad()
def _finish(gathered: Gathered, request: Request, dtype: torch.dtype, source: Source) -> Fitted:
    cpu = torch.device("cpu")
    with (
        nullcontext() if torch.empty(0).is_cpu else cpu,
        without_autocast(cpu),
        progress_bar("Fitting", 1, source.reader.progress) as bar,
    ):

        def announce(step: str, done: float) -> None:
            bar.set_postfix_str(step, refresh=False)
            bar.update(0.8 * done - bar.n)  # the rest is for fitting all rows

        data = cleaned(gathered, request, source.class_names)
        found = fit(data, dtype, announce)
        state = state_of(found, data, dtype)
        bar.update(1 - bar.n)
    settings = found.settings
    options = {
        "in_features": data.training.n,
        "n_classes": len(data.present),
        "covariance_type": settings.structure,
        "rank": settings.rank if settings.structure == "lowrank" else DEFAULT_RANK,
        "normalize": settings.normalize,
        "linear": settings.linear is not None,
        "kernel": settings.kernel is not None,
    }
    return Fitted(options, state, found.report, found.warnings)
