"""Dealing samples into folds, with groups and duplicates together.

Samples come as `Rows` that are sorted by label. A set stands as one row that describes it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._reading.groups import NO_GROUP
from .._reading.rows import Rows, evenly_thinned, rank_in_class
from .._support.numerics import oblique_axis

MOST_FOLDS = 5
LEAST_ROWS = 9.5  # ten independent held-out rows, less a margin for rounding
ENOUGH_ROWS, _ENOUGH_IN_A_CLASS = 2000, 20  # held out in all folds together
MOST_PAIRS = 2**22  # of rows and classes
_MANY_GROUPS = 200  # with fewer, each is held out once, however many rows they have
_TOO_FEW_GROUPS = (
    "{1} class has {0} of two groups, so {0} are held out whatever their group. The model may "
    "be too sure of itself on new groups."
)


class EffectiveSamples(NamedTuple):
    """Groups or duplicates: rows that would leak into each other's folds if parted."""

    of_row: Tensor  # (N,), numbered in the order of the rows
    first_rows: Tensor
    common: Tensor  # (N,): a frequent discrete value, of which each fold takes a share
    evidence: Tensor  # (N,), how many independent rows each stands for
    by_groups: bool

    @classmethod
    def of(
        cls, rows: Rows, grouped: Tensor, originals: Tensor, common: Tensor
    ) -> "EffectiveSamples":
        """Rows in the mask `grouped` go by their groups, and the others by their `originals`."""
        leaders = torch.where(grouped, heaviest_alike(rows, rows.groups), originals)
        leaders = torch.where(common, torch.arange(rows.length), leaders)
        first_rows, unit = leaders.unique(return_inverse=True)
        # Duplicates count once. A group's k rows of one class count as √k: more than one, but
        # fewer than if they had nothing in common.
        cell = (rows.labels * rows.length + unit).unique(return_inverse=True)[1]
        in_group = cell.bincount(rows.copies).sqrt()[cell] / cell.bincount(rows.weights)[cell]
        share = torch.where(grouped, in_group, 1 / unit.bincount(rows.weights)[unit])
        evidence = rows.weights * torch.where(common, 1, share)
        return cls(unit, first_rows, common, evidence, bool(grouped.any()))


class Fold(NamedTuple):
    """One fold's share of the rows."""

    removed: Tensor  # (N,), how much of each row's weight it takes out
    scored: Tensor  # the positions of the rows that it scores
    held_out: Rows  # those rows, whose `copies` say how many independent rows each stands for


def heaviest_alike(rows: Rows, keys: Tensor) -> Tensor:
    """For each row, the heaviest one with the same key: soft labels put one row in many classes."""
    _, value = keys.unique(return_inverse=True)
    order = rows.weights.argsort(stable=True, descending=True)
    first = torch.full_like(order, len(order)).scatter_reduce_(
        0, value[order], torch.arange(len(order)), "amin"
    )
    return order[first[value]]


def splitting_order(rows: Rows) -> Tensor:
    """Sort each class along one oblique axis, so that neither order nor units decide the folds."""
    x, labels = rows.x, rows.labels
    low, high = x.amin(0).double(), x.amax(0).double()
    axis = (oblique_axis(x.shape[1]) / (high - low)).nan_to_num(0.0, 0.0, 0.0)
    order = torch.cat([(block - low) @ axis for block in x.split(1024)]).argsort(stable=True)
    return order[labels[order].argsort(stable=True)]


def grouped_rows(rows: Rows, noun: str, least_classes: int = 1) -> tuple[Tensor, list[str]]:
    """A mask of the rows that go by groups: none, and a warning, if too few classes have two."""
    grouped = rows.groups != NO_GROUP
    count = len(rows.labels[1:][(rows.groups.diff() != 0) & (rows.labels.diff() == 0)].unique())
    if grouped.any() and count < least_classes:
        return torch.zeros_like(grouped), [
            _TOO_FEW_GROUPS.format(noun, "just one" if count else "no")
        ]
    return grouped, []


def split(
    rows: Rows,
    units: EffectiveSamples,
    class_weight: Tensor,
    all_folds: bool = False,
    is_costly: bool = False,
) -> Iterator[Fold]:
    """Without `all_folds`, large data get as many as they need, or half if a fit is costly."""
    unit_labels, n_classes = rows.labels[units.first_rows], len(class_weight)
    sizes = rows.totals(rows.copies if units.by_groups else units.evidence, n_classes)
    sizes = sizes[sizes > 1.5]
    if len(sizes) == 0:
        return
    turns = min(MOST_FOLDS, math.ceil(sizes.max().item() - 1e-6))
    most = max(ENOUGH_ROWS // len(sizes), _ENOUGH_IN_A_CLASS)
    most = max(min(most, MOST_PAIRS // len(sizes) ** 2), 1)
    enough = most / 2 if is_costly else most
    needed = torch.minimum(sizes, turns * enough / sizes).quantile(0.9, interpolation="higher")
    count = turns if all_folds else min(max(round(needed.item()), 1), turns)
    if units.by_groups:  # a group may span classes, and counts as one test however large it is
        turn_of_unit = torch.arange(len(unit_labels)) % turns
        count = turns if len(unit_labels) < _MANY_GROUPS else count
    else:  # every class starts at the first fold, so that equal classes stay equal in each
        turn_of_unit = rank_in_class(unit_labels) % turns
    for turn in range(count):
        chosen = turn_of_unit == turn
        chosen[chosen.clone()] = evenly_thinned(unit_labels[chosen], most)
        removed = rows.weights * torch.where(units.common, 1 / turns, chosen[units.of_row].double())
        # No fold may take a whole class.
        removed *= (rows.totals(removed, n_classes) < 0.99 * class_weight)[rows.labels]
        if len(index := removed.nonzero()[:, 0]):
            scored = index[evenly_thinned(rows.labels[index], most)]
            taken = rows._replace(weights=removed, copies=units.evidence * removed / rows.weights)
            yield Fold(removed, scored, taken.take(scored))


def labels_and_weights(held_out: Sequence[Rows], priors: Tensor | None) -> tuple[Tensor, Tensor]:
    """Of all folds' rows. The classes count by any `priors`, and all as their effective number."""
    rows = Rows.joined([Rows.empty(1), *(part._replace(x=part.x[:, :1]) for part in held_out)])
    weights = rows.weights
    if priors is not None:
        weights = weights * (priors / rows.totals(weights, len(priors)))[rows.labels]
    effective = weights.sum() / (weights.square() / rows.copies).sum()
    return rows.labels, (weights * effective).nan_to_num(0.0)


def can_weigh(labels: Tensor, weights: Tensor, total: float) -> bool:
    """Whether held-out rows can weigh a logit's terms: ten, or a quarter of a small `total`."""
    is_enough = weights.sum().item() > min(LEAST_ROWS, total / 4)
    return is_enough and len(labels[weights > 0].unique()) > 1


def check_one_way_to_hold_out(groups: object, validation: object) -> None:
    if groups is not None and validation is not None:
        raise ValueError("groups and validation each say which rows are held out; give only one")
