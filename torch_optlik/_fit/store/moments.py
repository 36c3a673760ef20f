"""Centred class moments in float64, which grow by rows or by other moments without error."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._gaussians.base import Gaussians
from ..._reading.rows import Rows
from ..._support.numerics import add_symmetric_product, runs


@dataclass
class Moments:
    """Weighted sums over the rows of each class; d is a row minus its class's mean."""

    structure: type[Gaussians]
    weight: Tensor  # (C,)
    rows: Tensor  # (C,), how many have a weight above zero
    activity: Tensor  # (n,), in how many rows a column is not zero
    mean: Tensor  # (C, n)
    scatter: Tensor  # Σ d dᵀ, in the structure's stack
    third: Tensor | None = None  # Σ dⱼ² dₖ, (C, n, n), which is needed only to move `fourth`
    fourth: Tensor | None = None  # Σ dⱼ² dₖ², (C, n, n), for Ledoit-Wolf

    @classmethod
    def empty(
        cls, structure: type[Gaussians], n: int, n_classes: int, higher: bool = False
    ) -> "Moments":
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device="cpu")

        stacks = [zeros(*structure.stack_shape(n_classes, n)) for _ in range(3 if higher else 1)]
        counts = zeros(n_classes), zeros(n_classes), zeros(n)
        return cls(structure, *counts, zeros(n_classes, n), *stacks)

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    @property
    def size(self) -> Tensor:
        """How many observations each class stands for.

        A weight counts as that many rows, unless weights average below 1, as normalised ones do.
        """
        return torch.maximum(self.weight, self.rows)

    def add_rows(self, rows: Rows) -> None:
        """Negative weights and copies take rows out again."""
        for block in rows.blocks():
            self._add_block(block)

    def add(self, other: "Moments", labels: Tensor) -> None:
        """`labels` has the label here of each of the other's classes. Equal labels join them."""
        means = Rows.single(other.mean, labels, other.weight)
        for block in means.blocks():
            self._move_means(block)
        for name, total in self.tensors().items():
            if name in self._pooled():
                total += getattr(other, name)
            elif name not in ("weight", "mean"):
                total.index_add_(0, labels, getattr(other, name))
        self._add_shift(other, other.mean - self.mean[labels], labels)

    def copy_as(self, structure: type[Gaussians], higher: bool = False) -> "Moments":
        """For a structure that can be made from this one."""
        source = self if higher else replace(self, third=None, fourth=None)
        if not self.structure.can_be_made_from(structure):
            scatter = structure.from_matrices(structure.group_totals(self.scatter))
            source = replace(source, scatter=scatter, third=None, fourth=None)
        return Moments(structure, **{name: t.clone() for name, t in source.tensors().items()})

    def of_classes(self, classes: Tensor) -> "Moments":
        """Of these classes, in this order. A pooled sum shrinks to their expected part of it."""
        if classes.tolist() == list(range(len(self.weight))):
            return self
        pooled, structure = self._pooled(), self.structure
        parts = {name: t if name in pooled else t[classes] for name, t in self.tensors().items()}
        is_active = (self.mean != 0) | (structure.variances(self.scatter) > 0)
        parts["activity"] = self.activity * _share(self.size.unsqueeze(1) * is_active, classes)
        if structure.is_shared:
            freedom = self.weight * (1 - 1 / self.size.clamp(min=1))
            parts["scatter"] = self.scatter * _share(freedom, classes)
        return Moments(structure, **parts)

    def _pooled(self) -> set[str]:
        """The sums that have no part for each class."""
        return {"activity", "scatter"} if self.structure.is_shared else {"activity"}

    def _add_block(self, block: Rows) -> None:
        x, labels, weights, copies, _ = block
        x, n_classes = x.double(), len(self.weight)
        counts = weights.abs().maximum(copies.abs()) * weights.sign()
        self.activity.addmv_(torch.ne(x, 0, out=torch.empty_like(x)).T, counts)
        self._move_means(block._replace(x=x))
        self.rows += block.totals(copies, n_classes)

        d = x.sub_(self.mean.index_select(0, labels))
        self.structure.add_scatter(self.scatter, d, weights, labels)
        if self.third is not None and self.fourth is not None:
            for c, part in runs(labels):
                squares = d[part].square()
                weighted = squares * weights[part].unsqueeze(1)
                self.third[c].addmm_(weighted.T, d[part])
                add_symmetric_product(self.fourth[c], weighted, squares)

    def _move_means(self, block: Rows) -> None:
        """Take in the weight of these sorted rows, and centre the sums on the new means."""
        x, labels, weights, *_ = block
        # Measuring from a row of the class keeps the variance of a constant column exactly zero.
        classes = torch.arange(len(self.weight), device="cpu")
        anchor = x[torch.searchsorted(labels, classes).clamp(max=len(x) - 1)]
        offsets = (x - anchor.index_select(0, labels)).mul_(weights.unsqueeze(1))
        offset = torch.zeros_like(anchor).index_add_(0, labels, offsets)
        weight = block.totals(weights, len(classes))
        mean, total = anchor + offset / _nonzero(weight).unsqueeze(1), self.weight + weight
        new_mean = self.mean + (mean - self.mean) * (weight / _nonzero(total)).unsqueeze(1)
        self._add_shift(self, self.mean - new_mean, classes)
        self.weight, self.mean = total, new_mean

    def _add_shift(self, source: "Moments", shift: Tensor, labels: Tensor) -> None:
        """Add, at these labels, what the sums of `source` gain when each d becomes d + shift."""
        moved = ((source.weight != 0) & (shift != 0).any(1)).nonzero()[:, 0]
        if len(moved) == 0:
            return
        # Highest order first, since `source` may be `self`.
        if self.third is not None and self.fourth is not None:
            assert source.third is not None
            for c, label in zip(moved.tolist(), labels[moved].tolist(), strict=True):
                delta, weighted = shift[c], shift[c] * source.weight[c]
                variance, cross = source.scatter[c].diagonal(), source.scatter[c] * delta[:, None]
                half = (source.third[c] + cross).mul_(2 * delta)
                half.addr_(variance + weighted * delta / 2, delta.square())
                self.fourth[label].add_(half).add_(half.T)
                self.third[label].add_(cross, alpha=2).addr_(variance + weighted * delta, delta)
        self.structure.add_scatter(self.scatter, shift[moved], source.weight[moved], labels[moved])


def _share(amounts: Tensor, classes: Tensor) -> Tensor:
    """These classes' share of the amounts (C, ...); exactly 1 if the others have none."""
    own, others = amounts[classes].sum(0), amounts.index_fill(0, classes, 0).sum(0)
    return own / _nonzero(own + others)


def _nonzero(weight: Tensor) -> Tensor:
    return torch.where(weight == 0, 1, weight)
