"""Nominal Gaussians in whitened form."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import check_tensor, checked_cholesky, covariance_shape, first_failure
from .._support.numerics import is_recorded, is_traced, working_dtype
from .distances import CACHE_ELEMENTS, class_distances, row_blocks, tied_distances

_FEW_ROWS = 16


class Gaussians(NamedTuple):
    """Class c has mean `loc[c]`, and `whitener[c] @ (x - loc[c])` is standard normal under it.

    `whitener` is lower triangular: (C, n, n), or (1, n, n) if the classes share it. For diagonal
    covariances it holds just the diagonals, (C, n).
    """

    loc: Tensor
    whitener: Tensor
    log_det: Tensor  # of the covariance, (C,) or (1,)

    @classmethod
    def from_scale(cls, loc: Tensor, scale: Tensor) -> "Gaussians":
        """From Cholesky factors of the covariances, or from deviations."""
        if scale.ndim == 2:
            return cls(loc, scale.reciprocal(), 2 * scale.log().sum(-1))
        log_det = 2 * scale.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return cls(loc, _invert_lower(scale), log_det)

    @classmethod
    def from_moments(
        cls, loc: Tensor, covariance: Tensor, covariance_type: str, dtype: torch.dtype
    ) -> "Gaussians":
        """From a user's moments, which `check_moments` has passed."""
        loc, covariance = loc.to(dtype), covariance.to(dtype)
        if (index := first_failure(loc.isfinite())) is not None:
            raise ValueError(f"loc must be finite, but class {index[0]} is not")
        if covariance_type == "diag":
            valid = (covariance > 0) & covariance.isfinite()
            if (index := first_failure(valid)) is not None:
                raise ValueError(
                    f"covariance must be positive and finite, but class {index[0]} is not"
                )
            return cls.from_scale(loc, torch.where(valid, covariance, math.nan).sqrt())
        scale = checked_cholesky("covariance", covariance, "class")
        return cls.from_scale(loc, scale if covariance_type == "full" else scale.unsqueeze(0))

    def scale_tril(self) -> Tensor:
        """Dense Cholesky factors of the covariances."""
        if self.whitener.ndim == 2:
            return torch.diag_embed(self.whitener.reciprocal())
        return _invert_lower(self.whitener)

    def whiten_sets(self, xs: Tensor) -> Tensor:
        """(..., M, n) -> (..., C, M, n)."""
        if self._is_tied():
            center, whitener = self.loc.detach().mean(0), self.whitener[0].mT
            rows, means = (xs - center) @ whitener, (self.loc - center) @ whitener
            return rows.unsqueeze(-3) - means.unsqueeze(-2)
        centred = xs.unsqueeze(-3) - self.loc.unsqueeze(-2)
        if self.whitener.ndim == 2:
            return centred * self.whitener.unsqueeze(-2)
        # matmul would copy the factors once for every set.
        return torch.einsum("...cmj,cij->...cmi", centred, self.whitener)

    def squared_distances(self, x: Tensor) -> Iterator[Tensor]:
        """Squared Mahalanobis distances (C, b) for successive blocks of the rows x (B, n).

        Rows are centred on each class before they are multiplied. One product for all classes
        would be a little faster, but loses digits when the classes lie far apart.
        """
        blocks = [x] if is_traced() else row_blocks(x)
        if not self._is_tied():
            for block in blocks:
                yield class_distances(block.T.contiguous(), self.loc, self.whitener)
            return
        center, whitener = self.loc.detach().mean(0), self.whitener[0]
        means = (self.loc - center) @ whitener.mT
        for block in blocks:
            yield tied_distances(whitener @ (block - center).T, means)

    def _is_tied(self) -> bool:
        return self.whitener.shape[0] < self.loc.shape[0]


class FactoredGaussians(NamedTuple):
    """As a head holds them: the whitener is (I + coupling) diag(precision).

    Only the part of `coupling` below the diagonal counts. It is None for diagonal covariances.
    """

    loc: Tensor
    precision: Tensor  # (C, n) or (1, n)
    coupling: Tensor | None
    log_det: Tensor

    def multiplied_out(self) -> Gaussians:
        loc, precision, coupling, log_det = self
        if coupling is None:
            return Gaussians(loc, precision, log_det)
        identity = torch.eye(loc.shape[1], dtype=loc.dtype, device=loc.device)
        unit = torch.addcmul(identity, coupling, self._below_diagonal())
        columns = precision.unsqueeze(-2)
        # Allocating C n² numbers costs more than the arithmetic on them.
        return Gaussians(loc, unit * columns if is_recorded() else unit.mul_(columns), log_det)

    def squared_distances(self, x: Tensor) -> Iterable[Tensor]:
        """As for `Gaussians`, but without all C n² numbers of the whiteners where that pays."""
        n_classes, n = self.loc.shape
        coupling = self.coupling
        if not is_traced() and coupling is not None and coupling.shape[0] == n_classes:
            if x.shape[0] <= min(_FEW_ROWS, n // 4):
                return [self._by_scaling_rows(x, coupling)]
            if not is_recorded() and coupling.numel() > CACHE_ELEMENTS and len(row_blocks(x)) == 1:
                return [self._by_groups_of_classes(x, coupling)]
        return self.multiplied_out().squared_distances(x)

    def _by_scaling_rows(self, x: Tensor, coupling: Tensor) -> Tensor:
        """A few rows are cheaper to scale than the matrices are."""
        centred, large = x - self.loc.unsqueeze(1), torch.finfo(x.dtype).max ** 0.6
        # An overflow would meet the zeros of the triangle. Only infinite rows should give NaN.
        scaled = (centred * self.precision.unsqueeze(1)).clamp(-large, large).add(centred, alpha=0)
        whitened = torch.baddbmm(scaled, scaled, (coupling * self._below_diagonal()).mT)
        return (whitened * whitened).sum(2)

    def _by_groups_of_classes(self, x: Tensor, coupling: Tensor) -> Tensor:
        """One block of rows uses each whitener once, so it need never leave the cache."""
        columns, classes = x.T.contiguous(), max(CACHE_ELEMENTS // x.shape[1] ** 2, 1)
        parts = (part.split(classes) for part in (self.loc, self.precision, coupling, self.log_det))
        groups = (FactoredGaussians(*part).multiplied_out() for part in zip(*parts, strict=True))
        return torch.cat([class_distances(columns, group.loc, group.whitener) for group in groups])

    def _below_diagonal(self) -> Tensor:
        """A product with this mask is faster than `tril` of every class."""
        loc, n = self.loc, self.loc.shape[1]
        return torch.ones(n, n, dtype=loc.dtype, device=loc.device).tril_(-1)


def check_moments(loc: Tensor, covariance: Tensor, covariance_type: str) -> torch.dtype:
    """Check types and shapes, and return the dtype to work in."""
    check_tensor("loc", loc)
    check_tensor("covariance", covariance)
    if loc.ndim != 2 or 0 in loc.shape:
        raise ValueError(f"loc must have shape (classes, features); got {tuple(loc.shape)}")
    expected = covariance_shape(covariance_type, *loc.shape)
    if covariance.shape != expected:
        raise ValueError(
            f"covariance must have shape {expected}, to match loc and "
            f"covariance_type={covariance_type!r}; got {tuple(covariance.shape)}"
        )
    return working_dtype(loc, covariance)


def _invert_lower(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)
