"""A whitening map as a head's parameters give it, and its product with a batch in training."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.derivatives import is_plain_autograd, is_transformed
from .._support.numerics import ignores_autocast

# With fewer features than this, further products cost more than the zeros that they skip.
_LEAST_BANDED = 128


class Factored(NamedTuple):
    """The map (I + L) diag(precision), where L is `scale` times `coupling` below its diagonal.

    Scaling a batch costs less than multiplying this out. L is held in *bands* of rows, each cut off
    at the diagonal, so that products skip many of its zeros.
    """

    coupling: Tensor  # (..., n, n)
    precision: Tensor  # the inverse deviations, (..., 1, n)
    scale: Tensor | float
    bands: list[Tensor]
    # If the bands are detached, the gradient reaches `coupling` through `_BandedProduct`.
    is_detached: bool

    @classmethod
    def of(
        cls, coupling: Tensor, log_scale: Tensor, scale: Tensor | float, count: int
    ) -> "Factored":
        """Return the map of these parameters, in at most `count` bands."""
        if coupling.shape[-1] < _LEAST_BANDED:
            count = 1
        elif not coupling.is_cpu or is_transformed():
            count //= 2  # Other devices and `torch.func` pay more for each band.
        is_detached = count > 1 and is_plain_autograd()
        bands = _bands(coupling.detach() if is_detached else coupling, scale, count)
        return cls(coupling, log_scale.neg().exp(), scale, bands, is_detached)

    def whiten(self, rows: Tensor) -> Tensor:
        """Apply the map to rows (..., b, n)."""
        return self.decorrelate(rows * self.precision)

    def decorrelate(self, scaled: Tensor) -> Tensor:
        """Apply I + L to rows that have been multiplied by `precision`."""
        if not self.is_detached:
            return _product(scaled, self.bands)
        white: Tensor = _BandedProduct.apply(scaled, self.coupling, self.scale, *self.bands)
        return white


# A whitening map is a lower triangular matrix, or in training the factors of one.
Whitener = Tensor | Factored


def multiplied_out(whitener: Whitener) -> Tensor:
    """Return a whitening map as matrices (..., n, n)."""
    if isinstance(whitener, Tensor):
        return whitener
    if len(whitener.bands) == 1:
        lower = whitener.bands[0]
    else:
        lower = whitener.coupling.tril(-1) * whitener.scale
    diagonal = whitener.precision.squeeze(-2).diag_embed()
    return torch.addcmul(diagonal, lower, whitener.precision)


def _bands(coupling: Tensor, scale: Tensor | float, count: int) -> list[Tensor]:
    """Return L in `count` bands of rows, each without the columns beyond its last row."""
    if count == 1:
        return [coupling.tril(-1) * scale]
    n = coupling.shape[-1]
    height = math.ceil(n / count)
    tril = Tensor.tril_ if is_plain_autograd() else Tensor.tril  # vmap lacks the one in place.
    bands = []
    for start in range(0, n, height):
        stop = start + height
        bands.append(tril(coupling[..., start:stop, :stop] * scale, start - 1))
    return bands


def _product(rows: Tensor, bands: list[Tensor]) -> Tensor:
    """Return rows (I + L)ᵀ."""
    if len(bands) == 1:
        add_product = torch.addmm if rows.ndim == 2 else torch.baddbmm
        return add_product(rows, rows, bands[0].mT)
    columns = [rows[..., : band.shape[-1]] @ band.mT for band in bands]
    return torch.cat(columns, -1).add_(rows)


class _BandedProduct(torch.autograd.Function):
    """Computes `_product`, with a backward pass that fills one gradient band by band.

    Autograd would pad, mask and add up a full-size gradient for every band.
    """

    @staticmethod
    def forward(ctx: Any, rows: Tensor, coupling: Tensor, scale: Any, *bands: Tensor) -> Tensor:
        ctx.scale = scale
        ctx.save_for_backward(rows, coupling, *bands)
        return _product(rows, list(bands))

    @staticmethod
    @ignores_autocast
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        rows, coupling, *bands = ctx.saved_tensors
        if torch.is_grad_enabled():  # For a second derivative, the bands must follow `coupling`.
            bands = _bands(coupling, ctx.scale, len(bands))
        trains_coupling = ctx.needs_input_grad[1]
        add_product = Tensor.addmm_ if rows.ndim == 2 else Tensor.baddbmm_
        rows_grad = gradient.clone()
        coupling_grad = gradient.new_empty(coupling.shape)
        scaled = rows * ctx.scale
        parts = gradient.split(bands[0].shape[-2], -1)
        for band, part in zip(bands, parts, strict=True):
            height, stop = band.shape[-2:]
            add_product(rows_grad.narrow(-1, 0, stop), part, band)
            if trains_coupling:
                band_grad = coupling_grad.narrow(-2, stop - height, height).narrow(-1, 0, stop)
                add_product(band_grad, part.mT, scaled[..., :stop], beta=0)
        # `tril_` also clears the entries that no band has written.
        lower_grad = coupling_grad.tril_(-1) if trains_coupling else None
        return rows_grad, lower_grad, None, *(None for _ in bands)
