"""The paper's problem for any batch of Gaussians."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from .._gaussians.base import regular_cholesky
from .._gaussians.full import whitened
from .._gaussians.maximiser import maximiser
from .._gaussians.scoring import Ball, log_density
from .._gaussians.set_scoring import log_prob_of_whitened, reduced
from .._gaussians.sets import checked_mask
from .._gaussians.triangular import whitener_of_scale
from .._solvers.scalar import optimistic_loss
from .._support.checks import (
    Radius,
    as_radius,
    check_ball,
    check_rows,
    check_tensor,
    first_failure,
    max_radius,
)
from .._support.numerics import chunk_elements, ignores_autocast, is_traced, working_dtype


class GaussianBall:
    """All Gaussians within a radius of each of a batch of Gaussians.

    It scores an observation, or a set of them, under the most favourable member. The arguments
    broadcast, and observations broadcast against them, as for `MultivariateNormal`. It adds no axis
    of classes: `x[..., None, :]` scores each row under every ball of a batch (C,).

    The scores are differentiable in every tensor, but their negative is no training loss:
    minimising it shrinks the variances, since the ball makes up for them. Nor is this a
    `Distribution`: the scores do not integrate to 1.

    Args:
        loc: the means, (..., n).
        covariance: (..., n, n).
        radius: a number, or (...).
        divergence: "fisher_rao" or "kl".
        ambiguity: what may move: "covariance", "mean" or "joint".

    Attributes:
        batch_shape: the shape (...) that the arguments broadcast to.
        loc, covariance, radius, divergence, ambiguity: the arguments, expanded to it.

    Example:
        >>> ball = GaussianBall(torch.zeros(2), torch.eye(2), torch.tensor([0.0, 0.5]))
        >>> [round(score, 3) for score in ball.log_prob(torch.tensor([3.0, 0.0])).tolist()]
        [-6.338, -4.361]
    """

    @ignores_autocast
    def __init__(
        self,
        loc: Tensor,
        covariance: Tensor,
        radius: Radius,
        *,
        divergence: str = "fisher_rao",
        ambiguity: str = "covariance",
    ) -> None:
        check_ball(divergence, ambiguity)
        check_tensor("loc", loc)
        check_tensor("covariance", covariance)
        if loc.ndim == 0 or loc.shape[-1] == 0 or covariance.shape[-2:] != loc.shape[-1:] * 2:
            raise ValueError(
                "loc and covariance must have the shapes (..., n) and (..., n, n); got "
                f"{tuple(loc.shape)} and {tuple(covariance.shape)}"
            )
        index = first_failure(loc.isfinite())
        if index is not None:
            raise ValueError(f"loc must be finite, but its entry {index} is not")
        dtype = working_dtype(loc, covariance)
        radii = as_radius(radius, dtype, loc.device, max_radius(divergence, ambiguity))
        scale = regular_cholesky(covariance, dtype, "matrix")
        self._hold(loc.to(dtype), covariance.to(dtype), scale, Ball(radii, divergence, ambiguity))

    def _hold(self, loc: Tensor, covariance: Tensor, scale: Tensor, ball: Ball) -> None:
        """Store the checked arguments, where `scale` is the covariance's Cholesky factor.

        Nothing is expanded, so that a shared covariance is factorised and stored once.
        """
        self._batch_shape = _broadcast(
            "loc, covariance and radius", loc.shape[:-1], covariance.shape[:-2], ball.radius.shape
        )
        self._loc = loc
        self._covariance = covariance
        self._scale = scale
        self._ball = ball
        self._whitener, self._log_det = whitener_of_scale(scale)

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @property
    def loc(self) -> Tensor:
        return self._loc.expand(*self.batch_shape, -1)

    @property
    def covariance(self) -> Tensor:
        return self._covariance.expand(*self.batch_shape, -1, -1)

    @property
    def radius(self) -> Tensor:
        return self._ball.radius.expand(self.batch_shape)

    @property
    def divergence(self) -> str:
        return self._ball.divergence

    @property
    def ambiguity(self) -> str:
        return self._ball.ambiguity

    @ignores_autocast
    def log_prob(self, x: Tensor) -> Tensor:
        """Return the optimistic log-density of observations: (..., n) -> (...)."""
        x, ball = self._problem("x", x, is_set=False)
        whitener = self._whitener.to(x.dtype)
        n = x.shape[-1]

        def score(rows: Tensor) -> Tensor:
            white = whitened(rows - self._loc.unsqueeze(-2), whitener)
            q = (white * white).sum((-2, -1))
            loss = optimistic_loss(q, n, ball.radius, ball.divergence, ball.ambiguity)
            return log_density(loss, self._log_det, n)

        return self._in_pieces(score, x.unsqueeze(-2))

    @ignores_autocast
    def set_log_prob(self, xs: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the joint log-density of sets, each under one Gaussian: (..., M, n) -> (...).

        `mask` (..., M) is True for the rows that count. A set without any scores 0.
        """
        xs, ball = self._problem("xs", xs, is_set=True)
        mask = checked_mask(xs, mask, xs.shape[-1])
        whitener = self._whitener.to(xs.dtype)

        def score(rows: Tensor, counts: Tensor) -> Tensor:
            sets = reduced(rows, counts.squeeze(-1), ball)
            white = whitened(sets.differences(self._loc), whitener)
            return log_prob_of_whitened(white, sets, self._log_det, ball)

        return self._in_pieces(score, xs, mask.unsqueeze(-1))

    def optimistic_gaussian(self, x: Tensor) -> MultivariateNormal:
        """Return the Gaussians that attain `log_prob`, without gradients."""
        x, _ = self._problem("x", x, is_set=False)
        return self.optimistic_set_gaussian(x.unsqueeze(-2))

    @ignores_autocast
    def optimistic_set_gaussian(self, xs: Tensor, mask: Tensor | None = None) -> MultivariateNormal:
        """Return the Gaussians that attain `set_log_prob`, without gradients."""
        xs, ball = self._problem("xs", xs, is_set=True)
        return maximiser(xs, mask, self._loc.to(xs.dtype), self._scale.to(xs.dtype), ball)

    def __repr__(self) -> str:
        return (
            f"GaussianBall(batch_shape={tuple(self.batch_shape)}, n={self._loc.shape[-1]}, "
            f"divergence={self.divergence!r}, ambiguity={self.ambiguity!r})"
        )

    def _in_pieces(self, score: Callable[..., Tensor], xs: Tensor, *more: Tensor) -> Tensor:
        """Return `score(xs, *more)` for sets (..., M, n), in pieces that bound the memory.

        The sets are cut along the longest axis that the balls lack, and `more` is cut with them.
        """
        if is_traced():
            return score(xs, *more)
        *batch, size, n = xs.shape
        elements = torch.broadcast_shapes(batch, self.batch_shape).numel() * min(size, n + 1) * n
        most = 2 * chunk_elements(xs)
        # Axes count from the end, as in broadcasting.
        ball_sizes = (1,) * len(batch) + self.batch_shape
        free_axes = [(batch[i], i) for i in range(-len(batch), 0) if ball_sizes[i] == 1]
        length, axis = max(free_axes, default=(0, 0))
        if length < 2 or elements <= most:
            return score(xs, *more)
        piece_length = max(length * most // elements, 1)
        pieces = zip(*(t.split(piece_length, axis - 2) for t in (xs, *more)), strict=True)
        return torch.cat([self._in_pieces(score, *piece) for piece in pieces], axis)

    def _problem(self, name: str, x: Tensor, is_set: bool) -> tuple[Tensor, Ball]:
        """Check the observations, and return them and the ball in the dtype to work in."""
        check_rows(name, x, self._loc.shape[-1], is_set=is_set)
        batch = x.shape[:-2] if is_set else x.shape[:-1]
        _broadcast(f"{name} and the ball", batch, self.batch_shape)
        dtype = working_dtype(x, self._loc)
        return x.to(dtype), self._ball._replace(radius=self._ball.radius.to(dtype))


def ball_of_factors(loc: Tensor, scale: Tensor, ball: Ball) -> GaussianBall:
    """Return the `GaussianBall` whose covariances have the Cholesky factors `scale`.

    The factors keep digits that factorising their product anew would lose.
    """
    result = GaussianBall.__new__(GaussianBall)
    result._hold(loc, scale @ scale.mT, scale, ball)
    return result


def _broadcast(subject: str, *shapes: torch.Size) -> torch.Size:
    """Return the shape that these broadcast to, or raise an error that names `subject`."""
    try:
        return torch.Size(torch.broadcast_shapes(*shapes))
    except RuntimeError:
        found = ", ".join(str(tuple(shape)) for shape in shapes)
        raise ValueError(f"{subject} must have batch shapes that broadcast; got {found}") from None
