"""The paper's rule: a radius for each class, chosen on its grid by held-out accuracy.

Of radii that are equally accurate, the smaller win.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._gaussians.scoring import Ball, log_prob_of_distances
from ..._support.checks import max_radius
from ..request import Request
from .cross_validation import Prediction
from .held_out import HeldOut

_GRID = [a * 10.0**b for b in (-3, -2, -1) for a in range(1, 10)]  # times √n, in the paper's units
_TIE = 1e-9  # of the accuracy
_MOST_ROUNDS = 5


class _HeldOutRows(NamedTuple):
    """The held-out rows, as their distances to the classes."""

    squared_distances: Tensor  # (C, m)
    offsets: Tensor  # (C, m), the log determinant less twice the log prior
    labels: Tensor  # (m,)
    shares: Tensor  # (m,), of the accuracy
    n: int
    ball: Ball

    def logits(self, entries: Any, radii: Tensor) -> Tensor:
        """Return the logits at these entries of (C, m), for one radius or for each of several."""
        squared, _ = torch.broadcast_tensors(self.squared_distances[entries], radii.unsqueeze(-1))
        ball = self.ball._replace(radius=radii)
        return log_prob_of_distances(squared, self.offsets[entries], self.n, ball)

    def accuracy(self, predicted: Tensor) -> Tensor:
        """Return the accuracy of each row of predictions (..., m)."""
        return (predicted == self.labels).double() @ self.shares


def papers_radii(
    prediction: Prediction | None, held_out: HeldOut, priors: Tensor, request: Request
) -> tuple[float, ...]:
    """Return the most accurate radii on the paper's grid, or the smallest if no rows can judge."""
    n_classes = held_out.whole.n_classes
    grid = _grid(held_out.whole.n, request)
    if prediction is None or not held_out.can_weigh:
        return (grid[0].item(),) * n_classes

    distances = [fold.distances for fold in prediction.folds]
    log_dets = torch.cat([d.log_det.unsqueeze(1).expand_as(d.squared) for d in distances], 1)
    rows = _HeldOutRows(
        squared_distances=torch.cat([d.squared for d in distances], 1),
        offsets=log_dets - 2 * priors.log().unsqueeze(1),
        labels=held_out.labels,
        shares=held_out.weights / held_out.size,
        n=held_out.whole.n,
        ball=prediction.folds[0].model.ball,
    )
    positions = _best_pair(rows, grid) if n_classes == 2 else _best_in_turn(rows, grid)
    return tuple(grid[positions].tolist())


def _grid(n: int, request: Request) -> Tensor:
    """Return the paper's grid of radii, in our units."""
    unit = 2 if request.divergence == "kl" else math.sqrt(2)
    radii = torch.tensor(_GRID, dtype=torch.float64) * math.sqrt(n) / unit
    return radii[radii <= max_radius(request.divergence, request.ambiguity)]


def _best_pair(rows: _HeldOutRows, grid: Tensor) -> list[int]:
    """Try every pair of radii for two classes, and return the best pair's positions in the grid."""
    of_first = rows.logits(0, grid)
    of_second = rows.logits(1, grid)
    accuracies = torch.cat([rows.accuracy(of_second > logits) for logits in of_first])
    total_radii = (grid.unsqueeze(1) + grid).flatten()
    return list(divmod(_smallest_of_the_best(accuracies, total_radii), len(grid)))


def _best_common(rows: _HeldOutRows, grid: Tensor) -> int:
    """Return the position in the grid of the best radius for all classes."""
    # At one radius, a class can win a row only if no nearer class has a lower offset. Scoring just
    # those contenders saves most of the work when the classes are many.
    nearest_first = rows.squared_distances.argsort(0)
    offsets = rows.offsets.gather(0, nearest_first)
    can_win = offsets == offsets.cummin(0).values
    places = can_win.byte().topk(int(can_win.sum(0).max()), 0).indices
    contenders = nearest_first.gather(0, places).sort(0).values
    entries = contenders, torch.arange(len(rows.labels))
    winners = [contenders.gather(0, rows.logits(entries, r).argmax(0, True)) for r in grid]
    return _smallest_of_the_best(rows.accuracy(torch.cat(winners)), grid)


def _best_in_turn(rows: _HeldOutRows, grid: Tensor) -> list[int]:
    """Return a position in the grid for each class, by coordinate ascent.

    It starts from the best common radius, and improves one class at a time until none changes.
    """
    labels = rows.labels
    n_classes = len(rows.offsets)

    @lru_cache(4 * n_classes)
    def logits_of(c: int, position: int) -> Tensor:
        return rows.logits(c, grid[position])

    logits_of_labels = rows.logits((labels, torch.arange(len(labels))), grid)

    def best_position(c: int, rival_logits: Tensor, rivals: Tensor) -> int:
        """Return the best radius of class c, against each row's strongest other class."""
        is_own = labels == c
        won = (logits_of_labels[:, is_own] > rival_logits[is_own]).double() @ rows.shares[is_own]
        at_stake = rows.shares * (rivals == labels)
        best = 0
        best_gain = -math.inf
        # A larger ball only takes more rows, so it is tried only where it wins more of its own.
        for position in [0, *(won.diff().nonzero()[:, 0] + 1).tolist()]:
            lost = (logits_of(c, position) > rival_logits).double() @ at_stake
            if won[position] - lost > best_gain + _TIE:
                best = position
                best_gain = (won[position] - lost).item()
            if won[-1] - lost <= best_gain + _TIE:
                break
        return best

    chosen = [_best_common(rows, grid)] * n_classes
    logits = torch.stack([logits_of(c, position) for c, position in enumerate(chosen)])
    top, leaders = logits.topk(2, 0)
    for _ in range(_MOST_ROUNDS):
        before = chosen.copy()
        for c in labels.unique().tolist():
            leads = leaders[0] == c
            rival_logits = torch.where(leads, top[1], top[0])
            rivals = torch.where(leads, leaders[1], leaders[0])
            chosen[c] = best_position(c, rival_logits, rivals)
            if chosen[c] != before[c]:
                logits[c] = logits_of(c, chosen[c])
                changed = (leaders == c).any(0) | (logits[c] > top[1])
                top[:, changed], leaders[:, changed] = logits[:, changed].topk(2, 0)
        if chosen == before:
            break
    return chosen


def _smallest_of_the_best(accuracies: Tensor, radii: Tensor) -> int:
    """Return the position of the smallest radius among those of the highest accuracy."""
    is_worse = accuracies < accuracies.max() - _TIE
    return int(radii.masked_fill(is_worse, math.inf).argmin())
