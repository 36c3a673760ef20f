"""What the terms need of each set: its moments, and if it is ordered, its cosines along time.

The *cosines* of a set are the coefficients of its discrete cosine transform. Of M rows, cosine k
has the frequency k / 2M, as a share of the sampling rate. A *band* is a run of cosines.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._gaussians.set_scoring import blocks
from .._gaussians.sets import Sets, fewer_rows
from .._support.checks import first_failure

MOST_BANDS = 16  # No term cuts the spectrum more finely.
SLOW_COSINES = 15  # No term traces the waveform with more.


class ReducedSets(NamedTuple):
    """b sets of n channels, in the form that the terms take.

    The first four fields are those of `Sets`. The others are empty for sets without an order.
    """

    anchor: Tensor
    shift: Tensor
    spread: Tensor
    size: Tensor
    cosines: Tensor  # (b, SLOW_COSINES, n): the slowest ones, without the mean
    bands: Tensor  # (b, MOST_BANDS, k, n): rowsᵀ rows is a band's part of the set's covariance

    @classmethod
    def of(cls, xs: Tensor, mask: Tensor | None, ordered: bool) -> "ReducedSets":
        """Reduce the rows (b, M, n) under their mask. In `ordered` sets, padding must come last."""
        anchor, shift, centred, size = Sets.of(xs, mask, reduce=False)
        cosines = centred[:, :0]
        bands = cosines.unsqueeze(1)
        if ordered:
            transform = cosine_transform(centred, size.long())
            bands = _in_bands(transform, size)
            slowest = transform[:, : SLOW_COSINES + 1]
            cosines = pad(slowest, (0, 0, 0, SLOW_COSINES + 1))[:, 1 : SLOW_COSINES + 1]
        return cls(anchor, shift, fewer_rows(centred), size, cosines, bands)

    @classmethod
    def joined(cls, parts: Sequence["ReducedSets"]) -> "ReducedSets":
        """Return the sets of all the parts, one part after the other."""
        return cls(*(joined_rows(fields) for fields in zip(*parts, strict=True)))

    @property
    def moments(self) -> Sets:
        """The sets' means, covariances and sizes."""
        return Sets(self.anchor, self.shift, self.spread, self.size)

    @property
    def n_channels(self) -> int:
        return self.anchor.shape[1]

    def take(self, index: Tensor | slice) -> "ReducedSets":
        """Return the sets at these positions."""
        return ReducedSets(*(field[index] for field in self))

    def in_blocks(self) -> list["ReducedSets"]:
        """Split the sets into blocks whose covariances, one for each band, have a bounded size."""
        elements = self.bands.shape[1] * self.n_channels**2
        return [self.take(block) for block in blocks(self.size, elements)]


def joined_rows(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate one field of several blocks of sets. Short sets are filled with rows of zeros."""
    if len(parts) == 1:
        return parts[0]
    if parts[0].ndim > 2:
        most_rows = max(part.shape[-2] for part in parts)
        parts = [pad(part, (0, 0, 0, most_rows - part.shape[-2])) for part in parts]
    return torch.cat(list(parts))


def check_no_gaps(mask: Tensor, positions: Tensor | range | None = None) -> Tensor:
    """Raise if a set's padding does not come last. The error names it by any `positions`.

    A traced graph cannot raise, so this also returns whether each set is free of gaps, (b,).
    """
    has_no_gap = (mask[:, :-1] | ~mask[:, 1:]).all(1)
    failure = first_failure(has_no_gap)
    if failure is not None:
        position = failure[0] if positions is None else int(positions[failure[0]])
        raise ValueError(
            "with ordered=True, the rows must follow each other, and padding must come last. The "
            f"mask of set {position} has a gap. Fill the gap in, or cut the set there."
        )
    return has_no_gap


def cosine_transform(rows: Tensor, size: Tensor) -> Tensor:
    """Return the orthonormal DCT-II along the first `size` rows of each set (b, M, n).

    The rows must be centred, and rows of padding must be 0. Those stay 0.

    Bluestein's identity 2kt = k² + t² - (k - t)² makes the transform a convolution with a chirp,
    so one FFT of a common length serves sets of any lengths.
    """
    if rows.shape[0] == 0:  # An FFT refuses an empty batch.
        return rows
    padded_size = rows.shape[1]
    size = size.clamp(min=1)[:, None, None]
    circle = torch.arange(2 * padded_size, device=rows.device)
    lags = torch.minimum(circle, 2 * padded_size - circle)
    steps = circle[:padded_size]

    def phase(multiples: Tensor) -> Tensor:
        """Return exp(-iπ multiples / 2 size). Whole turns are removed first, which is exact."""
        angle = (multiples % (4 * size)).to(rows.dtype) * (-math.pi / 2) / size
        return torch.polar(torch.ones_like(angle), angle)

    signal = torch.fft.fft(rows.mT * phase(steps * steps), 2 * padded_size)
    chirp = torch.fft.fft(phase(-lags * lags))
    convolution = torch.fft.ifft(signal * chirp)[..., :padded_size]
    scale = (steps < size) * (2 / size.to(rows.dtype)).sqrt()
    cosines: Tensor = (convolution * phase(steps * (steps + 1))).real * scale
    return cosines.mT


def band_edges(size: Tensor, count: int) -> Tensor:
    """Return where each set's `count` equal bands begin and end, (b, count + 1).

    The first band begins at cosine 1, since cosine 0 is the mean.
    """
    steps = torch.arange(count + 1, device=size.device)
    return 1 + steps * (size.long().unsqueeze(1) - 1).clamp(min=0) // count


def _in_bands(cosines: Tensor, size: Tensor) -> Tensor:
    """Deal the cosines (b, M, n) into bands (b, MOST_BANDS, k, n), filled up with zeros."""
    padded_size, n = cosines.shape[1:]
    edges = band_edges(size, MOST_BANDS).unsqueeze(2)
    widest = (padded_size + MOST_BANDS - 1) // MOST_BANDS
    index = edges[:, :-1] + torch.arange(widest, device=size.device)
    is_in_band = index < edges[:, 1:]
    flat_index = index.clamp(max=padded_size - 1).flatten(1)
    rows = cosines.gather(1, flat_index.unsqueeze(2).expand(-1, -1, n))
    return rows.view(*index.shape, n) * is_in_band.unsqueeze(3)
