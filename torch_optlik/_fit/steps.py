"""A fit, step by step: from the stored rows to everything that a model holds."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch

from .._held_out.novelty import NoveltyCalibration
from .._held_out.report import Report
from .estimation.dense import refuse_singular_classes
from .estimation.model import SCORES, Model, Models, Problem
from .estimation.normaliser import Normaliser
from .estimation.settings import Settings
from .familiarity.calibration import calibrate, fixed_columns
from .familiarity.signals import FixedColumns
from .request import Request
from .selection.held_out import HeldOut, hold_out
from .selection.hyperpriors import Sizes
from .selection.paper import with_papers_radii
from .selection.plan import make_plan
from .selection.report import make_report
from .selection.search import Outcome, search
from .selection.trials import Trials
from .store.cleaning import CleanedData, Note, listed
from .store.columns import narrowest
from .store.fit_rows import FitRows

_UNTUNED = (
    "too few rows could be held out, so no setting was tuned, and the probabilities are "
    "uncalibrated."
)
_NO_DIRECTIONS = (
    "too few rows of class {} are kept to show its low-rank directions. Raise kept_bytes, or fit "
    'from ClassStatistics(covariance_type="full"), whose sums hold them.'
)


class Fit(NamedTuple):
    """In float64, and for the classes that have rows."""

    settings: Settings
    normaliser: Normaliser | None
    model: Model
    weights: dict[str, float]  # of the model's scores, which is 1 / temperature, and of its terms
    in_use: dict[str, float]  # the pooling, shrinkage and temperature, as the model shows them
    fixed_columns: FixedColumns  # of the raw rows
    novelty: NoveltyCalibration | None
    report: Report
    warnings: list[str]


def fit(data: CleanedData, dtype: torch.dtype, announce: Callable[[str, float], None]) -> Fit:
    """`announce` is told each step of the search, and the share of them that are done."""
    request, priors = data.request, data.priors
    refuse_singular_classes(data.training, request)

    held_out = hold_out(data)
    plan = make_plan(request, _sizes(data, held_out))

    whole, subsets = held_out.whole, [fold.training for fold in held_out.folds]
    normaliser = Normaliser.of(whole.columns, dtype)
    problem = Problem(data, whole, subsets, held_out.class_sizes, normaliser, plan.most_rank, dtype)
    models = cache(partial(Models, problem))
    inverse_temperature = (
        1 / request.temperature if request.temperature else plan.beliefs.inverse_temperature
    )
    trials = Trials(held_out, priors, models, inverse_temperature)
    notes = [*data.notes, *held_out.notes]
    if request.estimator == "auto" and (dead := whole.columns.dead).any():
        notes.append(Note(f"left out column {listed(range(whole.n), dead)}, as a dead unit."))
    if request.rule == "paper":
        outcome, settings = Outcome(None, [], {}), plan.fallback
        if request.radius is None:
            settings = with_papers_radii(settings, trials, held_out, request)
            notes.append(Note("The radii are those of the paper's grid with the best accuracy."))
    else:
        outcome = search(plan, trials.run, announce, trials.with_class_radii)
        settings = outcome.best.settings if outcome.best else plan.fallback
    model = models(settings.normalize).of_whole(settings)
    weights = trials.final_weights(outcome.best, model.terms)

    used_normaliser = normaliser if settings.normalize else None
    novelty = calibrate(held_out, trials.scored(settings), model, weights, used_normaliser)
    scores = trials.scores(settings, weights)
    is_given = request.temperature is not None and request.radius is not None
    if not (held_out.can_weigh and scores) and len(priors) > 1 and not is_given:
        remedy = "Raise kept_bytes." if whole.summed else "More rows of each class would mend that."
        notes.append(Note(f"{_UNTUNED} {remedy}", is_warning=True))
    is_low_rank = request.covariance_type == "lowrank" and request.pooling != 1
    if is_low_rank and (shapeless := _lack_directions(whole, settings.rank)).any():
        notes.append(Note(_NO_DIRECTIONS.format(listed(whole.names, shapeless)), is_warning=True))
    in_use = _in_use(request, settings, model, weights)
    return Fit(
        settings,
        used_normaliser,
        model,
        weights,
        in_use,
        fixed_columns(whole.columns),
        novelty,
        make_report(notes, scores, outcome, data, in_use, model.ball.radius),
        [note.text for note in notes if note.is_warning],
    )


def _lack_directions(whole: FitRows, rank: int) -> torch.Tensor:
    """(C,). A pooled scatter says nothing of a class's own directions, so they need kept rows."""
    few = whole.rows.labels.bincount(minlength=whole.n_classes) <= min(rank, whole.n)
    summed = whole.summed
    return few & (summed.rows > 0 if summed and summed.structure.is_shared else False)


def _in_use(
    request: Request, settings: Settings, model: Model, weights: dict[str, float]
) -> dict[str, float]:
    pooling, shrinkage = settings.pooling_and_shrinkage()
    if request.pooling is not None and settings.structure != "tied":
        pooling = request.pooling  # as given, without rounding
    return {
        "pooling": pooling,
        "shrinkage": shrinkage or model.shapes.intensity(),
        "temperature": request.temperature or 1 / weights[SCORES],
    }


def _sizes(data: CleanedData, held_out: HeldOut) -> Sizes:
    whole = held_out.whole
    return Sizes(
        whole.n,
        whole.columns.breadth,
        narrowest(whole.summary, whole.columns.variance),
        held_out.class_sizes,
        len(data.present),
        held_out.size * held_out.can_judge,
        whole.summed is not None,
        not whole.kept_weight.all(),
        held_out.is_interpolated,
        data.pool is not None,
    )
