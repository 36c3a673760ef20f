"""The terms for a set's waveform: its slowest cosines along time."""

import torch
from torch import Tensor

from .linear_term import LinearTerm
from .reduction import ReducedSets
from .scaling import class_means, outer_sum
from .tangent import root_of

_SHRINKAGE = 0.1  # This share of the mean variance keeps quiet mixtures from being magnified.


class WaveformTerm(LinearTerm):
    """A term that sees the first `count` cosines of each channel, less the mean."""

    sees = "waveform"

    def __init__(self, count: int) -> None:
        self.n_cosines = count - 1
        self.name = f"waveform_{count}"
        self.least_rows = count
        # Saved states call the waveform a set's course.
        self.layer_path = f"_views.course_{count}"
        self.reference_key = f"_course_{count}_reference"

    def n_features(self, n: int, correlates: bool) -> int:
        return self.n_cosines * n

    def fit_reference(self, sets: ReducedSets, labels: Tensor, correlates: bool) -> Tensor:
        """Return the root of the channels' covariance about the classes' mean waveforms."""
        cosines = sets.cosines[:, : self.n_cosines]
        means = class_means(cosines.flatten(1), labels, cosines.new_ones(len(labels)))
        noise = cosines - means[labels].view_as(cosines)
        mean_variance = noise.square().mean().clamp(min=1e-12)
        covariance = outer_sum(noise, correlates) / noise[..., 0].numel() / mean_variance
        ones = cosines.new_ones(sets.n_channels)
        identity = ones.diag() if correlates else ones
        return root_of(covariance + _SHRINKAGE * identity, correlates)

    def features(self, sets: ReducedSets, reference: Tensor) -> Tensor:
        """Return the cosines, with the channels mixed so that their noise is white."""
        cosines = sets.cosines[:, : self.n_cosines]
        if reference.ndim == 1:
            return (cosines / reference).flatten(1)
        whitened: Tensor = torch.linalg.solve_triangular(
            reference.T, cosines.flatten(0, 1), upper=True, left=False
        )
        return whitened.reshape(cosines.shape).flatten(1)
