"""The deal of the kept rows into folds, each of which is scored by a fit without it."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._reading.rows import evenly_thinned
from .._store.training import Training
from . import duplicates as twins

_MOST_FOLDS = 5
_ENOUGH_ROWS, _ENOUGH_IN_A_CLASS = 2000, 20  # held out in all folds together
_MOST_PAIRS = 2**22  # of rows and classes


class Distances(NamedTuple):
    """Of the m held-out rows, fold after fold."""

    q: Tensor  # (C, m), squared Mahalanobis distances
    log_det: Tensor  # (C, folds), up to a constant that all classes share

    @classmethod
    def joined(cls, folds: Iterable[tuple[Tensor, Tensor]]) -> "Distances":
        q, log_det = zip(*folds, strict=True)
        columns = [values.expand(len(q[0])) for values in log_det]
        return cls(torch.cat(q, 1).nan_to_num_(1e30).clamp_(0, 1e30), torch.stack(columns, 1))

    def of_fold(self, index: int, deal: "Folds") -> tuple[Tensor, Tensor]:
        return self.q[:, deal.fold_of_row == index], self.log_det[:, index]


class Fold(NamedTuple):
    training: Training
    held_out: Tensor  # (m, n), float64


def in_dealing_order(training: Training, keys: Tensor) -> tuple[Training, Tensor]:
    """Sort each class along one oblique axis, so that neither order nor units decide the folds."""
    x, labels = training.rows.x, training.rows.labels
    if len(x) == 0:
        return training, keys
    low, high = x.amin(0).double(), x.amax(0).double()
    slopes = torch.arange(2, training.n + 2, dtype=torch.float64).sqrt().sin()
    axis = (slopes / (high - low)).nan_to_num(0.0, 0.0, 0.0)
    order = torch.cat([(block - low) @ axis for block in x.split(1024)]).argsort(stable=True)
    order = order[labels[order].argsort(stable=True)]
    return Training(training.rows.take(order), training.spilled, training.n_classes), keys[order]


class Folds:
    """Which rows each fold holds out. Twins go together, and large data need few folds."""

    def __init__(self, training: Training, keys: Tensor) -> None:
        rows, n_classes = training.rows, training.n_classes
        positions = torch.arange(rows.length)
        common = twins.common_values(rows, keys, training.kept_weight, _MOST_FOLDS)
        leaders = twins.near_copy_leaders(rows)[twins.same_row_leaders(rows, keys)]
        firsts, group = torch.where(common, positions, leaders).unique(return_inverse=True)

        # How many independent rows each kept one stands for
        evidence = torch.where(
            common, rows.weights, rows.weights / group.bincount(rows.weights)[group]
        )
        kept_sizes = rows.totals(evidence, n_classes)
        self.class_sizes = (kept_sizes * training.growth).clamp(min=1)[training.weight > 0]

        self._folds = list(_deal(training, rows.labels[firsts], group, common, kept_sizes))
        index = torch.cat([positions[:0], *(index for index, _ in self._folds)])
        weights = torch.cat([rows.weights[:0], *(weights for _, weights in self._folds)])
        lengths = torch.tensor([len(index) for index, _ in self._folds], dtype=torch.long)
        self.index, self.labels = index, rows.labels[index]
        self.fold_of_row = torch.arange(len(lengths)).repeat_interleave(lengths)
        self.size = float((evidence[index] * weights / rows.weights[index]).sum())
        # Undo the stratification: each class counts as much as it does in the data.
        held = torch.zeros_like(kept_sizes).index_add_(0, self.labels, weights)
        importance = weights * (training.weight / held)[self.labels]
        self.weights = importance / importance.sum() * self.size
        # The share of the data that one fold takes from the fit
        self.share = float(weights.sum() / training.weight.sum()) / max(len(lengths), 1)

    @property
    def has_enough_rows(self) -> bool:
        return self.size > 9.5

    @property
    def can_judge(self) -> bool:
        """Whether enough rows, of more than one class, are held out to choose settings by."""
        return self.has_enough_rows and len(self.labels.unique()) > 1

    def of(self, training: Training) -> list[Fold]:
        """For these rows, or for the same rows with other features."""
        x = training.rows.x
        return [Fold(training.without(i, weights), x[i].double()) for i, weights in self._folds]


def _deal(
    training: Training, group_labels: Tensor, group: Tensor, common: Tensor, sizes: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The positions of the rows in each fold, and how much of their weight it holds out."""
    rows, sizes = training.rows, sizes[sizes > 1.5]
    if len(sizes) == 0:
        return
    turns = min(_MOST_FOLDS, math.ceil(sizes.max().item() - 1e-6))
    enough = max(_ENOUGH_ROWS // len(sizes), _ENOUGH_IN_A_CLASS)
    enough = max(min(enough, _MOST_PAIRS // len(sizes) ** 2), 1)
    small = sizes.quantile(0.1, interpolation="lower").item()
    for turn in range(min(max(round(turns * enough / small), 1), turns)):
        groups = torch.arange(len(group_labels))[turn::turns]
        chosen = torch.zeros_like(group_labels, dtype=torch.bool)
        chosen[groups[evenly_thinned(group_labels[groups], enough)]] = True
        weights = rows.weights * torch.where(common, 1 / turns, chosen[group].double())
        # No fold may take a whole class.
        weights *= (rows.totals(weights, training.n_classes) < 0.99 * training.weight)[rows.labels]
        if len(index := weights.nonzero()[:, 0]):
            yield index, weights[index]
