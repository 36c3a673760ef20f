"""Logits for every row, each from a model that was fitted without it, its group and its copies."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._held_out.folds import (
    EffectiveSamples,
    Fold,
    grouped_rows,
    heaviest_alike,
    without_whole_classes,
)
from ..._reading.rows import Rows
from ..._support.checks import check_memory
from ..estimation.dense import SingularCovariance
from ..estimation.terms import KERNEL
from ..selection.cross_validation import CrossValidation, Prediction, from_shared
from ..selection.duplicates import near_copy_leaders
from ..selection.folds import FoldRows
from ..steps import Selection

_FOLDS = 4
_WORKING_COPIES = 16  # of the logits, in float64


class HeldOutLogits(NamedTuple):
    """Logits without the log priors, as (rows, C)."""

    positions: Tensor  # (m,), of the kept rows that could be held out
    of_rows: Tensor  # (m, C)
    of_validation: Tensor  # (folds, v, C), from each fold's model


def held_out_logits(selection: Selection, validation: Rows | None) -> list[HeldOutLogits]:
    """Predict each row under the chosen settings, and with flat boundaries if theirs are curved.

    Curved boundaries can be there just to enclose wrongly labelled rows, and would then hide them.
    The list is empty if no row can be held out.
    """
    searched = selection.cross_validation
    training = searched.held_out.whole
    rows = training.rows
    if selection.prediction is None or not searched.held_out.can_weigh:
        return []
    check_memory(
        f"Auditing {rows.length:,} rows of {training.n_classes:,} classes",
        8 * _WORKING_COPIES * rows.length * training.n_classes,
        "Audit a part of the rows at a time",
    )
    folds = _split_all_rows(rows, searched.held_out.keys, training.weight)
    if not folds:
        return []

    whole, *subsets = training.with_subsets([fold.removed for fold in folds])
    fold_rows = []
    for subset, fold in zip(subsets, folds, strict=True):
        scored = [fold.held_out] if validation is None else [fold.held_out, validation]
        fold_rows.append(FoldRows(subset, Rows.joined(scored)))
    held_out = searched.held_out._replace(whole=whole, folds=fold_rows)
    cross_validation = CrossValidation(searched.data, held_out, searched.rank, searched.dtype)

    settings = selection.settings
    try:
        predictions = [cross_validation.predict(settings, selection.prediction.regressions)]
        if settings.own_weight > 0 or settings.kernel is not None:
            predictions.append(_with_flat_boundaries(predictions[0]))
    except SingularCovariance:
        return []
    return [_logits_of(prediction, selection.weights, folds) for prediction in predictions]


def _with_flat_boundaries(prediction: Prediction) -> Prediction:
    """Return the prediction without the classes' own covariances, and without the kernel step."""
    flat = from_shared(prediction, prediction.settings._replace(own_weight=0.0, kernel=None))
    return flat._replace(logits={name: z for name, z in flat.logits.items() if name != KERNEL})


def _logits_of(
    prediction: Prediction, weights: dict[str, float], folds: list[Fold]
) -> HeldOutLogits:
    """Add up the weighted terms, and part each fold's own rows from the validation rows."""
    terms = [weights[name] * logits.double() for name, logits in prediction.logits.items()]
    by_fold = torch.stack(terms).sum(0).T.split([len(fold.x) for fold in prediction.folds])
    of_rows = []
    of_validation = []
    for logits, fold in zip(by_fold, folds, strict=True):
        of_rows.append(logits[: len(fold.scored)])
        of_validation.append(logits[len(fold.scored) :])
    positions = torch.cat([fold.scored for fold in folds])
    return HeldOutLogits(positions, torch.cat(of_rows), torch.stack(of_validation))


def _split_all_rows(rows: Rows, keys: Tensor, class_weight: Tensor) -> list[Fold]:
    """Return folds that, unlike the search's, score every row once, and remove all its copies."""
    grouped, _ = grouped_rows(rows, "rows")
    leaders = near_copy_leaders(rows)
    originals = leaders[heaviest_alike(rows, keys)]
    samples = EffectiveSamples.of(rows, grouped, originals, common=torch.zeros_like(grouped))
    fold_of_row = samples.fold_of_each(rows, _FOLDS)[samples.of_row]

    def are_copies_of(chosen: Tensor) -> Tensor:
        return torch.isin(keys, keys[chosen]) | torch.isin(leaders, leaders[chosen])

    folds = []
    for number in range(_FOLDS):
        in_fold = fold_of_row == number
        removed = without_whole_classes(rows.weights * are_copies_of(in_fold), rows, class_weight)
        # A class that the fold would empty stays in the fit. That gives away its rows' copies, and
        # the other rows of their groups.
        stays = removed == 0
        group_stays = grouped & torch.isin(rows.groups, rows.groups[stays])
        scored = (in_fold & ~are_copies_of(stays) & ~group_stays).nonzero()[:, 0]
        if len(scored) > 0:
            folds.append(Fold(removed, scored, rows.take(scored)))
    return folds
