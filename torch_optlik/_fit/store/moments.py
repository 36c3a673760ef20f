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

    def add(self, other: "Moments") -> None:
        self._move_means(other.weight, other.mean)
        for name, total in self.tensors().items():
            if name not in ("weight", "mean"):
                total += getattr(other, name)
        self._add_shift(other, other.mean - self.mean)

    def copy_as(self, structure: type[Gaussians], higher: bool = False) -> "Moments":
        """For a structure that can be made from this one."""
        source = self if higher else replace(self, third=None, fourth=None)
        if not self.structure.can_be_made_from(structure):
            scatter = structure.from_matrices(structure.group_totals(self.scatter))
            source = replace(source, scatter=scatter, third=None, fourth=None)
        return Moments(structure, **{name: t.clone() for name, t in source.tensors().items()})

    def with_classes(self, n_classes: int) -> "Moments":
        """With room for more labels."""
        wider = Moments.empty(
            self.structure, self.mean.shape[1], n_classes, self.fourth is not None
        )
        for name, old in self.tensors().items():
            getattr(wider, name)[: len(old)] = old
        return wider

    def of_classes(self, present: Tensor) -> "Moments":
        """Without the classes that are not `present`, which have no rows."""
        if present.all():
            return self
        whole = {"activity", "scatter"} if self.structure.is_shared else {"activity"}
        parts = {name: t if name in whole else t[present] for name, t in self.tensors().items()}
        return Moments(self.structure, **parts)

    def _add_block(self, block: Rows) -> None:
        x, labels, weights, copies, _ = block
        x, n_classes = x.double(), len(self.weight)
        counts = weights.abs().maximum(copies.abs()) * weights.sign()
        self.activity.addmv_(torch.ne(x, 0, out=torch.empty_like(x)).T, counts)
        # Measuring from a row of the class keeps the variance of a constant column exactly zero.
        classes = torch.arange(n_classes, device="cpu")
        anchor = x[torch.searchsorted(labels, classes).clamp(max=len(x) - 1)]
        offsets = (x - anchor.index_select(0, labels)).mul_(weights.unsqueeze(1))
        offset = torch.zeros_like(anchor).index_add_(0, labels, offsets)
        weight = block.totals(weights, n_classes)
        self._move_means(weight, anchor + offset / _nonzero(weight).unsqueeze(1))
        self.rows += block.totals(copies, n_classes)

        d = x.sub_(self.mean.index_select(0, labels))
        self.structure.add_scatter(self.scatter, d, weights, labels)
        if self.third is not None and self.fourth is not None:
            for c, part in runs(labels):
                squares = d[part].square()
                weighted = squares * weights[part].unsqueeze(1)
                self.third[c].addmm_(weighted.T, d[part])
                add_symmetric_product(self.fourth[c], weighted, squares)

    def _move_means(self, weight: Tensor, mean: Tensor) -> None:
        """Take in this much weight at these means, and centre the sums on the new means."""
        total = self.weight + weight
        new_mean = self.mean + (mean - self.mean) * (weight / _nonzero(total)).unsqueeze(1)
        self._add_shift(self, self.mean - new_mean)
        self.weight, self.mean = total, new_mean

    def _add_shift(self, source: "Moments", shift: Tensor) -> None:
        """Add what the sums of `source` gain when each d becomes d + shift."""
        moved = ((source.weight != 0) & (shift != 0).any(1)).nonzero()[:, 0]
        if len(moved) == 0:
            return
        # Highest order first, since `source` may be `self`.
        if self.third is not None and self.fourth is not None:
            assert source.third is not None
            for c in moved.tolist():
                delta, weighted = shift[c], shift[c] * source.weight[c]
                variance, cross = source.scatter[c].diagonal(), source.scatter[c] * delta[:, None]
                half = (source.third[c] + cross).mul_(2 * delta)
                half.addr_(variance + weighted * delta / 2, delta.square())
                self.fourth[c].add_(half).add_(half.T)
                self.third[c].add_(cross, alpha=2).addr_(variance + weighted * delta, delta)
        self.structure.add_scatter(self.scatter, shift[moved], source.weight[moved], moved)


def _nonzero(weight: Tensor) -> Tensor:
    return torch.where(weight == 0, 1, weight)
