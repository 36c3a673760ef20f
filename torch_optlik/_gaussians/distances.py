"""Squared distances of rows from classes, in pieces that stay in cache."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from .._support.numerics import is_recorded, is_traced

CACHE_ELEMENTS = 2**18  # centred rows and their product stay in a core's cache
_TRIANGLE_BLOCK = 32  # narrower blocks skip more zeros, but multiply more slowly


def row_blocks(x: Tensor) -> Sequence[Tensor]:
    """About equal blocks of rows, few enough to spread the solver's fixed cost."""
    rows, n = x.shape
    count = round(rows / min(max(CACHE_ELEMENTS // (2 * n), 512), 4096))
    if count <= 1:
        return [x]
    # An odd multiple of 48 suits BLAS kernels, and avoids strides of 2ᵏ, which collide in cache.
    return x.split(48 * (math.ceil(rows / count / 48) | 1))


def tied_distances(columns: Tensor, means: Tensor) -> Tensor:
    """Distances between whitened rows (n, b) and whitened means (C, n)."""
    exact = class_distances(columns.detach(), means.detach(), None)
    if not is_recorded():
        return exact
    # The expanded square cancels too much to give the value. It gives good derivatives, though,
    # and keeps no tensor of rows × classes × features for them.
    expanded = columns.square().sum(0) + means.square().sum(1, keepdim=True) - 2 * means @ columns
    return exact + (expanded - expanded.detach()).nan_to_num(0.0)


def class_distances(columns: Tensor, loc: Tensor, whitener: Tensor | None) -> Tensor:
    """Rows arrive as columns (n, b), so that every operation runs along the long axis."""
    if is_traced() or columns.numel() * loc.shape[0] <= CACHE_ELEMENTS:
        return _squared_norms(columns - loc.unsqueeze(-1), whitener)
    classes = max(CACHE_ELEMENTS // columns.numel(), 1)
    locs = loc.unsqueeze(-1).split(classes)
    whiteners = [None] * len(locs) if whitener is None else whitener.split(classes)
    return torch.cat([_squared_norms(columns - m, w) for m, w in zip(locs, whiteners, strict=True)])


def _squared_norms(centred: Tensor, whitener: Tensor | None) -> Tensor:
    """(C, n, b) -> (C, b). It may overwrite `centred`."""
    if whitener is None:
        return _sum_of_squares(centred)
    if whitener.ndim == 2:
        return _sum_of_squares(centred * whitener.unsqueeze(-1))
    _, n, rows = centred.shape
    # In a backward pass, every slice below would cost a full-size tensor of zeros.
    if is_recorded() or n < 2 * _TRIANGLE_BLOCK or rows < 32:
        return _sum_of_squares(torch.bmm(whitener, centred))
    width = max(_TRIANGLE_BLOCK, n // 8)
    bands = (
        torch.bmm(whitener[:, stop - width : stop, :stop], centred[:, :stop])
        for stop in range(width, n + width, width)
    )
    return reduce(Tensor.add_, map(_sum_of_squares, bands))


def _sum_of_squares(scratch: Tensor) -> Tensor:
    return (scratch * scratch if is_recorded() else scratch.pow_(2)).sum(1)
