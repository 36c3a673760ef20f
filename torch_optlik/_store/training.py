"""The data as a fit sees them: the kept rows, and the exact moments of those that were spilled."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._gaussians import Diagonal, Tied
from .._gaussians.base import Gaussians
from .._reading.rows import Rows
from .columns import Columns
from .moments import Moments


@dataclass(frozen=True, eq=False)
class Training:
    rows: Rows  # sorted by label; those that are held out have the weight 0
    spilled: Moments | None
    n_classes: int

    @property
    def n(self) -> int:
        return self.rows.x.shape[1]

    @property
    def is_thin(self) -> bool:
        """Whether the rows are all at hand, and fewer than the features."""
        return self.spilled is None and bool(self.rows.weights.count_nonzero() < self.n)

    @cached_property
    def kept_weight(self) -> Tensor:
        return self.rows.totals(self.rows.weights, self.n_classes)

    @cached_property
    def weight(self) -> Tensor:
        return self.kept_weight if self.spilled is None else self.kept_weight + self.spilled.weight

    @property
    def growth(self) -> Tensor:
        """(C,): how much weight each unit of kept weight stands for; 0 if none is kept."""
        return (self.weight / self.kept_weight).nan_to_num(0.0, 0.0)

    @cached_property
    def pooled(self) -> Moments:
        return self.moments(Tied)

    @cached_property
    def summary(self) -> Moments:
        """The cheapest moments that give exact means and pooled variances."""
        served = self.spilled is None or Diagonal.can_be_made_from(self.spilled.structure)
        return self.moments(Diagonal) if served and "pooled" not in vars(self) else self.pooled

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.summary)

    def moments(self, structure: type[Gaussians], higher: bool = False) -> Moments:
        """Exact, unless the spilled sums lack this structure: then the kept rows give the scatter.

        With `higher`, they include any third and fourth moments that were spilled.
        """
        spilled = self.spilled
        if spilled is not None and structure.can_be_made_from(spilled.structure):
            moments = spilled.copy_as(structure, higher)
            moments.add_rows(self.rows)
            return moments
        moments = Moments.empty(structure, self.n, self.n_classes)
        weights = self.rows.weights * self.growth[self.rows.labels]
        moments.add_rows(self.rows._replace(weights=weights))
        if spilled is None:
            return moments
        return replace(self.summary, structure=structure, scatter=moments.scatter)

    def without(self, index: Tensor, weights: Tensor) -> "Training":
        """With so much of the weight of these rows held out."""
        left = self.rows.weights.index_add(0, index, -weights)
        copies = self.rows.copies * left / self.rows.weights
        return replace(self, rows=self.rows._replace(weights=left, copies=copies))

    def as_one_class(self) -> "Training":
        """From the sums that are known, unless the rows themselves are fewer."""
        if self.is_thin:
            return Training(self.rows._replace(labels=self.rows.labels * 0), None, 1)
        return Training(Rows.empty(self.n), self.pooled.as_one_class(), 1)

    def kept_alone(self) -> "Training":
        """In the classes' true proportions, but standing for no more rows than they are."""
        if (self.kept_weight == 0).ne(self.weight == 0).any():
            raise ValueError("normalize=True needs kept rows of every class: raise kept_bytes")
        growth = self.growth[self.rows.labels]
        weights = self.rows.weights * growth / growth.max()
        return Training(self.rows._replace(weights=weights), None, self.n_classes)

    def residuals(self, part: slice, mean: Tensor) -> Tensor:
        """Rows whose outer products sum to the scatter of these kept rows about `mean`."""
        x, _, weights, _ = self.rows
        used = weights[part].nonzero()[:, 0]
        means = mean[self.rows.labels[part][used]]
        return torch.sub(x[part][used], means).mul_(weights[part][used].sqrt().unsqueeze(1))
