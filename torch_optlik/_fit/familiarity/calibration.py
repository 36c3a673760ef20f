"""Calibrating familiarity, by scoring each held-out row under its own fold's model."""

import torch
from torch import Tensor

from ..._held_out.folds import LEAST_ROWS
from ..._held_out.novelty import NoveltyCalibration
from ..estimation.model import Model
from ..estimation.normaliser import Normaliser
from ..estimation.shapes import Distances
from ..selection.held_out import HeldOut
from ..selection.trials import Scored
from ..store.columns import Columns
from .signals import FixedColumns, log_lengths, signals

_ROWS_FOR_A_MEDIAN = 400


def fixed_columns(columns: Columns) -> FixedColumns:
    fixed = (columns.ignored() & ~columns.dead).double()
    return FixedColumns(fixed, columns.center * columns.constant, fixed.new_zeros(()))


def calibrate(
    held_out: HeldOut,
    scored: list[Scored],
    final: Model,
    weights: dict[str, float],
    normaliser: Normaliser | None,
) -> NoveltyCalibration | None:
    """None if too few rows were scored."""
    if not scored or held_out.size < LEAST_ROWS:
        return None
    found = torch.cat([_signals(*fold, weights) for fold in scored])
    if held_out.fraction > 0:
        some = slice(None, None, max(len(found) // _ROWS_FOR_A_MEDIAN, 1))
        rows = torch.cat([x for _, x, _ in scored])[some]
        fitted = _signals(final, rows, final.distances(rows), weights)
        found = _as_if_new(found, some, fitted, held_out.fraction)
    raw = [fold.held_out.x.double() for fold in held_out.folds]
    lengths = found.new_zeros(len(found), 2)
    if normaliser is not None:
        lengths = log_lengths(torch.cat(raw), *normaliser, True)
    pairs = zip(held_out.folds, raw, strict=True)
    differs = torch.cat([fixed_columns(fold.training.columns).differ(x) for fold, x in pairs])
    breadth = held_out.whole.columns.breadth
    return NoveltyCalibration.of(torch.cat([found, lengths], 1), differs, held_out.weights, breadth)


def _signals(model: Model, x: Tensor, distances: Distances, weights: dict[str, float]) -> Tensor:
    linear, present = model.linear_term(weights), model.training.weight > 0
    return signals(*distances, present, x, model.discriminants(), linear and linear(x))


def _as_if_new(held_out: Tensor, some: slice, fitted: Tensor, fraction: float) -> Tensor:
    """Signals under the folds' fits, moved to where new rows would lie under the final one.

    `fitted` are those of `some` of the rows under the final fit, which has seen them.

    A fold's model lacks a `fraction` s of the rows, so held-out rows look too strange. This takes
    off s / (2 - s) of their median gap to `fitted`, which is right for squared distances. The top
    logit's gap is mostly overfitting by the final model, so there s is capped at 0.2.
    """
    powers = held_out.new_tensor([3, 1, 1])
    held_out, fitted = held_out**powers, fitted**powers
    fractions = held_out.new_tensor([fraction, fraction, min(fraction, 0.2)])
    moved = held_out - fractions / (2 - fractions) * (held_out[some] - fitted).median(0).values
    return moved.sign() * moved.abs() ** (1 / powers)
