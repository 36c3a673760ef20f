"""From what a backbone returns and the labels that came with it to checked rows."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor

from .._support.inputs import SEVERAL_LABELS, as_batch, as_tensor
from .groups import group_codes
from .rows import Rows, block_rows

MOST_CLASSES = 2**24
_SEVERAL_ROWS = (
    "To give a whole image or sequence one label, flatten it, pass a backbone that pools it, or "
    "use SetQDA."
)


def backbone_features(output: Any, fits: Callable[[Tensor], bool], wanted: str) -> Tensor:
    """The one tensor in the output that `fits`, once trailing axes of size 1 are dropped."""
    if isinstance(output, Mapping):
        items = dict(output)
    elif isinstance(output, tuple | list) and any(isinstance(item, Tensor) for item in output):
        items = dict(enumerate(output))
    elif hasattr(output, "shape") or isinstance(output, list):
        items = {"output": as_tensor("the backbone's output", output)}
    else:
        items = {}
    tensors = {key: item for key, item in items.items() if isinstance(item, Tensor)}
    readings = [x for x in (squeezed(tensor, fits) for tensor in tensors.values()) if fits(x)]
    if len(readings) == 1:
        return readings[0]
    shapes = {key: tuple(tensor.shape) for key, tensor in tensors.items()}
    raise ValueError(
        f"the backbone must return features of shape {wanted}, but its {type(output).__name__} "
        f"holds {len(readings)} such, among {shapes}. Pass a function that picks, pools or "
        "reorders them, such as backbone=lambda **batch: net(**batch).last_hidden_state[:, 0], or "
        "lambda x: net(x.to(device)).mean((2, 3)), or for pixels .movedim(1, -1) in place of the "
        "mean."
    )


def squeezed(x: Tensor, fits: Callable[[Tensor], bool]) -> Tensor:
    """(B, n, 1, 1) -> (B, n), unless it fits as it is."""
    smaller = x
    while not fits(smaller) and smaller.ndim > 2 and smaller.shape[-1] == 1:
        smaller = smaller.squeeze(-1)
    return smaller if fits(smaller) else x


def matches_labels(x: Tensor, y: Tensor) -> bool:
    """Whether y has a label, or a share for each class, for each row of x (..., n)."""
    rows = x.shape[:-1]
    if x.ndim == 0 or y.shape in (rows, (*rows, 1)):
        return x.ndim > 0
    return y.shape[:-1] == rows and _is_distribution(y)


def labelled_rows(
    x: Tensor, y: Tensor, n: int, n_classes: int | None, ignore_index: int, ids: Any = None
) -> Iterator[Rows]:
    """Rows of the label `ignore_index` are dropped unread, and soft labels become weights."""
    if x.ndim == 0 or x.shape[-1] != n:
        raise ValueError(f"x must have shape (rows, {n}), for {n} features; got {tuple(x.shape)}")
    if not matches_labels(x, y):
        remedy = _SEVERAL_ROWS if y.ndim < x.ndim - 1 else SEVERAL_LABELS * (y.ndim >= x.ndim)
        raise ValueError(
            f"y must have shape {tuple(x.shape[:-1])}, one label for each row of x, or one more "
            f"axis of shares that sum to 1; got shape {tuple(y.shape)}. {remedy}".rstrip()
        )
    count, groups = x.shape[:-1].numel(), None if ids is None else group_codes(ids, x.shape[:-1])
    x, y = x.detach().reshape(count, n), y.detach().cpu()
    if y.numel() > count:
        yield from _by_shares(x, y.reshape(count, -1).double(), n_classes, groups)
        return
    y, used = y.flatten(), y.flatten().double() != ignore_index
    if not used.all():  # zeros stand in, so that an error still names the right row
        x, y = x.masked_fill(~used.to(x.device).unsqueeze(1), 0), y.masked_fill(~used, 0)
    rows = Rows.single(*as_batch(x, y, None, n, n_classes or MOST_CLASSES), groups)
    yield rows.take(used.nonzero()[:, 0])  # a copy, since the loader may reuse its buffers


def _by_shares(
    x: Tensor, shares: Tensor, n_classes: int | None, groups: Tensor | None
) -> Iterator[Rows]:
    if shares.shape[1] != (n_classes or shares.shape[1]):
        raise ValueError(f"soft labels must have {n_classes} shares a row; got {shares.shape[1]}")
    x, _, _ = as_batch(x, shares.new_zeros(len(x)), None, x.shape[1], 1)
    for pairs in shares.nonzero().split(block_rows(x.shape[1])):
        row, label = pairs.unbind(1)
        yield Rows.single(
            x[row], label, shares[row, label], None if groups is None else groups[row]
        )


def _is_distribution(y: Tensor) -> bool:
    shares = y.cpu().double()
    return bool((shares >= 0).all() and ((shares.sum(-1) - 1).abs() < 0.02).all())
