"""From what a backbone returns and the labels that came with it to checked rows."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor

from .._support.inputs import SEVERAL_LABELS, as_batch, as_tensor
from .groups import group_codes
from .rows import Rows, block_rows

# A label must lie below this while the number of classes is still unknown.
MOST_CLASSES = 2**24
# Soft labels must sum to 1 within this, which allows for shares that were rounded.
_SUM_TOLERANCE = 0.02
_SEVERAL_ROWS = (
    "To give a whole image or sequence one label, flatten it, pass a backbone that pools it, or "
    "use SetQDA."
)


def backbone_features(output: Any, fits: Callable[[Tensor], bool], wanted: str) -> Tensor:
    """Return the one tensor in a backbone's output that `fits`, or raise if there is not just one.

    Trailing axes of size 1 are dropped where that helps. `wanted` describes a shape that fits.
    """
    if isinstance(output, Mapping):
        items = dict(output)
    elif isinstance(output, tuple | list) and any(isinstance(item, Tensor) for item in output):
        items = dict(enumerate(output))
    elif hasattr(output, "shape") or isinstance(output, list):
        items = {"output": as_tensor("the backbone's output", output)}
    else:
        items = {}
    tensors = {key: item for key, item in items.items() if isinstance(item, Tensor)}
    candidates = [squeezed(tensor, fits) for tensor in tensors.values()]
    matches = [x for x in candidates if fits(x)]
    if len(matches) == 1:
        return matches[0]
    shapes = {key: tuple(tensor.shape) for key, tensor in tensors.items()}
    raise ValueError(
        f"the backbone must return features of shape {wanted}, but its {type(output).__name__} "
        f"holds {len(matches)} such, among {shapes}. Pass a function that picks, pools or "
        "reorders them, such as backbone=lambda **batch: net(**batch).last_hidden_state[:, 0], or "
        "lambda x: net(x.to(device)).mean((2, 3)), or for pixels .movedim(1, -1) in place of the "
        "mean."
    )


def squeezed(x: Tensor, fits: Callable[[Tensor], bool]) -> Tensor:
    """Drop trailing axes of size 1 until `x` fits, as from pooled maps (B, n, 1, 1) to (B, n).

    If it never fits, it is returned unchanged.
    """
    smaller = x
    while not fits(smaller) and smaller.ndim > 2 and smaller.shape[-1] == 1:
        smaller = smaller.squeeze(-1)
    return smaller if fits(smaller) else x


def matches_labels(x: Tensor, y: Tensor) -> bool:
    """Return whether `y` has a label, or a share for each class, for each row of `x` (..., n)."""
    if x.ndim == 0:
        return False
    rows = x.shape[:-1]
    if y.shape in (rows, (*rows, 1)):
        return True
    return y.shape[:-1] == rows and _is_distribution(y)


def has_soft_labels(x: Tensor, y: Tensor) -> bool:
    """Return whether `y` has a share for each class, and not one label, for each row of `x`."""
    return y.numel() > x.shape[:-1].numel() and matches_labels(x, y)


def labelled_rows(
    x: Tensor, y: Tensor, n: int, n_classes: int | None, ignore_index: int, ids: Any = None
) -> Iterator[Rows]:
    """Yield the features `x` (..., n) as checked rows, with their labels and their groups' `ids`.

    A row whose label is `ignore_index` is dropped unread, so it may hold NaN. A row with a soft
    label appears once for each class, with that class's share as its weight.
    """
    if x.ndim == 0 or x.shape[-1] != n:
        raise ValueError(f"x must have shape (rows, {n}), for {n} features; got {tuple(x.shape)}")
    if not matches_labels(x, y):
        remedy = ""
        if y.ndim < x.ndim - 1:
            remedy = _SEVERAL_ROWS
        elif y.ndim >= x.ndim:
            remedy = SEVERAL_LABELS
        raise ValueError(
            f"y must have shape {tuple(x.shape[:-1])}, one label for each row of x, or one more "
            f"axis of shares that sum to 1; got shape {tuple(y.shape)}. {remedy}".rstrip()
        )
    count = x.shape[:-1].numel()
    groups = None if ids is None else group_codes(ids, x.shape[:-1])
    x = x.detach().reshape(count, n)
    y = y.detach().cpu()
    if y.numel() > count:
        yield from _softly_labelled_rows(x, y.reshape(count, -1).double(), n_classes, groups)
        return
    y = y.flatten()
    used = y.double() != ignore_index
    if not used.all():
        # Zeros stand in for the ignored rows during the checks, so an error names the right row.
        x = x.masked_fill(~used.to(x.device).unsqueeze(1), 0)
        y = y.masked_fill(~used, 0)
    x, labels, weights = as_batch(x, y, None, n, n_classes or MOST_CLASSES)
    # `take` makes a copy even of all rows, which is needed since a loader may reuse its buffers.
    yield Rows.single(x, labels, weights, groups).take(used.nonzero()[:, 0])


def _softly_labelled_rows(
    x: Tensor, shares: Tensor, n_classes: int | None, groups: Tensor | None
) -> Iterator[Rows]:
    """Yield a weighted row for each of the `shares` (m, C) above 0, in blocks of a bounded size."""
    if n_classes is not None and shares.shape[1] != n_classes:
        raise ValueError(f"soft labels must have {n_classes} shares a row; got {shares.shape[1]}")
    # Only the features need checking, so the labels that go with them here are all 0.
    x, _, _ = as_batch(x, shares.new_zeros(len(x)), None, x.shape[1], 1)
    for pairs in shares.nonzero().split(block_rows(x.shape[1])):
        row, label = pairs.unbind(1)
        own_groups = None if groups is None else groups[row]
        yield Rows.single(x[row], label, shares[row, label], own_groups)


def _is_distribution(y: Tensor) -> bool:
    """Return whether the last axis holds shares that are not negative and sum to 1."""
    shares = y.cpu().double()
    sums_to_one = (shares.sum(-1) - 1).abs() < _SUM_TOLERANCE
    return bool((shares >= 0).all() and sums_to_one.all())
