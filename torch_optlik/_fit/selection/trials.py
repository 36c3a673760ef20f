"""A trial: the held-out rows' loss under one choice of settings, at the logits' best weights."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._held_out.loss import HeldOutLoss, Prior, Scores, SignedPrior
from ..._support.memory import LruCache
from ..estimation.dense import SingularCovariance
from ..estimation.model import SCORES, SIZE_BIAS, Model, Models
from ..estimation.settings import Settings
from ..estimation.shapes import Distances
from .class_radii import fitted_radii
from .held_out import HeldOut
from .hyperpriors import DEVIATION_IN_A_MEAN, REGRESSION, SIZE_BIAS_WEIGHT


class Trial(NamedTuple):
    settings: Settings
    weights: dict[str, float]  # of the parts of the logits
    losses: Tensor  # (m,), each row's part of the total
    log_loss: float


class Scored(NamedTuple):
    """A fold's model, its held-out rows in the model's form, and their distances."""

    model: Model
    rows: Tensor
    distances: Distances


class Trials:
    def __init__(
        self,
        held_out: HeldOut,
        priors: Tensor,
        models: Callable[[bool], Models],
        inverse_temperature: Prior | float,
    ) -> None:
        """`models` gives those of raw or of normalised rows."""
        self._held_out, self._priors, self._models = held_out, priors, models
        self._inverse_temperature, self._cache = inverse_temperature, LruCache()
        # The regressions learn from kept rows alone, and nothing if a class has none.
        self._kept_share = (held_out.whole.kept_weight / held_out.whole.weight).min().item()
        # Predicting a class without held-out rows would always count as wrong, so it is left out.
        present = held_out.labels.bincount(minlength=len(priors)) > 0
        self.rival_priors = priors * present
        self._loss = HeldOutLoss(held_out.labels, held_out.weights, self.rival_priors)

    def run(self, settings: Settings) -> Trial | None:
        """None if the held-out rows cannot weigh the logits, or a fold's covariance is singular."""
        if not self._held_out.can_weigh or not (parts := self._parts(settings)):
            return None
        priors = [self._prior(name, settings, parts) for name in parts]
        weights, losses, log_loss = self._loss.minimise(list(parts.values()), priors)
        return Trial(settings, dict(zip(parts, weights, strict=True)), losses, log_loss)

    def with_class_radii(self, trial: Trial) -> Settings:
        folds = [(model, distances) for model, _, distances in self.scored(trial.settings)]
        radii = fitted_radii(folds, self._held_out, self.rival_priors, trial.weights[SCORES])
        return trial.settings._replace(class_radii=radii)

    def final_weights(self, best: Trial | None, terms: Iterable[str]) -> dict[str, float]:
        """The winner's weights, scaled down unless the temperature is given.

        The best of many trials overfits, and classes of one row were never held out.
        """
        weights = best.weights if best else self._expected_weights(terms)
        if not isinstance(self._inverse_temperature, Prior) or not self._held_out.size > 0:
            return weights
        trust = 1 / (1 + 2 * self._priors[self._held_out.class_sizes < 1.5].sum().item())
        if best is not None:
            parts = list(self._parts(best.settings).values())
            trust *= self._loss.credibility(parts, list(weights.values()))
        return {name: trust * weight for name, weight in weights.items()}

    def _expected_weights(self, terms: Iterable[str]) -> dict[str, float]:
        """Where no trial can run: the mean of the models, each by the rows that it learnt from."""
        shares = dict.fromkeys(set(terms) - {SIZE_BIAS}, self._kept_share) | {SCORES: 1.0}
        weights = {name: share / sum(shares.values()) for name, share in shares.items()}
        weights[SIZE_BIAS] = SIZE_BIAS_WEIGHT.expected * self._kept_share
        if isinstance(self._inverse_temperature, Prior):
            return weights | {SCORES: weights[SCORES] * self._inverse_temperature.expected}
        return weights | {SCORES: self._inverse_temperature}

    def scores(self, settings: Settings, weights: dict[str, float]) -> Scores | None:
        """Among all classes. None if no rows could be scored."""
        if not (parts := self._parts(settings)):
            return None
        loss = HeldOutLoss(self._held_out.labels, self._held_out.weights, self._priors)
        return loss.scores(list(parts.values()), [weights[name] for name in parts])

    def scored(self, settings: Settings) -> list[Scored]:
        """Empty if, without its fold's rows, a class has too few for the estimator."""
        if not self._held_out.size > 0:
            return []
        cached, normalize = self._cache.get_or_compute, settings.normalize
        rows = cached(self._rows, normalize, key=normalize)
        try:
            models = self._models(normalize).of_subsets(settings)
            found = cached(self._distances, settings, models, rows, key=settings.of_distances())
        except SingularCovariance:
            return []
        return list(map(Scored, models, rows, found))

    def _rows(self, normalize: bool) -> list[Tensor]:
        in_form = self._models(normalize).in_form
        return [in_form(fold.held_out.x).double() for fold in self._held_out.folds]

    def _distances(
        self, settings: Settings, models: list[Model], rows: list[Tensor]
    ) -> list[Distances]:
        key = settings.normalize, settings.target, settings.shrinkage, type(models[0].shapes)
        embedded = self._cache.get_or_compute(_embedded, models, rows, key=key, size=3)
        return [m.shapes.distances(x, m.loc) for m, x in zip(models, embedded, strict=True)]

    def _parts(self, settings: Settings) -> dict[str, Tensor]:
        if not (folds := self.scored(settings)):
            return {}

        def margins(name: str) -> Tensor:
            found = (m.scores(q) if name == SCORES else m.terms[name](x) for m, x, q in folds)
            return self._loss.margins(torch.cat(list(found), 1))

        names, cached = [SCORES, *folds[0].model.terms], self._cache.get_or_compute
        return {name: cached(margins, name, key=_key(name, settings), size=8) for name in names}

    def _prior(
        self, name: str, settings: Settings, parts: dict[str, Tensor]
    ) -> Prior | SignedPrior | float:
        """On a part's weight: an equal share of the weight that it would have alone.

        An average of good models is steadier than any one, but few rows can hardly show that.
        """
        if name == SIZE_BIAS:  # it undoes the regression's bias, so a faint one needs little
            regression: Any = self._prior("linear", settings, parts)
            share = min(2 * regression.expected, 1)
            return SIZE_BIAS_WEIGHT._replace(expected=share * SIZE_BIAS_WEIGHT.expected)
        prior = self._inverse_temperature if name == SCORES else REGRESSION
        count = len(parts.keys() - {SIZE_BIAS}) if self._kept_share else 1
        if count == 1 or isinstance(prior, float):
            return prior
        key = _key(name, settings)
        alone = self._cache.get_or_compute(
            self._loss.minimise, [parts[name]], [prior], key=key, size=16
        )
        return Prior(alone.weights[0] / count, DEVIATION_IN_A_MEAN, DEVIATION_IN_A_MEAN)


def _embedded(models: list[Model], rows: list[Tensor]) -> list[Tensor]:
    return [model.shapes.embed(x) for model, x in zip(models, rows, strict=True)]


def _key(name: str, settings: Settings) -> object:
    """A cache key: every setting that a part of the logits depends on."""
    if name == SCORES:
        radii = settings.radius, settings.small_class_factor, settings.class_radii
        return settings.of_distances(), radii
    return name, settings.normalize, settings.target, getattr(settings, name, None)
