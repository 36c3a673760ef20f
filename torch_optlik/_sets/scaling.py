"""The units in which the terms see a set, and the limits that keep a loud one from ruling them.

A channel's *loudness* in a set is two numbers: its deviation, and the size of its mean.

A set passes two steps. `Standardisation` centres each channel and brings it to a typical size of 1.
`Scaling` then turns down what is far louder than is typical, and balances the channels.

Offsets, artefacts and noise that the channels share can each be far larger than the signal. So the
limits come from medians, and covariances are measured against the spread within the sets.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussians.sets import Sets
from .._reading.rows import Rows
from .._support.checks import check_no_overflow
from .reduction import ReducedSets

_MARGIN = 5.0  # A limit is so many times what is typical of the loudest class.
_LEAST_LIMIT = 1e-9  # This stands for a limit of 0, whose logarithm could not be saved.
_NO_LOG_LIMIT = 1e4  # This stands for no limit. It is finite, so that states can be averaged.
_STRONGEST_AXIS = 10.0  # No mixture of channels keeps more times the median one's variance.
_GROSS_RATIO = 4.0  # New people and sessions seldom change all channels' sizes this much.
# A channel is used if it varies in so many sets, or in this share of the sets of a small class.
_ENOUGH_SETS = 10
_ENOUGH_OF_A_SMALL_CLASS = 0.1


class Standardisation(NamedTuple):
    """The map (x - center) · exp(log_gain) from the data's units. It gives 0 in unused channels."""

    center: Tensor  # (n,)
    log_gain: Tensor  # (n,)
    limits: Tensor  # (2, n), on the `loudness` in the new units. An unused channel has zeros.

    @classmethod
    def fit(cls, sets: Sets, labels: Tensor, dtype: torch.dtype) -> "Standardisation":
        """Find the map from the training sets.

        It is rounded to the model's `dtype` at once, so that the rest of the fit allows for that.
        """
        median = sets.mean.median(0).values
        centred = sets._replace(anchor=sets.anchor - median)
        typical = _typical_loudness(loudness(centred), labels)
        if not typical.any():
            raise ValueError(
                "at least one column must vary in more than a few sets, but the rows are all alike"
            )
        unit = typical.amax(0)
        center = median.to(dtype).double()
        log_gain = torch.where(unit > 0, -unit.log(), 0).to(dtype).double()
        check_no_overflow(dtype, center, log_gain.exp().to(dtype))
        # Rounding has moved the centre, and so the sets' means lie that much farther from it.
        typical[1] += (median - center).abs() * (unit > 0)
        return cls(center, log_gain, _MARGIN * typical * log_gain.exp())

    @property
    def is_used(self) -> Tensor:
        """Whether each channel varied often enough to be used, (n,)."""
        return self.limits.any(0)

    @property
    def gain(self) -> Tensor:
        """The factor on each channel, (n,), which is 0 for an unused one."""
        return self.log_gain.exp() * self.is_used

    def apply(self, sets: ReducedSets) -> ReducedSets:
        """Return sets without bands in the new units."""
        gain = self.gain
        return sets._replace(
            anchor=(sets.anchor - self.center) * gain,
            shift=sets.shift * gain,
            spread=sets.spread * gain,
            cosines=sets.cosines * gain,
        )


class Scaling(NamedTuple):
    """The limits on standardised sets, and the two maps that then balance their channels.

    A map is a matrix (n, n), or a factor (n,) for each channel.
    """

    log_limits: Tensor  # (2, n), on the `loudness`
    head_map: Tensor  # for the head and for means: it gives all rows together a variance of 1
    spread_map: Tensor  # for the rest: it gives the quietest class's sets a variance of about 1

    @classmethod
    def neutral(cls, identity: Tensor) -> "Scaling":
        """Return the scaling that changes nothing, from an identity matrix or a vector of ones."""
        log_limits = identity.new_full((2, len(identity)), _NO_LOG_LIMIT)
        return cls(log_limits, identity.clone(), identity.clone())

    @classmethod
    def fit(cls, sets: ReducedSets, targets: Rows, limits: Tensor, mixes: bool) -> "Scaling":
        """Find the maps from standardised training sets. Only if it `mixes` are they matrices."""
        log_limits = limits.clamp(min=_LEAST_LIMIT).log()
        ones = torch.ones_like(limits[0])
        limited, _ = cls(log_limits, ones, ones).apply(sets)
        shares = targets.weights / targets.weights.sum()
        spread = limited.spread * shares.sqrt()[:, None, None]
        means = (limited.mean - shares @ limited.mean) * shares.sqrt()[:, None]
        total = outer_sum(spread, mixes) + outer_sum(means, mixes)
        head_map = _balancing_map(total, is_used=limits.any(0))

        # A class may be far louder than the rest. It gets no more say in the channels' balance,
        # and the quietest class sets the unit, so that no floor on the variances erases it.
        variances = limited.spread.square().sum(1)
        powers = (variances / _positive_median(variances)).nan_to_num(0.0).mean(1)
        within = outer_sum(spread / powers.clamp(min=1).sqrt()[:, None, None], mixes)
        labels = targets.labels
        class_powers = torch.stack([_positive_median(powers[labels == c]) for c in labels.unique()])
        unit = class_powers.nan_to_num(1.0).min().clamp(1e-6, 1).sqrt()
        spread_map = _balancing_map(within, is_used=limits[0] > 0) / unit
        return cls(log_limits, head_map, spread_map)

    def apply(self, sets: ReducedSets) -> tuple[Sets, ReducedSets]:
        """Return the standardised sets as the head sees them, and as the linear terms do."""
        spread_excess, mean_excess = self._excess(sets.moments).unsqueeze(2).unbind(1)
        mean_parts = torch.stack([sets.anchor, sets.shift], 1) / mean_excess
        anchor, shift = _mapped(mean_parts, self.head_map).unbind(1)
        spread = sets.spread / spread_excess
        for_head = Sets(anchor, shift, _mapped(spread, self.head_map), sets.size)
        scaled = sets._replace(anchor=anchor, shift=shift, spread=_mapped(spread, self.spread_map))
        if sets.cosines.shape[1]:
            cosines = _mapped(sets.cosines / spread_excess, self.spread_map)
            scaled = scaled._replace(cosines=cosines)
        if sets.band_sizes.shape[1]:
            bands = _mapped(sets.bands / spread_excess.unsqueeze(1), self.spread_map)
            scaled = scaled._replace(bands=bands)
        return for_head, scaled

    def _excess(self, sets: Sets) -> Tensor:
        """Return the divisors (b, 2, n) that bring each set's `loudness` within the limits."""
        excess = loudness(sets) * self.log_limits.neg().exp()
        # If most channels are loud, all go down together, which keeps their ratios.
        ranked = excess.sort(2).values.unsqueeze(3)
        largest = ranked[:, :, -1]
        median = ranked[:, :, (excess.shape[2] - 1) // 2]
        common_excess = largest.minimum(_MARGIN * median)
        return excess.maximum(common_excess).clamp(min=1)


def loudness(sets: Sets) -> Tensor:
    """Return each channel's deviation in each set, and the size of its mean there, as (b, 2, n)."""
    return torch.stack([torch.linalg.vector_norm(sets.spread, dim=1), sets.mean.abs()], 1)


def are_grossly_unlike(sets: Sets, labels: Tensor, training: Sets, training_labels: Tensor) -> bool:
    """Return whether most of these sets are far louder or quieter than their classes in training.

    Both are standardised, so another offset shows as well as other units do.
    """
    if min(len(labels), len(training_labels)) < _ENOUGH_SETS:
        return False
    sizes = torch.linalg.vector_norm(loudness(sets), dim=1)
    training_sizes = torch.linalg.vector_norm(loudness(training), dim=1)
    typical = [
        _positive_median(training_sizes[training_labels == c]) for c in training_labels.unique()
    ]
    # A channel that does not vary in one or the other has a ratio of NaN, and is passed over.
    ratios = _positive_median(sizes / torch.stack(typical)[labels])
    return bool(ratios.log().square().nanmean().sqrt() > math.log(_GROSS_RATIO))


def class_means(values: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted means (C, d) of the values (N, d). Every class must have some weight."""
    totals = labels.bincount(weights)
    weighted = values * (weights / totals[labels]).to(values).unsqueeze(1)
    return values.new_zeros(len(totals), values.shape[1]).index_add_(0, labels, weighted)


def outer_sum(rows: Tensor, mixes: bool) -> Tensor:
    """Return the sum of the outer products of all rows (..., n) if `mixes`, else its diagonal."""
    rows = rows.flatten(0, -2)
    return rows.T @ rows if mixes else rows.square().sum(0)


def _positive_median(values: Tensor) -> Tensor:
    """Return the median along the first axis of the values above 0, or NaN if there are none."""
    return values.where(values > 0, torch.nan).nanmedian(0).values


def _typical_loudness(sizes: Tensor, labels: Tensor) -> Tensor:
    """Return the median `loudness` (2, n) of the loudest class, or 0 for a dead channel.

    Only the sets in which a channel varies enter its medians. A sparse channel may vary too seldom
    in every single class, so all sets together count as one more class.
    """
    classes = [sizes[labels == label] for label in labels.unique()]
    class_medians = []
    for own in (*classes, sizes):
        enough = min(_ENOUGH_SETS, _ENOUGH_OF_A_SMALL_CLASS * len(own))
        varies_often = (own > 0).sum(0) >= enough
        class_medians.append(_positive_median(own).where(varies_often, 0))
    # What a single set shows may be a glitch, unless there are hardly any others.
    least_sets = 2 if len(labels) > 3 else 1
    n_varying = (sizes > 0).sum(0)
    return torch.stack(class_medians).amax(0).where(n_varying >= least_sets, 0)


def _balancing_map(covariance: Tensor, is_used: Tensor) -> Tensor:
    """Return a map to variances of 1, which also turns down any axes far above the others.

    Shrinkage towards a sphere would drown the weak axes beside those. Whitening all axes would do
    harm instead: on wide data, the weakest hold little but noise.
    """
    if covariance.ndim == 1:
        return _unit_gains(covariance, is_used)
    is_live = is_used & (covariance.diagonal() > 0)
    gains = _unit_gains(covariance.diagonal(), is_used)
    correlation = covariance * (gains * is_live).outer(gains * is_live)
    values, axes = torch.linalg.eigh(correlation)
    above_rounding = values[values >= 1e-10 * values[-1]]
    strongest = _STRONGEST_AXIS * above_rounding.median()
    axis_gains = (strongest / values).sqrt().where(values > strongest, 1)
    variances_left = axes.square() @ (values * axis_gains.square())
    return gains.unsqueeze(1) * (axes * axis_gains) @ axes.T * _unit_gains(variances_left, is_live)


def _unit_gains(variances: Tensor, is_used: Tensor) -> Tensor:
    """Return the factors that bring these variances to 1. Unused or constant channels get 1."""
    return variances.rsqrt().where(is_used & (variances > 0), 1)


def _mapped(rows: Tensor, channel_map: Tensor) -> Tensor:
    return rows @ channel_map if channel_map.ndim == 2 else rows * channel_map
