"""The scale of each column, and which columns say too little to be used."""

from typing import NamedTuple

import torch
from torch import Tensor

from .moments import Moments

# A column that varies only between classes should set them well apart, so its variance within them
# is taken as this many times less.
SEPARATION = 10


class Columns(NamedTuple):
    center: Tensor  # (n,), the mean of all rows
    variance: Tensor  # (n,), within the classes; positive, and on the data's own scale
    freedom: float  # the share of the rows that estimating the means leaves; 1 if none is left
    total_variance: Tensor  # (n,), with that between the classes
    constant: Tensor  # (n,), whether it never varies
    lone: Tensor  # (n,), whether one row of many is not zero, which says nothing about a variance
    dead: Tensor  # (n,), whether it is what is left of a unit that training switched off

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
        return cls(center, variance, freedom, total, constant, lone, dead)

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

    def look_like_embeddings(self) -> bool:
        """Whether the columns are many and share their units, as a network's features do."""
        return _share_units(self.total_variance[~self.constant & ~self.lone])

    def likelier_target(self) -> str:
        """Of shrinkage, before any row is scored."""
        return "spherical" if self.look_like_embeddings() else "diagonal"

    def class_means(self, moments: Moments) -> Tensor:
        """A class without rows sits at the centre."""
        return torch.where(moments.weight.unsqueeze(1) > 0, moments.mean, self.center)


def _share_units(variance: Tensor) -> bool:
    return len(variance) >= 32 and bool(variance.quantile(0.95) < 100 * variance.median())


def _dead_units(total: Tensor, between: Tensor, varies: Tensor) -> Tensor:
    """Columns of an embedding that are far fainter than the rest, and no more telling.

    Scaled up, they would make the model hang on values that one step of fine-tuning swamps.
    """
    if not _share_units(total[varies]):
        return torch.zeros_like(varies)
    strength, telling = total / total[varies].median(), between / total
    faint = varies & (strength < 1e-6)
    if faint.sum() > varies.sum() / 10:  # so many are more likely in other units
        faint &= strength < 1e-24
    return faint & ~(telling > telling[varies & ~faint].max())
