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

# Sets that came whole are cut into batches of at most so many sets, and so many numbers.
_MOST_SETS = 64
_MOST_ELEMENTS = 2**20
_MOST_PARTS = 4  # A batch's list of more arrays is taken for sets, not for parts of one input.
_UNMASKED_VALIDATION = (
    "the training sets have a mask, but the validation sets have none, so any padding in them "
    "counts as rows. Pass validation=(xs, y, mask), or a list of sets without padding."
)


class SetBatch(NamedTuple):
    """b checked sets, padded to a common length M."""

    xs: Tensor  # (b, M, n), on the device where they arrived
    mask: Tensor  # (b, M), on that device too
    # The labels, weights and groups. `targets.x` is each set's position in the data or its batch.
    targets: Rows


class SetReader(Walk[SetBatch]):
    """A walk over labelled sets, whose extras are `mask`, `groups` and `weight`.

    Sets that are ignored, or have a weight of 0, are neither checked nor passed on.
    """

    noun = "sets"
    # The least and the greatest value in the rows that masks have hidden, if they hid any
    _padding_values: frozenset[float] = frozenset()

    def read_validation(self, data: Any, consume: Callable[[SetBatch], object]) -> None:
        """Read a loader, (xs, y) or (xs, y, mask), and warn of padding that has no mask."""
        data, y, mask = _validation_parts(data)
        if y is not None:
            has_mask = mask is not None or is_ragged(data)  # A list gives each set its length.
            extras = {} if mask is None else {"mask": mask}
        else:
            has_mask = "mask" in self._keys
            extras = {"mask": self._keys["mask"]} if has_mask else {}

        def checked_consume(batch: SetBatch) -> None:
            if not has_mask and self._may_be_padded(batch):
                warn(_UNMASKED_VALIDATION)
            consume(batch)

        self._read("validation batch {}", data, y, checked_consume, extras)

    def _note_padding(self, xs: Tensor, mask: Tensor) -> None:
        """Remember the least and the greatest value in the rows that a user's mask hides."""
        hidden = xs[~mask].nan_to_num()
        if hidden.numel() and len(self._padding_values) < 2:
            self._padding_values |= {hidden.min().item(), hidden.max().item()}

    def _may_be_padded(self, batch: SetBatch) -> bool:
        """Return whether a batch without a mask may be padded as the training sets were.

        If those were padded with one value, a row of it shows. Other padding cannot be told from
        data, as when a backbone has run on it.
        """
        if not self._padding_values or not batch.mask.all():
            return False
        if len(self._padding_values) > 1:
            return True
        (value,) = self._padding_values
        return bool((batch.xs == value).all(2).any())

    def _cuts(self) -> batches.Cuts:
        return cuts

    def _read(
        self, name: str, data: Any, y: Any, consume: Callable[..., object], extras: dict[str, Any]
    ) -> None:
        if y is not None:
            if self.backbone is None and getattr(data, "ndim", 3) == 2:
                raise ValueError(f"data must have shape (sets, M, n); got {tuple(data.shape)}")
            # The batches of whole data are not the user's, so errors count by the sets' positions.
            name = name.replace("batch {}", "data")
            extras = extras | {"position": range(len(y))}
        super()._read(name, data, y, consume, extras)

    def _samples(
        self, batch: Any, keys: dict[str, Any], extras: dict[str, Any], run: Backbone
    ) -> Iterator[SetBatch]:
        """Yield the checked sets of one batch, unless all of them are ignored or have no weight."""
        came_whole = "position" in extras
        if came_whole:
            inputs, y = batch[:2]
            first = extras["position"][0]
        else:
            inputs, y = self._inputs_and_labels(batch, keys.get("mask"))
            first = 0
        if self.backbone is None:
            features = run(inputs)
        elif is_ragged(inputs) and (came_whole or not _are_parts_of_one_input(inputs, y)):
            features = _features_one_by_one(inputs, extras.get("mask"), run)
        else:
            features = _features(run(inputs))
        xs, mask = self._checked_sets(features, extras.get("mask"))
        self.n = xs.shape[2]
        self._note_arrival(xs)
        if "mask" in extras:
            self._note_padding(xs, mask)
        targets, is_used = self._targets(y, extras, len(xs), first)
        _check_finite(xs, mask & is_used.to(xs.device)[:, None], first)
        if not came_whole and "mask" not in keys:
            _warn_of_unused_masks(batch, mask.shape)
        if is_used.any():
            kept = slice(None) if is_used.all() else is_used.to(xs.device)
            # `take` copies the targets, since the loader may reuse its buffers.
            yield SetBatch(xs[kept], mask[kept], targets.take(is_used.nonzero()[:, 0]))

    def _inputs_and_labels(self, batch: Any, mask_key: Any) -> tuple[Any, Any]:
        """Take a loader's batch apart. A backbone that takes the mask by name gets it too."""
        rest = batch[:2] if isinstance(batch, tuple | list) else self._without_extras(batch)
        inputs, y = batches.inputs_and_labels(rest)
        has_named_mask = isinstance(batch, Mapping) and mask_key in batch
        if has_named_mask and takes_keyword(self.backbone, mask_key):
            inputs = Keywords(inputs | {mask_key: batch[mask_key]})
        return inputs, y

    def _checked_sets(self, features: Any, mask: Any) -> tuple[Tensor, Tensor]:
        """Return the features as a padded tensor (b, M, n), and its mask."""
        xs, mask = padded(features, mask)
        if xs.ndim != 3 or xs.shape[2] == 0:
            raise ValueError(f"xs must have shape (sets, M, n); got {tuple(xs.shape)}")
        return xs.detach(), checked_mask(xs, mask, self.n or xs.shape[2])

    def _targets(
        self, y: Any, extras: dict[str, Any], count: int, first: int
    ) -> tuple[Rows, Tensor]:
        """Return the targets of `count` sets from position `first` on, and whether each is used."""
        y = as_tensor("y", y).detach().cpu()
        if y.shape not in ((count,), (count, 1)):
            raise ValueError(
                f"y must have one label for each set, shape ({count},); got {tuple(y.shape)}. "
                "For a label on each row, use FlexibleQDA."
            )
        y = y.flatten()
        weights = as_weights(extras.get("weight"), count, first)
        is_used = (y.double() != self._ignore_index) & (weights > 0)
        labels = as_labels(y.where(is_used, 0), count, self.n_classes or MOST_CLASSES, first)
        groups = group_codes(extras["groups"], (count,)) if "groups" in extras else None
        positions = torch.arange(first, first + count, device="cpu").unsqueeze(1)
        return Rows.single(positions, labels, weights, groups), is_used


def _validation_parts(validation: Any) -> tuple[Any, Any, Any]:
    """Return the data, the labels and the mask. The last two are None for a loader."""
    if isinstance(validation, tuple | list) and len(validation) == 3:
        data, y = batches.validation_data(validation[:2])
        if y is not None:  # Otherwise these are three batches.
            return data, y, validation[2]
    data, y = batches.validation_data(validation)
    return data, y, None


def is_ragged(xs: Any) -> bool:
    """Return whether these are sets one by one, which may differ in length."""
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


def _are_parts_of_one_input(inputs: Any, y: Any) -> bool:
    """Return whether a batch's arrays are a few parts of one input, such as ids and segments."""
    return 1 < len(inputs) <= _MOST_PARTS and all(len(part) == len(y) for part in inputs)


def cuts(sets: Any) -> Iterator[slice]:
    """Cut whole sets into batches that stay small once they are padded to their longest set."""
    count = batches.length_of(sets)
    if is_ragged(sets):
        sizes = [math.prod(np.shape(rows)) for rows in sets]
    else:
        sizes = [math.prod(getattr(sets, "shape", ())[1:])] * count
    for start in range(0, count, _MOST_SETS):
        stop = min(start + _MOST_SETS, count)
        largest = max(*sizes[start:stop], 1)
        step = max(_MOST_ELEMENTS // largest, 1)
        for first in range(start, stop, step):
            yield slice(first, min(first + step, stop))


def padded(xs: Any, mask: Any = None) -> tuple[Tensor, Tensor | None]:
    """Return a tensor (..., M, n) and its mask, from anything like one, or from a list of sets."""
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
    if mask is None:
        masks = [rows.new_ones(len(rows), dtype=torch.bool) for rows in sets]
    else:
        masks = [_mask_of_one_set(rows, own) for rows, own in zip(sets, mask, strict=True)]
    common_dtype = torch.cat([rows[:0] for rows in sets]).dtype
    return _stacked([rows.to(common_dtype) for rows in sets]), _stacked(masks)


def _mask_of_one_set(rows: Tensor, mask: Any) -> Tensor:
    """Return a set's checked mask. The given one may be as long as the longest set."""
    own = as_mask(mask)[: len(rows)].to(rows.device)
    return checked_mask(rows, own, rows.shape[1])


def _stacked(parts: list[Tensor]) -> Tensor:
    """Pad the parts with zeros to one length, of at least a row even if all are empty."""
    one_row = parts[0].new_zeros(1, *parts[0].shape[1:])
    return pad_sequence([*parts, one_row], batch_first=True)[:-1]


def _check_finite(xs: Tensor, is_counted: Tensor, first: int) -> None:
    """Raise if a row that counts is not finite. The sets are numbered from `first`."""
    failure = first_failure(xs.isfinite().all(2) | ~is_counted)
    if failure is not None:
        position, row = failure
        raise ValueError(f"xs must be finite, but row {row} of set {first + position} is not")


def _features_one_by_one(inputs: Any, mask: Any, run: Backbone) -> list[Tensor]:
    """Run a backbone on each set of a list alone, since padding could reach the other rows."""
    features = [_features(run(as_tensor("xs", rows)[None]))[0] for rows in inputs]
    if mask is not None:
        _refuse_a_mask_of_the_inputs(mask, inputs, features)
    return features


def _refuse_a_mask_of_the_inputs(mask: Any, inputs: Any, features: list[Tensor]) -> None:
    """Raise if the backbone shortened the sets, but the mask is as long as they were before."""
    mask_length = max(map(len, mask))
    longest_input = max(map(len, inputs))
    longest_output = max(map(len, features))
    if mask_length >= longest_input > longest_output:
        raise ValueError(
            f"mask must be for the rows that the backbone returns, of which there are at most "
            f"{longest_output}; got one for {mask_length} rows. Shorten it as the backbone "
            "shortens the sets."
        )


def _warn_of_unused_masks(batch: Any, shape: torch.Size) -> None:
    """Warn of each further item of a batch that looks like a mask of this shape."""
    items = batch.items() if isinstance(batch, Mapping) else enumerate(batch[2:], 2)
    for key, item in items:
        if not isinstance(item, Tensor | np.ndarray) or item.shape != shape:
            continue
        if as_mask(item).dtype == torch.bool and item.any() and not item.all():
            warn(
                f"item {key!r} of a batch looks like a mask, but is not used as one, so any "
                f"padding counts as rows. If it is True for the real rows, pass mask={key!r}."
            )


def _features(output: Any) -> Tensor:
    """Return the sets' features from whatever a backbone gave."""
    return backbone_features(output, lambda x: x.ndim == 3, "(sets, M, n)")
