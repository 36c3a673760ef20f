"""A covariance matrix for each class."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import torch
from torch import Tensor

from .._support.decompositions import invert_lower
from .._support.derivatives import is_plain_autograd
from .._support.numerics import chunk_elements, is_traced, sum_of_squares
from . import triangular
from .base import Gaussians, Parameters
from .factored import Factored, Whitener, multiplied_out
from .sets import Sets

_NARROWEST_BAND = 32  # narrower bands skip more zeros, but multiply more slowly


@dataclass(frozen=True)
class Full(Gaussians):
    name = "full"

    whitener: Whitener  # (C, n, n), lower triangular

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        loc, log_scale, coupling, _, scale = parameters
        assert coupling is not None
        whitener = Factored.of(coupling, log_scale.unsqueeze(1), scale, count=2)
        return cls(loc, 2 * log_scale.sum(-1), whitener)

    @classmethod
    def from_scale(cls, loc: Tensor, scale: Tensor) -> Self:
        whitener, log_det = triangular.whitener_of_scale(scale)
        return cls(loc, log_det, whitener)

    def parameters(self) -> Parameters:
        return triangular.parameters_of_whitener(self.loc, multiplied_out(self.whitener))

    def scale_tril(self) -> Tensor:
        return invert_lower(multiplied_out(self.whitener))

    def whiten_sets(self, sets: Sets, groups: list[slice]) -> Iterator[Tensor]:
        matrices = multiplied_out(self.whitener)
        return (whitened(sets.differences(self.loc[g]), matrices[g]) for g in groups)

    def distances_and_log_det(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.squared_distances(x), self.log_det

    def squared_distances(self, x: Tensor) -> Tensor:
        """Rows are centred on each class before they are multiplied, so nothing cancels."""
        if isinstance(self.whitener, Factored) and is_plain_autograd() and len(x) <= x.shape[1]:
            scaled = (x - self.loc.unsqueeze(1)) * self.whitener.precision
            top = torch.finfo(x.dtype).max ** 0.75
            # An overflow must stay finite until it is squared, or it would meet a 0 and give NaN.
            # A row that is not finite does give NaN.
            scaled.detach().clamp_(-top, top).add_(x.detach(), alpha=0)
            white = self.whitener.decorrelate(scaled)
            return torch.linalg.vecdot(white, white)
        # With rows as columns, every operation runs along the long axis.
        columns, loc = x.T.contiguous(), self.loc.unsqueeze(-1)
        matrices = multiplied_out(self.whitener)
        if is_traced() or x.numel() * len(loc) <= chunk_elements(x):
            return _squared_norms(columns - loc, matrices)
        classes = max(chunk_elements(x) // x.numel(), 1)
        groups = zip(loc.split(classes), matrices.split(classes), strict=True)
        return torch.cat([_squared_norms(columns - mean, whitener) for mean, whitener in groups])

    def for_sets(self) -> Self:
        return replace(self, whitener=multiplied_out(self.whitener))


def whitened(rows: Tensor, matrices: Tensor) -> Tensor:
    """(..., k, n) and (..., n, n), broadcast. matmul would copy a matrix for every set it meets."""
    return torch.einsum("...kj,...ij->...ki", rows, matrices)


def _squared_norms(centred: Tensor, whitener: Tensor) -> Tensor:
    """(C, n, b) -> (C, b), band by band where that skips enough of the triangle's zeros."""
    _, n, rows = centred.shape
    # In a backward pass, every slice below would cost a full-size tensor of zeros.
    recorded = is_traced() or centred.requires_grad or whitener.requires_grad
    if recorded or not centred.is_cpu or n < 2 * _NARROWEST_BAND or rows < 32:
        return sum_of_squares(torch.bmm(whitener, centred))
    width = max(_NARROWEST_BAND, n // 8)
    bands = (
        torch.bmm(whitener[:, stop - width : stop, :stop], centred[:, :stop])
        for stop in range(width, n + width, width)
    )
    return reduce(Tensor.add_, map(sum_of_squares, bands))
