"""Which sets are held out, and what their logits say of each term."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._held_out import folds
from .._held_out.loss import HeldOutLoss, LogNormalPrior, NormalPrior, Scores
from .._reading.rows import Rows
from .terms import BAND_TERMS, TANGENT, WAVEFORM_TERMS

_FACTOR_DEVIATION = 0.5  # The log of the factor on one term's logits is taken to be 0 ± this.
_WEIGHT_DEVIATION = 0.22  # A term's weight is taken to lie about this far from its expected one.
_LEAST_WEIGHT = 0.05  # A term that would get less is left out.
# These two are falls of the loss, in nats over all held-out sets.
CLEAR_GAIN = 2.0  # Luck seldom gains this much.
_ADDED_GAIN = 0.5  # The terms that need an order must add this much to be worth their time.
_UNCALIBRATED = "too few sets could be held out, so the probabilities are uncalibrated."


class HeldOutSets:
    """The folds of the training sets, or the validation sets, and the loss of logits on them.

    The terms are likelihood ratios, so they are fitted and weighed whatever the priors are. Only
    the `scores` of the report and the `weights` follow the priors.

    Attributes:
        training: the targets of the training sets.
        fit_weights: (fits, N), the training sets' weights without each fold, and lastly with all.
        scored: for each fold, the positions of the sets that its fit scores. Validation sets
            follow the training sets, and the one fit on all of those scores them.
        labels, weights: (m,), of the held-out sets, fold after fold.
        can_weigh: whether they are enough to choose anything.
        description: the way in which they were held out, for the report.
    """

    def __init__(
        self, training: Rows, validation: Rows | None, priors: Tensor, as_they_come: bool
    ) -> None:
        """Split the training sets, which are sorted and hold their fingerprints as `x`.

        The report weighs the held-out sets by the `priors`, unless they count `as_they_come`.
        """
        self.training = training
        labels = training.labels
        class_totals = labels.bincount(training.weights)
        samples, self.warnings = _effective_samples(training)
        if validation is None:
            splits = list(folds.split(training, samples, class_totals))
            fit_weights = [training.weights - fold.removed for fold in splits]
            held_out = [fold.held_out for fold in splits]
            self.scored = [fold.scored for fold in splits] or [labels[:0]]
            self.description = "in 1 fold" if len(splits) == 1 else f"in {len(splits)} folds"
            if samples.by_groups:
                self.description += f", by their {len(training.groups.unique()):,} groups"
        else:
            fit_weights = []
            held_out = [validation]
            self.scored = [training.length + torch.arange(validation.length)]
            self.description = "of the validation data"
        fit_weights.append(training.weights)
        # Classes keep their shares in every fit. Otherwise a fold would be scored by a fit that
        # expects the least of just the classes that it holds.
        self.fit_weights = torch.stack(
            [weights * (class_totals / labels.bincount(weights))[labels] for weights in fit_weights]
        )

        self.labels, evidence = folds.labels_and_weights(held_out, class_totals)
        self._loss = HeldOutLoss(self.labels, evidence, class_totals / class_totals.sum())
        self.can_weigh = folds.can_weigh(self.labels, evidence, samples.evidence.sum().item())
        if not self.can_weigh:
            self.warnings.append(_UNCALIBRATED)
        _, self.weights = folds.labels_and_weights(held_out, None if as_they_come else priors)
        self._loss_under_priors = HeldOutLoss(self.labels, self.weights, priors)

    def across_folds(self, score: Callable[[Any, Tensor], Tensor], fits: Sequence[Any]) -> Tensor:
        """Call `score` on each fold's fit and the positions of its sets, and join the results.

        There is one of the `fits` for each row of `fit_weights`. The last has no fold of its own.
        """
        results = [score(fit, index) for fit, index in zip(fits, self.scored, strict=False)]
        return torch.cat(results).double()

    def best_factor(self, logits: Tensor, deviation: float) -> tuple[float, float]:
        """Return the factor on these logits (m, C) that gives the least loss, and that loss.

        The factor's logarithm is taken to be 0 ± `deviation` before the sets are seen.
        """
        if not self.can_weigh:
            return 1.0, math.nan
        prior = LogNormalPrior(1.0, deviation, deviation)
        best = self._loss.minimise([self._loss.margins(logits.T)], [prior])
        return best.weights[0], best.losses.sum().item()

    def loss(self, logits: Tensor) -> float:
        """Return the total loss, in nats, of one term's logits (m, C) under their best factor."""
        _, loss = self.best_factor(logits, _FACTOR_DEVIATION)
        return loss

    def scores(self, logits: Tensor) -> Scores | None:
        """Return the accuracy and the log loss under the priors, or None for too few sets."""
        if not self.can_weigh:
            return None
        margins = self._loss_under_priors.margins(logits.T)
        return self._loss_under_priors.scores([margins], [1.0])

    def term_weights(self, logits: dict[str, Tensor], is_zoomed: bool = False) -> dict[str, float]:
        """Choose the terms that lower the held-out loss, and return their weights by name.

        `is_zoomed` says that these same sets chose a zoom other than 0. The bands then had several
        chances to be lucky, so they must add a clear gain.
        """
        if not self.can_weigh:
            return _expected_weights(list(logits))
        chance_loss = self._loss.minimise([], []).losses.sum().item()
        gains = {name: chance_loss - self.loss(own) for name, own in logits.items()}
        margins = {name: self._loss.margins(logits[name].T) for name in _promising_terms(gains)}
        weights, loss = self._weigh(margins)

        # Bands see a difference in covariance too, so they count only if they see more than that.
        # The same is asked of the waveform.
        gain_of_bands = CLEAR_GAIN if is_zoomed else _ADDED_GAIN
        for family, needed_gain in (BAND_TERMS, gain_of_bands), (WAVEFORM_TERMS, _ADDED_GAIN):
            names = {term.name for term in family}
            others = {name: own for name, own in margins.items() if name not in names}
            if 0 < len(others) < len(margins):
                weights_without, loss_without = self._weigh(others)
                if loss_without < loss + needed_gain:
                    margins = others
                    weights = weights_without
                    loss = loss_without

        # On noise, luck alone gains about a nat for each term that was tried. A gain of that size
        # halves the weights.
        gain = max(chance_loss - loss, 1)
        doubt = 1 + (len(logits) / gain) ** 2
        return {name: weight / doubt for name, weight in weights.items()}

    def _weigh(self, margins: dict[str, Tensor]) -> tuple[dict[str, float], float]:
        """Return the best weights and their loss. Terms that would get next to none are dropped."""
        expected = _expected_weights(list(margins))
        priors = [NormalPrior(_WEIGHT_DEVIATION, weight) for weight in expected.values()]
        best = self._loss.minimise(list(margins.values()), priors)
        weights = dict(zip(margins, best.weights, strict=True))
        weakest = min(weights, key=lambda name: weights[name])
        if weights[weakest] < _LEAST_WEIGHT and len(margins) > 1:
            return self._weigh({name: own for name, own in margins.items() if name != weakest})
        weights[weakest] = max(weights[weakest], _LEAST_WEIGHT)
        return weights, best.losses.sum().item()


def _effective_samples(targets: Rows) -> tuple[folds.EffectiveSamples, list[str]]:
    """Return the sets that must be held out together, by group or as copies, and any warnings."""
    is_grouped, warnings = folds.grouped_rows(targets, "sets", least_classes=2)
    originals = folds.heaviest_alike(targets, targets.x[:, 0].float())
    # A set that recurs very often, as silence does, is a usual value and no copy.
    most_copies = max(targets.length / 50, folds.MOST_FOLDS)
    is_usual = originals.bincount()[originals] > most_copies
    originals = torch.where(is_usual, torch.arange(targets.length), originals)
    no_sets = torch.zeros_like(is_grouped)  # Unlike a frequent row, no set is shared among folds.
    samples = folds.EffectiveSamples.of(targets, is_grouped, originals, common=no_sets)
    return samples, warnings


def _promising_terms(gains: dict[str, float]) -> list[str]:
    """Return the terms whose gain alone is worth weighing, or else the tangent term.

    A gain must be clear, or half of the best one, and it must not vanish beside the best one.
    """
    best = max(*gains.values(), 0)
    enough = max(min(CLEAR_GAIN, best / 2), _LEAST_WEIGHT * best)
    return [name for name, gain in gains.items() if gain > enough] or [TANGENT.name]


def _expected_weights(names: list[str]) -> dict[str, float]:
    """Return equal shares of 1. Among many, the tangent term, which is seldom poor, gets more."""
    if TANGENT.name not in names or len(names) <= 2:
        return dict.fromkeys(names, 1 / len(names))
    weights = dict.fromkeys(names, 0.5 / len(names))
    weights[TANGENT.name] += 0.5
    return weights
