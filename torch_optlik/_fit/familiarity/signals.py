"""How strange a row looks."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.numerics import unit_rows
from ..estimation.discriminants import Discriminants


def signals(
    q: Tensor,
    log_det: Tensor,
    present: Tensor,
    rows: Tensor,
    discriminants: Discriminants,
    linear_logits: Tensor | None,
) -> Tensor:
    """(m, 3), the larger the stranger, from distances and logits (C, m) of the rows (m, n).

    They are the distance to the nearest class, made about normal by a cube root; that distance less
    the one under a single Gaussian of all rows; and how little the top logit stands out.
    """
    absent = ~present.unsqueeze(1)
    log_det = log_det.expand(len(q)).unsqueeze(1)
    distance = q + (log_det - log_det.masked_fill(absent, math.inf).min())
    t, means, between = (
        discriminants.coordinates(rows).T,
        *(part.to(q) for part in discriminants[2:]),
    )
    to_means = torch.addmm(means.square().sum(1, keepdim=True), means, t, alpha=-2)
    relative = to_means.masked_fill(absent, math.inf).amin(0) + between / (1 + between) @ t.square()
    logits = distance / -2 if linear_logits is None else linear_logits
    mean_logit = logits.masked_fill(absent, 0).sum(0) / present.sum()
    flatness = mean_logit - logits.masked_fill(absent, -math.inf).amax(0)
    nearest = distance.masked_fill(absent, math.inf).amin(0)
    return torch.stack([nearest ** (1 / 3), relative, flatness], 1)


def log_lengths(x: Tensor, center: Tensor, used: Tensor, normalize: bool) -> Tensor:
    """(m, 2): from the centre and from 0. The head sees neither if rows are normalised."""
    if not normalize:
        return x.new_zeros(*x.shape[:-1], 2)
    rows = torch.stack([x - center, x], -2) * used
    return (rows * unit_rows(rows)).sum(-1).clamp_min(torch.finfo(x.dtype).tiny).log()


class FixedColumns(NamedTuple):
    """Those that the Gaussians ignore, because they did not vary."""

    fixed: Tensor  # (n,), 1 for such a column
    values: Tensor  # (n,)
    rounding: Tensor  # (), the relative change that does not count

    def allowing_for(self, *dtypes: torch.dtype) -> "FixedColumns":
        """The rounding of these types is no new value."""
        worst = max(torch.finfo(d).eps for d in (torch.float32, *dtypes) if d.is_floating_point)
        return FixedColumns(self.fixed, self.values, self.rounding.clamp_min(worst))

    def differ(self, x: Tensor) -> Tensor:
        """(m, n) -> (m,)."""
        values, rounding = self.values.to(x), self.allowing_for().rounding.to(x)
        return (((x - values).abs() > rounding * values.abs()) & (self.fixed > 0)).any(1)
