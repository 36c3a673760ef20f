"""Optimistic Gaussian likelihoods as pure functions, differentiable in every tensor."""

import math

import torch
from torch import Tensor

from ._gaussians import check_moments, from_moments, scoring, structure_of
from ._gaussians.base import Gaussians, per_group
from ._gaussians.set_scoring import set_log_prob
from ._support.checks import (
    Radius,
    as_class_radii,
    as_count,
    as_number,
    check_ball,
    check_rows,
    check_tensor,
    first_failure,
    max_radius,
)
from ._support.inputs import as_labels
from ._support.numerics import without_autocast, working_dtype

__all__ = ["class_moments", "optimistic_log_prob", "optimistic_set_log_prob"]


def optimistic_log_prob(
    x: Tensor,
    loc: Tensor,
    covariance: Tensor,
    radius: Radius,
    *,
    divergence: str = "fisher_rao",
    ambiguity: str = "covariance",
    covariance_type: str = "full",
) -> Tensor:
    r"""The log-density of each row under the most favourable Gaussian near each class.

    .. math:: \max \{ \log p(x) : \mathrm{divergence}(N(\mu_c, \Sigma_c), p) \le \rho_c \}

    At radius 0 this is `MultivariateNormal.log_prob`. Above it, it does not integrate to 1.

    Args:
        x: the observations, (..., n).
        loc: the estimated means, (C, n).
        covariance: the estimated covariances, (C, n, n); (n, n) if tied; (C, n) if diagonal.
        radius: a number, or (C,).
        divergence: "fisher_rao" or "kl".
        ambiguity: what may move: "covariance", "mean" or "joint".
        covariance_type: "full", "tied" or "diag".

    Returns:
        The scores, (..., C).

    Example:
        >>> x, loc, covariance = torch.tensor([3.0, 0.0]), torch.zeros(1, 2), torch.eye(2)[None]
        >>> [round(optimistic_log_prob(x, loc, covariance, r).item(), 3) for r in (0, 0.5)]
        [-6.338, -4.361]
    """
    check_tensor("x", x)
    with without_autocast(x.device):
        problem = _problem(x, loc, covariance, radius, divergence, ambiguity, covariance_type)
        check_rows("x", x, loc.shape[1])
        return scoring.log_prob(x, *problem)


def optimistic_set_log_prob(
    xs: Tensor,
    loc: Tensor,
    covariance: Tensor,
    radius: Radius,
    *,
    divergence: str = "fisher_rao",
    ambiguity: str = "covariance",
    covariance_type: str = "full",
    mask: Tensor | None = None,
) -> Tensor:
    """The joint log-density of each set, under one most favourable Gaussian for all its rows.

    The arguments are those of `optimistic_log_prob`. Joint Fisher-Rao ambiguity is refused, and so
    are second derivatives, except with `ambiguity="mean"`.

    Args:
        xs: sets of M observations, (..., M, n).
        mask: for sets of unequal size, True for the rows that count, (..., M).

    Returns:
        The scores, (..., C). A set with no row that counts scores 0.

    Example:
        >>> xs, loc, covariance = torch.randn(4, 6, 2), torch.zeros(1, 2), torch.eye(2)[None]
        >>> optimistic_set_log_prob(xs, loc, covariance, 0.5).shape
        torch.Size([4, 1])
    """
    check_tensor("xs", xs)
    with without_autocast(xs.device):
        problem = _problem(xs, loc, covariance, radius, divergence, ambiguity, covariance_type)
        return set_log_prob(xs, mask, *problem)


def class_moments(
    x: Tensor,
    y: Tensor,
    n_classes: int,
    *,
    pooling: float = 0.75,
    shrinkage: float = 0.75,
    covariance_type: str = "full",
) -> tuple[Tensor, Tensor]:
    """Shrunk class means and covariances of a support set, differentiable in `x`.

    Each sample covariance moves towards the pooled one, and then towards a multiple of the
    identity, which suits features that share their units. The defaults suit a few rows a class.
    A class of one row takes the pooled covariance. If all are so, the total variance is the scale.

    Args:
        x: the support rows, (N, n).
        y: their labels, (N,). Every class needs a row.
        n_classes: the number of classes C.
        pooling: from 0 to 1.
        shrinkage: from 0 to 1.
        covariance_type: "full", "tied" or "diag".

    Returns:
        `loc` and `covariance`, as `optimistic_log_prob` takes them.

    Example:
        >>> loc, covariance = class_moments(torch.randn(6, 4), torch.arange(6) % 3, 3)
        >>> optimistic_log_prob(torch.randn(5, 4), loc, covariance, 0.5).shape
        torch.Size([5, 3])
    """
    check_tensor("x", x)
    if x.ndim != 2:
        raise ValueError(f"x must have shape (rows, features); got {tuple(x.shape)}")
    structure = structure_of(covariance_type)
    structure.check_takes_moments()
    pooling = as_number("pooling", pooling, high=1)
    shrinkage = as_number("shrinkage", shrinkage, high=1)
    if (index := first_failure(x.isfinite())) is not None:
        raise ValueError(f"x must be finite; got NaN or infinity in row {index[0]}")
    x = x.to(working_dtype(x))
    labels = as_labels(y, x.shape[0], as_count("n_classes", n_classes)).to(x.device)
    members = (labels == torch.arange(n_classes, device=x.device).unsqueeze(1)).to(x.dtype)
    counts = members.sum(1)
    if (index := first_failure(counts > 0)) is not None:
        raise ValueError(f"y must hold every class, but class {index[0]} has no rows")

    with without_autocast(x.device):
        # Measured from a row of the class, repeated rows have exactly no spread.
        anchor = x.detach()[members.argmax(1)]
        loc = anchor + members @ (x - anchor[labels]) / counts.unsqueeze(1)
        centred, freedom = x - loc[labels], counts - 1
        scatter = structure.class_scatters(members, centred)
    freedom = structure.group_totals(freedom)
    pooled = scatter.sum(0, keepdim=True) / freedom.sum().clamp(min=1)
    own = scatter / per_group(freedom.clamp(min=1), scatter)
    own_share = (1 - pooling) * structure.variances(scatter).any(1).to(x.dtype)
    covariance = torch.lerp(pooled, own, per_group(own_share, own))
    variance = structure.variances(covariance).mean(1, keepdim=True)
    overall = (x - x.mean(0)).square().mean()
    covariance = structure.shrink(
        covariance, shrinkage, torch.where(variance > 0, variance, overall)
    )
    loc = torch.where(counts.sum() == x.shape[0], loc, math.nan)  # a label that went unchecked
    return loc, structure.unstack(covariance)


def _problem(
    x: Tensor,
    loc: Tensor,
    covariance: Tensor,
    radius: Radius,
    divergence: str,
    ambiguity: str,
    covariance_type: str,
) -> tuple[Gaussians, scoring.Ball]:
    check_ball(divergence, ambiguity)
    check_moments(loc, covariance, covariance_type)
    dtype = working_dtype(x, loc, covariance)
    gaussians = from_moments(loc, covariance, covariance_type, dtype)
    radii = as_class_radii(radius, gaussians.loc, max_radius(divergence, ambiguity))
    return gaussians, scoring.Ball(radii, divergence, ambiguity)
