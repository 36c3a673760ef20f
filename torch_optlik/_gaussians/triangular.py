"""Lower triangular whitening maps (G, n, n), to and from parameters and Cholesky factors."""

import torch
from torch import Tensor

from .base import Parameters

_BAND = 256


def factors_of_parameters(parameters: Parameters) -> tuple[Tensor, Tensor, Tensor]:
    """`lower` and `precision` of the maps (I + lower) diag(precision), and the log determinants."""
    _, log_scale, coupling, _, pace = parameters
    assert coupling is not None
    return coupling.tril(-1) * pace, log_scale.neg().exp(), 2 * log_scale.sum(-1)


def multiplied_out(lower: Tensor, precision: Tensor) -> Tensor:
    return torch.addcmul(precision.diag_embed(), lower, precision.unsqueeze(-2))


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
        bands.append(torch.nn.functional.pad(solved, (0, 0, start, 0)))
    return torch.cat(bands, -1)
