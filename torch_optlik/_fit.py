"""A fit, step by step: from the stored rows to everything that a model holds."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ._estimation.covariances import Blend, Estimates, distances_under
from ._estimation.discriminants import Discriminants
from ._familiarity import calibration as yardsticks
from ._familiarity.calibration import Placed
from ._familiarity.signals import FixedColumns, Yardstick, log_lengths
from ._gaussians import STRUCTURES, Tied
from ._gaussians.base import Gaussians
from ._reading.request import Request
from ._reading.rows import Rows
from ._selection import duplicates as twins
from ._selection import linear, search, unlabelled
from ._selection.calibration import Calibration, Calibrator, expected_temperature
from ._selection.candidates import Candidate, Model, Trial
from ._selection.folds import Folds, in_dealing_order
from ._selection.loss import Judge
from ._selection.partners import best_partners
from ._store.store import Store
from ._store.training import Training
from ._support.numerics import unit_rows

STEPS = 6


class Normaliser(NamedTuple):
    center: Tensor  # (n,)
    used: Tensor  # (n,), the columns that count

    def __call__(self, x: Tensor) -> Tensor:
        return torch.cat([unit_rows((b - self.center) * self.used).to(x) for b in x.split(4096)])


class Fit(NamedTuple):
    """All in float64, and for normalised rows if there is a normaliser."""

    normaliser: Normaliser | None
    covariance_type: str
    gaussians: list[Gaussians]  # the classes in order, a few at a time
    blend: Blend
    radius: Tensor
    temperature: float
    linear: tuple[Tensor, Tensor] | None  # weight and bias
    priors: Tensor
    moved: Tensor
    discriminants: Discriminants
    fixed_columns: FixedColumns  # of the raw rows
    yardstick: Yardstick | None
    training: Training
    notes: list[str]  # to warn of


class _Weights(NamedTuple):
    radius: Tensor
    temperature: float
    linear: float


def fit(
    store: Store,
    pool: Rows | None,
    request: Request,
    dtype: torch.dtype,
    step: Callable[[str], None],
) -> Fit:
    """`step` is called at the start of each of the `STEPS`."""
    step("dealing folds")
    request = request.for_classes(store.n_classes)
    raw, keys = in_dealing_order(store.training(), store.kept.keys)
    priors = _priors(raw, request)
    _refuse_singular_classes(raw, request)
    # The centre is rounded as the model will hold it.
    normaliser = Normaliser(raw.columns.center.to(dtype).double(), ~raw.columns.ignored())
    if request.normalize and raw.spilled is not None:  # rows that were summed cannot be normalised
        raw = raw.kept_alone()
    deal = Folds(raw, keys)
    interpolated = twins.interpolated_classes(raw.rows) if request.pooling is None else []

    @cache
    def trial_of(normalize: bool) -> Trial:
        rows = _normalised(raw, normaliser) if normalize else raw
        judge = Judge(deal, rows.weight, _brier_share(raw, request))
        calibrator = Calibrator(judge, raw.n, request) if deal.can_judge else None
        return Trial(rows, deal, deal.of(rows), calibrator, request)

    normalize, candidate = search.choose(trial_of, not interpolated, step)
    trial = trial_of(normalize)

    step("linear term")
    term = linear.best_linear_term(trial, candidate)
    candidate, term, calibration = best_partners(trial, candidate, term)

    step("all rows")
    model, moved = candidate.fit(trial.training), None
    if pool is not None:
        pool = pool._replace(x=normaliser(pool.x)) if normalize else pool
        moved = unlabelled.move_means(trial, candidate, model, term, calibration, pool)
    weights = _weights(trial, moved.calibration if moved else calibration, term)
    term = term if weights.linear > 0 else None
    linear_map = term and linear.fit_linear_term(trial, candidate, term)
    linear_map = linear_map and _scaled(linear_map, weights.linear)
    loc = moved.loc if moved else model.loc
    gaussians = list(model.gaussians(loc))
    discriminants = _discriminants(trial, model, loc)
    final = Placed(discriminants, linear_map, partial(distances_under, gaussians))

    step("familiarity")
    lengths = log_lengths(raw.rows.x[deal.index].double(), *normaliser, normalize)
    folds = _placed_folds(trial, candidate, moved, term, weights.linear)
    return Fit(
        normaliser if normalize else None,
        candidate.structure.name,
        gaussians,
        candidate.blend,
        weights.radius,
        weights.temperature,
        linear_map,
        priors,
        unlabelled.distances_moved(model, loc) if moved else torch.zeros_like(priors),
        discriminants,
        yardsticks.fixed_columns(raw.columns),
        yardsticks.yardstick(trial, trial_of(False).folds, folds, final, lengths),
        trial.training,
        _notes(raw, interpolated),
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
        for _ in estimates.gaussians(Blend(0.0), estimates.loc):
            pass


def _brier_share(training: Training, request: Request) -> float:
    """A table's heavy tails would sway the choice of structure. Embeddings do better without."""
    is_table = not training.columns.look_like_embeddings()
    return 0.7 if is_table and request.covariance_type is None else 0.0


def _normalised(training: Training, normaliser: Normaliser) -> Training:
    return replace(training, rows=training.rows._replace(x=normaliser(training.rows.x)))


def _weights(trial: Trial, found: Calibration | None, term: linear.LinearTerm | None) -> _Weights:
    if found is not None:
        return _Weights(found.radius, found.temperature, found.linear_weight)
    # With nothing to judge by: no optimism, and what the priors expect
    radius, temperature = trial.request.radius, trial.request.temperature
    radius = torch.zeros_like(trial.training.weight) if radius is None else radius
    share = 0.0 if term is None else 0.5
    expected = expected_temperature(trial.deal, trial.training.n) / (1 - share)
    return _Weights(radius, temperature or expected, share)


def _placed_folds(
    trial: Trial,
    candidate: Candidate,
    moved: unlabelled.Moved | None,
    term: linear.LinearTerm | None,
    linear_weight: float,
) -> Iterator[Placed]:
    for index, fold in enumerate(trial.folds):
        model = candidate.fit(fold.training)
        linear_map = term and linear.of_fold(trial, candidate, term, index)
        linear_map = linear_map and _scaled(linear_map, linear_weight)
        loc = model.loc
        known = candidate.distances and candidate.distances.of_fold(index, trial.deal)
        if moved and moved.fold_locs:
            loc, known = moved.fold_locs[index], None
        distances = partial(_distances, model, loc, known)
        yield Placed(_discriminants(trial, model, loc), linear_map, distances)


def _discriminants(trial: Trial, model: Model, loc: Tensor) -> Discriminants:
    weight = trial.training.weight
    return Discriminants.of(loc, weight / weight.sum(), model.solve)


def _distances(
    model: Model, loc: Tensor, known: tuple[Tensor, Tensor] | None, held_out: Tensor
) -> tuple[Tensor, Tensor]:
    return known or model.distances(model.embed(held_out), loc)


def _scaled(linear_map: tuple[Tensor, Tensor], factor: float) -> tuple[Tensor, Tensor]:
    return factor * linear_map[0], factor * linear_map[1]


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
