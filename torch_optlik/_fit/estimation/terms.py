"""The terms that add to the Gaussians' scores in a logit: two regressions, and a bias."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._held_out.logistic import Affine
from ..store.moments import n_observations
from .kernel import N_FEATURES, FourierFeatures, KernelRegression, KernelTerm
from .linear import RowRegression
from .settings import Settings, log_inflation
from .training_set import TrainingSet

# The names of a logit's terms. A regression goes by the name of the setting that is its penalty.
SCORES = "scores"
LINEAR = "linear"
KERNEL = "kernel"
SIZE_BIAS = "size bias"

Term = Affine | KernelTerm
Terms = dict[str, Term]  # one model's, by name


@dataclass(frozen=True, eq=False)
class Regressions:
    """The regressions on all rows. A subset is fitted by giving the other rows no weight."""

    whole: TrainingSet
    priors: Tensor
    target: str

    def fit_all(self, settings: Settings, subsets: Sequence[TrainingSet]) -> list[Terms]:
        """Return the terms that the settings ask for, for each of the subsets."""
        terms: list[Terms] = [{} for _ in subsets]
        for name in regressions_in(settings):
            for own, found in zip(terms, self.fit(name, settings, subsets), strict=True):
                own.update(found)
        return terms

    def fit(self, name: str, settings: Settings, subsets: Sequence[TrainingSet]) -> list[Terms]:
        """Return the regression of this name for each of the subsets, with any bias it needs."""
        solutions = self._solve(name, getattr(settings, name), subsets)
        terms = [{name: solution} for solution in solutions]
        if name == LINEAR and settings.small_class_factor > 0:
            for own, subset in zip(terms, subsets, strict=True):
                own[SIZE_BIAS] = _size_bias(subset)
        return terms

    def _solve(self, name: str, penalty: float, subsets: Sequence[TrainingSet]) -> Sequence[Term]:
        """Return the regression of this name, under this penalty, for each of the subsets."""
        if not self.whole.rows.kept_weight.all():
            return [self._zero_term(name)] * len(subsets)
        regression = self._on_fourier_features if name == KERNEL else self._on_rows
        weights = torch.stack([self._weights(subset, regression.used) for subset in subsets])
        return regression.solve(penalty, weights)

    @cached_property
    def _on_rows(self) -> RowRegression:
        return RowRegression(self.whole.rows, self.priors, self.target)

    @cached_property
    def _on_fourier_features(self) -> KernelRegression:
        return KernelRegression(self.whole.rows, self.priors)

    def _weights(self, subset: TrainingSet, used: Tensor) -> Tensor:
        """Return the weights of the used rows, scaled so that the classes count by their priors.

        Each subset weighs as much as the whole, so that all logits are on the same scale.
        """
        kept = self.whole.rows.rows
        used_rows = n_observations(kept.weights[used].sum(), kept.copies[used].sum()).item()
        class_totals = min(self.whole.all_sizes.sum().item(), used_rows) * self.priors
        labels = subset.rows.rows.labels[used]
        weights = subset.rows.rows.weights[used]
        factors = class_totals / labels.bincount(weights, len(class_totals))
        return weights * factors.nan_to_num(0.0, 0.0)[labels]

    def _zero_term(self, name: str) -> Term:
        """Return a term that adds nothing, for when a class has no kept row to learn from."""
        rows = self.whole.rows
        width = N_FEATURES if name == KERNEL else rows.n
        weight = rows.weight.new_zeros(rows.n_classes, width)
        zero = Affine(weight, weight.new_zeros(rows.n_classes))
        return KernelTerm(FourierFeatures.standard(rows.n), zero) if name == KERNEL else zero


def regressions_in(settings: Settings) -> list[str]:
    """Return the names of the regressions that the settings ask for."""
    return [name for name in (LINEAR, KERNEL) if getattr(settings, name) is not None]


def weighted_linear_term(terms: Terms, weights: dict[str, float]) -> Affine | None:
    """Return the weighted sum of the regression on the rows and its bias, if there is one."""
    parts = [(weights[name], term) for name, term in terms.items() if isinstance(term, Affine)]
    return Affine.weighted_sum(parts) if parts else None


def weighted_kernel_term(terms: Terms, weights: dict[str, float]) -> KernelTerm | None:
    """Return the kernel term times its weight, if there is one."""
    term = terms.get(KERNEL)
    if not isinstance(term, KernelTerm):
        return None
    return term._replace(affine=Affine.weighted_sum([(weights[KERNEL], term.affine)]))


def _size_bias(training: TrainingSet) -> Affine:
    """Return a constant for each class that favours the small ones.

    With many features, a regression overfits a small class, and so misses its new rows. On
    embeddings with classes of unequal size, this bias is worth 1.5 points of accuracy.
    """
    bias = training.columns.embedding_likeness * log_inflation(training.sizes)
    return Affine(bias.new_zeros(len(bias), training.rows.n), bias)
