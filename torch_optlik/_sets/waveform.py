"""The terms for a set's waveform: its slowest cosines along time."""

import torch
from torch import Tensor

from .reduction import Reduced
from .scaling import class_means, outer_sum
from .tangent import factor_of

_SHRINKAGE = 0.1


class Course:
    """The first `count` cosines, less the mean. See `Tangent` for the methods."""

    sees = "waveform"

    def __init__(self, count: int) -> None:
        self.count = self.least_rows = count

    def n_features(self, n: int, correlates: bool) -> int:
        return (self.count - 1) * n

    def blank_reference(self, identity: Tensor) -> Tensor:
        return identity.clone()

    def reference(self, sets: Reduced, labels: Tensor, correlates: bool) -> Tensor:
        """The channels' covariance about the classes' mean courses, so that noise is whitened."""
        course = sets.course[:, : self.count - 1]
        means = class_means(course.flatten(1), labels, course.new_ones(len(labels)))
        residuals = course - means[labels].view_as(course)
        ones, unit = torch.ones_like(course[0, 0]), residuals.square().mean().clamp(min=1e-12)
        covariance = outer_sum(residuals, correlates) / residuals[..., 0].numel() / unit
        sphere = ones.diag() if correlates else ones
        return factor_of(covariance + _SHRINKAGE * sphere, correlates)

    def features(self, sets: Reduced, reference: Tensor) -> Tensor:
        course = sets.course[:, : self.count - 1]
        if reference.ndim == 1:
            return (course / reference).flatten(1)
        white: Tensor = torch.linalg.solve_triangular(
            reference.T, course.flatten(0, 1), upper=True, left=False
        )
        return white.reshape(course.shape).flatten(1)
