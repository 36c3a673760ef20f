"""The data as a fit sees them: the kept rows, and the exact moments of those that were summed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._gaussians import Diagonal, Tied
from ..._gaussians.base import Gaussians
from ..._reading.rows import Rows
from ..._support.memory import LruCache
from .columns import Columns
from .moments import Moments


@dataclass(frozen=True, eq=False)
class FitRows:
    rows: Rows  # sorted by label; those that a subset leaves out have the weight 0
    summed: Moments | None
    names: Sequence[object]  # of the classes, for messages
    # The part that several subsets have in common, which is summed only once
    core: "FitRows | None" = None
    is_normalised: bool = False
    _cache: LruCache = field(default_factory=LruCache, init=False)

    @property
    def n(self) -> int:
        return self.rows.x.shape[1]

    @property
    def n_classes(self) -> int:
        return len(self.names)

    @cached_property
    def kept_weight(self) -> Tensor:
        return self.rows.totals(self.rows.weights, self.n_classes)

    @cached_property
    def weight(self) -> Tensor:
        return self.kept_weight if self.summed is None else self.kept_weight + self.summed.weight

    @property
    def row_counts(self) -> Tensor:
        """(C,), whatever the rows' weights."""
        kept = self.rows.totals(self.rows.copies, self.n_classes)
        return kept if self.summed is None else kept + self.summed.rows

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
        served = self.summed is None or Diagonal.can_be_made_from(self.summed.structure)
        return self.moments(Diagonal) if served else self.pooled

    @property
    def has_spread(self) -> bool:
        return bool(self.summary.scatter.any())

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.summary, self.is_normalised)

    def moments(self, structure: type[Gaussians], higher: bool = False) -> Moments:
        """Exact, unless the summed sums lack this structure: then the kept rows give the scatter.

        With `higher`, they include any third and fourth moments that were summed.
        """
        summed, rows, core = self.summed, self.rows, self.core
        if summed is not None and not structure.can_be_made_from(summed.structure):
            weights = rows.weights * self.growth[rows.labels]
            grown = FitRows(rows._replace(weights=weights), None, self.names).moments(structure)
            return replace(self.summary, structure=structure, scatter=grown.scatter)
        if core is not None:
            key = structure, higher
            summed = core._cache.get_or_compute(core.moments, *key, key=key)
            rows = rows.reweighted(rows.weights * (core.rows.weights == 0))
        if summed is None:
            moments = Moments.empty(structure, self.n, self.n_classes)
        else:
            moments = summed.copy_as(structure, higher)
        moments.add_rows(rows)
        return moments

    def residuals(self, chosen: Tensor) -> Tensor:
        """Rows whose outer products sum to the scatter of the chosen kept ones, a mask."""
        rows = self.rows.take(chosen.nonzero()[:, 0])
        means = self.summary.mean.index_select(0, rows.labels)
        return torch.sub(rows.x, means, out=means).mul_(rows.weights.sqrt().unsqueeze(1))

    def with_rows(self, rows: Rows) -> "FitRows":
        return FitRows(rows, self.summed, self.names)

    def with_subsets(self, removed: Sequence[Tensor]) -> list["FitRows"]:
        """This one, and then one without each of these weights of the kept rows."""
        weights = self.rows.weights
        touched = sum(removed, torch.zeros_like(weights)) > 0
        core = None if touched.all() else self.with_rows(self.rows.reweighted(weights * ~touched))
        parts = [self.rows, *(self.rows.reweighted(weights - taken) for taken in removed)]
        return [FitRows(rows, self.summed, self.names, core) for rows in parts]

    @staticmethod
    def normalised(
        family: Sequence["FitRows"], transform: Callable[[Tensor], Tensor]
    ) -> list["FitRows"]:
        """Of subsets of the same rows, none of them summed."""
        x, core = transform(family[0].rows.x), family[0].core
        core = core and core.with_rows(core.rows._replace(x=x))
        return [FitRows(t.rows._replace(x=x), None, t.names, t.core and core, True) for t in family]

    def of_classes(self, classes: Tensor, names: Sequence[object]) -> "FitRows":
        """With just these classes, numbered from 0 in this order. The rows keep their order."""
        labels = classes.new_full((self.n_classes,), -1)
        labels[classes] = torch.arange(len(classes), device="cpu")
        rows = self.rows._replace(labels=labels[self.rows.labels])
        summed = self.summed and self.summed.of_classes(classes)
        summed = summed if summed and summed.weight.any() else None
        return FitRows(rows.where(rows.labels >= 0), summed, [names[c] for c in classes.tolist()])

    def kept_alone(self, reason: str) -> "FitRows":
        """In the classes' true proportions, but standing for no more rows than they are."""
        if (self.kept_weight == 0).ne(self.weight == 0).any():
            raise ValueError(f"{reason} needs kept rows of every class: raise kept_bytes")
        growth = self.growth[self.rows.labels]
        weights = self.rows.weights * growth / growth.max()
        return FitRows(self.rows._replace(weights=weights), None, self.names)
