"""Rows that are no data: fill values such as -9999, corrupt cells, and empty inputs' zeros."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._reading.rows import Rows, evenly_spaced
from .columns import Columns, faint_units
from .moments import Moments

_SAMPLE, _ENOUGH = 256, 32  # rows that show what is ordinary; below _ENOUGH, the sums show it
_FAR = 10.0  # a row is far if it lies so many reaches from the centre in most columns
# A row that is far in one cell alone must be _ONE_CELL times farther still. Among k columns, heavy
# tails can make a row far by chance, so it must be the k-th root of _ONE_COLUMN times farther.
_ONE_CELL, _ONE_COLUMN = 2e2, 1e2
_GAP = 10.0  # a heavy tail thins out gradually, but a wild row lies this far beyond the next
_IMPOSSIBLE = -60.0  # a row of one value is blank if its log probability is below this
# Far rows go with a label if they are more than a few, less likely than this by chance, and so many
# times as frequent there as in the classes that have less than their share.
_A_FEW, _CHANCE, _MORE_PRONE = 5, 1e-6, 10


class Ordinary(NamedTuple):
    """What most rows look like."""

    sample: Tensor  # (k, n), of distinct rows
    center: Tensor  # (n,)
    reach: Tensor  # (n,), the deviation that 9 in 10 values stay within; NaN if too few show it

    @classmethod
    def of(cls, x: Tensor, keys: Tensor, sums: Moments | None = None) -> "Ordinary":
        """`keys` are the rows' hashes, so the smallest pick a fair sample in any order."""
        keys, order = keys.sort()
        distinct = order[keys.diff(prepend=keys[:1] - 1) != 0]
        sample = x[distinct[evenly_spaced(len(distinct), _SAMPLE)]].double()
        if len(sample) < _ENOUGH and sums is not None and sums.rows.sum() >= _ENOUGH:
            columns = Columns.of(sums)
            reach = 2 * columns.total_variance.sqrt().masked_fill(columns.constant, math.nan)
            return cls(sample, columns.center, reach)
        center = sample.median(0).values
        deviations = (sample - center).abs_().T.contiguous().sort().values
        # A column that is mostly at one value is judged by its other values.
        count = (deviations > 0).sum(1, keepdim=True)
        reach = deviations.gather(1, (len(sample) - 2 - count // 10).clamp(min=0))[:, 0]
        reach = reach.masked_fill(count[:, 0] < 3, math.nan)
        # What is left of a dead unit may flicker by any factor.
        return cls(sample, center, reach.maximum(1e-6 * reach.nanmedian() * faint_units(reach**2)))

    def distances(self, x: Tensor) -> Tensor:
        """(m,): the median over the columns, in reaches; 0 where that cannot be far."""
        found = x.new_zeros(len(x), dtype=torch.float64)
        low, high = ((self.center + k * self.reach).to(x) for k in (-_FAR / 2, _FAR / 2))
        if len(x) and ((x.amin(0) < low) | (x.amax(0) > high)).any():
            few_columns = _ONE_COLUMN ** (1 / self.reach.isfinite().sum())
            for block in ((x < low) | (x > high)).any(1).nonzero()[:, 0].split(1024):
                ratios = (x[block] - self.center).abs_() / self.reach
                worst = ratios.nan_to_num(0.0).amax(1) / _ONE_CELL
                margin = torch.where(_are_level(x[block]), 1, few_columns)
                found[block] = worst.maximum(ratios.nanmedian(1).values / margin)
        return found

    def are_far(self, x: Tensor) -> Tensor:
        return self.distances(x) > _FAR


def far_rows(rows: Rows, keys: Tensor, sums: Moments | None) -> Tensor:
    """A mask of the rows that are unlike all the others."""
    if rows.length == 0:
        return torch.zeros(0, dtype=torch.bool)
    ordinary = Ordinary.of(rows.x, keys, sums)
    return _beyond_a_gap(ordinary.distances(rows.x)) | _are_blank(rows.x, ordinary.sample)


def wild_rows(rows: Rows, far: Tensor, row_counts: Tensor) -> Tensor:
    """A mask of the `far` rows that are faults, among classes of `row_counts` (C,) rows.

    They are no faults if they go with their label, or are over half of their class. But a single
    fill, one value in every column, is a fault even in a class of its own.
    """
    fill = far.clone()
    fill[far] = _are_level(rows.x[far])
    counts = rows.totals(rows.copies * far, len(row_counts))
    stays = (counts > row_counts / 2)[rows.labels] & ~(fill & (counts[rows.labels] <= 1))
    # Equal fills are separate events, but copies of any other row show nothing new.
    for kind, events in (fill, rows.copies), (far & ~fill, rows.copies.sign()):
        found = rows.totals(events * kind, len(row_counts))
        stays |= kind & _go_with_the_label(found, row_counts)[rows.labels]
    return far & ~stays


def _go_with_the_label(found: Tensor, row_counts: Tensor) -> Tensor:
    """(C,): whether a class has far more of the `found` rows than others, and than chance gives."""
    total, expected = found.sum(), row_counts / row_counts.sum()
    share = found / total
    # Chernoff's bound on the binomial tail, for the luckiest of the classes
    surprise = found.xlogy(share / expected) + (total - found).xlogy((1 - share) / (1 - expected))
    is_beyond_chance = surprise > math.log(row_counts.count_nonzero() / _CHANCE)
    others = share < expected
    is_prone = found / row_counts > _MORE_PRONE * found[others].sum() / row_counts[others].sum()
    return (found > _A_FEW) & is_prone & is_beyond_chance


def refuse_wild_sums(rows: Rows, keys: Tensor, summed: Moments | None) -> None:
    """A wild row slips into the sums if too few rows came before it to show what is ordinary."""
    if summed is None or rows.length < _ENOUGH:
        return
    variances = summed.structure.variances(summed.scatter).sum(0) / summed.weight.sum()
    ordinary = Ordinary.of(rows.x, keys)
    if (ratio := (variances.sqrt() / ordinary.reach).nanmedian()) > _FAR:
        raise ValueError(
            f"the rows beyond kept_bytes spread {ratio:.0e} times as far as the kept ones, so some "
            "must be fill values or corrupt. They are summed, and can no longer be left out: "
            'remove them from the data, raise kept_bytes, or pass wild_rows="keep".'
        )


def _are_level(x: Tensor) -> Tensor:
    """Whether each row is one value in several columns, as a fill is."""
    return (x == x[:, :1]).all(1) & (x.shape[1] > 1)


def _beyond_a_gap(distances: Tensor) -> Tensor:
    values = torch.cat([distances.new_ones(1), distances[distances > 1].sort().values])
    starts = values[1:][(values[1:] > _GAP * values[:-1]) & (values[1:] > 2 * _FAR)]
    return distances >= (starts[0] if len(starts) else math.inf)


def _are_blank(x: Tensor, sample: Tensor) -> Tensor:
    """Rows of a single value, in columns that otherwise hardly ever take it."""
    blank, level = torch.zeros(len(x), dtype=torch.bool), (x[:, 0] == x[:, -1]).nonzero()[:, 0]
    if -x.shape[1] * math.log(len(sample)) > _IMPOSSIBLE:
        return blank
    level = torch.cat([part[_are_level(x[part])] for part in level.split(4096)])
    if len(level) > len(x) / 2:
        return blank
    for value in x[level, 0].unique().tolist():
        others = sample[(sample != value).any(1)]
        shares = ((others == value).sum(0) + 1) / (len(others) + 1)
        blank[level[x[level, 0] == value]] = shares.log().sum() < _IMPOSSIBLE
    return blank
