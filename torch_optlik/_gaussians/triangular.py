"""Lower triangular whitening maps (..., n, n), to and from parameters and Cholesky factors."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .base import Parameters

_BAND = 256


def whitener_of_scale(scale: Tensor) -> tuple[Tensor, Tensor]:
    return invert_lower(scale), 2 * scale.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def parameters_of_whitener(loc: Tensor, whitener: Tensor) -> Parameters:
    precision = whitener.diagonal(dim1=-2, dim2=-1)
    return Parameters(loc, -precision.log(), (whitener / precision.unsqueeze(-2)).tril_(-1))


def invert_lower(factor: Tensor) -> Tensor:
    """By bands of columns, each of which skips the zeros above it: up to a third of the work."""
    n = factor.shape[-1]
    identity = torch.eye(n, dtype=factor.dtype, device=factor.device)
    bands = []
    for start in range(0, n, _BAND):
        corner, columns = factor[..., start:, start:], identity[start:, start : start + _BAND]
        solved = torch.linalg.solve_triangular(corner, columns, upper=False)
        bands.append(pad(solved, (0, 0, start, 0)) if start else solved)
    return torch.cat(bands, -1) if bands[1:] else bands[0]
