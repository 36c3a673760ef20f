"""All that decides a model, besides its rows and the weights of its logits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..request import Request

# A saved state stores the position in this list.
TARGETS = ("diagonal", "spherical")


class Settings(NamedTuple):
    """The shared covariance is the pooled one, moved towards a target by `shrinkage`.

    A class's covariance is (1 - `own_weight`) × the shared one + `own_weight` × its own. If it is
    low-rank, `own_weight` scales the variance that the class adds to the shared one.
    """

    normalize: bool
    target: str
    shrinkage: float
    structure: str
    rank: int
    own_weight: float = 0.0
    radius: float = 0.0  # a Fisher-Rao length, for all classes
    small_class_factor: float = 0.0  # a class's extra radius is in proportion to this × `excess`
    class_radii: tuple[float, ...] = ()  # in the divergence's units, in place of those two
    linear: float | None = None  # the penalty of the regression, if there is one
    kernel: float | None = None  # the penalty of the regression on Fourier features, if any
    move: float = 0.0  # how far unlabelled rows may move a mean, in units of its expected error

    def uses(self, setting: str) -> bool:
        """Whether it is on, and has any effect."""
        if setting == "rank":
            return self.structure == "lowrank" and self.own_weight > 0
        return bool(getattr(self, setting))

    def of_distances(self) -> tuple[object, ...]:
        """A cache key: every setting that the rows' distances to the classes depend on."""
        own = (self.structure, self.rank, self.own_weight) if self.own_weight else ()
        return self.normalize, self.target, self.shrinkage, self.move, *own

    def pooling_and_shrinkage(self) -> tuple[float, float]:
        """As users see them: (1 - shrinkage) ((1 - pooling) own + pooling pooled) + the rest."""
        if self.structure == "lowrank":
            return 1 - self.own_weight, self.shrinkage
        pooled = (1 - self.own_weight) * (1 - self.shrinkage)
        return pooled / (pooled + self.own_weight), (1 - self.own_weight) * self.shrinkage

    def with_pooling(self, pooling: float, shrinkage: float) -> "Settings":
        """The inverse of `pooling_and_shrinkage`."""
        if self.structure == "lowrank":
            return self._replace(own_weight=1 - pooling, shrinkage=shrinkage)
        own_weight = (1 - pooling) * (1 - shrinkage)
        return self._replace(
            own_weight=own_weight, shrinkage=shrinkage and min(shrinkage / (1 - own_weight), 1)
        )

    def radii(self, sizes: Tensor, n: int, request: Request) -> Tensor:
        """(C,), for classes of so many independent rows. A ball undoes a class's `excess`."""
        if request.radius is not None:
            return request.radius
        if self.class_radii:
            return sizes.new_tensor(self.class_radii)
        unit = math.sqrt(n) / 2 if request.ambiguity == "mean" else math.sqrt(1 / 2)
        lengths = self.radius + self.small_class_factor * unit * excess(sizes)
        return radius_of_length(lengths, request.divergence)


def excess(sizes: Tensor) -> Tensor:
    """The mean of N rows is off, so its class's rows look farther by a factor of about 1 + 1 / N.

    This is the factor's logarithm, less the largest class's, which is left to the temperature.
    """
    logarithms = torch.log1p(1 / sizes)
    return logarithms - logarithms.min()


def radius_of_length(lengths: Tensor, divergence: str) -> Tensor:
    """The KL ball that is as large as a Fisher-Rao one of radius d has the radius d² / 2."""
    return lengths.square() / 2 if divergence == "kl" else lengths
