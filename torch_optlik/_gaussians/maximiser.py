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


@torch.no_grad()
def maximiser(
    xs: Tensor, mask: Tensor | None, loc: Tensor, scale: Tensor, ball: Ball
) -> MultivariateNormal:
    """For sets (..., M, n), and balls about `loc` and the Cholesky factors `scale`, broadcast."""
    n = loc.shape[-1]
    counts, xs = checked_mask(xs, mask, n), xs.to(loc.dtype)
    batches = xs.shape[:-2], loc.shape[:-1], scale.shape[:-2], ball.radius.shape
    shape = torch.broadcast_shapes(*batches)
    needed = 6 * shape.numel() * n * n * loc.element_size()
    check_memory("One covariance for each row and class", needed, "Pass fewer rows at a time")
    is_single = xs.shape[-2] == 1 and mask is None
    sets = Sets.of(xs, counts) if is_single else reduced(xs, counts, ball)
    # The optimum's factor is lower triangular only if the whitening is.
    white = whitened(sets.differences(loc), invert_lower(scale))
    white = white.expand(*shape, *white.shape[-2:])
    if (index := first_failure(white.square().sum((-2, -1)).isfinite())) is not None:
        sizes = xs.shape[:-2]
        pairs = zip(index[len(index) - len(sizes) :], sizes, strict=True)
        own = [position for position, size in pairs if size > 1]
        raise ValueError(f"the observations must be finite, but those at {own} are not")
    shift, factor = _whitened_maximiser(white, ball)
    loc = loc + whitened(shift.unsqueeze(-2), scale).squeeze(-2)
    return MultivariateNormal(loc, scale_tril=scale @ factor, validate_args=loc.numel() > 0)


def _whitened_maximiser(white: Tensor, ball: Ball) -> tuple[Tensor, Tensor]:
    """The mean and the Cholesky factor of the optimum, where the nominal Gaussian is N(0, I)."""
    mean = white[..., -1, :]
    q, n = mean.square().sum(-1), mean.shape[-1]
    if ball.ambiguity == "mean":
        shift = scalar.mean_shift(q, ball.radius, ball.divergence)
        return mean * shift.unsqueeze(-1), torch.eye(n, dtype=mean.dtype, device=mean.device)

    augment = ball.ambiguity == "joint" and ball.divergence == "kl"
    rows = augmented(white) if augment else white
    # In float64, or a far mean would swamp the spread.
    parts = svd(widened(rows), full_matrices=rows.shape[-2] < rows.shape[-1])
    _, singular, axes = (narrowed(part, rows.dtype, rows.device) for part in parts)
    if ball.is_fisher_rao_joint():
        _, shift, along, rest = scalar.fisher_rao_joint(q, n, ball.radius)
        return mean * shift.unsqueeze(-1), _cholesky_from_axes(axes, along.unsqueeze(-1), rest)
    s = without_noise(singular.square(), rows)
    along, rest, _ = ball.spectral_solver()(s, rows.shape[-1], ball.radius)
    factor = _cholesky_from_axes(axes, along, rest)
    if augment:
        return factor[..., 1:, 0], factor[..., 1:, 1:]
    return torch.zeros_like(mean), factor


def _cholesky_from_axes(axes: Tensor, along: Tensor, rest: Tensor) -> Tensor:
    """QR of a square root, since the covariance itself may be too ill-conditioned to factor."""
    rest = rest.unsqueeze(-1).expand(*rest.shape, axes.shape[-1] - along.shape[-1])
    log_variances = torch.cat([along, rest], -1)
    _, upper = qr((log_variances / 2).exp().unsqueeze(-1) * axes, mode="r")
    return upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
