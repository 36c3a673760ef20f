"""Matrix factorisations that run on any device.

Apple's MPS has neither most factorisations nor float64, so its tensors visit the CPU for them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

_LIMITED_DEVICES = ("mps",)  # the types of device that lack those


def widened(tensor: Tensor) -> Tensor:
    """Return the tensor in float64, on a device that has it. Matrix iterations need the digits."""
    return _on_able_device(tensor).double()


def narrowed(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Undo `widened`. The cast comes first, since float64 must not reach a device that lacks it."""
    return tensor.to(dtype).to(device)


def _on_able_device(tensor: Tensor) -> Tensor:
    return tensor.cpu() if tensor.device.type in _LIMITED_DEVICES else tensor


def _decomposed(function: Callable[..., Any], matrix: Tensor, **options: Any) -> Any:
    """Call a factorisation on a device that has it, and return its parts on the matrix's own."""
    parts = function(_on_able_device(matrix), **options)
    if isinstance(parts, Tensor):
        return parts.to(matrix.device)
    return tuple(part.to(matrix.device) for part in parts)


eigh = partial(_decomposed, torch.linalg.eigh)
qr = partial(_decomposed, torch.linalg.qr)
svd = partial(_decomposed, torch.linalg.svd)


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """Return factor⁻¹ right, for lower triangular factors. The two batch shapes broadcast."""
    # Given one factor for a whole batch, MPS would solve only the first of the batch.
    batch = torch.broadcast_shapes(factor.shape[:-2], right.shape[:-2])
    return torch.linalg.solve_triangular(factor.expand(*batch, -1, -1), right, upper=False)


def invert_lower(factor: Tensor) -> Tensor:
    """Return the inverses of lower triangular matrices (..., n, n)."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse: Tensor = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse


def principal_axes(
    rows: Tensor, most: int | None = None, only_real: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the largest eigenvalues (..., r) of rowsᵀ rows, and their axes (..., r, n).

    Args:
        rows: (..., m, n).
        most: how many to return, or None for all min(m, n).
        only_real: return those that are more than rounding error instead. It takes one matrix.
    """
    # With fewer rows than columns, rows rowsᵀ is smaller and has the same eigenvalues.
    has_few_rows = rows.shape[-2] < rows.shape[-1]
    values, vectors = eigh(rows @ rows.mT if has_few_rows else rows.mT @ rows)
    if only_real:
        rounding = 10 * torch.finfo(rows.dtype).eps * values.max()
        most = int((values > rounding).sum())
    values = values.flip(-1)[..., :most].clamp(min=0)
    axes = vectors.mT.flip(-2)[..., :most, :]
    if has_few_rows:
        axes = torch.nn.functional.normalize(axes @ rows, dim=-1, eps=1e-30)
    return values, axes
