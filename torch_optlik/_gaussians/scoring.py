"""From rows and nominal Gaussians to optimistic log-densities."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers import scalar, spectral
from .._solvers.table import Table, tabulate
from .._support.derivatives import first_order_only
from .._support.numerics import row_blocks
from .base import Gaussians

_LOG_2PI = math.log(2 * math.pi)


class Ball(NamedTuple):
    """The ambiguity set around each class, and the way to search it."""

    radius: Tensor  # (C,)
    divergence: str
    ambiguity: str
    solver: str = "exact"

    def spectral_solver(self) -> spectral.SpectralSolver:
        """Return the function that finds this ball's best covariance from a spectrum."""
        if self.solver == "geodesic":
            # Importing `geometry` loads geoopt, which no other solver needs.
            from ..geometry._descent import geodesic_spectral_solver

            return geodesic_spectral_solver
        return spectral.kl if self.divergence == "kl" else spectral.fisher_rao

    def is_fisher_rao_joint(self) -> bool:
        """Say if this is the one kind of ball that takes single rows, but no sets."""
        return self.divergence == "fisher_rao" and self.ambiguity == "joint"


def log_prob(x: Tensor, gaussians: Gaussians, ball: Ball | Table) -> Tensor:
    """Return the scores (..., C) of the rows (..., n). The ball may come as `tabulated` scores."""
    n_classes, n = gaussians.loc.shape
    if x.ndim != 2:
        return log_prob(x.reshape(-1, n), gaussians, ball).reshape(*x.shape[:-1], n_classes)

    def score(block: Tensor) -> Tensor:
        q, log_det = gaussians.distances_and_log_det(block)
        if isinstance(ball, Table):
            return ball(q)
        return log_prob_of_distances(q, log_det.unsqueeze(-1), n, ball)

    blocks = row_blocks(x.to(gaussians.loc.dtype), gaussians.elements_per_row())
    scores = [score(block).T for block in blocks]
    return torch.cat(scores) if len(scores) > 1 else scores[0].contiguous()


def log_prob_of_distances(q: Tensor, log_det: Tensor, n: int, ball: Ball) -> Tensor:
    """Return the scores (C, b) at the squared distances `q`. `log_det` broadcasts against them."""
    radius = ball.radius.unsqueeze(-1)
    if ball.solver == "exact":
        loss = scalar.optimistic_loss(q, n, radius, ball.divergence, ball.ambiguity)
    else:
        # One row's second moment has a single eigenvalue that is not zero, which is q.
        spectrum = first_order_only(q.unsqueeze(-1), "the geodesic solver")
        radius = first_order_only(radius, "the geodesic solver")
        loss = spectral.with_envelope_gradient(ball.spectral_solver(), spectrum, n, radius)
    return log_density(loss, log_det, n)


def log_density(loss: Tensor, log_det: Tensor, n: int) -> Tensor:
    """Return -(loss + log_det + n log 2π) / 2, for the paper's loss L in whitened coordinates."""
    return torch.rsub(log_det + loss, -n * _LOG_2PI / 2, alpha=0.5)


def tabulated(gaussians: Gaussians, ball: Ball) -> Table | None:
    """Return the float32 scores as a table over the squared distance, or None if none suits.

    With one feature or mean ambiguity, the scores have a kink, and a short formula anyway.
    """
    n = gaussians.loc.shape[1]
    if ball.ambiguity == "mean" or n == 1 or ball.solver != "exact":
        return None
    log_det = gaussians.log_det[:, None].cpu().double()
    exact_ball = ball._replace(radius=ball.radius.cpu().double())

    def scores(q: Tensor) -> Tensor:
        return log_prob_of_distances(q.expand(len(ball.radius), -1), log_det, n, exact_ball)

    return tabulate(scores)
