"""The search whose cost follows the data: first the shared covariance, then the classes' share."""

from collections.abc import Callable
from functools import cache, partial, reduce

from .._estimation.covariances import Blend, SingularCovariance
from .._estimation.spectral_models import (
    ClassAxes,
    FullModel,
    LowRankModel,
    TiedModel,
    squared_distances,
)
from .._estimation.spectrum import Spectrum
from .._gaussians import Full, LowRank, Tied
from .._gaussians.base import Gaussians
from .._reading.request import DEFAULT_RANK
from .._store.training import Training
from .calibration import rows_per_class
from .candidates import Candidate, Trial, best_along, implausibility, unless_beaten, with_verdict
from .folds import Distances

_SHRINKAGES = (0.95, 0.85, 0.6, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6, 1e-8)
_STRONG_SHRINKAGE = 0.6
_SHARES = (0.005, 0.02, 0.06, 0.2, 0.5, 0.8, 0.95)
_RANKS = (DEFAULT_RANK, 32, 128)


def tied_candidate(trial: Trial, target: str) -> Candidate:
    """The best shrinkage towards this target, or the covariance of a given estimator."""
    estimator = trial.request.estimator
    spectrum_of: Callable[[Training], Spectrum]
    if estimator == "auto":
        spectrum_of = cache(
            partial(Spectrum.of_rows, target=target, fallback=trial.training.columns)
        )
    else:
        spectrum_of = cache(partial(Spectrum.of_estimate, estimator=estimator))
    return _best_shrinkage(
        trial, target, spectrum_of, _SHRINKAGES if estimator == "auto" else (0.0,)
    )


def _best_shrinkage(
    trial: Trial, target: str, spectrum_of: Callable[[Training], Spectrum], grid: tuple[float, ...]
) -> Candidate:
    def candidate(shrinkage: float) -> Candidate:
        penalty = implausibility(shrinkage, 1 - _deserved_share(trial), 0.01)
        if target == "diagonal":  # n more numbers to estimate, from perhaps few rows
            penalty += min(2 * trial.training.n / trial.deal.class_sizes.sum().item(), 5)
        blend = Blend(1.0, shrinkage, target)
        return Candidate(
            Tied,
            blend,
            lambda rows: TiedModel(spectrum_of(rows), shrinkage),
            penalty,
            spectrum=spectrum_of,
        )

    options = [candidate(shrinkage) for shrinkage in grid]
    likeliest = min(options, key=lambda option: option.penalty)
    if trial.calibrator is None:
        return likeliest
    try:
        spectra = [spectrum_of(fold.training) for fold in trial.folds]
    except SingularCovariance:
        return likeliest
    if not folds_have_spread(trial):
        options = [likeliest]
    views = [
        (s, s.coordinates(s.loc), s.coordinates(f.held_out))
        for s, f in zip(spectra, trial.folds, strict=True)
    ]

    def judged(index: int) -> Candidate:
        folds, embedded = [], []
        for spectrum, means, rows in views:
            whiten = TiedModel(spectrum, options[index].blend.shrinkage).whiten
            embedded.append(whiten(rows))
            folds.append((squared_distances(whiten(means), embedded[-1]), means.new_zeros(1)))
        option = options[index]._replace(embedded=embedded)
        return with_verdict(option, Distances.joined(folds), trial)

    return best_along(options, judged)


def with_own_shapes(trial: Trial, tied: Candidate, structure: type[Gaussians]) -> Candidate:
    """The best rank and share of the classes' own covariances, on top of a tied candidate."""
    family = _Family(trial, tied, structure)
    least, shares = family.ranks[0], family.shares
    if tied.calibration is None or not folds_have_spread(trial):
        shares = shares if trial.request.pooling is not None else (0.0,)
    first = family.candidate(least, shares[0])
    if (embedded := tied.embedded) is None or first.blend.pooling == 1:
        return first._replace(distances=tied.distances, calibration=tied.calibration)

    def best_share(rank: int) -> Candidate:
        options = [family.candidate(rank, share) for share in shares]
        models = (family.model(rank, 0.0, fold.training) for fold in trial.folds)
        folds = [m.distances_at(x, m.loc, shares) for m, x in zip(models, embedded, strict=True)]

        @cache
        def judged(index: int) -> Candidate:
            return with_verdict(options[index], Distances.joined(f[index] for f in folds), trial)

        best = best_along(options, judged)
        after = [option.blend for option in options].index(best.blend) + 1
        return best._replace(bolder=judged(after)) if after < len(options) else best

    return reduce(partial(unless_beaten, errors=0.5), map(best_share, family.ranks))


def shrunk_further(trial: Trial, candidate: Candidate) -> Candidate | None:
    """Low-rank Gaussians under a strong shrinkage, if these are under a weaker one by choice."""
    pooling, shrinkage, target, _ = candidate.blend
    is_weak = 0 < shrinkage < _STRONG_SHRINKAGE  # a given estimator has none
    if candidate.structure is not LowRank or pooling == 1 or not is_weak:
        return None
    assert candidate.spectrum is not None
    tied = _best_shrinkage(trial, target, candidate.spectrum, (_STRONG_SHRINKAGE,))
    return with_own_shapes(trial, tied, LowRank)


def ranks(trial: Trial) -> list[int]:
    """Those worth trying, the least first.

    Unasked, the directions of all classes may cost as much as the shared covariance, and no more.
    """
    if trial.request.rank is not None:
        return [trial.request.rank]
    affordable = trial.training.n // max(trial.training.n_classes, 4)
    most = max(min(affordable, round(rows_per_class(trial.deal)) - 1), DEFAULT_RANK)
    return sorted({min(rank, most) for rank in _RANKS})


def without_own_shapes(trial: Trial, tied: Candidate, structure: type[Gaussians]) -> Candidate:
    """The Gaussians of a tied candidate, held in a richer structure."""
    family = _Family(trial, tied, structure)
    same = family.candidate(family.ranks[0], 0.0)
    return tied._replace(structure=structure, fit=same.fit)


def folds_have_spread(trial: Trial) -> bool:
    return bool(trial.deal.class_sizes.max() > 2.5)


def _deserved_share(trial: Trial) -> float:
    """An estimate from N rows deserves the weight N / (N + n), give or take."""
    freedom = max(rows_per_class(trial.deal) - 1, 0)
    return freedom / (freedom + trial.training.n)


class _Family:
    """The models of one structure that differ only in their rank and the classes' share."""

    def __init__(self, trial: Trial, tied: Candidate, structure: type[Gaussians]) -> None:
        assert tied.spectrum is not None
        self._trial, self._tied, self._structure = trial, tied, structure
        self._spectrum = tied.spectrum
        self._shrinkage, pooling = tied.blend.shrinkage, trial.request.pooling
        self._axes = cache(self._class_axes)
        self.ranks = ranks(trial) if structure is LowRank else [trial.training.n]
        self.shares: tuple[float, ...] = _SHARES
        if pooling is None:
            return
        if structure is LowRank:
            self.shares = (1 - pooling,)
        elif pooling == 0:  # the shared part is then the target alone
            self._shrinkage = 1.0
        else:  # see `_blend`
            kept = (1 - self._shrinkage) / (1 - self._shrinkage + pooling * self._shrinkage)
            self.shares = (kept * (1 - pooling),)

    def candidate(self, rank: int, share: float) -> Candidate:
        deserved = _deserved_share(self._trial)
        penalty = self._tied.penalty + implausibility(max(share, deserved), deserved, 1e-3)
        fit = partial(self.model, rank, share)
        return Candidate(self._structure, self._blend(share), fit, penalty, spectrum=self._spectrum)

    def model(self, rank: int, share: float, training: Training) -> FullModel | LowRankModel:
        parts = self._spectrum(training), self._shrinkage, training, share
        if self._structure is Full:
            return FullModel(*parts, partial(self._axes, training))
        return LowRankModel(*parts, lambda: self._axes(training).leading(rank), rank)

    def _blend(self, share: float) -> Blend:
        """A full covariance is (1 - shrinkage) ((1 - pooling) own + pooling pooled) + the rest."""
        target = self._tied.blend.target
        if self._structure is LowRank or share == 0:
            return Blend(1 - share, self._shrinkage, target)
        pooled = (1 - share) * (1 - self._shrinkage)
        return Blend(pooled / (pooled + share), (1 - share) * self._shrinkage, target)

    def _class_axes(self, training: Training) -> ClassAxes:
        return ClassAxes.of(training, self._spectrum(training), self._shrinkage, self.ranks[-1])
