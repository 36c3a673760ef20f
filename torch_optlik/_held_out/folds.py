"""Splitting samples into folds, with groups and duplicates together.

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
ENOUGH_ROWS = 2000  # Once the folds together hold out about so many rows, no more are made.
MOST_PAIRS = 2**22  # This bounds held-out rows × classes, which is the number of their logits.
_ENOUGH_IN_A_CLASS = 20
_MANY_GROUPS = 200  # With fewer, each is held out once, however many rows they have.
_TOO_FEW_GROUPS = (
    "{how_many} class has {noun} of two groups, so {noun} are held out whatever their group. The "
    "model may be too sure of itself on new groups."
)


class EffectiveSamples(NamedTuple):
    """The independent samples among the rows.

    Each is a group, or a row with its copies: rows that would give each other away if one were
    held out and another fitted.
    """

    of_row: Tensor  # (N,), the sample that each row belongs to, numbered in the order of the rows
    first_rows: Tensor  # for each sample, the position of the row that leads it
    common: Tensor  # (N,): a frequent discrete value, of which each fold takes a share
    evidence: Tensor  # (N,), how many independent rows each row stands for
    by_groups: bool

    @classmethod
    def of(
        cls, rows: Rows, grouped: Tensor, originals: Tensor, common: Tensor
    ) -> "EffectiveSamples":
        """Join the rows in the mask `grouped` by their groups, and the others by `originals`.

        `originals` has the position of the row that each is a copy of. Rows in the mask `common`
        stay apart, since their copies are independent events.
        """
        leaders = torch.where(grouped, heaviest_alike(rows, rows.groups), originals)
        leaders = torch.where(common, torch.arange(rows.length), leaders)
        first_rows, sample = leaders.unique(return_inverse=True)

        # Copies count once. A group's k rows of one class count as √k: more than one, but fewer
        # than if they had nothing in common.
        share_among_copies = 1 / sample.bincount(rows.weights)[sample]
        _, cell = (rows.labels * rows.length + sample).unique(return_inverse=True)
        share_in_group = cell.bincount(rows.copies).sqrt()[cell] / cell.bincount(rows.weights)[cell]
        share = torch.where(grouped, share_in_group, share_among_copies)
        evidence = rows.weights * torch.where(common, 1, share)
        return cls(sample, first_rows, common, evidence, bool(grouped.any()))

    def fold_of_each(self, rows: Rows, n_folds: int) -> Tensor:
        """Return the fold that each sample falls into."""
        labels = rows.labels[self.first_rows]
        if self.by_groups:  # A group may span classes.
            return torch.arange(len(labels)) % n_folds
        # Every class starts at the first fold, so that equal classes stay equal in each.
        return rank_in_class(labels) % n_folds


class Fold(NamedTuple):
    """One fold's share of the rows."""

    removed: Tensor  # (N,), how much of each row's weight it takes out of the fit
    scored: Tensor  # the positions of the rows that it scores
    held_out: Rows  # those rows, whose `copies` say how many independent rows each stands for


def heaviest_alike(rows: Rows, keys: Tensor) -> Tensor:
    """Return, for each row, the position of the heaviest row with the same key.

    The rows may be of different classes, since soft labels put one row in many.
    """
    _, key_index = keys.unique(return_inverse=True)
    heaviest_first = rows.weights.argsort(stable=True, descending=True)
    places = torch.arange(rows.length)
    first_place = torch.full_like(places, rows.length)
    first_place.scatter_reduce_(0, key_index[heaviest_first], places, "amin")
    return heaviest_first[first_place[key_index]]


def splitting_order(rows: Rows) -> Tensor:
    """Return an order that sorts each class along one oblique axis.

    In it, neither the rows' first order nor the columns' units decide the folds.
    """
    low = rows.x.amin(0).double()
    high = rows.x.amax(0).double()
    axis = (oblique_axis(rows.x.shape[1]) / (high - low)).nan_to_num(0.0, 0.0, 0.0)
    along_axis = torch.cat([(block - low) @ axis for block in rows.x.split(1024)])
    order = along_axis.argsort(stable=True)
    return order[rows.labels[order].argsort(stable=True)]


def grouped_rows(rows: Rows, noun: str, least_classes: int = 1) -> tuple[Tensor, list[str]]:
    """Return a mask of the rows that are held out by group, and any warning.

    The mask is all false if fewer than `least_classes` classes have two groups. The warning calls
    the samples by the `noun`.
    """
    grouped = rows.groups != NO_GROUP
    starts_another_group = (rows.groups.diff() != 0) & (rows.labels.diff() == 0)
    classes_with_two = len(rows.labels[1:][starts_another_group].unique())
    if grouped.any() and classes_with_two < least_classes:
        how_many = "just one" if classes_with_two else "no"
        return torch.zeros_like(grouped), [_TOO_FEW_GROUPS.format(how_many=how_many, noun=noun)]
    return grouped, []


def split(
    rows: Rows,
    samples: EffectiveSamples,
    class_weight: Tensor,
    all_folds: bool = False,
    is_costly: bool = False,
) -> Iterator[Fold]:
    """Yield up to five folds.

    Without `all_folds`, large data get only as many as hold out enough rows, or half as many rows
    if a fit `is_costly`.
    """
    n_classes = len(class_weight)
    sizes = rows.totals(rows.copies if samples.by_groups else samples.evidence, n_classes)
    sizes = sizes[sizes > 1.5]  # A class of one sample cannot be held out.
    if len(sizes) == 0:
        return
    n_folds = min(MOST_FOLDS, math.ceil(sizes.max().item() - 1e-6))
    most_in_a_class = max(ENOUGH_ROWS // len(sizes), _ENOUGH_IN_A_CLASS)
    most_in_a_class = max(min(most_in_a_class, MOST_PAIRS // len(sizes) ** 2), 1)

    # A group counts as one test, however large it is.
    has_few_groups = samples.by_groups and len(samples.first_rows) < _MANY_GROUPS
    n_used = n_folds
    if not (all_folds or has_few_groups):
        enough = most_in_a_class / 2 if is_costly else most_in_a_class
        n_used = _folds_needed(sizes, n_folds, enough)

    sample_labels = rows.labels[samples.first_rows]
    fold_of_sample = samples.fold_of_each(rows, n_folds)
    for number in range(n_used):
        candidates = (fold_of_sample == number).nonzero()[:, 0]
        chosen = candidates[evenly_thinned(sample_labels[candidates], most_in_a_class)]
        share = torch.isin(samples.of_row, chosen).double().where(~samples.common, 1 / n_folds)
        removed = without_whole_classes(rows.weights * share, rows, class_weight)
        positions = removed.nonzero()[:, 0]
        if len(positions) > 0:
            scored = positions[evenly_thinned(rows.labels[positions], most_in_a_class)]
            taken = rows._replace(weights=removed, copies=samples.evidence * removed / rows.weights)
            yield Fold(removed, scored, taken.take(scored))


def without_whole_classes(removed: Tensor, rows: Rows, class_weight: Tensor) -> Tensor:
    """Return the weights that a fold removes, less those of any class that it would empty."""
    is_left = rows.totals(removed, len(class_weight)) < 0.99 * class_weight
    return removed * is_left[rows.labels]


def _folds_needed(sizes: Tensor, n_folds: int, enough: float) -> int:
    """Return how many of the folds hold out `enough` rows of nine classes in ten, or all rows."""
    needed = torch.minimum(sizes, n_folds * enough / sizes)
    return min(max(round(needed.quantile(0.9, interpolation="higher").item()), 1), n_folds)


def labels_and_weights(held_out: Sequence[Rows], priors: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the labels and the weights of all folds' rows.

    The classes count by the `priors`, if any. The weights sum to the effective number of rows.
    """
    without_features = [part._replace(x=part.x[:, :1]) for part in held_out]
    rows = Rows.joined([Rows.empty(1), *without_features])
    weights = rows.weights
    if priors is not None:
        weights = weights * (priors / rows.totals(weights, len(priors)))[rows.labels]
    return rows.labels, as_effective_number(weights, rows.copies)


def as_effective_number(weights: Tensor, copies: Tensor | float = 1.0) -> Tensor:
    """Rescale the weights to sum to Kish's effective number of rows, which unequal ones lower.

    `copies` says how many independent rows each weight is spread over.
    """
    factor = weights.sum() / (weights.square() / copies).sum()
    return (weights * factor).nan_to_num(0.0)


def can_weigh(labels: Tensor, weights: Tensor, total: float) -> bool:
    """Return whether held-out rows can weigh a logit's terms.

    That takes two classes, and ten rows or a quarter of a small `total`.
    """
    are_enough = weights.sum().item() > min(LEAST_ROWS, total / 4)
    return are_enough and len(labels[weights > 0].unique()) > 1


def check_one_way_to_hold_out(groups: object, validation: object) -> None:
    """Raise if both groups and validation data are given."""
    if groups is not None and validation is not None:
        raise ValueError("groups and validation each say which rows are held out; give only one")
