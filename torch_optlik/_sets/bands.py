"""The terms for a set's spectrum: the logarithm of its covariance in each band of frequency."""

import torch
from torch import Tensor

from .reduction import BANDS, Reduced, band_edges
from .tangent import factor_of_mean, logarithms, n_logs, shrunk

_LEAST_IN_A_BAND = 3  # cosines


class Bands:
    """The cosines after the first, in `count` equal runs. See `Tangent` for the methods."""

    sees = "spectrum"

    def __init__(self, count: int) -> None:
        self.count, self.least_rows = count, 1 + _LEAST_IN_A_BAND * count

    def n_features(self, n: int, correlates: bool) -> int:
        return self.count * n_logs(n, correlates)

    def blank_reference(self, identity: Tensor) -> Tensor:
        return torch.stack([identity] * self.count)

    def reference(self, sets: Reduced, labels: Tensor, correlates: bool) -> Tensor:
        return factor_of_mean(sets, self._rows, correlates)

    def features(self, sets: Reduced, reference: Tensor) -> Tensor:
        """A band for which a short set has no cosine gets zeros."""
        (rows, counts), correlates = self._rows(sets), reference.ndim == 3
        logs = logarithms(shrunk(rows, counts, correlates), reference, correlates)
        return (logs * (counts > 0).unsqueeze(2)).flatten(1)

    def _rows(self, sets: Reduced) -> tuple[Tensor, Tensor]:
        """Scaled so that white noise has its own variance in every band. With their numbers."""
        counts = band_edges(sets.size, self.count).diff().to(sets.size.dtype)
        rows = sets.bands.unflatten(1, (self.count, BANDS // self.count)).flatten(2, 3)
        return rows * (sets.size.unsqueeze(1) / counts.clamp(min=1)).sqrt()[..., None, None], counts
