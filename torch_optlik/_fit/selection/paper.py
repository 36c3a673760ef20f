"""The paper's rule: a radius for each class, chosen on its grid by held-out accuracy."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._gaussians.scoring import Ball, log_prob_of_distances
from ..._support.checks import max_radius
from ..estimation.settings import Settings
from ..request import Request
from .held_out import HeldOut
from .trials import Trials

_GRID = [a * 10.0**b for b in (-3, -2, -1) for a in range(1, 10)]  # times √n, in the paper's units
_TIE = 1e-9  # of the accuracy
_MOST_ROUNDS = 5


class _Contest(NamedTuple):
    """The held-out rows, and their distances to the classes."""

    q: Tensor  # (C, m)
    offset: Tensor  # (C, m), the log determinant less twice the log prior
    labels: Tensor
    shares: Tensor  # (m,), of the accuracy
    n: int
    ball: Ball

    def logits(self, entries: Any, radii: Tensor) -> Tensor:
        """Of these entries of (C, m), at one radius or at each of several. They grow with it."""
        ball = self.ball._replace(radius=radii)
        q, _ = torch.broadcast_tensors(self.q[entries], radii.unsqueeze(-1))
        return log_prob_of_distances(q, self.offset[entries], self.n, ball)

    def accuracy(self, predicted: Tensor) -> Tensor:
        return (predicted == self.labels).double() @ self.shares


def with_papers_radii(
    settings: Settings, trials: Trials, held_out: HeldOut, request: Request
) -> Settings:
    """Of radii that are equally accurate, the smaller win. So do they if no rows can judge."""
    grid = _grid(held_out.whole.n, request)
    chosen = torch.zeros(held_out.whole.n_classes, dtype=torch.long)
    if held_out.can_weigh and (folds := trials.scored(settings)):
        q = torch.cat([q for _, _, (q, _) in folds], 1)
        log_det = torch.cat([d.unsqueeze(1).expand_as(q) for _, _, (q, d) in folds], 1)
        offset = log_det.sub_(2 * trials.rival_priors.log().unsqueeze(1))
        shares, ball = held_out.weights / held_out.size, folds[0].model.ball
        contest = _Contest(q, offset, held_out.labels, shares, held_out.whole.n, ball)
        chosen = (_best_pair if len(chosen) == 2 else _best_in_turn)(contest, grid)
    return settings._replace(class_radii=tuple(grid[chosen].tolist()))


def _grid(n: int, request: Request) -> Tensor:
    unit = 2 if request.divergence == "kl" else math.sqrt(2)
    radii = torch.tensor(_GRID, dtype=torch.float64) * math.sqrt(n) / unit
    return radii[radii <= max_radius(request.divergence, request.ambiguity)]


def _best_pair(contest: _Contest, grid: Tensor) -> Tensor:
    """Positions in the grid, (2,)."""
    first, second = contest.logits(0, grid), contest.logits(1, grid)
    found = torch.cat([contest.accuracy(second > own) for own in first])
    best = _smallest_of_the_best(found, (grid.unsqueeze(1) + grid).flatten())
    return torch.tensor(divmod(best, len(grid)))


def _best_common(contest: _Contest, grid: Tensor) -> int:
    """At one radius, a class can win a row only if no nearer class has a lower offset."""
    order = contest.q.argsort(0)
    offset = contest.offset.gather(0, order)
    can_win = offset == offset.cummin(0).values
    few = order.gather(0, can_win.byte().topk(int(can_win.sum(0).max()), 0).indices).sort(0).values
    entries = few, torch.arange(len(contest.labels))
    winners = [few.gather(0, contest.logits(entries, r).argmax(0, True)) for r in grid]
    return _smallest_of_the_best(contest.accuracy(torch.cat(winners)), grid)


def _best_in_turn(contest: _Contest, grid: Tensor) -> Tensor:
    """From the best common radius, one class that has rows at a time, until none changes."""
    labels, shares, n_classes = contest.labels, contest.shares, len(contest.q)
    logits = lru_cache(4 * n_classes)(lambda c, g: contest.logits(c, grid[g]))
    of_label = contest.logits((labels, torch.arange(len(labels))), grid)
    chosen = [_best_common(contest, grid)] * n_classes
    current = torch.stack([logits(c, g) for c, g in enumerate(chosen)])
    top, leaders = current.topk(2, 0)
    for _ in range(_MOST_ROUNDS):
        before = chosen.copy()
        for c in labels.unique().tolist():
            leads, own, best = leaders[0] == c, labels == c, -math.inf
            rival = top[1].where(leads, top[0])
            at_stake = shares * (leaders[1].where(leads, leaders[0]) == labels)
            won = (of_label[:, own] > rival[own]).double() @ shares[own]
            # A larger ball only takes more rows, so it is tried only where it wins some of its own.
            for g in [0, *(won.diff().nonzero()[:, 0] + 1).tolist()]:
                lost = (logits(c, g) > rival).double() @ at_stake
                if won[g] - lost > best + _TIE:
                    chosen[c], best = g, (won[g] - lost).item()
                if won[-1] - lost <= best + _TIE:
                    break
            if chosen[c] != before[c]:
                current[c] = logits(c, chosen[c])
                changed = (leaders == c).any(0) | (current[c] > top[1])
                top[:, changed], leaders[:, changed] = current[:, changed].topk(2, 0)
        if chosen == before:
            break
    return torch.tensor(chosen)


def _smallest_of_the_best(accuracy: Tensor, radii: Tensor) -> int:
    return int(radii.masked_fill(accuracy < accuracy.max() - _TIE, math.inf).argmin())
