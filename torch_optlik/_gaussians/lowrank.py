"""One covariance matrix for all classes, plus a few directions for each.

Whitened by the shared part, class c has the covariance I + DᵀD, for its directions D (r, n).
With L Lᵀ = I + D Dᵀ and A = L⁻¹ D, its inverse is I - AᵀA, by Woodbury's identity. So only r × r
matrices are factorised.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from .._support.derivatives import is_plain_autograd
from .._support.numerics import ignores_autocast, product, sum_of_squares
from .base import Parameters
from .expanded import Expansion
from .sets import Sets
from .tied import Tied


@dataclass(frozen=True)
class LowRank(Tied):
    """Tied Gaussians, each widened along r directions of its own.

    A squared distance is the tied one, less the squared length of A times the whitened difference.
    `Gaussians` documents the methods.
    """

    name = "lowrank"
    has_rank = True

    root: Tensor  # L, (C, r, r)
    # A = inverse_root @ axes. That product costs less on a batch's projections than on the axes,
    # so `axes` is the parameter itself until `for_serving` multiplies the two out.
    axes: Tensor  # (C, r, n)
    mean_projections: Tensor  # the whitened means' products with the axes, (C, r, 1)
    inverse_root: Tensor | None = None  # L⁻¹ times the parameter's scale, until `for_serving`
    # These are the shared and the classes' own part of `log_det`, until `for_serving`.
    log_det_parts: tuple[Tensor, Tensor] | None = None
    mixing: Tensor | None = None  # `_mixing`, from `for_serving` on; few training steps need it

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        assert parameters.directions is not None
        shared = Tied.from_parameters(parameters)
        return cls.from_shared(shared, parameters.directions, parameters.parameter_scale)

    @classmethod
    def from_shared(cls, shared: Tied, directions: Tensor, scale: Tensor | float = 1.0) -> Self:
        """Return the tied Gaussians, widened by the directions D = `scale` times `directions`."""
        rank = directions.shape[1]
        identity = torch.eye(rank, dtype=directions.dtype, device=directions.device)
        gram = directions @ directions.mT * (scale * scale)
        root, info = torch.linalg.cholesky_ex(identity + gram)
        root = torch.where(info[:, None, None] == 0, root, math.nan)
        own_log_det = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return cls(
            loc=shared.loc,
            log_det=shared.log_det + own_log_det,
            center=shared.center,
            mean_norms=shared.mean_norms,
            matrix=shared.matrix,
            means=shared.means,
            root=root,
            axes=directions,
            # This product is quicker with the means on the left.
            mean_projections=(shared.means.unsqueeze(1) @ directions.mT).mT,
            inverse_root=torch.linalg.solve_triangular(root, identity * scale, upper=False),
            log_det_parts=(shared.log_det, own_log_det),
        )

    def parameters(self) -> Parameters:
        return super().parameters()._replace(directions=self._directions())

    def covariance(self) -> Tensor:
        shared_scale = super().scale_tril()[0]
        directions = self._directions() @ shared_scale.mT
        return torch.baddbmm(shared_scale @ shared_scale.mT, directions.mT, directions)

    def scale_tril(self) -> Tensor:
        directions = self._directions()
        identity = torch.eye(self.loc.shape[1], dtype=directions.dtype, device=directions.device)
        own_scale = torch.linalg.cholesky(torch.baddbmm(identity, directions.mT, directions))
        return super().scale_tril() @ own_scale

    def whiten_sets(self, sets: Sets, groups: list[slice]) -> Iterator[Tensor]:
        axes = self._times_inverse_root(self.axes)
        mixed_axes = self._mixing() @ axes
        for group, white in zip(groups, super().whiten_sets(sets, groups), strict=True):
            along = torch.einsum("bckj,crj->bckr", white, axes[group])
            yield white - torch.einsum("bckr,crj->bckj", along, mixed_axes[group])

    def elements_per_row(self) -> int:
        n_classes, rank, n = self.axes.shape
        return max(n_classes * rank, n)

    def for_serving(self) -> Self:
        return replace(
            super().for_serving(),
            axes=self._times_inverse_root(self.axes),
            mean_projections=self._times_inverse_root(self.mean_projections),
            inverse_root=None,
            log_det_parts=None,
            mixing=self._mixing(),
        )

    def _mixing(self) -> Tensor:
        """Return M = (I + L)⁻¹ L, with which I - Aᵀ M A finishes the whitening of a row."""
        if self.mixing is not None:
            return self.mixing
        identity = torch.eye(self.root.shape[1], dtype=self.root.dtype, device=self.root.device)
        return torch.linalg.solve_triangular(identity + self.root, self.root, upper=False)

    def _directions(self) -> Tensor:
        """Return the directions D, (C, r, n)."""
        return self.root @ self._times_inverse_root(self.axes)

    def _times_inverse_root(self, values: Tensor, classes: Tensor | None = None) -> Tensor:
        """Multiply values of all classes, or of `classes`, by any `inverse_root` that is due."""
        if self.inverse_root is None:
            return values
        inverse_root = self.inverse_root if classes is None else self.inverse_root[classes]
        return inverse_root @ values

    def _expand(self, x: Tensor) -> Expansion:
        white = self._white_columns(x)
        shared = self._expand_shared(white)
        if self.log_det_parts is not None and is_plain_autograd():
            shared_log_det, own_log_det = self.log_det_parts
            own, own_log_det = _OwnPart.apply(
                white, self.axes, self.mean_projections, self.inverse_root, self.means, own_log_det
            )
            log_det = shared_log_det + own_log_det  # This is `log_det`, with a quicker gradient.
        else:
            own = sum_of_squares(_along(white, self.axes, self.mean_projections, self.inverse_root))
            log_det = self.log_det

        def remeasure(classes: Tensor) -> Tensor:
            return shared.remeasure(classes) - own.gather(0, classes)

        return Expansion(shared.distances - own, shared.terms, remeasure, log_det)

    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        white = super()._whiten_pairs(differences, classes).unsqueeze(1)
        axes = self._times_inverse_root(self.axes[classes], classes)
        return (white - white @ axes.mT @ self._mixing()[classes] @ axes).squeeze(1)


def _along(
    white: Tensor, axes: Tensor, mean_projections: Tensor, inverse_root: Tensor | None
) -> Tensor:
    """Return A (w - m) as (C, r, b), for the whitened rows w as columns (n, b) and the means m."""
    n_classes, rank, _ = axes.shape
    along = product(axes.flatten(0, 1), white, n_classes, rank).sub_(mean_projections)
    return along if inverse_root is None else inverse_root @ along


class _OwnPart(torch.autograd.Function):
    """Computes what the directions take off each squared distance, and add to a log determinant.

    Autograd would go back through the Cholesky factor, and make three gradients the size of `axes`.
    With R = inverse_root, K = Rᵀ R and z = K axes (w - m), the two results have the derivatives
    -z zᵀ and K in the Gram matrix axes axesᵀ. So the gradients go straight to `white`, `axes` and
    `means`, past the inputs that were computed from those.
    """

    @staticmethod
    def forward(
        ctx: Any,
        white: Tensor,
        axes: Tensor,
        mean_projections: Tensor,
        inverse_root: Tensor,
        means: Tensor,
        own_log_det: Tensor,
    ) -> tuple[Tensor, Tensor]:
        along = _along(white, axes, mean_projections, inverse_root)
        ctx.save_for_backward(white, axes, mean_projections, inverse_root, means, along)
        return torch.linalg.vecdot(along, along, dim=1), own_log_det.clone()

    @staticmethod
    @ignores_autocast
    def backward(ctx: Any, own_grad: Tensor, log_det_grad: Tensor) -> tuple[Tensor | None, ...]:
        white, axes, mean_projections, inverse_root, means, along = ctx.saved_tensors
        if torch.is_grad_enabled():  # For a second derivative, `along` must follow the inputs.
            along = _along(white, axes, mean_projections, inverse_root)
        n_classes, rank, n = axes.shape

        # The gradients in the rows' projections, the means' projections and the Gram matrix
        z = inverse_root.mT @ along
        projections_grad = z * (2 * own_grad).unsqueeze(1)
        flat_grad = projections_grad.reshape(n_classes * rank, white.shape[1])
        mean_projections_grad = -projections_grad.sum(2, keepdim=True)
        gram_grad = (2 * log_det_grad).view(-1, 1, 1) * (inverse_root.mT @ inverse_root)
        gram_grad = gram_grad - projections_grad @ z.mT

        # The axes take part in all three.
        axes_grad = (flat_grad @ white.T).view(axes.shape)
        axes_grad.baddbmm_(gram_grad, axes)
        axes_grad.addcmul_(mean_projections_grad, means.unsqueeze(1))
        white_grad = (flat_grad.T @ axes.reshape(-1, n)).T
        means_grad = (mean_projections_grad.mT @ axes).squeeze(1)
        return white_grad, axes_grad, None, None, means_grad, None
