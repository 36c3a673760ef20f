"""From rows and nominal Gaussians to optimistic log-densities and their maximisers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from .._solvers import scalar, spectral
from .._solvers.table import Table, tabulate
from .._support.checks import check_memory, check_rows, check_tensor, first_failure
from .._support.decompositions import qr, svd, svdvals
from .._support.derivatives import first_order_only
from .._support.numerics import row_blocks
from ..geometry._descent import geodesic_spectral_solver
from .base import Gaussians
from .full import Full

_LOG_2PI = math.log(2 * math.pi)


class Ball(NamedTuple):
    """The ambiguity set around each class, and the way to search it."""

    radius: Tensor  # (C,)
    divergence: str
    ambiguity: str
    solver: str = "exact"

    def spectral_solver(self) -> spectral.SpectralSolver:
        if self.solver == "geodesic":
            return geodesic_spectral_solver
        return spectral.kl if self.divergence == "kl" else spectral.fisher_rao

    def is_fisher_rao_joint(self) -> bool:
        return self.divergence == "fisher_rao" and self.ambiguity == "joint"


def log_prob_of_distances(q: Tensor, log_det: Tensor, n: int, ball: Ball) -> Tensor:
    """Squared distances (C, b) -> log-densities (C, b). `log_det` broadcasts against them."""
    radius = ball.radius.unsqueeze(-1)
    if ball.solver == "exact":
        loss = scalar.optimistic_loss(q, n, radius, ball.divergence, ball.ambiguity)
    else:
        s, radius = (first_order_only(t, "the geodesic solver") for t in (q.unsqueeze(-1), radius))
        loss = spectral.with_envelope_gradient(ball.spectral_solver(), s, n, radius)
    return _log_density(loss, log_det, n)


def log_prob(x: Tensor, gaussians: Gaussians, ball: Ball | Table) -> Tensor:
    """(..., n) -> (..., C). The ball may come as its `tabulated` scores."""
    n_classes, n = gaussians.loc.shape
    if x.ndim != 2:
        return log_prob(x.reshape(-1, n), gaussians, ball).reshape(*x.shape[:-1], n_classes)

    def score(q: Tensor) -> Tensor:
        if isinstance(ball, Table):
            return ball(q)
        return log_prob_of_distances(q, gaussians.log_det.unsqueeze(-1), n, ball)

    blocks = row_blocks(x.to(gaussians.loc.dtype), gaussians.elements_per_row())
    scores = [score(gaussians.squared_distances(block)).T for block in blocks]
    return torch.cat(scores) if len(scores) > 1 else scores[0].contiguous()


def tabulated(gaussians: Gaussians, ball: Ball) -> Table | None:
    """The float32 scores as a table, unless they have a kink, and with it a short formula."""
    n = gaussians.loc.shape[1]
    if ball.ambiguity == "mean" or n == 1 or ball.solver != "exact":
        return None
    log_det, radius = (t.cpu().double() for t in (gaussians.log_det[:, None], ball.radius))
    ball = ball._replace(radius=radius)
    return tabulate(lambda q: log_prob_of_distances(q.expand(len(radius), -1), log_det, n, ball))


def set_log_prob(xs: Tensor, mask: Tensor | None, gaussians: Gaussians, ball: Ball) -> Tensor:
    """(..., M, n) -> (..., C)."""
    n = gaussians.loc.shape[1]
    sets = _whiten_sets(xs, mask, gaussians, ball)
    if ball.ambiguity == "mean":
        mean = sets.mean()
        q = mean.square().sum(-1)
        spread = (sets.rows - sets.root_weight * mean.unsqueeze(-2)).square().sum((-2, -1))
        loss = spread + scalar.optimistic_loss(q, n, ball.radius, ball.divergence, "mean")
    else:
        rows = sets.augmented() if ball.ambiguity == "joint" else sets.rows
        rows, radius = (first_order_only(t, "a set's score") for t in (rows, ball.radius))
        # The eigenvalues of the M×M Gram matrix, without the digits that forming it would cost.
        s = _spectrum(svdvals(rows))
        loss = spectral.with_envelope_gradient(ball.spectral_solver(), s, rows.shape[-1], radius)
        loss = loss - (rows.shape[-1] - n)
    return torch.where(sets.finite, sets.size * _log_density(loss, gaussians.log_det, n), math.nan)


@torch.no_grad()
def maximiser(
    xs: Tensor, mask: Tensor | None, gaussians: Gaussians, ball: Ball
) -> MultivariateNormal:
    """The most favourable Gaussian for each set and class: batch shape (..., C)."""
    n_classes, n = gaussians.loc.shape
    check_rows("xs", xs, n, is_set=True)
    needed = 6 * xs.shape[:-2].numel() * n_classes * n * n * gaussians.loc.element_size()
    check_memory("One covariance for each row and class", needed, "Pass fewer rows at a time")
    single = xs.shape[-2] == 1 and mask is None
    # The optimum's factor is lower triangular only if the whitening is.
    scale = gaussians.scale_tril()
    dense = Full.from_scale(gaussians.loc, scale.expand(n_classes, n, n))
    sets = _whiten_sets(xs, mask, dense, ball, allow_joint=single)
    if (index := first_failure(sets.finite)) is not None:
        raise ValueError(f"the observations must be finite, but those at {index[:-1]} are not")
    shift, factor = _whitened_maximiser(sets, ball)
    loc = gaussians.loc + torch.einsum("cij,...cj->...ci", scale, shift)
    return MultivariateNormal(loc, scale_tril=scale @ factor, validate_args=loc.numel() > 0)


def _log_density(loss: Tensor, log_det: Tensor, n: int) -> Tensor:
    return torch.rsub(log_det + loss, -n * _LOG_2PI / 2, alpha=0.5)


def _spectrum(singular: Tensor) -> Tensor:
    """Repeated rows leave singular values of rounding error, which a large ball would magnify."""
    noise = 4 * torch.finfo(singular.dtype).eps * singular[..., :1]
    return (singular * (singular > noise)).square()


class _WhitenedSets(NamedTuple):
    rows: Tensor  # (..., C, M, n), scaled so that rowsᵀ rows is the second moment S
    root_weight: Tensor  # (..., 1, M, 1), that scale: 1 / √size, or 0 for a masked row
    size: Tensor  # (..., 1)
    finite: Tensor  # (..., C); other sets hold zeros, as a factorisation would raise for them

    def mean(self) -> Tensor:
        return (self.rows * self.root_weight).sum(-2)

    def augmented(self) -> Tensor:
        """With a first coordinate of 1, joint KL ambiguity becomes covariance ambiguity."""
        return torch.cat([self.root_weight.expand(*self.rows.shape[:-1], 1), self.rows], -1)


def _whiten_sets(
    xs: Tensor, mask: Tensor | None, gaussians: Gaussians, ball: Ball, allow_joint: bool = False
) -> _WhitenedSets:
    check_rows("xs", xs, gaussians.loc.shape[1], is_set=True)
    if ball.is_fisher_rao_joint() and not allow_joint:
        raise ValueError(
            'ambiguity="joint" with the Fisher-Rao distance takes single observations, not sets. '
            'For sets use divergence="kl", or ambiguity="covariance" or "mean".'
        )
    if xs.shape[-2] == 0:
        raise ValueError(f"xs must hold at least one row in each set; got shape {tuple(xs.shape)}")
    if mask is None:
        mask = torch.ones_like(xs[..., 0], dtype=torch.bool)
    check_tensor("mask", mask)
    if mask.dtype != torch.bool or mask.shape != xs.shape[:-1]:
        raise ValueError(
            f"mask must be boolean with shape {tuple(xs.shape[:-1])}, True for rows that count; "
            f"got {mask.dtype} with shape {tuple(mask.shape)}"
        )
    dtype = gaussians.loc.dtype
    size = mask.sum(-1, keepdim=True).to(dtype)
    root_weight = (mask / size.clamp(min=1).sqrt())[..., None, :, None]
    rows = gaussians.whiten_sets(torch.where(mask.unsqueeze(-1), xs.to(dtype), 0)) * root_weight
    finite = rows.detach().square().sum((-2, -1)).isfinite()
    return _WhitenedSets(torch.where(finite[..., None, None], rows, 0), root_weight, size, finite)


def _whitened_maximiser(sets: _WhitenedSets, ball: Ball) -> tuple[Tensor, Tensor]:
    """The mean and the Cholesky factor of the optimum, where the nominal Gaussian is N(0, I)."""
    mean = sets.mean()
    q, n = mean.square().sum(-1), mean.shape[-1]
    if ball.ambiguity == "mean":
        shift = scalar.mean_shift(q, ball.radius, ball.divergence)
        return mean * shift.unsqueeze(-1), torch.eye(n, dtype=mean.dtype, device=mean.device)

    augment = ball.ambiguity == "joint" and ball.divergence == "kl"
    rows = sets.augmented() if augment else sets.rows
    _, singular, axes = svd(rows, full_matrices=rows.shape[-2] < rows.shape[-1])
    if ball.is_fisher_rao_joint():
        _, shift, along, rest = scalar.fisher_rao_joint(q, n, ball.radius)
        return mean * shift.unsqueeze(-1), _cholesky_from_axes(axes, along.unsqueeze(-1), rest)
    along, rest, _ = ball.spectral_solver()(_spectrum(singular), rows.shape[-1], ball.radius)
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
