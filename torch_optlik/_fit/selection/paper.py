"""The paper's rule: a radius for each class, chosen on its grid by held-out accuracy."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._gaussians.scoring import log_prob_of_distances
from ..._support.checks import max_radius
from ..estimation.settings import Settings
from ..request import Request
from .held_out import HeldOut
from .trials import Trials

_GRID = [a * 10.0**b for b in (-3, -2, -1) for a in range(1, 10)]  # times √n, in the paper's units
_TIE = 1e-9  # of the accuracy
_MOST_ROUNDS = 5

_Logits = Callable[[int | slice, Tensor], Tensor]
_Accuracy = Callable[[Tensor], Tensor]


def with_papers_radii(
    settings: Settings, trials: Trials, held_out: HeldOut, request: Request
) -> Settings:
    """Of radii that are equally accurate, the smaller win. So do they if no rows can judge."""
    grid = _grid(held_out.whole.n, request)
    chosen = torch.zeros(held_out.whole.n_classes, dtype=torch.long)
    if held_out.can_weigh and (folds := trials.scored(settings)):
        q = torch.cat([q for _, _, (q, _) in folds], 1)
        log_det = torch.cat([d.unsqueeze(1).expand_as(q) for _, _, (q, d) in folds], 1)

        def logits(classes: int | slice, radii: Tensor) -> Tensor:
            """(radii, m): of one class at each radius, or of each class at its own."""
            ball, own = (
                folds[0].model.ball._replace(radius=radii),
                q[classes].expand(len(radii), -1),
            )
            scores = log_prob_of_distances(own, log_det[classes], held_out.whole.n, ball)
            return scores + trials.rival_priors[classes, None].log()

        def accuracy(predicted: Tensor) -> Tensor:
            return (predicted == held_out.labels).double() @ held_out.weights / held_out.size

        if len(chosen) == 2:
            chosen = _best_pair(logits, accuracy, grid)
        else:
            chosen = _best_in_turn(logits, accuracy, grid, len(chosen), held_out.labels.unique())
    return settings._replace(class_radii=tuple(grid[chosen].tolist()))


def _grid(n: int, request: Request) -> Tensor:
    unit = 2 if request.divergence == "kl" else math.sqrt(2)
    radii = torch.tensor(_GRID, dtype=torch.float64) * math.sqrt(n) / unit
    return radii[radii <= max_radius(request.divergence, request.ambiguity)]


def _best_pair(logits: _Logits, accuracy: _Accuracy, grid: Tensor) -> Tensor:
    """Positions in the grid, (2,)."""
    first, second = logits(0, grid), logits(1, grid)
    found = torch.cat([accuracy(second > own) for own in first])
    best = _smallest_of_the_best(found, (grid.unsqueeze(1) + grid).flatten())
    return torch.tensor(divmod(best, len(grid)))


def _best_in_turn(
    logits: _Logits, accuracy: _Accuracy, grid: Tensor, n_classes: int, judged: Tensor
) -> Tensor:
    """From the best common radius, one of the `judged` classes at a time, until none changes."""
    common = torch.stack([logits(slice(None), r.expand(n_classes)).argmax(0) for r in grid])
    chosen = torch.full((n_classes,), _smallest_of_the_best(accuracy(common), grid))
    current = logits(slice(None), grid[chosen])
    for _ in range(_MOST_ROUNDS):
        before = chosen.clone()
        for c in judged.tolist():
            current[c] = -math.inf
            own, (rival, runner_up) = logits(c, grid), current.max(0)
            chosen[c] = _smallest_of_the_best(
                accuracy(torch.where(own > rival, c, runner_up)), grid
            )
            current[c] = own[chosen[c]]
        if chosen.equal(before):
            break
    return chosen


def _smallest_of_the_best(accuracy: Tensor, radii: Tensor) -> int:
    return int(radii.masked_fill(accuracy < accuracy.max() - _TIE, math.inf).argmin())
