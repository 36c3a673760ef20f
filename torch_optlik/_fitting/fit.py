"""A fit, step by step: from the stored rows to everything that a model holds."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussians import STRUCTURES, Tied
from .._gaussians.base import Gaussians
from .._support.numerics import unit_rows
from . import linear, search, twins
from .calibration import Calibrator, expected_temperature
from .candidates import Candidate, Trial
from .covariances import Blend, DenseModel, Estimates
from .folds import Folds, in_dealing_order
from .judge import Judge
from .request import Request
from .store import Store
from .training import Training

STEPS = 5


class Normaliser(NamedTuple):
    center: Tensor  # (n,)
    used: Tensor  # (n,), the columns that count

    def __call__(self, x: Tensor) -> Tensor:
        return torch.cat([unit_rows((b - self.center) * self.used).to(x) for b in x.split(4096)])


class Fit(NamedTuple):
    """All in float64, and for normalised rows if there is a normaliser."""

    normaliser: Normaliser | None
    covariance_type: str
    gaussians: Iterator[Gaussians]  # the classes in order, a few at a time
    blend: Blend
    radius: Tensor
    temperature: float
    linear: tuple[Tensor, Tensor] | None  # weight and bias
    priors: Tensor
    training: Training
    notes: list[str]  # to warn of


def fit(store: Store, request: Request, dtype: torch.dtype, step: Callable[[str], None]) -> Fit:
    """`step` is called at the start of each of the `STEPS`."""
    step("dealing folds")
    request = request.for_classes(store.n_classes)
    training, keys = in_dealing_order(store.training(), store.kept.keys)
    priors = _priors(training, request)
    _refuse_singular_classes(training, request)
    deal = Folds(training, keys)
    interpolated = twins.interpolated_classes(training.rows) if request.pooling is None else []

    @cache
    def trial_of(normalize: bool) -> Trial:
        rows = _normalised(training, _normaliser(training, dtype)) if normalize else training
        calibrator = (
            Calibrator(Judge(deal, rows.weight), rows.n, request) if deal.can_judge else None
        )
        return Trial(rows, deal, deal.of(rows), calibrator, request)

    normalize, candidate = search.choose(trial_of, not interpolated, step)
    trial = trial_of(normalize)
    trial_of.cache_clear()

    step("linear term")
    term = linear.best_linear_term(trial, candidate)
    radius, temperature, linear_weight = _settings(trial, candidate, term)

    step("all rows")
    model = candidate.fit(trial.training)
    linear_map = None
    if term is not None and linear_weight > 0:
        weight, bias = linear.fit_linear_term(trial, candidate, term)
        linear_map = linear_weight * weight, linear_weight * bias
    return Fit(
        _normaliser(training, dtype) if normalize else None,
        candidate.structure.name,
        model.gaussians(model.loc),
        candidate.blend,
        radius,
        temperature,
        linear_map,
        priors,
        trial.training,
        _notes(training, interpolated),
    )


def _priors(training: Training, request: Request) -> Tensor:
    if not training.weight.any():
        raise ValueError("data must hold at least one row of positive weight, but it is empty")
    priors = training.weight if request.priors is None else request.priors * (training.weight > 0)
    if not priors.any():
        raise ValueError("priors must be above 0 for at least one class that has rows")
    return priors / priors.sum()


def _refuse_singular_classes(training: Training, request: Request) -> None:
    """Pooling would hide them from someone who asked for no regularisation."""
    if request.estimator == "empirical" and request.pooling is None:
        structure = STRUCTURES[request.covariance_type or "full"]
        estimates = Estimates(training, Tied if structure.is_shared else structure, "empirical")
        for _ in DenseModel(estimates, Blend(0.0)).gaussians(estimates.loc):
            pass


def _normaliser(training: Training, dtype: torch.dtype) -> Normaliser:
    """With the centre as the model will hold it."""
    columns = training.columns
    return Normaliser(columns.center.to(dtype).double(), ~columns.ignored())


def _normalised(training: Training, normaliser: Normaliser) -> Training:
    if (training.kept_weight == 0).ne(training.weight == 0).any():
        raise ValueError("normalize=True needs kept rows of every class: raise kept_bytes")
    return training.with_features(normaliser(training.rows.x))


def _settings(
    trial: Trial, candidate: Candidate, term: linear.LinearTerm | None
) -> tuple[Tensor, float, float]:
    """The radii, the temperature and the weight of the linear term."""
    request, n = trial.request, trial.training.n
    if candidate.distances is None:  # no optimism, and what the priors expect
        radius = (
            torch.zeros_like(trial.training.weight) if request.radius is None else request.radius
        )
        expected = expected_temperature(trial.deal, n)
        weight = 0.0 if term is None else 0.5
        return radius, request.temperature or expected / (1 - weight), weight
    found = linear.with_linear_term(trial, candidate.distances, candidate.judged, term)
    return found.radius, found.temperature, found.linear_weight


def _notes(training: Training, interpolated: list[int]) -> list[str]:
    notes = []
    if empty := (training.weight == 0).nonzero()[:, 0].tolist():
        notes.append(
            f"there are no rows of class {_listed(empty)}, which will not be predicted until it "
            "is trained"
        )
    if interpolated:
        notes.append(
            f"many rows of class {_listed(interpolated)} are interpolated between others, as by "
            "SMOTE oversampling, so held-out rows look easier than new ones. Fit on the real rows, "
            "and balance the classes by priors instead."
        )
    return notes


def _listed(classes: list[int]) -> str:
    return ", ".join(map(str, classes[:10])) + ", ..." * (len(classes) > 10)
