"""Factorisations. Apple's MPS lacks them, so there they run on the CPU, as does float64."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

_LIMITED_DEVICES = ("mps",)


def widened(tensor: Tensor) -> Tensor:
    """In float64, on a device that has it. Matrix iterations lose digits quickly."""
    return _on_able_device(tensor).double()


def narrowed(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The way back from `widened`. The cast comes first, as float64 must not reach the device."""
    return tensor.to(dtype).to(device)


def _on_able_device(tensor: Tensor) -> Tensor:
    return tensor.cpu() if tensor.device.type in _LIMITED_DEVICES else tensor


def _decomposed(function: Callable[..., Any], matrix: Tensor, **options: Any) -> Any:
    parts = function(_on_able_device(matrix), **options)
    if isinstance(parts, Tensor):
        return parts.to(matrix.device)
    return tuple(part.to(matrix.device) for part in parts)


eigh = partial(_decomposed, torch.linalg.eigh)
qr = partial(_decomposed, torch.linalg.qr)
svd = partial(_decomposed, torch.linalg.svd)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """factor⁻¹ right. Given one factor for a batch, MPS would solve only the first of the batch."""
    batch = torch.broadcast_shapes(factor.shape[:-2], right.shape[:-2])
    return torch.linalg.solve_triangular(factor.expand(*batch, -1, -1), right, upper=False)


def invert_lower(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse: Tensor = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse


def principal_axes(
    rows: Tensor, most: int | None = None, only_real: bool = False
) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues (..., r) of rowsᵀ rows, and their axes (..., r, n).

    With `only_real`, those of one matrix that are more than rounding error.
    """
    few = rows.shape[-2] < rows.shape[-1]
    values, vectors = eigh(rows @ rows.mT if few else rows.mT @ rows)
    if only_real:
        most = int((values > 10 * torch.finfo(rows.dtype).eps * values.max()).sum())
    values, vectors = values.flip(-1)[..., :most].clamp(min=0), vectors.mT.flip(-2)[..., :most, :]
    if few:
        vectors = torch.nn.functional.normalize(vectors @ rows, dim=-1, eps=1e-30)
    return values, vectors
