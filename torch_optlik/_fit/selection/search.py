"""The one search: for each step of the plan, walk along its values, and keep the best."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from ..estimation.settings import Settings
from .plan import Plan, Step
from .trials import Trial

_TIE = 1e-3  # nats, so that rounding and units decide nothing
_REFINED = {"rank": "low-rank shapes", "linear": "linear term"}


class Choice(NamedTuple):
    step: Step
    winner: Trial
    runner_up: Trial | None


class Outcome(NamedTuple):
    best: Trial | None  # None if no settings could be judged
    choices: list[Choice]
    skipped: dict[str, str]


def search(
    plan: Plan,
    run: Callable[[Settings], Trial | None],
    announce: Callable[[str, float], None],
    solve: Callable[[Trial], Settings],
) -> Outcome:
    """`run` gives None for settings that cannot be judged. `solve` serves a step that is solved."""
    run, implausibility = cache(run), plan.beliefs.implausibility

    def total(trial: Trial | None) -> float:
        return trial.losses.sum().item() + implausibility(trial.settings) if trial else math.inf

    best = run(plan.start if plan.steps else plan.fallback)
    choices, skipped = [], dict(plan.skipped)
    for done, step in enumerate(plan.steps):
        announce(step.name, done / len(plan.steps))
        current = plan.start if best is None else best.settings
        if step.refines is not None and not current.uses(step.refines):
            skipped[step.name] = f"the fit chose no {_REFINED[step.refines]}"
            continue
        line = [current._replace(**change) for change in step.changes]
        line = [solve(best)] if step.is_solved and best else line
        start = line.index(current if current in line else min(line, key=implausibility))
        tried = _walk(line, start, run, total)
        rivals = sorted((trial for trial in tried if trial and trial is not best), key=total)
        if rivals and total(best) - total(rivals[0]) > _required_gain(rivals[0], best, step):
            best, rivals = rivals[0], sorted(filter(None, [best, *rivals[1:]]), key=total)
        if best is None:
            skipped[step.name] = "a fold's covariance is singular"
        else:
            choices.append(Choice(step, best, next(iter(rivals), None)))
    return Outcome(best, choices, skipped)


def _walk(
    line: list[Settings],
    start: int,
    run: Callable[[Settings], Trial | None],
    total: Callable[[Trial | None], float],
) -> list[Trial | None]:
    """Downhill from the start, for as long as the total falls."""
    tried = [lowest := run(line[start])]
    for way in line[start + 1 :], line[:start][::-1]:
        for settings in way:
            tried.append(trial := run(settings))
            if not total(trial) < total(lowest) - _TIE:
                break
            lowest = trial
        if lowest is not tried[0]:
            break
    return tried


def _required_gain(rival: Trial, incumbent: Trial | None, step: Step) -> float:
    """The nats by which the rival must win."""
    if incumbent is None or step.is_asked:
        return -math.inf
    gains = incumbent.losses - rival.losses
    return _TIE + step.margin * gains.std().item() * math.sqrt(len(gains))
