"""Choosing the Gaussians: whether rows are normalised, the structure, and its settings."""

from collections.abc import Callable
from functools import reduce

from .._estimation.covariances import TARGETS
from .._gaussians import STRUCTURES, Full, LowRank, Tied
from .._gaussians.base import Gaussians
from . import grid, spectral_search
from .calibration import rows_per_class
from .candidates import Candidate, Trial, better, unless_beaten

# Up to this many classes × features³, a factorisation for each class and blend costs little.
_MOST_DENSE_WORK = 2**23
# Unasked, the search makes no larger head of full covariances than this many numbers.
_MOST_FULL_ELEMENTS = 2**24
_FEW_FEATURES = 256  # up to so many, one more decomposition costs little


def choose(
    trial_of: Callable[[bool], Trial], trusts_shapes: bool, step: Callable[[str], None]
) -> tuple[bool, Candidate]:
    """Whether to normalise, and the best candidate. `trial_of` gives the rows in either form."""
    raw = trial_of(False)
    columns = raw.training.columns
    is_wide = columns.look_like_embeddings()
    # Spilled rows were summed before the centre was known, so they cannot be normalised.
    is_open = raw.request.normalize is None and raw.training.spilled is None and raw.training.n > 2
    # With few rows of an embedding, normalising helps by more than those rows can show.
    few = rows_per_class(raw.deal) < raw.training.n / 4
    expected = is_wide and few if is_open else bool(raw.request.normalize)

    step("shared covariance")
    simplest = _with_best_target(trial_of(expected), columns.likelier_target(), is_wide)
    step("class shapes")
    best = _with_best_structure(trial_of(expected), simplest, trusts_shapes)
    if not is_open or best.calibration is None:
        return expected, best
    other = _simplest(trial_of(not expected), simplest.blend.target)
    # Classes may differ in their lengths alone, which only full covariances of raw rows can show.
    if (expected and Full in _richer_structures(raw)) or unless_beaten(simplest, other) is other:
        other = _with_best_structure(trial_of(not expected), other, trusts_shapes)
        if unless_beaten(best, other) is other:
            return not expected, other
    return expected, best


def _with_best_target(trial: Trial, likelier: str, is_wide: bool) -> Candidate:
    """The simplest model that the request allows."""
    (other,) = set(TARGETS) - {likelier}
    best = _simplest(trial, likelier)
    has_targets = _is_spectral(trial) and trial.request.estimator == "auto"
    if best.calibration is None or not has_targets or not spectral_search.folds_have_spread(trial):
        return best
    # An embedding's columns share their units, and with many rows the target counts for little.
    if is_wide and _FEW_FEATURES < trial.training.n < trial.deal.class_sizes.sum() / 4:
        return best
    rival = _simplest(trial, other)
    return unless_beaten(best, rival) if is_wide else better(best, rival)


def _with_best_structure(trial: Trial, simplest: Candidate, trusts_shapes: bool) -> Candidate:
    """With its share of the classes' own shapes, its radii and its temperature."""
    request = trial.request
    asked = STRUCTURES.get(request.covariance_type or "")
    if not _is_spectral(trial):
        return simplest
    if asked is Tied:
        return _with_radii(trial, simplest)
    if request.pooling is not None:
        assert asked is not None
        return _best_of(trial, simplest, asked)

    best = _with_radii(trial, simplest)
    if (
        simplest.calibration is not None
        and spectral_search.folds_have_spread(trial)
        and trusts_shapes
    ):
        # A rare class makes the evidence rest on few rows. A structure that was not asked for has
        # to earn its cost as well.
        imbalance = 1 - rows_per_class(trial.deal) / trial.deal.class_sizes.mean().item()
        nats, errors = (imbalance, imbalance) if asked else (1.0, max(imbalance, 0.5))
        for structure in [asked] if asked else _richer_structures(trial):
            best = unless_beaten(best, _best_of(trial, simplest, structure), nats, errors)
    if asked is not None and best.structure is not asked:
        return spectral_search.without_own_shapes(trial, best, asked)
    return best


def _is_spectral(trial: Trial) -> bool:
    """Whether the search starts from the shared covariance."""
    structure = STRUCTURES[trial.request.covariance_type or "tied"]
    return structure.has_rank or (structure.correlates and trial.request.estimator == "auto")


def _is_small(trial: Trial) -> bool:
    return trial.training.n_classes * trial.training.n**3 <= _MOST_DENSE_WORK


def _simplest(trial: Trial, target: str) -> Candidate:
    if _is_spectral(trial):
        return spectral_search.tied_candidate(trial, target)
    return _best_on_grid(trial, STRUCTURES[trial.request.covariance_type or "full"])


def _richer_structures(trial: Trial) -> list[type[Gaussians]]:
    """Those worth trying, the lighter first."""
    n_classes, n = trial.training.n_classes, trial.training.n
    has_rows = rows_per_class(trial.deal) >= n and n_classes * n * n <= _MOST_FULL_ELEMENTS
    lowrank: list[type[Gaussians]] = [LowRank] if n > 2 * spectral_search.ranks(trial)[0] else []
    return [*lowrank, Full] if _is_small(trial) or has_rows else lowrank


def _best_of(trial: Trial, tied: Candidate, structure: type[Gaussians]) -> Candidate:
    if structure is Full and _is_small(trial):
        return _best_on_grid(trial, Full)
    return _with_radii(trial, spectral_search.with_own_shapes(trial, tied, structure))


def _best_on_grid(trial: Trial, structure: type[Gaussians]) -> Candidate:
    best, *others = (_with_radii(trial, lead) for lead in grid.walk(trial, structure))
    return reduce(better, others, best)


def _with_radii(trial: Trial, candidate: Candidate) -> Candidate:
    if trial.calibrator is None or candidate.distances is None:
        return candidate
    is_wide = trial.training.columns.look_like_embeddings()
    is_regularised = is_wide and trial.request.leaves_regularising_open
    calibration = trial.calibrator.with_radii(candidate.distances, is_regularised)
    return candidate._replace(calibration=calibration)
