"""The user's settings for a fit, checked, with None for each that is left at "auto"."""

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
WILD_ROWS = ("drop", "keep")  # saved statistics store the position in this list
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
    """The first six fields are those of format 1, whose pickles fill them by position."""

    divergence: str
    ambiguity: str
    estimator: Estimator
    radius: Tensor | None  # () or (C,)
    pooling: float | None
    temperature: float | None
    priors: Tensor | None = None
    covariance_type: str | None = None
    rank: int | None = DEFAULT_RANK
    normalize: bool | None = False
    linear: bool | None = False
    kept_bytes: int = DEFAULT_KEPT_BYTES
    standardise: bool = False  # give the parameters units that suit fine-tuning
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
        check_choice("rule", rule, ("auto", "paper"))
        check_choice("wild_rows", wild_rows, WILD_ROWS)
        check_ball(divergence, ambiguity)
        if isinstance(radius, str):
            refuse_robust(radius)
            check_choice("radius, if not a number,", radius, ("auto",))
        if not callable(covariance_estimator) or isinstance(covariance_estimator, type):
            name = "covariance_estimator, if not a callable such as estimators.Ridge(0.1),"
            check_choice(name, covariance_estimator, NAMED_ESTIMATORS)
        limits = torch.float64, torch.device("cpu"), max_radius(divergence, ambiguity)
        request = cls(
            divergence,
            ambiguity,
            covariance_estimator,
            None if is_auto(radius) else as_radius(radius, *limits).detach(),
            None if is_auto(pooling) else as_number("pooling", pooling, high=1),
            None if is_auto(temperature) else as_number("temperature", temperature, positive=True),
            None if priors is None else as_priors(priors),
            None if is_auto(covariance_type) else structure_of(covariance_type).name,
            None if is_auto(rank) else as_count("rank", rank),
            None if is_auto(normalize) else as_flag("normalize", normalize),
            None if is_auto(linear) else as_flag("linear", linear),
            int(as_number("kept_bytes", kept_bytes)),
            kernel=None if is_auto(kernel) else as_flag("kernel", kernel),
            rule=rule,
            wild_rows=wild_rows,
        )
        if rule == "paper":
            request = request._under_papers_rule()
        if request.leaves_regularising_open:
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
        """For a pickle, with no tensor that `map_location` could move off the CPU."""
        return {k: v.tolist() if isinstance(v, Tensor) else v for k, v in self._asdict().items()}

    @classmethod
    def from_plain(cls, values: dict[str, Any]) -> "Request":
        """The way back. Older pickles hold tensors or arrays in place of the lists."""
        values = dict(values)
        for key in "radius", "priors":
            if values[key] is not None:
                values[key] = as_tensor(key, values[key]).cpu().double()
        return cls(**values)

    def _under_papers_rule(self) -> "Request":
        fields: dict[str, Any] = {}
        for option, fixed in _PAPERS_OPTIONS.items():
            field = "estimator" if option == "covariance_estimator" else option
            if (given := getattr(self, field)) not in (None, "auto", fixed):
                raise ValueError(
                    f'rule="paper" means {option}={fixed!r}; got {option}={given!r}. Leave out '
                    "one of the two."
                )
            fields[field] = fixed
        return self._replace(**fields)

    @property
    def leaves_regularising_open(self) -> bool:
        """Whether the estimator, the pooling and the temperature are all "auto"."""
        return is_auto(self.estimator) and self.pooling is None and self.temperature is None

    def for_classes(self, n_classes: int) -> "Request":
        """With a radius for each class."""
        radius, expected = self.radius, f"shape ({n_classes},), one for each class"
        if radius is not None and radius.shape not in ((), (n_classes,)):
            raise ValueError(
                f"radius must be a number or have {expected}; got shape {tuple(radius.shape)}"
            )
        if self.priors is not None:
            as_priors(self.priors, n_classes)
        return self if radius is None else self._replace(radius=radius.expand(n_classes).clone())


OPTIONS = tuple(inspect.signature(Request.checked).parameters)
