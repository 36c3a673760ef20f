"""The data as a fit sees them: the kept rows, and the exact moments of those that were summed.

This is the one place where summed rows enter a fit. The later stages ask for weights, moments and
roots of covariances, and need not know which rows those came from.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._gaussians import Diagonal, Full, Tied
from ..._gaussians.base import Gaussians
from ..._reading.rows import Rows
from ..._support.decompositions import eigh
from .columns import Columns
from .moments import Moments, n_observations

_CHUNK_ELEMENTS = 2**21
# So many kept rows show a class's shape well, and for less work than its summed scatter needs.
_ENOUGH_KEPT = 512


@dataclass(frozen=True, eq=False)
class FitRows:
    """Labelled rows, of which some may be known only by their sums."""

    rows: Rows  # the kept ones, sorted by label; those that a subset leaves out have the weight 0
    summed: Moments | None
    names: Sequence[object]  # of the classes, for messages
    # These are the rows that no subset of `with_subsets` leaves out. Their moments are computed
    # once, and serve every subset.
    common: "FitRows | None" = None
    is_normalised: bool = False

    @property
    def n(self) -> int:
        return self.rows.x.shape[1]

    @property
    def n_classes(self) -> int:
        return len(self.names)

    @property
    def keeps_all_rows(self) -> bool:
        return self.summed is None

    @cached_property
    def kept_weight(self) -> Tensor:
        """The total weight of each class's kept rows, (C,)."""
        return self.rows.totals(self.rows.weights, self.n_classes)

    @cached_property
    def weight(self) -> Tensor:
        """The total weight of each class, (C,)."""
        if self.summed is None:
            return self.kept_weight
        return self.kept_weight + self.summed.weight

    @property
    def row_counts(self) -> Tensor:
        """The number of rows of each class, whatever their weights, (C,)."""
        kept = self.rows.totals(self.rows.copies, self.n_classes)
        return kept if self.summed is None else kept + self.summed.rows

    @property
    def growth(self) -> Tensor:
        """The weight that each unit of kept weight stands for, (C,); 0 if no row is kept."""
        return (self.weight / self.kept_weight).nan_to_num(0.0, 0.0)

    @cached_property
    def pooled(self) -> Moments:
        """The class means, with one scatter matrix for all classes."""
        return self.moments(Tied)

    @cached_property
    def summary(self) -> Moments:
        """The cheapest moments that give exact means and pooled variances."""
        return self.moments(Diagonal) if self._sums_serve(Diagonal) else self.pooled

    @property
    def has_spread(self) -> bool:
        """Whether any class has two different rows."""
        return bool(self.summary.scatter.any())

    @cached_property
    def columns(self) -> Columns:
        return Columns.of(self.summary, self.is_normalised)

    def moments(self, structure: type[Gaussians]) -> Moments:
        """Return new moments of all rows, with the scatter in this structure.

        They are exact, unless the sums lack the structure. The kept rows then give the scatter.
        Full moments include the third and fourth ones if the sums have those.
        """
        if not self._sums_serve(structure):
            weights = self.rows.weights * self.growth[self.rows.labels]
            scaled_up = FitRows(self.rows._replace(weights=weights), None, self.names)
            scatter = scaled_up.moments(structure).scatter
            return replace(self.summary, structure=structure, scatter=scatter)

        known = self.summed
        rest = self.rows
        if self.common is not None:
            known = self.common._remembered_moments(structure)
            rest = rest.reweighted(rest.weights * (self.common.rows.weights == 0))
        if known is None:
            moments = Moments.empty(structure, self.n, self.n_classes)
        else:
            moments = known.copy_as(structure, higher=True)
        moments.add_rows(rest)
        return moments

    def residuals(self, chosen: Tensor) -> Tensor:
        """Return the kept rows in the mask, less their class means, times their weights' roots.

        Their outer products sum to the scatter of those rows.
        """
        rows = self.rows.take(chosen.nonzero()[:, 0])
        means = self.summary.mean.index_select(0, rows.labels)
        residuals = torch.sub(rows.x, means, out=means)
        return residuals.mul_(rows.weights.sqrt().unsqueeze(1))

    @cached_property
    def root_lengths(self) -> Tensor:
        """The number of rows in each class's root from `covariance_roots`, (C,)."""
        return self._used_counts.where(~self._has_root_from_sums, self.n)

    def covariance_roots(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield a few classes (c,) at a time, with a root (c, k, n) of each one's covariance.

        The outer products of a root's k rows sum to the class's sample covariance. The root comes
        from the kept rows, or from the class's own summed scatter if only few rows are kept.
        """
        from_sums = self._has_root_from_sums
        if from_sums.any():
            moments = self.moments(Full)
            divisors = _covariance_divisor(moments.weight, moments.size)
            for c in from_sums.nonzero()[:, 0]:
                yield c[None], _root_of(moments.scatter[c] / divisors[c])[None]

        copies = self.rows.totals(self.rows.copies, self.n_classes)
        divisors = _covariance_divisor(self.kept_weight, n_observations(self.kept_weight, copies))
        counts = self._used_counts * ~from_sums
        # Classes of one size are taken together, so that one batched call can decompose them.
        for count in counts[counts > 1].unique().tolist():
            of_this_size = (counts == count).nonzero()[:, 0]
            for classes in of_this_size.split(max(_CHUNK_ELEMENTS // (count * self.n), 1)):
                chosen = (self.rows.weights > 0) & torch.isin(self.rows.labels, classes)
                roots = self.residuals(chosen).view(len(classes), count, self.n)
                yield classes, roots.div_(divisors[classes].sqrt()[:, None, None])

    def lost_shapes(self, rank: int) -> Tensor:
        """Return a mask of the classes of which too little was kept to show `rank` directions."""
        if self.summed is None or not self.summed.structure.is_shared:
            return torch.zeros(self.n_classes, dtype=torch.bool)
        return (self._used_counts <= min(rank, self.n)) & (self.summed.rows > 0)

    def with_rows(self, rows: Rows) -> "FitRows":
        """Return these kept rows in place of the present ones, beside the same sums."""
        return FitRows(rows, self.summed, self.names)

    def with_subsets(self, removed: Sequence[Tensor]) -> list["FitRows"]:
        """Return all rows, and then a subset without each of these weights of the kept rows."""
        weights = self.rows.weights
        is_ever_removed = sum(removed, torch.zeros_like(weights)) > 0
        common = None
        if not is_ever_removed.all():
            common = self.with_rows(self.rows.reweighted(weights * ~is_ever_removed))
        subsets = [self.rows.reweighted(weights - taken) for taken in removed]
        return [FitRows(rows, self.summed, self.names, common) for rows in (self.rows, *subsets)]

    @staticmethod
    def normalised(
        subsets: Sequence["FitRows"], normalise: Callable[[Tensor], Tensor]
    ) -> list["FitRows"]:
        """Return subsets of the same kept rows with those rows normalised. None may be summed."""
        x = normalise(subsets[0].rows.x)
        common = subsets[0].common
        if common is not None:
            common = common.with_rows(common.rows._replace(x=x))
        return [
            FitRows(subset.rows._replace(x=x), None, subset.names, common, is_normalised=True)
            for subset in subsets
        ]

    def of_classes(self, classes: Tensor, names: Sequence[object]) -> "FitRows":
        """Return just these classes, numbered from 0 in this order. The rows keep their order."""
        new_labels = classes.new_full((self.n_classes,), -1)
        new_labels[classes] = torch.arange(len(classes), device="cpu")
        rows = self.rows._replace(labels=new_labels[self.rows.labels])
        summed = None
        if self.summed is not None and self.summed.weight[classes].any():
            summed = self.summed.of_classes(classes)
        return FitRows(rows.where(rows.labels >= 0), summed, [names[c] for c in classes.tolist()])

    def kept_alone(self, reason: str) -> "FitRows":
        """Return the kept rows without the sums, reweighted to the classes' true proportions.

        No weight grows, so they stand for no more rows than they are. `reason` names the option
        that cannot use the sums, for the error if a class has no kept row.
        """
        if self.keeps_all_rows:
            return self
        if ((self.kept_weight == 0) & (self.weight > 0)).any():
            raise ValueError(f"{reason} needs kept rows of every class: raise kept_bytes")
        growth = self.growth[self.rows.labels]
        weights = self.rows.weights * growth / growth.max()
        return FitRows(self.rows._replace(weights=weights), None, self.names)

    def without_higher_moments(self) -> "FitRows":
        """Return the same rows without the third and fourth moments, which are slow to extend."""
        if self.summed is None:
            return self
        return FitRows(self.rows, replace(self.summed, third=None, fourth=None), self.names)

    def _sums_serve(self, structure: type[Gaussians]) -> bool:
        """Return whether exact moments in this structure can be made from the summed rows."""
        return self.summed is None or structure.can_be_made_from(self.summed.structure)

    @cached_property
    def _by_class(self) -> Moments:
        return self.moments(Full)

    def _remembered_moments(self, structure: type[Gaussians]) -> Moments:
        """Return the same as `moments`, but computed only once. The caller must not change them."""
        if structure.is_shared:
            return self.pooled
        return self._by_class if structure.correlates else self.summary

    @cached_property
    def _used_counts(self) -> Tensor:
        """The number of distinct kept rows that have a weight, for each class, (C,)."""
        return self.rows.totals((self.rows.weights > 0).long(), self.n_classes)

    @property
    def _has_root_from_sums(self) -> Tensor:
        """Whether each class's covariance root comes from its sums and not its kept rows, (C,)."""
        if self.summed is None or self.summed.structure is not Full:
            return torch.zeros(self.n_classes, dtype=torch.bool)
        return (self.summed.rows > 0) & (self._used_counts < _ENOUGH_KEPT)


def _covariance_divisor(weight: Tensor, size: Tensor) -> Tensor:
    """Return what the scatter of `size` rows is divided by to give their sample covariance."""
    return weight * (size - 1).clamp(min=0.5) / size


def _root_of(covariance: Tensor) -> Tensor:
    """Return rows (n, n) whose outer products sum to the covariance, which may be singular."""
    # The correlations are decomposed, or a column in small units would lose its digits.
    deviation = covariance.diagonal().sqrt()
    correlation = (covariance / deviation.outer(deviation)).nan_to_num(0.0, 0.0, 0.0)
    values, vectors = eigh(correlation)
    root: Tensor = (vectors * values.clamp(min=0).sqrt()).T * deviation
    return root
