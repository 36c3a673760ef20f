"""The scale of each column, and which columns say too little to be used."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .moments import Moments

# A column that varies only between classes should set them well apart, so its variance within them
# is taken as this many times less.
SEPARATION = 10
# A column begins to count as in other units when its variance is so many times the usual one, or
# so many times less, or lies below a gap of this factor in the columns' variances.
_LARGE_UNITS, _SMALL_UNITS, _GAP = 10, 1e3, 4
_FAINT = 1e-6  # of the median variance
# Of all that the columns tell about the classes, a share that is too much to leave out
_TELLING_SHARE = 0.05


class Columns(NamedTuple):
    center: Tensor  # (n,), the mean of all rows
    variance: Tensor  # (n,), within the classes; positive, and on the data's own scale
    freedom: float  # the share of the rows that estimating the means leaves; 1 if none is left
    total_variance: Tensor  # (n,), with that between the classes
    constant: Tensor  # (n,), whether it never varies
    lone: Tensor  # (n,), whether it is zero in all rows but one, which shows no variance
    dead: Tensor  # (n,), whether it is what is left of a unit that training switched off
    unit_correction: Tensor  # (n,), a factor that brings a column in other units to the usual scale

    @classmethod
    def of(cls, moments: Moments, is_normalised: bool = False) -> "Columns":
        if 0 < moments.mean.abs().max() < 1e-100:
            raise ValueError("x must be above 1e-100, or its squares underflow; rescale the data")
        center = moments.weight @ moments.mean / moments.weight.sum()
        within = moments.structure.variances(moments.scatter).sum(0) / moments.weight.sum()
        between = (moments.mean[moments.weight > 0] - center).square().mean(0)
        constant = (within == 0) & (between <= (1e-13 * center).square())
        variance = torch.where(within > 0, within, between / SEPARATION) * ~constant
        variance = torch.where(constant, variance.max() if variance.any() else 1, variance)
        lone = (moments.activity < 1.5) & (moments.size.sum() >= 20)
        freedom = ((moments.size - 1).clamp(min=0).sum() / moments.size.sum()).item() or 1.0
        total = within + between
        dead = _dead_units(moments, total, ~constant & ~lone)
        correction = _unit_correction(moments, total, ~constant & ~lone & ~dead)
        if is_normalised:  # which undid small units, and left a faint trace in columns of zeros
            correction.clamp_(max=1)
        return cls(center, variance, freedom, total, constant, lone, dead, correction)

    def ignored(self, estimator: object = "auto") -> Tensor:
        """Only the two shrinking estimators leave columns out, and never all of them."""
        ignored = self.constant & (estimator in ("auto", "ledoit_wolf"))
        ignored = ignored | ((self.lone | self.dead) & (estimator == "auto"))
        return ignored & ~ignored.all()

    def overwhelming_variance(self) -> float:
        """Enough to take a column out of every decision, and within float32 if the data allow."""
        largest = self.variance.max().item()
        wanted, float32_limit, least = 1e20 * largest, 1e37, 1e8 * largest
        return max(min(wanted, float32_limit), least)

    @property
    def breadth(self) -> float:
        """From 0 for a table's few columns, through 1/2 at 32, to 1 for an embedding's hundreds."""
        return 1 / (1 + (32 / max(int((~self.ignored()).sum()), 1)) ** 2)

    def target_variances(self, target: str) -> Tensor:
        """(n,), of the diagonal matrix that a covariance is shrunk towards."""
        variance = self.variance / self.freedom
        if target == "diagonal":
            return variance
        squares = self.unit_correction.square()
        return (variance * squares)[~self.ignored()].mean() / squares


def _unit_correction(moments: Moments, total: Tensor, varies: Tensor) -> Tensor:
    """It brings the variance of a column in other units to the columns' upper quartile."""
    if not varies.any():
        return torch.ones_like(total)

    def excess(ratio: Tensor, limit: Tensor | float) -> Tensor:
        """1 up to the limit, and the whole ratio from its square on."""
        return (ratio / (limit**2 / ratio).clamp(min=1)).clamp(min=1)

    usual = total[varies].quantile(0.75, interpolation="lower")
    # A column that is mostly zero goes by its other values.
    rows = moments.activity.minimum(moments.size.sum())
    smaller = (usual * rows / moments.size.sum() / total).where(varies, 1).clamp(min=1)
    # A few values may lie close together by chance. This is Chernoff's bound on that χ² tail.
    smaller = smaller.where((rows - 1) / 2 * (smaller.log() + 1 / smaller - 1) > -math.log(1e-6), 1)
    # A network's weak units thin out gradually and should stay weak. Other units lie beyond a gap.
    ordered = smaller.sort().values
    gap = ordered.where(ordered > _GAP * ordered.roll(1), math.inf).min()
    limit = torch.where(smaller >= gap, _GAP, _SMALL_UNITS)
    return (excess(smaller, limit) / excess(total / usual, _LARGE_UNITS)).sqrt()


def narrowest(moments: Moments, pooled: Tensor) -> float:
    """Over the columns, the least ratio of a typical class's variance to the `pooled` one."""
    own = _class_variances(moments)
    typical = own.where(own > 0, math.nan).nanmedian(0).values
    return (typical / pooled).nan_to_num(1.0).min().item()


def faint_units(variances: Tensor) -> Tensor:
    """A mask of the odd column that is far fainter than an embedding's others, NaNs aside."""
    known = variances[~variances.isnan()]
    if len(known) < 32 or known.quantile(0.75) > 30 * known.median():
        return torch.zeros_like(variances, dtype=torch.bool)
    faint = variances < _FAINT * known.median()
    # More of them are in other units, unless they are fainter than any unit would make them.
    return faint if faint.sum() <= len(known) / 32 else variances < 1e-40 * known.median()


def _dead_units(moments: Moments, total: Tensor, varies: Tensor) -> Tensor:
    """The faint units that tell next to nothing about the classes, by their means or spreads.

    Scaled up, they would make the model hang on values that one step of fine-tuning swamps.
    """
    if not (faint := faint_units(total.where(varies, math.nan))).any():
        return faint
    # Twice the log-likelihood ratio of a Gaussian for each class to one for all is about χ².
    size, structure = moments.size.unsqueeze(1), moments.structure
    own = _class_variances(moments).nan_to_num(0.0)
    shares = moments.weight / moments.weight.sum()
    overall = (
        structure.group_totals(shares) @ own + shares @ (moments.mean - shares @ moments.mean) ** 2
    )
    own = (size * own + 2 * overall) / (size + 2)  # a class of a few rows may be narrow by chance
    freedom = 2 * (moments.size.count_nonzero() - 1)
    evidence = ((size * (overall / own).log()).sum(0) - freedom).where(varies, 0)
    least = _TELLING_SHARE * evidence.relu().sum()
    faint &= ~(evidence > least.maximum(4 * (2 * freedom).sqrt()))
    return faint & ~(evidence[faint].sum() > least.maximum(4 * (2 * freedom * faint.sum()).sqrt()))


def _class_variances(moments: Moments) -> Tensor:
    """(C, n), or (1, n) if the moments are pooled."""
    weight = moments.structure.group_totals(moments.weight)
    return moments.structure.variances(moments.scatter) / weight.unsqueeze(1)
