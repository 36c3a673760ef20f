"""Weighted, labelled rows on the CPU."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .groups import NO_GROUP


class Rows(NamedTuple):
    x: Tensor  # (m, n), float32 or float64
    labels: Tensor  # (m,)
    weights: Tensor  # (m,), float64
    copies: Tensor  # (m,), float64: how many rows of the data each one stands for
    groups: Tensor  # (m,), the code of each one's group, or NO_GROUP

    @classmethod
    def single(
        cls, x: Tensor, labels: Tensor, weights: Tensor, groups: Tensor | None = None
    ) -> "Rows":
        groups = torch.full_like(labels, NO_GROUP) if groups is None else groups
        return cls(x, labels, weights, torch.ones_like(weights), groups)

    @classmethod
    def empty(cls, n: int) -> "Rows":
        x = torch.empty(0, n, dtype=torch.float32, device="cpu")
        return cls.single(x, x[:, 0].long(), x[:, 0].double())

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return parts[0] if len(parts) == 1 else cls(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def length(self) -> int:
        return len(self.labels)

    def take(self, index: Tensor) -> "Rows":
        """A copy of the rows at these positions."""
        return Rows(*(field.index_select(0, index) for field in self))

    def where(self, mask: Tensor) -> "Rows":
        return self if mask.all() else self.take(mask.nonzero()[:, 0])

    def reweighted(self, weights: Tensor) -> "Rows":
        """With a part of each row's weight, and that part of its copies."""
        copies = (self.copies * weights / self.weights).nan_to_num(0.0)
        return self._replace(weights=weights, copies=copies)

    def blocks(self) -> Iterator["Rows"]:
        """The rows of nonzero weight, sorted by label, in copies of a bounded size."""
        used = self.weights.nonzero()[:, 0]
        order = used[self.labels[used].argsort(stable=True)]
        return map(self.take, order.split(block_rows(self.x.shape[1])) if len(used) else ())

    def totals(self, values: Tensor, n_classes: int) -> Tensor:
        """The sum of one value a row over each class, (C,)."""
        return values.new_zeros(n_classes).index_add_(0, self.labels, values)


def block_rows(n: int) -> int:
    """Rows to take in at once: each block pays for re-centring the moments of its classes."""
    return min(max(2**19 // n, 4096), 16384)


def rank_in_class(sorted_labels: Tensor) -> Tensor:
    position = torch.arange(len(sorted_labels), device="cpu")
    return position - torch.searchsorted(sorted_labels, sorted_labels)


def evenly_spaced(length: int, most: int) -> Tensor:
    """At most so many positions, at even steps."""
    count = min(length, most)
    return torch.arange(count, device="cpu") * length // count


def evenly_thinned(sorted_labels: Tensor, most: int) -> Tensor:
    """True for at most so many entries of each class, at even steps."""
    rank, size = rank_in_class(sorted_labels), sorted_labels.bincount()[sorted_labels]
    return (rank + 1) * most // size > rank * most // size
