"""One covariance matrix for all classes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._support.decompositions import invert_lower
from .._support.numerics import product
from . import triangular
from .base import Parameters
from .expanded import ExpandedGaussians, Expansion, cancelling_pairs, center_of
from .factored import Factored, Whitener, multiplied_out
from .sets import Sets


@dataclass(frozen=True)
class Tied(ExpandedGaussians):
    name = "tied"
    is_shared = True

    matrix: Whitener  # (n, n), lower triangular
    means: Tensor  # (C, n), centred and whitened

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        loc, log_scale, coupling, _, scale = parameters
        assert coupling is not None
        whitener = Factored.of(coupling.squeeze(0), log_scale, scale, count=4)
        return cls._of(loc, 2 * log_scale.sum(-1), whitener)

    @classmethod
    def from_scale(cls, loc: Tensor, scale: Tensor) -> Self:
        return cls.from_whitener(loc, invert_lower(scale.squeeze(0)))

    @classmethod
    def from_whitener(cls, loc: Tensor, whitener: Tensor) -> Self:
        """From the inverse (n, n) of the covariance's Cholesky factor."""
        return cls._of(loc, -2 * whitener.diagonal().log().sum(0, keepdim=True), whitener)

    @classmethod
    def _of(cls, loc: Tensor, log_det: Tensor, whitener: Whitener) -> Self:
        center = center_of(loc)
        means = _whiten(whitener, loc - center)
        return cls(loc, log_det, center, (means * means).sum(1, keepdim=True), whitener, means)

    def parameters(self) -> Parameters:
        return triangular.parameters_of_whitener(self.loc, multiplied_out(self.matrix)[None])

    def scale_tril(self) -> Tensor:
        return invert_lower(multiplied_out(self.matrix)).unsqueeze(0)

    def whiten_sets(self, sets: Sets, groups: list[slice]) -> Iterator[Tensor]:
        """The spreads are whitened once for all classes, and so are the anchors, bar a few."""
        spread, shift = _whiten(self.matrix, sets.spread), _whiten(self.matrix, sets.shift)
        anchors = sets.anchor[:, 0]
        q, terms, *_ = self._expand_shared(white := self._white_columns(anchors))
        for group in groups:
            loc = self.loc[group]
            if (pairs := cancelling_pairs(q[group], terms[group], anchors)) is None:
                gaps = _whiten(self.matrix, sets.anchor - loc)
            else:
                classes, rows = pairs.unbind(1)
                exact = _whiten(self.matrix, anchors[rows] - loc[classes])
                gaps = (white.T.unsqueeze(1) - self.means[group]).index_put((rows, classes), exact)
            yield sets.joined(spread, gaps + shift)

    def solve_pooled(self, rows: Tensor, shares: Tensor) -> Tensor:
        return _whiten(self.matrix, rows) @ multiplied_out(self.matrix)

    def for_serving(self) -> Self:
        return replace(super().for_serving(), matrix=multiplied_out(self.matrix))

    def _white_columns(self, x: Tensor) -> Tensor:
        """The rows (b, n), centred and whitened, as (n, b)."""
        if isinstance(self.matrix, Tensor):
            return product(self.matrix, (x - self.center).T, x.shape[1])
        return self.matrix.whiten(x - self.center).T

    def _expand(self, x: Tensor) -> Expansion:
        return self._expand_shared(self._white_columns(x))

    def _expand_shared(self, white: Tensor) -> Expansion:
        def remeasure(classes: Tensor) -> Tensor:
            return (white.T - self.means[classes]).square().sum(-1)

        norms = self.mean_norms + torch.linalg.vecdot(white, white, dim=0)
        q = torch.addmm(norms, self.means, white, alpha=-2)
        return Expansion(q, norms, remeasure, self.log_det)

    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        return _whiten(self.matrix, differences)


def _whiten(whitener: Whitener, rows: Tensor) -> Tensor:
    if isinstance(whitener, Tensor):
        return rows @ whitener.T
    return whitener.whiten(rows.flatten(0, -2)).view(rows.shape)
