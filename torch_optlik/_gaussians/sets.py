"""Sets of rows in the form that their scores need: a mean, and at most n rows of spread."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import check_rows, check_tensor
from .._support.decompositions import qr


class Sets(NamedTuple):
    """The mean is in two parts, and apart from the spread, so that far sets keep their digits."""

    anchor: Tensor  # (..., n), a row of the set
    shift: Tensor  # (..., n), from there to the mean
    spread: Tensor  # (..., k, n): spreadᵀ spread is the set's own covariance
    size: Tensor  # (...), the rows that count

    @classmethod
    def of(cls, xs: Tensor, mask: Tensor | None, reduce: bool = True) -> "Sets":
        """From rows (..., M, n) and any mask (..., M) that `checked_mask` gave.

        With `reduce`, the spread of a long set is a QR factor of its centred rows. A scatter matrix
        would lose half of float32's digits. Only first derivatives in `xs` are then right.
        """
        if mask is None:
            anchor, size = xs.detach()[..., :1, :], xs.new_full(xs.shape[:-2], xs.shape[-2])
            weights = size.rsqrt()[..., None, None]
        else:
            counts, size = mask.unsqueeze(-1), mask.sum(-1).to(xs.dtype)
            xs, first = torch.where(counts, xs, 0), mask.to(xs.dtype).argmax(-1)
            anchor = xs.detach().gather(-2, first[..., None, None].expand_as(xs[..., :1, :]))
            weights = counts * size.clamp(min=1).rsqrt()[..., None, None]
        offsets = (xs - anchor) * weights
        shift = (offsets * weights).sum(-2, keepdim=True)
        spread = offsets - weights * shift
        spread = fewer_rows(spread) if reduce else spread
        return cls(anchor.squeeze(-2), shift.squeeze(-2), spread, size)

    @property
    def mean(self) -> Tensor:
        return self.anchor + self.shift

    def differences(self, point: Tensor) -> Tensor:
        """(..., n) -> (..., k + 1, n), whose outer products sum to the moment about `point`."""
        return self.joined(self.spread, self.anchor - point + self.shift)

    def joined(self, spread: Tensor, mean: Tensor) -> Tensor:
        """`differences` from its two parts, to which the same linear map may have been applied."""
        last = (mean * (self.size > 0).unsqueeze(-1)).unsqueeze(-2)
        return torch.cat([spread.expand(*last.shape[:-2], -1, -1), last], -2)

    def take(self, index: Tensor | slice) -> "Sets":
        return Sets(*(part[index] for part in self))

    def for_classes(self) -> "Sets":
        """With an axis of length 1 after the batch, to broadcast against the classes."""
        return Sets(*(part.unsqueeze(self.size.ndim) for part in self))


def fewer_rows(rows: Tensor) -> Tensor:
    """(..., M, n) -> (..., min(M, n), n), with the same product rowsᵀ rows."""
    if rows.shape[-2] <= rows.shape[-1]:
        return rows
    # Q is held fixed, since its own derivative is NaN where the rows span too little.
    reduced: Tensor = qr(rows.detach())[0].mT @ rows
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
