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
# A set is far from a class if its mean's squared distance exceeds this times its total variance.
_FAR = 1e6


def set_log_prob(xs: Tensor, mask: Tensor | None, gaussians: Gaussians, ball: Ball) -> Tensor:
    """Check a user's sets (..., M, n), and return their scores (..., C)."""
    n_classes, n = gaussians.loc.shape
    mask = checked_mask(xs, mask, n)
    gaussians = gaussians.for_sets()
    size = xs.shape[-2]
    flat_xs = xs.reshape(-1, size, n)
    flat_mask = mask.reshape(-1, size)
    # A set is held as it came, and then as at most n + 1 whitened rows for each class.
    elements_per_set = max(size, n_classes * (min(size, n) + 1)) * n
    scores = []
    for part in blocks(flat_xs, elements_per_set):
        sets = reduced(flat_xs[part].to(gaussians.loc.dtype), flat_mask[part], ball)
        scores.append(log_prob_of_sets(sets, gaussians, ball))
    return torch.cat(scores).view(*xs.shape[:-2], n_classes)


def blocks(items: Tensor, elements: int) -> list[slice]:
    """Return slices of the first axis that bound the memory, if each item takes `elements`."""
    if is_traced():
        return [slice(None)]
    # On the CPU they are larger than for rows: each pays for the solver's hundreds of operations.
    most = chunk_elements(items) * 2 if items.is_cpu else chunk_elements(items) // 4
    step = max(most // max(elements, 1), 1)
    return [slice(start, start + step) for start in range(0, max(len(items), 1), step)]


def reduced(xs: Tensor, mask: Tensor, ball: Ball) -> Sets:
    """Return the rows as `Sets` that this ball can score, or raise if it takes no sets."""
    if ball.is_fisher_rao_joint():
        raise ValueError(
            'ambiguity="joint" with the Fisher-Rao distance takes single observations, not sets. '
            'For sets use divergence="kl", or ambiguity="covariance" or "mean".'
        )
    # Mean ambiguity has second derivatives, which are right only if long sets keep all their rows.
    is_differentiated = is_transformed() or (xs.requires_grad and torch.is_grad_enabled())
    keeps_all_rows = ball.ambiguity == "mean" and is_differentiated
    return Sets.of(xs, mask, reduce=not keeps_all_rows)


def log_prob_of_sets(sets: Sets, gaussians: Gaussians, ball: Ball) -> Tensor:
    """Return the scores (b, C) of a block of b sets, taking a bounded group of classes at once."""
    groups = blocks(gaussians.loc, sets.spread.numel() + sets.shift.numel())
    sets = sets.for_classes()
    log_det = gaussians.log_det.expand(len(gaussians.loc))
    scores = []
    for group, white in zip(groups, gaussians.whiten_sets(sets, groups), strict=True):
        own_ball = ball._replace(radius=ball.radius[group])
        scores.append(log_prob_of_whitened(white, sets, log_det[group], own_ball))
    return scores[0] if len(scores) == 1 else torch.cat(scores, 1)


def log_prob_of_whitened(white: Tensor, sets: Sets, log_det: Tensor, ball: Ball) -> Tensor:
    """Return the scores (...) of sets from their whitened `differences` (..., k + 1, n).

    The other arguments broadcast against (...). A set that is not finite scores NaN.
    """
    n = white.shape[-1]
    # A factorisation would raise for a set that is not finite.
    is_finite = white.detach().square().sum((-2, -1)) < math.inf
    white = torch.where(is_finite[..., None, None], white, 0)
    if ball.ambiguity == "mean":
        loss = _loss_of_moved_mean(white, ball)
    elif ball.ambiguity == "joint":
        loss = _loss_of_moved_covariance(augmented(white), ball) - 1
    else:
        loss = _loss_of_moved_covariance(white, ball)
    return torch.where(is_finite, sets.size * log_density(loss, log_det, n), math.nan)


def _loss_of_moved_mean(white: Tensor, ball: Ball) -> Tensor:
    """Return L* under mean ambiguity: the set's total variance, plus the loss of its mean."""
    squares = white.square().sum(-1)
    total_variance = squares[..., :-1].sum(-1)
    q = squares[..., -1]
    n = white.shape[-1]
    return total_variance + scalar.optimistic_loss(q, n, ball.radius, ball.divergence, "mean")


def _loss_of_moved_covariance(rows: Tensor, ball: Ball) -> Tensor:
    """Return L* under covariance ambiguity, for the second moment rowsᵀ rows."""
    rows = first_order_only(rows, "a set's score")
    radius = first_order_only(ball.radius, "a set's score")
    spectrum, _ = torch.broadcast_tensors(_spectrum(rows), radius.unsqueeze(-1))
    return spectral.with_envelope_gradient(ball.spectral_solver(), spectrum, rows.shape[-1], radius)


def augmented(white: Tensor) -> Tensor:
    """Return the `differences` of the same sets, with a first coordinate of 1 in every row.

    That turns joint KL ambiguity into covariance ambiguity. The new coordinate does not vary, so
    it shows only in the last row, which is the mean's.
    """
    one = torch.ones_like(white[..., :1, :1])
    first_column = pad(one, (0, 0, white.shape[-2] - 1, 0))
    return torch.cat([first_column, white], -1)


def without_noise(s: Tensor, rows: Tensor, resolution: float = (4 * _WIDE_EPS) ** 2) -> Tensor:
    """Return the falling spectrum `s` of rowsᵀ rows, with 0 for what is only rounding error.

    A large ball would magnify such eigenvalues. Some come from the rows' own dtype, and others from
    the decomposition, whose `resolution` is relative to the largest eigenvalue.
    """
    total_variance = rows.detach()[..., :-1, :].square().sum((-2, -1)).unsqueeze(-1)
    noise = (4 * torch.finfo(rows.dtype).eps) ** 2 * total_variance + resolution * s[..., :1]
    return s * (s > noise)


def _spectrum(rows: Tensor) -> Tensor:
    """Return the eigenvalues of rowsᵀ rows, the largest first."""
    # The decomposition is in float64, or a far mean would swamp the set's own spread.
    wide = widened(rows if rows.shape[-2] < rows.shape[-1] else rows.mT)
    if rows.dtype == torch.float32 and may_branch(rows) and _are_all_near(rows):
        # Then the product costs none of float32's digits, and halves the time of a gradient.
        s = torch.linalg.eigvalsh(wide @ wide.mT).flip(-1)
        return without_noise(narrowed(s, rows.dtype, rows.device), rows, resolution=8 * _WIDE_EPS)
    s = torch.linalg.svdvals(wide).square()
    return without_noise(narrowed(s, rows.dtype, rows.device), rows)


def _are_all_near(rows: Tensor) -> bool:
    """Say if no set's mean, which is its last row, lies `_FAR` from the class."""
    squares = rows.detach().square().sum(-1)
    return bool((squares[..., -1] <= _FAR * squares[..., :-1].sum(-1)).all())
