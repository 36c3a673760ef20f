"""Ledoit and Wolf's shrinkage, on features that are standardised within the class.

A *group* is a class, or all classes if they share their covariance.
"""

import torch
from torch import Tensor

from ..._gaussians.base import Gaussians
from ..._support.numerics import runs
from ..store.columns import Columns
from ..store.fit_rows import FitRows
from ..store.moments import Moments

_BLOCK_ROWS = 1024


def ledoit_wolf_intensity(moments: Moments, rows: FitRows) -> Tensor:
    """Return how far to shrink each group's covariance, from 0 to 1, (G,).

    It is the sampling noise of the correlations, over their squared distance from the target.
    """
    structure = moments.structure
    weight = structure.group_totals(moments.weight)
    size = structure.group_totals(moments.size)
    if not structure.correlates:
        return 1 / size.clamp(min=1)  # It matters only for constant columns.
    variances = structure.variances(moments.scatter) / weight.unsqueeze(1)
    varies = variances > 0
    if (varies & (variances < 1e-140)).any():
        raise ValueError("ledoit_wolf needs deviations above 1e-70; rescale the data")
    precisions = torch.where(varies, 1 / variances, 0)

    # This is the mean of ‖z‖⁴ over each group's standardised residuals z.
    if moments.fourth is None:
        fourth = _kurtosis(moments, rows, precisions) * varies.sum(1) ** 2
    else:
        fourth = torch.einsum("cj,cjk,ck->c", precisions, moments.fourth, precisions) / weight

    intensity = torch.ones_like(weight)
    for g in varies.any(1).nonzero()[:, 0].tolist():
        inverse_deviation = precisions[g].sqrt()
        correlation = moments.scatter[g] / weight[g] * inverse_deviation.outer(inverse_deviation)
        noise = fourth[g] - correlation.square().sum()
        # Two distinct rows show no noise at all, and would stay singular unless shrunk all the way.
        if noise > 1e-10 * fourth[g]:
            correlation.diagonal().sub_(varies[g].double().mean())
            distance_from_target = correlation.square().sum()
            intensity[g] = (noise / size[g] / distance_from_target).clamp(max=1)
    return intensity


def ledoit_wolf_shrunk(
    covariance: Tensor, intensity: Tensor, structure: type[Gaussians], columns: Columns
) -> Tensor:
    """Return one group's covariance, shrunk towards its diagonal.

    A column that is constant in the group takes its scale from the other classes. scikit-learn
    takes 1 there, which depends on the units.
    """
    stack = covariance.unsqueeze(0)
    variances = structure.variances(stack)
    varies = variances > 0
    target = torch.where(varies, variances, columns.variance)
    # Without correlations there is nothing to shrink, and the variances stay.
    if structure.correlates:
        mean_standardised_variance = varies.double().mean()
        target = target * mean_standardised_variance
    return structure.shrink(stack, intensity, target)[0]


def _kurtosis(moments: Moments, rows: FitRows, precisions: Tensor) -> Tensor:
    """Return E‖z‖⁴ / (E‖z‖²)² of the kept rows' standardised residuals z, for each group."""
    kept = rows.rows
    precisions = precisions.expand(rows.n_classes, -1)
    squared_norms = torch.empty_like(kept.weights)
    for c, part in runs(kept.labels):
        blocks = kept.x[part].split(_BLOCK_ROWS)
        squared_norms[part] = torch.cat(
            [(block - moments.mean[c]).square_() @ precisions[c] for block in blocks]
        )
    weights = kept.weights * rows.growth[kept.labels]
    squared_norms.masked_fill_(weights == 0, 0)  # A row that is left out may have overflowed.

    def total(values: Tensor) -> Tensor:
        return moments.structure.group_totals(kept.totals(values, rows.n_classes))

    second = total(weights * squared_norms)
    fourth = total(weights * squared_norms.square())
    return (fourth * total(weights) / second.square()).nan_to_num(1.0)
