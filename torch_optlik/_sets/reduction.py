"""What the terms need of each set: its moments, and if it is ordered, its cosines along time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._gaussians.set_scoring import blocks
from .._gaussians.sets import Sets, fewer_rows
from .._support.checks import first_failure

BANDS = COURSE = 16  # the most bands of frequency, and the most slow cosines, that a term sees


class Reduced(NamedTuple):
    """b sets of n channels. Without an order of the rows, the last two are empty."""

    anchor: Tensor  # these four are as in `Sets`
    shift: Tensor
    spread: Tensor
    size: Tensor
    bands: Tensor  # (b, BANDS, k, n): the products rowsᵀ rows of the bands sum to the covariance
    course: Tensor  # (b, COURSE - 1, n): the slowest cosines, without the mean

    @classmethod
    def of(cls, xs: Tensor, mask: Tensor | None, ordered: bool) -> "Reduced":
        """From rows (b, M, n) and their mask. If they are `ordered`, any padding must come last."""
        anchor, shift, centred, size = Sets.of(xs, mask, reduce=False)
        course = centred[:, :0]
        bands = course.unsqueeze(1)
        if ordered:
            cosines = cosine_transform(centred, size.long())
            bands = _in_bands(cosines, size)
            course = pad(cosines[:, :COURSE], (0, 0, 0, COURSE))[:, 1:COURSE]
        return cls(anchor, shift, fewer_rows(centred), size, bands, course)

    @classmethod
    def joined(cls, parts: Sequence["Reduced"]) -> "Reduced":
        """Short sets have fewer rows of spread, and get zeros for the rest."""

        def stacked(*fields: Tensor) -> Tensor:
            if fields[0].ndim > 2:
                most = max(field.shape[-2] for field in fields)
                fields = tuple(pad(field, (0, 0, 0, most - field.shape[-2])) for field in fields)
            return torch.cat(fields)

        return parts[0] if len(parts) == 1 else cls(*map(stacked, *parts))

    @property
    def sets(self) -> Sets:
        return Sets(self.anchor, self.shift, self.spread, self.size)

    def take(self, index: Tensor | slice) -> "Reduced":
        return Reduced(*(field[index] for field in self))

    def split(self) -> list["Reduced"]:
        """Into blocks whose covariances, one for each band, have a bounded size."""
        elements = self.bands.shape[1] * self.anchor.shape[1] ** 2
        return [self.take(block) for block in blocks(self.size, elements)]


def check_no_gaps(mask: Tensor, positions: Tensor | range | None = None) -> Tensor:
    """Whether each set's padding comes last, (b,). It raises if not, wherever it can."""
    is_whole = (mask[:, :-1] | ~mask[:, 1:]).all(1)
    if (index := first_failure(is_whole)) is not None:
        raise ValueError(
            "with ordered=True, the rows must follow each other, and padding must come last. The "
            f"mask of set {index[0] if positions is None else int(positions[index[0]])} has a gap. "
            "Fill the gap in, or cut the set there."
        )
    return is_whole


def band_edges(size: Tensor, count: int) -> Tensor:
    """(b, count + 1): where each set's equal runs of cosines begin. The first is its mean."""
    steps = torch.arange(count + 1, device=size.device)
    return 1 + steps * (size.long().unsqueeze(1) - 1).clamp(min=0) // count


def cosine_transform(rows: Tensor, size: Tensor) -> Tensor:
    """The orthonormal DCT-II along the first `size` rows of each set (b, M, n), which sum to 0.

    Bluestein's identity 2kt = k² + t² - (k - t)² makes it a convolution with a chirp, so one FFT
    of a common length serves sets of any lengths. Rows of padding must be 0, and stay 0.
    """
    if rows.shape[0] == 0:  # which an FFT refuses
        return rows
    most, size = rows.shape[1], size.clamp(min=1)[:, None, None]
    steps = torch.arange(2 * most, device=rows.device)
    lags, steps = torch.minimum(steps, 2 * most - steps), steps[:most]

    def turned(whole_numbers: Tensor) -> Tensor:
        angle = (whole_numbers % (4 * size)).to(rows.dtype) * (-math.pi / 2) / size
        return torch.polar(torch.ones_like(angle), angle)

    product = torch.fft.fft(rows.mT * turned(steps * steps), 2 * most)
    sums = torch.fft.ifft(product * torch.fft.fft(turned(-lags * lags)))[..., :most]
    scale = (steps < size) * (2 / size.to(rows.dtype)).sqrt()
    cosines: Tensor = (sums * turned(steps * (steps + 1))).real * scale
    return cosines.mT


def _in_bands(cosines: Tensor, size: Tensor) -> Tensor:
    most, n = cosines.shape[1:]
    edges = band_edges(size, BANDS).unsqueeze(2)
    index = edges[:, :-1] + torch.arange((most + BANDS - 1) // BANDS, device=size.device)
    rows = cosines.gather(1, index.clamp(max=most - 1).flatten(1).unsqueeze(2).expand(-1, -1, n))
    return rows.view(*index.shape, n) * (index < edges[:, 1:]).unsqueeze(3)
