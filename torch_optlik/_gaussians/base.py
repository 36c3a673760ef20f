"""The interface that every covariance structure has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from .._support.checks import checked_cholesky
from .._support.numerics import add_symmetric_product, runs, working_dtype
from .sets import Sets

Shape = tuple[int, ...]

# A column that the others explain up to this share of its variance is taken as collinear.
_COLLINEAR = 1e-11


class Parameters(NamedTuple):
    """What a head trains. Every value gives positive definite covariances.

    The whitening map is (I + coupling) exp(-log_scale), where only the part of `coupling` below
    the diagonal counts. A structure leaves the tensors that it does not use at None.
    """

    loc: Tensor
    log_scale: Tensor
    coupling: Tensor | None = None
    directions: Tensor | None = None
    # The true `coupling` and `directions` are the ones above times this. Multiplying by it costs
    # less later on, so only `log_scale` arrives already multiplied.
    parameter_scale: Tensor | float = 1.0


PARAMETER_NAMES = ("loc", "log_scale", "coupling", "directions")  # in the order of a head's own


@dataclass(frozen=True)
class Gaussians(ABC):
    """C Gaussians in n features, with every constant that scoring needs. It never changes.

    A frozen head saves the fields of these classes as its buffers, so their names must stay.

    The methods from `stack_shape` on serve estimation, and need no instance. They work on a *stack*
    of covariances or scatters, with one for each of G groups. A group is a class, or all classes if
    the structure `is_shared`. A stack holds matrices (G, n, n), except in `Diagonal`.
    """

    name: ClassVar[str]  # the user's `covariance_type`
    is_shared: ClassVar[bool] = False  # All classes have one covariance matrix in common.
    has_rank: ClassVar[bool] = False  # Each class adds a few directions of its own to it.
    correlates: ClassVar[bool] = True  # The covariances have entries off the diagonal.

    loc: Tensor  # the means, (C, n)
    log_det: Tensor  # the log determinants of the covariances, (C,) or (1,)

    @classmethod
    def parameter_shapes(cls, n_classes: int, n: int, rank: int) -> dict[str, Shape]:
        """Return the shape of each parameter that a head of this structure has."""
        groups = 1 if cls.is_shared else n_classes
        shapes: dict[str, Shape] = {"loc": (n_classes, n), "log_scale": (groups, n)}
        if cls.correlates:
            shapes["coupling"] = (groups, n, n)
        if cls.has_rank:
            shapes["directions"] = (n_classes, rank, n)
        return shapes

    @classmethod
    @abstractmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        """Return the Gaussians that a head's parameters describe, with gradients."""

    @classmethod
    @abstractmethod
    def from_scale(cls, loc: Tensor, scale: Tensor) -> Self:
        """Return the Gaussians whose covariances have the square roots that `factorise` gives."""

    @abstractmethod
    def parameters(self) -> Parameters:
        """Return parameters from which `from_parameters` would make these Gaussians."""

    @abstractmethod
    def scale_tril(self) -> Tensor:
        """Return the covariances' dense Cholesky factors, (C, n, n) or (1, n, n)."""

    @abstractmethod
    def whiten_sets(self, sets: Sets, groups: list[slice]) -> Iterator[Tensor]:
        """Yield the sets' whitened `differences` (b, c, k + 1, n), for each slice of c classes."""

    @abstractmethod
    def distances_and_log_det(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return `squared_distances` and `log_det`. One backward pass for both can cost less."""

    def squared_distances(self, x: Tensor) -> Tensor:
        """Return the squared Mahalanobis distances (C, b) of the rows (b, n)."""
        distances, _ = self.distances_and_log_det(x)
        return distances

    def elements_per_row(self) -> int:
        """Return the size, for one row, of the largest tensor that scoring cannot split."""
        return max(self.loc.shape)

    def covariance(self) -> Tensor:
        """Return the covariances, in the shape that users see."""
        scale = self.unstack(self.scale_tril())
        return scale @ scale.mT

    def solve_pooled(self, rows: Tensor, shares: Tensor) -> Tensor:
        """Return the rows (m, n) times the inverse of the pooled covariance.

        That is the classes' mean covariance, weighted by `shares` (C,), or else the shared one.
        """
        pooled = torch.tensordot(shares, self.covariance(), 1)
        return torch.cholesky_solve(rows.T, torch.linalg.cholesky(pooled)).T

    def for_sets(self) -> Self:
        """Return these Gaussians with any constants that each block of sets would find again."""
        return self

    def for_serving(self) -> Self:
        """Return these Gaussians with any constants that are too slow to find at each call."""
        return self.for_sets()

    @classmethod
    def stack_shape(cls, n_classes: int, n: int) -> Shape:
        """Return the shape of this structure's stacks."""
        groups = 1 if cls.is_shared else n_classes
        return groups, n, n

    @classmethod
    def can_be_made_from(cls, other: type["Gaussians"]) -> bool:
        """Say if the scatters of `other` hold this structure's: they are the same, or complete."""
        n_classes, n = 2, 3  # Any sizes that tell the shapes apart will do.
        complete = (n_classes, n, n)
        return other.stack_shape(n_classes, n) in (cls.stack_shape(n_classes, n), complete)

    @classmethod
    def unstack(cls, stack: Tensor) -> Tensor:
        """Return a stack as scikit-learn's mixtures shape it, with no axis for a single group."""
        return stack[0] if cls.is_shared else stack

    @classmethod
    def group_totals(cls, values: Tensor) -> Tensor:
        """Return each group's total (G, ...) of its classes' values (C, ...)."""
        return values.sum(0, keepdim=True) if cls.is_shared else values

    @staticmethod
    def variances(stack: Tensor) -> Tensor:
        """Return a view (G, n) of the diagonals."""
        return stack.diagonal(dim1=-2, dim2=-1)

    @staticmethod
    def to_matrices(stack: Tensor) -> Tensor:
        """Return a stack as dense matrices (G, n, n)."""
        return stack

    @staticmethod
    def from_matrices(matrices: Tensor) -> Tensor:
        """Return the part of dense matrices (G, n, n) that this structure's stacks hold."""
        return matrices

    @classmethod
    def class_scatters(cls, rows: Tensor, labels: Tensor, counts: Tensor) -> Tensor:
        """Return each group's sum of outer products, for rows (m, n) that are sorted by label.

        Each class fills tiles of the average class's size. So one batched product does the work, on
        at most twice the rows, and in shapes that do not depend on the labels.
        """
        if cls.is_shared:
            return (rows.T @ rows)[None]
        m, n = rows.shape
        n_classes = len(counts)
        height = (m + n_classes - 1) // n_classes
        tiles_of_class = (counts + height - 1) // height
        first_slot = (tiles_of_class.cumsum(0) - tiles_of_class) * height
        first_row = counts.cumsum(0) - counts
        slots = torch.arange(m, device=rows.device) + (first_slot - first_row)[labels]

        n_tiles = m // height + n_classes
        tiles = rows.new_zeros(n_tiles * height, n).index_add(0, slots, rows).view(-1, height, n)
        class_of_tile = labels.new_zeros(n_tiles).scatter(0, slots // height, labels)
        return rows.new_zeros(n_classes, n, n).index_add(0, class_of_tile, tiles.mT @ tiles)

    @classmethod
    def add_scatter(cls, stack: Tensor, rows: Tensor, weights: Tensor, labels: Tensor) -> None:
        """Add the weighted outer products of sorted rows to a stack, in place and untracked."""
        weighted = rows * weights.unsqueeze(1)
        if cls.is_shared:
            add_symmetric_product(stack[0], weighted, rows)
            return
        for label, part in runs(labels):
            add_symmetric_product(stack[label], weighted[part], rows[part])

    @classmethod
    def shrink(cls, stack: Tensor, intensity: float | Tensor, target: Tensor) -> Tensor:
        """Return the covariances moved towards diagonal ones with the variances `target`."""
        intensity = torch.as_tensor(intensity, dtype=stack.dtype, device=stack.device)
        shrunk = stack * per_group(1 - intensity, stack)
        cls.variances(shrunk).add_(intensity.reshape(-1, 1) * target)
        return shrunk

    @classmethod
    def factorise(cls, stack: Tensor) -> tuple[Tensor, Tensor]:
        """Return square roots of the covariances, and which of them (G,) are singular."""
        scale, info = torch.linalg.cholesky_ex(stack)
        unexplained = cls.variances(scale).square() / cls.variances(stack)
        is_singular = (info != 0) | ~(unexplained > _COLLINEAR).all(1)
        return scale, is_singular

    @classmethod
    def checked_scale(cls, covariance: Tensor, dtype: torch.dtype) -> Tensor:
        """Return square roots of a user's covariances, or name the class that has none."""
        scale = regular_cholesky(covariance, dtype, "class")
        return scale.unsqueeze(0) if cls.is_shared else scale


def regular_cholesky(covariance: Tensor, dtype: torch.dtype, item: str) -> Tensor:
    """Return Cholesky factors in `dtype`, or raise an error that names the singular `item`.

    An eigenvalue counts as 0 if it is within the rounding of the covariance as it came.
    """
    # Even in float64, the rows behind the covariance may have been rounded to float32.
    least = max(16 * torch.finfo(working_dtype(covariance)).eps, 1e-13)
    return checked_cholesky("covariance", covariance.to(dtype), item, least)


def per_group(values: Tensor, stack: Tensor) -> Tensor:
    """Return one value for each group, shaped to broadcast against the stack."""
    return values.reshape(-1, *[1] * (stack.ndim - 1))
