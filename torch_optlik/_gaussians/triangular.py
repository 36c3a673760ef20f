"""Lower triangular whitening maps (..., n, n), to and from parameters and Cholesky factors."""

from torch import Tensor

from .._support.decompositions import invert_lower
from .base import Parameters


def whitener_of_scale(scale: Tensor) -> tuple[Tensor, Tensor]:
    """Return the whitening maps and log determinants of covariances with these Cholesky factors."""
    whitener = invert_lower(scale)
    log_det = 2 * scale.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return whitener, log_det


def parameters_of_whitener(loc: Tensor, whitener: Tensor) -> Parameters:
    """Return the parameters of a head with these means and whitening maps."""
    precision = whitener.diagonal(dim1=-2, dim2=-1)
    coupling = (whitener / precision.unsqueeze(-2)).tril_(-1)
    return Parameters(loc, log_scale=-precision.log(), coupling=coupling)
