"""Sets of rows in the form that their scores need: at most n + 1 rows, and one anchor."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import check_rows, check_tensor
from .._support.decompositions import qr


class Sets(NamedTuple):
    """A set's second moment about any point p is DᵀD, for D = `differences(p)`.

    All is measured from a row of the set, so that a set far from 0 keeps its digits.
    """

    anchor: Tensor  # (..., n)
    offsets: Tensor  # (..., k, n)
    weights: Tensor  # (..., k, 1), of length 1; the set's mean is anchor + weightsᵀ offsets
    size: Tensor  # (...), the rows that count

    @classmethod
    def of(cls, xs: Tensor, mask: Tensor, reduce: bool = True) -> "Sets":
        """From rows (..., M, n) and the mask (..., M) that `checked_mask` gave.

        With `reduce`, a long set becomes a QR factor of its centred rows, and its mean. A scatter
        matrix would lose half of float32's digits. Only first derivatives in `xs` are then right.
        """
        counts, size = mask.unsqueeze(-1), mask.sum(-1).to(xs.dtype)
        xs, first = torch.where(counts, xs, 0), mask.to(xs.dtype).argmax(-1)
        anchor = xs.detach().gather(-2, first[..., None, None].expand_as(xs[..., :1, :]))
        weights = counts * size.clamp(min=1).rsqrt()[..., None, None]
        offsets = (xs - anchor) * weights
        if reduce and xs.shape[-2] > xs.shape[-1]:
            mean = weights.mT @ offsets
            centred = offsets - weights * mean
            # Q is held fixed, since its own derivative is NaN where the rows span too little.
            factor = qr(centred.detach())[0].mT @ centred
            offsets = torch.cat([factor, mean], -2)
            last = (size > 0).to(xs.dtype)[..., None, None]
            weights = torch.nn.functional.pad(last, (0, 0, xs.shape[-1], 0))
        return cls(anchor.squeeze(-2), offsets, weights, size)

    def shifted(self, offsets: Tensor, shift: Tensor) -> Tensor:
        """`differences` from its two parts, to which the same linear map may have been applied."""
        return offsets + self.weights * shift.unsqueeze(-2)

    def differences(self, point: Tensor) -> Tensor:
        """(..., n) -> (..., k, n)."""
        return self.shifted(self.offsets, self.anchor - point)

    def mean_and_spread(self) -> tuple[Tensor, Tensor]:
        """(..., n), and rows (..., k, n) whose outer products sum to the set's covariance."""
        offset = self.weights.mT @ self.offsets
        return self.anchor + offset.squeeze(-2), self.offsets - self.weights * offset

    def take(self, index: Tensor) -> "Sets":
        return Sets(*(part[index] for part in self))

    def for_classes(self) -> "Sets":
        """With an axis of length 1 after the batch, to broadcast against the classes."""
        return Sets(*(part.unsqueeze(self.size.ndim) for part in self))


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
