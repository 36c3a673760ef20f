"""The paper's rule: a radius for each class, chosen on its grid by held-out accuracy."""

import math

import torch
from torch import Tensor

from ..._support.checks import max_radius
from ..estimation.settings import Settings
from ..request import Request
from .held_out import HeldOut
from .trials import Trials

_GRID = [a * 10.0**b for b in (-3, -2, -1) for a in range(1, 10)]  # times √n, in the paper's units
_TIE = 1e-9  # of the accuracy
_MOST_ROUNDS = 5


def with_papers_radii(
    settings: Settings, trials: Trials, held_out: HeldOut, request: Request
) -> Settings:
    """Of radii that are equally accurate, the smaller win. So do they if no rows can judge."""
    grid = _grid(held_out.whole.n, request)
    chosen = torch.zeros(held_out.whole.n_classes, dtype=torch.long)
    if held_out.can_weigh and (folds := trials.scored(settings)):

        def scores(radius: Tensor) -> Tensor:
            radii = radius.expand(len(chosen))
            return torch.cat([model.with_radii(radii).scores(q) for model, _, q in folds], 1)

        logits = torch.stack([*map(scores, grid)]).add_(trials.rival_priors.log().unsqueeze(1))
        choose = _best_pair if len(chosen) == 2 else _best_in_turn
        chosen = choose(logits, held_out.labels, held_out.weights / held_out.size, grid)
    return settings._replace(class_radii=tuple(grid[chosen].tolist()))


def _grid(n: int, request: Request) -> Tensor:
    unit = 2 if request.divergence == "kl" else math.sqrt(2)
    radii = torch.tensor(_GRID, dtype=torch.float64) * math.sqrt(n) / unit
    return radii[radii <= max_radius(request.divergence, request.ambiguity)]


def _best_pair(logits: Tensor, labels: Tensor, weights: Tensor, grid: Tensor) -> Tensor:
    """Positions in the grid (2,), from the logits (grid, 2, m) at each of its radii."""
    first, second = logits.unbind(1)
    accuracy = torch.stack([((second > own) == labels).double() @ weights for own in first])
    best = _smallest_of_the_best(accuracy.flatten(), (grid.unsqueeze(1) + grid).flatten())
    return torch.tensor(divmod(best, len(grid)))


def _best_in_turn(logits: Tensor, labels: Tensor, weights: Tensor, grid: Tensor) -> Tensor:
    """From the best common radius, one class at a time, in rounds until none changes."""
    common = _smallest_of_the_best((logits.argmax(1) == labels).double() @ weights, grid)
    chosen, current = torch.full((logits.shape[1],), common), logits[common].clone()
    for _ in range(_MOST_ROUNDS):
        before = chosen.clone()
        for c in labels.unique().tolist():
            current[c] = -math.inf
            rival, runner_up = current.max(0)
            predicted = torch.where(logits[:, c] > rival, c, runner_up)
            chosen[c] = _smallest_of_the_best((predicted == labels).double() @ weights, grid)
            current[c] = logits[chosen[c], c]
        if chosen.equal(before):
            break
    return chosen


def _smallest_of_the_best(accuracy: Tensor, radii: Tensor) -> int:
    return int(radii.masked_fill(accuracy < accuracy.max() - _TIE, math.inf).argmin())
