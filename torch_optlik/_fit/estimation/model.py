"""From settings to models: one for all rows, and one for each of some subsets of them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._gaussians.scoring import Ball, log_prob_of_distances
from ..._held_out.logistic import Affine
from ..._support.memory import LruCache
from ..._support.numerics import quick_dtype
from ..store.cleaning import CleanedData
from ..store.fit_rows import FitRows
from . import linear
from .discriminants import Discriminants
from .kernel import N_FEATURES, FourierFeatures, KernelRegression, KernelTerm
from .normaliser import Normaliser
from .settings import Settings
from .shapes import Distances, ShapeEstimator, Shapes
from .unlabelled import moved_means

# The names of the parts of the logits. A regression goes by the name of its setting.
SCORES, SIZE_BIAS = "scores", "size bias"

Term = Affine | KernelTerm

_EM_STEPS, _TRIAL_EM_STEPS = 10, 5  # a subset's model has only to show which move is best


class Problem(NamedTuple):
    """What is fixed before any setting is chosen."""

    data: CleanedData
    whole: FitRows
    subsets: Sequence[FitRows]  # the same kept rows, with less weight
    sizes: Tensor  # (C,), how many independent rows each class has in the whole
    normaliser: Normaliser
    most_rank: int
    dtype: torch.dtype  # of the model that will hold the result


class Model(NamedTuple):
    """Its methods take rows that are already normalised, if the settings say so."""

    training: FitRows
    shapes: Shapes
    loc: Tensor
    ball: Ball
    terms: dict[str, Term]  # more logits, each still to be given its weight

    def distances(self, x: Tensor) -> Distances:
        return self.shapes.distances(self.shapes.embed(x), self.loc)

    def scores(self, distances: Distances) -> Tensor:
        """(C, m), up to a constant that all classes share."""
        q, log_det = distances[0].nan_to_num(1e30).clamp_(0, 1e30), distances[1].unsqueeze(1)
        if not self.ball.radius.any():
            return q.add_(log_det).div_(-2)
        dtype = quick_dtype(q.numel())
        ball = self.ball._replace(radius=self.ball.radius.to(dtype))
        log_det, blocks = (log_det - log_det.min()).to(dtype), q.split(2**16 // len(q) + 1, 1)
        n = self.training.n
        return torch.cat([log_prob_of_distances(b.to(dtype), log_det, n, ball) for b in blocks], 1)

    def with_radii(self, radii: Tensor) -> "Model":
        return self._replace(ball=self.ball._replace(radius=radii))

    def linear_term(self, weights: dict[str, float]) -> Affine | None:
        terms = [(weights[k], term) for k, term in self.terms.items() if isinstance(term, Affine)]
        return Affine.weighted_sum(terms) if terms else None

    def kernel_term(self, weights: dict[str, float]) -> KernelTerm | None:
        if not isinstance(term := self.terms.get("kernel"), KernelTerm):
            return None
        return term._replace(affine=Affine.weighted_sum([(weights["kernel"], term.affine)]))

    def discriminants(self) -> Discriminants:
        weight = self.training.weight
        return Discriminants.of(self.loc, weight / weight.sum(), self.shapes.solve)


class Models:
    """On the rows in one form, raw or normalised. Work that settings share is done once."""

    def __init__(self, problem: Problem, normalize: bool) -> None:
        whole, subsets, self._pool = problem.whole, problem.subsets, problem.data.pool
        self._problem, self._normalize, self._cache = problem, normalize, LruCache()
        if normalize:
            whole, *subsets = FitRows.normalised([whole, *subsets], self.in_form)
            self._pool = self._pool and self._pool._replace(x=self.in_form(self._pool.x))
        self._whole = whole
        options = whole, problem.data.request, problem.most_rank
        self._estimators = {
            False: [ShapeEstimator(subset, *options, None) for subset in subsets],
            True: [ShapeEstimator(whole, *options, problem.dtype)],
        }

    def in_form(self, x: Tensor) -> Tensor:
        return self._problem.normaliser.apply(x) if self._normalize else x

    def of_subsets(self, settings: Settings) -> list[Model]:
        return self._models(settings, is_final=False)

    def of_whole(self, settings: Settings) -> Model:
        return self._models(settings, is_final=True)[0]

    def _models(self, settings: Settings, is_final: bool) -> list[Model]:
        request, cached, models = self._problem.data.request, self._cache.get_or_compute, []
        for estimator, terms in zip(
            self._estimators[is_final], self._terms(settings, is_final), strict=True
        ):
            training, shapes, loc = estimator.training, estimator.shapes(settings), estimator.loc
            sizes = self._sizes(training)
            if settings.move > 0:
                steps = _EM_STEPS if is_final else _TRIAL_EM_STEPS
                arguments = estimator, shapes, self._pool, sizes, settings, request, steps
                key = estimator, settings.of_distances()
                loc = cached(moved_means, *arguments, key=key, size=16)
            if settings.linear is not None and settings.small_class_factor > 0:
                terms[SIZE_BIAS] = linear.size_bias(estimator.columns, sizes)
            radii = settings.radii(sizes, training.n, request)
            ball = Ball(radii, request.divergence, request.ambiguity)
            models.append(Model(training, shapes, loc, ball, terms))
        return models

    def _terms(self, settings: Settings, is_final: bool) -> list[dict[str, Term]]:
        estimators, target = self._estimators[is_final], settings.target
        terms: list[dict[str, Term]] = [{} for _ in estimators]
        cached = self._cache.get_or_compute
        for name in "linear", "kernel":
            if (penalty := getattr(settings, name)) is not None:
                arguments = name, target, penalty, is_final
                found = cached(self._regress, *arguments, key=arguments, size=6)
                for own, term in zip(terms, found, strict=True):
                    own[name] = term
        return terms

    def _regress(self, name: str, target: str, penalty: float, is_final: bool) -> Sequence[Term]:
        cached, data = self._cache.get_or_compute, (self._whole, self._problem.data.priors)
        if not self._whole.kept_weight.all():  # it was asked for, but has nothing to learn from
            n, zeros = self._whole.n, self._whole.weight.new_zeros
            width, n_classes = N_FEATURES if name == "kernel" else n, self._whole.n_classes
            nothing = Affine(zeros(n_classes, width), zeros(n_classes))
            term = KernelTerm(FourierFeatures.standard(n), nothing) if name == "kernel" else nothing
            return [term] * len(self._estimators[is_final])
        regression = (
            cached(KernelRegression, *data, key=None)
            if name == "kernel"
            else cached(linear.LinearRegression, *data, target, key=target, size=1)
        )
        return regression.solve(penalty, self._regression_weights(regression.used, is_final))

    def _regression_weights(self, used: Tensor, is_final: bool) -> Tensor:
        """Subsets weigh as much as the whole, so that their logits are on the same scale."""
        size = min(self._problem.sizes.sum().item(), self._whole.rows.copies[used].sum().item())
        totals, estimators = size * self._problem.data.priors, self._estimators[is_final]
        return torch.stack(
            [linear.regression_weights(e.training, used, totals) for e in estimators]
        )

    def _sizes(self, training: FitRows) -> Tensor:
        return (self._problem.sizes * training.weight / self._whole.weight).clamp(min=1)
