"""Who is held out: folds of the kept rows, each scored by a fit without it; or validation rows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._reading.groups import NO_GROUP
from .._reading.rows import Rows, evenly_thinned, rank_in_class
from .._store.training import Training
from .._store.usable import Note, Usable, listed
from . import duplicates

_MOST_FOLDS = 5
_ENOUGH_ROWS, _ENOUGH_IN_A_CLASS = 2000, 20  # held out in all folds together
_COSTLY_FEATURES = 256  # with more, a further fold is not worth its cost once half are held out
_MOST_PAIRS = 2**22  # of rows and classes
_LEAST_ROWS = 9.5  # independent ones, to compare settings on
_MANY_GROUPS = 200  # with fewer, each is held out once, however many rows they have
_TOO_FEW_GROUPS = (
    "no class has rows of two groups, so rows are held out whatever their group. The model may be "
    "too sure of itself on new groups."
)
_INTERPOLATED = (
    "many rows of class {} are interpolated between others, as by SMOTE oversampling, so held-out "
    "rows look easier than new ones. Fit on the real rows, and balance the classes by "
    "priors instead."
)


class Fold(NamedTuple):
    training: Training
    held_out: Rows  # whose `copies` say how many independent rows each stands for


class HeldOut(NamedTuple):
    whole: Training
    folds: list[Fold]
    class_sizes: Tensor  # (C,), how many independent rows each class has in the whole
    labels: Tensor  # (m,), fold after fold
    weights: Tensor  # (m,): the classes count by their priors, and all as their effective number
    is_interpolated: bool
    notes: list[Note]

    @property
    def size(self) -> float:
        return self.weights.sum().item()

    @property
    def has_rivals(self) -> bool:
        """Whether they are of more than one class, so that they can weigh the logits."""
        return len(self.labels[self.weights > 0].unique()) > 1

    @property
    def can_judge(self) -> bool:
        """Whether they are also enough to compare settings on."""
        return self.has_rivals and self.size > _LEAST_ROWS

    @property
    def share(self) -> float:
        """The share of the data that a fold's fit lacks."""
        left = sum(fold.training.weight.sum().item() for fold in self.folds) / len(self.folds)
        return 1 - left / self.whole.weight.sum().item()


class _Units(NamedTuple):
    """Sets of kept rows that would give each other away, and so are held out together."""

    of_row: Tensor  # (N,), numbered in the order of the rows
    first_rows: Tensor
    common: Tensor  # (N,): a frequent discrete value, of which each fold takes a share
    evidence: Tensor  # (N,), how many independent rows each stands for

    @classmethod
    def of(cls, training: Training, keys: Tensor, grouped: Tensor) -> "_Units":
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


def hold_out(data: Usable) -> HeldOut:
    training, keys = _in_dealing_order(data.training, data.keys)
    grouped, notes = _grouped_rows(training)
    units = _Units.of(training, keys, grouped)
    sizes = (training.rows.totals(units.evidence, training.n_classes) * training.growth).clamp(
        min=1
    )
    interpolated = torch.zeros_like(sizes, dtype=torch.bool)
    if data.validation is not None:
        whole, folds = training, [Fold(training, _thinned(data.validation, len(sizes)))]
        how = "of the validation data"
    else:
        whole, folds = _folds(training, units, bool(grouped.any()))
        how = f"in {len(folds)} fold{'s' * (len(folds) != 1)}"
        if grouped.any():
            how += f", by their {len(training.rows.groups[grouped].unique()):,} groups"
        elif len(units.first_rows) < len(grouped):
            how += ", with the duplicates among them together"
        if data.request.pooling is None:
            interpolated[duplicates.interpolated_classes(training.rows)] = True

    # Validation rows show the classes' shares in use, unless priors do.
    as_they_come = data.validation is not None and data.request.priors is None
    labels, weights = _weighted(folds, None if as_they_come else data.priors)
    weighed = ", and weighed them by the priors" * (data.request.priors is not None)
    notes.append(Note(f"Held out {len(labels):,} rows {how}{weighed}."))
    if len(labels) and (absent := labels.bincount(minlength=len(sizes)) == 0).any():
        why = "the validation data lack it" if data.validation else "it has just one row or group"
        notes.append(Note(f"No row of class {listed(training.names, absent)} is held out: {why}."))
    if interpolated.any():
        notes.append(Note(_INTERPOLATED.format(listed(training.names, interpolated)), True))
    return HeldOut(whole, folds, sizes, labels, weights, bool(interpolated.any()), notes)


def _grouped_rows(training: Training) -> tuple[Tensor, list[Note]]:
    """A mask of the rows that go by their groups: none, if no class could spare a group."""
    rows = training.rows
    grouped = rows.groups != NO_GROUP
    if grouped.any() and not ((rows.groups.diff() != 0) & (rows.labels.diff() == 0)).any():
        return torch.zeros_like(grouped), [Note(_TOO_FEW_GROUPS, True)]
    return grouped, []


def _folds(training: Training, units: _Units, by_groups: bool) -> tuple[Training, list[Fold]]:
    """The whole, and the folds."""
    # The sums hold rows of every group, so then a fold's fit does without them.
    source = training.kept_alone("groups") if by_groups and training.spilled else training
    rows, dealt = source.rows, list(_deal(source, units, by_groups))
    whole, *subsets = source.with_subsets([removed for removed, _ in dealt])
    folds = []
    for subset, (removed, scored) in zip(subsets, dealt, strict=True):
        held_out = rows._replace(weights=removed, copies=units.evidence * removed / rows.weights)
        folds.append(Fold(subset, held_out.take(scored)))
    return whole if source is training else training, folds


def _thinned(validation: Rows, n_classes: int) -> Rows:
    """To what a search can afford, with each class's weight as it was."""
    most = min(_MOST_PAIRS // n_classes, 10 * _ENOUGH_ROWS)
    if validation.length <= most:
        return validation
    rows = validation.where(evenly_thinned(validation.labels, max(most // n_classes, 1)))
    growth = validation.totals(validation.weights, n_classes) / rows.totals(rows.weights, n_classes)
    return rows._replace(weights=rows.weights * growth[rows.labels])


def _in_dealing_order(training: Training, keys: Tensor) -> tuple[Training, Tensor]:
    """Sort each class along one oblique axis, so that neither order nor units decide the folds."""
    x, labels = training.rows.x, training.rows.labels
    if len(x) == 0:
        return training, keys
    low, high = x.amin(0).double(), x.amax(0).double()
    slopes = torch.arange(2, training.n + 2, dtype=torch.float64).sqrt().sin()
    axis = (slopes / (high - low)).nan_to_num(0.0, 0.0, 0.0)
    order = torch.cat([(block - low) @ axis for block in x.split(1024)]).argsort(stable=True)
    order = order[labels[order].argsort(stable=True)]
    return training.with_rows(training.rows.take(order)), keys[order]


def _weighted(folds: list[Fold], priors: Tensor | None) -> tuple[Tensor, Tensor]:
    """The labels and the weights of all held-out rows."""
    parts = [Rows.empty(1), *(f.held_out._replace(x=f.held_out.x[:, :1]) for f in folds)]
    rows = Rows.joined(parts)
    weights = rows.weights
    if priors is not None:
        weights = weights * (priors / rows.totals(weights, len(priors)))[rows.labels]
    effective = weights.sum() / (weights.square() / rows.copies).sum()
    return rows.labels, (weights * effective).nan_to_num(0.0)


def _deal(training: Training, units: _Units, by_groups: bool) -> Iterator[tuple[Tensor, Tensor]]:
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
    count = min(max(round(needed.item()), 1), turns)
    if by_groups:  # they may span the classes, and each tells of just one new group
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
