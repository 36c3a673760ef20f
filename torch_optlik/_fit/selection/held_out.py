"""Which rows are held out: folds of the kept rows, or else the user's validation rows."""

from typing import NamedTuple

from torch import Tensor

from ..._held_out.folds import (
    LEAST_ROWS,
    EffectiveSamples,
    can_weigh,
    grouped_rows,
    labels_and_weights,
)
from ..store.cleaning import CleanedData, Note, listed
from ..store.fit_rows import FitRows
from . import duplicates
from .folds import (
    FoldRows,
    class_sizes,
    effective_samples,
    in_splitting_order,
    make_folds,
    validation_fold,
)

_INTERPOLATED = (
    "many rows of class {} are interpolated between others, as by SMOTE oversampling, so held-out "
    "rows look easier than new ones. Fit on the real rows, and balance the classes by "
    "priors instead."
)


class HeldOut(NamedTuple):
    """The folds, and the m rows that they hold out."""

    whole: FitRows
    keys: Tensor  # hashes of the kept rows of `whole`
    folds: list[FoldRows]
    class_sizes: Tensor  # (C,), the effective number of rows of each class in `whole`
    labels: Tensor  # (m,), fold after fold
    weights: Tensor  # (m,): the classes count by their priors, and all as their effective number
    is_interpolated: bool
    notes: list[Note]

    @property
    def size(self) -> float:
        """The effective number of held-out rows."""
        return self.weights.sum().item()

    @property
    def can_weigh(self) -> bool:
        """Whether they are enough, and of more than one class, to weigh a logit's terms."""
        return can_weigh(self.labels, self.weights, self.class_sizes.sum().item())

    @property
    def can_judge(self) -> bool:
        """Whether they are also enough to compare settings on."""
        return self.can_weigh and self.size > LEAST_ROWS

    @property
    def fraction(self) -> float:
        """The share of the data that a fold's fit lacks."""
        left = sum(fold.training.weight.sum().item() for fold in self.folds) / len(self.folds)
        return 1 - left / self.whole.weight.sum().item()


def hold_out(data: CleanedData) -> HeldOut:
    """Decide which rows are held out, and how much each of them counts."""
    request = data.request
    training, keys = in_splitting_order(data.training, data.keys)
    grouped, warnings = grouped_rows(training.rows, "rows")
    samples = effective_samples(training, keys, grouped)
    sizes = class_sizes(training, samples)

    interpolated = []
    if data.validation is not None:
        whole = training
        folds = [validation_fold(training, data.validation)]
        how = "of the validation data"
    else:
        whole, folds = make_folds(training, samples, all_folds=request.rule == "paper")
        how = _how_split(training, samples, grouped, len(folds))
        if request.pooling is None:
            interpolated = duplicates.interpolated_classes(training.rows)

    # Validation rows show the classes' shares in use, unless priors do.
    counts_by_priors = data.validation is None or request.priors is not None
    priors = data.priors if counts_by_priors else None
    labels, weights = labels_and_weights([fold.held_out for fold in folds], priors)

    notes = [Note(text, is_warning=True) for text in warnings]
    if request.priors is not None:
        how += ", and weighed them by the priors"
    notes.append(Note(f"Held out {len(labels):,} rows {how}."))
    absent = labels.bincount(minlength=len(sizes)) == 0
    if len(labels) > 0 and absent.any():
        why = "the validation data lack it" if data.validation else "it has just one row or group"
        notes.append(Note(f"No row of class {listed(training.names, absent)} is held out: {why}."))
    if interpolated:
        names = listed(training.names, labels.new_tensor(interpolated))
        notes.append(Note(_INTERPOLATED.format(names), is_warning=True))
    return HeldOut(whole, keys, folds, sizes, labels, weights, bool(interpolated), notes)


def _how_split(training: FitRows, samples: EffectiveSamples, grouped: Tensor, folds: int) -> str:
    """Return the words for the report that say how the rows were split."""
    how = "in 1 fold" if folds == 1 else f"in {folds} folds"
    if grouped.any():
        return f"{how}, by their {len(training.rows.groups[grouped].unique()):,} groups"
    if len(samples.first_rows) < training.rows.length:
        return f"{how}, with equal or neighbouring rows together"
    return how
