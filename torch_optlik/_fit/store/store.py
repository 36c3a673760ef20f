"""Where rows go as they are read: kept while the budget lasts, and summed up beyond it."""

import math
from collections.abc import Sequence

import torch

from ..._gaussians import Full, structure_of
from ..._reading.rows import Rows
from ..._support.checks import LIGHTER_STRUCTURES, check_memory, warn
from .fit_rows import FitRows
from .kept import KeptRows
from .moments import Moments

_POOLED = (
    "the scatter of the rows beyond kept_bytes is pooled over the classes, so a removed class "
    "cannot be taken out of it. It was scaled to the rows that remain. Statistics with "
    'covariance_type="full" keep the classes apart.'
)


class Store:
    """Every row is either in `kept` or in `summed`, so a fold is never subtracted from a sum."""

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
        self.n, self.structure = n, structure_of(covariance_type)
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
        # The sums, the two working copies that a fit makes of the scatter, and a block of rows
        stack = math.prod(self.structure.stack_shape(n_classes, self.n))
        elements = (5 if self.higher else 3) * stack + 3 * (n_classes + 4096) * self.n
        subject = (
            f"Fitting {n_classes} classes of {self.n} features, with labels up to {n_classes - 1},"
        )
        remedy = f"If few of those occur, number the labels from 0. {LIGHTER_STRUCTURES}"
        check_memory(subject, 8 * elements, remedy)
        narrow, self.summed, self.n_classes = self.summed, None, n_classes
        if narrow is not None:
            self._sums().add(narrow, torch.arange(len(narrow.weight), device="cpu"))

    @torch.inference_mode(False)
    def add(self, rows: Rows) -> None:
        """Copy rows in. Labels beyond the present ones add classes."""
        for block in rows.blocks():
            self.widen(int(block.labels[-1]) + 1)
            self._add_to_sums(self.kept.add(block, self.summed))

    @torch.inference_mode(False)
    def merge(self, other: "Store", classes: Sequence[int] | None = None) -> None:
        """`classes` has the label here of each of the other's classes."""
        classes = classes or range(other.n_classes)
        self.widen(max(classes) + 1)
        theirs, labels = other.training(), torch.tensor(classes, device="cpu")
        if theirs.summed is not None:
            self._sums().add(theirs.summed, labels)
        self.add(theirs.rows._replace(labels=labels[theirs.rows.labels]))

    @torch.inference_mode(False)
    def select(self, classes: Sequence[int]) -> None:
        """Keep these classes, numbered from 0 in this order."""
        stored = self.training()
        left = stored.of_classes(torch.tensor(classes, device="cpu"), stored.names)
        before, after = stored.summed, left.summed
        if (
            before
            and after
            and self.structure.is_shared
            and (after.scatter != before.scatter).any()
        ):
            warn(_POOLED)
        self.kept = KeptRows(self.n, self.kept.budget, self.kept.wild_rows)
        self.summed, self.n_classes = left.summed, len(classes)
        self.add(left.rows)

    @torch.inference_mode(False)
    def training(self) -> FitRows:
        self._add_to_sums(self.kept.settle(self.summed))
        return FitRows(self.kept.rows, self.summed, range(self.n_classes))

    def _add_to_sums(self, rows: Rows | None) -> None:
        if rows is not None:
            self._sums().add_rows(rows)

    def _sums(self) -> Moments:
        if self.summed is None:
            self.summed = Moments.empty(self.structure, self.n, self.n_classes, self.higher)
        return self.summed
