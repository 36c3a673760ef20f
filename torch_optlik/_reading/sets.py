"""Reading sets of rows, which may differ in length."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._gaussians.sets import checked_mask
from .._support.checks import first_failure, warn
from .._support.inputs import as_labels, as_mask, as_tensor, as_weights
from . import batches
from .backbones import Backbone, Keywords, takes_keyword
from .features import MOST_CLASSES, backbone_features
from .groups import group_codes
from .rows import Rows
from .walk import Walk

_MOST_SETS, _MOST_ELEMENTS = 64, 2**20  # in a batch of sets that came whole
_MOST_PARTS = 4


class SetBatch(NamedTuple):
    xs: Tensor  # (b, M, n), on the device where it arrived
    mask: Tensor  # (b, M), likewise
    about: Rows  # labels, weights and groups. Its one column is the position in the data or batch.


class SetReader(Walk[SetBatch]):
    """Its extras are `mask`, `groups` and `weight`. Ignored and weightless sets are left unread."""

    noun = "sets"

    def _cuts(self) -> batches.Cuts:
        return cuts

    def _read(
        self, name: str, data: Any, y: Any, consume: Callable[..., object], extras: dict[str, Any]
    ) -> None:
        if y is not None:  # the batches are not the user's, so errors must not count by them
            if self.backbone is None and getattr(data, "ndim", 3) == 2:
                raise ValueError(f"data must have shape (sets, M, n); got {tuple(data.shape)}")
            name, extras = name.replace("batch {}", "data"), extras | {"position": range(len(y))}
        super()._read(name, data, y, consume, extras)

    def _samples(
        self, batch: Any, keys: dict[str, Any], extras: dict[str, Any], run: Backbone
    ) -> Iterator[SetBatch]:
        is_cut, first = "position" in extras, extras.get("position", [0])[0]
        inputs, y = batch[:2] if is_cut else self._inputs_and_labels(batch, keys.get("mask"))
        xs, mask = self._padded_features(inputs, extras.get("mask"), run, None if is_cut else y)
        self.n, count, y = xs.shape[2], len(xs), as_tensor("y", y).detach().cpu()
        self._note_arrival(xs)
        if y.shape not in ((count,), (count, 1)):
            raise ValueError(
                f"y must have one label for each set, shape ({count},); got {tuple(y.shape)}. "
                "For a label on each row, use FlexibleQDA."
            )
        weights = as_weights(extras.get("weight"), count, first)
        used = (y.flatten().double() != self._ignore_index) & (weights > 0)
        labels = as_labels(y.flatten().where(used, 0), count, self.n_classes or MOST_CLASSES, first)
        is_finite = xs.isfinite().all(2) | ~mask | ~used.to(xs.device)[:, None]
        if (index := first_failure(is_finite)) is not None:
            raise ValueError(
                f"xs must be finite, but row {index[1]} of set {first + index[0]} is not"
            )
        if not is_cut and "mask" not in keys:
            _warn_of_unused_masks(batch, mask.shape)
        groups = group_codes(extras["groups"], (count,)) if "groups" in extras else None
        positions = torch.arange(first, first + count, device="cpu").unsqueeze(1)
        # A copy, since the loader may reuse its buffers
        about = Rows.single(positions, labels, weights, groups).take(used.nonzero()[:, 0])
        if about.length:
            kept = slice(None) if used.all() else used.to(xs.device)
            yield SetBatch(xs[kept], mask[kept], about)

    def _inputs_and_labels(self, batch: Any, mask_key: Any) -> tuple[Any, Any]:
        rest = batch[:2] if isinstance(batch, tuple | list) else self._without_extras(batch)
        inputs, y = batches.inputs_and_labels(rest)
        is_named = isinstance(batch, Mapping) and mask_key in batch
        if is_named and takes_keyword(self.backbone, mask_key):  # as a text encoder does
            inputs = Keywords(inputs | {mask_key: batch[mask_key]})
        return inputs, y

    def _padded_features(
        self, inputs: Any, mask: Any, run: Backbone, loaders_y: Any
    ) -> tuple[Tensor, Tensor]:
        if self.backbone is None:
            features = run(inputs)
        elif is_ragged(inputs) and (loaders_y is None or not _are_parts(inputs, len(loaders_y))):
            # One at a time, since padding could reach the other rows
            features = [_features(run(as_tensor("xs", rows)[None]))[0] for rows in inputs]
            if mask is not None and list(map(len, features)) != list(map(len, inputs)):
                _refuse_a_mask_of_the_inputs(mask, inputs, features)
        else:
            features = _features(run(inputs))
        xs, mask = padded(features, mask)
        if xs.ndim != 3 or xs.shape[2] == 0:
            raise ValueError(f"xs must have shape (sets, M, n); got {tuple(xs.shape)}")
        return xs.detach(), checked_mask(xs, mask, self.n or xs.shape[2])


def is_ragged(xs: Any) -> bool:
    """Whether these are sets one by one, which may differ in length."""
    return _is_list_of_arrays(xs, ndim=2)


def is_uneven_series(xs: Any) -> bool:
    """Return whether these are series of unequal lengths, which lack an axis of channels."""
    return _is_list_of_arrays(xs, ndim=1) and len({np.shape(series) for series in xs}) > 1


def _is_list_of_arrays(xs: Any, ndim: int) -> bool:
    """Return whether `xs` is a list whose first item is an array of numbers with `ndim` axes."""
    is_list = isinstance(xs, list | tuple) or (isinstance(xs, np.ndarray) and xs.dtype == object)
    try:
        return is_list and len(xs) > 0 and as_tensor("each set", xs[0]).ndim == ndim
    except TypeError:  # The items may be texts, say, which a backbone takes.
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
    if is_uneven_series(xs):
        raise ValueError(
            "every set must have shape (M, n); got series of one axis and unequal lengths. A "
            "series of one channel needs that axis too, as in series[:, None]."
        )
    if not is_ragged(xs):
        xs = as_tensor("xs", xs)
        return xs, None if mask is None else as_mask(mask).to(xs.device)
    sets = [as_tensor("each set", rows) for rows in xs]
    if len({rows.shape[1:] for rows in sets}) > 1:
        shapes = sorted({tuple(rows.shape) for rows in sets})[:5]
        raise ValueError(f"every set must have shape (M, n), with the same n; got {shapes}")
    masks = [rows.new_ones(len(rows), dtype=torch.bool) for rows in sets]
    if mask is not None:  # a row of it may be as long as the longest set
        given = (as_mask(m)[: len(s)].to(s.device) for s, m in zip(sets, mask, strict=True))
        masks = [checked_mask(s, m, s.shape[1]) for s, m in zip(sets, given, strict=True)]
    dtype = torch.cat([rows[:0] for rows in sets]).dtype

    def stacked(parts: list[Tensor]) -> Tensor:
        one_row = parts[0].new_zeros(1, *parts[0].shape[1:])  # so that even empty sets have one
        return pad_sequence([*parts, one_row], batch_first=True)[:-1]

    return stacked([rows.to(dtype) for rows in sets]), stacked(masks)


def _refuse_a_mask_of_the_inputs(mask: Any, inputs: Any, features: list[Tensor]) -> None:
    width, before, after = (max(map(len, part)) for part in (mask, inputs, features))
    if width >= before > after:
        raise ValueError(
            f"mask must be for the rows that the backbone returns, of which there are at most "
            f"{after}; got one for {width} rows. Shorten it as the backbone shortens the sets."
        )


def _warn_of_unused_masks(batch: Any, shape: torch.Size) -> None:
    for key, item in batch.items() if isinstance(batch, Mapping) else enumerate(batch[2:], 2):
        if getattr(item, "shape", None) != shape or not isinstance(item, Tensor | np.ndarray):
            continue
        if as_mask(item).dtype == torch.bool and item.any() and not item.all():
            warn(
                f"item {key!r} of a batch looks like a mask, but is not used as one, so any "
                f"padding counts as rows. If it is True for the real rows, pass mask={key!r}."
            )


def _features(output: Any) -> Tensor:
    return backbone_features(output, lambda x: x.ndim == 3, "(sets, M, n)")
