"""Finding the batches in a user's data, and the inputs and the labels in each batch.

Data come either as batches, such as a loader's, or *whole*, as all of `x` with all of `y`. Three
rules cover both:

1. Whole `x` and `y` are cut into batches.
2. A batch that is a sequence is (inputs, labels, anything else, which is ignored).
3. A batch that is a mapping holds `labels` or `label`, and its other entries are the backbone's
   keywords.
"""

from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from numbers import Number
from typing import Any

from torch import Tensor

from .._support.checks import warn
from .._support.inputs import is_lazy_column
from .backbones import Backbone, Keywords, evaluating

# A function of this type takes whole data, and returns the slices that cut them into batches.
Cuts = Callable[[Any], Iterable[slice]]

# A mapping's labels are under the first of these keys that it has.
_LABEL_KEYS = "labels", "label"
# A backbone gets whole data in batches of this size, which bounds the memory of its activations.
_ROWS_FOR_A_BACKBONE = 128
_FORMS = "Pass whole tensors as (x, y), or a loader of pairs (x, y) or of mappings with 'labels'."


def is_whole(data: Any) -> bool:
    """Return whether these are the rows themselves, and not batches of them."""
    # A Hugging Face dataset has a shape too, but is read item by item.
    is_array = hasattr(data, "shape") and not hasattr(data, "with_format")
    return is_array or isinstance(data, Mapping) or is_lazy_column(data)


def _is_pair(data: Any) -> bool:
    """Return whether these are whole (x, y), and not two batches, which are pairs or mappings."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        return False
    first, second = data
    if isinstance(second, Mapping):
        return False
    if not isinstance(second, tuple | list):
        return True
    # The second item is now either a list of labels or a batch.
    return is_whole(first) or all(map(_is_scalar, second))


def _is_scalar(value: Any) -> bool:
    """Return whether the value is a single number or string."""
    return isinstance(value, Number | str) or getattr(value, "ndim", 1) == 0


def in_one_piece(data: Any) -> Iterable[slice]:
    """Return the cuts that leave whole data as a single batch."""
    return [slice(0, None)]


def for_a_backbone(data: Any) -> Iterable[slice]:
    """Return the cuts into batches that a backbone can take. Empty data give one empty batch."""
    starts = range(0, max(length_of(data), 1), _ROWS_FOR_A_BACKBONE)
    return [slice(start, start + _ROWS_FOR_A_BACKBONE) for start in starts]


def labelled_batches(
    data: Any, y: Any, cuts: Cuts = in_one_piece, noun: str = "rows", **extras: Any
) -> Iterable[Any]:
    """Return the batches of labelled data, which are `data` itself if `y` is None.

    Otherwise the data are whole, and are cut into tuples (x, y, *extras). An extra has one entry
    for each sample, as the ids of groups do. An error calls the samples by the `noun`.
    """
    if y is None:
        if is_whole(data) or not _is_iterable(data):
            raise TypeError(
                f"data must be an iterable of batches, or have y; got {type(data).__name__}. "
                + _FORMS
            )
        return data
    if not (is_whole(data) or isinstance(data, Sequence)):
        raise TypeError(f"with y, data must be the {noun}; got {type(data).__name__}. {_FORMS}")
    # Cutting would drop spare entries unseen, so the lengths are checked first. Labels that stay in
    # one piece get a closer check later, beside the features.
    to_check = extras if cuts is in_one_piece else {"y": y} | extras
    for name, part in to_check.items():
        if len(part) != length_of(data):
            raise ValueError(
                f"{name} must have one entry for each of {length_of(data)} {noun}; got {len(part)}"
            )
    parts = [data, y, *extras.values()]
    return [tuple(rows_of(part, cut) for part in parts) for cut in cuts(data)]


def validation_data(data: Any) -> tuple[Any, Any]:
    """Return the argument `validation` as a fit's `data` and `y`. For batches, `y` is None."""
    if _is_pair(data):
        return data[0], data[1]
    if is_whole(data) or not _is_iterable(data):
        raise TypeError(f"validation must be a loader or a pair (x, y); got {type(data).__name__}")
    return data, None


def without_entry(batch: Any, key: Any) -> tuple[Any, Any]:
    """Return the batch without its entry of this key or position, and that entry.

    If there is no such entry, the result is the unchanged batch and None.
    """
    if isinstance(batch, Mapping):
        if key not in batch:
            return batch, None
        rest = {name: value for name, value in batch.items() if name != key}
        return rest, batch[key]
    if not isinstance(batch, tuple | list):
        return batch, None
    names = getattr(batch, "_fields", ())  # A named tuple has these.
    position = names.index(key) if key in names else key
    if position not in range(-len(batch), len(batch)):
        return batch, None
    others = [k for k in range(len(batch)) if k != position % len(batch)]
    items = [batch[k] for k in others]
    if not names:
        return items, batch[position]
    # The other names must stay, since one of them may show where the labels are.
    shorter_type = namedtuple("Batch", [names[k] for k in others])  # type: ignore[misc]
    return shorter_type._make(items), batch[position]


def unlabelled_batches(data: Any, cuts: Cuts = in_one_piece) -> Iterable[Any]:
    """Return the batches of unlabelled data, which may be whole or batches already."""
    if is_whole(data):
        # Each part is put in a tuple, because a bare list of rows would look like (inputs, labels).
        parts = (rows_of(data, cut) for cut in cuts(data))
        return [part if isinstance(part, Mapping) else (part,) for part in parts]
    if not _is_iterable(data):
        raise TypeError(
            f"unlabelled must be a tensor, an array or a loader; got {type(data).__name__}"
        )
    return data


def inputs_and_labels(batch: Any) -> tuple[Any, Any]:
    """Return the inputs and the labels of one batch."""
    # A named tuple whose labels are not its second item is read by its names, as a mapping is.
    fields = getattr(batch, "_fields", ())
    if any(key in fields and fields.index(key) != 1 for key in _LABEL_KEYS):
        batch = batch._asdict()
    if isinstance(batch, Mapping):
        for key in _LABEL_KEYS:
            if key in batch:
                return inputs_alone(batch), batch[key]
        raise ValueError(f"a mapping must hold 'labels' or 'label'; got the keys {list(batch)}")
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        size = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
        raise TypeError(
            f"each batch must be a pair (x, y); got {type(batch).__name__}{size}. {_FORMS}"
        )
    if any(_looks_like_weights(item) for item in batch[2:]):
        warn(
            "a batch's items after (x, y) are ignored, but one looks like weights. To use weights, "
            "pass them to ClassStatistics.update, and fit on the statistics."
        )
    return batch[0], batch[1]


def inputs_alone(batch: Any) -> Any:
    """Return a batch's inputs, without any labels that it may carry."""
    if isinstance(batch, Mapping):
        return Keywords({key: value for key, value in batch.items() if key not in _LABEL_KEYS})
    if isinstance(batch, tuple | list) and batch and not _is_scalar(batch[0]):
        return batch[0]
    return batch


def running(backbone: Backbone | None) -> AbstractContextManager[Backbone]:
    """Return a context that yields the function from a batch's inputs to the backbone's output.

    If there is no backbone, the inputs serve as that output.
    """
    return nullcontext(as_given) if backbone is None else evaluating(backbone)


def as_given(inputs: Any) -> Any:
    """Return the features where there is no backbone: the inputs, or a mapping's only entry."""
    if not isinstance(inputs, Keywords):
        return inputs
    if len(inputs) != 1:
        raise ValueError(
            f"without a backbone, a mapping must hold the labels and the features alone; got "
            f"{list(inputs)}. Pass backbone=lambda features, **others: features, with your key."
        )
    return next(iter(inputs.values()))


def _looks_like_weights(item: Any) -> bool:
    """Return whether a batch's item is one column of floats, none of them negative."""
    if not hasattr(item, "dtype") or item.ndim == 0 or any(size != 1 for size in item.shape[1:]):
        return False
    is_float = item.is_floating_point() if isinstance(item, Tensor) else item.dtype.kind == "f"
    return is_float and bool((item >= 0).all())


def rows_of(whole: Any, part: slice) -> Any:
    """Return a slice of whole data, by position. A mapping has each of its entries sliced."""
    if isinstance(whole, Mapping):
        return Keywords({key: rows_of(value, part) for key, value in whole.items()})
    return getattr(whole, "iloc", whole)[part]


def length_of(whole: Any) -> int:
    """Return the number of samples in whole data. A mapping has as many as its first entry."""
    if isinstance(whole, Mapping):
        first_entry = next(iter(whole.values()), ())
        return length_of(first_entry)
    return len(whole)


def _is_iterable(data: Any) -> bool:
    """Return whether a loop could take batches from the data, without starting one."""
    return not isinstance(data, str) and (hasattr(data, "__iter__") or hasattr(data, "__getitem__"))
