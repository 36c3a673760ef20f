"""The linear term: a logistic regression on the rows themselves."""

import math

import torch
from torch import Tensor

from ..._held_out.logistic import Affine, LogisticSolver
from ..._reading.rows import evenly_thinned
from ..._support.numerics import quick_dtype
from ..store.columns import Columns
from ..store.fit_rows import FitRows

# A regression takes as many rows as keep it within each of these limits.
_MOST_ROWS = 2**17
_MOST_ELEMENTS = 2**26  # rows × features
_MOST_WORK = 2**34  # rows × features × classes
_BLOCK_ROWS = 1024


def regression_rows(rows: FitRows, n_features: int, most: int = _MOST_ROWS) -> Tensor:
    """Return the positions of the kept rows that a regression can afford.

    If the rows are too many, each class is thinned to the same limit.
    """
    labels = rows.rows.labels
    most = min(most, _MOST_ELEMENTS // n_features, _MOST_WORK // (n_features * rows.n_classes))
    if len(labels) <= most:
        return torch.arange(len(labels))
    in_each_class = max(math.ceil(most / rows.n_classes), 2)
    return evenly_thinned(labels, in_each_class).nonzero()[:, 0]


class RowRegression:
    """A logistic regression on the rows, which are scaled to a mean square length of 1.

    The costly decomposition happens once, here, and serves every penalty and every subset.
    """

    def __init__(self, rows: FitRows, priors: Tensor, target: str) -> None:
        self.used = regression_rows(rows, rows.n)
        self._center = rows.columns.center
        self._scale = _column_scales(rows.columns, target)
        # Columns are scaled before the cast, since their units may not fit in float32.
        dtype = quick_dtype(len(self.used) * rows.n)
        blocks = [
            (rows.rows.x[positions] - self._center).mul_(self._scale).to(dtype)
            for positions in self.used.split(_BLOCK_ROWS)
        ]
        scaled = torch.cat(blocks)
        del blocks  # The decomposition needs the memory.
        self._logistic = LogisticSolver(scaled, rows.rows.labels[self.used], priors)

    def solve(self, penalty: float, weights: Tensor) -> list[Affine]:
        """Return a linear term for each weighting (F, len(used)) of the used rows."""
        terms = []
        for solution in self._logistic.solve(penalty, weights):
            weight = solution.weight * self._scale
            terms.append(Affine(weight, solution.bias - weight @ self._center))
        return terms


def _column_scales(columns: Columns, target: str) -> Tensor:
    """Return the factor on each column (n,), which decides how hard the penalty falls on it.

    An embedding with a spherical target keeps the proportions of its columns. A table's columns
    are standardised, even where its Gaussians do without.
    """
    keeps_proportions = columns.embedding_likeness if target == "spherical" else 0.0
    variances = columns.total_variance ** (1 - keeps_proportions)
    variances = variances * columns.unit_correction ** (-2 * keeps_proportions)
    scale = torch.where(columns.ignored() | columns.constant, 0, variances.rsqrt())
    length = (columns.total_variance @ scale.square()).sqrt()
    return (scale / length).nan_to_num(0.0)
