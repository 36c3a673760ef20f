"""The optimistic log-density of sets of rows, under one Gaussian for all the rows of a set."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._solvers import scalar, spectral
from .._support.decompositions import squared_singular_values
from .._support.derivatives import first_order_only, is_transformed
from .._support.numerics import chunk_elements, is_traced
from .base import Gaussians
from .scoring import Ball, log_density
from .sets import Sets, checked_mask


def set_log_prob(xs: Tensor, mask: Tensor | None, gaussians: Gaussians, ball: Ball) -> Tensor:
    """(..., M, n) -> (..., C)."""
    n_classes, n = gaussians.loc.shape
    mask = checked_mask(xs, mask, n)
    blocks = set_blocks(xs, mask, n_classes)
    sets = (reduced(rows.to(gaussians.loc.dtype), counts, ball) for rows, counts in blocks)
    scores = torch.cat([log_prob_of_sets(block, gaussians, ball) for block in sets])
    return scores.view(*xs.shape[:-2], n_classes)


def set_blocks(xs: Tensor, mask: Tensor, n_classes: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The sets as blocks (b, M, n) with their masks, each of a bounded size once it is whitened."""
    xs, mask = xs.reshape(-1, *xs.shape[-2:]), mask.reshape(-1, xs.shape[-2])
    if is_traced():
        return iter([(xs, mask)])
    count = sets_in_a_block(xs, n_classes)
    return zip(xs.split(count), mask.split(count), strict=True)


def sets_in_a_block(xs: Tensor, n_classes: int) -> int:
    size, n = xs.shape[-2:]
    return max(_most_elements(xs) // (max(size, n_classes * min(size, n + 1)) * n), 1)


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
    step = n_classes if is_traced() else _most_elements(sets.size) // max(sets.offsets.numel(), 1)
    groups = [slice(start, start + max(step, 1)) for start in range(0, n_classes, max(step, 1))]
    sets, log_det = sets.for_classes(), gaussians.log_det.expand(n_classes)
    scores = [
        log_prob_of_whitened(white, sets, log_det[group], ball._replace(radius=ball.radius[group]))
        for group, white in zip(groups, gaussians.whiten_sets(sets, groups), strict=True)
    ]
    return torch.cat(scores, 1)


def log_prob_of_whitened(white: Tensor, sets: Sets, log_det: Tensor, ball: Ball) -> Tensor:
    """From the sets' whitened differences (..., k, n). The rest broadcasts against (...)."""
    n = white.shape[-1]
    # A factorisation would raise for a set that is not finite.
    is_finite = white.detach().square().sum((-2, -1)).isfinite()
    white = torch.where(is_finite[..., None, None], white, 0)
    if ball.ambiguity == "mean":
        mean = (white * sets.weights).sum(-2, keepdim=True)
        spread = (white - sets.weights * mean).square().sum((-2, -1))
        q = mean.square().sum((-2, -1))
        loss = spread + scalar.optimistic_loss(q, n, ball.radius, ball.divergence, "mean")
    else:
        rows = augmented(white, sets) if ball.ambiguity == "joint" else white
        rows, radius = (first_order_only(t, "a set's score") for t in (rows, ball.radius))
        s = without_noise(squared_singular_values(rows))
        s = s.expand(*torch.broadcast_shapes(s.shape[:-1], radius.shape), -1)
        loss = spectral.with_envelope_gradient(ball.spectral_solver(), s, rows.shape[-1], radius)
        loss = loss - (rows.shape[-1] - n)
    return torch.where(is_finite, sets.size * log_density(loss, log_det, n), math.nan)


def augmented(white: Tensor, sets: Sets) -> Tensor:
    """With a first coordinate of 1, joint KL ambiguity becomes covariance ambiguity."""
    return torch.cat([sets.weights.expand(*white.shape[:-1], 1), white], -1)


def without_noise(s: Tensor) -> Tensor:
    """Repeated rows leave eigenvalues of rounding error, which a large ball would magnify."""
    return s * (s > (4 * torch.finfo(s.dtype).eps) ** 2 * s[..., :1])


def _most_elements(like: Tensor) -> int:
    """On the CPU, more than for rows: each chunk pays for the solver's hundreds of operations."""
    return chunk_elements(like) * 2 if like.is_cpu else chunk_elements(like) // 4
