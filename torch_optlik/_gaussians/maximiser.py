"""The Gaussian of a ball that attains the optimistic likelihood."""

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from .._solvers import scalar
from .._support.checks import check_memory, first_failure
from .._support.decompositions import invert_lower, narrowed, qr, svd, widened
from .full import whitened
from .scoring import Ball
from .set_scoring import augmented, reduced, without_noise
from .sets import Sets, checked_mask

_WORKING_COPIES = 6  # The work takes about this many times the memory of the covariances it gives.


@torch.no_grad()
def maximiser(
    xs: Tensor, mask: Tensor | None, loc: Tensor, scale: Tensor, ball: Ball
) -> MultivariateNormal:
    """Return the most favourable Gaussian in each ball, for each set (..., M, n).

    The balls' centres have the means `loc` and the Cholesky factors `scale`. All batch shapes
    broadcast.
    """
    n = loc.shape[-1]
    counts = checked_mask(xs, mask, n)
    xs = xs.to(loc.dtype)
    batch = torch.broadcast_shapes(
        xs.shape[:-2], loc.shape[:-1], scale.shape[:-2], ball.radius.shape
    )
    needed = _WORKING_COPIES * batch.numel() * n * n * loc.element_size()
    check_memory("One covariance for each row and class", needed, "Pass fewer rows at a time")

    # A single row is fine under every ball, while `reduced` refuses a joint Fisher-Rao one.
    is_single = xs.shape[-2] == 1 and mask is None
    sets = Sets.of(xs, counts) if is_single else reduced(xs, counts, ball)
    # The optimum's factor is lower triangular only if the whitening is.
    white = whitened(sets.differences(loc), invert_lower(scale))
    white = white.expand(*batch, *white.shape[-2:])
    _check_finite(white, xs.shape[:-2])

    shift, factor = _whitened_maximiser(white, ball)
    loc = loc + whitened(shift.unsqueeze(-2), scale).squeeze(-2)
    return MultivariateNormal(loc, scale_tril=scale @ factor, validate_args=loc.numel() > 0)


def _check_finite(white: Tensor, own_batch: torch.Size) -> None:
    """Raise if a whitened set is not finite, and name it by its place in the user's own batch."""
    index = first_failure(white.square().sum((-2, -1)).isfinite())
    if index is None:
        return
    own_index = index[len(index) - len(own_batch) :]
    place = [position for position, size in zip(own_index, own_batch, strict=True) if size > 1]
    raise ValueError(f"the observations must be finite, but those at {place} are not")


def _whitened_maximiser(white: Tensor, ball: Ball) -> tuple[Tensor, Tensor]:
    """Return the optimum's mean and Cholesky factor, where the nominal Gaussian is N(0, I)."""
    mean = white[..., -1, :]
    n = mean.shape[-1]
    q = mean.square().sum(-1)
    if ball.ambiguity == "mean":
        shift = scalar.mean_shift(q, ball.radius, ball.divergence)
        return mean * shift.unsqueeze(-1), torch.eye(n, dtype=mean.dtype, device=mean.device)

    is_augmented = ball.ambiguity == "joint" and ball.divergence == "kl"
    rows = augmented(white) if is_augmented else white
    # The SVD is in float64, or a far mean would swamp the set's own spread.
    has_few_rows = rows.shape[-2] < rows.shape[-1]
    _, singular_values, axes = svd(widened(rows), full_matrices=has_few_rows)
    singular_values = narrowed(singular_values, rows.dtype, rows.device)
    axes = narrowed(axes, rows.dtype, rows.device)
    if ball.is_fisher_rao_joint():
        joint = scalar.fisher_rao_joint(q, n, ball.radius)
        along = joint.log_variance_along.unsqueeze(-1)
        factor = _cholesky_from_axes(axes, along, joint.log_variance_across)
        return mean * joint.shift.unsqueeze(-1), factor

    spectrum = without_noise(singular_values.square(), rows)
    optimum = ball.spectral_solver()(spectrum, rows.shape[-1], ball.radius)
    factor = _cholesky_from_axes(axes, optimum.log_variances, optimum.log_variance_rest)
    if is_augmented:  # The larger factor holds the mean in its first column.
        return factor[..., 1:, 0], factor[..., 1:, 1:]
    return torch.zeros_like(mean), factor


def _cholesky_from_axes(axes: Tensor, leading: Tensor, rest: Tensor) -> Tensor:
    """Return the Cholesky factor of a covariance whose eigenvectors are the rows of `axes`.

    The first k have the log variances `leading` (..., k), and all others have `rest` (...).
    """
    rest = rest.unsqueeze(-1).expand(*rest.shape, axes.shape[-1] - leading.shape[-1])
    deviations = (torch.cat([leading, rest], -1) / 2).exp()
    # The covariance itself may be too ill-conditioned to factor, so take the QR of a square root.
    _, upper = qr(deviations.unsqueeze(-1) * axes, mode="r")
    return upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
