"""The one store of training rows, under a budget of bytes."""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._reading.rows import Rows, rank_in_class
from .moments import Moments
from .wild_rows import Ordinary

_BYTES_BESIDE_A_ROW = 32  # about: its label, weight, copies, group and key
_MOST_HELD_BACK = 1024  # rows that look wild, beyond the budget


class KeptRows:
    """Distinct rows, with the total weight of their copies.

    Beyond the budget, the classes share it equally, and each keeps the rows whose values have the
    smallest hash. So the result depends on neither the order, the batches nor the shards, and the
    copies of a row are all kept or all summed.
    """

    def __init__(self, n: int, budget: int, wild_rows: str = "drop") -> None:
        self.budget, self.wild_rows = budget, wild_rows
        self.rows = Rows.empty(n)  # as of the last `settle`, sorted by label and then by key
        self.keys = torch.empty(0, dtype=torch.long, device="cpu")  # hashes of their values
        self._pending: list[Rows] = []
        self._pending_bytes = 0

    def add(self, rows: Rows, sums: Moments | None = None) -> Rows | None:
        """Take over `rows`, and return any that were summed to make room."""
        self._pending.append(rows)
        # A tensor object costs about as much as a short row.
        self._pending_bytes += rows.length * _row_bytes(rows) + 2048
        # Settling copies the store, so let a fair number of rows wait for it.
        return self.settle(sums) if self._pending_bytes > self.budget // 3 else None

    def settle(self, sums: Moments | None = None) -> Rows | None:
        """Merge copies and meet the budget. Return any rows that must join the `sums`."""
        if not self._pending:
            return None
        keys = torch.cat([self.keys, *(_hash(rows.x) for rows in self._pending)])
        rows = Rows.joined([self.rows, *self._pending])
        # Equal rows of different groups stay apart, so that each can be held out with its group.
        marks = keys ^ rows.groups
        order = marks.argsort(stable=True)
        order = order[rows.labels[order].argsort(stable=True)]
        is_first = torch.ones_like(order, dtype=torch.bool)
        is_first[1:] = (marks[order].diff() != 0) | (rows.labels[order].diff() != 0)
        first, distinct = order[is_first], is_first.cumsum(0) - 1
        for total in rows.weights, rows.copies:
            total[first] = total.new_zeros(len(first)).index_add_(0, distinct, total[order])

        turn = rank_in_class(rows.labels[first]).argsort(stable=True)
        capacity = self.budget // _row_bytes(rows)
        is_kept = torch.ones_like(first, dtype=torch.bool)
        is_kept[beyond := turn[capacity:]] = False
        if len(beyond) and self.wild_rows == "drop":
            # Once summed, a wild row could no longer be left out.
            far = Ordinary.of(rows.x, keys, sums).are_far(rows.x)[first[beyond]]
            is_kept[beyond] = far & (far.sum() <= _MOST_HELD_BACK)
        kept, summed = first[is_kept], first[~is_kept]
        self.rows, self.keys = rows.take(kept), keys[kept]
        self._pending, self._pending_bytes = [], 0
        return rows.take(summed) if len(summed) else None


def _row_bytes(rows: Rows) -> int:
    return rows.x.shape[1] * rows.x.element_size() + _BYTES_BESIDE_A_ROW


@lru_cache(maxsize=8)
def _odd_factors(n: int) -> NDArray[np.uint64]:
    """Seeding a generator costs more than hashing a small batch."""
    return np.random.RandomState(0).randint(2**64, size=n, dtype=np.uint64) | np.uint64(1)


def _hash(x: Tensor) -> Tensor:
    """64 bits for each row, the same in float32 and float64, and for -0 and 0."""
    n, sums = x.shape[1], []
    factors = _odd_factors(n)
    for block in x.split(2**15 // n + 1):
        bits = np.add(block.numpy(), 0.0, dtype=np.float64).view(np.uint64)
        # Two rounds, since a float's changes lie in its high bits, and a product moves them higher.
        for factor in factors, factors[::-1]:
            bits ^= bits >> np.uint64(32)
            bits *= factor
        sums.append((bits ^ bits >> np.uint64(32)).sum(1))
    return torch.from_numpy(np.concatenate(sums).view(np.int64))
