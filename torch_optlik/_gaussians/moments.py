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
    """Return the means and covariances of `functional.class_moments`.

    `x` (..., N, n) is a batch of sets with the labels `y` (..., N). The classes of all sets are
    numbered through, so that one pass serves them all.
    """
    batch = x.shape[:-2]
    n_sets = math.prod(batch)
    in_range = y.clamp(0, n_classes - 1)
    first_labels = torch.arange(n_sets, device=x.device).view(*batch, 1) * n_classes
    labels = (in_range + first_labels).flatten()
    counts = _checked_counts(labels, batch, n_classes)
    labels, order = labels.sort(stable=True)
    rows = x.reshape(-1, x.shape[-1])[order]

    loc = _class_means(rows, labels, counts)
    scatter = structure.class_scatters(rows - loc[labels], labels, counts)
    covariance = _pooled(structure, scatter, counts, n_sets, pooling)

    # Each covariance shrinks towards its mean variance, or if it has none, towards its set's.
    variance = structure.variances(covariance).mean(1).view(n_sets, -1)
    total_variance = (x - x.mean(-2, keepdim=True)).square().mean((-2, -1)).view(n_sets, 1)
    target = torch.where(variance > 0, variance, total_variance).view(-1, 1)
    covariance = structure.unstack(structure.shrink(covariance, shrinkage, target))

    # In a graph the labels went unchecked, so one that is out of range gives NaN.
    loc = torch.where((in_range == y).all(), loc, math.nan)
    if not batch:
        return loc, covariance
    return loc.unflatten(0, (*batch, n_classes)), covariance.unflatten(0, (*batch, n_classes))


def _checked_counts(labels: Tensor, batch: torch.Size, n_classes: int) -> Tensor:
    """Return the number of rows in each class of each set, or raise if a class has none."""
    ones = torch.ones_like(labels, dtype=torch.int32)  # On MPS, older torch cannot add int64.
    counts = ones.new_zeros(math.prod(batch) * n_classes).index_add(0, labels, ones).long()
    index = first_failure(counts.view(*batch, n_classes) > 0)
    if index is not None:
        message = f"y must hold every class, but class {index[-1]} has no rows"
        if batch:
            message += f" in set {', '.join(map(str, index[:-1]))}"
        raise ValueError(message)
    return counts


def _class_means(rows: Tensor, labels: Tensor, counts: Tensor) -> Tensor:
    """Return the mean of each class, for rows that are sorted by their labels."""
    # Measured from the class's first row, repeated rows have exactly no variance.
    first_rows = rows.detach()[counts.cumsum(0) - counts.clamp(min=1)]
    sums = torch.zeros_like(first_rows).index_add(0, labels, rows - first_rows[labels])
    return first_rows + sums / counts.unsqueeze(1)


def _pooled(
    structure: type[Gaussians], scatter: Tensor, counts: Tensor, n_sets: int, pooling: Tensor
) -> Tensor:
    """Return each group's sample covariance, moved towards the pooled one of its set."""

    def total_of_set(values: Tensor) -> Tensor:
        by_set = values.unflatten(0, (n_sets, -1))
        return by_set.sum(1, keepdim=True).expand_as(by_set).flatten(0, 1)

    freedom = structure.group_totals(counts - 1).to(scatter.dtype)
    pooled = total_of_set(scatter) / per_group(total_of_set(freedom).clamp(min=1), scatter)
    own = scatter / per_group(freedom.clamp(min=1), scatter)
    # A class whose rows do not vary takes the pooled covariance alone.
    own_share = torch.where(structure.variances(scatter).any(1), 1 - pooling, 0)
    return torch.lerp(pooled, own, per_group(own_share, own))
