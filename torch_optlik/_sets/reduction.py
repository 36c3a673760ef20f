"""What the terms need of each set: its moments, and if it is ordered, its cosines along time.

The *cosines* of a set are the coefficients of its discrete cosine transform. Of M rows, cosine k
has the frequency k / 2M, as a share of the sampling rate. A *band* is a run of cosines. At *zoom*
z, the bands divide only the lowest 1 / 2^z of the cosines.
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
MOST_ZOOMS = 9  # The last sees 1 / 256 of the spectrum. This bounds what a fit keeps of a long set.
SLOW_COSINES = 15  # No term traces the waveform with more.


class ReducedSets(NamedTuple):
    """b sets of n channels, in the form that the terms take.

    The first four fields are those of `Sets`. Sets without an order have no cosines, and the bands
    are empty until `in_bands` or `with_bands` fills them.
    """

    anchor: Tensor
    shift: Tensor
    spread: Tensor
    size: Tensor
    cosines: Tensor  # (b, K, n): from cosine 1 on, at least SLOW_COSINES, and zeros beyond the set
    bands: Tensor  # (b, MOST_BANDS, k, n): rowsᵀ rows is a band's part of the set's covariance
    band_sizes: Tensor  # (b, MOST_BANDS): the number of cosines in each band

    @classmethod
    def of(cls, xs: Tensor, mask: Tensor | None, ordered: bool) -> "ReducedSets":
        """Reduce the rows (b, M, n) under their mask. In `ordered` sets, padding must come last."""
        # Some processors round differently if the channels come first in memory.
        anchor, shift, centred, size = Sets.of(xs.contiguous(), mask, reduce=False)
        cosines = centred[:, :0]
        no_bands = cosines.unsqueeze(1)
        no_band_sizes = size.unsqueeze(1)[:, :0]
        if ordered:
            transform = cosine_transform(centred, size.long())
            cosines = pad(transform, (0, 0, 0, SLOW_COSINES))[:, 1:]
        return cls(anchor, shift, fewer_rows(centred), size, cosines, no_bands, no_band_sizes)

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

    def in_bands(self, zoom: Tensor | int) -> "ReducedSets":
        """Return the sets with their cosines split into the bands of this zoom."""
        edges = _band_edges(self.size, zoom)
        bands = _split_into_bands(self.cosines, edges)
        return self._replace(bands=bands, band_sizes=edges.diff())

    def with_bands(self, bands: Tensor, zoom: int) -> "ReducedSets":
        """Return the sets with bands that were made earlier, at this zoom."""
        return self._replace(bands=bands, band_sizes=_band_edges(self.size, zoom).diff())

    def with_slowest(self, count: int) -> "ReducedSets":
        """Return the sets with only their first `count` cosines."""
        return self._replace(cosines=self.cosines[:, :count])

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


def n_cosines_at(zoom: int, size: int) -> int:
    """Return the number of cosines that the bands of a zoom cover, in a set of `size` rows."""
    return (size - 1) >> zoom


def _band_edges(size: Tensor, zoom: Tensor | int) -> Tensor:
    """Return where each set's bands begin and end among its cosines, as (b, MOST_BANDS + 1)."""
    steps = torch.arange(MOST_BANDS + 1, device=size.device)
    n_cosines = (size.long().unsqueeze(1) - 1).clamp(min=0)
    edges: Tensor = steps * n_cosines // (MOST_BANDS * 2**zoom)
    return edges


def _split_into_bands(cosines: Tensor, edges: Tensor) -> Tensor:
    """Split the cosines (b, K, n) into bands (b, MOST_BANDS, k, n), filled up with zeros."""
    n_cosines, n = cosines.shape[1:]
    widest = (n_cosines + MOST_BANDS - 1) // MOST_BANDS
    index = edges[:, :-1, None] + torch.arange(widest, device=edges.device)
    is_in_band = index < edges[:, 1:, None]
    flat_index = index.clamp(max=n_cosines - 1).flatten(1)
    rows = cosines.gather(1, flat_index.unsqueeze(2).expand(-1, -1, n))
    return rows.view(*index.shape, n) * is_in_band.unsqueeze(3)
