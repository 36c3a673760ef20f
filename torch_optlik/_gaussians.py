"""Nominal Gaussians in whitened form, and the distances of rows from them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ._checks import check_tensor, checked_cholesky, covariance_shape, first_failure
from ._numerics import is_recorded, is_traced, working_dtype

_CACHE_ELEMENTS = 2**18  # centred rows and their product stay in a core's cache
_FEW_ROWS = 16
_TRIANGLE_BLOCK = 32  # narrower blocks skip more zeros, but multiply more slowly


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
        blocks = [x] if is_traced() else _blocks(x)
        if not self._is_tied():
            for block in blocks:
                yield _distances(block.T.contiguous(), self.loc, self.whitener)
            return
        center, whitener = self.loc.detach().mean(0), self.whitener[0]
        means = (self.loc - center) @ whitener.mT
        for block in blocks:
            yield _tied_distances(whitener @ (block - center).T, means)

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
        """As for `Gaussians`. A few rows are cheaper to scale than the matrices are."""
        loc, precision, coupling, _ = self
        few = not is_traced() and x.shape[0] <= _FEW_ROWS
        if not few or coupling is None or coupling.shape[0] < loc.shape[0]:
            return self.multiplied_out().squared_distances(x)
        scaled = (x - loc.unsqueeze(1)) * precision.unsqueeze(1)
        whitened = torch.baddbmm(scaled, scaled, (coupling * self._below_diagonal()).mT)
        return [(whitened * whitened).sum(2)]

    def _below_diagonal(self) -> Tensor:
        """A product with this mask is faster than `tril` of every class."""
        n = self.loc.shape[1]
        return self.precision.new_ones(n, n).tril_(-1)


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


def _blocks(x: Tensor) -> Sequence[Tensor]:
    """About equal blocks of rows, few enough to spread the solver's fixed cost."""
    rows, n = x.shape
    count = round(rows / min(max(_CACHE_ELEMENTS // (2 * n), 512), 4096))
    if count <= 1:
        return [x]
    # An odd multiple of 48 suits BLAS kernels, and avoids strides of 2ᵏ, which collide in cache.
    return x.split(48 * (math.ceil(rows / count / 48) | 1))


def _invert_lower(factor: Tensor) -> Tensor:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def _tied_distances(columns: Tensor, means: Tensor) -> Tensor:
    """Distances between whitened rows (n, b) and whitened means (C, n)."""
    exact = _distances(columns.detach(), means.detach(), None)
    if not is_recorded():
        return exact
    # The expanded square cancels too much to give the value. It gives good derivatives, though,
    # and keeps no tensor of rows × classes × features for them.
    expanded = columns.square().sum(0) + means.square().sum(1, keepdim=True) - 2 * means @ columns
    return exact + (expanded - expanded.detach()).nan_to_num(0.0)


def _distances(columns: Tensor, loc: Tensor, whitener: Tensor | None) -> Tensor:
    """Rows arrive as columns (n, b), so that every operation runs along the long axis."""
    if is_traced() or columns.numel() * loc.shape[0] <= _CACHE_ELEMENTS:
        return _squared_norms(columns - loc.unsqueeze(-1), whitener)
    classes = max(_CACHE_ELEMENTS // columns.numel(), 1)
    locs = loc.unsqueeze(-1).split(classes)
    whiteners = [None] * len(locs) if whitener is None else whitener.split(classes)
    return torch.cat([_squared_norms(columns - m, w) for m, w in zip(locs, whiteners, strict=True)])


def _squared_norms(centred: Tensor, whitener: Tensor | None) -> Tensor:
    """(C, n, b) -> (C, b). It may overwrite `centred`."""
    if whitener is None:
        return _sum_of_squares(centred)
    if whitener.ndim == 2:
        return _sum_of_squares(centred * whitener.unsqueeze(-1))
    _, n, rows = centred.shape
    # In a backward pass, every slice below would cost a full-size tensor of zeros.
    if is_recorded() or n < 2 * _TRIANGLE_BLOCK or rows < 32:
        return _sum_of_squares(torch.bmm(whitener, centred))
    width = max(_TRIANGLE_BLOCK, n // 8)
    bands = (
        torch.bmm(whitener[:, stop - width : stop, :stop], centred[:, :stop])
        for stop in range(width, n + width, width)
    )
    return reduce(Tensor.add_, map(_sum_of_squares, bands))


def _sum_of_squares(scratch: Tensor) -> Tensor:
    return (scratch * scratch if is_recorded() else scratch.pow_(2)).sum(1)
