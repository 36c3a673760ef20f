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
    # The true `coupling` and `directions` are the ones above times this. A product with it costs
    # less later on, but `log_scale` arrives already multiplied.
    parameter_scale: Tensor | float = 1.0


PARAMETER_NAMES = Parameters._fields[:-1]


@dataclass(frozen=True)
class Gaussians(ABC):
    """C Gaussians in n features, with every constant that scoring needs. It never changes.

    The class methods work on stacks of covariances or scatters, one for each of G groups. A group
    is a class, or all classes if the structure `is_shared`. Here they are matrices (G, n, n).
    """

    name: ClassVar[str]
    is_shared: ClassVar[bool] = False
    has_rank: ClassVar[bool] = False
    correlates: ClassVar[bool] = True

    loc: Tensor  # (C, n)
    log_det: Tensor  # of the covariances, (C,) or (1,)

    @classmethod
    def parameter_shapes(cls, n_classes: int, n: int, rank: int) -> dict[str, Shape]:
        groups = 1 if cls.is_shared else n_classes
        shapes: dict[str, Shape] = {"loc": (n_classes, n), "log_scale": (groups, n)}
        shapes |= {"coupling": (groups, n, n)} if cls.correlates else {}
        return shapes | ({"directions": (n_classes, rank, n)} if cls.has_rank else {})

    @classmethod
    @abstractmethod
    def from_parameters(cls, parameters: Parameters) -> Self: ...

    @classmethod
    @abstractmethod
    def from_scale(cls, loc: Tensor, scale: Tensor) -> Self:
        """From the factors that `factorise` gives."""

    @abstractmethod
    def parameters(self) -> Parameters: ...

    @abstractmethod
    def scale_tril(self) -> Tensor:
        """Dense Cholesky factors, (C, n, n) or (1, n, n)."""

    @abstractmethod
    def whiten_sets(self, sets: Sets, groups: list[slice]) -> Iterator[Tensor]:
        """For each group of c classes, the sets' whitened `differences`: (b, c, k + 1, n)."""

    @abstractmethod
    def distances_and_log_det(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`squared_distances`, and `log_det` again: one backward pass for both can cost less."""

    def squared_distances(self, x: Tensor) -> Tensor:
        """Squared Mahalanobis distances, (b, n) -> (C, b)."""
        return self.distances_and_log_det(x)[0]

    def elements_per_row(self) -> int:
        """The size, for one row, of the largest tensor that `squared_distances` cannot split."""
        return max(self.loc.shape)

    def covariance(self) -> Tensor:
        """In the shape that users see."""
        scale = self.unstack(self.scale_tril())
        return scale @ scale.mT

    def solve_pooled(self, rows: Tensor, shares: Tensor) -> Tensor:
        """The rows (m, n) times the inverse of the classes' mean covariance, or the shared one."""
        pooled = torch.tensordot(shares, self.covariance(), 1)
        return torch.cholesky_solve(rows.T, torch.linalg.cholesky(pooled)).T

    def for_sets(self) -> Self:
        """With any further constants that `whiten_sets` would find again for each block of sets."""
        return self

    def for_serving(self) -> Self:
        """With any further constants that are too slow to find at each call."""
        return self.for_sets()

    @classmethod
    def stack_shape(cls, n_classes: int, n: int) -> Shape:
        return (1 if cls.is_shared else n_classes), n, n

    @classmethod
    def can_be_made_from(cls, other: type["Gaussians"]) -> bool:
        """Whether the scatters of `other` hold this structure's: they are the same, or complete."""
        return other.stack_shape(2, 3) in (cls.stack_shape(2, 3), (2, 3, 3))

    @classmethod
    def unstack(cls, stack: Tensor) -> Tensor:
        """In the shape of scikit-learn's mixtures, which has no axis for a single group."""
        return stack[0] if cls.is_shared else stack

    @classmethod
    def group_totals(cls, values: Tensor) -> Tensor:
        """(C, ...) -> (G, ...)."""
        return values.sum(0, keepdim=True) if cls.is_shared else values

    @staticmethod
    def variances(stack: Tensor) -> Tensor:
        """A view (G, n) of the diagonals."""
        return stack.diagonal(dim1=-2, dim2=-1)

    @staticmethod
    def to_matrices(stack: Tensor) -> Tensor:
        return stack

    @staticmethod
    def from_matrices(matrices: Tensor) -> Tensor:
        return matrices

    @classmethod
    def class_scatters(cls, rows: Tensor, labels: Tensor, counts: Tensor) -> Tensor:
        """Sum the outer products of rows (m, n) that are sorted by their labels.

        Each class fills tiles of the average class's size. So one batched product does it, on at
        most twice the rows, and in shapes that do not depend on the labels.
        """
        if cls.is_shared:
            return (rows.T @ rows)[None]
        (m, n), n_classes = rows.shape, len(counts)
        height = -(-m // n_classes)
        tiles, position = (counts + height - 1) // height, torch.arange(m, device=rows.device)
        slots = position + ((tiles.cumsum(0) - tiles) * height - counts.cumsum(0) + counts)[labels]
        n_tiles = m // height + n_classes
        tiled = rows.new_zeros(n_tiles * height, n).index_add(0, slots, rows).view(-1, height, n)
        owners = labels.new_zeros(n_tiles).scatter(0, slots // height, labels)
        return rows.new_zeros(n_classes, n, n).index_add(0, owners, tiled.mT @ tiled)

    @classmethod
    def add_scatter(cls, stack: Tensor, rows: Tensor, weights: Tensor, labels: Tensor) -> None:
        """The same with weights, in place and without gradients."""
        weighted = rows * weights.unsqueeze(1)
        if cls.is_shared:
            add_symmetric_product(stack[0], weighted, rows)
            return
        for c, part in runs(labels):
            add_symmetric_product(stack[c], weighted[part], rows[part])

    @classmethod
    def shrink(cls, stack: Tensor, intensity: float | Tensor, target: Tensor) -> Tensor:
        """Move covariances towards diagonal ones with the variances `target`."""
        intensity = torch.as_tensor(intensity, dtype=stack.dtype, device=stack.device)
        shrunk = stack * per_group(1 - intensity, stack)
        cls.variances(shrunk).add_(intensity.reshape(-1, 1) * target)
        return shrunk

    @classmethod
    def factorise(cls, stack: Tensor) -> tuple[Tensor, Tensor]:
        """Square roots of the covariances, and which of them are singular."""
        scale, info = torch.linalg.cholesky_ex(stack)
        unexplained = cls.variances(scale).square() / cls.variances(stack)
        return scale, (info != 0) | ~(unexplained > _COLLINEAR).all(1)

    @classmethod
    def checked_scale(cls, covariance: Tensor, dtype: torch.dtype) -> Tensor:
        """Square roots of a user's covariances, or an error that names the class without one."""
        scale = regular_cholesky(covariance, dtype, "class")
        return scale.unsqueeze(0) if cls.is_shared else scale


def regular_cholesky(covariance: Tensor, dtype: torch.dtype, item: str) -> Tensor:
    """In `dtype`. An eigenvalue within the rounding of the covariance as it came counts as 0."""
    # Even in float64, the rows behind it may have been rounded to float32.
    least = max(16 * torch.finfo(working_dtype(covariance)).eps, 1e-13)
    return checked_cholesky("covariance", covariance.to(dtype), item, least)


def per_group(values: Tensor, stack: Tensor) -> Tensor:
    """Shape one value for each group to broadcast against a stack."""
    return values.reshape(-1, *[1] * (stack.ndim - 1))
