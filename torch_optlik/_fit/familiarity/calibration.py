"""Calibrating familiarity, by scoring each held-out row under its own fold's model."""

import torch
from torch import Tensor

from ..._held_out.folds import LEAST_ROWS
from ..._held_out.novelty import NoveltyCalibration
from ..estimation.model import Model
from ..estimation.normaliser import Normaliser
from ..estimation.terms import Terms, weighted_linear_term
from ..selection.cross_validation import FoldPrediction, Prediction
from ..selection.held_out import HeldOut
from ..store.columns import Columns
from .signals import FixedColumns, log_lengths, signals

# `_as_if_new` takes its median over about so many rows, and caps the top logit's fraction at this.
_ROWS_FOR_A_MEDIAN = 400
_MOST_FRACTION_FOR_LOGITS = 0.2


def fixed_columns(columns: Columns) -> FixedColumns:
    """Return the columns that were constant, or zero in all rows but one, with their values."""
    is_fixed = (columns.ignored() & ~columns.dead).double()
    return FixedColumns(is_fixed, columns.center * columns.constant, is_fixed.new_zeros(()))


def calibrate(
    held_out: HeldOut,
    prediction: Prediction,
    model: Model,
    terms: Terms,
    weights: dict[str, float],
    normaliser: Normaliser | None,
) -> NoveltyCalibration | None:
    """Return the calibration for the final model and its terms, or None if the rows are too few."""
    if held_out.size < LEAST_ROWS:
        return None
    found = torch.cat([_signals(fold, weights) for fold in prediction.folds])
    if held_out.fraction > 0:
        some = slice(None, None, max(len(found) // _ROWS_FOR_A_MEDIAN, 1))
        x = torch.cat([fold.x for fold in prediction.folds])[some]
        when_fitted = _signals(FoldPrediction(model, terms, x, model.distances(x)), weights)
        found = _as_if_new(found, some, when_fitted, held_out.fraction)

    raw = [fold.held_out.x.double() for fold in held_out.folds]
    lengths = found.new_zeros(len(found), 2)
    if normaliser is not None:
        lengths = log_lengths(torch.cat(raw), normaliser.center, normaliser.weights, normalize=True)
    has_new_value = [
        fixed_columns(fold.training.columns).differ(x)
        for fold, x in zip(held_out.folds, raw, strict=True)
    ]
    return NoveltyCalibration.of(
        torch.cat([found, lengths], 1),
        torch.cat(has_new_value),
        held_out.weights,
        held_out.whole.columns.embedding_likeness,
    )


def _signals(fold: FoldPrediction, weights: dict[str, float]) -> Tensor:
    """Return the three `signals` (m, 3) of a fold's rows, under that fold's model."""
    linear = weighted_linear_term(fold.terms, weights)
    return signals(
        fold.distances.squared,
        fold.distances.log_det,
        fold.model.training.rows.weight > 0,
        fold.x,
        fold.model.discriminants(),
        None if linear is None else linear(fold.x),
    )


def _as_if_new(held_out: Tensor, some: slice, when_fitted: Tensor, fraction: float) -> Tensor:
    """Move the signals under the folds' models to where new rows would lie under the final one.

    `when_fitted` has the signals of `some` of the rows under the final model, which has seen them.

    A fold's model lacks a `fraction` s of the rows, so held-out rows look too strange. This takes
    off s / (2 - s) of their median gap to `when_fitted`, which is right for squared distances. The
    top logit's gap is mostly overfitting by the final model, so there s is capped.
    """
    powers = held_out.new_tensor([3, 1, 1])  # They undo the cube root of the distance.
    held_out = held_out**powers
    gaps = (held_out[some] - when_fitted**powers).median(0).values
    fractions = held_out.new_tensor([fraction, fraction, min(fraction, _MOST_FRACTION_FOR_LOGITS)])
    moved = held_out - fractions / (2 - fractions) * gaps
    return moved.sign() * moved.abs() ** (1 / powers)
