"""The signals that say how strange a row looks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.numerics import unit_rows
from ..estimation.discriminants import Discriminants


def signals(
    squared_distances: Tensor,
    log_det: Tensor,
    present: Tensor,
    rows: Tensor,
    discriminants: Discriminants,
    linear_logits: Tensor | None,
) -> Tensor:
    """Return three signals (m, 3) for the rows (m, n). The larger each is, the stranger the row.

    The first is the distance to the nearest class, made about normal by a cube root. The second is
    that distance less the one under a single Gaussian of all rows. The third is how little the top
    logit stands out. Distances and logits come as (C, m), and only `present` classes count.
    """
    absent = ~present.unsqueeze(1)
    log_det = log_det.expand(len(squared_distances)).unsqueeze(1)
    distances = squared_distances + (log_det - log_det.masked_fill(absent, math.inf).min())
    nearest = distances.masked_fill(absent, math.inf).amin(0)

    # The two distances differ only in the discriminant coordinates t. There they are ‖t - mean‖²
    # and Σ t² / (1 + between).
    coordinates = discriminants.coordinates(rows).T
    means = discriminants.means.to(distances)
    between = discriminants.between.to(distances)
    to_means = torch.addmm(means.square().sum(1, keepdim=True), means, coordinates, alpha=-2)
    relative = to_means.masked_fill(absent, math.inf).amin(0)
    relative = relative + between / (1 + between) @ coordinates.square()

    logits = distances / -2 if linear_logits is None else linear_logits
    mean_logit = logits.masked_fill(absent, 0).sum(0) / present.sum()
    flatness = mean_logit - logits.masked_fill(absent, -math.inf).amax(0)
    return torch.stack([nearest ** (1 / 3), relative, flatness], 1)


def log_lengths(x: Tensor, center: Tensor, used: Tensor, normalize: bool) -> Tensor:
    """Return each row's log distance from the centre and from 0, (..., 2), over the used columns.

    `used` (n,) has a factor for each column. Normalising hides both lengths from the head, which is
    why they are measured. Without `normalize` they would add nothing, and are returned as zeros.
    """
    if not normalize:
        return x.new_zeros(*x.shape[:-1], 2)
    rows = torch.stack([x - center, x], -2) * used
    lengths = (rows * unit_rows(rows)).sum(-1)  # A sum of squares could overflow.
    return lengths.clamp_min(torch.finfo(x.dtype).tiny).log()


class FixedColumns(NamedTuple):
    """The columns that the Gaussians ignore because they did not vary. A new value is strange."""

    fixed: Tensor  # (n,), 1 for such a column
    values: Tensor  # (n,)
    rounding: Tensor  # (), the relative change that does not count

    def allowing_for(self, *dtypes: torch.dtype) -> "FixedColumns":
        """Return a copy for which rounding to these types, or to float32, is no new value."""
        worst = max(torch.finfo(d).eps for d in (torch.float32, *dtypes) if d.is_floating_point)
        return FixedColumns(self.fixed, self.values, self.rounding.clamp_min(worst))

    def differ(self, x: Tensor) -> Tensor:
        """Return whether each of the rows (m, n) has a new value in a fixed column."""
        values = self.values.to(x)
        tolerance = self.allowing_for().rounding.to(x) * values.abs()
        return (((x - values).abs() > tolerance) & (self.fixed > 0)).any(1)
