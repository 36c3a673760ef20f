"""The tangent term: a set's mean, and the logarithm of its own covariance.

The logarithm maps covariances to the tangent space at a typical one, where a linear classifier
suits them. The terms for the spectrum take it in each band, with the functions of this file.
"""

import math
from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from .._support.matrix_functions import whitened_log
from .._support.numerics import SQRT2
from .linear_term import LinearTerm
from .reduction import ReducedSets

# These two keep the logarithm finite: the first for channels that depend on each other, and the
# second for channels that stay constant in a set.
_LEAST_SHRINKAGE = 1e-4
_LEAST_VARIANCE = 1e-4
_MEAN_WEIGHT = 2.0  # This lets the n means count beside the n² / 2 other features.


class TangentTerm(LinearTerm):
    """The term that sees a set's mean and covariance, whatever the order of its rows."""

    name = "tangent"
    sees = "mean and covariance"
    least_rows = 1
    layer_path = "tangent"
    reference_key = "_reference"

    def n_features(self, n: int, correlates: bool) -> int:
        return n + n_log_features(n, correlates)

    def fit_reference(self, sets: ReducedSets, labels: Tensor, correlates: bool) -> Tensor:
        """Return the root of the sets' mean covariance."""
        blocks = sets.in_blocks()
        covariances = (shrunk_covariance(block.spread, block.size, correlates) for block in blocks)
        return root_of_mean(covariances, len(labels), correlates)

    def features(self, sets: ReducedSets, reference: Tensor) -> Tensor:
        """Return the means and the logarithms. A set of one row gets zeros for the latter."""
        correlates = reference.ndim == 2
        covariance = shrunk_covariance(sets.spread, sets.size, correlates)
        logs = log_features(covariance, reference, correlates)
        has_covariance = (sets.size > 1).unsqueeze(1)
        return torch.cat([_MEAN_WEIGHT * sets.moments.mean, logs * has_covariance], 1)


def n_log_features(n: int, correlates: bool) -> int:
    """Return the length of the `log_features` of n channels."""
    return n * (n + 1) // 2 if correlates else n


def log_features(covariance: Tensor, reference: Tensor, correlates: bool) -> Tensor:
    """Return the logarithm of each covariance, relative to the reference, as a vector.

    The entries below the diagonal stand for two each, so the vector has the norm of the matrix.
    """
    if not correlates:
        return (covariance / reference.square()).log()
    log = whitened_log(covariance, reference)
    n = reference.shape[-1]
    rows, columns = torch.tril_indices(n, n, -1, device=log.device)
    return torch.cat([log.diagonal(dim1=-2, dim2=-1), SQRT2 * log[..., rows, columns]], -1)


def root_of(covariance: Tensor, correlates: bool) -> Tensor:
    """Return the Cholesky factors of covariances, or else the deviations of variances."""
    return torch.linalg.cholesky(covariance) if correlates else covariance.sqrt()


def root_of_mean(blocks: Iterable[Tensor], count: int, correlates: bool) -> Tensor:
    """Return the root of the mean covariance of `count` sets, which come block by block."""
    total = reduce(torch.add, (covariances.sum(0) for covariances in blocks))
    return root_of(total / count, correlates)


def shrunk_covariance(rows: Tensor, size: Tensor, correlates: bool) -> Tensor:
    """Return the covariances rowsᵀ rows, or their diagonals, shrunk towards a sphere.

    `size` is the number of samples behind each. The more there are, the less it is shrunk.
    """
    # A decomposition would raise for a set that is not finite. Its score is NaN in any case.
    is_finite = rows.detach().square().sum((-2, -1), keepdim=True).square() < math.inf
    rows = torch.where(is_finite, rows, 0)
    size = size.unsqueeze(-1)
    variances = rows.square().sum(-2)
    mean_variance = variances.mean(-1, keepdim=True)
    if not correlates:
        return variances.lerp(mean_variance, 1 / (size + 1)) + _LEAST_VARIANCE
    covariance = rows.mT @ rows
    shrinkage = _oracle_shrinkage(covariance, mean_variance, size)
    sphere = (shrinkage * mean_variance + _LEAST_VARIANCE).expand_as(variances).diag_embed()
    return torch.addcmul(sphere, (1 - shrinkage).unsqueeze(-1), covariance)


def _oracle_shrinkage(covariance: Tensor, mean_variance: Tensor, size: Tensor) -> Tensor:
    """Return the oracle approximating shrinkage of Chen, Wiesel, Eldar and Hero (2010)."""
    n = covariance.shape[-1]
    unit = mean_variance + _LEAST_VARIANCE  # In this unit, the squares cannot overflow.
    norm = torch.linalg.vector_norm(covariance, dim=(-2, -1)).unsqueeze(-1)
    squared_norm = (norm / unit).square()
    squared_trace = (n * mean_variance / unit).square()
    noise = squared_norm + squared_trace
    signal = (size + 1) * (squared_norm - squared_trace / n)
    shrinkage: Tensor = noise / signal.maximum(noise).clamp(min=1e-10)
    return shrinkage.clamp(min=_LEAST_SHRINKAGE)
