"""The terms for a set's waveform: its slowest cosines along time."""

import math

import torch
from torch import Tensor

from .._support.checks import warn
from .._support.derivatives import may_branch
from .linear_term import LinearTerm
from .reduction import ReducedSets
from .scaling import class_means, outer_sum
from .tangent import root_of

_SHRINKAGE = 0.1  # This share of the mean variance keeps quiet mixtures from being magnified.
_OUTLYING_SHARE = 0.05  # So many of a fit's sets at either end do not count as of a usual length.
_LENGTH_MARGIN = 1.03  # This ratio of lengths moves the fastest cosine by a quarter of a cycle.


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


def usual_lengths(sizes: Tensor) -> Tensor:
    """Return the least and the greatest of the sets' lengths, (2,), but for a few outliers."""
    ordered = sizes.sort().values
    n_outliers = int(_OUTLYING_SHARE * len(sizes))
    return torch.stack([ordered[n_outliers], ordered[-1 - n_outliers]])


def warn_of_other_lengths(sizes: Tensor, fitted_lengths: Tensor) -> None:
    """Warn if a set is clearly longer or shorter than the `usual_lengths` of the fit.

    The cosines stretch with the set, so its waveform would not line up with the classes'. Zeros
    for the lengths say that the waveform does not count. A traced graph cannot warn.
    """
    if not may_branch(sizes):
        return
    shortest, longest = fitted_lengths.tolist()
    if not shortest > 0:
        return
    # The more the fit's sets differed in length, the more stretching the model has learnt to bear.
    margin = _LENGTH_MARGIN * math.sqrt(longest / shortest)
    lengths = sizes.tolist()
    others = [size for size in lengths if 0 < size < shortest / margin or size > longest * margin]
    if others:
        usual = f"{shortest:.0f}" if shortest == longest else f"{shortest:.0f} to {longest:.0f}"
        warn(
            f"a set has {others[0]:.0f} rows, but this model was fitted on sets of {usual} rows, "
            "and relies on their waveform. That stretches with a set's length, so the answer may "
            "be no better than a guess. Cut or resample the sets as in the fit, or fit again."
        )
