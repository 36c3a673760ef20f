"""Cross-fitted distances: each sampled row is scored by Gaussians that were fitted without it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .covariances import Blend, Estimates, Estimator, SingularCovariance
from .moments import Moments
from .sample import Sample, rank_in_class

_MOST_FOLDS = 5


class Distances(NamedTuple):
    q: Tensor  # (C, m), squared Mahalanobis distances of the m held-out rows
    log_det: Tensor  # (C, folds)


class Folds:
    """The sample, dealt into folds. Each fold is held out from the moments of all the data.

    The deal follows the sorted rows, with copies and near copies kept together. So it does not
    depend on their order or units, a weight acts as a repeat, and no twin gives a row away.
    """

    def __init__(
        self, moments: Moments, sample: Sample, estimator: Estimator, intensity: Tensor | None
    ) -> None:
        self._moments, self._estimator, self._intensity = moments, estimator, intensity
        x, labels, weights = _merge_copies(*sample.contents())
        sampled = sample.weights.sum(1)
        # A fold takes about a fifth of a class at most, so much data needs few folds.
        share = (sampled / moments.weight).nan_to_num(0.0).max().item()
        count = min(math.ceil(_MOST_FOLDS * share), _MOST_FOLDS)

        # A common value of discrete data recurs in new data too, so every fold gets a part of it.
        common = (weights >= _MOST_FOLDS) & (weights > sampled[labels] / 50)
        if common.any():
            common &= _is_discrete(x, weights)
        group = torch.where(common, torch.arange(len(x), device="cpu"), _groups(x, labels))
        parts = torch.where(common, count, 1)
        # No fold may take a whole class.
        parts *= common | (group.bincount(weights)[group] < 0.99 * moments.weight[labels])
        by_group = group.argsort(stable=True)
        source = by_group.repeat_interleave(parts[by_group])
        starts = common[source] | (rank_in_class(group[source]) == 0)
        turn = _turns(labels[source][starts], count)[starts.cumsum(0) - 1]

        self.fold_of_row, order = (turn % count).sort(stable=True)
        held_out = source[order]
        deals = held_out.split(self.fold_of_row.bincount().tolist()) if len(source) else ()
        self._folds = [(x[rows], labels[rows], weights[rows] / parts[rows]) for rows in deals]
        self.count, self.labels = len(deals), labels[held_out]
        # Undo the stratification: each class counts as much as it does in the data.
        importance = (weights / parts * (moments.weight / sampled)[labels])[held_out]
        self.weights = importance / importance.sum()
        # How many independent rows were held out
        self.size = float(torch.where(common, weights / parts, 1)[source[starts]].sum())

    def distances(
        self, blends: Sequence[Blend], tick: Callable[[], object]
    ) -> dict[Blend, Distances]:
        """For each blend under which no fold has a singular covariance."""
        n_classes, empty = len(self._moments.weight), self.weights.new_empty
        shapes = (n_classes, len(self.labels)), (n_classes, self.count)
        found = {blend: Distances(*map(empty, shapes)) for blend in blends}
        for fold, (x, labels, weights) in enumerate(self._folds):
            rows = self.fold_of_row == fold
            try:
                rest = self._moments.without(x, labels, weights)
                estimates = Estimates(rest, self._estimator, self._intensity)
            except SingularCovariance:
                return {}
            del rest
            for blend, distances in list(found.items()):
                try:
                    q, log_det = _score(x, estimates, blend)
                    distances.q[:, rows], distances.log_det[:, fold] = q, log_det
                except SingularCovariance:
                    del found[blend]
                tick()
            del estimates
        return found


def _score(x: Tensor, estimates: Estimates, blend: Blend) -> tuple[Tensor, Tensor]:
    chunks = estimates.gaussians(blend, may_tie=True)
    q, log_det = zip(*((g.squared_distances(x), g.log_det) for g in chunks), strict=True)
    return torch.cat(q).clamp(max=1e30), torch.cat(log_det)


def _merge_copies(x: Tensor, labels: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Distinct rows, sorted by label and then by their values, with their total weights."""
    distinct, index = torch.cat([labels.unsqueeze(1), x], 1).unique(dim=0, return_inverse=True)
    return distinct[:, 1:], distinct[:, 0].long(), index.bincount(weights)


def _groups(x: Tensor, labels: Tensor) -> Tensor:
    """For each row, the first of its class that is far nearer than random rows would lie."""
    firsts, start = [], 0
    for rows in x.split(labels.unique_consecutive(return_counts=True)[1].tolist()):
        spread = rows.std(0, correction=0)
        n = max(int((spread > 0).sum()), 1)
        scaled = ((rows - rows[0]) / spread).nan_to_num(0.0).float()
        near = torch.cdist(scaled, scaled) < 0.1 * math.sqrt(n) * len(rows) ** (-1 / n)
        # Beside a gross outlier, all the other rows look alike.
        near &= near.sum(1, keepdim=True) <= max(len(rows) / _MOST_FOLDS, 2)
        firsts.append(start + near.fill_diagonal_(True).byte().argmax(1))
        start += len(rows)
    return torch.cat(firsts)


def _is_discrete(x: Tensor, weights: Tensor) -> Tensor:
    """Whether each row recurs in another class, or all rows lie on a grid that they can fill."""
    _, value, classes = x.unique(dim=0, return_inverse=True, return_counts=True)
    levels = 1 + (x.sort(0).values.diff(dim=0) != 0).sum(0)
    return (classes[value] > 1) | (levels.double().prod() <= weights.sum())


def _turns(labels: Tensor, count: int) -> Tensor:
    """Classes too small to reach every fold take turns, so that no fold thins them all."""
    small = labels.bincount()[labels] < count
    return torch.where(small, small.cumsum(0) - 1, rank_in_class(labels))
