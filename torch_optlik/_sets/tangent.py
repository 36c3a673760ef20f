"""The tangent term: a set's mean, and the logarithm of its own covariance.

Every linear term has this one's attributes and methods. Its *reference* is a Cholesky factor, or
several, against which it measures the sets. If that is a vector of deviations instead, the term
takes the channels one by one.
"""

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from .._support.numerics import SQRT2
from ..geometry._spd import whitened_log
from .reduction import Reduced

# Both keep the logarithm finite, for channels that depend on each other or stay constant in a set.
_LEAST_SHRINKAGE, _LEAST_VARIANCE = 1e-4, 1e-4
_MEAN_WEIGHT = 2.0  # so that the n means count beside the n² / 2 other features


class Tangent:
    sees, least_rows = "mean and covariance", 1

    def n_features(self, n: int, correlates: bool) -> int:
        return n + n_logs(n, correlates)

    def blank_reference(self, identity: Tensor) -> Tensor:
        return identity.clone()

    def reference(self, sets: Reduced, labels: Tensor, correlates: bool) -> Tensor:
        return factor_of_mean(sets, lambda part: (part.spread, part.size), correlates)

    def features(self, sets: Reduced, reference: Tensor) -> Tensor:
        """A set of one row shows no covariance, and gets zeros for it."""
        correlates = reference.ndim == 2
        logs = logarithms(shrunk(sets.spread, sets.size, correlates), reference, correlates)
        return torch.cat([_MEAN_WEIGHT * sets.sets.mean, logs * (sets.size > 1).unsqueeze(1)], 1)


def n_logs(n: int, correlates: bool) -> int:
    return n * (n + 1) // 2 if correlates else n


def factor_of(covariance: Tensor, correlates: bool) -> Tensor:
    return torch.linalg.cholesky(covariance) if correlates else covariance.sqrt()


def factor_of_mean(
    sets: Reduced, rows_of: Callable[[Reduced], tuple[Tensor, Tensor]], correlates: bool
) -> Tensor:
    """Of the sets' `shrunk` covariances. `rows_of` gives a block's rows and their numbers."""
    sums = (shrunk(*rows_of(part), correlates).sum(0) for part in sets.split())
    return factor_of(reduce(torch.add, sums) / len(sets.size), correlates)


def logarithms(covariance: Tensor, reference: Tensor, correlates: bool) -> Tensor:
    """Relative to the reference, as a vector of the same length as the matrix."""
    if not correlates:
        return (covariance / reference.square()).log()
    log, n = whitened_log(covariance, reference), reference.shape[-1]
    rows, columns = torch.tril_indices(n, n, -1, device=log.device)
    return torch.cat([log.diagonal(dim1=-2, dim2=-1), SQRT2 * log[..., rows, columns]], -1)


def shrunk(rows: Tensor, size: Tensor, correlates: bool) -> Tensor:
    """The covariances rowsᵀ rows of `size` samples, or the variances, shrunk towards a sphere."""
    # A decomposition would raise for a set that is not finite. Its score is NaN in any case.
    is_finite = rows.detach().square().sum((-2, -1), keepdim=True).square() < math.inf
    rows, size = torch.where(is_finite, rows, 0), size.unsqueeze(-1)
    variances = rows.square().sum(-2)
    sphere = variances.mean(-1, keepdim=True)
    if not correlates:
        return variances.lerp(sphere, 1 / (size + 1)) + _LEAST_VARIANCE
    # The oracle approximating shrinkage of Chen, Wiesel, Eldar and Hero (2010)
    n, covariance, unit = rows.shape[-1], rows.mT @ rows, sphere + _LEAST_VARIANCE
    relative = (torch.linalg.vector_norm(covariance, dim=(-2, -1)).unsqueeze(-1) / unit).square()
    trace = (n * sphere / unit).square()
    noise, signal = relative + trace, (size + 1) * (relative - trace / n)
    shrinkage = (noise / signal.maximum(noise).clamp(min=1e-10)).clamp(min=_LEAST_SHRINKAGE)
    target = (shrinkage * sphere + _LEAST_VARIANCE).expand_as(variances).diag_embed()
    return torch.addcmul(target, (1 - shrinkage).unsqueeze(-1), covariance)
