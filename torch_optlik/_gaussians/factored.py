"""A whitening map as a head's parameters give it, and its product with a batch in training."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.derivatives import is_plain_autograd, is_transformed
from .._support.numerics import ignores_autocast

_LEAST_BANDED = 128  # features. With fewer, further products cost more than the zeros they skip.


class Factored(NamedTuple):
    """The map (I + L) diag(precision), where L is `scale` times `coupling` below its diagonal.

    Scaling a batch costs less than multiplying this out. L is held in bands of rows, each cut off
    at the diagonal, so that products skip many of its zeros.
    """

    coupling: Tensor  # (..., n, n)
    precision: Tensor  # (..., 1, n)
    scale: Tensor | float
    bands: list[Tensor]
    is_detached: bool  # so that the gradient reaches `coupling` through `_BandedProduct`

    @classmethod
    def of(
        cls, coupling: Tensor, log_scale: Tensor, scale: Tensor | float, count: int
    ) -> "Factored":
        """`count` bands serve the CPU. Graphs and other devices pay more for each, so take half."""
        count = count if coupling.is_cpu and not is_transformed() else count // 2
        count = count if coupling.shape[-1] >= _LEAST_BANDED else 1
        is_detached = count > 1 and is_plain_autograd()
        bands = _bands(coupling.detach() if is_detached else coupling, scale, count)
        return cls(coupling, log_scale.neg().exp(), scale, bands, is_detached)

    def whiten(self, rows: Tensor) -> Tensor:
        """(..., b, n) -> (..., b, n)."""
        return self.decorrelate(rows * self.precision)

    def decorrelate(self, scaled: Tensor) -> Tensor:
        """The second half of `whiten`."""
        if not self.is_detached:
            return _product(scaled, self.bands)
        white: Tensor = _BandedProduct.apply(scaled, self.coupling, self.scale, *self.bands)
        return white


Whitener = Tensor | Factored


def multiplied_out(whitener: Whitener) -> Tensor:
    if isinstance(whitener, Tensor):
        return whitener
    coupling, precision, scale, bands, _ = whitener
    lower = bands[0] if len(bands) == 1 else coupling.tril(-1) * scale
    return torch.addcmul(precision.squeeze(-2).diag_embed(), lower, precision)


def _bands(coupling: Tensor, scale: Tensor | float, count: int) -> list[Tensor]:
    if count == 1:
        return [coupling.tril(-1) * scale]
    n = coupling.shape[-1]
    height = math.ceil(n / count)
    cut = Tensor.tril_ if is_plain_autograd() else Tensor.tril  # vmap lacks the first
    return [
        cut(coupling[..., start : start + height, : start + height] * scale, start - 1)
        for start in range(0, n, height)
    ]


def _product(rows: Tensor, bands: list[Tensor]) -> Tensor:
    """rows (I + L)ᵀ."""
    if len(bands) == 1:
        return (torch.addmm if rows.ndim == 2 else torch.baddbmm)(rows, rows, bands[0].mT)
    return torch.cat([rows[..., : band.shape[-1]] @ band.mT for band in bands], -1).add_(rows)


class _BandedProduct(torch.autograd.Function):
    """`_product`. Autograd would pad, mask and add up a full-size gradient for every band."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor, coupling: Tensor, scale: Any, *bands: Tensor) -> Tensor:
        ctx.scale = scale
        ctx.save_for_backward(rows, coupling, *bands)
        return _product(rows, list(bands))

    @staticmethod
    @ignores_autocast
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        rows, coupling, *bands = ctx.saved_tensors
        if torch.is_grad_enabled():  # for a second derivative, they must follow the parameter
            bands = _bands(coupling, ctx.scale, len(bands))
        add_product = Tensor.addmm_ if rows.ndim == 2 else Tensor.baddbmm_
        of_rows, of_coupling = gradient.clone(), gradient.new_empty(coupling.shape)
        scaled = rows * ctx.scale
        for band, part in zip(bands, gradient.split(bands[0].shape[-2], -1), strict=True):
            height, stop = band.shape[-2:]
            add_product(of_rows.narrow(-1, 0, stop), part, band)
            if ctx.needs_input_grad[1]:
                corner = of_coupling.narrow(-2, stop - height, height).narrow(-1, 0, stop)
                add_product(corner, part.mT, scaled[..., :stop], beta=0)
        return (
            of_rows,
            of_coupling.tril_(-1) if ctx.needs_input_grad[1] else None,
            None,
            *[None] * len(bands),
        )
