"""From class moments to nominal Gaussians: estimate each class, pool, then shrink."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussians import Diagonal, Full, Tied
from .._gaussians.base import Gaussians, per_group
from .._support.checks import is_symmetric
from .moments import Moments
from .sample import Sample

Estimator = str | Callable[[Tensor], Tensor]
NAMED_ESTIMATORS = ("auto", "ledoit_wolf", "empirical")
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


def ledoit_wolf_intensity(moments: Moments, sample: Sample) -> Tensor:
    """Of each class, or of the pooled residuals if tied, on standardised features."""
    weight, size = _group_totals(moments)
    if moments.structure is Diagonal:
        return 1 / size.clamp(min=1)  # it matters only for constant columns
    intensity, n = torch.ones_like(weight), moments.mean.shape[1]
    for g, scatter in enumerate(moments.scatter):
        varies = scatter.diagonal() > 0
        if not varies.any():
            continue
        if scatter.diagonal()[varies].min() < 1e-140 * weight[g]:
            raise ValueError("ledoit_wolf needs deviations above 1e-70; rescale the data")
        precision = torch.where(varies, weight[g] / scatter.diagonal(), 0)
        correlation = scatter / weight[g] * precision.sqrt().outer(precision.sqrt())
        if moments.fourth is not None:
            fourth = moments.sum_of_fourth_powers(g, precision) / weight[g]
        else:
            fourth = _sampled_kurtosis(moments, sample, precision) * varies.sum() ** 2
        noise = fourth - correlation.square().sum()
        correlation.diagonal().sub_(varies.sum().double() / n)
        # Two distinct rows show no noise at all, and would stay singular.
        if noise > 1e-10 * fourth:
            intensity[g] = (noise / size[g] / correlation.square().sum()).clamp(max=1)
    return intensity


class Estimates:
    """Each class's own covariance and the pooled one, ready to be blended in any proportion."""

    def __init__(self, moments: Moments, estimator: Estimator, intensity: Tensor | None) -> None:
        if 0 < moments.mean.abs().max() < 1e-100:
            raise ValueError("x must be above 1e-100, or its squares underflow; rescale the data")
        self._structure = structure = moments.structure
        self.center = center = moments.weight @ moments.mean / moments.weight.sum()
        self._loc = torch.where(moments.weight.unsqueeze(1) > 0, moments.mean, center)
        self.column_variance, constant = _column_variances(moments, center)
        self._ignored = constant & (estimator in ("auto", "ledoit_wolf"))
        if estimator == "auto" and moments.size.sum() >= 20:
            self._ignored |= moments.activity < 1.5  # one row says nothing about a variance
        self._ignored &= ~self._ignored.all()
        self._ignored_variance = _overwhelming_variance(self.column_variance.max().item())

        weight, size = _group_totals(moments)
        self._has_spread = self._structure.variances(moments.scatter).any(1)
        freedom = moments.structure.group_totals((moments.size - 1).clamp(min=0)).clamp(min=0.5)
        self._freedom = freedom * self._has_spread
        # Ledoit-Wolf divides by N, and the other estimators by N - 1.
        divisor = weight * self._has_spread * (1 if intensity is not None else freedom / size)
        divisor = divisor.nan_to_num(0.0)
        self._own = moments.scatter / per_group(divisor + ~self._has_spread, moments.scatter)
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
            self._pooled = self._structure.shrink(self._own[:1], fallback, self.column_variance)
        if estimator == "auto" and not self._structure.is_shared:
            # A mostly zero column that a class has not yet used may still fire in its next row.
            zeros_per_firing = (size.sum() / moments.activity.clamp(min=1) - 1).clamp(min=0)
            one_firing = self.column_variance * zeros_per_firing * ~constant
            self._structure.variances(self._own).clamp_(min=one_firing / (size.unsqueeze(1) + 1))

    def gaussians(self, blend: Blend, may_tie: bool = False) -> Iterator[Gaussians]:
        """The classes in order, a few at a time so that no step needs C n² of scratch memory.

        With `may_tie`, fully pooled classes share one matrix, as tied ones always do.
        """
        pooled = may_tie and blend.pooling == 1 and self._structure is Full
        structure = Tied if pooled else self._structure
        tied = structure.is_shared
        count = len(self._loc) if tied else max(_CHUNK_ELEMENTS // self._own[0].numel(), 1)
        for start in range(0, len(self._loc), count):
            classes = slice(start, start + count)
            scale, failed = structure.factorise(
                self._covariances(blend, slice(1) if tied else classes)
            )
            if failed.any():
                raise self._singular(start + int(failed.nonzero()[0]))
            yield structure.from_scale(self._loc[classes], scale)

    def _covariances(self, blend: Blend, classes: slice) -> Tensor:
        own = self._own[classes]
        trust = self._has_spread[classes].double()
        if blend.small_classes_borrow and self._has_spread.any():
            enough = self._freedom[self._has_spread].mean().clamp(max=own.shape[1])
            trust = (self._freedom[classes] / enough).clamp(max=1)
        covariance = torch.lerp(self._pooled, own, per_group((1 - blend.pooling) * trust, own))
        if blend.shrinkage > 0:
            # A column that is all but dead in one class must not get all but zero variance.
            target = torch.lerp(self._structure.variances(covariance), self.column_variance, 0.1)
            if blend.target == "spherical":
                target = target[:, ~self._ignored].mean(1, keepdim=True)
            covariance = self._structure.shrink(covariance, blend.shrinkage, target)
        self._structure.variances(covariance)[:, self._ignored] = self._ignored_variance
        return covariance

    def _ledoit_wolf(self, covariance: Tensor, intensity: Tensor) -> Tensor:
        """scikit-learn gives a constant column the scale 1. The pooled one ignores units."""
        varies = self._structure.variances(covariance) > 0
        target = torch.where(varies, self._structure.variances(covariance), self.column_variance)
        mean_standardised_variance = (
            varies.double().mean() if self._structure is not Diagonal else 1
        )
        return self._structure.shrink(covariance, intensity, target * mean_standardised_variance)

    def _singular(self, c: int) -> SingularCovariance:
        which = (
            "the tied covariance" if self._structure.is_shared else f"the covariance of class {c}"
        )
        return SingularCovariance(
            f"{which} is singular, with {self._freedom[c]:g} degrees of freedom for "
            f"{self._loc.shape[1]} features: it has too few rows, or a column that is constant or "
            'a combination of others. Use covariance_estimator="auto" or "ledoit_wolf".'
        )


def _group_totals(moments: Moments) -> tuple[Tensor, Tensor]:
    return moments.structure.group_totals(moments.weight), moments.structure.group_totals(
        moments.size
    )


def _column_variances(moments: Moments, center: Tensor) -> tuple[Tensor, Tensor]:
    """A positive variance for each column, on the data's own scale; and which never vary at all."""
    means = moments.mean[moments.weight > 0]
    within = moments.structure.variances(moments.scatter).sum(0) / moments.weight.sum()
    between = (means - center).square().mean(0)
    constant = (within == 0) & (between <= (1e-13 * center).square())
    # A column that varies only between classes should set them well apart.
    variance = torch.where(within > 0, within, between / 10) * ~constant
    return torch.where(constant, variance.max() if variance.any() else 1, variance), constant


def _overwhelming_variance(largest: float) -> float:
    """Enough to take a column out of every decision, and within float32 if the data allow."""
    wanted, float32_limit, least = 1e20 * largest, 1e37, 1e8 * largest
    return max(min(wanted, float32_limit), least)


def _sampled_kurtosis(moments: Moments, sample: Sample, precision: Tensor) -> Tensor:
    """E‖z‖⁴ / (E‖z‖²)² of the standardised residuals z."""
    x, labels, weights = sample.contents()
    weights = weights * (moments.weight / sample.weights.sum(1))[labels]
    norms = (x - moments.mean[labels]).square() @ precision
    return (weights @ norms.square() * weights.sum() / (weights @ norms).square()).nan_to_num(1.0)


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
