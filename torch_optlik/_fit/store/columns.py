"""The scale of each column, and which columns say too little to be used."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .moments import Moments

# A column that varies only between classes should set them well apart, so its variance within them
# is taken as this many times less.
SEPARATION = 10
# A variance this many times the columns' upper quartile begins to be taken for other units.
_OTHER_UNITS = 10


class Columns(NamedTuple):
    center: Tensor  # (n,), the mean of all rows
    variance: Tensor  # (n,), within the classes; positive, and on the data's own scale
    freedom: float  # the share of the rows that estimating the means leaves; 1 if none is left
    total_variance: Tensor  # (n,), with that between the classes
    constant: Tensor  # (n,), whether it never varies
    lone: Tensor  # (n,), whether one row of many is not zero, which says nothing about a variance
    dead: Tensor  # (n,), whether it is what is left of a unit that training switched off
    taming: Tensor  # (n,), below 1 for a column in far larger units than most: it undoes them

    @classmethod
    def of(cls, moments: Moments) -> "Columns":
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
        dead = _dead_units(total, between, ~constant & ~lone)
        taming = _taming(total, ~constant & ~lone & ~dead)
        return cls(center, variance, freedom, total, constant, lone, dead, taming)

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
        return (variance * self.taming.square())[~self.ignored()].mean() / self.taming.square()


def _taming(total: Tensor, varies: Tensor) -> Tensor:
    """A column's ratio r to the others stays up to a limit L, and then falls as L² / r to 1."""
    if not varies.any():
        return torch.ones_like(total)
    ratio = (total / total[varies].quantile(0.75, interpolation="lower")).clamp(min=1)
    return ((_OTHER_UNITS**2 / ratio).clamp(min=1) / ratio).clamp(max=1).sqrt()


def narrowest(moments: Moments, pooled: Tensor) -> float:
    """Over the columns, the least ratio of a typical class's variance to the `pooled` one."""
    structure = moments.structure
    own = structure.variances(moments.scatter) / structure.group_totals(moments.weight).unsqueeze(1)
    typical = own.where(own > 0, math.nan).nanmedian(0).values
    return (typical / pooled).nan_to_num(1.0).min().item()


def _dead_units(total: Tensor, between: Tensor, varies: Tensor) -> Tensor:
    """Columns of an embedding that are far fainter than the rest, and no more telling.

    Scaled up, they would make the model hang on values that one step of fine-tuning swamps.
    """
    others = total[varies]
    if len(others) < 32 or others.quantile(0.75) > 30 * others.median():
        return torch.zeros_like(varies)
    strength, telling = total / total[varies].median(), between / total
    faint = varies & (strength < 1e-6)
    if faint.sum() > varies.sum() / 10:  # so many are more likely in other units
        faint &= strength < 1e-24
    return faint & ~(telling > telling[varies & ~faint].max())
