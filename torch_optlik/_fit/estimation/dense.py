"""Dense covariances from class moments: estimate each class, pool, then shrink."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._gaussians import STRUCTURES, Tied
from ..._gaussians.base import Gaussians, per_group
from ..._support.checks import is_symmetric
from ..request import Estimator, Request
from ..store.columns import Columns
from ..store.fit_rows import FitRows
from .ledoit_wolf import ledoit_wolf_intensity

_CHUNK_ELEMENTS = 2**20


class SingularCovariance(ValueError):
    """A class has no usable covariance under the chosen settings."""


class Estimates:
    """Each class's own covariance and the pooled one, ready to be blended in any proportion."""

    def __init__(
        self, training: FitRows, columns: Columns, structure: type[Gaussians], estimator: Estimator
    ) -> None:
        shrinks = estimator == "ledoit_wolf"
        moments = training.moments(structure, higher=shrinks)
        self._structure, variances = structure, structure.variances
        self._columns, self._ignored = columns, columns.ignored(estimator)
        self._names = training.names

        weight, size = map(structure.group_totals, (moments.weight, moments.size))
        has_spread = variances(moments.scatter).any(1)
        self._freedom = structure.group_totals((moments.size - 1).clamp(min=0))
        # Ledoit-Wolf divides by N, and the other estimators by N - 1.
        divisor = weight * has_spread * (1 if shrinks else self._freedom.clamp(min=0.5) / size)
        intensity = ledoit_wolf_intensity(moments, training) if shrinks else None
        # Ledoit-Wolf's mean over the rows. It leaves the variances of a diagonal as they are.
        self.intensity = 0.0
        if intensity is not None and structure.correlates and has_spread.any():
            self.intensity = (intensity @ divisor / divisor.sum()).item()
        self._own = moments.scatter.div_(per_group(divisor + ~has_spread, moments.scatter))
        if intensity is not None or callable(estimator):
            for g in has_spread.nonzero()[:, 0].tolist():
                self._own[g] = self._estimate(g, estimator, intensity)
        if has_spread.any():
            self._pooled = torch.tensordot(divisor / divisor.sum(), self._own, 1).unsqueeze(0)
        else:
            fallback = float(estimator != "empirical")
            self._pooled = structure.shrink(self._own[:1], fallback, columns.variance)
        self._own[~has_spread] = self._pooled
        if estimator == "auto":
            floor = _variance_of_one_firing(columns, moments.activity, size)
            variances(self._own).clamp_(min=floor)

    def shared(self, target: str = "diagonal", shrinkage: float = 0.0) -> Tensor:
        """The pooled covariance, shrunk, as a stack of one."""
        variances = self._columns.target_variances(target)
        return self._structure.shrink(self._pooled, shrinkage, variances)

    def gaussians(self, shared: Tensor, own_weights: Tensor, loc: Tensor) -> Iterator[Gaussians]:
        """The classes in order, a few at a time so that no step needs C n² of scratch memory."""
        count = max(_CHUNK_ELEMENTS // shared.numel(), 1)
        for start in range(0, len(loc), count):
            own, own_weight = self._own[start : start + count], own_weights[start : start + count]
            scale = self._factorised(torch.lerp(shared, own, per_group(own_weight, own)), start)
            yield self._structure.from_scale(loc[start : start + count], scale)

    def pooled_gaussian(self, shared: Tensor) -> Gaussians:
        """With the covariance that `shared` gave, about the centre."""
        structure = Tied if self._structure.correlates else self._structure
        return structure.from_scale(self._columns.center[None], self._factorised(shared + 0))

    def _factorised(self, covariances: Tensor, first_class: int | None = None) -> Tensor:
        """It overwrites the variances of the ignored columns."""
        variances = self._structure.variances(covariances)
        variances[:, self._ignored] = self._columns.overwhelming_variance()
        scale, failed = self._structure.factorise(covariances)
        if not failed.any():
            return scale
        which, freedom = "the tied covariance", self._freedom.sum()
        if first_class is not None:
            c = first_class + int(failed.nonzero()[0])
            which, freedom = f"the covariance of class {self._names[c]}", self._freedom[c]
        raise SingularCovariance(
            f"{which} is singular, with {freedom:g} degrees of freedom for {variances.shape[1]} "
            "features: it has too few rows, or a column that is constant or a combination of "
            'others. Use covariance_estimator="auto" or "ledoit_wolf".'
        )

    def _estimate(self, g: int, estimator: Estimator, intensity: Tensor | None) -> Tensor:
        if intensity is not None:
            return self._ledoit_wolf(self._own[g : g + 1], intensity[g])[0]
        assert callable(estimator)
        matrix = self._structure.to_matrices(self._own[g])
        return self._structure.from_matrices(_call_estimator(estimator, matrix, self._names[g]))

    def _ledoit_wolf(self, covariance: Tensor, intensity: Tensor) -> Tensor:
        """scikit-learn gives a constant column the scale 1. The pooled one ignores units."""
        variances = self._structure.variances(covariance)
        varies = variances > 0
        target = torch.where(varies, variances, self._columns.variance)
        # Without correlations there is nothing to shrink, and the variances stay.
        mean_standardised_variance = varies.double().mean() if self._structure.correlates else 1
        return self._structure.shrink(covariance, intensity, target * mean_standardised_variance)


def refuse_singular_classes(training: FitRows, request: Request) -> None:
    """With "empirical", automatic pooling would hide that a class's covariance is singular."""
    structure = STRUCTURES[request.covariance_type or "full"]
    if request.estimator == "empirical" and request.pooling is None and not structure.is_shared:
        estimates = Estimates(training, training.columns, structure, "empirical")
        own_weights = torch.ones_like(training.weight)
        for _ in estimates.gaussians(estimates.shared(), own_weights, training.summary.mean):
            pass


def trust_in_classes(freedom: Tensor, n: int) -> Tensor:
    """Below 1 for a class with fewer rows than both the average class and the features."""
    enough = freedom[freedom > 0].mean().clamp(max=n)
    return (freedom / enough).nan_to_num(0.0).clamp(max=1)


def _variance_of_one_firing(columns: Columns, activity: Tensor, size: Tensor) -> Tensor:
    """A floor for a sparse column: all zeros in a class so far, it may be nonzero next time."""
    zeros_per_firing = (size.sum() / activity.clamp(min=1) - 1).clamp(min=0)
    return columns.variance * zeros_per_firing * ~columns.constant / (size.unsqueeze(1) + 1)


def _call_estimator(estimator: Callable[[Tensor], Tensor], matrix: Tensor, c: object) -> Tensor:
    try:
        estimate = torch.as_tensor(estimator(matrix), dtype=matrix.dtype)
    except (ValueError, FloatingPointError) as error:
        raise SingularCovariance(
            f"covariance_estimator {estimator!r} failed on class {c}: {error}"
        ) from error
    if estimate.shape != matrix.shape or not is_symmetric(estimate):
        raise ValueError(
            f"covariance_estimator must return a finite symmetric matrix of shape "
            f"{tuple(matrix.shape)}, but for class {c} it did not (shape {tuple(estimate.shape)})"
        )
    return estimate
