"""Weighted, labelled rows on the CPU."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .groups import NO_GROUP


class Rows(NamedTuple):
    """m rows of n features, with all that a fit knows about each."""

    x: Tensor  # (m, n), float32 or float64
    labels: Tensor  # (m,)
    weights: Tensor  # (m,), float64
    copies: Tensor  # (m,), float64: how many rows of the data each one stands for
    groups: Tensor  # (m,), the code of each one's group, or NO_GROUP

    @classmethod
    def single(
        cls, x: Tensor, labels: Tensor, weights: Tensor, groups: Tensor | None = None
    ) -> "Rows":
        """Return rows that each stand for one row of the data."""
        groups = torch.full_like(labels, NO_GROUP) if groups is None else groups
        return cls(x, labels, weights, torch.ones_like(weights), groups)

    @classmethod
    def empty(cls, n: int) -> "Rows":
        """Return no rows. Their dtype is float32, so that joining them to others widens nothing."""
        x = torch.empty(0, n, dtype=torch.float32, device="cpu")
        return cls.single(x, x[:, 0].long(), x[:, 0].double())

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """Return the rows of all the parts, in order. A single part is not copied."""
        if len(parts) == 1:
            return parts[0]
        return cls._make(torch.cat(field) for field in zip(*parts, strict=True))

    @property
    def length(self) -> int:
        """The number of rows. `len` would give the number of fields."""
        return len(self.labels)

    def take(self, index: Tensor) -> "Rows":
        """Return a copy of the rows at these positions."""
        return Rows._make(field.index_select(0, index) for field in self)

    def where(self, mask: Tensor) -> "Rows":
        """Return the rows at which the mask is true. If that is all of them, none is copied."""
        return self if mask.all() else self.take(mask.nonzero()[:, 0])

    def reweighted(self, weights: Tensor) -> "Rows":
        """Return the rows with these weights, and with their copies scaled in proportion."""
        copies = (self.copies * weights / self.weights).nan_to_num(0.0)
        return self._replace(weights=weights, copies=copies)

    def blocks(self) -> Iterator["Rows"]:
        """Yield copies of the rows of nonzero weight, sorted by label, a block at a time."""
        used = self.weights.nonzero()[:, 0]
        if len(used) == 0:
            return
        order = used[self.labels[used].argsort(stable=True)]
        for index in order.split(block_rows(self.x.shape[1])):
            yield self.take(index)

    def totals(self, values: Tensor, n_classes: int) -> Tensor:
        """Return each class's sum (C,) of the `values` (m,), which has one for each row."""
        return values.new_zeros(n_classes).index_add_(0, self.labels, values)


def block_rows(n: int) -> int:
    """Return how many rows of n features to take in at once.

    Blocks are large, because each one pays for re-centring the moments of its classes.
    """
    return min(max(2**19 // n, 4096), 16384)


def rank_in_class(sorted_labels: Tensor) -> Tensor:
    """Return each entry's position within its own class, counted from 0."""
    position = torch.arange(len(sorted_labels), device="cpu")
    return position - torch.searchsorted(sorted_labels, sorted_labels)


def evenly_spaced(length: int, most: int) -> Tensor:
    """Return at most `most` positions below `length`, at even steps."""
    count = min(length, most)
    return torch.arange(count, device="cpu") * length // count


def evenly_thinned(sorted_labels: Tensor, most: int) -> Tensor:
    """Return a mask that is true for at most `most` entries of each class, at even steps."""
    rank = rank_in_class(sorted_labels)
    size = sorted_labels.bincount()[sorted_labels]
    return (rank + 1) * most // size > rank * most // size
