"""Optimistic Gaussian likelihoods as pure functions, differentiable in every tensor.

They do not take "lowrank". They check and factorise the covariances at each call, so a head is
faster. Under a compiler or `vmap` values cannot be checked, and a bad covariance or radius gives
NaN.
"""

import math

import torch
from torch import Tensor

from ._gaussians import check_moments, from_moments, scoring, structure_of_moments
from ._gaussians.base import Gaussians
from ._gaussians.moments import shrunk_moments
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
from ._support.inputs import as_labels, as_tensor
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
    r"""Return the log-density of each row under the most favourable Gaussian near each class.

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
        gaussians, ball = _problem(
            x, loc, covariance, radius, divergence, ambiguity, covariance_type
        )
        check_rows("x", x, loc.shape[1])
        return scoring.log_prob(x, gaussians, ball)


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
    """Return each set's joint log-density, under one most favourable Gaussian for all its rows.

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
        gaussians, ball = _problem(
            xs, loc, covariance, radius, divergence, ambiguity, covariance_type
        )
        return set_log_prob(xs, mask, gaussians, ball)


def class_moments(
    x: Tensor,
    y: Tensor,
    n_classes: int,
    *,
    pooling: float | Tensor = 0.75,
    shrinkage: float | Tensor = 0.75,
    covariance_type: str = "full",
) -> tuple[Tensor, Tensor]:
    """Return the class means and shrunk covariances of some rows, differentiable in every tensor.

    Each sample covariance moves towards the pooled one, and then towards a multiple of the
    identity, which suits features that share their units. The defaults suit a few rows a class.
    A class of one row takes the pooled covariance. If all are so, the total variance is the scale.

    Args:
        x: the support rows, (N, n); or a batch of such sets, (..., N, n), if "full".
        y: their labels, (N,) or (..., N). Every class needs a row in every set.
        n_classes: the number of classes C.
        pooling: from 0 to 1.
        shrinkage: from 0 to 1.
        covariance_type: "full", "tied" or "diag".

    Returns:
        `loc` and `covariance`, as `optimistic_log_prob` takes them. For a batch, (..., C, n) and
        (..., C, n, n), as `GaussianBall` takes them.

    Example:
        >>> loc, covariance = class_moments(torch.randn(6, 4), torch.arange(6) % 3, 3)
        >>> optimistic_log_prob(torch.randn(5, 4), loc, covariance, 0.5).shape
        torch.Size([5, 3])
    """
    check_tensor("x", x)
    if x.ndim < 2 or 0 in x.shape:
        raise ValueError(f"x must have shape (..., rows, features); got {tuple(x.shape)}")
    structure = structure_of_moments(covariance_type)
    if x.ndim > 2 and covariance_type != "full":
        raise ValueError(f'batches of rows need covariance_type="full"; got {covariance_type!r}')
    pooling = _as_share("pooling", pooling, x)
    shrinkage = _as_share("shrinkage", shrinkage, x)
    index = first_failure(x.isfinite())
    if index is not None:
        row = ", ".join(map(str, index[:-1]))
        raise ValueError(f"x must be finite; got NaN or infinity in row {row}")
    labels = _support_labels(y, x.shape[:-1], as_count("n_classes", n_classes)).to(x.device)
    with without_autocast(x.device):
        rows = x.to(working_dtype(x))
        return shrunk_moments(rows, labels, n_classes, structure, pooling, shrinkage)


def _support_labels(y: Tensor, shape: torch.Size, n_classes: int) -> Tensor:
    """Return checked labels of this shape. The sets of a batch may share one row of labels."""
    if len(shape) > 1:
        y = as_tensor("y", y)
        if y.shape not in (shape, shape[-1:]):
            raise ValueError(
                f"y must have shape {tuple(shape)} or ({shape[-1]},), a label for each row of x; "
                f"got {tuple(y.shape)}"
            )
        y = y.expand(shape).flatten()
    return as_labels(y, math.prod(shape), n_classes).view(shape)


def _as_share(name: str, value: float | Tensor, like: Tensor) -> Tensor:
    """Return a checked number from 0 to 1, as a tensor that keeps any gradient."""
    if not isinstance(value, Tensor) or value.numel() != 1:
        return like.new_full((), as_number(name, value, high=1), dtype=working_dtype(like))
    valid = ((value >= 0) & (value <= 1)).reshape(1)
    if first_failure(valid) is not None:
        raise ValueError(f"{name} must be a number from 0 to 1; got {value.item()!r}")
    return torch.where(valid, value, math.nan).reshape(()).to(like.device, working_dtype(like))


def _problem(
    x: Tensor,
    loc: Tensor,
    covariance: Tensor,
    radius: Radius,
    divergence: str,
    ambiguity: str,
    covariance_type: str,
) -> tuple[Gaussians, scoring.Ball]:
    """Check the arguments, and return the Gaussians and the ball in the dtype to work in."""
    check_ball(divergence, ambiguity)
    check_moments(loc, covariance, covariance_type)
    dtype = working_dtype(x, loc, covariance)
    gaussians = from_moments(loc, covariance, covariance_type, dtype)
    radii = as_class_radii(radius, gaussians.loc, max_radius(divergence, ambiguity))
    return gaussians, scoring.Ball(radii, divergence, ambiguity)
