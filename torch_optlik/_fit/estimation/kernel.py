"""The kernel step: a logistic regression on random Fourier features, so boundaries can bend."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._held_out.logistic import Affine, LogisticSolver
from ..._support.numerics import quick_dtype
from ..store.columns import Columns
from ..store.fit_rows import FitRows
from .linear import regression_rows

N_FEATURES = 512
_SEED = 0
# A table's classes mostly bend along a few columns at a time, so each frequency mixes just so many.
_MIXED_COLUMNS = (1, 2, 3, 6)
# The frequencies' lengths span these, in radians per deviation, so no width has to be searched for.
_LENGTHS = (0.7, 4.0)
_MOST_ROWS = 2**14  # of the regression
_BLOCK_ROWS = 1024
_FARTHEST = 1e4  # deviations. The fade is 0 long before, and a square could overflow beyond.


class FourierFeatures(NamedTuple):
    """Cosines of random projections of the standardised row."""

    center: Tensor  # (n,)
    scale: Tensor  # (n,), 0 for a column that is ignored
    reach: Tensor  # (), the squared length that nearly all standardised rows stay within
    frequencies: Tensor  # (N_FEATURES, n)
    phases: Tensor  # (N_FEATURES,)

    @classmethod
    def standard(cls, n: int) -> "FourierFeatures":
        """Return the features for n columns of mean 0 and a deviation of about 1."""
        generator = np.random.RandomState(_SEED)  # NumPy keeps this generator's stream as it is.
        counts = np.resize(np.minimum(_MIXED_COLUMNS, n), N_FEATURES)[:, None]
        is_mixed = generator.rand(N_FEATURES, n).argsort(1) < counts
        lengths = np.geomspace(*_LENGTHS, N_FEATURES)[:, None]
        frequencies = generator.randn(N_FEATURES, n) * is_mixed * lengths / np.sqrt(counts)
        phases = generator.uniform(0, 2 * math.pi, N_FEATURES)
        return cls(
            center=torch.from_numpy(np.zeros(n)),
            scale=torch.from_numpy(np.ones(n)),
            reach=torch.from_numpy(np.array(4.0 * n + 9)),
            frequencies=torch.from_numpy(frequencies),
            phases=torch.from_numpy(phases),
        )

    @classmethod
    def of(cls, columns: Columns, x: Tensor) -> "FourierFeatures":
        """Return the features that suit the rows x (m, n)."""
        # A column of two values goes by its range, or a rare flag would swamp the others.
        low, high = x.aminmax(dim=0)
        has_two_values = ((x == low) | (x == high)).all(0) & (high > low)
        deviation = torch.where(has_two_values, (high - low) / 2, columns.total_variance.sqrt())
        used = ~columns.ignored() & ~columns.constant
        scale = torch.where(used, 1 / deviation, 0)

        standard = cls.standard(max(int(used.sum()), 1))
        frequencies = x.new_zeros(N_FEATURES, len(used))
        frequencies[:, used] = standard.frequencies
        squared_lengths = ((x - columns.center) * scale).square().sum(1)
        reach = squared_lengths.quantile(0.99).clamp(min=1)
        return cls(columns.center, scale, reach, frequencies, standard.phases)

    def waves_and_fade(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features (..., N_FEATURES), and a factor (..., 1) that is 0 beyond the data.

        Cosines repeat, so without the factor they would be as sure of far rows as of near ones.
        """
        # Autograd must save no buffer, as DistributedDataParallel may write into it meanwhile.
        own = FourierFeatures(*(part.to(x.dtype, copy=x.requires_grad) for part in self))
        standardised = ((x - own.center) * own.scale).clamp(-_FARTHEST, _FARTHEST)
        waves = torch.nn.functional.linear(standardised, own.frequencies, own.phases).cos()
        beyond = (standardised.square().sum(-1, keepdim=True) / own.reach - 1).relu()
        fade = (-beyond.square() / 2).exp()
        return waves * math.sqrt(2 / N_FEATURES), fade


class KernelTerm(NamedTuple):
    """A linear function of Fourier features."""

    features: FourierFeatures
    affine: Affine

    def __call__(self, x: Tensor) -> Tensor:
        """Return the logits (C, m) of the rows (m, n)."""
        waves, fade = self.features.waves_and_fade(x)
        return self.affine(waves) * fade.T


class KernelRegression:
    """A logistic regression on the Fourier features, which have a mean square length of 1.

    The costly decomposition happens once, here, and serves every penalty and every subset.
    """

    def __init__(self, rows: FitRows, priors: Tensor) -> None:
        self.used = regression_rows(rows, N_FEATURES, _MOST_ROWS)
        x = rows.rows.x[self.used].double()
        self._features = FourierFeatures.of(rows.columns, x)
        dtype = quick_dtype(len(x) * N_FEATURES)
        waves = torch.cat(
            [self._features.waves_and_fade(block)[0].to(dtype) for block in x.split(_BLOCK_ROWS)]
        )
        center = waves.mean(0)
        self._center = center.double()
        self._logistic = LogisticSolver(waves.sub_(center), rows.rows.labels[self.used], priors)

    def solve(self, penalty: float, weights: Tensor) -> list[KernelTerm]:
        """Return a kernel term for each weighting (F, len(used)) of the used rows."""
        return [
            KernelTerm(self._features, Affine(weight, bias - weight @ self._center))
            for weight, bias in self._logistic.solve(penalty, weights)
        ]
