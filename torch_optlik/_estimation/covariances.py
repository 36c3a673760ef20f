"""Dense covariances from class moments: estimate each class, pool, then shrink."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussians.base import Gaussians, per_group
from .._reading.request import Estimator
from .._store.columns import Columns
from .._store.training import Training
from .._support.checks import is_symmetric
from .ledoit_wolf import ledoit_wolf_intensity

TARGETS = ("diagonal", "spherical")

_CHUNK_ELEMENTS = 2**20


class SingularCovariance(ValueError):
    """A class has no usable covariance under the chosen settings."""


class Blend(NamedTuple):
    pooling: float
    shrinkage: float = 0.0
    target: str = "diagonal"
    # Pool a class further if it has fewer rows than both the average class and the features.
    small_classes_borrow: bool = False


class Estimates:
    """Each class's own covariance and the pooled one, ready to be blended in any proportion."""

    def __init__(
        self, training: Training, structure: type[Gaussians], estimator: Estimator
    ) -> None:
        shrinks = estimator == "ledoit_wolf"
        moments = training.moments(structure, higher=shrinks)
        self._structure, variances = structure, structure.variances
        self._columns = columns = Columns.of(moments)
        self._ignored = columns.ignored(estimator)
        self.loc = columns.class_means(moments)

        weight, size = map(structure.group_totals, (moments.weight, moments.size))
        self._has_spread = variances(moments.scatter).any(1)
        freedom = structure.group_totals((moments.size - 1).clamp(min=0)).clamp(min=0.5)
        self._freedom = freedom * self._has_spread
        # Ledoit-Wolf divides by N, and the other estimators by N - 1.
        divisor = (weight * self._has_spread * (1 if shrinks else freedom / size)).nan_to_num(0.0)
        intensity = ledoit_wolf_intensity(moments, training) if shrinks else None
        self._own = moments.scatter.div_(per_group(divisor + ~self._has_spread, moments.scatter))
        for g in self._has_spread.nonzero()[:, 0].tolist():
            if intensity is not None:
                self._own[g] = self._ledoit_wolf(self._own[g : g + 1], intensity[g])[0]
            elif callable(estimator):
                matrix = structure.to_matrices(self._own[g])
                self._own[g] = structure.from_matrices(_call_estimator(estimator, matrix, g))
        if self._has_spread.any():
            self._pooled = torch.tensordot(divisor / divisor.sum(), self._own, 1).unsqueeze(0)
        else:
            fallback = float(estimator != "empirical")
            self._pooled = structure.shrink(self._own[:1], fallback, columns.variance)
        if estimator == "auto":
            variances(self._own).clamp_(
                min=_variance_of_one_firing(columns, moments.activity, size)
            )

    def gaussians(self, blend: Blend, loc: Tensor) -> Iterator[Gaussians]:
        """The classes in order, a few at a time so that no step needs C n² of scratch memory."""
        shared = self._structure.is_shared
        count = len(loc) if shared else max(_CHUNK_ELEMENTS // self._own[0].numel(), 1)
        for start in range(0, len(loc), count):
            classes = slice(start, min(start + count, len(loc)))
            scale, failed = self._structure.factorise(self.covariances(blend, classes))
            if failed.any():
                raise self._singular(start + int(failed.nonzero()[0]))
            yield self._structure.from_scale(loc[classes], scale)

    def covariances(self, blend: Blend, classes: slice) -> Tensor:
        own, variances = self._own[classes], self._structure.variances
        trust = self._has_spread[classes].double()
        if blend.small_classes_borrow:
            trust = trust_in_classes(self._freedom, own.shape[1])[classes]
        covariance = torch.lerp(self._pooled, own, per_group((1 - blend.pooling) * trust, own))
        if blend.shrinkage > 0:
            # A column that is all but dead in one class must not get all but zero variance.
            target = torch.lerp(variances(covariance), self._columns.variance, 0.1)
            if blend.target == "spherical":
                target = target[:, ~self._ignored].mean(1, keepdim=True)
            covariance = self._structure.shrink(covariance, blend.shrinkage, target)
        variances(covariance)[:, self._ignored] = self._columns.overwhelming_variance()
        return covariance

    def _ledoit_wolf(self, covariance: Tensor, intensity: Tensor) -> Tensor:
        """scikit-learn gives a constant column the scale 1. The pooled one ignores units."""
        variances = self._structure.variances(covariance)
        varies = variances > 0
        target = torch.where(varies, variances, self._columns.variance)
        # Without correlations there is nothing to shrink, and the variances stay.
        mean_standardised_variance = varies.double().mean() if self._structure.correlates else 1
        return self._structure.shrink(covariance, intensity, target * mean_standardised_variance)

    def _singular(self, c: int) -> SingularCovariance:
        shared = self._structure.is_shared
        which = "the tied covariance" if shared else f"the covariance of class {c}"
        return SingularCovariance(
            f"{which} is singular, with {self._freedom[c]:g} degrees of freedom for "
            f"{self.loc.shape[1]} features: it has too few rows, or a column that is constant or "
            'a combination of others. Use covariance_estimator="auto" or "ledoit_wolf".'
        )


class DenseModel(NamedTuple):
    """One blend of some estimates, as a `Model`."""

    estimates: Estimates
    blend: Blend

    @property
    def loc(self) -> Tensor:
        return self.estimates.loc

    def embed(self, x: Tensor) -> Tensor:
        return x.double()

    def distances(self, embedded: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
        return distances_under(self.gaussians(loc), embedded)

    def solve(self, rows: Tensor) -> Tensor:
        (pooled,) = self.estimates.gaussians(self.blend._replace(pooling=1.0), self.loc[:1])
        return pooled.solve_pooled(rows, rows.new_ones(1))

    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        return self.estimates.gaussians(self.blend, loc)


def distances_under(gaussians: Iterable[Gaussians], x: Tensor) -> tuple[Tensor, Tensor]:
    """Squared distances (C, m) and log determinants (C,), for successive groups of classes."""
    found = [(group.squared_distances(x), group.log_det) for group in gaussians]
    q, log_det = map(torch.cat, zip(*found, strict=True))
    return q, log_det.expand(len(q))


def trust_in_classes(freedom: Tensor, n: int) -> Tensor:
    """Below 1 for a class with fewer rows than both the average class and the features."""
    enough = freedom[freedom > 0].mean().clamp(max=n)
    return (freedom / enough).nan_to_num(0.0).clamp(max=1)


def _variance_of_one_firing(columns: Columns, activity: Tensor, size: Tensor) -> Tensor:
    """A mostly zero column that a class has not yet used may still fire in its next row."""
    zeros_per_firing = (size.sum() / activity.clamp(min=1) - 1).clamp(min=0)
    return columns.variance * zeros_per_firing * ~columns.constant / (size.unsqueeze(1) + 1)


def _call_estimator(estimator: Callable[[Tensor], Tensor], matrix: Tensor, c: int) -> Tensor:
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
