"""The optimistic log-density of sets of rows, under one Gaussian for all the rows of a set."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._solvers import scalar, spectral
from .._support.decompositions import narrowed, widened
from .._support.derivatives import first_order_only, is_transformed, may_branch
from .._support.numerics import chunk_elements, is_traced
from .base import Gaussians
from .scoring import Ball, log_density
from .sets import Sets, checked_mask

_WIDE_EPS = torch.finfo(torch.float64).eps
_FAR = 1e6  # a mean's squared distance, over the set's own total variance


def set_log_prob(xs: Tensor, mask: Tensor | None, gaussians: Gaussians, ball: Ball) -> Tensor:
    """(..., M, n) -> (..., C)."""
    n_classes, n = gaussians.loc.shape
    mask, gaussians = checked_mask(xs, mask, n), gaussians.for_sets()
    rows, mask, size = xs.reshape(-1, *xs.shape[-2:]), mask.reshape(-1, xs.shape[-2]), xs.shape[-2]
    parts = blocks(rows, max(size, n_classes * (min(size, n) + 1)) * n)
    sets = (reduced(rows[part].to(gaussians.loc.dtype), mask[part], ball) for part in parts)
    scores = torch.cat([log_prob_of_sets(block, gaussians, ball) for block in sets])
    return scores.view(*xs.shape[:-2], n_classes)


def blocks(items: Tensor, elements: int) -> list[slice]:
    """Of the first axis, each of a bounded size if an item's work takes so many `elements`."""
    if is_traced():
        return [slice(None)]
    # On the CPU, more than for rows: each block pays for the solver's hundreds of operations.
    most = chunk_elements(items) * 2 if items.is_cpu else chunk_elements(items) // 4
    step = max(most // max(elements, 1), 1)
    return [slice(start, start + step) for start in range(0, max(len(items), 1), step)]


def reduced(xs: Tensor, mask: Tensor, ball: Ball) -> Sets:
    """Long sets stay whole where a second derivative in their rows may be asked for."""
    if ball.is_fisher_rao_joint():
        raise ValueError(
            'ambiguity="joint" with the Fisher-Rao distance takes single observations, not sets. '
            'For sets use divergence="kl", or ambiguity="covariance" or "mean".'
        )
    is_differentiated = is_transformed() or (xs.requires_grad and torch.is_grad_enabled())
    return Sets.of(xs, mask, reduce=not (ball.ambiguity == "mean" and is_differentiated))


def log_prob_of_sets(sets: Sets, gaussians: Gaussians, ball: Ball) -> Tensor:
    """For a block of b sets: (b, C)."""
    n_classes = len(gaussians.loc)
    groups = blocks(gaussians.loc, sets.spread.numel() + sets.shift.numel())
    sets, log_det = sets.for_classes(), gaussians.log_det.expand(n_classes)
    scores = [
        log_prob_of_whitened(white, sets, log_det[group], ball._replace(radius=ball.radius[group]))
        for group, white in zip(groups, gaussians.whiten_sets(sets, groups), strict=True)
    ]
    return scores[0] if len(scores) == 1 else torch.cat(scores, 1)


def log_prob_of_whitened(white: Tensor, sets: Sets, log_det: Tensor, ball: Ball) -> Tensor:
    """From the sets' whitened `differences`. The rest broadcasts against (...)."""
    n = white.shape[-1]
    # A factorisation would raise for a set that is not finite.
    is_finite = white.detach().square().sum((-2, -1)) < math.inf
    white = torch.where(is_finite[..., None, None], white, 0)
    if ball.ambiguity == "mean":
        squares = white.square().sum(-1)
        spread, q = squares[..., :-1].sum(-1), squares[..., -1]
        loss = spread + scalar.optimistic_loss(q, n, ball.radius, ball.divergence, "mean")
    else:
        rows = augmented(white) if ball.ambiguity == "joint" else white
        rows, radius = (first_order_only(t, "a set's score") for t in (rows, ball.radius))
        s = torch.broadcast_tensors(_spectrum(rows), radius.unsqueeze(-1))[0]
        loss = spectral.with_envelope_gradient(ball.spectral_solver(), s, rows.shape[-1], radius)
        loss = loss - 1 if ball.ambiguity == "joint" else loss
    return torch.where(is_finite, sets.size * log_density(loss, log_det, n), math.nan)


def augmented(white: Tensor) -> Tensor:
    """With a first coordinate of 1, joint KL ambiguity becomes covariance ambiguity."""
    one_in_the_mean = pad(torch.ones_like(white[..., :1, :1]), (0, 0, white.shape[-2] - 1, 0))
    return torch.cat([one_in_the_mean, white], -1)


def without_noise(s: Tensor, rows: Tensor, resolution: float = (4 * _WIDE_EPS) ** 2) -> Tensor:
    """Rounding leaves eigenvalues in place of zeros, which a large ball would magnify.

    Some come from the spread's own dtype, and others from the decomposition's `resolution`.
    """
    spread = rows.detach()[..., :-1, :].square().sum((-2, -1)).unsqueeze(-1)
    return s * (s > (4 * torch.finfo(rows.dtype).eps) ** 2 * spread + resolution * s[..., :1])


def _spectrum(rows: Tensor) -> Tensor:
    """The eigenvalues of rowsᵀ rows, falling. In float64, or a far mean would swamp the spread."""
    wide = widened(rows if rows.shape[-2] < rows.shape[-1] else rows.mT)
    squares = rows.detach().square().sum(-1)
    can_tell = rows.dtype == torch.float32 and may_branch(rows)
    if can_tell and (squares[..., -1] <= _FAR * squares[..., :-1].sum(-1)).all():
        # Then the product costs none of float32's digits, and halves the time of a gradient.
        s, resolution = torch.linalg.eigvalsh(wide @ wide.mT).flip(-1), 8 * _WIDE_EPS
        return without_noise(narrowed(s, rows.dtype, rows.device), rows, resolution)
    s = torch.linalg.svdvals(wide).square()
    return without_noise(narrowed(s, rows.dtype, rows.device), rows)
