"""What a fit will try, decided from sizes and the user's options alone."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..._gaussians import DEFAULT_RANK
from ..estimation.settings import TARGETS, Settings
from ..request import Request
from .hyperpriors import Beliefs, Sizes

_SHRINKAGES = (0.95, 0.85, 0.6, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6, 1e-8)
_OWN_WEIGHTS = (0.005, 0.02, 0.06, 0.2, 0.5, 0.8, 0.95, 0.99)
_RANKS = (DEFAULT_RANK, 32, 128)
_PENALTIES = tuple(4.0**-k for k in range(1, 8))  # for rows of mean square length 1
_SMALL_CLASS_FACTORS = (0.2, 0.4, 0.6, 0.8, 1.0, 1.25, 1.5, 2.0)
_RADII = (0.0, 0.5, 2.0, 6.0)
_MOVES = (0.5, 1.0)

_MARGIN = 0.5  # standard errors by which a costlier or a less likely model must win
_MOST_SHAPE_ELEMENTS = 2**24  # that the classes' own shapes may hold unasked
_COSTLY_FACTORISATIONS = 2**27  # classes × features³, above which full shapes need many rows
_WIDEST_FOR_KERNEL = 256  # features. Embeddings are wider, and gain nothing by it.
_MOST_FITTED_RADII = 100
_UNEQUAL = 1.5  # the ratio of class sizes from which their radii differ

Changes = tuple[dict[str, Any], ...]
Obstacles = dict[str, bool]  # reasons to skip a step, and whether each holds


class Step(NamedTuple):
    """An ordered list of changes to the settings."""

    name: str
    changes: Changes
    # The standard errors of the held-out loss by which a change must win. If negative, a change
    # is taken even when it is worse by up to that much.
    margin: float = 0.0
    refines: str | None = None  # a setting that an earlier step must have turned on
    is_asked: bool = False  # the user asked for it, so the best change is made even if it loses
    is_solved: bool = False  # its values are fitted to the held-out rows, not listed


class Plan(NamedTuple):
    start: Settings  # of the search: the Gaussians alone
    fallback: Settings  # if nothing can be judged: with the terms that were asked for
    steps: tuple[Step, ...]
    skipped: dict[str, str]  # the reason for each step that is not taken
    beliefs: Beliefs
    most_rank: int


def make_plan(request: Request, sizes: Sizes) -> Plan:
    beliefs, ranks = Beliefs.of(sizes, request.covariance_type is not None), _ranks(request, sizes)
    start = _start(request, sizes, beliefs, ranks[0])
    steps, skipped, fallback = [], {}, start
    gaussian_steps = _gaussian_steps(request, sizes, start, ranks)
    for step, obstacles in *gaussian_steps, *_later_steps(request, sizes):
        if step.is_asked:
            fallback = _likeliest(fallback, step.changes, beliefs)
        obstacles = obstacles | {"too few rows are held out": sizes.held_out == 0}
        if reason := next((reason for reason, holds in obstacles.items() if holds), None):
            skipped[step.name] = reason
        else:
            steps.append(step)
    return Plan(start, fallback, tuple(steps), skipped, beliefs, ranks[-1])


def _start(request: Request, sizes: Sizes, beliefs: Beliefs, rank: int) -> Settings:
    """The simplest model that the request allows, with the likeliest settings."""
    normalize = beliefs.for_normalize > 0 and not sizes.has_summed_rows
    start = Settings(
        normalize if request.normalize is None else request.normalize,
        "diagonal" if beliefs.for_diagonal > 0 or request.estimator != "auto" else "spherical",
        0.0,
        request.covariance_type or "tied",
        rank,
        move=_MOVES[-1] if sizes.has_pool and sizes.held_out == 0 else 0.0,
    )
    if _are_unequal(sizes):
        start = _likeliest(start, _values("small_class_factor", _SMALL_CLASS_FACTORS), beliefs)
    return _likeliest(start, _shrinkages(request, start), beliefs)


def _likeliest(settings: Settings, changes: Changes, beliefs: Beliefs) -> Settings:
    return min((settings._replace(**change) for change in changes), key=beliefs.implausibility)


def _gaussian_steps(
    request: Request, sizes: Sizes, start: Settings, ranks: list[int]
) -> Iterator[tuple[Step, Obstacles]]:
    n, asked, shrinks = sizes.n, request.covariance_type, _against_shrinking(request, sizes)
    shrinkages = _shrinkages(request, start)

    def own_shapes(name: str, structure: str, unasked: Obstacles) -> tuple[Step, Obstacles]:
        # A rare class makes the evidence rest on few rows.
        margin = max(1 - sizes.typical / sizes.classes.mean().item(), 0 if asked else _MARGIN)
        shape = {"structure": structure, "rank": ranks[-1]}
        step = Step(name, tuple(shape | own_weight for own_weight in _own_weights(request)), margin)
        obstacles = {"covariance_type is given": asked not in (None, structure)}
        return step, obstacles | _against_shapes(request, sizes) | ({} if asked else unasked)

    yield Step("target", _values("target", TARGETS)), shrinks
    # Where one direction swamps the others, only a shrinkage near 0 lowers the loss.
    hardly_any = Step("hardly any shrinkage", shrinkages[-2:-1])
    yield hardly_any, shrinks | {"rows are fewer than features": sizes.rows < n}
    yield Step("shrinkage", shrinkages), shrinks
    is_costly = len(sizes.classes) * n**3 > _COSTLY_FACTORISATIONS
    against_normalize = {
        "normalize is given": request.normalize is not None,
        "some rows were not kept": sizes.has_summed_rows,  # and were summed about no centre
        "features are few": n <= 2,
    }
    flip = _values("normalize", [not start.normalize])
    normalize = Step("normalize", flip, _MARGIN), against_normalize
    against_low_rank = {
        "features are few": n <= 2 * ranks[0],
        "most classes have no rows": sizes.n_labels > 2 * len(sizes.classes),
    }
    low_rank = own_shapes("low-rank shapes", "lowrank", against_low_rank)
    against_full = {
        "they would take too much memory": sizes.n_labels * n * n > _MOST_SHAPE_ELEMENTS,
        "classes have too few rows to repay the time": is_costly and sizes.typical < 4 * n,
    }
    full = own_shapes("class shapes", "diag" if asked == "diag" else "full", against_full)
    # Where one class swamps the pooled covariance, only an own weight near 1 lowers the loss.
    least = full[0].changes[0] | {"own_weight": 1 - max(sizes.narrowest, 1e-9) / 20}
    alike = {"no class spreads far more than the others": sizes.narrowest > 0.01}
    shapes = low_rank, full, (Step("hardly any pooling", (least,), _MARGIN), full[1] | alike)
    # Classes may differ in their rows' lengths alone. But costly shapes are estimated just once.
    yield from (normalize, *shapes) if is_costly else (*shapes, normalize)


def _later_steps(request: Request, sizes: Sizes) -> Iterator[tuple[Step, Obstacles]]:
    unkept = {"a class has no kept rows": sizes.lacks_kept_rows}
    linear = {"linear is off": request.linear is False} | unkept
    radii = {"radius is given": request.radius is not None}
    yield Step("common radius", _values("radius", _RADII)), radii
    obstacles = {
        "it is tried only if temperature is given": request.temperature is None,
        "classes are too many": len(sizes.classes) > min(sizes.held_out / 10, _MOST_FITTED_RADII),
    }
    each = Step("radius of each class", _values("class_radii", [()]), is_solved=True)
    yield each, radii | obstacles
    yield Step("linear term", _values("linear", _PENALTIES), is_asked=bool(request.linear)), linear
    kernel = {"kernel is off": request.kernel is False} | unkept
    kernel["features are many"] = sizes.n > _WIDEST_FOR_KERNEL and not request.kernel
    penalties = _values("kernel", _PENALTIES)
    yield Step("kernel", penalties, _MARGIN, is_asked=bool(request.kernel)), kernel
    no_pool = {"there are no unlabelled rows": not sizes.has_pool}
    yield Step("moved means", _values("move", _MOVES)), no_pool


def _against_shrinking(request: Request, sizes: Sizes) -> Obstacles:
    return {"covariance_estimator is given": request.estimator != "auto"} | _without_spread(sizes)


def _against_shapes(request: Request, sizes: Sizes) -> Obstacles:
    given = {"pooling is given": request.pooling is not None}
    return given | {"rows are interpolated": sizes.is_interpolated} | _without_spread(sizes)


def _without_spread(sizes: Sizes) -> Obstacles:
    """With under 3 rows a class, a fold's fit has just one, and sees no spread."""
    return {"classes have under 3 rows": bool(sizes.classes.max() < 2.5)}


def _are_unequal(sizes: Sizes) -> bool:
    """Whether their sizes differ clearly, and set typical squared distances apart by 1/2."""
    least, most = sizes.classes.aminmax()
    return bool(most > _UNEQUAL * least and sizes.n / least - sizes.n / most > 0.5)


def _values(setting: str, values: Sequence[Any]) -> Changes:
    return tuple({setting: value} for value in values)


def _own_weights(request: Request) -> Changes:
    """A given estimator needs no help from the shared covariance."""
    grid = _OWN_WEIGHTS if request.estimator == "auto" else (*_OWN_WEIGHTS[:-1], 1.0)
    return _values("own_weight", grid)


def _shrinkages(request: Request, start: Settings) -> Changes:
    grid = _SHRINKAGES if request.estimator == "auto" else (0.0,)
    if request.pooling is None or start.structure == "tied":
        return _values("shrinkage", grid)
    line = (start.with_pooling(request.pooling, shrinkage) for shrinkage in grid)
    return tuple({"shrinkage": s.shrinkage, "own_weight": s.own_weight} for s in line)


def _ranks(request: Request, sizes: Sizes) -> list[int]:
    """Unasked, the directions of all classes may cost as much as the shared covariance."""
    if request.rank is not None:
        return [request.rank]
    affordable = sizes.n // max(sizes.n_labels, 4)
    most = max(min(affordable, round(sizes.typical) - 1), DEFAULT_RANK)
    return sorted({min(rank, most) for rank in _RANKS})
