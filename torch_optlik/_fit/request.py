"""The user's options for a fit, checked, with None for each that is left at "auto"."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._gaussians import DEFAULT_RANK, structure_of
from .._support.checks import (
    as_count,
    as_flag,
    as_number,
    as_radius,
    check_ball,
    check_choice,
    is_auto,
    max_radius,
    refuse_robust,
)
from .._support.inputs import as_priors, as_tensor

Estimator = str | Callable[[Tensor], Tensor]
NAMED_ESTIMATORS = ("auto", "ledoit_wolf", "empirical")
DEFAULT_KEPT_BYTES = 2**28
WILD_ROWS = ("drop", "keep")  # Saved statistics store the position in this list.
# What rule="paper" fixes, by the names of the options
_PAPERS_OPTIONS = {
    "covariance_estimator": "ledoit_wolf",
    "pooling": 0.0,
    "temperature": 1.0,
    "covariance_type": "full",
    "normalize": False,
    "linear": False,
    "kernel": False,
}


class Request(NamedTuple):
    """What the user asks of a fit. None leaves a choice to the fit.

    Pickles of format 1 fill the first six fields by position, so those must keep their order.
    """

    divergence: str
    ambiguity: str
    estimator: Estimator
    radius: Tensor | None  # (C,), or () for one value that all classes share
    pooling: float | None
    temperature: float | None
    priors: Tensor | None = None  # (C,), or () for equal ones
    covariance_type: str | None = None
    rank: int | None = DEFAULT_RANK
    normalize: bool | None = False
    linear: bool | None = False
    kept_bytes: int = DEFAULT_KEPT_BYTES
    standardise: bool = False  # whether to give the parameters units that suit fine-tuning
    kernel: bool | None = False
    rule: str = "auto"
    wild_rows: str = "drop"

    @classmethod
    def checked(
        cls,
        *,
        rule: str = "auto",
        divergence: str = "fisher_rao",
        ambiguity: str = "covariance",
        radius: Any = "auto",
        covariance_estimator: Estimator = "auto",
        pooling: float | str = "auto",
        temperature: float | str = "auto",
        priors: Any = None,
        covariance_type: str = "auto",
        rank: int | str = "auto",
        normalize: bool | str = "auto",
        linear: bool | str = "auto",
        kernel: bool | str = False,
        kept_bytes: int = DEFAULT_KEPT_BYTES,
        wild_rows: str = "drop",
    ) -> "Request":
        """Return the request that the public options stand for, or raise if one of them is bad."""
        check_choice("rule", rule, ("auto", "paper"))
        check_choice("wild_rows", wild_rows, WILD_ROWS)
        check_ball(divergence, ambiguity)
        request = cls(
            divergence=divergence,
            ambiguity=ambiguity,
            radius=_checked_radius(radius, max_radius(divergence, ambiguity)),
            estimator=_checked_estimator(covariance_estimator),
            pooling=_unless_auto(as_number, "pooling", pooling, high=1),
            temperature=_unless_auto(as_number, "temperature", temperature, positive=True),
            priors=_checked_priors(priors),
            covariance_type=(
                None if is_auto(covariance_type) else structure_of(covariance_type).name
            ),
            rank=_unless_auto(as_count, "rank", rank),
            normalize=_unless_auto(as_flag, "normalize", normalize),
            linear=_unless_auto(as_flag, "linear", linear),
            kept_bytes=int(as_number("kept_bytes", kept_bytes)),
            kernel=_unless_auto(as_flag, "kernel", kernel),
            rule=rule,
            wild_rows=wild_rows,
        )
        if rule == "paper":
            request = request._under_papers_rule()
        if is_auto(request.estimator) and request.pooling is None and request.temperature is None:
            return request
        # A given estimator, pooling or temperature turns off the choice of the model's shape.
        return request._replace(
            covariance_type=request.covariance_type or "full",
            rank=request.rank or DEFAULT_RANK,
            normalize=bool(request.normalize),
            linear=bool(request.linear),
            kernel=bool(request.kernel),
        )

    def to_plain(self) -> dict[str, Any]:
        """Return the fields for a pickle, with no tensor that could be moved off the CPU."""
        return {k: v.tolist() if isinstance(v, Tensor) else v for k, v in self._asdict().items()}

    @classmethod
    def from_plain(cls, values: dict[str, Any]) -> "Request":
        """Undo `to_plain`. Older pickles hold tensors or arrays in place of the lists."""
        values = dict(values)
        for key in "radius", "priors":
            if values[key] is not None:
                values[key] = as_tensor(key, values[key]).cpu().double()
        return cls(**values)

    def for_classes(self, n_classes: int) -> "Request":
        """Return the request with any radius and priors as a value for each class."""
        radius = self.radius
        if radius is not None:
            if radius.shape not in ((), (n_classes,)):
                raise ValueError(
                    f"radius must be a number or have shape ({n_classes},), one for each class; "
                    f"got shape {tuple(radius.shape)}"
                )
            radius = radius.expand(n_classes).clone()
        priors = self.priors
        if priors is not None and priors.ndim == 0:
            priors = priors.new_full((n_classes,), 1 / n_classes)
        elif priors is not None:
            as_priors(priors, n_classes)  # This checks their shape.
        return self._replace(radius=radius, priors=priors)

    def _under_papers_rule(self) -> "Request":
        """Return the request with the options that the rule fixes, or raise if one differs."""
        fields: dict[str, Any] = {}
        for option, fixed in _PAPERS_OPTIONS.items():
            field = "estimator" if option == "covariance_estimator" else option
            given = getattr(self, field)
            if given not in (None, "auto", fixed):
                raise ValueError(
                    f'rule="paper" means {option}={fixed!r}; got {option}={given!r}. Leave out '
                    "one of the two."
                )
            fields[field] = fixed
        return self._replace(**fields)


OPTIONS = tuple(inspect.signature(Request.checked).parameters)


def _unless_auto(convert: Callable[..., Any], name: str, value: Any, **limits: Any) -> Any:
    """Return None for "auto", and otherwise the value as `convert` checks and converts it."""
    return None if is_auto(value) else convert(name, value, **limits)


def _checked_radius(radius: Any, largest: float) -> Tensor | None:
    if isinstance(radius, str):
        refuse_robust(radius)
        check_choice("radius, if not a number,", radius, ("auto",))
        return None
    return as_radius(radius, torch.float64, torch.device("cpu"), largest).detach()


def _checked_estimator(estimator: Estimator) -> Estimator:
    if not callable(estimator) or isinstance(estimator, type):
        name = "covariance_estimator, if not a callable such as estimators.Ridge(0.1),"
        check_choice(name, estimator, NAMED_ESTIMATORS)
    return estimator


def _checked_priors(priors: Any) -> Tensor | None:
    """Return given priors (C,), a scalar that stands for "balanced", or None for the default."""
    if priors is None:
        return None
    if isinstance(priors, str):
        check_choice("priors, if not numbers,", priors, ("balanced",))
        return torch.ones((), dtype=torch.float64, device="cpu")
    values = as_priors(priors)
    if values.ndim == 0:
        raise ValueError('priors must have shape (C,), one for each class, or be "balanced"')
    return values
