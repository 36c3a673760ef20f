"""The order in which the rows were read, which the store forgets as it sorts and merges them."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from ..._reading.features import has_soft_labels
from ..._reading.reader import Reader
from ..._reading.rows import Rows
from ..._support.checks import warn
from ..store.kept import row_hashes

_SHUFFLED = (
    "the loader shuffles, so the audit's positions follow the order of this one pass, and do not "
    "index your data set. Fit from a loader with shuffle=False."
)
_SOFT_LABELS = (
    "noisy_labels=True needs one label for each row, but y gives shares of the classes. Pass "
    "y.argmax(-1), or leave out the option."
)
_ODD_NUMBER = 0x2545F4914F6CDD1D  # It spreads a small label over all the bits of a hash.


class ReadOrder:
    """A note of every row that was read, from which it can be found among the kept rows."""

    def __init__(self) -> None:
        self._labels: list[Tensor] = []
        self._is_used: list[Tensor] = []
        self._identities: list[Tensor] = []

    @classmethod
    def of(cls, rows: Rows) -> "ReadOrder":
        """Return the order of these rows, of which a store drops those without weight."""
        order = cls()
        is_used = rows.weights > 0
        order.add(rows.labels, is_used, rows.where(is_used))
        return order

    def add(self, labels: Tensor, is_used: Tensor, used_rows: Rows) -> None:
        """Note the next rows' `labels`. Only those in the mask `is_used` went on to the store."""
        self._labels.append(labels)
        self._is_used.append(is_used)
        if used_rows.length > 0:
            self._identities.append(_identities(used_rows, row_hashes(used_rows.x)))

    @property
    def labels(self) -> Tensor:
        """The label of each row that was read, (N,), including those that were ignored."""
        return torch.cat(self._labels)

    def positions_among(self, rows: Rows, keys: Tensor) -> Tensor:
        """Return where each row that was read is among these, whose hashes are `keys`; or -1."""
        known, order = _identities(rows, keys).sort()
        wanted = torch.cat(self._identities)
        nearest = torch.searchsorted(known, wanted).clamp(max=len(known) - 1)
        positions = torch.full_like(self.labels, -1)
        positions[torch.cat(self._is_used)] = order[nearest].where(known[nearest] == wanted, -1)
        return positions


class RecordingReader(Reader):
    """A reader that notes the training rows in its `order`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.order = ReadOrder()
        self._is_recording = False

    def read(self, data: Any, y: Any, consume: Callable[[Rows], object], **extras: Any) -> None:
        if _shuffles(data):
            warn(_SHUFFLED)
        self._is_recording = True
        super().read(data, y, consume, **extras)
        self._is_recording = False

    def _rows_of(self, x: Tensor, y: Tensor, groups: Any) -> Iterator[Rows]:
        if not self._is_recording:
            yield from super()._rows_of(x, y, groups)
            return
        if has_soft_labels(x, y):
            raise ValueError(_SOFT_LABELS)
        (rows,) = super()._rows_of(x, y, groups)
        # The labels are copied, since a loader may reuse its buffers.
        labels = y.detach().to("cpu", torch.long, copy=True).flatten()
        self.order.add(labels, labels != self._ignore_index, rows)
        yield rows


def _identities(rows: Rows, keys: Tensor) -> Tensor:
    """Return a number for each row, which is equal for the rows that a store merges."""
    return (keys ^ rows.groups) + _ODD_NUMBER * rows.labels


def _shuffles(source: Any) -> bool:
    """Return whether a loader, or a sampler within it, gives its items in a random order."""
    if isinstance(source, RandomSampler | SubsetRandomSampler | WeightedRandomSampler):
        return True
    if getattr(source, "shuffle", None) is True:  # as on a `DistributedSampler`
        return True
    parts = [getattr(source, name, None) for name in ("sampler", "batch_sampler")]
    return any(_shuffles(part) for part in parts if part is not None)
