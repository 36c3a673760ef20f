"""A bounded, seeded sample of the rows of each class, on which settings are chosen."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# These two fix the shape of saved statistics, so changing them changes the format.
_TOTAL_ROWS = 4096
_FEWEST_PER_CLASS = 5


def rows_per_class(n_classes: int) -> int:
    return max(_TOTAL_ROWS // n_classes, _FEWEST_PER_CLASS)


@dataclass
class Sample:
    """Each class keeps the rows with the smallest keys, so two samples merge into a fair one.

    A key is a hash of the row's position within its class. So the sample depends neither on the
    batch size, nor on how the classes interleave, nor on the units of the data.
    """

    x: Tensor  # (C, slots, n)
    weights: Tensor  # (C, slots), zero in a free slot
    keys: Tensor  # (C, slots), infinite in a free slot

    @classmethod
    def empty(cls, n: int, n_classes: int) -> "Sample":
        x = torch.zeros(n_classes, rows_per_class(n_classes), n, dtype=torch.float64, device="cpu")
        return cls(x, x.new_zeros(x.shape[:2]), x.new_full(x.shape[:2], math.inf))

    def contents(self) -> tuple[Tensor, Tensor, Tensor]:
        """Rows, labels and weights, sorted by label."""
        used = self.weights > 0
        return self.x[used], used.nonzero()[:, 0], self.weights[used]

    def add_rows(self, x: Tensor, labels: Tensor, weights: Tensor, seen: Tensor) -> None:
        """Offer rows that are sorted by label, after `seen` earlier rows of each class."""
        self._offer(x, labels, weights, _hash(seen.long()[labels] + rank_in_class(labels)))

    def add(self, other: "Sample") -> None:
        self._offer(*other.contents(), other.keys[other.weights > 0])

    def _offer(self, x: Tensor, labels: Tensor, weights: Tensor, keys: Tensor) -> None:
        n_classes, slots = self.keys.shape
        contenders = (keys < self.keys.amax(1)[labels]).nonzero()[:, 0]
        if len(contenders) == 0:
            return
        slot_labels = torch.arange(n_classes, device="cpu").repeat_interleave(slots)
        all_labels = torch.cat([slot_labels, labels[contenders]])
        order = torch.cat([self.keys.flatten(), keys[contenders]]).argsort(stable=True)
        order = order[all_labels[order].argsort(stable=True)]
        kept = torch.zeros_like(order, dtype=torch.bool)
        kept[order] = rank_in_class(all_labels[order]) < slots
        # Both are sorted by class, and a class admits as many rows as it evicts.
        evicted, admitted = ~kept[: len(slot_labels)], contenders[kept[len(slot_labels) :]]
        for store, offered in (self.x, x), (self.weights, weights), (self.keys, keys):
            store[evicted.reshape(n_classes, slots)] = offered[admitted].double()


def rank_in_class(sorted_labels: Tensor) -> Tensor:
    position = torch.arange(len(sorted_labels), device="cpu")
    return position - torch.searchsorted(sorted_labels, sorted_labels)


def _hash(positions: Tensor) -> Tensor:
    """SplitMix64, scaled to [0, 1). A generator with state could not resume or merge."""
    bits = (positions.numpy().astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return torch.from_numpy((bits ^ (bits >> np.uint64(31))) / 2.0**64)
