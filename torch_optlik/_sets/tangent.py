"""The features of the tangent term: a set's mean, and the logarithm of its own covariance."""

import torch
from torch import Tensor

from .._gaussians.sets import Sets
from .._support.numerics import SQRT2
from ..geometry._spd import relative_log

# Both keep the logarithm finite, for channels that depend on each other or stay constant in a set.
_LEAST_SHRINKAGE, _LEAST_VARIANCE = 1e-4, 1e-4
_MEAN_WEIGHT = 2.0  # so that the n means count beside the n² / 2 other features


def n_features(reference: Tensor) -> int:
    n = len(reference)
    return n + (n if reference.ndim == 1 else n * (n + 1) // 2)


def tangent_features(sets: Sets, reference: Tensor) -> Tensor:
    """(b, n_features), for standardised sets.

    The logarithm is taken relative to the Cholesky factor `reference`, (n, n). If that is a vector
    of deviations, only the variances count. A set of one row shows no covariance, and gets zeros.
    """
    mean, covariance = _moments(sets, reference.ndim == 2)
    if reference.ndim == 1:
        logs = (covariance / reference.square()).log()
    else:
        factor, _ = torch.linalg.cholesky_ex(covariance)
        log = relative_log(factor, reference)
        below = torch.tril_indices(len(reference), len(reference), -1, device=log.device)
        logs = torch.cat([log.diagonal(dim1=1, dim2=2), SQRT2 * log[:, below[0], below[1]]], 1)
    return torch.cat([_MEAN_WEIGHT * mean, logs * (sets.size > 1).unsqueeze(1)], 1)


def typical_factor(sets: Sets, correlates: bool) -> Tensor:
    """A `reference` about which these sets' logarithms lie."""
    covariance = _moments(sets, correlates)[1].mean(0)
    return torch.linalg.cholesky(covariance) if correlates else covariance.sqrt()


def _moments(sets: Sets, correlates: bool) -> tuple[Tensor, Tensor]:
    """The covariances (b, n, n) or the variances, each shrunk towards a sphere of its own size."""
    mean, spread = sets.mean, sets.spread
    # A decomposition would raise for a set that is not finite. Its score is NaN in any case.
    is_finite = spread.detach().square().sum((1, 2)).square().isfinite()
    spread = torch.where(is_finite[:, None, None], spread, 0)
    variances, size = spread.square().sum(1), sets.size.unsqueeze(1)
    sphere = variances.mean(1, keepdim=True)
    if not correlates:
        return mean, variances.lerp(sphere, 1 / (size + 1)) + _LEAST_VARIANCE
    # The oracle approximating shrinkage of Chen, Wiesel, Eldar and Hero (2010)
    n, covariance = mean.shape[1], spread.mT @ spread
    relative = (covariance / (sphere + _LEAST_VARIANCE).unsqueeze(2)).square().sum((1, 2))[:, None]
    trace = n * sphere / (sphere + _LEAST_VARIANCE)
    noise, signal = relative + trace.square(), (size + 1) * (relative - trace.square() / n)
    shrinkage = (noise / signal.maximum(noise).clamp(min=1e-10)).clamp(min=_LEAST_SHRINKAGE)
    target = (shrinkage * sphere + _LEAST_VARIANCE).expand_as(mean).diag_embed()
    return mean, (1 - shrinkage).unsqueeze(2) * covariance + target
