"""Keeping distinct rows under a budget of bytes: training, validation or unlabelled ones."""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._reading.rows import Rows, rank_in_class
from .moments import Moments
from .wild_rows import Ordinary

# A row's label, weight, copies, group and key take about this many bytes beside its features.
_BYTES_BESIDE_A_ROW = 32
# The tensor objects of a block that waits to be settled take about this many bytes.
_BYTES_BESIDE_A_BLOCK = 2048
# Up to this many rows that look wild are kept beyond the budget.
_MOST_HELD_BACK = 1024


class KeptRows:
    """Distinct rows, with the total weight of their copies.

    Beyond the budget, the classes share it equally, and each keeps the rows whose values have the
    smallest hash. So the result depends on neither the order, the batches nor the shards, and the
    copies of a row are all kept or all summed.

    Attributes:
        budget: the bytes that the rows may take.
        wild_rows: "drop" if rows that look wild must be kept, so that a fit can leave them out.
        rows: those that the last `settle` kept, sorted by label and then by hash.
        keys: the hashes of their values.
    """

    def __init__(self, n: int, budget: int, wild_rows: str = "drop") -> None:
        self.budget = budget
        self.wild_rows = wild_rows
        self.rows = Rows.empty(n)
        self.keys = torch.empty(0, dtype=torch.long, device="cpu")
        self._pending: list[Rows] = []
        self._pending_bytes = 0

    def add(self, rows: Rows, sums: Moments | None = None) -> Rows | None:
        """Take in `rows` without copying them, and return any rows that must join the `sums`."""
        self._pending.append(rows)
        self._pending_bytes += rows.length * row_bytes(rows) + _BYTES_BESIDE_A_BLOCK
        # Settling copies the whole store, so a fair number of rows wait for it.
        if self._pending_bytes > self.budget // 3:
            return self.settle(sums)
        return None

    def settle(self, sums: Moments | None = None) -> Rows | None:
        """Merge copies and meet the budget. Return any rows that must join the `sums`.

        The sums are only read, to learn what is ordinary if the kept rows are too few.
        """
        if not self._pending:
            return None
        keys = torch.cat([self.keys, *(row_hashes(rows.x) for rows in self._pending)])
        rows = Rows.joined([self.rows, *self._pending])
        distinct = _merge_copies(rows, keys)

        # The classes take turns: first each one's first row, then each one's second, and so on.
        priority = rank_in_class(rows.labels[distinct]).argsort(stable=True)
        capacity = self.budget // row_bytes(rows)
        surplus = priority[capacity:]
        is_kept = torch.ones_like(distinct, dtype=torch.bool)
        is_kept[surplus] = False
        if len(surplus) and self.wild_rows == "drop":
            # Once summed, a wild row could no longer be left out.
            far = Ordinary.of(rows.x, keys, sums).are_far(rows.x)[distinct[surplus]]
            if far.sum() <= _MOST_HELD_BACK:
                is_kept[surplus] = far

        kept = distinct[is_kept]
        summed = distinct[~is_kept]
        self.rows = rows.take(kept)
        self.keys = keys[kept]
        self._pending = []
        self._pending_bytes = 0
        return rows.take(summed) if len(summed) else None


def _merge_copies(rows: Rows, keys: Tensor) -> Tensor:
    """Return the position of each distinct row's first copy, sorted by label and then by hash.

    That copy is given the total weight and the total count of all its copies, in place.
    """
    # Equal rows of different groups stay apart, so that each can be held out with its group.
    identities = keys ^ rows.groups
    order = identities.argsort(stable=True)
    order = order[rows.labels[order].argsort(stable=True)]
    is_first = torch.ones_like(order, dtype=torch.bool)
    is_first[1:] = (identities[order].diff() != 0) | (rows.labels[order].diff() != 0)
    first = order[is_first]
    distinct_index = is_first.cumsum(0) - 1
    for values in rows.weights, rows.copies:
        values[first] = values.new_zeros(len(first)).index_add_(0, distinct_index, values[order])
    return first


def row_bytes(rows: Rows) -> int:
    """Return what one of these rows counts against the budget."""
    return rows.x.shape[1] * rows.x.element_size() + _BYTES_BESIDE_A_ROW


@lru_cache(maxsize=8)
def _odd_factors(n: int) -> NDArray[np.uint64]:
    """Return the hash's fixed, odd multiplier for each of n columns.

    They are cached, since seeding a generator costs more than hashing a small batch.
    """
    return np.random.RandomState(0).randint(2**64, size=n, dtype=np.uint64) | np.uint64(1)


def row_hashes(x: Tensor) -> Tensor:
    """Return 64 bits for each row, which are the same in float32 and float64, and for -0 and 0."""
    n = x.shape[1]
    factors = _odd_factors(n)
    half = np.uint64(32)
    hashes = []
    # Small blocks stay in the processor's cache.
    for block in x.split(2**15 // n + 1):
        # Adding 0 turns -0 into 0.
        bits = np.add(block.numpy(), 0.0, dtype=np.float64).view(np.uint64)
        # Floats differ in their high bits, and a product moves those only higher. So the high half
        # is folded onto the low one before each of two products, and once more after them.
        for factor in factors, factors[::-1]:
            bits ^= bits >> half
            bits *= factor
        bits ^= bits >> half
        hashes.append(bits.sum(1))
    return torch.from_numpy(np.concatenate(hashes).view(np.int64))
