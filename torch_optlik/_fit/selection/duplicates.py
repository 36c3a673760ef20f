"""Rows that would give each other away if one were held out and the other fitted."""

import torch
from torch import Tensor

from ..._reading.rows import Rows, evenly_spaced
from ..._support.numerics import runs

_PROBES = 64
_BINS = 25
_MOST_LEADERS = 4096


def near_copy_leaders(rows: Rows) -> Tensor:
    """For each row, the head of its tight cluster within its class, or itself if it has none."""
    leaders = torch.arange(rows.length)
    for _, part in runs(rows.labels):
        if part.stop - part.start >= 4:
            leaders[part] = part.start + _cluster_heads(_standardised(rows.x[part]))
    return leaders


def common_values(rows: Rows, keys: Tensor, class_weight: Tensor, folds: int) -> Tensor:
    """Whether each row is a frequent value of discrete data, which recurs in new data too.

    Data are discrete if the row recurs in another class, or all lie on a grid that they can fill.
    """
    x, labels, weights, *_ = rows
    frequent = (weights >= folds) & (weights > class_weight[labels] / 50)
    if not frequent.any():
        return frequent
    _, value, classes = keys.unique(return_inverse=True, return_counts=True)
    # Each column that varies doubles the grid at least, so a few of them settle it.
    varying = x[:, (x.amax(0) > x.amin(0)).nonzero()[:64, 0]]
    levels = 1 + (varying.sort(0).values.diff(dim=0) != 0).sum(0)
    return frequent & ((classes[value] > 1) | (levels.double().prod() <= weights.sum()))


def interpolated_classes(rows: Rows) -> list[int]:
    """Those in which many rows lie on a line with their two nearest neighbours, as SMOTE's do."""
    found = []
    for c, part in runs(rows.labels):
        if part.stop - part.start < 20:
            continue
        z = _standardised(rows.x[part])
        probes = z[evenly_spaced(len(z), _PROBES // 2)]
        nearest = torch.cdist(probes, z).topk(3, largest=False).indices[:, 1:]
        steps = z[nearest] - probes.unsqueeze(1)
        # Neighbours on a grid line up too, but differ in few columns; a thin class always does.
        oblique = (steps != 0).sum(2).amin(1) >= 3
        strangers = torch.stack([probes.roll(1, 0), probes.roll(2, 0)], 1) - probes.unsqueeze(1)
        if (_in_line(steps) & oblique).double().mean() > 0.25 + _in_line(strangers).double().mean():
            found.append(c)
    return found


def _in_line(steps: Tensor) -> Tensor:
    first, second = torch.nn.functional.normalize(steps.double(), dim=2).unbind(1)
    return (first * second).sum(1).abs() > 1 - 1e-6


def _cluster_heads(z: Tensor) -> Tensor:
    own = torch.arange(len(z))
    # With so few features, clusters arise by chance, and Gaussians could not learn them by heart.
    if z.any(0).sum() < 3 or (reach := _cluster_reach(z)) is None:
        return own
    candidates = evenly_spaced(len(z), _MOST_LEADERS)
    heads = candidates[~(torch.cdist(z[candidates], z[candidates]) < reach).tril_(-1).any(1)]
    nearest = (torch.cdist(block, z[heads]).min(1) for block in z.split(1024))
    distance, head = map(torch.cat, zip(*nearest, strict=True))
    return torch.where(distance < 1.3 * reach, heads[head], own)


def _cluster_reach(z: Tensor) -> float | None:
    """The valley between near copies and other rows, if the histogram of distances has one."""
    probes, others = z[evenly_spaced(len(z), _PROBES)], z[evenly_spaced(len(z), 4 * _MOST_LEADERS)]
    distances = torch.cdist(probes, others)
    some = distances[:, evenly_spaced(len(others), 256)]
    typical = some.kthvalue(some.shape[1] * 3 // 4 + 1, 1).values.median().item()
    if not typical > 0:
        return None
    limit = _BINS * 4 // 5
    near, selves = distances[distances < typical * limit / _BINS], distances.amin(1)
    counts = (near.histc(_BINS, 0, typical) - selves.histc(_BINS, 0, typical))[:limit]
    peak, mode = counts.cummax(0)
    share = (counts.cumsum(0) / len(probes) + 1) / len(others)
    # Larger clusters are the shape of the class, unless they are all but points.
    small = (share < 0.21) | ((mode == 0) & (share < 0.51))
    clear = (counts < peak / 2 - peak.sqrt() + 1) & (peak >= len(probes) / 4)
    valleys = (small & clear & (mode < 0.6 * _BINS)).nonzero()[:, 0]
    if len(valleys) == 0:
        return None
    lowest = valleys[counts[valleys] == counts[valleys].min()]
    return (lowest[len(lowest) // 2].item() + 0.5) * typical / _BINS


def _standardised(x: Tensor) -> Tensor:
    """Without offset or units, in float32, which is enough to compare distances."""
    centred = x - x[evenly_spaced(len(x), _PROBES)].median(0).values
    centred /= centred.abs().mean(0)
    return centred.nan_to_num_(0.0).float()
