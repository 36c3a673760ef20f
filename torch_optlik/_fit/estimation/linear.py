"""The parts of the linear term: a logistic regression, and a correction to it."""

import math

import torch
from torch import Tensor

from ..._held_out.logistic import Affine, Logistic
from ..._reading.rows import evenly_thinned
from ..._support.numerics import quick_dtype
from ..store.columns import Columns
from ..store.fit_rows import FitRows
from .settings import excess

# A regression takes as many rows as keep it within these: rows, elements, and those × classes.
_MOST_ROWS, _MOST_ELEMENTS, _MOST_WORK = 2**17, 2**26, 2**34


def regression_rows(training: FitRows, n_features: int, most: int = _MOST_ROWS) -> Tensor:
    """The positions of the rows that a regression can afford, equally many of each class."""
    labels, n_classes = training.rows.labels, training.n_classes
    most = min(most, _MOST_ELEMENTS // n_features, _MOST_WORK // (n_features * n_classes))
    if len(labels) <= most:
        return torch.arange(len(labels))
    return evenly_thinned(labels, max(math.ceil(most / n_classes), 2)).nonzero()[:, 0]


def regression_weights(training: FitRows, used: Tensor, totals: Tensor) -> Tensor:
    """Of the `used` rows, scaled to these totals for the classes."""
    labels, weights = training.rows.labels[used], training.rows.weights[used]
    return weights * (totals / labels.bincount(weights, len(totals))).nan_to_num(0.0, 0.0)[labels]


class LinearRegression:
    """Logistic regression on the rows, scaled to a mean square length of 1."""

    def __init__(self, whole: FitRows, priors: Tensor, target: str) -> None:
        columns, self.used = whole.columns, regression_rows(whole, whole.n)
        # A table's columns are standardised, even where its Gaussians do without.
        sphere = columns.breadth * (target == "spherical")
        units = columns.unit_correction ** (-2 * sphere)
        variances = columns.total_variance ** (1 - sphere) * units
        scale = torch.where(columns.ignored() | columns.constant, 0, variances.rsqrt())
        length = (columns.total_variance @ scale.square()).sqrt()
        self._center, self._scale = columns.center, (scale / length).nan_to_num(0.0)
        # Columns are scaled before the cast, since their units may not fit in float32.
        dtype, x = quick_dtype(len(self.used) * whole.n), whole.rows.x
        blocks = ((x[i] - self._center).mul_(self._scale).to(dtype) for i in self.used.split(1024))
        self._logistic = Logistic(torch.cat(list(blocks)), whole.rows.labels[self.used], priors)

    def solve(self, penalty: float, weights: Tensor) -> list[Affine]:
        maps = ((w * self._scale, b) for w, b in self._logistic.solve(penalty, weights))
        return [Affine(weight, bias - weight @ self._center) for weight, bias in maps]


def size_bias(columns: Columns, sizes: Tensor) -> Affine:
    """With many features, a regression overfits a small class, and so misses its new rows."""
    return Affine(sizes.new_zeros(len(sizes), len(columns.center)), columns.breadth * excess(sizes))
