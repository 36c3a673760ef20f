"""Finding rows that are no data: fill values such as -9999, corrupt cells, and empty inputs' zeros.

One such row can ruin a covariance. It is found in two steps. `far_rows` finds the rows that are
unlike all the others, whatever their labels. `wild_rows` then clears those that are a real trait of
a class, and calls the rest *wild*. A fit leaves the wild rows out.

Distances are measured in *reaches*. A column's reach is the deviation from its median that 9 in 10
of its values stay within.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._reading.rows import Rows, evenly_spaced
from .columns import Columns, faint_neurons
from .moments import Moments

# A sample of this many rows shows what is ordinary.
_SAMPLE = 256
# Fewer rows than this are too few to show it, and the sums of the other rows must.
_ENOUGH = 32
# A row is far if it lies this many reaches from the centre in most columns.
_FAR = 10.0
# A row that is far in one cell alone must be this many times farther still.
_ONE_CELL = 2e2
# Heavy tails can make a row of few columns far by chance. So a row of k columns must be the k-th
# root of this many times farther.
_ONE_COLUMN = 1e2
# A heavy tail thins out gradually, but a wild row lies this many times as far as the next row.
_GAP = 10.0
# A row of one value is blank if its log probability is below this.
_IMPOSSIBLE = -60.0
# Far rows are a trait of a class if it has more than `_A_FEW` of them, if that is less likely than
# `_CHANCE` by chance, and if they are `_MORE_PRONE` times as frequent there as in the classes that
# have less than their share.
_A_FEW = 5
_CHANCE = 1e-6
_MORE_PRONE = 10


class Ordinary(NamedTuple):
    """What most rows look like."""

    sample: Tensor  # (k, n), of distinct rows
    center: Tensor  # (n,)
    reach: Tensor  # (n,), NaN for a column with too few values to show it

    @classmethod
    def of(cls, x: Tensor, keys: Tensor, sums: Moments | None = None) -> "Ordinary":
        """Describe the rows `x` by a sample of them, or by the `sums` of others if they are few.

        `keys` are the rows' hashes. Choosing by them gives a fair sample, whatever the rows' order.
        """
        keys, order = keys.sort()
        is_new = keys.diff(prepend=keys[:1] - 1) != 0
        distinct = order[is_new]
        sample = x[distinct[evenly_spaced(len(distinct), _SAMPLE)]].double()
        if len(sample) < _ENOUGH and sums is not None and sums.rows.sum() >= _ENOUGH:
            columns = Columns.of(sums)
            reach = 2 * columns.total_variance.sqrt().masked_fill(columns.constant, math.nan)
            return cls(sample, columns.center, reach)
        center = sample.median(0).values
        return cls(sample, center, _reach(sample, center))

    def distances(self, x: Tensor) -> Tensor:
        """Return how many reaches each row lies from the centre, (m,), in its median column.

        One extreme cell can raise the distance, and having few columns lowers it. To save time, a
        row gets 0 if none of its cells is even half way to being far.
        """
        found = x.new_zeros(len(x), dtype=torch.float64)
        low = (self.center - _FAR / 2 * self.reach).to(x)
        high = (self.center + _FAR / 2 * self.reach).to(x)
        if len(x) == 0 or not ((x.amin(0) < low) | (x.amax(0) > high)).any():
            return found
        suspects = ((x < low) | (x > high)).any(1).nonzero()[:, 0]
        allowance = _ONE_COLUMN ** (1 / self.reach.isfinite().sum())
        for block in suspects.split(1024):
            rows = x[block]
            ratios = (rows - self.center).abs_() / self.reach
            worst_cell = ratios.nan_to_num(0.0).amax(1) / _ONE_CELL
            # No heavy tail gives one value in every column, so such a row gets no allowance.
            margin = torch.where(_are_one_value(rows), 1, allowance)
            found[block] = worst_cell.maximum(ratios.nanmedian(1).values / margin)
        return found

    def are_far(self, x: Tensor) -> Tensor:
        """Return a mask of the rows that are far enough to be wild, if a gap sets them apart."""
        return self.distances(x) > _FAR


def far_rows(rows: Rows, keys: Tensor, sums: Moments | None) -> Tensor:
    """Return a mask of the rows that are unlike all the others. `keys` are the rows' hashes."""
    if rows.length == 0:
        return torch.zeros(0, dtype=torch.bool)
    ordinary = Ordinary.of(rows.x, keys, sums)
    return _beyond_a_gap(ordinary.distances(rows.x)) | _are_blank(rows.x, ordinary.sample)


def wild_rows(rows: Rows, far: Tensor, row_counts: Tensor) -> Tensor:
    """Return a mask of the `far` rows that are faults, among classes of `row_counts` (C,) rows.

    Far rows are no faults if they are over half of their class, or if they are a trait of it. But a
    single fill, which has one value in every column, is a fault even in a class of its own.
    """
    n_classes = len(row_counts)
    is_fill = far.clone()
    is_fill[far] = _are_one_value(rows.x[far])
    far_counts = rows.totals(rows.copies * far, n_classes)
    is_in_majority = (far_counts > row_counts / 2)[rows.labels]
    is_single_fill = is_fill & (far_counts[rows.labels] <= 1)
    stays = is_in_majority & ~is_single_fill

    # Equal fills are separate events, but the copies of any other row show nothing new.
    fill_counts = rows.totals(rows.copies * is_fill, n_classes)
    stays |= is_fill & _are_a_trait(fill_counts, row_counts)[rows.labels]
    is_other = far & ~is_fill
    other_counts = rows.totals(rows.copies.sign() * is_other, n_classes)
    stays |= is_other & _are_a_trait(other_counts, row_counts)[rows.labels]
    return far & ~stays


def refuse_wild_sums(rows: Rows, keys: Tensor, summed: Moments | None) -> None:
    """Raise if the summed rows spread so much farther than the kept ones that some must be wild.

    A wild row slips into the sums if too few rows came before it to show what is ordinary.
    """
    if summed is None or rows.length < _ENOUGH:
        return
    variances = summed.structure.variances(summed.scatter).sum(0) / summed.weight.sum()
    ordinary = Ordinary.of(rows.x, keys)
    ratio = (variances.sqrt() / ordinary.reach).nanmedian()
    if ratio > _FAR:
        raise ValueError(
            f"the rows beyond kept_bytes spread {ratio:.0e} times as far as the kept ones, so some "
            "must be fill values or corrupt. They are summed, and can no longer be left out: "
            'remove them from the data, raise kept_bytes, or pass wild_rows="keep".'
        )


def _reach(sample: Tensor, center: Tensor) -> Tensor:
    """Return each column's reach (n,), or NaN if fewer than three values differ from its centre."""
    deviations = (sample - center).abs_().T.contiguous().sort().values
    # A column that is mostly at one value is judged by its other values. The largest deviation is
    # passed over, and so is a tenth of those that are not zero.
    count = (deviations > 0).sum(1, keepdim=True)
    position = (len(sample) - 2 - count // 10).clamp(min=0)
    reach = deviations.gather(1, position)[:, 0]
    reach = reach.masked_fill(count[:, 0] < 3, math.nan)
    # What is left of a dead neuron may flicker by any factor, so its reach has a floor.
    floor = 1e-6 * reach.nanmedian() * faint_neurons(reach**2)
    return reach.maximum(floor)


def _are_a_trait(found: Tensor, row_counts: Tensor) -> Tensor:
    """Return whether each class has far more of the `found` (C,) rows than the others have.

    The excess must also be more than chance gives.
    """
    total = found.sum()
    share = found / total
    expected = row_counts / row_counts.sum()
    # This is Chernoff's bound on the binomial tail. The threshold allows for the luckiest class.
    surprise = found.xlogy(share / expected) + (total - found).xlogy((1 - share) / (1 - expected))
    is_beyond_chance = surprise > math.log(row_counts.count_nonzero() / _CHANCE)
    others = share < expected
    is_prone = found / row_counts > _MORE_PRONE * found[others].sum() / row_counts[others].sum()
    return (found > _A_FEW) & is_prone & is_beyond_chance


def _are_one_value(x: Tensor) -> Tensor:
    """Return whether each row is one value in several columns, as a fill is."""
    return (x == x[:, :1]).all(1) & (x.shape[1] > 1)


def _beyond_a_gap(distances: Tensor) -> Tensor:
    """Return a mask of the distances that are very far, and lie beyond a wide gap in the others."""
    ordered = distances[distances > 1].sort().values
    previous = torch.cat([distances.new_ones(1), ordered])[:-1]
    after_gaps = ordered[(ordered > _GAP * previous) & (ordered > 2 * _FAR)]
    threshold = after_gaps[0] if len(after_gaps) else math.inf
    return distances >= threshold


def _are_blank(x: Tensor, sample: Tensor) -> Tensor:
    """Return a mask of the rows of a single value, in columns that otherwise hardly ever take it.

    Such a row need not be far. An empty input's zeros may lie in the very middle of the data.
    """
    blank = torch.zeros(len(x), dtype=torch.bool)
    least_log_probability = -x.shape[1] * math.log(len(sample))
    if least_log_probability > _IMPOSSIBLE:
        return blank  # The columns are too few for any row to be that unlikely.
    # Comparing two columns first spares most rows the full comparison.
    candidates = (x[:, 0] == x[:, -1]).nonzero()[:, 0]
    uniform = torch.cat([part[_are_one_value(x[part])] for part in candidates.split(4096)])
    if len(uniform) > len(x) / 2:
        return blank  # Such rows are the norm in these data.
    values = x[uniform, 0]
    for value in values.unique().tolist():
        others = sample[(sample != value).any(1)]
        shares = ((others == value).sum(0) + 1) / (len(others) + 1)
        blank[uniform[values == value]] = shares.log().sum() < _IMPOSSIBLE
    return blank
