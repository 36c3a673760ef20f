"""Who is held out: folds of the kept rows, each scored by a fit without it; or validation rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._reading.groups import NO_GROUP
from ..._reading.rows import Rows
from ..store.cleaning import CleanedData, Note, listed
from ..store.fit_rows import FitRows
from . import duplicates
from .folds import Fold, Units, in_dealing_order, make_folds, validation_fold

LEAST_ROWS = 9.5  # ten independent held-out rows, less a margin for rounding
_TOO_FEW_GROUPS = (
    "no class has rows of two groups, so rows are held out whatever their group. The model may be "
    "too sure of itself on new groups."
)
_INTERPOLATED = (
    "many rows of class {} are interpolated between others, as by SMOTE oversampling, so held-out "
    "rows look easier than new ones. Fit on the real rows, and balance the classes by "
    "priors instead."
)


class HeldOut(NamedTuple):
    whole: FitRows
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
        """Whether they are enough, and of more than one class, to compare settings on."""
        return self.can_weigh and self.size > LEAST_ROWS

    @property
    def can_weigh(self) -> bool:
        """Whether they can set the temperature: ten rows, or a quarter of small data."""
        is_enough = self.size > min(LEAST_ROWS, self.class_sizes.sum().item() / 4)
        return is_enough and len(self.labels[self.weights > 0].unique()) > 1

    @property
    def fraction(self) -> float:
        """The share of the data that a fold's fit lacks."""
        left = sum(fold.training.weight.sum().item() for fold in self.folds) / len(self.folds)
        return 1 - left / self.whole.weight.sum().item()


def hold_out(data: CleanedData) -> HeldOut:
    training, keys = in_dealing_order(data.training, data.keys)
    grouped, notes = _grouped_rows(training)
    units = Units.of(training, keys, grouped)
    sizes = units.class_sizes(training)
    interpolated = torch.zeros_like(sizes, dtype=torch.bool)
    if data.validation is not None:
        whole, folds = training, [validation_fold(training, data.validation)]
        how = "of the validation data"
    else:
        whole, folds = make_folds(
            training, units, bool(grouped.any()), data.request.rule == "paper"
        )
        how = f"in {len(folds)} fold{'s' * (len(folds) != 1)}"
        if grouped.any():
            how += f", by their {len(training.rows.groups[grouped].unique()):,} groups"
        elif len(units.first_rows) < len(grouped):
            how += ", with equal or neighbouring rows together"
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


def _grouped_rows(training: FitRows) -> tuple[Tensor, list[Note]]:
    """A mask of the rows that go by their groups: none, if no class could spare a group."""
    rows = training.rows
    grouped = rows.groups != NO_GROUP
    if grouped.any() and not ((rows.groups.diff() != 0) & (rows.labels.diff() == 0)).any():
        return torch.zeros_like(grouped), [Note(_TOO_FEW_GROUPS, True)]
    return grouped, []


def _weighted(folds: list[Fold], priors: Tensor | None) -> tuple[Tensor, Tensor]:
    """The labels and the weights of all held-out rows."""
    parts = [Rows.empty(1), *(f.held_out._replace(x=f.held_out.x[:, :1]) for f in folds)]
    rows = Rows.joined(parts)
    weights = rows.weights
    if priors is not None:
        weights = weights * (priors / rows.totals(weights, len(priors)))[rows.labels]
    effective = weights.sum() / (weights.square() / rows.copies).sum()
    return rows.labels, (weights * effective).nan_to_num(0.0)
