"""Dealing the kept rows into folds, with groups and duplicates together."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._reading.rows import Rows, evenly_thinned, rank_in_class
from ..._support.numerics import oblique_axis
from ..store.fit_rows import FitRows
from . import duplicates

_MOST_FOLDS = 5
_ENOUGH_ROWS, _ENOUGH_IN_A_CLASS = 2000, 20  # held out in all folds together
_COSTLY_FEATURES = 256  # with more, a further fold is not worth its cost once half are held out
_MOST_PAIRS = 2**22  # of rows and classes
_MANY_GROUPS = 200  # with fewer, each is held out once, however many rows they have


class Fold(NamedTuple):
    training: FitRows
    held_out: Rows  # whose `copies` say how many independent rows each stands for


class Units(NamedTuple):
    """Groups or duplicates: kept rows that would leak into each other's folds if parted."""

    of_row: Tensor  # (N,), numbered in the order of the rows
    first_rows: Tensor
    common: Tensor  # (N,): a frequent discrete value, of which each fold takes a share
    evidence: Tensor  # (N,), how many independent rows each stands for

    @classmethod
    def of(cls, training: FitRows, keys: Tensor, grouped: Tensor) -> "Units":
        """The rows in the mask `grouped` go by their groups, and the others by their duplicates."""
        rows, positions = training.rows, torch.arange(training.rows.length)
        common, leaders = ~grouped, positions
        if not grouped.all():
            common = common & duplicates.common_values(
                rows, keys, training.kept_weight, _MOST_FOLDS
            )
            leaders = duplicates.near_copy_leaders(rows)[duplicates.heaviest_alike(rows, keys)]
        leaders = torch.where(grouped, duplicates.heaviest_alike(rows, rows.groups), leaders)
        first_rows, unit = torch.where(common, positions, leaders).unique(return_inverse=True)
        # Duplicates count once. A group's k rows of one class count as √k: more than one, but
        # fewer than if they had nothing in common.
        cell = (unit * training.n_classes + rows.labels).unique(return_inverse=True)[1]
        in_group = cell.bincount(rows.copies).sqrt()[cell] / cell.bincount(rows.weights)[cell]
        share = torch.where(grouped, in_group, 1 / unit.bincount(rows.weights)[unit])
        return cls(unit, first_rows, common, rows.weights * torch.where(common, 1, share))

    def class_sizes(self, training: FitRows) -> Tensor:
        """(C,), in independent rows. Those that were summed count as the kept ones do."""
        sizes = training.rows.totals(self.evidence, training.n_classes) * training.growth
        if training.summed is not None:
            sizes = sizes.where(training.kept_weight > 0, training.summed.rows)
        return sizes.clamp(min=1)


def make_folds(
    training: FitRows, units: Units, by_groups: bool, all_folds: bool
) -> tuple[FitRows, list[Fold]]:
    """The whole, and the folds. Without `all_folds`, large data get only as many as they need."""
    # The sums hold rows of every group, so then a fold's fit does without them.
    source = training.kept_alone("groups") if by_groups and training.summed else training
    rows, dealt = source.rows, list(_deal(source, units, by_groups, all_folds))
    whole, *subsets = source.with_subsets([removed for removed, _ in dealt])
    folds = []
    for subset, (removed, scored) in zip(subsets, dealt, strict=True):
        held_out = rows._replace(weights=removed, copies=units.evidence * removed / rows.weights)
        folds.append(Fold(subset, held_out.take(scored)))
    return whole if source is training else training, folds


def validation_fold(training: FitRows, validation: Rows) -> Fold:
    """Thinned to what a search can afford, with each class's weight as it was."""
    n_classes = training.n_classes
    most = min(_MOST_PAIRS // n_classes, 10 * _ENOUGH_ROWS)
    if validation.length <= most:
        return Fold(training, validation)
    rows = validation.where(evenly_thinned(validation.labels, max(most // n_classes, 1)))
    growth = validation.totals(validation.weights, n_classes) / rows.totals(rows.weights, n_classes)
    return Fold(training, rows._replace(weights=rows.weights * growth[rows.labels]))


def in_dealing_order(training: FitRows, keys: Tensor) -> tuple[FitRows, Tensor]:
    """Sort each class along one oblique axis, so that neither order nor units decide the folds."""
    x, labels = training.rows.x, training.rows.labels
    if len(x) == 0:
        return training, keys
    low, high = x.amin(0).double(), x.amax(0).double()
    axis = (oblique_axis(training.n) / (high - low)).nan_to_num(0.0, 0.0, 0.0)
    order = torch.cat([(block - low) @ axis for block in x.split(1024)]).argsort(stable=True)
    order = order[labels[order].argsort(stable=True)]
    return training.with_rows(training.rows.take(order)), keys[order]


def _deal(
    training: FitRows, units: Units, by_groups: bool, all_folds: bool
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each fold, how much of each row's weight it takes out, and which rows it scores."""
    rows, unit_labels = training.rows, training.rows.labels[units.first_rows]
    sizes = rows.totals(rows.copies if by_groups else units.evidence, training.n_classes)
    sizes = sizes[sizes > 1.5]
    if len(sizes) == 0:
        return
    turns = min(_MOST_FOLDS, math.ceil(sizes.max().item() - 1e-6))
    most = max(_ENOUGH_ROWS // len(sizes), _ENOUGH_IN_A_CLASS)
    most = max(min(most, _MOST_PAIRS // len(sizes) ** 2), 1)
    enough = most / 2 if training.n > _COSTLY_FEATURES else most
    needed = torch.minimum(sizes, turns * enough / sizes).quantile(0.9, interpolation="higher")
    count = turns if all_folds else min(max(round(needed.item()), 1), turns)
    if by_groups:  # a group may span classes, and counts as one test however large it is
        turn_of_unit = torch.arange(len(unit_labels)) % turns
        count = turns if len(unit_labels) < _MANY_GROUPS else count
    else:  # every class starts at the first fold, so that equal classes stay equal in each
        turn_of_unit = rank_in_class(unit_labels) % turns
    for turn in range(count):
        chosen = turn_of_unit == turn
        chosen[chosen.clone()] = evenly_thinned(unit_labels[chosen], most)
        removed = rows.weights * torch.where(units.common, 1 / turns, chosen[units.of_row].double())
        # No fold may take a whole class.
        removed *= (rows.totals(removed, training.n_classes) < 0.99 * training.weight)[rows.labels]
        if len(index := removed.nonzero()[:, 0]):
            yield removed, index[evenly_thinned(rows.labels[index], most)]
