"""Predicting the held-out rows under given settings, each by its own fold's model.

`CrossValidation.predict` does all the work. The functions below it are shortcuts: each takes an
earlier prediction, and redoes only the stages from one point on. They give the same result.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation import model as stages
from ..estimation.model import Model
from ..estimation.normaliser import Normaliser
from ..estimation.settings import Settings
from ..estimation.shapes import Distances
from ..estimation.terms import SCORES, Regressions, Terms
from ..estimation.training_set import TrainingSet
from ..store.cleaning import CleanedData
from ..store.fit_rows import FitRows
from .held_out import HeldOut


class FoldPrediction(NamedTuple):
    """One fold's model and terms, its held-out rows as they see them, and those rows' distances."""

    model: Model
    terms: Terms
    x: Tensor
    distances: Distances


class Prediction(NamedTuple):
    """The held-out rows' logits under one choice of settings, before the terms are weighted."""

    settings: Settings
    folds: list[FoldPrediction]
    regressions: Regressions
    logits: dict[str, Tensor]  # (C, m) for each term by its name, fold after fold


# A shortcut predicts under new settings, and reuses what it can of an earlier prediction.
Shortcut = Callable[[Prediction, Settings], Prediction]


class Partition(NamedTuple):
    """The rows in one form: raw, or normalised."""

    whole: TrainingSet
    training_sets: list[TrainingSet]  # one for each fold
    held_out: list[Tensor]  # each fold's rows


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The folds of some data, ready to be fitted under any settings."""

    data: CleanedData
    held_out: HeldOut
    rank: int
    dtype: torch.dtype  # of the module that will hold the final model

    @cached_property
    def normaliser(self) -> Normaliser:
        return Normaliser.of(self.held_out.whole.columns, self.dtype)

    def partition(self, settings: Settings) -> Partition:
        """Return the rows in the form that the settings ask for."""
        return self._normalised if settings.normalize else self._raw

    def regressions(self, settings: Settings) -> Regressions:
        """Return new regressions on the rows in that form."""
        return Regressions(self.partition(settings).whole, self.data.priors, settings.target)

    def predict(self, settings: Settings, regressions: Regressions | None = None) -> Prediction:
        """Fit each fold and score its held-out rows. `regressions` may come from these settings.

        Raises:
            SingularCovariance: without its fold's rows, a class has too few for the estimator.
        """
        partition = self.partition(settings)
        regressions = regressions or self.regressions(settings)
        all_terms = regressions.fit_all(settings, partition.training_sets)
        folds = []
        for training, terms, x in zip(
            partition.training_sets, all_terms, partition.held_out, strict=True
        ):
            model = stages.estimate(training, settings)
            folds.append(FoldPrediction(model, terms, x, model.distances(x)))
        logits = {name: _logits_of(name, folds) for name in (SCORES, *all_terms[0])}
        return Prediction(settings, folds, regressions, logits)

    @cached_property
    def _raw(self) -> Partition:
        subsets = [fold.training for fold in self.held_out.folds]
        return self._partition_of(self.held_out.whole, subsets, lambda x: x)

    @cached_property
    def _normalised(self) -> Partition:
        raw = [self.held_out.whole, *(fold.training for fold in self.held_out.folds)]
        whole, *subsets = FitRows.normalised(raw, self.normaliser.apply)
        return self._partition_of(whole, subsets, self.normaliser.apply)

    def _partition_of(
        self, whole: FitRows, subsets: Sequence[FitRows], transform: Callable[[Tensor], Tensor]
    ) -> Partition:
        """Join training rows with the held-out and unlabelled rows, transformed as they were."""
        unlabelled = self.data.unlabelled
        if unlabelled is not None:
            unlabelled = unlabelled._replace(x=transform(unlabelled.x))

        def training_set(rows: FitRows, final_dtype: torch.dtype | None) -> TrainingSet:
            sizes = self.held_out.class_sizes
            request = self.data.request
            return TrainingSet(rows, whole, sizes, unlabelled, request, self.rank, final_dtype)

        return Partition(
            whole=training_set(whole, self.dtype),
            training_sets=[training_set(rows, None) for rows in subsets],
            held_out=[transform(fold.held_out.x).double() for fold in self.held_out.folds],
        )


def from_pooled(earlier: Prediction, settings: Settings) -> Prediction:
    """Keep the pooled covariances and the terms, and redo the rest."""
    models = [stages.from_pooled(fold.model.shared.pooled, settings) for fold in earlier.folds]
    return _with_models(earlier, settings, models)


def from_shared(earlier: Prediction, settings: Settings) -> Prediction:
    """Keep the shared covariances and the terms, and redo the shapes, means and radii."""
    models = [stages.from_shared(fold.model.shared, settings) for fold in earlier.folds]
    return _with_models(earlier, settings, models)


def from_distances(earlier: Prediction, settings: Settings) -> Prediction:
    """Keep the rows' distances and the terms, and redo only the radii."""
    folds = []
    for fold in earlier.folds:
        ball = stages.balls(fold.model.training, settings)
        folds.append(fold._replace(model=fold.model._replace(settings=settings, ball=ball)))
    return _with_new_logits([SCORES], earlier, settings, folds)


def from_other_terms(name: str, earlier: Prediction, settings: Settings) -> Prediction:
    """Keep everything but the regression of this name."""
    training_sets = [fold.model.training for fold in earlier.folds]
    new_terms = earlier.regressions.fit(name, settings, training_sets)
    folds = [
        fold._replace(terms=fold.terms | terms)
        for fold, terms in zip(earlier.folds, new_terms, strict=True)
    ]
    return _with_new_logits(new_terms[0], earlier, settings, folds)


def _with_models(earlier: Prediction, settings: Settings, models: list[Model]) -> Prediction:
    """Return the prediction with these models in its folds, and their distances and scores."""
    folds = [
        fold._replace(model=model, distances=model.distances(fold.x))
        for fold, model in zip(earlier.folds, models, strict=True)
    ]
    return _with_new_logits([SCORES], earlier, settings, folds)


def _with_new_logits(
    names: Iterable[str], earlier: Prediction, settings: Settings, folds: list[FoldPrediction]
) -> Prediction:
    """Return a prediction from these folds, in which only the named terms are computed anew."""
    logits = earlier.logits | {name: _logits_of(name, folds) for name in names}
    return Prediction(settings, folds, earlier.regressions, logits)


def _logits_of(name: str, folds: list[FoldPrediction]) -> Tensor:
    """Return one term's logits (C, m) of all held-out rows, fold after fold."""
    if name == SCORES:
        return torch.cat([fold.model.scores(fold.distances) for fold in folds], 1)
    return torch.cat([fold.terms[name](fold.x) for fold in folds], 1)
