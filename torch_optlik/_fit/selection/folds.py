"""The folds of the kept rows, each with the rows that its model is fitted on."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._held_out.folds import (
    ENOUGH_ROWS,
    MOST_FOLDS,
    MOST_PAIRS,
    EffectiveSamples,
    heaviest_alike,
    split,
    splitting_order,
)
from ..._reading.rows import Rows, evenly_thinned
from ..store.fit_rows import FitRows
from . import duplicates

# With more features than this, a fold costs so much that half the usual held-out rows must do.
_COSTLY_FEATURES = 256


class FoldRows(NamedTuple):
    """The rows that one fold fits on, and those that it scores."""

    training: FitRows
    held_out: Rows  # whose `copies` say how many independent rows each stands for


def in_splitting_order(training: FitRows, keys: Tensor) -> tuple[FitRows, Tensor]:
    """Return the rows and their hashes, in an order that depends on nothing but their values."""
    if training.rows.length == 0:
        return training, keys
    order = splitting_order(training.rows)
    return training.with_rows(training.rows.take(order)), keys[order]


def effective_samples(training: FitRows, keys: Tensor, grouped: Tensor) -> EffectiveSamples:
    """Find the rows that must share a fold: by group if they are `grouped`, and else as copies."""
    rows = training.rows
    if grouped.all():
        return EffectiveSamples.of(rows, grouped, torch.arange(rows.length), ~grouped)
    is_common = duplicates.common_values(rows, keys, training.kept_weight, MOST_FOLDS)
    originals = duplicates.near_copy_leaders(rows)[heaviest_alike(rows, keys)]
    return EffectiveSamples.of(rows, grouped, originals, is_common & ~grouped)


def class_sizes(training: FitRows, samples: EffectiveSamples) -> Tensor:
    """Return the effective number of rows of each class, (C,).

    Rows that were not kept are taken to have as many copies as the kept ones, or else none.
    """
    sizes = training.rows.totals(samples.evidence, training.n_classes) * training.growth
    return sizes.where(training.kept_weight > 0, training.row_counts).clamp(min=1)


def make_folds(
    training: FitRows, samples: EffectiveSamples, all_folds: bool
) -> tuple[FitRows, list[FoldRows]]:
    """Split the kept rows into folds. Return all rows, and then the folds.

    All rows come back in a form that shares its sums with the folds. Without `all_folds`, large
    data get only as many folds as hold out enough rows.
    """
    # The sums hold rows of every group, so a fold of groups must do without them.
    source = training.kept_alone("groups") if samples.by_groups else training
    is_costly = source.n > _COSTLY_FEATURES
    folds = list(split(source.rows, samples, source.weight, all_folds, is_costly))
    whole, *subsets = source.with_subsets([fold.removed for fold in folds])
    fold_rows = [FoldRows(rest, fold.held_out) for rest, fold in zip(subsets, folds, strict=True)]
    return (whole if source is training else training), fold_rows


def validation_fold(training: FitRows, validation: Rows) -> FoldRows:
    """Return the one fold of validation rows, thinned to what a search can afford.

    Each class keeps its total weight.
    """
    n_classes = training.n_classes
    most = min(MOST_PAIRS // n_classes, 10 * ENOUGH_ROWS)
    if validation.length <= most:
        return FoldRows(training, validation)
    rows = validation.where(evenly_thinned(validation.labels, max(most // n_classes, 1)))
    growth = validation.totals(validation.weights, n_classes) / rows.totals(rows.weights, n_classes)
    return FoldRows(training, rows._replace(weights=rows.weights * growth[rows.labels]))
