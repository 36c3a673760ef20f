"""Class means and covariances of a few rows, pooled and shrunk, with their gradients."""

import math

import torch
from torch import Tensor

from .._support.checks import first_failure
from .base import Gaussians, per_group


def shrunk_moments(
    x: Tensor,
    y: Tensor,
    n_classes: int,
    structure: type[Gaussians],
    pooling: Tensor,
    shrinkage: Tensor,
) -> tuple[Tensor, Tensor]:
    """For rows (..., N, n) with labels (..., N). The classes of all sets are numbered through."""
    batch, n = x.shape[:-2], x.shape[-1]
    n_sets, known = math.prod(batch), y.clamp(0, n_classes - 1)
    first_labels = torch.arange(n_sets, device=x.device).view(*batch, 1) * n_classes
    rows, labels = x.reshape(-1, n), (known + first_labels).flatten()
    ones = torch.ones_like(labels, dtype=torch.int32)  # on MPS, older torch cannot add int64
    counts = ones.new_zeros(n_sets * n_classes).index_add(0, labels, ones).long()
    if (index := first_failure(counts.view(*batch, n_classes) > 0)) is not None:
        where = f" in set {', '.join(map(str, index[:-1]))}" * bool(batch)
        raise ValueError(f"y must hold every class, but class {index[-1]} has no rows{where}")
    labels, order = labels.sort(stable=True)
    rows = rows[order]

    # Measured from a row of the class, repeated rows have exactly no spread.
    anchor = rows.detach()[counts.cumsum(0) - counts.clamp(min=1)]
    sums = torch.zeros_like(anchor).index_add(0, labels, rows - anchor[labels])
    loc = anchor + sums / counts.unsqueeze(1)
    scatter = structure.class_scatters(rows - loc[labels], labels, counts)

    def over_each_set(values: Tensor) -> Tensor:
        """For each group, the total of its set."""
        by_set = values.unflatten(0, (n_sets, -1))
        return by_set.sum(1, keepdim=True).expand_as(by_set).flatten(0, 1)

    freedom = structure.group_totals(counts - 1).to(x.dtype)
    pooled = over_each_set(scatter) / per_group(over_each_set(freedom).clamp(min=1), scatter)
    own = scatter / per_group(freedom.clamp(min=1), scatter)
    own_share = (1 - pooling) * structure.variances(scatter).any(1)
    covariance = torch.lerp(pooled, own, per_group(own_share, own))
    variance = structure.variances(covariance).mean(1).view(n_sets, -1)
    overall = (x - x.mean(-2, keepdim=True)).square().mean((-2, -1)).view(n_sets, 1)
    target = torch.where(variance > 0, variance, overall).view(-1, 1)
    covariance = structure.unstack(structure.shrink(covariance, shrinkage, target))
    loc = torch.where((known == y).all(), loc, math.nan)  # a label that went unchecked
    if not batch:
        return loc, covariance
    return loc.unflatten(0, (*batch, n_classes)), covariance.unflatten(0, (*batch, n_classes))
