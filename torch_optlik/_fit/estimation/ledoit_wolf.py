"""Ledoit and Wolf's intensity of shrinkage, on standardised features."""

import torch
from torch import Tensor

from ..._support.numerics import runs
from ..store.fit_rows import FitRows
from ..store.moments import Moments


def ledoit_wolf_intensity(moments: Moments, training: FitRows) -> Tensor:
    """Of each class, or of the pooled residuals if the classes share their covariance."""
    structure, n = moments.structure, training.n
    weight, size = map(structure.group_totals, (moments.weight, moments.size))
    if not structure.correlates:
        return 1 / size.clamp(min=1)  # it matters only for constant columns
    variances = structure.variances(moments.scatter) / weight.unsqueeze(1)
    varies = variances > 0
    if (varies & (variances < 1e-140)).any():
        raise ValueError("ledoit_wolf needs deviations above 1e-70; rescale the data")
    precisions = torch.where(varies, 1 / variances, 0)
    if moments.fourth is None:
        fourth = _kurtosis(moments, training, precisions) * varies.sum(1) ** 2
    else:
        fourth = torch.einsum("cj,cjk,ck->c", precisions, moments.fourth, precisions) / weight

    intensity = torch.ones_like(weight)
    for g in varies.any(1).nonzero()[:, 0].tolist():
        root = precisions[g].sqrt()
        correlation = moments.scatter[g] / weight[g] * root.outer(root)
        noise = fourth[g] - correlation.square().sum()
        correlation.diagonal().sub_(varies[g].sum().double() / n)
        # Two distinct rows show no noise at all, and would stay singular.
        if noise > 1e-10 * fourth[g]:
            intensity[g] = (noise / size[g] / correlation.square().sum()).clamp(max=1)
    return intensity


def _kurtosis(moments: Moments, training: FitRows, precisions: Tensor) -> Tensor:
    """E‖z‖⁴ / (E‖z‖²)² of the kept rows' standardised residuals z, for each group."""
    rows, precisions = training.rows, precisions.expand(training.n_classes, -1)
    norms = torch.empty_like(rows.weights)
    for c, part in runs(rows.labels):
        for x, found in zip(rows.x[part].split(1024), norms[part].split(1024), strict=True):
            found.copy_((x - moments.mean[c]).square_() @ precisions[c])
    weights = rows.weights * training.growth[rows.labels]
    norms.masked_fill_(weights == 0, 0)
    sums = torch.stack([rows.totals(weights * norms**k, training.n_classes) for k in range(3)], 1)
    count, second, fourth = moments.structure.group_totals(sums).T
    return (fourth * count / second.square()).nan_to_num(1.0)
