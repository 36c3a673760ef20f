"""Who is held out: folds of the kept rows, each of which is scored by a fit without it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._reading.rows import Rows, evenly_thinned, rank_in_class
from .._store.training import Training
from .._store.usable import Note, Usable, listed
from . import duplicates

_MOST_FOLDS = 5
_ENOUGH_ROWS, _ENOUGH_IN_A_CLASS = 2000, 20  # held out in all folds together
_COSTLY_FEATURES = 256  # with more, a further fold is not worth its cost once half are held out
_MOST_PAIRS = 2**22  # of rows and classes
_LEAST_ROWS = 9.5  # independent ones, to compare settings on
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
    def can_judge(self) -> bool:
        """Whether they are of more than one class, so that settings can be compared on them."""
        return len(self.labels[self.weights > 0].unique()) > 1 and self.size > _LEAST_ROWS

    @property
    def share(self) -> float:
        """The share of the data that a fold's fit lacks."""
        left = sum(fold.training.weight.sum().item() for fold in self.folds) / len(self.folds)
        return 1 - left / self.whole.weight.sum().item()


def hold_out(data: Usable) -> HeldOut:
    """Duplicates are held out together."""
    training, keys = _in_dealing_order(data.training, data.keys)
    rows = training.rows
    common = duplicates.common_values(rows, keys, training.kept_weight, _MOST_FOLDS)
    leaders = duplicates.near_copy_leaders(rows)[duplicates.same_row_leaders(rows, keys)]
    firsts, unit = torch.where(common, torch.arange(rows.length), leaders).unique(
        return_inverse=True
    )
    evidence = torch.where(common, rows.weights, rows.weights / unit.bincount(rows.weights)[unit])
    kept_sizes = rows.totals(evidence, training.n_classes)
    dealt = list(_deal(training, rows.labels[firsts], unit, common, kept_sizes))

    whole, *subsets = training.with_subsets([removed for removed, _ in dealt])
    folds = []
    for subset, (removed, scored) in zip(subsets, dealt, strict=True):
        held = rows._replace(weights=removed, copies=evidence * removed / rows.weights)
        folds.append(Fold(subset, held.take(scored)))
    sizes = (kept_sizes * training.growth).clamp(min=1)
    labels, weights = _weighted(folds, data.priors)
    notes = [Note(f"Held out {len(labels):,} rows, in {len(folds)} folds.")]
    interpolated = torch.zeros_like(sizes, dtype=torch.bool)
    if data.request.pooling is None:
        interpolated[duplicates.interpolated_classes(rows)] = True
    if is_interpolated := bool(interpolated.any()):
        notes.append(Note(_INTERPOLATED.format(listed(training.names, interpolated)), True))
    return HeldOut(whole, folds, sizes, labels, weights, is_interpolated, notes)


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


def _weighted(folds: list[Fold], priors: Tensor) -> tuple[Tensor, Tensor]:
    """The labels and the weights of all held-out rows."""
    parts = [Rows.empty(1), *(f.held_out._replace(x=f.held_out.x[:, :1]) for f in folds)]
    rows = Rows.joined(parts)
    weights = rows.weights * (priors / rows.totals(rows.weights, len(priors)))[rows.labels]
    effective = weights.sum() / (weights.square() / rows.copies).sum()
    return rows.labels, (weights * effective).nan_to_num(0.0)


def _deal(
    training: Training, unit_labels: Tensor, unit: Tensor, common: Tensor, sizes: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each fold, how much of each row's weight it takes out, and which rows it scores."""
    rows, sizes = training.rows, sizes[sizes > 1.5]
    if len(sizes) == 0:
        return
    turns = min(_MOST_FOLDS, math.ceil(sizes.max().item() - 1e-6))
    most = max(_ENOUGH_ROWS // len(sizes), _ENOUGH_IN_A_CLASS)
    most = max(min(most, _MOST_PAIRS // len(sizes) ** 2), 1)
    enough = most / 2 if training.n > _COSTLY_FEATURES else most
    needed = torch.minimum(sizes, turns * enough / sizes).quantile(0.9, interpolation="higher")
    # Every class starts at the first fold, so that classes of one size keep one size in each.
    turn_of_unit = rank_in_class(unit_labels) % turns
    for turn in range(min(max(round(needed.item()), 1), turns)):
        chosen = turn_of_unit == turn
        chosen[chosen.clone()] = evenly_thinned(unit_labels[chosen], most)
        removed = rows.weights * torch.where(common, 1 / turns, chosen[unit].double())
        # No fold may take a whole class.
        removed *= (rows.totals(removed, training.n_classes) < 0.99 * training.weight)[rows.labels]
        if len(index := removed.nonzero()[:, 0]):
            yield removed, index[evenly_thinned(rows.labels[index], most)]
