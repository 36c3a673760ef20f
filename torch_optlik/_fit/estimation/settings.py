"""The settings: all that decides a model, besides its rows and the weights of its logit's terms."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..request import Request

# What a covariance can be shrunk towards. A saved state stores the position in this list.
TARGETS = ("diagonal", "spherical")


class Settings(NamedTuple):
    """One point of the search.

    The shared covariance is the pooled one, moved towards the `target` by `shrinkage`. A class's
    covariance is (1 - `own_weight`) × the shared one + `own_weight` × its own. If the structure is
    low-rank, `own_weight` scales the variance that the class adds to the shared one.
    """

    normalize: bool
    target: str
    shrinkage: float
    structure: str
    own_weight: float = 0.0
    move: float = 0.0  # how far unlabelled rows may move a mean, in units of its expected error
    radius: float = 0.0  # a Fisher-Rao length, for all classes
    small_class_factor: float = 0.0  # how much of its mean's error a small class's ball forgives
    class_radii: tuple[float, ...] = ()  # in the divergence's units, in place of those two
    linear: float | None = None  # the penalty of the regression on the rows, if there is one
    kernel: float | None = None  # the penalty of the regression on Fourier features, if any

    def pooling_and_shrinkage(self) -> tuple[float, float]:
        """Return the pooling and the shrinkage as users see them.

        For users, a covariance is first pooled and then shrunk:
        (1 - shrinkage) × ((1 - pooling) × own + pooling × pooled) + shrinkage × target.
        """
        if self.structure == "lowrank":
            return 1 - self.own_weight, self.shrinkage
        pooled_weight = (1 - self.own_weight) * (1 - self.shrinkage)
        target_weight = (1 - self.own_weight) * self.shrinkage
        return pooled_weight / (pooled_weight + self.own_weight), target_weight

    def with_pooling(self, pooling: float, shrinkage: float) -> "Settings":
        """Return the settings for which `pooling_and_shrinkage` gives these two values."""
        if self.structure == "lowrank":
            return self._replace(own_weight=1 - pooling, shrinkage=shrinkage)
        own_weight = (1 - pooling) * (1 - shrinkage)
        if shrinkage == 0:
            return self._replace(own_weight=own_weight, shrinkage=0.0)
        return self._replace(own_weight=own_weight, shrinkage=min(shrinkage / (1 - own_weight), 1))

    def radii(self, sizes: Tensor, n: int, request: Request) -> Tensor:
        """Return the radius of each class (C,), given its effective number of rows."""
        if request.radius is not None:
            return request.radius
        if self.class_radii:
            return sizes.new_tensor(self.class_radii)
        # A ball of this length undoes a factor of e on a typical squared distance.
        unit = math.sqrt(n) / 2 if request.ambiguity == "mean" else math.sqrt(1 / 2)
        lengths = self.radius + self.small_class_factor * unit * log_inflation(sizes)
        return radius_of_length(lengths, request.divergence)


def log_inflation(sizes: Tensor) -> Tensor:
    """Return the logarithm of how much farther each class's new rows look than they are, (C,).

    The mean of N rows is off, which inflates squared distances by a factor of about 1 + 1 / N. The
    largest class's factor is left out, since the temperature takes care of it.
    """
    logarithms = torch.log1p(1 / sizes)
    return logarithms - logarithms.min()


def radius_of_length(lengths: Tensor, divergence: str) -> Tensor:
    """Return the radii of balls that are as large as Fisher-Rao balls of the radii `lengths`."""
    return lengths.square() / 2 if divergence == "kl" else lengths
