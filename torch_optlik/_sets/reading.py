"""One pass over a user's sets, through a backbone if there is one."""

import inspect
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._gaussians.sets import checked_mask
from .._reading import batches
from .._reading.backbones import Backbone, Keywords
from .._reading.features import MOST_CLASSES, backbone_features
from .._reading.groups import group_codes, is_key
from .._reading.progress import shown
from .._reading.reader import naming_errors
from .._support.checks import first_failure, warn
from .._support.inputs import as_labels, as_tensor

_MOST_SETS, _MOST_ELEMENTS = 64, 2**20  # in a batch of sets that came whole
_MOST_PARTS = 4


class Batch(NamedTuple):
    xs: Tensor  # (b, M, n), on the device where it arrived
    mask: Tensor  # (b, M), likewise
    labels: Tensor  # (b,), on the CPU
    groups: Tensor | None  # (b,), likewise


def is_ragged(xs: Any) -> bool:
    """Whether these are sets one by one, which may differ in length."""
    is_list = isinstance(xs, list | tuple) or (isinstance(xs, np.ndarray) and xs.dtype == object)
    try:
        return is_list and len(xs) > 0 and as_tensor("each set", xs[0]).ndim == 2
    except TypeError:  # texts, say, which a backbone may take
        return False


def _are_parts(inputs: Any, count: int) -> bool:
    """Whether a batch's arrays are a few parts of one input, such as ids and segments."""
    return 1 < len(inputs) <= _MOST_PARTS and all(len(part) == count for part in inputs)


def cuts(sets: Any) -> Iterator[slice]:
    """Of whole sets, into batches that stay small once they are padded to their longest."""
    count = batches.length_of(sets)
    if is_ragged(sets):
        sizes = [math.prod(np.shape(rows)) for rows in sets]
    else:
        sizes = [math.prod(getattr(sets, "shape", ())[1:])] * count
    for start in range(0, count, _MOST_SETS):
        stop = min(start + _MOST_SETS, count)
        step = max(_MOST_ELEMENTS // max(*sizes[start:stop], 1), 1)
        yield from (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def padded(xs: Any, mask: Any = None) -> tuple[Tensor, Tensor | None]:
    """A tensor (..., M, n) and its mask, from anything like one, or from a list of sets."""
    if not is_ragged(xs):
        xs = as_tensor("xs", xs)
        return xs, None if mask is None else _as_mask(mask).to(xs.device)
    sets = [as_tensor("each set", rows) for rows in xs]
    if len({rows.shape[1:] for rows in sets}) > 1:
        shapes = sorted({tuple(rows.shape) for rows in sets})[:5]
        raise ValueError(f"every set must have shape (M, n), with the same n; got {shapes}")
    if mask is not None:  # a row of it may be as long as the longest set
        masks = (_as_mask(m)[: len(s)].to(s.device) for s, m in zip(sets, mask, strict=True))
        sets = [s[checked_mask(s, m, s.shape[1])] for s, m in zip(sets, masks, strict=True)]
    dtype, lengths = torch.cat([rows[:0] for rows in sets]).dtype, [len(rows) for rows in sets]
    one_row = sets[0].new_zeros(1, sets[0].shape[1])  # so that even empty sets have a padded row
    stack = pad_sequence([rows.to(dtype) for rows in (*sets, one_row)], batch_first=True)[:-1]
    positions = torch.arange(stack.shape[1], device=stack.device)
    counts = positions < positions.new_tensor(lengths).unsqueeze(1)
    return stack, counts


def _as_mask(mask: Any) -> Tensor:
    """Zeros and ones serve too, as tokenisers give them."""
    found = as_tensor("mask", mask)
    return found.bool() if ((found == 0) | (found == 1)).all() else found


class Source(NamedTuple):
    """The data of a fit or an evaluation, and how to read them."""

    data: Any
    y: Any
    mask: Any
    groups: Any
    backbone: Backbone | None
    progress: bool | None

    @contextmanager
    def batches(self, n: int | None, n_classes: int | None) -> Iterator[Iterator[Batch]]:
        """Checked, and of the same n as the first if that is None.

        A plain generator would leave the backbone in eval mode if its reader were interrupted.
        """
        for name, value in ("mask", self.mask), ("groups", self.groups):
            if value is not None and is_key(value) != (self.y is None):
                raise ValueError(
                    f"with whole sets and y, {name} must have an entry for each set. With batches, "
                    f"it must be a key or a position in a batch. Got {type(value).__name__}."
                )
        found = batches.labelled_batches(self.data, None, False) if self.y is None else self._cut()
        with batches.running(self.backbone) as run:
            yield self._all_checked(found, run, n, n_classes)

    def _all_checked(
        self, found: Iterable[Any], run: Backbone, n: int | None, n_classes: int | None
    ) -> Iterator[Batch]:
        for index, batch in enumerate(shown(found, "Reading", self.progress)):
            with naming_errors(f"batch {index}"):
                checked = self._checked(batch, run, n, n_classes)
            n = checked.xs.shape[2]
            yield checked

    def _cut(self) -> Iterable[Any]:
        """Whole sets, as batches (xs, y, mask, groups)."""
        if not (batches.is_whole(self.data) or isinstance(self.data, Sequence)):
            raise TypeError(f"with y, data must be the sets; got {type(self.data).__name__}")
        count = batches.length_of(self.data)
        if self.backbone is None and getattr(self.data, "ndim", 3) == 2:
            raise ValueError(f"data must have shape (sets, M, n); got {tuple(self.data.shape)}")
        for name, part in ("y", self.y), ("mask", self.mask), ("groups", self.groups):
            if part is not None and len(part) != count:
                raise ValueError(
                    f"{name} must have one entry for each of the {count} sets, not for each of "
                    f"their rows; got {len(part)}"
                )
        parts = self.data, self.y, self.mask, self.groups
        return [[p if p is None else batches.rows_of(p, c) for p in parts] for c in cuts(self.data)]

    def _checked(self, batch: Any, run: Backbone, n: int | None, n_classes: int | None) -> Batch:
        inputs, y, mask, ids = batch if self.y is not None else self._parts(batch)
        if self.backbone is None:
            xs, mask = padded(run(inputs), mask)
        elif is_ragged(inputs) and (self.y is not None or not _are_parts(inputs, len(y))):
            # One at a time, since padding could reach the other rows
            xs, mask = padded([_features(run(as_tensor("xs", s)[None]))[0] for s in inputs], mask)
        else:
            xs, mask = padded(_features(run(inputs)), mask)
        if xs.ndim != 3 or xs.shape[2] == 0:
            raise ValueError(f"xs must have shape (sets, M, n); got {tuple(xs.shape)}")
        xs, mask, y = xs.detach(), checked_mask(xs, mask, n or xs.shape[2]), as_tensor("y", y)
        if y.shape not in ((len(xs),), (len(xs), 1)):
            raise ValueError(
                f"y must have one label for each set, shape ({len(xs)},); got {tuple(y.shape)}. "
                "For a label on each row, use FlexibleQDA."
            )
        if (index := first_failure(xs.isfinite().all(2) | ~mask)) is not None:
            raise ValueError(f"xs must be finite, but row {index[1]} of set {index[0]} is not")
        if self.y is None and self.mask is None:
            _warn_of_unused_masks(batch, mask.shape)
        labels = as_labels(y, len(xs), n_classes or MOST_CLASSES).cpu()
        return Batch(xs, mask, labels, None if ids is None else group_codes(ids, (len(xs),)))

    def _parts(self, batch: Any) -> tuple[Any, Any, Any, Any]:
        """A loader's batch as (inputs, y, mask, groups)."""
        entries = []
        for name, key in ("mask", self.mask), ("groups", self.groups):
            entries.append(None if key is None else batches.without_ids(batch, key)[1])
            if key is not None and entries[-1] is None:
                raise ValueError(f"{name}={key!r} must be a key or a position of each batch")
        if isinstance(batch, tuple | list):
            batch = batch[:2]
        inputs, y = batches.inputs_and_labels(batch)
        if isinstance(inputs, Keywords):
            inputs.pop(self.groups, None)
            if not _takes(self.backbone, self.mask):  # as a text encoder takes its attention mask
                inputs.pop(self.mask, None)
        return inputs, y, entries[0], entries[1]


def _warn_of_unused_masks(batch: Any, shape: torch.Size) -> None:
    for key, item in batch.items() if isinstance(batch, Mapping) else enumerate(batch[2:], 2):
        if getattr(item, "shape", None) != shape or not isinstance(item, Tensor | np.ndarray):
            continue
        if _as_mask(item).dtype == torch.bool and item.any() and not item.all():
            warn(
                f"item {key!r} of a batch looks like a mask, but is not used as one, so any "
                f"padding counts as rows. If it is True for the real rows, pass mask={key!r}."
            )


def _features(output: Any) -> Tensor:
    return backbone_features(output, lambda x: x.ndim == 3, "(sets, M, n)")


def _takes(backbone: Backbone | None, keyword: Any) -> bool:
    try:
        inspect.signature(getattr(backbone, "forward", backbone)).bind_partial(**{keyword: None})  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True
