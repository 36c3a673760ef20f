"""The Fisher-Rao ball as a geoopt manifold."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_radius, is_symmetric
from .._support.decompositions import narrowed, widened
from .._support.matrix_functions import relative_log, sym_exp, unwhiten, whiten
from .._support.numerics import SQRT2, from_spectrum, symmetrise
from ._geoopt import SymmetricPositiveDefinite
from ._spd import MAX_BALL_RADIUS, checked_factors, fisher_rao_distance, geodesic, project_to_ball

# A longer step could make the next point too ill-conditioned to project.
_LONGEST_STEP = 4.0
# A random point that rounding breaks comes a fifth nearer to the centre, at most this many times.
# That is enough to come in from any radius.
_MOST_RETREATS = 64


class FisherRaoBall(SymmetricPositiveDefinite):
    r"""The covariances within Fisher-Rao distance `radius` of `center`.

    A `geoopt.ManifoldParameter` on it stays inside under geoopt's optimisers: each step follows
    the geodesic, for a distance of at most 4, and is then projected back. The metric is the
    paper's, :math:`\mathrm{tr}(\Sigma^{-1} U \Sigma^{-1} V) / 2`, which is half of geoopt's.

    A parameter's manifold is not part of its module's `state_dict`. To save the centre and the
    radius too, also make the ball an attribute of the module.

    On a torch without TorchScript, such as 2.16, import `torch_optlik.geometry` before geoopt.

    Args:
        center: covariances (..., n, n).
        radius: a number, or (...).

    Example:
        >>> import geoopt
        >>> ball = FisherRaoBall(torch.eye(2), 0.5)
        >>> point = geoopt.ManifoldParameter(torch.eye(2), manifold=ball)
        >>> point.trace().backward()
        >>> geoopt.optim.RiemannianSGD([point], lr=100.0).step()
        >>> round(ball.dist(point, ball.center).item(), 4)
        0.5
    """

    name = "FisherRaoBall"
    center: Tensor
    radius: Tensor

    def __init__(self, center: Tensor, radius: float | Tensor) -> None:
        super().__init__()
        (factor,) = checked_factors(center=center)
        radii = as_radius(radius, factor.dtype, factor.device, MAX_BALL_RADIUS)
        self.register_buffer("center", symmetrise(center.detach().to(factor.dtype)))
        self.register_buffer("radius", radii.detach())

    def dist(self, x: Tensor, y: Tensor, keepdim: bool = False) -> Tensor:
        """Return the Fisher-Rao distance."""
        distance = fisher_rao_distance(x, y)
        return distance[..., None, None] if keepdim else distance

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, keepdim: bool = False) -> Tensor:
        """Return the metric at `x`, of the steps `u` and `v`."""
        (factor,) = checked_factors(x=x)
        white = whiten(u, factor)
        other = white if v is None else whiten(v, factor)
        return (white * other).sum((-2, -1), keepdim=keepdim) / 2

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the Riemannian gradient at `x`, from the ordinary one."""
        return 2 * super().egrad2rgrad(x, u)

    def projx(self, x: Tensor) -> Tensor:
        """Project any square matrix, after raising its whitened eigenvalues above zero."""
        if not x.isfinite().all():
            raise ValueError("x must be finite; got NaN or infinity")
        wide = symmetrise(widened(x))
        center = widened(self.center)
        if torch.linalg.cholesky_ex(wide).info.any():
            factor = torch.linalg.cholesky(center)
            values, vectors = torch.linalg.eigh(whiten(wide, factor))
            floor = 1e-6 * values[..., -1:].clamp(min=1)
            values = torch.where(values > 0, values, floor)
            wide = unwhiten(from_spectrum(values, vectors), factor)
        return narrowed(project_to_ball(wide, center, widened(self.radius)), x.dtype, x.device)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Take an optimiser's step: along the geodesic, and then back to the ball."""
        return self._step(x, u, _LONGEST_STEP)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the geodesic's end, projected to the ball. A step longer than the ball is cut."""
        diameter = 2 * widened(self.radius)[..., None, None]
        return self._step(x, u, diameter.clamp(min=_LONGEST_STEP))

    def logmap(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the step from `x` to the point `u`. Unlike geoopt's, it has a gradient at `x`."""
        start, end = checked_factors(x=widened(x), u=widened(u))
        return narrowed(unwhiten(relative_log(end, start), start), x.dtype, x.device)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Transport the step `v` from `x` to `y`, in parallel along their geodesic."""
        start = widened(x)
        end = widened(y)
        # Solving by a Cholesky factor means that mixed units do no harm.
        carry = torch.cholesky_solve(geodesic(start, end, 0.5), torch.linalg.cholesky(start)).mT
        return narrowed(unwhiten(widened(v), carry), v.dtype, v.device)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: Any = None) -> Tensor:
        """Return a copy of the centre."""
        center = self.center.to(dtype=dtype, device=device)
        return (center.expand(*size) if size else center).clone()

    def random(self, *size: Any, dtype: Any = None, device: Any = None, **_: Any) -> Tensor:
        """Return random points of the ball, at uniformly distributed distances from the centre.

        A point too ill-conditioned for the dtype to hold is drawn in towards the centre.
        """
        center = self.origin(*size, dtype=dtype, device=device)
        step = symmetrise(torch.randn_like(center))
        distance = self.radius.to(center) * torch.rand_like(center[..., 0, 0])
        step = step * (SQRT2 * distance / torch.linalg.matrix_norm(step))[..., None, None]
        factor = torch.linalg.cholesky(center)
        for _retreat in range(_MOST_RETREATS):
            point = unwhiten(sym_exp(step), factor)
            is_held = self._are_held(point)
            if is_held.all():
                break
            step = torch.where(is_held, step, 0.8 * step)
        return torch.where(is_held, point, center)

    def _are_held(self, points: Tensor) -> Tensor:
        """Say (..., 1, 1) if rounding left each point positive definite and in the ball."""
        wide = widened(points)
        center = widened(self.center).to(wide.device)
        radius = widened(self.radius).to(wide.device)
        # It must have a Cholesky factor both in its own dtype and in float64.
        has_own_factor = torch.linalg.cholesky_ex(points).info.to(wide.device) == 0
        has_wide_factor = torch.linalg.cholesky_ex(wide).info == 0
        is_definite = has_own_factor & has_wide_factor & wide.isfinite().flatten(-2).all(-1)
        wide = torch.where(is_definite[..., None, None], wide, center)
        is_inside = fisher_rao_distance(wide, center) <= radius
        return (is_definite & is_inside)[..., None, None].to(points.device)

    def _step(self, x: Tensor, u: Tensor, longest: float | Tensor) -> Tensor:
        """Follow the geodesic along `u` for a distance of at most `longest`, and project back."""
        if not u.isfinite().all():
            raise ValueError("a step on FisherRaoBall must be finite; got NaN or infinity")
        (factor,) = checked_factors(x=widened(x))
        step = whiten(widened(u), factor)
        length = torch.linalg.matrix_norm(step, keepdim=True) / SQRT2
        step = step * (longest / length.clamp(min=longest))
        return narrowed(self.projx(unwhiten(sym_exp(step), factor)), x.dtype, x.device)

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        """Say if `x` lies in the ball, and if not, why. geoopt's own accepts singular matrices."""
        if x.shape[-2:] != self.center.shape[-2:]:
            return False, f"its shape {tuple(x.shape)} does not match {tuple(self.center.shape)}"
        wide = widened(x.detach())
        factor, info = torch.linalg.cholesky_ex(wide)
        if info.any() or not is_symmetric(wide).all():
            return False, "it is not symmetric positive definite"
        # A point that was ever rounded to float32 is off by an amount that grows with collinearity.
        inflation = (torch.cholesky_inverse(factor) * wide).diagonal(dim1=-2, dim2=-1).sum(-1)
        rounding = (torch.finfo(torch.float32).eps * inflation).clamp(max=0.05)
        distance = fisher_rao_distance(wide, widened(self.center))
        radius = widened(self.radius)
        if (distance > radius * (1 + rtol) + atol + rounding).any():
            return False, f"it lies {(distance - radius).max():.3g} outside the ball"
        return True, None

    def extra_repr(self) -> str:
        radius = f"{self.radius.item():g}" if self.radius.numel() == 1 else "per matrix"
        return f"n={self.center.shape[-1]}, radius={radius}"
