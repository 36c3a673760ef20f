"""Who is held out: folds of the kept rows, each scored by a fit without it; or validation rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._held_out.folds import LEAST_ROWS, can_weigh, grouped_rows, labels_and_weights
from ..store.cleaning import CleanedData, Note, listed
from ..store.fit_rows import FitRows
from . import duplicates
from .folds import FoldRows, class_sizes, in_splitting_order, make_folds, units_of, validation_fold

_INTERPOLATED = (
    "many rows of class {} are interpolated between others, as by SMOTE oversampling, so held-out "
    "rows look easier than new ones. Fit on the real rows, and balance the classes by "
    "priors instead."
)


class HeldOut(NamedTuple):
    whole: FitRows
    folds: list[FoldRows]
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
        return can_weigh(self.labels, self.weights, self.class_sizes.sum().item())

    @property
    def fraction(self) -> float:
        """The share of the data that a fold's fit lacks."""
        left = sum(fold.training.weight.sum().item() for fold in self.folds) / len(self.folds)
        return 1 - left / self.whole.weight.sum().item()


def hold_out(data: CleanedData) -> HeldOut:
    training, keys = in_splitting_order(data.training, data.keys)
    grouped, warnings = grouped_rows(training.rows, "rows")
    notes = [Note(text, True) for text in warnings]
    units = units_of(training, keys, grouped)
    sizes = class_sizes(training, units)
    interpolated = torch.zeros_like(sizes, dtype=torch.bool)
    if data.validation is not None:
        whole, folds = training, [validation_fold(training, data.validation)]
        how = "of the validation data"
    else:
        whole, folds = make_folds(training, units, data.request.rule == "paper")
        how = f"in {len(folds)} fold{'s' * (len(folds) != 1)}"
        if grouped.any():
            how += f", by their {len(training.rows.groups[grouped].unique()):,} groups"
        elif len(units.first_rows) < len(grouped):
            how += ", with equal or neighbouring rows together"
        if data.request.pooling is None:
            interpolated[duplicates.interpolated_classes(training.rows)] = True

    # Validation rows show the classes' shares in use, unless priors do.
    as_they_come = data.validation is not None and data.request.priors is None
    priors = None if as_they_come else data.priors
    labels, weights = labels_and_weights([fold.held_out for fold in folds], priors)
    weighed = ", and weighed them by the priors" * (data.request.priors is not None)
    notes.append(Note(f"Held out {len(labels):,} rows {how}{weighed}."))
    if len(labels) and (absent := labels.bincount(minlength=len(sizes)) == 0).any():
        why = "the validation data lack it" if data.validation else "it has just one row or group"
        notes.append(Note(f"No row of class {listed(training.names, absent)} is held out: {why}."))
    if interpolated.any():
        notes.append(Note(_INTERPOLATED.format(listed(training.names, interpolated)), True))
    return HeldOut(whole, folds, sizes, labels, weights, bool(interpolated.any()), notes)
