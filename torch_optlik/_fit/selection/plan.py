"""What a search will try, decided from the data's sizes and the user's options alone.

To add a setting, give it a field in `Settings`, use it in a stage of the estimate, and add a step.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from ..._gaussians import DEFAULT_RANK
from ..estimation.settings import TARGETS, Settings
from ..estimation.terms import KERNEL, LINEAR
from ..request import Request
from .cross_validation import Shortcut, from_distances, from_other_terms, from_pooled, from_shared
from .hyperpriors import DataProfile, Hyperpriors

_SHRINKAGES = (0.95, 0.85, 0.6, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6, 1e-8)
_OWN_WEIGHTS = (0.005, 0.02, 0.06, 0.2, 0.5, 0.8, 0.95, 0.99)
_PENALTIES = tuple(4.0**-k for k in range(1, 8))  # for rows of mean square length 1
_RADII = (0.0, 0.5, 2.0, 6.0)
_MOVES = (0.5, 1.0)

# A factor of 1 would forgive all of a small class's error, but draw in other classes' rows.
_SMALL_CLASS_FACTOR = 0.8
_MARGIN = 0.5  # standard errors by which a costlier or a less likely model must win
_MOST_RANK = 128
_MOST_SHAPE_ELEMENTS = 2**24  # that the classes' own shapes may hold unasked
_COSTLY_FACTORISATIONS = 2**27  # classes × features³, above which full shapes need many rows
_WIDEST_FOR_KERNEL = 256  # features. Embeddings are wider, and gain nothing by it.
_MOST_FITTED_RADII = 100  # With more classes, none gets a radius of its own.

Change = dict[str, Any]  # new values for some fields of `Settings`
Reasons = dict[str, bool]  # to skip a step, each with whether it holds


class Step(NamedTuple):
    """One step of the search: the values to try for a setting, in order.

    The search starts at one of the `changes`, and moves on to its neighbours while they are better.
    """

    name: str
    changes: Sequence[Change]
    skip_if: Reasons
    # A shortcut reuses the stages that the changes leave as they are. None redoes them all.
    shortcut: Shortcut | None = None
    margin: float = 0.0  # the standard errors of the held-out loss by which a change must win
    far_start: Change | None = None  # a second start, for a valley that the walk would miss
    is_required: bool = False  # The user asked for it, so its best change is made even if it loses.
    fits_class_radii: bool = False  # Its one change is fitted to the held-out rows, not listed.

    @property
    def reason_to_skip(self) -> str | None:
        return next((reason for reason, holds in self.skip_if.items() if holds), None)


class Plan(NamedTuple):
    """The steps that a search takes, and the settings from which it starts."""

    start: Settings  # of the search: the Gaussians alone
    fallback: Settings  # if nothing can be judged: with the terms that the user asked for
    steps: list[Step]
    skipped: dict[str, str]  # the reason for each step that is not taken
    hyperpriors: Hyperpriors
    rank: int  # the number of directions for each class, if low-rank shapes are chosen


def make_plan(request: Request, data: DataProfile) -> Plan:
    """Decide where the search starts, and which steps it takes."""
    rank = request.rank or _affordable_rank(data)
    hyperpriors = Hyperpriors.of(data, rank, request.covariance_type is not None)
    start = _start(request, data, hyperpriors)

    fallback = start
    steps = []
    skipped = {}
    for step in _all_steps(request, data, start):
        if step.is_required:
            fallback = _likeliest(fallback, step.changes, hyperpriors)
        if step.reason_to_skip is not None:
            skipped[step.name] = step.reason_to_skip
        elif data.held_out_size == 0:
            skipped[step.name] = "too few rows are held out"
        else:
            steps.append(step)
    return Plan(start, fallback, steps, skipped, hyperpriors, rank)


def _all_steps(request: Request, data: DataProfile, start: Settings) -> list[Step]:
    """Return every step in its order, including those that will be skipped."""
    shapes = [_low_rank_step(request, data), _full_shapes_step(request, data)]
    normalize = _normalize_step(request, data, start)
    # Classes may differ in their rows' lengths alone, so shapes come before normalising. But costly
    # shapes come after it, so that they are estimated just once.
    form = [normalize, *shapes] if _are_full_shapes_costly(data) else [*shapes, normalize]
    return [
        _target_step(request, data),
        _shrinkage_step(request, data, start),
        *form,
        *_radius_steps(request, data),
        _term_step("a linear term", LINEAR, request.linear, data),
        _kernel_step(request, data),
        _move_step(data),
    ]


def _start(request: Request, data: DataProfile, hyperpriors: Hyperpriors) -> Settings:
    """Return the simplest model that the request allows, with the likeliest settings."""
    normalize = request.normalize
    if normalize is None:
        normalize = hyperpriors.log_odds_of_normalize > 0 and data.keeps_all_rows
    is_diagonal = hyperpriors.log_odds_of_diagonal_target > 0 or request.estimator != "auto"
    # If no row can judge how far unlabelled rows should move the means, they are trusted.
    trusts_unlabelled = data.has_unlabelled_rows and data.held_out_size == 0
    start = Settings(
        normalize=normalize,
        target="diagonal" if is_diagonal else "spherical",
        shrinkage=0.0,
        structure=request.covariance_type or "tied",
        move=_MOVES[-1] if trusts_unlabelled else 0.0,
        small_class_factor=_SMALL_CLASS_FACTOR if _are_classes_unequal(data) else 0.0,
    )
    return _likeliest(start, _shrinkages(request, start), hyperpriors)


def _likeliest(settings: Settings, changes: Sequence[Change], hyperpriors: Hyperpriors) -> Settings:
    """Return the settings after whichever of the changes the hyperpriors favour most."""
    candidates = [settings._replace(**change) for change in changes]
    return min(candidates, key=hyperpriors.negative_log_prior)


def _target_step(request: Request, data: DataProfile) -> Step:
    name = "what to shrink the covariance towards"
    return Step(name, _values("target", TARGETS), _against_shrinking(request, data))


def _shrinkage_step(request: Request, data: DataProfile, start: Settings) -> Step:
    changes = _shrinkages(request, start)
    # Where one direction swamps the others, only a shrinkage near 0 lowers the loss.
    can_do_without = request.estimator == "auto" and data.size >= data.n
    far_start = changes[-2] if can_do_without else None
    skip_if = _against_shrinking(request, data)
    return Step("how far to shrink it", changes, skip_if, from_pooled, far_start=far_start)


def _shrinkages(request: Request, start: Settings) -> list[Change]:
    """Return the changes of the shrinkage. Each keeps a pooling that the user gave."""
    grid = _SHRINKAGES if request.estimator == "auto" else (0.0,)
    if request.pooling is None or start.structure == "tied":
        return _values("shrinkage", grid)
    line = [start.with_pooling(request.pooling, shrinkage) for shrinkage in grid]
    return [{"shrinkage": point.shrinkage, "own_weight": point.own_weight} for point in line]


def _low_rank_step(request: Request, data: DataProfile) -> Step:
    unless_asked = {
        "features are few": data.n <= 2 * (request.rank or DEFAULT_RANK),
        "most classes have no rows": data.n_labels > 2 * data.n_classes,
    }
    return _shapes_step("a few directions for each class", "lowrank", unless_asked, request, data)


def _full_shapes_step(request: Request, data: DataProfile) -> Step:
    has_few_rows = data.typical_class_size < 4 * data.n
    unless_asked = {
        "they would take too much memory": data.n_labels * data.n**2 > _MOST_SHAPE_ELEMENTS,
        "classes have too few rows to repay the time": (
            has_few_rows and _are_full_shapes_costly(data)
        ),
    }
    structure = "diag" if request.covariance_type == "diag" else "full"
    step = _shapes_step("a covariance for each class", structure, unless_asked, request, data)
    if data.narrowest > 0.01:
        return step
    # One class swamps the pooled covariance, so only an own weight near 1 lowers the loss.
    unpooled = {"structure": structure, "own_weight": 1 - max(data.narrowest, 1e-9) / 20}
    changes = sorted([*step.changes, unpooled], key=lambda change: change["own_weight"])
    return step._replace(changes=changes, far_start=unpooled)


def _shapes_step(
    name: str, structure: str, unless_asked: Reasons, request: Request, data: DataProfile
) -> Step:
    """Return the step that gives each class a shape of its own, in this structure."""
    # A given estimator needs no help from the shared covariance.
    own_weights = _OWN_WEIGHTS if request.estimator == "auto" else (*_OWN_WEIGHTS[:-1], 1.0)
    changes = [{"structure": structure, "own_weight": weight} for weight in own_weights]
    skip_if = {
        "covariance_type is given": request.covariance_type not in (None, structure),
        "pooling is given": request.pooling is not None,
        "rows are interpolated": data.is_interpolated,
        **_without_spread(data),
    }
    # A rare class makes the evidence rest on few rows.
    margin = max(1 - data.typical_class_size / data.class_sizes.mean().item(), 0)
    if request.covariance_type is None:
        skip_if |= unless_asked
        margin = max(margin, _MARGIN)
    return Step(name, changes, skip_if, from_shared, margin)


def _normalize_step(request: Request, data: DataProfile, start: Settings) -> Step:
    skip_if = {
        "normalize is given": request.normalize is not None,
        # The mean was unknown when the other rows were summed.
        "some rows were not kept": not data.keeps_all_rows,
        "features are few": data.n <= 2,
    }
    changes = _values("normalize", [not start.normalize])
    return Step("scaling rows to length 1", changes, skip_if, margin=_MARGIN)


def _radius_steps(request: Request, data: DataProfile) -> list[Step]:
    """Return the step for one common radius, and if the temperature is given, for each class."""
    is_given = {"radius is given": request.radius is not None}
    common = Step("a radius for all classes", _values("radius", _RADII), is_given, from_distances)
    if request.temperature is None:
        return [common]
    # With a given temperature, only the radii can soften the scores. One radius for all would leave
    # the decision to the classes' volumes.
    most_classes = min(data.held_out_size / 10, _MOST_FITTED_RADII)
    skip_if = is_given | {"classes are too many": data.n_classes > most_classes}
    each = Step("a radius for each class", [], skip_if, from_distances, fits_class_radii=True)
    return [common, each]


def _term_step(name: str, term: str, is_wanted: bool | None, data: DataProfile) -> Step:
    """Return the step that adds a regression. `is_wanted` is None if the user left that open."""
    skip_if = {
        f"{term} is off": is_wanted is False,
        "a class has no kept rows": not data.keeps_every_class,
    }
    shortcut = partial(from_other_terms, term)
    return Step(name, _values(term, _PENALTIES), skip_if, shortcut, is_required=bool(is_wanted))


def _kernel_step(request: Request, data: DataProfile) -> Step:
    step = _term_step("a kernel step", KERNEL, request.kernel, data)
    is_too_wide = data.n > _WIDEST_FOR_KERNEL and not request.kernel
    return step._replace(skip_if=step.skip_if | {"features are many": is_too_wide}, margin=_MARGIN)


def _move_step(data: DataProfile) -> Step:
    """Return the step that chooses how far unlabelled rows may move the class means."""
    skip_if = {"there are no unlabelled rows": not data.has_unlabelled_rows}
    return Step("moving the means", _values("move", _MOVES), skip_if, from_shared)


def _values(setting: str, values: Sequence[Any]) -> list[Change]:
    return [{setting: value} for value in values]


def _against_shrinking(request: Request, data: DataProfile) -> Reasons:
    """Return the reasons to skip the steps that choose the shrinkage and its target."""
    return {"covariance_estimator is given": request.estimator != "auto"} | _without_spread(data)


def _without_spread(data: DataProfile) -> Reasons:
    """Return the reason to skip a step that needs the spread of the rows within a class."""
    # A fold's fit would then have just one row of each class, and see no spread.
    return {"classes have under 3 rows": bool(data.class_sizes.max() < 2.5)}


def _are_full_shapes_costly(data: DataProfile) -> bool:
    return data.n_classes * data.n**3 > _COSTLY_FACTORISATIONS


def _are_classes_unequal(data: DataProfile) -> bool:
    """Return whether the classes differ enough in size for the small ones to need larger balls.

    The largest must have over 1.5 times the rows of the smallest. And the error of a mean of N
    rows, which adds about n / N to a squared distance, must differ by over 1/2 between the two.
    """
    least, most = data.class_sizes.aminmax()
    return bool(most > 1.5 * least and data.n / least - data.n / most > 0.5)


def _affordable_rank(data: DataProfile) -> int:
    """Return a rank that the rows can show, and that costs no more than the shared covariance."""
    as_costly_as_shared = data.n // max(data.n_labels, 4)
    shown_by_rows = round(data.typical_class_size) - 1
    return max(min(as_costly_as_shared, shown_by_rows, _MOST_RANK), DEFAULT_RANK)
