"""The kernel step: a logistic regression on random Fourier features, so boundaries can bend."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._held_out.logistic import Affine, Logistic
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


class FourierFeatures(NamedTuple):
    """Cosines of random projections of the standardised row."""

    center: Tensor  # (n,)
    scale: Tensor  # (n,), 0 for a column that is ignored
    reach: Tensor  # (), the squared length that nearly all standardised rows stay within
    frequencies: Tensor  # (N_FEATURES, n)
    phases: Tensor  # (N_FEATURES,)

    @classmethod
    def standard(cls, n: int) -> "FourierFeatures":
        """For columns of mean 0 and a deviation of about 1."""
        generator = np.random.RandomState(_SEED)  # NumPy keeps this one's stream as it is
        counts = np.resize(np.minimum(_MIXED_COLUMNS, n), N_FEATURES)[:, None]
        mixed = generator.rand(N_FEATURES, n).argsort(1) < counts
        lengths = np.geomspace(*_LENGTHS, N_FEATURES)[:, None]
        frequencies = generator.randn(N_FEATURES, n) * mixed * lengths / np.sqrt(counts)
        phases = generator.uniform(0, 2 * math.pi, N_FEATURES)
        values = np.zeros(n), np.ones(n), np.array(4.0 * n + 9), frequencies, phases
        return cls(*map(torch.from_numpy, values))

    @classmethod
    def of(cls, columns: Columns, x: Tensor) -> "FourierFeatures":
        """A column of two values goes by its range, or a rare flag would swamp the others."""
        low, high = x.aminmax(dim=0)
        two_valued = ((x == low) | (x == high)).all(0) & (high > low)
        deviation = torch.where(two_valued, (high - low) / 2, columns.total_variance.sqrt())
        used = ~columns.ignored() & ~columns.constant
        scale, standard = torch.where(used, 1 / deviation, 0), cls.standard(max(int(used.sum()), 1))
        frequencies = x.new_zeros(N_FEATURES, len(used))
        frequencies[:, used] = standard.frequencies
        reach = ((x - columns.center) * scale).square().sum(1).quantile(0.99).clamp(min=1)
        return cls(columns.center, scale, reach, frequencies, standard.phases)

    def waves_and_fade(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The features (..., N_FEATURES), and a factor (..., 1) that falls to 0 beyond the data.

        Cosines repeat, so without it they would be as sure of far rows as of near ones.
        """
        # Autograd must save no buffer, as DistributedDataParallel may write into it meanwhile.
        parts = (part.to(x.dtype, copy=x.requires_grad) for part in self)
        center, scale, reach, frequencies, phases = parts
        z = ((x - center) * scale).clamp(-1e4, 1e4)
        beyond = (z.square().sum(-1, keepdim=True) / reach - 1).relu()
        waves = torch.nn.functional.linear(z, frequencies, phases).cos()
        return waves * math.sqrt(2 / N_FEATURES), (-beyond.square() / 2).exp()


class KernelTerm(NamedTuple):
    features: FourierFeatures
    affine: Affine

    def __call__(self, x: Tensor) -> Tensor:
        """(m, n) -> (C, m)."""
        waves, fade = self.features.waves_and_fade(x)
        return self.affine(waves) * fade.T


class KernelRegression:
    """Logistic regression on the features, which have a mean square length of 1."""

    def __init__(self, whole: FitRows, priors: Tensor) -> None:
        self.used = regression_rows(whole, N_FEATURES, _MOST_ROWS)
        x = whole.rows.x[self.used].double()
        self._features = FourierFeatures.of(whole.columns, x)
        dtype, waves_of = quick_dtype(len(x) * N_FEATURES), self._features.waves_and_fade
        waves = torch.cat([waves_of(block)[0].to(dtype) for block in x.split(1024)])
        self._center = waves.mean(0)
        self._logistic = Logistic(waves.sub_(self._center), whole.rows.labels[self.used], priors)

    def solve(self, penalty: float, weights: Tensor) -> list[KernelTerm]:
        return [
            KernelTerm(self._features, Affine(weight, bias - weight @ self._center.double()))
            for weight, bias in self._logistic.solve(penalty, weights)
        ]
