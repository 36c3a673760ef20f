"""The units in which the terms see a set, and the limits that keep a loud one from ruling them.

Offsets, artefacts and noise that the channels share can each be far larger than the signal. So the
limits come from medians, and covariances are measured against the spread within the sets.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussians.sets import Sets
from .._reading.rows import Rows
from .._support.checks import check_no_overflow
from .reduction import Reduced

_MARGIN = 5.0  # a limit, over what is typical of the loudest class
_LEAST_LIMIT = 1e-9
_STRONGEST_AXIS = 10.0  # its variance, over that of the median axis
_LEAST_SHARE = 0.1  # of some class's sets, in which a channel must vary to be used


class Scaling(NamedTuple):
    """For standardised sets. A map is a matrix (n, n), or a factor (n,) for each channel."""

    log_limits: Tensor  # (2, n), of each channel's deviation in a set, and of its mean
    head_map: Tensor  # for the head and for means: it gives all rows together a variance of 1
    spread_map: Tensor  # for the rest: the quietest class's sets get a variance of about 1

    @classmethod
    def none(cls, identity: Tensor) -> "Scaling":
        # Finite, so that states can be averaged
        return cls(identity.new_full((2, len(identity)), 1e4), identity.clone(), identity.clone())

    @classmethod
    def of(cls, sets: Reduced, about: Rows, limits: Tensor, mixes: bool) -> "Scaling":
        """Without `mixes`, the channels stay apart."""
        ones = torch.ones_like(limits[0])
        scaling = cls(limits.clamp(min=_LEAST_LIMIT).log(), ones, ones)
        limited, shares = scaling(sets)[0], about.weights / about.weights.sum()
        spread = limited.spread * shares.sqrt()[:, None, None]
        means = (limited.mean - shares @ limited.mean) * shares.sqrt()[:, None]
        head_map = _balancing(outer_sum(spread, mixes) + outer_sum(means, mixes), limits.any(0))
        # A class may be far louder than the rest. It gets no more say in the channels' balance,
        # and the quietest class sets the unit, so that no floor erases it.
        variances = limited.spread.square().sum(1)
        powers = (variances / _median(variances)).nan_to_num(0.0).mean(1)
        within = outer_sum(spread / powers.clamp(min=1).sqrt()[:, None, None], mixes)
        typical = torch.stack([_median(powers[about.labels == c]) for c in about.labels.unique()])
        unit = typical.nan_to_num(1.0).min().clamp(1e-6, 1).sqrt()
        return cls(scaling.log_limits, head_map, _balancing(within, limits[0] > 0) / unit)

    def __call__(self, sets: Reduced) -> tuple[Sets, Reduced]:
        """What the head sees, and what the other terms see. A channel too loud is turned down."""
        excess = loudness(sets.sets) * self.log_limits.neg().exp()
        # If most channels are loud, all go down together, which keeps their ratios.
        ranked = excess.sort(2).values.unsqueeze(3)
        together = ranked[:, :, -1].minimum(_MARGIN * ranked[:, :, (excess.shape[2] - 1) // 2])
        excess = excess.maximum(together).clamp(min=1)
        of_spread, of_mean = excess.unsqueeze(2).unbind(1)
        mean = torch.stack([sets.anchor, sets.shift], 1) / of_mean
        anchor, shift = _mapped(mean, self.head_map).unbind(1)
        spread, bands, course = sets.spread / of_spread, sets.bands, sets.course
        if course.shape[1]:
            bands = _mapped(bands / of_spread.unsqueeze(1), self.spread_map)
            course = _mapped(course / of_spread, self.spread_map)
        return (
            Sets(anchor, shift, _mapped(spread, self.head_map), sets.size),
            Reduced(anchor, shift, _mapped(spread, self.spread_map), sets.size, bands, course),
        )


class Standard(NamedTuple):
    """From the data's units to standardised ones: (x - center) · exp(log gain) in used channels."""

    center: Tensor
    log_gain: Tensor
    limits: Tensor  # (2, n), in the new units. Both are 0 for a channel that is not used.

    @classmethod
    def of(cls, sets: Sets, about: Rows, dtype: torch.dtype) -> "Standard":
        """Rounded to the model's `dtype` at once, so that the rest of the fit allows for it."""
        median = sets.mean.median(0).values
        typical = _typical(loudness(sets._replace(anchor=sets.anchor - median)), about.labels)
        if not typical.any():
            raise ValueError(
                "at least one column must vary in more than a few sets, but the rows are all alike"
            )
        center, size = median.to(dtype).double(), typical.amax(0)
        log_gain = torch.where(size > 0, -size.log(), 0).to(dtype).double()
        check_no_overflow(dtype, center, log_gain.exp().to(dtype))
        # Rounding has moved the centre, and the means with it.
        typical[1] += (median - center).abs() * (size > 0)
        return cls(center, log_gain, _MARGIN * typical * log_gain.exp())

    def __call__(self, sets: Reduced) -> Reduced:
        gain, (anchor, shift, spread, size, bands, course) = self.log_gain.exp(), sets
        gain = gain * self.limits.any(0)
        anchor = anchor - self.center
        return Reduced(
            anchor * gain, shift * gain, spread * gain, size, bands * gain, course * gain
        )


def class_means(values: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    """(N, d) -> (C, d). Every class must have some weight."""
    totals = labels.bincount(weights)
    weighted = values * (weights / totals[labels]).to(values).unsqueeze(1)
    return values.new_zeros(len(totals), values.shape[1]).index_add_(0, labels, weighted)


def outer_sum(rows: Tensor, mixes: bool) -> Tensor:
    """The sum of the outer products of all rows (..., n), or else its diagonal."""
    rows = rows.flatten(0, -2)
    return rows.T @ rows if mixes else rows.square().sum(0)


def loudness(sets: Sets) -> Tensor:
    """(b, 2, n): each channel's deviation in each set, and the size of its mean."""
    return torch.stack([torch.linalg.vector_norm(sets.spread, dim=1), sets.mean.abs()], 1)


def _median(sizes: Tensor) -> Tensor:
    """Over the sets in which they are above 0, or else NaN."""
    return sizes.where(sizes > 0, torch.nan).nanmedian(0).values


def _typical(sizes: Tensor, labels: Tensor) -> Tensor:
    """The largest of the classes' medians over the sets in which a channel varies, if any do."""
    medians = [
        _median(own).where((own > 0).sum(0) >= _LEAST_SHARE * len(own), 0)
        for own in (sizes[labels == label] for label in labels.unique())
    ]
    # What a single set shows may be a glitch, unless there are hardly any others.
    return torch.stack(medians).amax(0) * ((sizes > 0).sum(0) > (len(labels) > 3))


def _balancing(covariance: Tensor, is_used: Tensor) -> Tensor:
    """A map to variances of 1, which also turns down any axes that are far above the others.

    Shrinkage towards a sphere would drown the weak axes beside them. Whitening all axes would do
    harm instead: on wide data, the weakest hold little but noise.
    """
    if covariance.ndim == 1:
        return covariance.rsqrt().where(is_used & (covariance > 0), 1)
    gain = _balancing(covariance.diagonal(), is_used)
    is_live = is_used & (covariance.diagonal() > 0)
    correlation = covariance * (gain * is_live).outer(gain * is_live)
    values, axes = torch.linalg.eigh(correlation)
    most = _STRONGEST_AXIS * values[values >= 1e-10 * values[-1]].median()
    factors = (most / values).sqrt().where(values > most, 1)
    variances = axes.square() @ (values * factors.square())
    return gain.unsqueeze(1) * (axes * factors) @ axes.T * _balancing(variances, is_live)


def _mapped(rows: Tensor, by: Tensor) -> Tensor:
    return rows @ by if by.ndim == 2 else rows * by
