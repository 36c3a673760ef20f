"""Centred class moments in float64, which grow by rows or by other moments without error."""

import copy
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ._numerics import diagonal


@dataclass
class Moments:
    """Weighted sums over the rows of each class; d is a row minus its class's mean."""

    covariance_type: str
    weight: Tensor  # (C,)
    rows: Tensor  # (C,), how many have a weight above zero
    activity: Tensor  # (n,), in how many rows a column is not zero
    mean: Tensor  # (C, n)
    scatter: Tensor  # Σ d dᵀ: (C, n, n); summed to (1, n, n) if tied; its diagonals (C, n) if diag
    third: Tensor | None  # Σ dⱼ² dₖ, (C, n, n), which is needed only to move `fourth`
    fourth: Tensor | None  # Σ dⱼ² dₖ², (C, n, n), for Ledoit-Wolf

    @classmethod
    def empty(cls, n: int, n_classes: int, covariance_type: str, higher: bool) -> "Moments":
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device="cpu")

        groups = 1 if covariance_type == "tied" else n_classes
        scatter = zeros(groups, n) if covariance_type == "diag" else zeros(groups, n, n)
        third, fourth = (zeros(groups, n, n) if higher else None for _ in range(2))
        counts = zeros(n_classes), zeros(n_classes), zeros(n)
        return cls(covariance_type, *counts, zeros(n_classes, n), scatter, third, fourth)

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    @property
    def size(self) -> Tensor:
        """How many observations each class stands for.

        A weight counts as that many rows, unless weights average below 1, as normalised ones do.
        """
        return torch.maximum(self.weight, self.rows)

    def add_rows(self, x: Tensor, labels: Tensor, weights: Tensor) -> None:
        """Add rows that are sorted by label. Negative weights take rows out again."""
        counts = labels.bincount(minlength=len(self.weight))
        weight = labels.bincount(weights, minlength=len(self.weight))
        centred, sizes = x.to(torch.float64, copy=True), counts.tolist()
        parts = enumerate(zip(centred.split(sizes), weights.split(sizes), strict=True))
        classes = [(c, d, w) for c, (d, w) in parts if len(d)]

        # Measuring from a row of the class keeps the variance of a constant column exactly zero.
        anchor, offset = torch.zeros_like(self.mean), torch.zeros_like(self.mean)
        for c, d, w in classes:
            self.activity.addmv_(d.sign().abs_().T, w.abs().clamp(min=1).copysign(w))
            anchor[c] = d[0]
            offset[c] = w @ d.sub_(anchor[c])
        self._move_means(weight, anchor + offset / _nonzero(weight).unsqueeze(1))
        self.rows += counts

        for c, d, w in classes:
            d -= self.mean[c] - anchor[c]
            if self.covariance_type == "full":
                weighted = d * w.unsqueeze(1)
                self.scatter[c].addmm_(weighted.T, d)
                if self.third is not None and self.fourth is not None:
                    self.third[c].addmm_(weighted.mul_(d).T, d)
                    self.fourth[c].addmm_(weighted.T, d.square_())
        if self.covariance_type != "full":
            self._add_outer_products(centred, weights, labels)

    def add(self, other: "Moments") -> None:
        self._move_means(other.weight, other.mean)
        for name, total in self.tensors().items():
            if name not in ("weight", "mean"):
                total += getattr(other, name)
        self._add_shift(other, other.mean - self.mean)

    def without(self, x: Tensor, labels: Tensor, weights: Tensor) -> "Moments":
        """The first two moments of the other rows. Every class must keep some of its weight."""
        rest = copy.deepcopy(replace(self, third=None, fourth=None))
        rest.add_rows(x, labels, -weights)
        rest.rows = self.rows * rest.weight / _nonzero(self.weight)
        # A column that varied only in those rows is left with rounding errors.
        varies = diagonal(rest.scatter) > 1e-10 * diagonal(self.scatter)
        if rest.scatter.ndim == 2:
            rest.scatter *= varies
        else:
            rest.scatter.mul_(varies.unsqueeze(1)).mul_(varies.unsqueeze(2))
        return rest

    def reduced_to(self, covariance_type: str) -> "Moments":
        """Full moments hold the tied and the diagonal ones."""
        scatter = self.scatter.sum(0, True) if covariance_type == "tied" else diagonal(self.scatter)
        return replace(
            self, covariance_type=covariance_type, scatter=scatter, third=None, fourth=None
        )

    def _move_means(self, weight: Tensor, mean: Tensor) -> None:
        """Take in this much weight at these means, and centre the sums on the new means."""
        total = self.weight + weight
        new_mean = self.mean + (mean - self.mean) * (weight / _nonzero(total)).unsqueeze(1)
        self._add_shift(self, self.mean - new_mean)
        self.weight, self.mean = total, new_mean

    def _add_shift(self, source: "Moments", shift: Tensor) -> None:
        """Add what the sums of `source` gain when each d becomes d + shift."""
        moved = ((source.weight != 0) & (shift != 0).any(1)).nonzero()[:, 0]
        if self.covariance_type != "full":
            self._add_outer_products(shift[moved], source.weight[moved], moved)
            return
        # Highest order first, since `source` may be `self`.
        for c in moved.tolist():
            delta, weighted = shift[c], shift[c] * source.weight[c]
            if self.third is not None and self.fourth is not None and source.third is not None:
                variance, cross = source.scatter[c].diagonal(), source.scatter[c] * delta[:, None]
                half = (source.third[c] + cross).mul_(2 * delta)
                half.addr_(variance + weighted * delta / 2, delta.square())
                self.fourth[c].add_(half).add_(half.T)
                self.third[c].add_(cross, alpha=2).addr_(variance + weighted * delta, delta)
            self.scatter[c].addr_(weighted, delta)

    def _add_outer_products(self, d: Tensor, weights: Tensor, labels: Tensor) -> None:
        weighted = d * weights.unsqueeze(1)
        if self.covariance_type == "tied":
            self.scatter[0].addmm_(weighted.T, d)
        else:
            self.scatter.index_add_(0, labels, weighted.mul_(d))


def _nonzero(weight: Tensor) -> Tensor:
    return torch.where(weight == 0, 1, weight)
