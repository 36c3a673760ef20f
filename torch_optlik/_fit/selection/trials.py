"""A trial: the held-out rows' loss under one choice of settings, at the terms' best weights.

A logit is a weighted sum of terms, plus the log prior. The weight of the Gaussians' scores is the
inverse of the temperature.
"""

from typing import NamedTuple

from torch import Tensor

from ..._held_out.loss import HeldOutLoss, LogNormalPrior, NormalPrior, Scores
from ..estimation.settings import Settings
from ..estimation.terms import LINEAR, SCORES, SIZE_BIAS, regressions_in
from .cross_validation import Prediction
from .held_out import HeldOut
from .hyperpriors import REGRESSION_WEIGHT, SIZE_BIAS_WEIGHT

_SHARE_DEVIATION = 1.0  # of the logarithm of a term's weight, about its equal share

_WeightPrior = LogNormalPrior | NormalPrior | float


class Trial(NamedTuple):
    """A prediction of the held-out rows, with the best weights of its terms and their loss."""

    prediction: Prediction
    weights: dict[str, float]  # of the terms, by name
    losses: Tensor  # (m,), each row's part of the total
    log_loss: float

    @property
    def settings(self) -> Settings:
        return self.prediction.settings


class TrialScorer:
    """Weighs the terms of a prediction, and measures the held-out rows' loss."""

    def __init__(
        self, held_out: HeldOut, priors: Tensor, inverse_temperature: LogNormalPrior | float
    ) -> None:
        """`inverse_temperature` is a number if the user gave it, and otherwise a prior on it."""
        self._held_out = held_out
        self._priors = priors
        self._inverse_temperature = inverse_temperature
        # The regressions learn from kept rows alone, and nothing if a class has none.
        self._kept_share = (held_out.whole.kept_weight / held_out.whole.weight).min().item()
        # Predicting a class without held-out rows would always count as wrong, so it is left out.
        is_held_out = held_out.labels.bincount(minlength=len(priors)) > 0
        self.rival_priors = priors * is_held_out
        self._loss = HeldOutLoss(held_out.labels, held_out.weights, self.rival_priors)

    def trial(self, prediction: Prediction) -> Trial:
        """Find the terms' best weights, and the loss under them."""
        margins = self._margins(prediction)
        priors = self._priors_of_weights(margins)
        best = self._loss.minimise(list(margins.values()), [priors[name] for name in margins])
        weights = dict(zip(margins, best.weights, strict=True))
        return Trial(prediction, weights, best.losses, best.log_loss)

    def final_weights(self, winner: Trial | None, settings: Settings) -> dict[str, float]:
        """Return the weights of the terms for the final model, which has these settings.

        They are the winner's, scaled down unless the temperature is given. The best of many trials
        overfits, and classes of one row were never held out.
        """
        weights = winner.weights if winner else self._expected_weights(settings)
        if isinstance(self._inverse_temperature, float) or not self._held_out.size > 0:
            return weights
        unseen_share = self._priors[self._held_out.class_sizes < 1.5].sum().item()
        trust = 1 / (1 + 2 * unseen_share)
        if winner is not None:
            margins = self._margins(winner.prediction)
            trust *= self._loss.credibility(list(margins.values()), list(weights.values()))
        return {name: trust * weight for name, weight in weights.items()}

    def scores(self, prediction: Prediction, weights: dict[str, float]) -> Scores:
        """Return the held-out accuracy and log loss under these weights, among all classes."""
        loss = HeldOutLoss(self._held_out.labels, self._held_out.weights, self._priors)
        margins = self._margins(prediction)
        return loss.scores(list(margins.values()), [weights[name] for name in margins])

    def _margins(self, prediction: Prediction) -> dict[str, Tensor]:
        """Return each term's logits (C, m), less that of each row's own class."""
        return {name: self._loss.margins(logits) for name, logits in prediction.logits.items()}

    def _priors_of_weights(self, margins: dict[str, Tensor]) -> dict[str, _WeightPrior]:
        """Return the prior for each term's weight, or the weight itself if it is given."""
        models = {name: part for name, part in margins.items() if name != SIZE_BIAS}
        priors: dict[str, _WeightPrior] = {n: self._prior_of_weight(n, models) for n in models}
        regression = priors.get(LINEAR)
        if isinstance(regression, LogNormalPrior):
            # The bias undoes a fault of the regression, so a faint regression needs little of it.
            share = min(2 * regression.expected, 1)
            priors[SIZE_BIAS] = SIZE_BIAS_WEIGHT._replace(
                expected=share * SIZE_BIAS_WEIGHT.expected
            )
        return priors

    def _prior_of_weight(self, name: str, margins: dict[str, Tensor]) -> LogNormalPrior | float:
        """Return the prior for one term's weight, or the weight itself if it is given.

        Its centre is the term's best weight when fitted alone, over the number of terms. An average
        of good models is steadier than any one of them, but few rows can hardly show that.
        """
        prior = self._inverse_temperature if name == SCORES else REGRESSION_WEIGHT
        is_alone = len(margins) == 1 or self._kept_share == 0
        if is_alone or isinstance(prior, float):
            return prior
        (weight_alone,) = self._loss.minimise([margins[name]], [prior]).weights
        return LogNormalPrior(weight_alone / len(margins), _SHARE_DEVIATION, _SHARE_DEVIATION)

    def _expected_weights(self, settings: Settings) -> dict[str, float]:
        """Return weights that average the terms, each by the share of rows that it learnt from."""
        regressions = regressions_in(settings)
        total = 1 + self._kept_share * len(regressions)
        weights = dict.fromkeys(regressions, self._kept_share / total)
        weights[SIZE_BIAS] = SIZE_BIAS_WEIGHT.expected * self._kept_share
        if isinstance(self._inverse_temperature, float):
            return weights | {SCORES: self._inverse_temperature}
        return weights | {SCORES: self._inverse_temperature.expected / total}
