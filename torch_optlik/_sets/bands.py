"""The terms for a set's spectrum: the logarithm of its covariance in each band of frequency."""

import torch
from torch import Tensor

from .linear_term import LinearTerm
from .reduction import MOST_BANDS, MOST_ZOOMS, ReducedSets, n_cosines_at
from .tangent import log_features, n_log_features, root_of_mean, shrunk_covariance

_LEAST_COSINES_IN_A_BAND = 3  # With fewer, a band's covariance would be little but noise.


class BandTerm(LinearTerm):
    """A term that sees the covariance in each of `count` equal bands.

    It takes sets that hold the finest bands at its zoom, and joins neighbours among those.
    """

    sees = "spectrum"

    def __init__(self, count: int) -> None:
        self.count = count
        self.name = f"bands_{count}"
        self.least_rows = 1 + _LEAST_COSINES_IN_A_BAND * count
        self.layer_path = f"_views.bands_{count}"
        self.reference_key = f"_bands_{count}_reference"

    def n_features(self, n: int, correlates: bool) -> int:
        return self.count * n_log_features(n, correlates)

    def n_zooms(self, size: int) -> int:
        """Return how many zooms, from 0 on, give each band enough cosines in sets of this size."""
        needed = _LEAST_COSINES_IN_A_BAND * self.count
        return sum(n_cosines_at(zoom, size) >= needed for zoom in range(MOST_ZOOMS))

    def blank_reference(self, identity: Tensor) -> Tensor:
        return torch.stack([identity] * self.count)

    def fit_reference(self, sets: ReducedSets, labels: Tensor, correlates: bool) -> Tensor:
        """Return the root of the sets' mean covariance in each band."""
        covariances = (self._covariances(block, correlates)[0] for block in sets.in_blocks())
        return root_of_mean(covariances, len(labels), correlates)

    def features(self, sets: ReducedSets, reference: Tensor) -> Tensor:
        """Return the logarithms, band after band. A band without cosines gets zeros."""
        correlates = reference.ndim == 3
        covariances, band_sizes = self._covariances(sets, correlates)
        logs = log_features(covariances, reference, correlates)
        return (logs * (band_sizes > 0).unsqueeze(2)).flatten(1)

    def _covariances(self, sets: ReducedSets, correlates: bool) -> tuple[Tensor, Tensor]:
        """Return each band's shrunk covariance, and its number of cosines.

        They are scaled so that white noise has its own variance in every band.
        """
        neighbours = self.count, MOST_BANDS // self.count
        band_sizes = sets.band_sizes.unflatten(1, neighbours).sum(2, dtype=sets.size.dtype)
        rows = sets.bands.unflatten(1, neighbours).flatten(2, 3)
        scale = (sets.size.unsqueeze(1) / band_sizes.clamp(min=1)).sqrt()
        return shrunk_covariance(rows * scale[..., None, None], band_sizes, correlates), band_sizes
