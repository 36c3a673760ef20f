"""Where rows go as they are read: kept while the budget lasts, and summed up beyond it."""

import math
from collections.abc import Sequence

import torch

from ..._gaussians import Full, structure_of
from ..._reading.rows import Rows
from ..._support.checks import LIGHTER_STRUCTURES, check_memory, warn
from .fit_rows import FitRows
from .kept import KeptRows, row_bytes
from .moments import Moments

_POOLED = (
    "the scatter of the rows beyond kept_bytes is pooled over the classes, so a removed class "
    "cannot be taken out of it. It was scaled to the rows that remain. Statistics with "
    'covariance_type="full" keep the classes apart.'
)


class Store:
    """All the labelled rows that have been read, each of them either kept or summed.

    No row is both, so a fold is never subtracted from a sum that may still hold copies of its rows.
    The methods leave inference mode, because tensors that were made in it could not be added to
    later.

    Attributes:
        n, n_classes: the numbers of features and of labels so far.
        structure: the covariance structure whose scatter the sums hold.
        higher: whether the sums also hold the third and fourth moments that Ledoit-Wolf needs.
        kept: the rows that are kept as they came.
        summed: the moments of all other rows, or None if there are none.
    """

    def __init__(
        self,
        n: int,
        n_classes: int,
        covariance_type: str,
        budget: int,
        wild_rows: str = "drop",
        *,
        ledoit_wolf: bool,
    ) -> None:
        self.n = n
        self.structure = structure_of(covariance_type)
        self.higher = ledoit_wolf and self.structure is Full
        self.kept = KeptRows(n, budget, wild_rows)
        self.summed: Moments | None = None
        self.n_classes = 0
        self.widen(n_classes)

    @torch.inference_mode(False)
    def widen(self, n_classes: int) -> None:
        """Make room for this many labels."""
        if n_classes <= self.n_classes:
            return
        self._check_memory(n_classes)
        old_sums = self.summed
        self.summed = None
        self.n_classes = n_classes
        if old_sums is not None:
            self._sums().add(old_sums, torch.arange(len(old_sums.weight), device="cpu"))

    @torch.inference_mode(False)
    def add(self, rows: Rows) -> None:
        """Copy rows in. Labels beyond the present ones add classes."""
        for block in rows.blocks():
            self.widen(int(block.labels[-1]) + 1)  # A block is sorted by label.
            self._add_to_sums(self.kept.add(block, self.summed))

    @torch.inference_mode(False)
    def merge(self, other: "Store", classes: Sequence[int] | None = None) -> None:
        """Add the rows of another store. `classes` has the label here of each of its classes."""
        classes = classes or range(other.n_classes)
        self.widen(max(classes) + 1)
        theirs = other.training()
        labels = torch.tensor(classes, device="cpu")
        if theirs.summed is not None:
            self._sums().add(theirs.summed, labels)
        self.add(theirs.rows._replace(labels=labels[theirs.rows.labels]))

    @torch.inference_mode(False)
    def select(self, classes: Sequence[int]) -> None:
        """Keep these classes, numbered from 0 in this order."""
        before = self.training()
        after = before.of_classes(torch.tensor(classes, device="cpu"), before.names)
        if self.structure.is_shared and before.summed is not None and after.summed is not None:
            was_scaled = (after.summed.scatter != before.summed.scatter).any()
            if was_scaled:
                warn(_POOLED)
        self.kept = KeptRows(self.n, self.kept.budget, self.kept.wild_rows)
        self.summed = after.summed
        self.n_classes = len(classes)
        self.add(after.rows)

    @torch.inference_mode(False)
    def training(self) -> FitRows:
        """Return all the rows as a fit takes them, after settling any that were still waiting."""
        self._add_to_sums(self.kept.settle(self.summed))
        return FitRows(self.kept.rows, self.summed, range(self.n_classes))

    def bytes_to_keep_all(self) -> int:
        """Return a budget under which no row would have been summed."""
        stored = self.training()
        return round(stored.row_counts.sum().item()) * row_bytes(stored.rows)

    def _check_memory(self, n_classes: int) -> None:
        """Raise if a fit of so many classes would exceed the limit on memory."""
        # A fit makes two working copies of the scatter, and the higher moments take two more. It
        # also holds about three copies of the means and of a block of rows.
        scatters = 5 if self.higher else 3
        scatter_elements = math.prod(self.structure.stack_shape(n_classes, self.n))
        elements = scatters * scatter_elements + 3 * (n_classes + 4096) * self.n
        subject = (
            f"Fitting {n_classes} classes of {self.n} features, with labels up to {n_classes - 1},"
        )
        remedy = f"If few of those occur, number the labels from 0. {LIGHTER_STRUCTURES}"
        check_memory(subject, elements * torch.float64.itemsize, remedy)

    def _add_to_sums(self, rows: Rows | None) -> None:
        if rows is not None:
            self._sums().add_rows(rows)

    def _sums(self) -> Moments:
        """Return `summed`, which is made when it is first needed."""
        if self.summed is None:
            self.summed = Moments.empty(self.structure, self.n, self.n_classes, self.higher)
        return self.summed
