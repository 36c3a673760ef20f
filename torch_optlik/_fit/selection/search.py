"""The search for the settings: for each step of the plan, walk downhill along its values.

What it lowers is the *objective*: the held-out rows' total loss, plus the negative log prior of the
settings.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..estimation.dense import SingularCovariance
from ..estimation.settings import Settings
from ..estimation.terms import SCORES
from .class_radii import fitted_radii
from .cross_validation import CrossValidation, Shortcut
from .plan import Plan, Step
from .trials import Trial, TrialScorer

_TIE = 1e-3  # nats, so that rounding and units decide nothing


class Choice(NamedTuple):
    """What one step chose, for the report."""

    step: Step
    settings: Settings
    log_loss: float


class SearchResult(NamedTuple):
    """The settings that a search chose, and what each of its steps did."""

    settings: Settings
    winner: Trial | None  # their trial; None if no settings could be judged
    choices: list[Choice]
    skipped: dict[str, str]  # the reason for each step that was not taken


class Search:
    """One run through the steps of a plan."""

    def __init__(self, plan: Plan, cross_validation: CrossValidation, scorer: TrialScorer) -> None:
        self._plan = plan
        self._cross_validation = cross_validation
        self._scorer = scorer

    def run(self, announce: Callable[[str, float], None]) -> SearchResult:
        """Take each step once. `announce` is told its name, and the share of steps that is done."""
        plan = self._plan
        best = self._trial(plan.start if plan.steps else plan.fallback)
        choices = []
        skipped = dict(plan.skipped)
        for done, step in enumerate(plan.steps):
            announce(step.name, done / len(plan.steps))
            best = self._take(step, best)
            if best is None:
                skipped[step.name] = "a fold's covariance is singular"
            else:
                choices.append(Choice(step, best.settings, best.log_loss))
        return SearchResult(best.settings if best else plan.fallback, best, choices, skipped)

    def _take(self, step: Step, best: Trial | None) -> Trial | None:
        """Return the best trial along the step's values if it wins, and otherwise `best`."""
        rival = self._walk(step, best)
        if rival is None or best is None or step.is_required:
            return rival or best
        gains = best.losses - rival.losses
        standard_error = gains.std().item() * math.sqrt(len(gains))
        needed = _TIE + step.margin * standard_error
        return rival if self._objective(best) - self._objective(rival) > needed else best

    def _walk(self, step: Step, best: Trial | None) -> Trial | None:
        """Return the best trial among the step's values, or None if none can be judged.

        The walk starts at the present value if the step has it, and otherwise at the likeliest. It
        goes on in one direction for as long as the objective falls, and tries the other direction
        only if the first gains nothing.
        """
        current = best.settings if best else self._plan.start
        line = [current._replace(**change) for change in step.changes]
        if step.fits_class_radii:
            return best and self._trial(self._with_fitted_radii(best), best, step.shortcut)

        def trial_of(settings: Settings) -> Trial | None:
            return best if settings == current else self._trial(settings, best, step.shortcut)

        likeliest = min(line, key=self._plan.hyperpriors.negative_log_prior)
        start = current if current in line else likeliest
        lowest = trial_of(start)
        if step.far_start is not None:
            far_start = current._replace(**step.far_start)
            far = trial_of(far_start)
            if self._is_lower(far, lowest):
                start = far_start
                lowest = far

        position = line.index(start)
        for way in line[position + 1 :], line[:position][::-1]:
            has_descended = False
            for settings in way:
                trial = trial_of(settings)
                if not self._is_lower(trial, lowest):
                    break
                lowest = trial
                has_descended = True
            if has_descended:
                break
        return lowest

    def _trial(
        self, settings: Settings, earlier: Trial | None = None, shortcut: Shortcut | None = None
    ) -> Trial | None:
        """Judge the settings. Return None if too few rows are held out, or a fold is singular."""
        if not self._cross_validation.held_out.can_weigh:
            return None
        try:
            if earlier is None or shortcut is None:
                prediction = self._cross_validation.predict(settings)
            else:
                prediction = shortcut(earlier.prediction, settings)
        except SingularCovariance:
            return None
        return self._scorer.trial(prediction)

    def _with_fitted_radii(self, trial: Trial) -> Settings:
        """Return the trial's settings with a radius for each class, fitted to the held-out rows."""
        held_out = self._cross_validation.held_out
        priors = self._scorer.rival_priors
        radii = fitted_radii(trial.prediction, held_out, priors, trial.weights[SCORES])
        return trial.settings._replace(class_radii=radii)

    def _is_lower(self, trial: Trial | None, other: Trial | None) -> bool:
        return self._objective(trial) < self._objective(other) - _TIE

    def _objective(self, trial: Trial | None) -> float:
        """Return the total held-out loss plus the settings' negative log prior; inf for None."""
        if trial is None:
            return math.inf
        return trial.losses.sum().item() + self._plan.hyperpriors.negative_log_prior(trial.settings)
