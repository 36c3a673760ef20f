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

_NARROWEST_BAND = 32  # Narrower bands skip more of a triangle's zeros, but multiply more slowly.
_LEAST_BANDED_ROWS = 32  # Fewer rows are not worth a product for each band.


@dataclass(frozen=True)
class Full(Gaussians):
    """Gaussians that each have a covariance of their own. `Gaussians` documents the methods."""

    name = "full"

    whitener: Whitener  # the inverses of the covariances' Cholesky factors, (C, n, n)

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        assert parameters.coupling is not None
        log_scale = parameters.log_scale
        whitener = Factored.of(
            parameters.coupling, log_scale.unsqueeze(1), parameters.parameter_scale, count=2
        )
        return cls(parameters.loc, 2 * log_scale.sum(-1), whitener)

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
        for group in groups:
            yield whitened(sets.differences(self.loc[group]), matrices[group])

    def distances_and_log_det(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.squared_distances(x), self.log_det

    def squared_distances(self, x: Tensor) -> Tensor:
        """Return the squared Mahalanobis distances (C, b) of the rows (b, n).

        The rows are centred on each class before they are multiplied, so nothing cancels.
        """
        if isinstance(self.whitener, Factored) and is_plain_autograd() and len(x) <= x.shape[1]:
            return _distances_of_few_rows(x, self.loc, self.whitener)
        # With rows as columns, every operation runs along the long axis.
        columns = x.T.contiguous()
        loc = self.loc.unsqueeze(-1)
        matrices = multiplied_out(self.whitener)
        if is_traced() or x.numel() * len(loc) <= chunk_elements(x):
            return _squared_norms(columns - loc, matrices)
        classes_at_once = max(chunk_elements(x) // x.numel(), 1)
        groups = zip(loc.split(classes_at_once), matrices.split(classes_at_once), strict=True)
        return torch.cat([_squared_norms(columns - mean, whitener) for mean, whitener in groups])

    def for_sets(self) -> Self:
        return replace(self, whitener=multiplied_out(self.whitener))


def whitened(rows: Tensor, matrices: Tensor) -> Tensor:
    """Return the rows (..., k, n) mapped by the matrices (..., n, n). Batch shapes broadcast."""
    # `matmul` would copy a matrix for every set that it meets.
    return torch.einsum("...kj,...ij->...ki", rows, matrices)


def _distances_of_few_rows(x: Tensor, loc: Tensor, whitener: Factored) -> Tensor:
    """Return the squared distances (C, b), by scaling the rows in place of the larger matrices."""
    scaled = (x - loc.unsqueeze(1)) * whitener.precision
    # An overflow must stay finite until it is squared, or it would meet a 0 and give NaN. A row
    # that is not finite should give NaN, which adding it times 0 brings back.
    largest = torch.finfo(x.dtype).max ** 0.75
    scaled.detach().clamp_(-largest, largest).add_(x.detach(), alpha=0)
    white = whitener.decorrelate(scaled)
    return torch.linalg.vecdot(white, white)


def _squared_norms(centred: Tensor, whitener: Tensor) -> Tensor:
    """Return the squared lengths (C, b) of the columns (C, n, b) once they are whitened.

    The product goes band by band where that skips enough of the triangle's zeros.
    """
    _, n, rows = centred.shape
    # In a backward pass, every slice below would cost a full-size tensor of zeros.
    is_recorded = is_traced() or centred.requires_grad or whitener.requires_grad
    if is_recorded or not centred.is_cpu or n < 2 * _NARROWEST_BAND or rows < _LEAST_BANDED_ROWS:
        return sum_of_squares(torch.bmm(whitener, centred))
    width = max(_NARROWEST_BAND, n // 8)
    bands = (
        torch.bmm(whitener[:, stop - width : stop, :stop], centred[:, :stop])
        for stop in range(width, n + width, width)
    )
    return reduce(Tensor.add_, map(sum_of_squares, bands))
