"""Centred class moments in float64, which grow by rows or by other moments without error."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussians import STRUCTURES
from .._gaussians.base import Gaussians
from .._support.numerics import add_symmetric_product

_MOST_HELD_BYTES = 2**26
_PIECE_BYTES = 2**10  # its tensor objects, which matter when classes are many


class _Piece(NamedTuple):
    """Some rows of one class."""

    label: int
    rows: Tensor
    weights: Tensor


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
    # Those two take most of the time, so they may stay zero while the rows are few enough to hold.
    held: list[list[_Piece]] | None = None  # for each class
    held_bytes: int = 0

    @classmethod
    def empty(cls, n: int, n_classes: int, covariance_type: str, higher: bool) -> "Moments":
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device="cpu")

        shape = STRUCTURES[covariance_type].stack_shape(n_classes, n)
        scatter = zeros(*shape)
        third, fourth = (zeros(*shape) if higher else None for _ in range(2))
        counts = zeros(n_classes), zeros(n_classes), zeros(n)
        return cls(covariance_type, *counts, zeros(n_classes, n), scatter, third, fourth)

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    @property
    def structure(self) -> type[Gaussians]:
        return STRUCTURES[self.covariance_type]

    @property
    def size(self) -> Tensor:
        """How many observations each class stands for.

        A weight counts as that many rows, unless weights average below 1, as normalised ones do.
        """
        return torch.maximum(self.weight, self.rows)

    def add_rows(self, x: Tensor, labels: Tensor, weights: Tensor) -> None:
        """Add rows that are sorted by label. Negative weights take rows out again.

        `x` and `weights` may be held, so the caller must not change them later.
        """
        counts = labels.bincount(minlength=len(self.weight))
        weight, sizes = labels.bincount(weights, minlength=len(self.weight)), counts.tolist()
        parts = enumerate(zip(x.split(sizes), weights.split(sizes), strict=True))
        pieces = [_Piece(c, rows, w) for c, (rows, w) in parts if len(rows)]
        self._hold(pieces)

        # Measuring from a row of the class keeps the variance of a constant column exactly zero.
        anchor, offset = torch.zeros_like(self.mean), torch.zeros_like(self.mean)
        for c, rows, w in pieces:
            d = rows.to(torch.float64, copy=True)
            self.activity.addmv_(d.sign().abs_().T, w.abs().clamp(min=1).copysign(w))
            anchor[c] = d[0]
            offset[c] = w @ d.sub_(anchor[c])
        self._move_means(weight, anchor + offset / _nonzero(weight).unsqueeze(1))
        self.rows += counts

        self.structure.add_scatter(self.scatter, x - self.mean[labels], weights, labels)
        if self.fourth is not None and self.held is None:
            for piece in self._centred(pieces):
                self._add_higher(*piece)

    def sum_of_fourth_powers(self, c: int, precision: Tensor) -> Tensor:
        """Σ ‖z‖⁴ over class c, where zⱼ² = dⱼ² precisionⱼ."""
        if self.held is None:
            assert self.fourth is not None
            return precision @ self.fourth[c] @ precision
        pieces = self._centred(self.held[c])
        return torch.stack([w @ (d.square_() @ precision).square() for _, d, w in pieces]).sum()

    def add(self, other: "Moments") -> None:
        self._move_means(other.weight, other.mean)
        for name, total in self.tensors().items():
            if name not in ("weight", "mean"):
                total += getattr(other, name)
        self._add_shift(other, other.mean - self.mean)

    def without(self, x: Tensor, labels: Tensor, weights: Tensor) -> "Moments":
        """The first two moments of the other rows. Every class must keep some of its weight."""
        rest = copy.deepcopy(replace(self, third=None, fourth=None, held=None))
        rest.add_rows(x, labels, -weights)
        rest.rows = self.rows * rest.weight / _nonzero(self.weight)
        # A column that varied only in those rows is left with rounding errors.
        variances = self.structure.variances
        varies = (variances(rest.scatter) > 1e-10 * variances(self.scatter)).double()
        rest.scatter *= self.structure.from_matrices(varies.unsqueeze(1) * varies.unsqueeze(2))
        return rest

    def reduced_to(self, covariance_type: str) -> "Moments":
        """Full moments hold the tied and the diagonal ones."""
        structure = STRUCTURES[covariance_type]
        scatter = structure.from_matrices(structure.group_totals(self.scatter))
        return replace(
            self, covariance_type=covariance_type, scatter=scatter, third=None, fourth=None
        )

    def _hold(self, pieces: list[_Piece]) -> None:
        """Hold these rows too if there is room. If not, trade all held rows for their sums."""
        if self.held is None:
            return
        self.held_bytes += sum(rows.nbytes + w.nbytes + _PIECE_BYTES for _, rows, w in pieces)
        if self.held_bytes <= _MOST_HELD_BYTES:
            for piece in pieces:
                self.held[piece.label].append(piece)
            return
        held, self.held = self.held, None
        for piece in self._centred(chain.from_iterable(held)):
            self._add_higher(*piece)

    def _centred(self, pieces: Iterable[_Piece]) -> Iterator[_Piece]:
        """One piece at a time, so that it is still in cache when it is used."""
        for c, rows, weights in pieces:
            yield _Piece(c, rows.to(torch.float64, copy=True).sub_(self.mean[c]), weights)

    def _add_higher(self, c: int, d: Tensor, weights: Tensor) -> None:
        if self.third is not None and self.fourth is not None and self.held is None:
            weighted = _weighted(squares := d.square(), weights)
            self.third[c].addmm_(weighted.T, d)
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
        # Highest order first, since `source` may be `self`.
        if self.third is not None and self.fourth is not None and self.held is None:
            assert source.third is not None
            for c in moved.tolist():
                delta, weighted = shift[c], shift[c] * source.weight[c]
                variance, cross = source.scatter[c].diagonal(), source.scatter[c] * delta[:, None]
                half = (source.third[c] + cross).mul_(2 * delta)
                half.addr_(variance + weighted * delta / 2, delta.square())
                self.fourth[c].add_(half).add_(half.T)
                self.third[c].add_(cross, alpha=2).addr_(variance + weighted * delta, delta)
        self.structure.add_scatter(self.scatter, shift[moved], source.weight[moved], moved)


def _weighted(rows: Tensor, weights: Tensor) -> Tensor:
    return rows if (weights == 1).all() else rows * weights.unsqueeze(1)


def _nonzero(weight: Tensor) -> Tensor:
    return torch.where(weight == 0, 1, weight)
