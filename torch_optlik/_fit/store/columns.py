"""The scale of each column, and which columns say too little to be used.

Tables and embeddings need different care. A table's columns may come in different units, so a
column of small values is scaled up. An embedding's columns are a network's neurons. A weak neuron
should stay weak, and one that training has switched off should be left out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .moments import Moments

# A column that varies only between classes should set them well apart, so its variance within them
# is taken to be this many times less than that between them.
SEPARATION = 10
# A column begins to count as in other units when its variance is `_LARGE_UNITS` times the usual
# one, or `_SMALL_UNITS` times less. `_GAP` times less is enough if it lies below a gap of that
# factor in the columns' sorted variances.
_LARGE_UNITS = 10
_SMALL_UNITS = 1e3
_GAP = 4
# A column is faint if its variance is below this share of the median one.
_FAINT = 1e-6
# Faint columns stay in if they hold more than this share of all that tells the classes apart.
_TELLING_SHARE = 0.05
# Data begin to look like an embedding at about this many columns.
_EMBEDDING_WIDTH = 32


class Columns(NamedTuple):
    """What the training rows show about each of the n columns."""

    center: Tensor  # (n,), the mean of all rows
    variance: Tensor  # (n,), within the classes; positive, and on the data's own scale
    freedom: float  # the share of the rows that estimating the means leaves; 1 if none is left
    total_variance: Tensor  # (n,), the sum of those within and between the classes
    constant: Tensor  # (n,), whether it never varies
    nonzero_once: Tensor  # (n,), whether it is zero in all rows but one, which shows no variance
    dead: Tensor  # (n,), whether it is what is left of a neuron that training switched off
    unit_correction: Tensor  # (n,), a factor that brings a column in other units to the usual scale

    @classmethod
    def of(cls, moments: Moments, is_normalised: bool = False) -> "Columns":
        """Describe the columns of the rows that have these moments."""
        if 0 < moments.mean.abs().max() < 1e-100:
            raise ValueError("x must be above 1e-100, or its squares underflow; rescale the data")
        center = moments.weight @ moments.mean / moments.weight.sum()
        within = moments.structure.variances(moments.scatter).sum(0) / moments.weight.sum()
        between = (moments.mean[moments.weight > 0] - center).square().mean(0)
        total = within + between
        # The means of a constant column may still differ by rounding.
        constant = (within == 0) & (between <= (1e-13 * center).square())

        variance = torch.where(within > 0, within, between / SEPARATION).masked_fill(constant, 0)
        # A constant column needs some variance, and takes the largest of the others.
        largest = variance.max() if variance.any() else 1
        variance = torch.where(constant, largest, variance)

        n_rows = moments.size.sum()
        freedom = ((moments.size - 1).clamp(min=0).sum() / n_rows).item() or 1.0
        # Among fewer than 20 rows, a single value that is not zero is nothing unusual.
        nonzero_once = (moments.activity < 1.5) & (n_rows >= 20)
        varies = ~constant & ~nonzero_once
        dead = _dead_neurons(moments, total, varies)
        correction = _unit_correction(moments, total, varies & ~dead)
        if is_normalised:
            # Normalising has already undone small units. It leaves a faint trace in columns of
            # zeros, which must not be scaled up.
            correction.clamp_(max=1)
        return cls(center, variance, freedom, total, constant, nonzero_once, dead, correction)

    def ignored(self, estimator: object = "auto") -> Tensor:
        """Return a mask of the columns that a fit with this covariance estimator leaves out.

        Only the two estimators that shrink leave any out, and never all of them.
        """
        if estimator == "auto":
            ignored = self.constant | self.nonzero_once | self.dead
        elif estimator == "ledoit_wolf":
            ignored = self.constant
        else:
            ignored = torch.zeros_like(self.constant)
        return ignored & ~ignored.all()

    def overwhelming_variance(self) -> float:
        """Return a variance so large that a column which is given it affects no decision.

        It stays within the range of float32 if the data's own variances allow that.
        """
        largest = self.variance.max().item()
        wanted = 1e20 * largest
        least = 1e8 * largest
        float32_limit = 1e37
        return max(min(wanted, float32_limit), least)

    @property
    def embedding_likeness(self) -> float:
        """How much the data look like an embedding, judged by the number of columns in use.

        It rises smoothly from 0 for a table's few columns, through 1/2 at 32, to 1 for an
        embedding's hundreds. The fit uses it to blend what suits tables with what suits embeddings.
        """
        used = max(int((~self.ignored()).sum()), 1)
        return 1 / (1 + (_EMBEDDING_WIDTH / used) ** 2)

    def target_variances(self, target: str) -> Tensor:
        """Return the diagonal (n,) of the matrix that a covariance is shrunk towards.

        The "diagonal" target has each column's own variance. Any other has one variance for all
        the columns, once those in other units have been brought to the usual scale.
        """
        variance = self.variance / self.freedom
        if target == "diagonal":
            return variance
        squares = self.unit_correction.square()
        common = (variance * squares)[~self.ignored()].mean()
        return common / squares


def narrowest(moments: Moments, pooled: Tensor) -> float:
    """Return the least ratio, over the columns, of a typical class's variance to the `pooled` one.

    It is far below 1 if one class spreads so widely that it alone sets the pooled variance.
    """
    own = _class_variances(moments)
    typical = own.where(own > 0, math.nan).nanmedian(0).values
    return (typical / pooled).nan_to_num(1.0).min().item()


def faint_neurons(variances: Tensor) -> Tensor:
    """Return a mask of the few columns of an embedding that are far fainter than the others.

    Variances of NaN do not count. Data with few columns, or with very unequal variances, are taken
    for a table, and have no such columns.
    """
    known = variances[~variances.isnan()]
    if len(known) < _EMBEDDING_WIDTH or known.quantile(0.75) > 30 * known.median():
        return torch.zeros_like(variances, dtype=torch.bool)
    faint = variances < _FAINT * known.median()
    if faint.sum() <= len(known) / 32:
        return faint
    # So many faint columns are in other units, unless they are fainter than any unit makes them.
    return variances < 1e-40 * known.median()


def _unit_correction(moments: Moments, total: Tensor, varies: Tensor) -> Tensor:
    """Return the factor (n,) that brings each column in other units to the usual variance.

    The usual variance is the upper quartile of the `total` ones, among the columns that `varies`
    marks. An ordinary column gets the factor 1.
    """
    if not varies.any():
        return torch.ones_like(total)
    usual = total[varies].quantile(0.75, interpolation="lower")
    times_larger = total / usual

    # A column that is mostly zero is judged by its other values.
    n_rows = moments.size.sum()
    active_rows = moments.activity.minimum(n_rows)
    times_smaller = (usual * active_rows / n_rows / total).where(varies, 1).clamp(min=1)
    # A few values may lie close together by chance. This is Chernoff's bound on that χ² tail.
    surprise = (active_rows - 1) / 2 * (times_smaller.log() + 1 / times_smaller - 1)
    times_smaller = times_smaller.where(surprise > -math.log(1e-6), 1)

    # A network's weak neurons thin out gradually, and should stay weak. Columns in other units lie
    # beyond a gap.
    ordered = times_smaller.sort().values
    follows_a_gap = ordered > _GAP * ordered.roll(1)
    first_beyond_gap = ordered.where(follows_a_gap, math.inf).min()
    limit = torch.where(times_smaller >= first_beyond_gap, _GAP, _SMALL_UNITS)
    return (_part_to_undo(times_smaller, limit) / _part_to_undo(times_larger, _LARGE_UNITS)).sqrt()


def _part_to_undo(ratio: Tensor, limit: Tensor | float) -> Tensor:
    """Return how much of a ratio of variances to correct, without a jump at the limit.

    The result is 1 up to the limit, and rises to the whole ratio at the limit's square.
    """
    tolerated = (limit**2 / ratio).clamp(min=1)
    return (ratio / tolerated).clamp(min=1)


def _dead_neurons(moments: Moments, total: Tensor, varies: Tensor) -> Tensor:
    """Return a mask of the faint neurons that tell next to nothing about the classes.

    Scaled up, they would make the model hang on values that one step of fine-tuning swamps.
    """
    faint = faint_neurons(total.where(varies, math.nan))
    if not faint.any():
        return faint
    # By chance alone, a column's statistic is about χ² with these degrees of freedom. Its mean is
    # then `freedom`, and its variance is twice that.
    freedom = 2 * (moments.size.count_nonzero() - 1)
    evidence = (_likelihood_ratio_statistic(moments) - freedom).where(varies, 0)
    telling = _TELLING_SHARE * evidence.relu().sum()

    # Evidence counts if it is a telling share of all, and lies four deviations beyond chance.
    tells_alone = evidence > telling.maximum(4 * (2 * freedom).sqrt())
    dead = faint & ~tells_alone
    tell_together = evidence[dead].sum() > telling.maximum(4 * (2 * freedom * dead.sum()).sqrt())
    return dead & ~tell_together


def _likelihood_ratio_statistic(moments: Moments) -> Tensor:
    """Return how much the classes differ in each column, by their means or their variances, (n,).

    This is twice the log-likelihood ratio of a Gaussian for each class to one Gaussian for all.
    """
    size = moments.size.unsqueeze(1)
    shares = moments.weight / moments.weight.sum()
    own = _class_variances(moments).nan_to_num(0.0)
    within = moments.structure.group_totals(shares) @ own
    between = shares @ (moments.mean - shares @ moments.mean) ** 2
    overall = within + between
    # A class of a few rows may be narrow by chance, so each gets two rows of the overall variance.
    own = (size * own + 2 * overall) / (size + 2)
    return (size * (overall / own).log()).sum(0)


def _class_variances(moments: Moments) -> Tensor:
    """Return each class's variances (C, n), or the pooled ones (1, n) if the moments are pooled."""
    weight = moments.structure.group_totals(moments.weight)
    return moments.structure.variances(moments.scatter) / weight.unsqueeze(1)
