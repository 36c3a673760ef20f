"""The folds of the kept rows, each with the statistics of the rest."""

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

_COSTLY_FEATURES = 256  # with more, a further fold is not worth its cost once half are held out


class FoldRows(NamedTuple):
    training: FitRows
    held_out: Rows  # whose `copies` say how many independent rows each stands for


def units_of(training: FitRows, keys: Tensor, grouped: Tensor) -> EffectiveSamples:
    """The rows outside the mask `grouped` go by their duplicates."""
    rows, common, originals = training.rows, ~grouped, torch.arange(training.rows.length)
    if not grouped.all():
        common = common & duplicates.common_values(rows, keys, training.kept_weight, MOST_FOLDS)
        originals = duplicates.near_copy_leaders(rows)[heaviest_alike(rows, keys)]
    return EffectiveSamples.of(rows, grouped, originals, common)


def class_sizes(training: FitRows, units: EffectiveSamples) -> Tensor:
    """(C,), in independent rows. Those that were summed count as the kept ones do."""
    sizes = training.rows.totals(units.evidence, training.n_classes) * training.growth
    if training.summed is not None:
        sizes = sizes.where(training.kept_weight > 0, training.summed.rows)
    return sizes.clamp(min=1)


def make_folds(
    training: FitRows, units: EffectiveSamples, all_folds: bool
) -> tuple[FitRows, list[FoldRows]]:
    """The whole, and the folds."""
    # The sums hold rows of every group, so then a fold's fit does without them.
    source = training.kept_alone("groups") if units.by_groups and training.summed else training
    turns = list(split(source.rows, units, source.weight, all_folds, source.n > _COSTLY_FEATURES))
    whole, *subsets = source.with_subsets([turn.removed for turn in turns])
    folds = [FoldRows(subset, turn.held_out) for subset, turn in zip(subsets, turns, strict=True)]
    return whole if source is training else training, folds


def validation_fold(training: FitRows, validation: Rows) -> FoldRows:
    """Thinned to what a search can afford, with each class's weight as it was."""
    n_classes = training.n_classes
    most = min(MOST_PAIRS // n_classes, 10 * ENOUGH_ROWS)
    if validation.length <= most:
        return FoldRows(training, validation)
    rows = validation.where(evenly_thinned(validation.labels, max(most // n_classes, 1)))
    growth = validation.totals(validation.weights, n_classes) / rows.totals(rows.weights, n_classes)
    return FoldRows(training, rows._replace(weights=rows.weights * growth[rows.labels]))


def in_splitting_order(training: FitRows, keys: Tensor) -> tuple[FitRows, Tensor]:
    if training.rows.length == 0:
        return training, keys
    order = splitting_order(training.rows)
    return training.with_rows(training.rows.take(order)), keys[order]
