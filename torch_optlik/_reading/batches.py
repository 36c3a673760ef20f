"""Taking a batch apart, by three rules.

1. Whole `x` and `y` are cut into batches.
2. A sequence is (inputs, labels, anything else, which is ignored).
3. A mapping holds `labels` or `label`, and its other entries are the backbone's keywords.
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

Cuts = Callable[[Any], Iterable[slice]]  # of whole data, into batches

_LABEL_KEYS = "labels", "label"
_ROWS_FOR_A_BACKBONE = 128
_FORMS = "Pass whole tensors as (x, y), or a loader of pairs (x, y) or of mappings with 'labels'."


def is_whole(data: Any) -> bool:
    """Whether these are the rows themselves, and not batches of them."""
    is_array = hasattr(data, "shape") and not hasattr(data, "with_format")
    return is_array or isinstance(data, Mapping) or is_lazy_column(data)


def _is_pair(data: Any) -> bool:
    """Whether these are whole (x, y), and not two batches, which are pairs or mappings."""
    if not isinstance(data, tuple | list) or len(data) != 2 or isinstance(data[1], Mapping):
        return False
    if not isinstance(second := data[1], tuple | list):
        return True
    return is_whole(data[0]) or all(map(_is_scalar, second))


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Number | str) or getattr(value, "ndim", 1) == 0


def in_one_piece(data: Any) -> Iterable[slice]:
    return [slice(0, None)]


def for_a_backbone(data: Any) -> Iterable[slice]:
    starts = range(0, max(length_of(data), 1), _ROWS_FOR_A_BACKBONE)
    return [slice(start, start + _ROWS_FOR_A_BACKBONE) for start in starts]


def labelled_batches(
    data: Any, y: Any, cuts: Cuts = in_one_piece, noun: str = "rows", **extras: Any
) -> Iterable[Any]:
    """The `extras` of whole data, such as the ids of groups, become each batch's further items."""
    if y is None:
        if is_whole(data) or not _is_iterable(data):
            raise TypeError(
                f"data must be an iterable of batches, or have y; got {type(data).__name__}. "
                + _FORMS
            )
        return data
    if not (is_whole(data) or isinstance(data, Sequence)):
        raise TypeError(f"with y, data must be the {noun}; got {type(data).__name__}. {_FORMS}")
    # Labels that are not cut get a closer check later, beside the features.
    for name, part in (extras if cuts is in_one_piece else {"y": y} | extras).items():
        if len(part) != length_of(data):
            raise ValueError(
                f"{name} must have one entry for each of {length_of(data)} {noun}; got {len(part)}"
            )
    return [tuple(rows_of(part, c) for part in (data, y, *extras.values())) for c in cuts(data)]


def validation_data(data: Any) -> tuple[Any, Any]:
    """As the `data` and `y` of a fit."""
    if _is_pair(data):
        return data[0], data[1]
    if is_whole(data) or not _is_iterable(data):
        raise TypeError(f"validation must be a loader or a pair (x, y); got {type(data).__name__}")
    return data, None


def without_entry(batch: Any, key: Any) -> tuple[Any, Any]:
    """The batch without its entry of this key or position, and that entry or None."""
    if isinstance(batch, Mapping):
        rest = {name: value for name, value in batch.items() if name != key}
        return (rest, batch[key]) if key in batch else (batch, None)
    if not isinstance(batch, tuple | list):
        return batch, None
    names = getattr(batch, "_fields", ())
    position = names.index(key) if key in names else key
    if position not in range(-len(batch), len(batch)):
        return batch, None
    others = [k for k in range(len(batch)) if k != position % len(batch)]
    items = [batch[k] for k in others]
    shorter = namedtuple("Batch", [names[k] for k in others])(*items) if names else items
    return shorter, batch[position]


def unlabelled_batches(data: Any, cuts: Cuts = in_one_piece) -> Iterable[Any]:
    if is_whole(data):
        # In a tuple, or a list of rows would look like (inputs, labels, ...).
        parts = (rows_of(data, cut) for cut in cuts(data))
        return [part if isinstance(part, Mapping) else (part,) for part in parts]
    if not _is_iterable(data):
        raise TypeError(
            f"unlabelled must be a tensor, an array or a loader; got {type(data).__name__}"
        )
    return data


def inputs_and_labels(batch: Any) -> tuple[Any, Any]:
    fields = getattr(batch, "_fields", ())
    if any(key in fields and fields.index(key) != 1 for key in _LABEL_KEYS):
        batch = batch._asdict()
    if isinstance(batch, Mapping):
        if (key := next((key for key in _LABEL_KEYS if key in batch), None)) is None:
            raise ValueError(f"a mapping must hold 'labels' or 'label'; got the keys {list(batch)}")
        return inputs_alone(batch), batch[key]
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
    """Without any labels that an unlabelled batch may carry."""
    if isinstance(batch, Mapping):
        return Keywords({key: value for key, value in batch.items() if key not in _LABEL_KEYS})
    if isinstance(batch, tuple | list) and batch and not _is_scalar(batch[0]):
        return batch[0]
    return batch


def running(backbone: Backbone | None) -> AbstractContextManager[Backbone]:
    """It gives the function from a batch's inputs to what holds their features."""
    return nullcontext(as_given) if backbone is None else evaluating(backbone)


def as_given(inputs: Any) -> Any:
    """The features, where there is no backbone."""
    if not isinstance(inputs, Keywords):
        return inputs
    if len(inputs) != 1:
        raise ValueError(
            f"without a backbone, a mapping must hold the labels and the features alone; got "
            f"{list(inputs)}. Pass backbone=lambda features, **others: features, with your key."
        )
    return next(iter(inputs.values()))


def _looks_like_weights(item: Any) -> bool:
    if not hasattr(item, "dtype") or item.ndim == 0 or any(size != 1 for size in item.shape[1:]):
        return False
    is_float = item.is_floating_point() if isinstance(item, Tensor) else item.dtype.kind == "f"
    return is_float and bool((item >= 0).all())


def rows_of(whole: Any, part: slice) -> Any:
    if isinstance(whole, Mapping):
        return Keywords({key: rows_of(value, part) for key, value in whole.items()})
    return getattr(whole, "iloc", whole)[part]


def length_of(whole: Any) -> int:
    return length_of(next(iter(whole.values()), ())) if isinstance(whole, Mapping) else len(whole)


def _is_iterable(data: Any) -> bool:
    return not isinstance(data, str) and (hasattr(data, "__iter__") or hasattr(data, "__getitem__"))
