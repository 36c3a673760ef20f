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
    """Gaussians that share one covariance, so that each row is whitened only once.

    `Gaussians` documents the methods.
    """

    name = "tied"
    is_shared = True

    matrix: Whitener  # the inverse (n, n) of the covariance's Cholesky factor
    means: Tensor  # the means (C, n), centred and whitened

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        assert parameters.coupling is not None
        log_scale = parameters.log_scale
        whitener = Factored.of(
            parameters.coupling.squeeze(0), log_scale, parameters.parameter_scale, count=4
        )
        return cls._with_white_means(parameters.loc, 2 * log_scale.sum(-1), whitener)

    @classmethod
    def from_scale(cls, loc: Tensor, scale: Tensor) -> Self:
        return cls.from_whitener(loc, invert_lower(scale.squeeze(0)))

    @classmethod
    def from_whitener(cls, loc: Tensor, whitener: Tensor) -> Self:
        """Return the Gaussians whose covariance's Cholesky factor has this inverse (n, n)."""
        log_det = -2 * whitener.diagonal().log().sum(0, keepdim=True)
        return cls._with_white_means(loc, log_det, whitener)

    @classmethod
    def _with_white_means(cls, loc: Tensor, log_det: Tensor, whitener: Whitener) -> Self:
        """Return the Gaussians, with the constants that follow from their means."""
        center = center_of(loc)
        means = _whiten(whitener, loc - center)
        mean_norms = (means * means).sum(1, keepdim=True)
        return cls(loc, log_det, center, mean_norms, whitener, means)

    def parameters(self) -> Parameters:
        return triangular.parameters_of_whitener(self.loc, multiplied_out(self.matrix)[None])

    def scale_tril(self) -> Tensor:
        return invert_lower(multiplied_out(self.matrix)).unsqueeze(0)

    def whiten_sets(self, sets: Sets, groups: list[slice]) -> Iterator[Tensor]:
        """Yield the sets' whitened `differences` (b, c, k + 1, n), for each slice of c classes.

        Each set is whitened once for all classes. Only where its anchor cancels with a class's mean
        is their difference whitened on its own.
        """
        spread = _whiten(self.matrix, sets.spread)
        shift = _whiten(self.matrix, sets.shift)
        anchors = sets.anchor[:, 0]
        white_anchors = self._white_columns(anchors)
        expansion = self._expand_shared(white_anchors)
        for group in groups:
            loc = self.loc[group]
            pairs = cancelling_pairs(expansion.distances[group], expansion.terms[group], anchors)
            if pairs is None:
                gaps = _whiten(self.matrix, sets.anchor - loc)
            else:
                classes, rows = pairs.unbind(1)
                exact = _whiten(self.matrix, anchors[rows] - loc[classes])
                gaps = white_anchors.T.unsqueeze(1) - self.means[group]
                gaps = gaps.index_put((rows, classes), exact)
            yield sets.joined(spread, gaps + shift)

    def solve_pooled(self, rows: Tensor, shares: Tensor) -> Tensor:
        return _whiten(self.matrix, rows) @ multiplied_out(self.matrix)

    def for_serving(self) -> Self:
        return replace(super().for_serving(), matrix=multiplied_out(self.matrix))

    def _white_columns(self, x: Tensor) -> Tensor:
        """Return the rows (b, n) centred and whitened, as columns (n, b)."""
        centred = x - self.center
        if isinstance(self.matrix, Tensor):
            return product(self.matrix, centred.T, x.shape[1])
        return self.matrix.whiten(centred).T

    def _expand(self, x: Tensor) -> Expansion:
        return self._expand_shared(self._white_columns(x))

    def _expand_shared(self, white: Tensor) -> Expansion:
        """Return the distances under the shared covariance, for the result of `_white_columns`."""

        def remeasure(classes: Tensor) -> Tensor:
            return (white.T - self.means[classes]).square().sum(-1)

        norms = self.mean_norms + torch.linalg.vecdot(white, white, dim=0)
        distances = torch.addmm(norms, self.means, white, alpha=-2)
        return Expansion(distances, norms, remeasure, self.log_det)

    def _whiten_pairs(self, differences: Tensor, classes: Tensor) -> Tensor:
        return _whiten(self.matrix, differences)


def _whiten(whitener: Whitener, rows: Tensor) -> Tensor:
    """Apply one whitening map, in either of its forms, to rows (..., n)."""
    if isinstance(whitener, Tensor):
        return rows @ whitener.T
    return whitener.whiten(rows.flatten(0, -2)).view(rows.shape)
