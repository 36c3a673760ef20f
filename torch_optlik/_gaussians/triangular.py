"""Lower triangular whitening maps (..., n, n), to and from parameters and Cholesky factors."""

from torch import Tensor

from .._support.decompositions import invert_lower
from .base import Parameters


def whitener_of_scale(scale: Tensor) -> tuple[Tensor, Tensor]:
    return invert_lower(scale), 2 * scale.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def parameters_of_whitener(loc: Tensor, whitener: Tensor) -> Parameters:
    precision = whitener.diagonal(dim1=-2, dim2=-1)
    return Parameters(loc, -precision.log(), (whitener / precision.unsqueeze(-2)).tril_(-1))
