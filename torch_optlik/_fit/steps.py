"""A fit, step by step: choose the settings on held-out rows, then fit all rows under them."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from .._held_out.loss import Scores
from .._held_out.novelty import NoveltyCalibration
from .._held_out.report import Report
from .estimation.dense import SingularCovariance, refuse_singular_classes
from .estimation.model import Model, estimate
from .estimation.normaliser import Normaliser
from .estimation.settings import Settings
from .estimation.terms import SCORES, Terms
from .familiarity.calibration import calibrate, fixed_columns
from .familiarity.signals import FixedColumns
from .request import Request
from .selection.cross_validation import CrossValidation, Prediction, from_distances
from .selection.held_out import HeldOut, hold_out
from .selection.hyperpriors import DataProfile
from .selection.paper import papers_radii
from .selection.plan import make_plan
from .selection.report import make_report
from .selection.search import Search, SearchResult
from .selection.trials import TrialScorer
from .store.cleaning import CleanedData, Note, listed
from .store.columns import narrowest

# A function that is told each step of the search, and the share of the steps that is done
Announce = Callable[[str, float], None]

_UNTUNED = (
    "too few rows could be held out, so no setting was tuned, and the probabilities are "
    "uncalibrated."
)
_NO_DIRECTIONS = (
    "too few rows of class {} are kept to show its low-rank directions. Raise kept_bytes, or fit "
    'from ClassStatistics(covariance_type="full"), whose sums hold them.'
)


class Selection(NamedTuple):
    """The chosen settings, and what the held-out rows showed under them."""

    cross_validation: CrossValidation
    search: SearchResult
    prediction: Prediction | None  # None if no held-out row could be scored
    weights: dict[str, float]  # of the logit's terms; that of the scores is 1 / temperature
    scores: Scores | None  # the accuracy and the log loss to report

    @property
    def settings(self) -> Settings:
        return self.search.settings


class Fit(NamedTuple):
    """The result of a fit, in float64 and for the classes that have rows."""

    data: CleanedData
    normaliser: Normaliser | None
    model: Model
    terms: Terms
    weights: dict[str, float]  # of the logit's terms
    in_use: dict[str, float]  # the pooling, shrinkage and temperature, as the model shows them
    fixed_columns: FixedColumns  # of the raw rows
    novelty: NoveltyCalibration | None
    report: Report
    warnings: list[str]


def fit(data: CleanedData, dtype: torch.dtype, announce: Announce) -> Fit:
    """Fit a model that a module of this dtype will hold."""
    selection = select(data, dtype, announce)
    return fit_all_rows(selection)


def select(data: CleanedData, dtype: torch.dtype, announce: Announce) -> Selection:
    """Choose the settings, and the weights of the logit's terms, on held-out rows."""
    request = data.request
    refuse_singular_classes(data.training, request)
    held_out = hold_out(data)
    plan = make_plan(request, _profile(data, held_out))
    cross_validation = CrossValidation(data, held_out, plan.rank, dtype)
    if request.temperature is None:
        scorer = TrialScorer(held_out, data.priors, plan.hyperpriors.inverse_temperature)
    else:
        scorer = TrialScorer(held_out, data.priors, 1 / request.temperature)

    if request.rule == "paper":
        search = SearchResult(plan.fallback, winner=None, choices=[], skipped={})
    else:
        search = Search(plan, cross_validation, scorer).run(announce)
    if search.winner is None:
        prediction = _prediction_if_possible(cross_validation, search.settings)
    else:
        prediction = search.winner.prediction

    if request.rule == "paper" and request.radius is None:
        radii = papers_radii(prediction, held_out, scorer.rival_priors, request)
        search = search._replace(settings=search.settings._replace(class_radii=radii))
        if prediction is not None:
            prediction = from_distances(prediction, search.settings)
    weights = scorer.final_weights(search.winner, search.settings)
    scores = None if prediction is None else scorer.scores(prediction, weights)
    return Selection(cross_validation, search, prediction, weights, scores)


def fit_all_rows(selection: Selection) -> Fit:
    """Estimate the model from all rows under the chosen settings, calibrate it and report on it."""
    cross_validation, search, prediction, weights, scores = selection
    data = cross_validation.data
    held_out = cross_validation.held_out
    settings = selection.settings

    whole = cross_validation.partition(settings).whole
    model = estimate(whole, settings)
    regressions = prediction.regressions if prediction else cross_validation.regressions(settings)
    (terms,) = regressions.fit_all(settings, [whole])
    normaliser = cross_validation.normaliser if settings.normalize else None

    novelty = None
    if prediction is not None:
        novelty = calibrate(held_out, prediction, model, terms, weights, normaliser)
    notes = [*data.notes, *held_out.notes, *_notes_on(selection)]
    in_use = _in_use(data.request, model, weights)
    return Fit(
        data=data,
        normaliser=normaliser,
        model=model,
        terms=terms,
        weights=weights,
        in_use=in_use,
        fixed_columns=fixed_columns(held_out.whole.columns),
        novelty=novelty,
        report=make_report(data, notes, scores, search, in_use, model.ball.radius),
        warnings=[note.text for note in notes if note.is_warning],
    )


def _profile(data: CleanedData, held_out: HeldOut) -> DataProfile:
    """Return the sizes and traits of the data, from which the search is planned."""
    whole = held_out.whole
    return DataProfile(
        n=whole.n,
        embedding_likeness=whole.columns.embedding_likeness,
        narrowest=narrowest(whole.summary, whole.columns.variance),
        class_sizes=held_out.class_sizes,
        n_labels=len(data.present),
        held_out_size=held_out.size if held_out.can_judge else 0,
        keeps_all_rows=whole.keeps_all_rows,
        keeps_every_class=bool(whole.kept_weight.all()),
        is_interpolated=held_out.is_interpolated,
        has_unlabelled_rows=data.unlabelled is not None,
    )


def _prediction_if_possible(
    cross_validation: CrossValidation, settings: Settings
) -> Prediction | None:
    """Predict the held-out rows, unless there are none or a fold's covariance is singular."""
    if not cross_validation.held_out.size > 0:
        return None
    try:
        return cross_validation.predict(settings)
    except SingularCovariance:
        return None


def _notes_on(selection: Selection) -> list[Note]:
    """Return what the user should know of the columns and of the choice of the settings."""
    held_out = selection.cross_validation.held_out
    data = selection.cross_validation.data
    request = data.request
    whole = held_out.whole
    notes = []
    if request.estimator == "auto" and whole.columns.dead.any():
        columns = listed(range(whole.n), whole.columns.dead)
        notes.append(Note(f"left out column {columns}, as a dead unit."))
    if request.rule == "paper" and request.radius is None:
        notes.append(Note("The radii are those of the paper's grid with the best accuracy."))

    was_tuned = held_out.can_weigh and selection.prediction is not None
    needs_tuning = request.temperature is None or request.radius is None
    if needs_tuning and not was_tuned and whole.n_classes > 1:
        more_rows = "More rows of each class would mend that."
        remedy = more_rows if whole.keeps_all_rows else "Raise kept_bytes."
        notes.append(Note(f"{_UNTUNED} {remedy}", is_warning=True))
    if request.covariance_type == "lowrank" and request.pooling != 1:
        lost = whole.lost_shapes(selection.cross_validation.rank)
        if lost.any():
            notes.append(Note(_NO_DIRECTIONS.format(listed(whole.names, lost)), is_warning=True))
    return notes


def _in_use(request: Request, model: Model, weights: dict[str, float]) -> dict[str, float]:
    """Return the pooling, shrinkage and temperature. Given ones come back without rounding."""
    pooling, shrinkage = model.settings.pooling_and_shrinkage()
    if request.pooling is not None and model.settings.structure != "tied":
        pooling = request.pooling
    return {
        "pooling": pooling,
        "shrinkage": shrinkage or model.shapes.ledoit_wolf_shrinkage,
        "temperature": request.temperature or 1 / weights[SCORES],
    }
