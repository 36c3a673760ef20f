"""Sets of rows in the form that their scores need: a mean, and at most n rows of spread."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import check_rows, check_tensor
from .._support.decompositions import qr


class Sets(NamedTuple):
    """A batch (...) of sets of rows, each by its mean and a square root of its covariance.

    The mean is held in two parts, and apart from the spread, so that far sets keep their digits.
    """

    anchor: Tensor  # one row of the set, (..., n)
    shift: Tensor  # the step from that row to the mean, (..., n)
    spread: Tensor  # k rows (..., k, n), such that spreadᵀ spread is the set's own covariance
    size: Tensor  # the number of rows that count, (...)

    @classmethod
    def of(cls, xs: Tensor, mask: Tensor | None, reduce: bool = True) -> "Sets":
        """Return the sets of the rows (..., M, n) that count under the mask (..., M), if any.

        With `reduce`, the spread of a long set is a QR factor of its centred rows. A scatter matrix
        would lose half of float32's digits. Only first derivatives in `xs` are then right.
        """
        # The weight of a row is 1 / √size, or 0 if it does not count.
        if mask is None:
            size = xs.new_full(xs.shape[:-2], xs.shape[-2])
            anchor = xs.detach()[..., :1, :]
            weights = size.rsqrt()[..., None, None]
        else:
            size = mask.sum(-1).to(xs.dtype)
            counts = mask.unsqueeze(-1)
            xs = torch.where(counts, xs, 0)
            first = mask.to(xs.dtype).argmax(-1)
            anchor = xs.detach().gather(-2, first[..., None, None].expand_as(xs[..., :1, :]))
            weights = counts * size.clamp(min=1).rsqrt()[..., None, None]
        offsets = (xs - anchor) * weights
        shift = (offsets * weights).sum(-2, keepdim=True)
        spread = offsets - weights * shift
        if reduce:
            spread = fewer_rows(spread)
        return cls(anchor.squeeze(-2), shift.squeeze(-2), spread, size)

    @property
    def mean(self) -> Tensor:
        return self.anchor + self.shift

    def differences(self, point: Tensor) -> Tensor:
        """Return rows (..., k + 1, n) whose outer products sum to the second moment about `point`.

        They are the spread, and then the difference between the mean and the point (..., n).
        """
        return self.joined(self.spread, self.anchor - point + self.shift)

    def joined(self, spread: Tensor, mean: Tensor) -> Tensor:
        """Return `differences` from their two parts, which may have been whitened already."""
        has_rows = (self.size > 0).unsqueeze(-1)
        last = (mean * has_rows).unsqueeze(-2)
        return torch.cat([spread.expand(*last.shape[:-2], -1, -1), last], -2)

    def take(self, index: Tensor | slice) -> "Sets":
        """Return the sets at these positions of the first axis."""
        return Sets(self.anchor[index], self.shift[index], self.spread[index], self.size[index])

    def for_classes(self) -> "Sets":
        """Return the sets with an axis of length 1 after the batch, to broadcast over classes."""
        anchor, shift, spread, size = (part.unsqueeze(self.size.ndim) for part in self)
        return Sets(anchor, shift, spread, size)


def fewer_rows(rows: Tensor) -> Tensor:
    """Return at most n rows that have the same product rowsᵀ rows as the rows (..., M, n)."""
    if rows.shape[-2] <= rows.shape[-1]:
        return rows
    # The basis is held fixed, since its own derivative is NaN where the rows span too little.
    basis, _ = qr(rows.detach())
    reduced: Tensor = basis.mT @ rows
    return reduced


def checked_mask(xs: Tensor, mask: Tensor | None, n: int) -> Tensor:
    """Check a user's sets (..., M, n), and return their mask, which is all True if not given."""
    check_rows("xs", xs, n, is_set=True)
    if xs.shape[-2] == 0:
        raise ValueError(f"xs must hold at least one row in each set; got shape {tuple(xs.shape)}")
    if mask is None:
        return torch.ones_like(xs[..., 0], dtype=torch.bool)
    check_tensor("mask", mask)
    if mask.dtype != torch.bool or mask.shape != xs.shape[:-1]:
        raise ValueError(
            f"mask must be boolean with shape {tuple(xs.shape[:-1])}, True for rows that count; "
            f"got {mask.dtype} with shape {tuple(mask.shape)}"
        )
    return mask
