"""Calibrating familiarity, by scoring each held-out row under its own fold's model."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation.covariances import SingularCovariance
from .._estimation.discriminants import Discriminants
from .._selection.candidates import Trial
from .._selection.folds import Fold
from .._store.columns import Columns
from .signals import FixedColumns, Yardstick, signals

_ROWS_FOR_A_MEDIAN = 400


class Placed(NamedTuple):
    """What the signals need of a model, with the means that it ended with."""

    discriminants: Discriminants
    linear: tuple[Tensor, Tensor] | None
    distances: Callable[[Tensor], tuple[Tensor, Tensor]]  # by whichever way costs least

    def signals(self, x: Tensor, weight: Tensor) -> Tensor:
        logits = None
        if self.linear is not None:
            logits = torch.addmm(self.linear[1].unsqueeze(1), self.linear[0], x.T)
        return signals(*self.distances(x), weight > 0, x, self.discriminants, logits)


def fixed_columns(columns: Columns) -> FixedColumns:
    fixed = (columns.ignored() & ~columns.dead).double()
    return FixedColumns(fixed, columns.center * columns.constant, fixed.new_zeros(()))


def yardstick(
    trial: Trial, raw_folds: Sequence[Fold], folds: Iterable[Placed], final: Placed, lengths: Tensor
) -> Yardstick | None:
    """`lengths` (m, 2) are those of the held-out rows. None if those are too few."""
    weight, deal = trial.training.weight, trial.deal
    if not deal.has_enough_rows:
        return None
    pairs = zip(folds, trial.folds, strict=True)
    try:
        held_out = torch.cat([placed.signals(fold.held_out, weight) for placed, fold in pairs])
    except SingularCovariance:  # without its fold's rows, a class has too few for the estimator
        return None
    some = slice(None, None, max(len(held_out) // _ROWS_FOR_A_MEDIAN, 1))
    fitted = final.signals(torch.cat([fold.held_out for fold in trial.folds])[some], weight)
    held_out = _as_if_new(held_out, some, fitted, deal.share)
    differs = [fixed_columns(fold.training.columns).differ(fold.held_out) for fold in raw_folds]
    is_wide = trial.training.columns.look_like_embeddings()
    return Yardstick.of(
        torch.cat([held_out, lengths], 1), torch.cat(differs), deal.weights, is_wide
    )


def _as_if_new(held_out: Tensor, some: slice, fitted: Tensor, share: float) -> Tensor:
    """Signals under the folds' fits, moved to where new rows would lie under the final one.

    `fitted` are those of `some` of the rows under the final fit, which has seen them.

    A row's own weight pulls a fit towards it by as much as its absence lets a fit err, and a fold
    errs more for the `share` of rows that it lacks. That holds for squared distances. The top logit
    gains far more from the row's own weight than it loses, so it moves as with small folds.
    """
    powers = held_out.new_tensor([3, 1, 1])
    held_out, fitted = held_out**powers, fitted**powers
    shares = held_out.new_tensor([share, share, min(share, 0.2)])
    moved = held_out - shares / (2 - shares) * (held_out[some] - fitted).median(0).values
    return moved.sign() * moved.abs() ** (1 / powers)
