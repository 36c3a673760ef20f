"""The moments of each class, in float64, to which rows or other moments can be added exactly.

The sums are always centred on the present means, so that data far from zero lose no digits. When
new rows move a mean, the sums are corrected for that shift.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._gaussians.base import Gaussians
from ..._reading.rows import Rows
from ..._support.numerics import add_symmetric_product, runs


@dataclass
class Moments:
    """Weighted sums over the rows of each class, in which d is a row minus its class's mean.

    The `structure` decides how much of the scatter is stored: a matrix for each class, its diagonal
    alone, or one matrix for all the classes together.
    """

    structure: type[Gaussians]
    weight: Tensor  # (C,)
    rows: Tensor  # (C,), how many have a weight above zero
    activity: Tensor  # (n,), in how many rows a column is not zero
    mean: Tensor  # (C, n)
    scatter: Tensor  # Σ d dᵀ, in the structure's `stack_shape`
    third: Tensor | None = None  # Σ dⱼ² dₖ, (C, n, n), which is needed only to move `fourth`
    fourth: Tensor | None = None  # Σ dⱼ² dₖ², (C, n, n), for Ledoit-Wolf

    @classmethod
    def empty(
        cls, structure: type[Gaussians], n: int, n_classes: int, higher: bool = False
    ) -> "Moments":
        """Return the moments of no rows. With `higher`, they include the third and the fourth."""

        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device="cpu")

        shape = structure.stack_shape(n_classes, n)
        return cls(
            structure,
            weight=zeros(n_classes),
            rows=zeros(n_classes),
            activity=zeros(n),
            mean=zeros(n_classes, n),
            scatter=zeros(*shape),
            third=zeros(*shape) if higher else None,
            fourth=zeros(*shape) if higher else None,
        )

    def tensors(self) -> dict[str, Tensor]:
        """Return the fields that hold tensors, by name. The tensors are not copied."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    @property
    def size(self) -> Tensor:
        """How many observations each class stands for."""
        return n_observations(self.weight, self.rows)

    def add_rows(self, rows: Rows) -> None:
        """Add the rows, in place. Negative weights and copies take rows out again."""
        for block in rows.blocks():
            self._add_block(block)

    def add(self, other: "Moments", labels: Tensor) -> None:
        """Add other moments of the same structure, in place.

        `labels` has the label here of each of the other's classes. Equal labels join them.
        """
        # For the means, each of the other's classes acts as one row with all of its weight.
        means = Rows.single(other.mean, labels, other.weight)
        for block in means.blocks():
            self._move_means(block)
        for name, total in self.tensors().items():
            if name in self._pooled():
                total += getattr(other, name)
            elif name not in ("weight", "mean"):
                total.index_add_(0, labels, getattr(other, name))
        # The other's sums were centred on its own means, and not on the joint ones.
        self._add_shift(other, other.mean - self.mean[labels], labels)

    def copy_as(self, structure: type[Gaussians], higher: bool = False) -> "Moments":
        """Return a copy for a structure that can be made from this one.

        It keeps any third and fourth moments only with `higher`, and if the scatter stays as it is.
        """
        source = self if higher else replace(self, third=None, fourth=None)
        if not self.structure.can_be_made_from(structure):
            scatter = structure.from_matrices(structure.group_totals(self.scatter))
            source = replace(source, scatter=scatter, third=None, fourth=None)
        return Moments(structure, **{name: t.clone() for name, t in source.tensors().items()})

    def of_classes(self, classes: Tensor) -> "Moments":
        """Return the moments of these classes alone, in this order.

        A sum that is pooled over the classes cannot be taken apart, and shrinks to their expected
        share of it.
        """
        if classes.tolist() == list(range(len(self.weight))):
            return self
        pooled = self._pooled()
        structure = self.structure
        parts = {name: t if name in pooled else t[classes] for name, t in self.tensors().items()}
        is_active = (self.mean != 0) | (structure.variances(self.scatter) > 0)
        parts["activity"] = self.activity * _share(self.size.unsqueeze(1) * is_active, classes)
        if structure.is_shared:
            freedom = self.weight * (1 - 1 / self.size.clamp(min=1))
            parts["scatter"] = self.scatter * _share(freedom, classes)
        return Moments(structure, **parts)

    def _pooled(self) -> set[str]:
        """Return the names of the sums that are pooled over the classes."""
        return {"activity", "scatter"} if self.structure.is_shared else {"activity"}

    def _add_block(self, block: Rows) -> None:
        """Add rows that are sorted by label. Their features may be overwritten."""
        x = block.x.double()
        labels = block.labels
        weights = block.weights
        # A row counts as it does in `size`, and negatively if it is being taken out.
        counts = n_observations(weights.abs(), block.copies.abs()) * weights.sign()
        is_nonzero = torch.ne(x, 0, out=torch.empty_like(x))  # The product needs it as floats.
        self.activity.addmv_(is_nonzero.T, counts)
        self._move_means(block._replace(x=x))
        self.rows += block.totals(block.copies, len(self.weight))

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
        x = block.x
        labels = block.labels
        weights = block.weights
        # Measuring from a row of the class keeps the variance of a constant column exactly zero.
        classes = torch.arange(len(self.weight), device="cpu")
        anchor = x[torch.searchsorted(labels, classes).clamp(max=len(x) - 1)]
        offsets = (x - anchor.index_select(0, labels)).mul_(weights.unsqueeze(1))
        offset = torch.zeros_like(anchor).index_add_(0, labels, offsets)
        weight = block.totals(weights, len(classes))
        block_mean = anchor + offset / _nonzero(weight).unsqueeze(1)
        total = self.weight + weight
        new_mean = self.mean + (block_mean - self.mean) * (weight / _nonzero(total)).unsqueeze(1)
        self._add_shift(self, self.mean - new_mean, classes)
        self.weight = total
        self.mean = new_mean

    def _add_shift(self, source: "Moments", shift: Tensor, labels: Tensor) -> None:
        """Add, at these labels, what the sums of `source` gain when each d becomes d + shift."""
        moved = ((source.weight != 0) & (shift != 0).any(1)).nonzero()[:, 0]
        if len(moved) == 0:
            return
        # Each order's gain depends on the lower orders. The highest goes first, since `source` may
        # be `self`. The formulas come from multiplying out the sums, in which Σ d is 0.
        if self.third is not None and self.fourth is not None:
            assert source.third is not None
            for c, label in zip(moved.tolist(), labels[moved].tolist(), strict=True):
                delta = shift[c]
                weighted = delta * source.weight[c]
                squares = source.scatter[c].diagonal()
                cross = source.scatter[c] * delta[:, None]
                # The fourth moment's gain is symmetric, and is this matrix plus its transpose.
                half = (source.third[c] + cross).mul_(2 * delta)
                half.addr_(squares + weighted * delta / 2, delta.square())
                self.fourth[label].add_(half).add_(half.T)
                self.third[label].add_(cross, alpha=2).addr_(squares + weighted * delta, delta)
        self.structure.add_scatter(self.scatter, shift[moved], source.weight[moved], labels[moved])


def n_observations(weight: Tensor, n_rows: Tensor) -> Tensor:
    """Return how many observations `n_rows` rows of this total weight stand for.

    A weight counts as that many rows, unless weights average below 1, as normalised ones do.
    """
    return torch.maximum(weight, n_rows)


def _share(amounts: Tensor, classes: Tensor) -> Tensor:
    """Return these classes' share of the amounts (C, ...), which is exactly 1 if they have all."""
    own = amounts[classes].sum(0)
    others = amounts.index_fill(0, classes, 0).sum(0)
    return own / _nonzero(own + others)


def _nonzero(weight: Tensor) -> Tensor:
    """Return the weights with 1 in place of 0, so that they can be divided by."""
    return torch.where(weight == 0, 1, weight)
