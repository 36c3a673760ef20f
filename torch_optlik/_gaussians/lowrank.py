"""One covariance matrix for all classes, plus a few directions for each.

Whitened by the shared part, class c has the covariance I + DᵀD, for its directions D (r, n).
With L Lᵀ = I + D Dᵀ and A = L⁻¹ D, its inverse is I - AᵀA. So only r × r matrices are factorised.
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
    name = "lowrank"
    has_rank = True

    root: Tensor  # L, (C, r, r)
    # A = inverse_root @ axes. That product costs less on a batch's projections than on the axes,
    # so `axes` is the parameter itself until `for_serving` multiplies the two out.
    axes: Tensor  # (C, r, n)
    mean_projections: Tensor  # of the whitened means on the axes, (C, r, 1)
    inverse_root: Tensor | None = None  # L⁻¹, times the parameter's scale
    log_det_parts: tuple[Tensor, Tensor] | None = None  # shared and own, until `for_serving`
    mixing: Tensor | None = None  # see `_mixing`, which few training steps need

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        directions, scale = parameters.directions, parameters.parameter_scale
        assert directions is not None
        return cls.from_shared(Tied.from_parameters(parameters), directions, scale)

    @classmethod
    def from_shared(cls, shared: Tied, directions: Tensor, scale: Tensor | float = 1.0) -> Self:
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
            mean_projections=(shared.means.unsqueeze(1) @ directions.mT).mT,  # quick in this order
            inverse_root=torch.linalg.solve_triangular(root, identity * scale, upper=False),
            log_det_parts=(shared.log_det, own_log_det),
        )

    def parameters(self) -> Parameters:
        return super().parameters()._replace(directions=self._directions())

    def covariance(self) -> Tensor:
        scale = super().scale_tril()[0]
        directions = self._directions() @ scale.mT
        return torch.baddbmm(scale @ scale.mT, directions.mT, directions)

    def scale_tril(self) -> Tensor:
        directions, n = self._directions(), self.loc.shape[1]
        identity = torch.eye(n, dtype=directions.dtype, device=directions.device)
        own = torch.linalg.cholesky(torch.baddbmm(identity, directions.mT, directions))
        return super().scale_tril() @ own

    def whiten_sets(self, sets: Sets, groups: list[slice]) -> Iterator[Tensor]:
        axes = self._times_inverse_root(self.axes)
        mixed = self._mixing() @ axes
        for group, white in zip(groups, super().whiten_sets(sets, groups), strict=True):
            along = torch.einsum("bckj,crj->bckr", white, axes[group])
            yield white - torch.einsum("bckr,crj->bckj", along, mixed[group])

    def elements_per_row(self) -> int:
        n_classes, rank, n = self.axes.shape
        return max(n_classes * rank, n)

    def for_serving(self) -> Self:
        served = replace(super().for_serving(), inverse_root=None, mixing=self._mixing())
        axes, projections = map(self._times_inverse_root, (self.axes, self.mean_projections))
        return replace(served, log_det_parts=None, axes=axes, mean_projections=projections)

    def _mixing(self) -> Tensor:
        """M = (I + L)⁻¹ L, with which I - Aᵀ M A whitens a row."""
        if self.mixing is not None:
            return self.mixing
        identity = torch.eye(self.root.shape[1], dtype=self.root.dtype, device=self.root.device)
        return torch.linalg.solve_triangular(identity + self.root, self.root, upper=False)

    def _directions(self) -> Tensor:
        return self.root @ self._times_inverse_root(self.axes)

    def _times_inverse_root(self, values: Tensor, classes: Tensor | None = None) -> Tensor:
        if self.inverse_root is None:
            return values
        return (self.inverse_root if classes is None else self.inverse_root[classes]) @ values

    def _expand(self, x: Tensor) -> Expansion:
        white = self._white_columns(x)
        shared, terms, remeasure, log_det = self._expand_shared(white)
        constants = self.axes, self.mean_projections, self.inverse_root
        if self.log_det_parts is not None and is_plain_autograd():
            shared_log_det, own_log_det = self.log_det_parts
            own, own_log_det = _OwnPart.apply(white, *constants, self.means, own_log_det)
            log_det = shared_log_det + own_log_det  # the same value, with a quicker gradient
        else:
            own = sum_of_squares(_along(white, *constants))
        q = shared - own
        return Expansion(q, terms, lambda c: remeasure(c) - own.gather(0, c), log_det)

    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        white = super()._whiten_pairs(differences, classes).unsqueeze(1)
        axes = self._times_inverse_root(self.axes[classes], classes)
        return (white - white @ axes.mT @ self._mixing()[classes] @ axes).squeeze(1)


def _along(white: Tensor, axes: Tensor, projections: Tensor, inverse_root: Tensor | None) -> Tensor:
    """A (w - m), for whitened rows as columns: (n, b) -> (C, r, b)."""
    along = product(axes.flatten(0, 1), white, *axes.shape[:2]).sub_(projections)
    return along if inverse_root is None else inverse_root @ along


class _OwnPart(torch.autograd.Function):
    """What the directions take off each squared distance, and add to each log determinant.

    Autograd would go back through the Cholesky factor, and make three gradients the size of `axes`.
    With R = inverse_root, K = Rᵀ R and z = K axes (w - m), the two have the derivatives -z zᵀ and K
    in axes axesᵀ. So the gradients go straight to `white`, `axes` and `means`, past the others.
    """

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        along = _along(*inputs[:4])
        ctx.save_for_backward(*inputs[:5], along)
        return torch.linalg.vecdot(along, along, dim=1), inputs[5].clone()

    @staticmethod
    @ignores_autocast
    def backward(ctx: Any, of_own: Tensor, of_log_det: Tensor) -> tuple[Tensor | None, ...]:
        white, axes, mean_projections, inverse_root, means, along = ctx.saved_tensors
        if torch.is_grad_enabled():  # for a second derivative, it must follow the inputs
            along = _along(white, axes, mean_projections, inverse_root)
        z = inverse_root.mT @ along
        pull = z * (2 * of_own).unsqueeze(1)
        n_classes, rank, n = axes.shape
        totals, flat = -pull.sum(2, keepdim=True), pull.reshape(n_classes * rank, white.shape[1])
        of_gram = (2 * of_log_det).view(-1, 1, 1) * (inverse_root.mT @ inverse_root) - pull @ z.mT
        of_axes = (flat @ white.T).view(axes.shape).baddbmm_(of_gram, axes)
        of_axes.addcmul_(totals, means.unsqueeze(1))
        of_white = (flat.T @ axes.reshape(-1, n)).T
        return of_white, of_axes, None, None, (totals.mT @ axes).squeeze(1), None
