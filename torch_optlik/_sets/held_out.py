"""Which sets are held out, and what their logits say of each term."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._held_out import folds
from .._held_out.loss import HeldOutLoss, Prior, Scores, SignedPrior
from .._reading.rows import Rows

_WEIGHTS_DEVIATION = 0.22  # about what is expected of them
_LEAST_WEIGHT = 0.05
_CLEAR_GAIN = 2.0  # nats, over all held-out sets
_ADDED_GAIN = 0.5  # likewise, for which terms that need an order are worth their cost
_UNCALIBRATED = "too few sets could be held out, so the probabilities are uncalibrated."


class HeldOut:
    """The terms are likelihood ratios, so they are fitted and weighed whatever the priors are."""

    def __init__(
        self, training: Rows, validation: Rows | None, priors: Tensor, as_they_come: bool
    ) -> None:
        """The training sets are sorted, and each one's `x` is a number that tells it apart.

        The report weighs the held-out sets by the `priors`, unless they count `as_they_come`.
        """
        (_, labels, weights, *_), self.training = training, training
        units, self.warnings = _units(training)
        totals = labels.bincount(weights)
        if validation is None:
            turns = list(folds.split(training, units, totals))
            rests, held = [weights - t.removed for t in turns], [t.held_out for t in turns]
            self.scored = [turn.scored for turn in turns] or [labels[:0]]
            self.how = f"in {len(turns)} fold{'s' * (len(turns) != 1)}"
            self.how += f", by their {len(training.groups.unique()):,} groups" * units.by_groups
        else:  # they follow the training sets, and the final fit scores them
            rests, held, self.how = [], [validation], "of the validation data"
            self.scored = [training.length + torch.arange(validation.length)]
        # The weights of the sets in each fit, the final one last. Classes keep their shares, or a
        # fold would be scored by a fit that expects the least of just the classes that it holds.
        self.fits = torch.stack(
            [w * (totals / labels.bincount(w))[labels] for w in (*rests, weights)]
        )
        self.labels, evidence = folds.labels_and_weights(held, totals)
        self._loss = HeldOutLoss(self.labels, evidence, totals / totals.sum())
        self.can_weigh = folds.can_weigh(self.labels, evidence, units.evidence.sum().item())
        self.warnings += [_UNCALIBRATED] * (not self.can_weigh)
        self.weights = folds.labels_and_weights(held, None if as_they_come else priors)[1]
        self._in_use = HeldOutLoss(self.labels, self.weights, priors)

    def of_folds(self, score: Callable[[Any, Tensor], Tensor], fits: Sequence[Any]) -> Tensor:
        """What `score` makes of each fold's fit and the positions of its sets, joined."""
        return torch.cat(list(map(score, fits, self.scored))).double()

    def best_factor(self, logits: Tensor, deviation: float) -> tuple[float, float]:
        """For these logits alone, with its loss. Its logarithm is taken to be 0 ± `deviation`."""
        if not self.can_weigh:
            return 1.0, math.nan
        prior = Prior(1.0, deviation, deviation)
        (factor,), losses, _ = self._loss.minimise([self._loss.margins(logits.T)], [prior])
        return factor, losses.sum().item()

    def scores(self, logits: Tensor) -> Scores | None:
        return (
            self._in_use.scores([self._in_use.margins(logits.T)], [1.0]) if self.can_weigh else None
        )

    def term_weights(self, terms: dict[str, Tensor]) -> dict[str, float]:
        """Of those that count, from each term's logits (m, C)."""
        if not self.can_weigh:
            return _expected(list(terms))
        chance = self._loss.minimise([], []).losses.sum().item()
        gains = {name: chance - self.best_factor(terms[name], 0.5)[1] for name in terms}
        best = max(*gains.values(), 0)
        enough = max(min(_CLEAR_GAIN, best / 2), _LEAST_WEIGHT * best)
        names = [name for name in terms if gains[name] > enough] or ["tangent"]
        margins = {name: self._loss.margins(terms[name].T) for name in names}
        weights, loss = self._weighed(margins)
        # Bands see a difference in covariance too, and should count only if they see more.
        for kind in "bands", "course":
            rest = {name: part for name, part in margins.items() if not name.startswith(kind)}
            fewer = self._weighed(rest) if 0 < len(rest) < len(margins) else None
            if fewer and fewer[1] < loss + _ADDED_GAIN:
                (weights, loss), margins = fewer, rest
        # On noise, luck alone gains about a nat for each term that was tried.
        gain = max(chance - loss, 1)
        return {k: weight / (1 + (len(terms) / gain) ** 2) for k, weight in weights.items()}

    def _weighed(self, margins: dict[str, Tensor]) -> tuple[dict[str, float], float]:
        """The weights, without terms that would get next to none, and their loss."""
        priors = [SignedPrior(_WEIGHTS_DEVIATION, w) for w in _expected(list(margins)).values()]
        weights, losses, _ = self._loss.minimise(list(margins.values()), priors)
        least, weakest = min(zip(weights, margins, strict=True))
        if least < _LEAST_WEIGHT and len(margins) > 1:
            return self._weighed({k: part for k, part in margins.items() if k != weakest})
        weights = [max(weight, _LEAST_WEIGHT) for weight in weights]
        return dict(zip(margins, weights, strict=True)), losses.sum().item()


def _units(sets: Rows) -> tuple[folds.EffectiveSamples, list[str]]:
    """Groups, or else copies. A set that recurs very often is a usual value, and no copy."""
    grouped, warnings = folds.grouped_rows(sets, "sets", least_classes=2)
    originals = folds.heaviest_alike(sets, sets.x[:, 0].float())
    is_usual = originals.bincount()[originals] > max(sets.length / 50, folds.MOST_FOLDS)
    originals = torch.where(is_usual, torch.arange(sets.length), originals)
    return folds.EffectiveSamples.of(sets, grouped, originals, torch.zeros_like(grouped)), warnings


def _expected(names: list[str]) -> dict[str, float]:
    """Equal shares of 1, but the tangent term, which is seldom poor, gets a part of it first."""
    first = 0.5 * ("tangent" in names and len(names) > 2)
    return {name: (1 - first) / len(names) + first * (name == "tangent") for name in names}
