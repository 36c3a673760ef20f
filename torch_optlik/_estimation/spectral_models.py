"""Gaussians on top of a `Spectrum`: its shrunk covariance B, and a share of each class's own.

Whitened by B, a class's sample covariance has eigenvalues λ. With the share o, a full covariance
gets the variances (1 - o) + o λ, and a low-rank one 1 + o max(λ - 1, 0) on its leading axes. So one
decomposition of each class, in the span of its rows, serves every share.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._gaussians import Full, LowRank, Tied
from .._gaussians.base import Gaussians
from .._store.training import Training
from .._support.numerics import runs
from .covariances import trust_in_classes
from .spectrum import Spectrum, principal_axes

_CHUNK_ELEMENTS = 2**21


class ClassAxes(NamedTuple):
    values: Tensor  # (C, r), the λ; padded with zeros, as are the axes
    axes: Tensor  # (C, r, k), in the whitened basis

    @classmethod
    def of(cls, training: Training, spectrum: Spectrum, shrinkage: float, rank: int) -> "ClassAxes":
        rows, k = training.rows, len(spectrum.values)
        size = torch.maximum(training.kept_weight, rows.totals(rows.copies, training.n_classes))
        divisor = (training.kept_weight * (size - 1).clamp(min=0.5) / size).sqrt()
        # Whitened rows are well conditioned, so large data can have the speed of float32.
        dtype = torch.float32 if rows.x.numel() > 2**18 else torch.float64
        whitener = (spectrum.basis * spectrum.variances(shrinkage)[:k].rsqrt()).to(dtype)
        counts = rows.totals((rows.weights > 0).long(), training.n_classes)
        rank = min(rank, k, int(counts.max()))
        values, axes = (whitener.new_zeros(len(size), rank, *more) for more in ((), (k,)))
        for c, part in runs(rows.labels):
            if counts[c] > 1 and rank:
                scaled = training.residuals(part, spectrum.loc).mul_(spectrum.scale / divisor[c])
                found, along = principal_axes(scaled.to(dtype) @ whitener, rank)
                values[c, : len(found)], axes[c, : len(found)] = found, along
        return cls(values.double(), axes)

    def leading(self, rank: int) -> "ClassAxes":
        return ClassAxes(self.values[:, :rank], self.axes[:, :rank])


@dataclass
class TiedModel:
    spectrum: Spectrum
    shrinkage: float

    @property
    def loc(self) -> Tensor:
        return self.spectrum.loc

    def embed(self, x: Tensor) -> Tensor:
        return self.whiten(self.spectrum.coordinates(x))

    def whiten(self, coordinates: Tensor) -> Tensor:
        return coordinates * self.spectrum.variances(self.shrinkage).rsqrt()

    def distances(self, embedded: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
        return squared_distances(self.embed(loc), embedded), loc.new_zeros(len(loc))

    def solve(self, rows: Tensor) -> Tensor:
        return self.spectrum.solve(rows, self.shrinkage)

    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        yield self._shared(loc)

    def _shared(self, loc: Tensor) -> Tied:
        covariance = self.spectrum.covariance(self.shrinkage)
        return Tied.from_scale(loc, torch.linalg.cholesky(covariance)[None])


@dataclass
class _OwnModel(TiedModel):
    training: Training
    share: float
    own: Callable[[], ClassAxes]  # on demand, since a share of 0 does without

    def distances(self, embedded: Tensor, loc: Tensor) -> tuple[Tensor, Tensor]:
        if self.share == 0:
            return super().distances(embedded, loc)
        return self.distances_at(embedded, loc, [self.share])[0]

    def distances_at(
        self, embedded: Tensor, loc: Tensor, shares: Sequence[float]
    ) -> list[tuple[Tensor, Tensor]]:
        """For several shares, from one projection."""
        (values, axes), means = self.own(), self.embed(loc)
        variances = zip(*(self._variances(values, share) for share in shares), strict=True)
        along, rest = (torch.stack(parts, 1) for parts in variances)  # (C, shares, r or 1)
        q = squared_distances(means, embedded).unsqueeze(1) / rest
        gains = (1 / rest - 1 / along).to(axes)
        rows, means = (t[:, : axes.shape[2]].to(axes) for t in (embedded, means))
        count = max(_CHUNK_ELEMENTS // max(axes.shape[1] * len(rows), 1), 1)
        for start in range(0, len(axes), count):
            c = slice(start, start + count)
            projections = (axes[c] @ rows.T).sub_(axes[c] @ means[c].unsqueeze(2))
            q[c] -= gains[c] @ projections.square_()
        used = self.spectrum.scale.count_nonzero()
        log_det = (along / rest).log().sum(2) + used * rest[..., 0].log()
        return list(zip(q.clamp_(min=0).unbind(1), log_det.unbind(1), strict=True))

    def _variances(self, values: Tensor, share: float) -> tuple[Tensor, Tensor]:
        """Along each class's axes (C, r), and across them (C, 1)."""
        raise NotImplementedError


@dataclass
class LowRankModel(_OwnModel):
    rank: int

    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        shared, spectrum = self._shared(loc), self.spectrum
        directions = loc.new_zeros(len(loc), self.rank, loc.shape[1])
        if self.share > 0:
            values, axes = self.own()
            lengths = (self._variances(values, self.share)[0] - 1).sqrt()
            # From the spectrum's whitened basis, through the data's units, to the head's basis
            deviations = spectrum.variances(self.shrinkage)[: axes.shape[2]].sqrt()
            units = torch.where(spectrum.scale > 0, 1 / spectrum.scale, 0).unsqueeze(1)
            change = shared.matrix @ (spectrum.basis * units * deviations)
            directions[:, : axes.shape[1]] = (axes * lengths.unsqueeze(2)) @ change.T
        yield LowRank.from_shared(shared, directions)

    def _variances(self, values: Tensor, share: float) -> tuple[Tensor, Tensor]:
        return 1 + share * (values - 1).clamp(min=0), values.new_ones(len(values), 1)


@dataclass
class FullModel(_OwnModel):
    def gaussians(self, loc: Tensor) -> Iterator[Gaussians]:
        shared = self.spectrum.covariance(self.shrinkage)
        if self.share == 0:
            pooled = Full.from_scale(loc[:1], torch.linalg.cholesky(shared)[None])
            yield from (replace(pooled, loc=mean) for mean in loc.split(1))
            return
        moments, used = self.training.moments(Full), self.spectrum.scale > 0
        divisor = moments.weight * (moments.size - 1).clamp(min=0.5) / moments.size
        for c, share in enumerate(self._class_shares(self.share).tolist()):
            own = moments.scatter[c].mul_(used.outer(used) / divisor[c].nan_to_num(1.0))
            scale = torch.linalg.cholesky(shared.lerp(own, share))
            yield Full.from_scale(loc[c : c + 1], scale[None])

    def _class_shares(self, share: float) -> Tensor:
        freedom = (self.training.summary.size - 1).clamp(min=0) * (self.training.kept_weight > 0)
        return share * trust_in_classes(freedom, self.training.n)

    def _variances(self, values: Tensor, share: float) -> tuple[Tensor, Tensor]:
        shares = self._class_shares(share).unsqueeze(1)
        return 1 - shares + shares * values, 1 - shares


def squared_distances(means: Tensor, rows: Tensor) -> Tensor:
    """(C, d) and (m, d) -> (C, m), for float64 and a fit's needs."""
    norms = means.square().sum(1, keepdim=True) + torch.linalg.vector_norm(rows, dim=1).square()
    return norms.addmm_(means, rows.T, alpha=-2).clamp_(min=0)
