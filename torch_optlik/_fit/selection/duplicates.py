"""Rows that would give each other away if one were held out and the other fitted."""

import math

import torch
from torch import Tensor

from ..._reading.rows import Rows, evenly_spaced
from ..._support.numerics import runs

_PROBES = 64  # rows of a class whose neighbours are looked at
_MOST_NEIGHBOURS = 16384  # rows of a class among which those neighbours are sought
_MOST_LEADERS = 4096  # rows of a class that may lead a cluster of near copies
_LEAST_CLASS_SIZE = 4  # A smaller class is not searched for near copies.
# Rows lie close by chance if all their columns tell them apart no better than so many continuous
# ones would. That holds for a few columns, and for a grid of a few categories.
_CROWDED_COLUMNS = 3

# Near copies show as a peak in the histogram of a class's distances, with a valley behind it.
_BINS = 25  # from 0 to the typical distance between two rows
_BINS_FOR_A_VALLEY = 20
_LEAST_PEAK = 0.25  # neighbours in one bin, for each probe
# A larger cluster than this share of its class is part of the class's shape, and no set of copies.
# But if the cluster is all but a point, it may be up to half of the class.
_LARGEST_CLUSTER = 0.21
_LARGEST_POINT = 0.51


def near_copy_leaders(rows: Rows) -> Tensor:
    """Return, for each row, the position of its leader.

    Rows of a class that are near copies of each other form a cluster, and the *leader* is the one
    row that stands for it. A row without near copies leads itself.
    """
    leaders = torch.arange(rows.length)
    if rows.length == 0 or _are_crowded(rows.x):
        return leaders
    for _, part in runs(rows.labels):
        if part.stop - part.start >= _LEAST_CLASS_SIZE:
            leaders[part] = part.start + _leaders_in_class(_standardised(rows.x[part]))
    return leaders


def common_values(rows: Rows, keys: Tensor, class_weight: Tensor, folds: int) -> Tensor:
    """Return whether each row is a frequent value of discrete data, which recurs in new data too.

    Data are discrete if the row recurs in another class, or all lie on a grid that they can fill.
    """
    is_frequent = (rows.weights >= folds) & (rows.weights > class_weight[rows.labels] / 50)
    if not is_frequent.any():
        return is_frequent
    _, key_index, n_classes_with_key = keys.unique(return_inverse=True, return_counts=True)
    recurs_in_another_class = n_classes_with_key[key_index] > 1
    fill_their_grid = _grid_size(rows.x) <= rows.weights.sum()
    return is_frequent & (recurs_in_another_class | fill_their_grid)


def interpolated_classes(rows: Rows) -> list[int]:
    """Return the classes in which many rows lie on a line with their two nearest neighbours.

    The rows that SMOTE oversampling makes do that.
    """
    found = []
    for c, part in runs(rows.labels):
        if part.stop - part.start < 20:
            continue
        z = _standardised(rows.x[part])
        probes = z[evenly_spaced(len(z), _PROBES // 2)]
        nearest = torch.cdist(probes, z).topk(3, largest=False).indices[:, 1:]
        to_neighbours = z[nearest] - probes.unsqueeze(1)
        # Neighbours on a grid line up too, but differ in few columns.
        is_oblique = (to_neighbours != 0).sum(2).amin(1) >= 3
        share_in_line = (_are_in_line(to_neighbours) & is_oblique).double().mean()
        # In a thin class, any three rows line up.
        to_strangers = torch.stack([probes.roll(1, 0), probes.roll(2, 0)], 1) - probes.unsqueeze(1)
        share_by_chance = _are_in_line(to_strangers).double().mean()
        if share_in_line > share_by_chance + 0.25:
            found.append(c)
    return found


def _are_in_line(steps: Tensor) -> Tensor:
    """Return whether each pair of steps (m, 2, n) is parallel."""
    first, second = torch.nn.functional.normalize(steps.double(), dim=2).unbind(1)
    return (first * second).sum(1).abs() > 1 - 1e-6


def _grid_size(x: Tensor) -> float:
    """Return how many different rows the columns' values could make.

    Only the first 64 columns that vary are counted, so a result of 2⁶⁴ or more is a lower bound.
    """
    varies = x.amax(0) > x.amin(0)
    # Each column that varies doubles the grid at least, so a few of them settle it.
    columns = x[:, varies.nonzero()[:64, 0]]
    levels = 1 + (columns.sort(0).values.diff(dim=0) != 0).sum(0)
    return levels.double().prod().item()


def _are_crowded(x: Tensor) -> bool:
    """Return whether the rows have so little room that they lie close together by chance."""
    sample = x[evenly_spaced(len(x), _MOST_LEADERS)]
    return _grid_size(sample) <= len(sample) ** _CROWDED_COLUMNS


def _leaders_in_class(z: Tensor) -> Tensor:
    """Return the position of each row's leader among the standardised rows z of one class."""
    own = torch.arange(len(z))
    reach = _reach_of_copies(z)
    if reach is None:
        return own
    # A row leads if no earlier one is within reach of it.
    candidates = evenly_spaced(len(z), _MOST_LEADERS)
    is_near_an_earlier = (torch.cdist(z[candidates], z[candidates]) < reach).tril_(-1).any(1)
    leaders = candidates[~is_near_an_earlier]
    nearest = [torch.cdist(block, z[leaders]).min(1) for block in z.split(1024)]
    distance = torch.cat([found.values for found in nearest])
    leader = leaders[torch.cat([found.indices for found in nearest])]
    # A leader may lie at the edge of its cluster, so the others get some slack.
    return torch.where(distance < 1.3 * reach, leader, own)


def _reach_of_copies(z: Tensor) -> float | None:
    """Return the distance that parts near copies from other rows, or None if there is no gap."""
    others = z[evenly_spaced(len(z), _MOST_NEIGHBOURS)]
    probes = evenly_spaced(len(others), _PROBES)
    distances = torch.cdist(others[probes], others)
    # The upper quartile is a distance between strangers, even if half the rows are copies of one.
    some = distances[:, evenly_spaced(len(others), 256)]
    typical = some.quantile(0.75, 1, interpolation="higher").median().item()
    if not typical > 0:
        return None
    distances[torch.arange(len(probes)), probes] = math.inf  # A row is not its own neighbour.
    bin_width = typical / _BINS
    counts = distances.histc(_BINS, 0, typical)[:_BINS_FOR_A_VALLEY]

    peak, peak_bin = counts.cummax(0)
    # A valley has under half of the peak's count, by more than chance would explain.
    is_valley = (counts < peak / 2 - peak.sqrt() + 1) & (peak >= _LEAST_PEAK * len(probes))
    cluster_share = (counts.cumsum(0) / len(probes) + 1) / len(others)
    is_small = cluster_share < torch.where(peak_bin == 0, _LARGEST_POINT, _LARGEST_CLUSTER)
    is_close = peak_bin < 0.6 * _BINS
    valleys = (is_valley & is_small & is_close).nonzero()[:, 0]
    if len(valleys) == 0:
        return None
    deepest = valleys[counts[valleys] == counts[valleys].min()]
    return (deepest[len(deepest) // 2].item() + 0.5) * bin_width


def _standardised(x: Tensor) -> Tensor:
    """Return the rows without offset or units, in float32, which is enough to compare distances."""
    centred = x - x[evenly_spaced(len(x), _PROBES)].median(0).values
    centred /= centred.abs().mean(0)
    return centred.nan_to_num_(0.0).float()
